"""The linear programme of a node's unstable neurons, which HiGHS solves again from its last basis after each split.

Primal: maximise t <= 1 over the inputs x and the unstable outputs h, with each scaled row >= t, h >= 0, h >= z and h
below its chord. Here z is affine in v = (x, h). A split sets h = 0 or h = z. With every neuron split, it is exact.
Dual: a mixture of the rows and a coefficient g for each z, which `alpha_crown_bounds` turns into a bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine
from nnverify.network.nodes.relu import chord_slopes
from nnverify.network.weights.patches import Patch
from nnverify.proof.alpha_crown import Slopes, alpha_crown_bounds, neuron_spans
from nnverify.proof.crown import NeuronBounds

OFF, OPEN, ON = -1, 0, 1
_NEGLIGIBLE = 1e-9  # of the largest multiplier
_NO_LIMIT = 1e6  # seconds


@dataclass(frozen=True)
class LpSolution:
    """The solution of a node's programme. `value` is minus infinity for an empty node, and NaN if HiGHS has failed.

    `excess` is by how much each h lies above its ReLU. `is_needed` marks the splits that the multipliers rest on.
    """

    value: float
    inputs: Array
    excess: Array
    mixture: Array
    on_inputs: Array
    is_needed: Array


class NodeProgramme:
    """The programme, kept in HiGHS.

    Arrays have one entry for each of the unstable `neurons`. Only one that `can_exceed` its ReLU gains by that.
    HiGHS has absolute tolerances, so it sees each variable on [0, 1], and each constraint divided by its size.
    """

    def __init__(self, root: NeuronBounds, rows: Affine, deadline: Deadline) -> None:
        import highspy

        phases = root.phases()
        self.neurons = np.flatnonzero(joined(phases.unstable))
        self.inputs = len(root.domain.lower)
        lower, upper = phases.of_unstable(root.lower), phases.of_unstable(root.upper)
        variables = self.inputs + len(lower)
        forms = _forms(root, rows)
        self.z, self.constants = forms[: len(lower), 1:], forms[: len(lower), 0]
        objective, offsets = forms[len(lower) :, 1:], forms[len(lower) :, 0]
        self.chords = chord_slopes(lower, upper)
        self.tops = np.maximum(upper, 0)
        self.phases = np.full(len(lower), OPEN)
        self.can_exceed = np.any(np.vstack([objective > 0, self.z != 0])[:, self.inputs :], axis=0)

        self._low = np.concatenate([root.domain.lower, np.zeros(len(lower))])
        self._widths = np.concatenate([root.domain.upper, self.tops]) - self._low
        h = np.eye(len(lower), variables, k=self.inputs)
        matrix = np.vstack([h - self.z, self.chords[:, None] * self.z - h, objective])
        floors = joined([self.constants, self.chords * (np.minimum(lower, 0) - self.constants), -offsets])
        floors -= matrix @ self._low
        self._sizes = np.abs(matrix) @ self._widths + np.abs(floors) + NEAR_ZERO
        self._matrix = np.nan_to_num(matrix * self._widths / self._sizes[:, None])
        self._floors = np.nan_to_num(floors / self._sizes)

        self._statuses = highspy.HighsModelStatus
        solver: Any = highspy.Highs()
        self._solver = solver
        options = {"output_flag": False, "presolve": "off", "time_limit": min(deadline.remaining, _NO_LIMIT)}
        for name, value in options.items():
            solver.setOptionValue(name, value)
        solver.addVars(variables + 1, np.append(np.zeros(variables), -np.inf), np.ones(variables + 1))
        solver.changeColCost(variables, -1.0)
        on_least = np.concatenate([np.zeros(2 * len(lower)), -np.ones(rows.size)])
        cells = sparse.csr_array(np.column_stack([self._matrix, on_least]))
        ceilings = np.full(len(floors), np.inf)
        solver.addRows(len(floors), self._floors, ceilings, cells.nnz, cells.indptr, cells.indices, cells.data)

    def set_phase(self, neuron: int, phase: int) -> None:
        self.phases[neuron] = phase
        floor = self._floors[neuron]
        self._solver.changeColBounds(self.inputs + neuron, 0.0, 0.0 if phase == OFF else 1.0)
        self._solver.changeRowBounds(neuron, floor, floor if phase == ON else np.inf)

    def solve(self) -> LpSolution:
        solver, count = self._solver, len(self.phases)
        solver.run()
        found = solver.getSolution()
        *scaled, value = found.col_value
        duals = np.array(found.row_dual)
        if solver.getModelStatus() == self._statuses.kInfeasible:
            _, has_ray, duals = solver.getDualRay()
            value = -np.inf if has_ray else np.nan
        elif solver.getModelStatus() != self._statuses.kOptimal:
            value = np.nan
        least = _NEGLIGIBLE * np.abs(duals).max(initial=0)
        pressure = duals @ self._matrix[:, self.inputs :]  # upward, on each h
        is_needed = ((self.phases == ON) & (duals[:count] < -least)) | ((self.phases == OFF) & (pressure > least))
        floors, chords, mixture = np.split(duals / self._sizes, [count, 2 * count])
        scale = NEAR_ZERO + (np.abs(mixture).sum() if value > -np.inf else np.abs(duals / self._sizes).max())
        values = self._low + self._widths * scaled
        return LpSolution(
            value=float(value),
            inputs=values[: self.inputs],
            excess=values[self.inputs :] - np.maximum(self.z @ values + self.constants, 0),
            mixture=mixture / scale,
            on_inputs=(self.chords * chords - floors) / scale,
            is_needed=is_needed,
        )

    def slopes(self, nodes: NeuronBounds, rows: Affine, solutions: list[LpSolution]) -> Slopes:
        """Convert one solution per node to slopes, whose `extra` gives the unstable neurons the solution's g."""
        shape = (len(solutions), sum(end.shape[-1] for end in nodes.lower))
        mixtures = np.array([solution.mixture for solution in solutions])
        slopes = Slopes(mixtures, np.zeros(shape, np.uint8), np.zeros(shape, np.float32))
        wanted = np.full(shape, np.nan)
        wanted[:, self.neurons] = [solution.on_inputs for solution in solutions]
        plain = slopes.choice(nodes)
        spans = neuron_spans(nodes)

        def choose(k: int, patch: Patch, lower: Array, upper: Array) -> Array:
            slopes.extra[:, spans[k]] = np.nan_to_num(wanted[:, spans[k]] - plain(k, patch, lower, upper))
            return plain(k, patch, lower, upper)

        alpha_crown_bounds(nodes, rows, slopes, choose)
        return slopes


def _forms(node: NeuronBounds, rows: Affine) -> Array:
    """Return the unstable neurons' z and then the rows, each as its coefficients of (1, x, h)."""
    phases, inputs = node.phases(), len(node.domain.lower)
    sources = [np.eye(1 + inputs + phases.count, inputs, k=-1)]
    found, start = [], 1 + inputs
    for layer, active, unstable in zip(node.layers, phases.active, phases.unstable):
        values = layer.linear(sources)
        values[0] += layer.bias.mid
        found.append(values[:, unstable])
        values *= active
        places = np.flatnonzero(unstable)
        values[start + np.arange(len(places)), places] = 1
        start += len(places)
        sources.append(values)
    values = rows.linear(sources)
    values[0] += rows.bias.mid
    return np.hstack([*found, values]).T


def solve_leaf(node: NeuronBounds, rows: Affine, deadline: Deadline) -> tuple[Slopes, Array] | None:
    """Maximise the least row on one node. Return the multipliers, for `alpha_crown_bounds`, and the best input."""
    programme = NodeProgramme(node, rows, deadline)
    solution = programme.solve()
    if np.isnan(solution.value):
        return None
    return programme.slopes(node, rows, [solution]), np.clip(solution.inputs, node.domain.lower, node.domain.upper)
