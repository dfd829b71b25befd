"""The linear programme of a small network, which HiGHS solves again from its last basis after each split.

Primal: maximise t <= 1 over the inputs x and the unstable outputs h, with each scaled row >= t, h >= 0, h >= z and h
below its chord. Here z is affine in (x, h). A split sets h = 0 or h = z.
Dual: a mixture of the rows and a coefficient g for each z, which `slope_bounds` turns into a bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.proof.forms import reduced
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds, chord_slopes

OFF, OPEN, ON = -1, 0, 1
_NEGLIGIBLE = 1e-9  # of the largest multiplier


@dataclass(frozen=True)
class Solution:
    """`value` is minus infinity for an empty node, and NaN if HiGHS has failed.

    `excess` is by how much each h lies above its ReLU. `is_needed` marks the splits that the multipliers rest on.
    """

    value: float
    inputs: Array
    excess: Array
    mixture: Array
    on_inputs: Array
    is_needed: Array


class NodeProgramme:
    """Arrays have one entry for each of the unstable `neurons`. Only one that `can_exceed` its ReLU gains by that."""

    def __init__(self, root: NeuronBounds, rows: Affine) -> None:
        import highspy

        small, goal = reduced(root, rows)
        self.neurons = np.flatnonzero(joined(root.phases().unstable))
        self.inputs = len(root.domain.lower)
        lower, upper = joined(small.lower), joined(small.upper)
        widths = [self.inputs, *map(len, small.lower)]
        self.z = np.vstack([np.zeros((0, sum(widths))), *(_matrix(layer, widths) for layer in small.layers[:-1])])
        self.constants = joined(layer.bias.mid for layer in small.layers[:-1])
        self.chords = chord_slopes(lower, upper)
        self.tops = np.maximum(upper, 0)
        low = np.concatenate([root.domain.lower, np.zeros(len(lower))])
        high = np.concatenate([root.domain.upper, self.tops])
        objective = _matrix(goal, widths)
        self.sizes = np.abs(objective) @ (high - low) + NEAR_ZERO
        h = np.eye(len(lower), sum(widths), k=self.inputs)
        self.matrix = np.vstack([h - self.z, self.chords[:, None] * self.z - h, objective / self.sizes[:, None]])
        floors = [self.constants, self.chords * (np.minimum(lower, 0) - self.constants), -goal.bias.mid / self.sizes]
        on_least = np.concatenate([np.zeros(2 * len(lower)), -np.ones(rows.size)])
        self.can_exceed = np.any(objective[:, self.inputs :] > 0, axis=0) | self.z[:, self.inputs :].any(axis=0)
        self.phases = np.full(len(lower), OPEN)
        self._statuses = highspy.HighsModelStatus
        solver: Any = highspy.Highs()
        self._solver = solver
        for name, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
            solver.setOptionValue(name, value)
        solver.addVars(len(low) + 1, np.append(low, -np.inf), np.append(high, 1.0))
        solver.changeColCost(len(low), -1.0)
        cells = sparse.csr_array(np.column_stack([self.matrix, on_least]))
        ceilings = np.full(len(on_least), np.inf)
        solver.addRows(len(on_least), joined(floors), ceilings, cells.nnz, cells.indptr, cells.indices, cells.data)

    def set_phase(self, neuron: int, phase: int) -> None:
        self.phases[neuron] = phase
        constant = self.constants[neuron]
        self._solver.changeColBounds(self.inputs + neuron, 0.0, 0.0 if phase == OFF else self.tops[neuron])
        self._solver.changeRowBounds(neuron, constant, constant if phase == ON else np.inf)

    def solve(self) -> Solution:
        solver, count = self._solver, len(self.phases)
        solver.run()
        found = solver.getSolution()
        values, duals = np.array(found.col_value), np.array(found.row_dual)
        value = values[-1]
        if solver.getModelStatus() == self._statuses.kInfeasible:
            _, has_ray, duals = solver.getDualRay()
            value = -np.inf if has_ray else np.nan
        elif solver.getModelStatus() != self._statuses.kOptimal:
            value = np.nan
        floors, chords, mixture = duals[:count], duals[count : 2 * count], duals[2 * count :] / self.sizes
        least = _NEGLIGIBLE * np.abs(duals).max(initial=0)
        pressure = duals @ self.matrix[:, self.inputs :]  # upward, on each h
        scale = max(np.abs(mixture).sum(), NEAR_ZERO) if value > -np.inf else 1.0
        return Solution(
            value=float(value),
            inputs=values[: self.inputs],
            excess=values[self.inputs : -1] - np.maximum(self.z @ values[:-1] + self.constants, 0),
            mixture=mixture / scale,
            on_inputs=(self.chords * chords - floors) / scale,
            is_needed=((self.phases == ON) & (floors < -least)) | ((self.phases == OFF) & (pressure > least)),
        )


def _matrix(layer: Affine, widths: list[int]) -> Array:
    parts = (
        layer.weights[source].mid if source in layer.weights else np.zeros((layer.size, width))
        for source, width in enumerate(widths)
    )
    return joined(parts, (layer.size,))
