"""Ranges for a Lipschitz bound. Only a neuron's phase matters there, so the work goes into making neurons stable."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnverify.analyses.lipschitz.attempt import postponed
from nnverify.arrays import Array, unit_rows
from nnverify.certificates.evidence.trees import SearchStep
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine, curved_names
from nnverify.proof.linear import NeuronBounds
from nnverify.search.branching.sweep_nodes import SweepBranching
from nnverify.search.ranges import Ranges
from nnverify.search.tightening import BY_SLOPES, BY_SWEEPS, EndBounder, Ends, Policy, in_turn, tighten
from nnverify.solvers import costs
from nnverify.solvers.sweeps.settling import Settled

_ROUGH_RANGES = "the neurons' ranges are rough, to save time; a longer --timeout would narrow them"
_EAGERNESS = 2  # a layer may take this many even shares of what is left, since later ones gain from it
_NEAR_MISS = 0.25  # an end that passes zero by more than this share of its way there seldom becomes stable
_MOST_NODES = 15
_MOST_FAILURES = 1  # the ends that follow miss by more
_DEFAULT_WORK = costs.seconds(60)  # without a time limit; it has all cores
_LARGE_RANGES_SECONDS = 15  # for the linear ranges of a large image, where no count of operations is good enough
_SEARCH_SHARE = 1 / 3  # of a layer's operations, for the ends that just miss being stable
_NODE_OVERHEAD = costs.calls(1500)


def presolve(ranges: Ranges, tightens: bool, deadline: Deadline) -> list[str]:
    """Returns notices of what was left out."""
    size = costs.Size.of(ranges.bounds.layers[:-1], len(ranges.bounds.domain.lower))
    if size.is_convolutional and size.neurons * costs.round_trip(size) > _DEFAULT_WORK:
        limit = deadline if deadline.is_set else Deadline(_LARGE_RANGES_SECONDS)
        ranges.by_lines_from(0, limit)
        return [_ROUGH_RANGES] if limit.passed else []
    policy = _ForStability(ranges, deadline)
    tighten(ranges, policy, costs.budget(deadline, _DEFAULT_WORK) if tightens else 0, deadline)
    return (
        [postponed("some narrowing of the neurons' ranges", _DEFAULT_WORK + policy.left_out)] if policy.left_out else []
    )


@dataclass
class _ForStability(Policy):
    """`left_out` counts the operations that it could have used."""

    ranges: Ranges
    deadline: Deadline
    left_out: float = 0.0

    def prepare(self, layer: int) -> None:
        self.ranges.by_lines(layer, self.deadline)

    def chosen(self, layer: int, earlier: costs.Size, operations: float) -> Iterator[Ends]:
        bounds, later = self.ranges.bounds, len(self.ranges.bounds.layers) - 2 - layer
        if operations <= 0 or not bounds.domain.free:
            return
        operations = min(operations, _EAGERNESS * operations / (later + 1))
        ends = Ends.both(BY_SLOPES, *bounds.improvable(layer))
        if not self._fits(by_slopes := len(ends.neurons) * BY_SLOPES.cost(earlier), operations):
            return
        yield ends
        if curved_names(bounds.layers[: layer + 1]):
            return
        (neurons,), is_sparse = bounds.improvable(layer), bounds.layers[layer].is_sparse
        signs, distances = rare_signs(bounds, layer)
        if later and not is_sparse:  # later layers gain from both ends, but in a convolution that costs too much
            if self._fits(2 * len(neurons) * BY_SWEEPS.cost(earlier), operations - by_slopes):
                yield from in_turn(self.ranges, layer, signs)
            return
        if is_sparse:
            overshoots = np.where(signs > 0, bounds.upper[layer], -bounds.lower[layer])
            neurons = neurons[overshoots[neurons] < _NEAR_MISS * distances[neurons]]
        if self._fits(len(neurons) * BY_SWEEPS.cost(earlier), operations - by_slopes):
            nodes = _SEARCH_SHARE * operations / (2 * BY_SWEEPS.cost(earlier) + _NODE_OVERHEAD)
            stabilise = partial(_stabilise, nodes if earlier.depth == 1 and not is_sparse else 0)
            yield Ends(EndBounder(stabilise, BY_SWEEPS.cost), neurons, signs[neurons])

    def _fits(self, work: float, operations: float) -> bool:
        if work >= operations:
            self.left_out += work
        return work < operations


def _stabilise(nodes: float, ranges: Ranges, layer: int, neurons: Array, signs: Array, deadline: Deadline) -> None:
    found = ranges.stabilise(layer, neurons, signs, deadline)
    if nodes >= _MOST_NODES:
        _search_near_misses(ranges, layer, list(zip(neurons, signs, found)), nodes, deadline)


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
