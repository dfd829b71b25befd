"""The result of `prove`, `monotone`, `fair` and `equivalent`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from nnverify.notebooks import html_table
from nnverify.questions.result import Result, Table


class Gap(NamedTuple):
    """The largest difference of an output between two runs: it is at least `attained`, and at most `proved`."""

    attained: float
    proved: float


@dataclass(frozen=True, repr=False)
class PropertyResult(Result):
    """The verdict on a `statement`: "holds" (proved), "violated", "timeout" or "unknown".

    A violation has the `inputs` of each run by feature, and the model's `outputs` there by class or number.
    `columns` has, for each run, the inputs of its model that each feature went to. In a certificate, a further model is
    called by its run, such as run2.

    A search of the largest `gap` has the verdict "bounded" if it has proved one. Its `inputs` attain the largest found.
    """

    verdict: str
    statement: str = "the property"
    inputs: tuple[dict[str, Any], ...] = ()
    outputs: tuple[dict[str | int, float], ...] = ()
    columns: tuple[dict[str, tuple[int, ...]], ...] = ()
    gap: Gap | None = None

    @property
    def holds(self) -> bool:
        return self.verdict == "holds"

    @property
    def counterexample(self) -> dict[str, Any] | None:
        """The value of each feature; with several runs, a tuple of its values in them."""
        if len(self.inputs) <= 1:
            return self.inputs[0] if self.inputs else None
        names = dict.fromkeys(name for values in self.inputs for name in values)
        return {name: tuple(values.get(name) for values in self.inputs) for name in names}

    def __bool__(self) -> bool:
        return self.holds

    @property
    def why_unproved(self) -> str | None:
        return None if self.verdict in ("holds", "violated", "bounded") else f"the verdict is {self.verdict}"

    def heading(self) -> str:
        return f"{self.verdict}: {'not decided: ' if self.why_unproved else ''}{self.statement}"

    def footing(self) -> str:
        return "" if self.gap is None else f"The largest gap that was found is {self.gap.attained:.4g}."

    def table(self) -> Table | None:
        """Return the counterexample's features and outputs, if there is one."""
        if not self.inputs:
            return None
        runs = [
            inputs | {f"output {key}": value for key, value in outputs.items()}
            for inputs, outputs in zip(self.inputs, self.outputs)
        ]
        names = dict.fromkeys(name for run in runs for name in run)
        header = ["", *(f"run {k + 1}" for k in range(len(runs)))]
        return Table(header, [[name, *(_shown(run.get(name, "")) for run in runs)] for name in names])

    def _repr_html_(self) -> str:
        verdict = html_table(["property", "verdict"], [[self.statement, self.verdict]], self.notices)
        return verdict + (html_table(table.header, table.rows) if (table := self.table()) else "")

    def __repr__(self) -> str:
        return f"PropertyResult({self.verdict}: {self.statement}, {self.seconds:.2f} s)"


def _shown(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, float) else str(value)
