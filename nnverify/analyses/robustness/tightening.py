"""Tighten the ranges on which an open group depends most, a layer at a time, until the relaxation refutes it."""

import numpy as np

from nnverify import costs
from nnverify.analyses.robustness.bounding import bound_by_lines
from nnverify.analyses.robustness.query import Group, Query
from nnverify.analyses.robustness.relaxing import semidefinite
from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.search.ranges import SLOPE_STEPS

_STAKE_SHARE = 0.97  # the ends that hold the rest of a layer's stakes are left alone


def tighter_ranges(query: Query, operations: float, deadline: Deadline) -> None:
    """Within about this many operations. It does nothing unless the relaxation has failed on a group."""
    for layer in range(1, len(query.layers) - 1):
        hardest = _hardest(query)
        if hardest is None or deadline.passed:
            return
        earlier = costs.Size.of_ranges(query.bounds.first(layer))
        by_slopes = _takes_slopes(query, layer, earlier)
        each = costs.slopes(earlier, SLOPE_STEPS) if by_slopes else costs.cut_bound(earlier)
        neurons, signs = _useful_ends(hardest, layer, each, operations)
        if not (earlier.depth and len(neurons)):
            continue
        if by_slopes:
            query.ranges.by_slopes(layer, neurons, signs, deadline)
        else:
            query.ranges.by_sweeps(layer, neurons, signs, deadline)
        query.ranges.by_lines_from(layer + 1, deadline)
        bound_by_lines(query, deadline)
        semidefinite(query, deadline)
        operations -= len(neurons) * each + costs.cut_bound(query.size)


def all_tighter_ranges(query: Query, operations: float, deadline: Deadline) -> None:
    """Every unstable neuron of the dense layers, where the gap is too wide for a search to close.

    Stakes tell what an end gains at first. They miss how that compounds, once later neurons become stable.
    """
    for layer in range(1, len(query.layers) - 1):
        hardest = _hardest(query)
        if hardest is None or deadline.passed or costs.is_near_miss(hardest.relaxed, hardest.attained):
            return
        earlier = costs.Size.of_ranges(query.bounds.first(layer))
        (neurons,) = query.bounds.improvable(layer)
        if not earlier.depth or _takes_slopes(query, layer, earlier):
            continue
        if (operations := operations - 2 * len(neurons) * costs.cut_bound(earlier)) < 0:
            return
        nearer_ends = np.where(query.bounds.upper[layer] < -query.bounds.lower[layer], 1.0, -1.0)
        for signs in (nearer_ends, -nearer_ends):
            (neurons,) = query.bounds.improvable(layer)
            query.ranges.by_sweeps(layer, neurons, signs[neurons], deadline)
        query.ranges.by_lines_from(layer + 1, deadline)
        bound_by_lines(query, deadline)
        semidefinite(query, deadline)


def _hardest(query: Query) -> Group | None:
    """Of the open groups on which the relaxation has failed."""
    return max((group for group in query.open if group.sweeps), key=lambda group: group.relaxed, default=None)


def _takes_slopes(query: Query, layer: int, earlier: costs.Size) -> bool:
    is_sparse = query.layers[layer].is_sparse
    return costs.tightens_by_slopes(earlier, is_sparse)


def _useful_ends(group: Group, layer: int, each: float, operations: float) -> tuple[Array, Array]:
    """Neurons and signs, the largest stakes first."""
    assert group.sweeps is not None
    stakes = np.maximum(group.sweeps.stakes(layer), 0)
    order = np.argsort(-stakes, axis=None)
    ranked = stakes.ravel()[order]
    is_useful = ranked > costs.least_useful_stake(each, group.relaxed, operations)
    is_useful &= np.cumsum(ranked) - ranked < _STAKE_SHARE * ranked.sum()
    sides, neurons = np.unravel_index(order[is_useful][: max(0, int(operations / each))], stakes.shape)
    return neurons, np.where(sides == 1, 1.0, -1.0)


def tighter_ranges_by_slopes(query: Query, operations: float, deadline: Deadline) -> None:
    """For a network that is too large for the relaxation: all unstable neurons of each layer that is affordable."""
    for layer in range(1, len(query.layers) - 1):
        query.ranges.by_lines(layer, deadline)
        earlier = costs.Size.of_ranges(query.bounds.first(layer))
        (neurons,) = query.bounds.improvable(layer)
        if earlier.depth and 2 * len(neurons) * costs.slopes(earlier, SLOPE_STEPS) < operations:
            query.ranges.by_slopes(layer, np.tile(neurons, 2), np.repeat([1.0, -1.0], len(neurons)), deadline)
    bound_by_lines(query, deadline)
