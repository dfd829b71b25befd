"""A network as the sweeps see it on one region: linear maps between the inputs and the unstable neurons."""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.layers import Phases
from nnverify.solvers.operators import DenseMatrix, Operator
from nnverify.solvers.passes import Passes


@dataclass(frozen=True)
class Stage:
    """A hidden layer. Of its `width` neurons in use, `unstable` are the places of the unstable ones.

    `passing` marks the active ones, or is None if every neuron that is not unstable is active.
    """

    source: int
    width: int
    unstable: Array | slice
    passing: Array | None
    operators: dict[int, Operator]
    squared: dict[int, Operator]

    def unstable_part(self, rows: Array) -> Array:
        return rows[:, self.unstable].copy() if isinstance(self.unstable, slice) else rows.take(self.unstable, axis=1)

    def pass_on(self, rows: Array, unstable: Array | None) -> None:
        """In place: clear the entries of inactive neurons, and replace those of unstable ones."""
        if self.passing is not None:
            rows *= self.passing
        if unstable is not None:
            rows[:, self.unstable] = unstable.reshape(len(rows), -1)


def reduced_stages(passes: Passes, phases: Phases) -> list[Stage]:
    """The layers that lead to an unstable neuron. Dense ones are cut down to the neurons that matter."""
    layers = passes.layers[:-1]
    stages = list[Stage]()
    readers: dict[int, list[Operator]] = {}
    for k in reversed(range(len(layers))):
        if phases.unstable[k].any() or k + 1 in readers:
            for source, operator in layers[k].operators.items():
                readers.setdefault(source, []).append(operator)
    in_use: dict[int, Array | slice] = {0: slice(None)}
    for k, layer in enumerate(layers):
        unstable = np.flatnonzero(phases.unstable[k])
        active = np.flatnonzero(phases.active[k])
        if not len(unstable) and k + 1 not in readers:
            continue
        neighbours = [*layer.operators.values(), *readers.get(k + 1, [])]
        places: Array | slice
        if all(isinstance(operator, DenseMatrix) for operator in neighbours):
            in_use[k + 1] = neurons = np.concatenate([unstable, active]) if k + 1 in readers else unstable
            width = len(neurons)
            places = slice(len(unstable))
            passing = None
        else:
            in_use[k + 1] = slice(None)
            width = len(layer.bias)
            places = unstable
            passing = phases.active[k].astype(passes.real)
        operators, squared = (
            {source: _cut_down(operator, in_use[k + 1], in_use[source]) for source, operator in part.items()}
            for part in (layer.operators, layer.squared)
        )
        stages.append(Stage(k + 1, width, places, passing, operators, squared))
    return stages


def _cut_down(operator: Operator, rows: Array | slice, columns: Array | slice) -> Operator:
    if isinstance(operator, DenseMatrix):
        return DenseMatrix(np.ascontiguousarray(operator.matrix[rows][:, columns]))
    return operator
