"""Ranges for a Lipschitz bound. Only a neuron's phase matters there, so the work goes into making neurons stable."""

import numpy as np

from nnverify import costs
from nnverify.arrays import Array, unit_rows
from nnverify.certificates.evidence.ranges import SearchStep
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds
from nnverify.resources import Deadline
from nnverify.search.branching.sweep_nodes import SweepBranching
from nnverify.search.ranges import SLOPE_STEPS, Ranges
from nnverify.solvers.sweeps.settling import Settled

_MOST_NODES = 15
_MOST_FAILURES = 1  # the ends that follow miss by more


def presolve(ranges: Ranges, operations: float, deadline: Deadline) -> None:
    """Each step on each layer runs if it takes no more than these operations."""
    for layer in range(len(ranges.bounds.layers) - 1):
        ranges.by_lines(layer, deadline)
        earlier = costs.Size.of_ranges(ranges.bounds.first(layer))
        if not (earlier.depth and ranges.bounds.domain.free):
            continue
        (neurons,) = ranges.bounds.improvable(layer)
        if 2 * len(neurons) * costs.slopes(earlier, SLOPE_STEPS) < operations:
            ranges.by_slopes(layer, np.tile(neurons, 2), np.repeat([1.0, -1.0], len(neurons)), deadline)
        (neurons,) = ranges.bounds.improvable(layer)
        if len(neurons) and len(neurons) * costs.cut_bound(earlier) < operations:
            signs = rare_signs(ranges.bounds, layer)[0][neurons]
            found = ranges.stabilise(layer, neurons, signs, deadline)
            if earlier.depth == 1:
                _search_near_misses(
                    ranges, layer, list(zip(neurons, signs, found)), costs.presolve_nodes(earlier, operations), deadline
                )


def _values_at(points: Array, earlier: NeuronBounds, rows: Affine) -> Array:
    sources = [points]
    for layer in earlier.layers[: len(earlier.lower)]:
        sources.append(np.maximum(layer(sources), 0))
    return rows(sources)


def rare_signs(bounds: NeuronBounds, layer: int) -> tuple[Array, Array]:
    """The sign that each neuron of the layer does not have at the centre, and its distance from zero there."""
    values = _values_at(bounds.domain.enclosure()[0], bounds.first(layer), bounds.layers[layer])
    return np.where(values > 0, -1.0, 1.0), np.abs(values)


def _highest_near(points: Array, earlier: NeuronBounds, row: Affine) -> float:
    """The row's largest value at the points, and where they meet the region's boundary."""
    offset, scale = earlier.domain.enclosure()
    steps = points - offset
    outward = scale * (np.sign(steps) if earlier.domain.center is None else unit_rows(steps))
    return float(_values_at(offset + np.concatenate([steps, outward]), earlier, row).max())


def _search_near_misses(
    ranges: Ranges, layer: int, ends: list[tuple[int, float, Settled]], nodes: float, deadline: Deadline
) -> None:
    """Branch on the ends whose bound is just above zero while the relaxation's own input stays below, nearest first."""
    earlier = ranges.bounds.first(layer)
    misses = []
    for neuron, sign, found in ends:
        row = ranges.bounds.layers[layer].signed(np.array([neuron]), np.array([sign]))
        attained = _highest_near(found.sweeps.mean_inputs(), earlier, row)
        if not found.bound < 0 and attained < min(0.0, found.estimate):
            misses.append((found.estimate / (found.estimate - attained), int(neuron), float(sign), row, found))
    failures = 0
    for _, neuron, sign, row, found in sorted(misses, key=lambda miss: miss[0]):
        if nodes < _MOST_NODES or failures == _MOST_FAILURES or deadline.passed:
            return

        def turns(points: Array, row: Affine = row) -> bool:
            return _highest_near(points, earlier, row) > 0

        search = SweepBranching(earlier, row, np.ones(1), turns, deadline)
        if search.run(found.sweeps, _MOST_NODES) and (tree := search.tree.evidence()):
            ranges.steps.append(step := SearchStep(layer, neuron, sign, tree))
            step.record(ranges.bounds)
        else:
            failures += 1
        nodes -= search.tree.size
