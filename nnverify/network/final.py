"""The smooth operator that a model may end in. The layers compute its scores, and this turns them into outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nnverify.arrays import Array

Operator = Literal["", "Sigmoid", "Tanh", "Softmax", "LogSoftmax"]
GROUPED = ("Softmax", "LogSoftmax")


@dataclass(frozen=True)
class Output:
    """One real output: `operator` of `sign` times a score. `group` has the scores that a Softmax normalises over."""

    operator: Operator
    score: int
    group: tuple[int, ...] = ()
    sign: int = 1

    @property
    def scores(self) -> tuple[int, ...]:
        return self.group or (self.score,)

    def shifted(self, start: int) -> "Output":
        """Return the same output with the scores numbered from `start`."""
        if not start:
            return self
        return replace(self, score=self.score + start, group=tuple(score + start for score in self.group))


def outputs_of(operator: Operator, scores: Array, axes: Sequence[int] = ()) -> list[Output]:
    """Return an output for each of an array of score indices, in row-major order. A Softmax normalises over `axes`."""
    groups: dict[int, tuple[int, ...]] = {}
    if operator in GROUPED:
        size = int(np.prod([scores.shape[axis] for axis in axes]))
        for members in np.moveaxis(scores, axes, range(-len(axes), 0)).reshape(-1, size).tolist():
            groups |= dict.fromkeys(members, tuple(members))
    return [Output(operator, score, groups.get(score, ())) for score in scores.ravel().tolist()]


def grouping_fault(outputs: Sequence[Output]) -> str:
    """Say why a Softmax may keep the largest score from giving the largest output, or return an empty text."""
    if any(output.group and not 1 < len(output.group) == len(outputs) for output in outputs):
        return f"its {outputs[0].operator} runs along an axis that does not hold all classes"
    return ""


@dataclass(frozen=True)
class Final:
    """The model's real outputs. `original` computes them from flat inputs, in the model's own runtime."""

    outputs: tuple[Output, ...]
    original: Callable[[Array], Array] | None = None

    @property
    def name(self) -> str:
        return " and ".join(sorted({output.operator for output in self.outputs} - {""}))

    @property
    def notice(self) -> str:
        return f"the model ends in {self.name}; the values that go into it are called its scores"

    def is_on_each(self, operator: Operator, scores: int) -> bool:
        """Return whether the outputs are this operator of each of so many scores, in their order."""
        return self.outputs == tuple(outputs_of(operator, np.arange(scores)))

    def __call__(self, scores: Array) -> Array:
        """Compute the outputs in floating point, for scores of shape (point, score)."""
        columns, totals = [], {}
        for output in self.outputs:
            column = output.sign * scores[:, output.score]
            if output.operator in GROUPED:
                if output.group not in totals:
                    totals[output.group] = np.logaddexp.reduce(scores[:, output.group], axis=1)
                column = column - totals[output.group]
            elif output.operator == "Sigmoid":
                column = -np.logaddexp(0, -column)
            elif output.operator == "Tanh":
                column = np.tanh(column)
            columns.append(np.exp(column) if output.operator in ("Sigmoid", "Softmax") else column)
        return np.column_stack(columns)
