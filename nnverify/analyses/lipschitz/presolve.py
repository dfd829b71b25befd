"""Ranges for a Lipschitz bound. Only a neuron's phase matters there, so the work goes into making neurons stable."""

import numpy as np

from nnverify import costs
from nnverify.analyses.lipschitz.attempt import postponed
from nnverify.arrays import Array, unit_rows
from nnverify.certificates.evidence.trees import SearchStep
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine, curved_names
from nnverify.proof.linear import NeuronBounds
from nnverify.search.branching.sweep_nodes import SweepBranching
from nnverify.search.ranges import SLOPE_STEPS, Ranges
from nnverify.solvers.sweeps.settling import Settled

_ROUGH_RANGES = "the neurons' ranges are rough, to save time; a longer --timeout would narrow them"
_EAGERNESS = 2  # a layer may take this many even shares of what is left, since later ones gain from it
_NEAR_MISS = 0.25  # an end that passes zero by more than this share of its way there seldom becomes stable
_MOST_NODES = 15
_MOST_FAILURES = 1  # the ends that follow miss by more


def presolve(ranges: Ranges, operations: float, deadline: Deadline) -> list[str]:
    """Within about this many operations. Returns notices of what was left out."""
    layers, domain = ranges.bounds.layers, ranges.bounds.domain
    size = costs.Size.of(layers[:-1], len(domain.lower))
    if size.is_convolutional and costs.patches_first(size):
        limit = deadline if deadline.is_set else Deadline(costs.LARGE_RANGES_SECONDS)
        ranges.by_lines_from(0, limit)
        return [_ROUGH_RANGES] if limit.passed else []
    left_out = 0.0
    for layer in range(len(layers) - 1):
        ranges.by_lines(layer, deadline)
        if domain.free and ranges.bounds.first(layer).phases().count and operations > 0:
            share = operations / (len(layers) - 1 - layer) * _EAGERNESS
            wanted, spent = _narrow(ranges, layer, min(operations, share), deadline)
            operations -= spent
            left_out += wanted - spent
    return [postponed("some narrowing of the neurons' ranges", costs.PRESOLVE + left_out)] if left_out else []


def _narrow(ranges: Ranges, layer: int, operations: float, deadline: Deadline) -> tuple[float, float]:
    """Returns the operations that the layer could use, and those that it got."""
    bounds = ranges.bounds
    earlier = costs.Size.of_ranges(bounds.first(layer))
    (neurons,) = bounds.improvable(layer)
    by_slopes = 2 * len(neurons) * costs.slopes(earlier, SLOPE_STEPS)
    if by_slopes >= operations:
        return by_slopes, 0.0
    ranges.by_slopes(layer, np.tile(neurons, 2), np.repeat([1.0, -1.0], len(neurons)), deadline)
    if curved_names(bounds.layers[: layer + 1]):
        return by_slopes, by_slopes
    # Later layers gain from both ends of a range, but in a convolution that costs too much.
    is_sparse = bounds.layers[layer].is_sparse
    feeds_others = layer < len(bounds.layers) - 2 and not is_sparse
    signs, distances = rare_signs(bounds, layer)
    (neurons,) = bounds.improvable(layer)
    if is_sparse:
        overshoots = np.where(signs > 0, bounds.upper[layer], -bounds.lower[layer])
        neurons = neurons[overshoots[neurons] < _NEAR_MISS * distances[neurons]]
    by_sweeps = len(neurons) * costs.cut_bound(earlier) * (2 if feeds_others else 1)
    if by_slopes + by_sweeps >= operations:
        return by_slopes + by_sweeps, by_slopes
    if feeds_others:
        for turn in (1.0, -1.0):
            (neurons,) = bounds.improvable(layer)
            ranges.by_sweeps(layer, neurons, turn * signs[neurons], deadline)
    elif len(neurons):
        found = ranges.stabilise(layer, neurons, signs[neurons], deadline)
        if earlier.depth == 1 and not is_sparse:
            nodes = costs.presolve_nodes(earlier, operations)
            _search_near_misses(ranges, layer, list(zip(neurons, signs[neurons], found)), nodes, deadline)
    return by_slopes + by_sweeps, by_slopes + by_sweeps


def _values_at(points: Array, earlier: NeuronBounds, rows: Affine) -> Array:
    sources = [points]
    for layer in earlier.layers[: len(earlier.lower)]:
        sources.append(layer.activation(layer(sources)))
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
        attained = _highest_near(found.sweeps.mean_inputs()[None], earlier, row)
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
            (step := SearchStep(layer, neuron, sign, tree)).record(ranges.bounds)
            ranges.add(step, layer)
        else:
            failures += 1
        nodes -= search.tree.size
