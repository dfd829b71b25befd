"""Find the pre-activation bounds for a local Lipschitz bound.

Only a neuron's phase matters there, so the work goes into making neurons stable: by CROWN, then alpha-CROWN, then
semidefinite bounds with RLT cuts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnverify.arrays import Array, unit_rows
from nnverify.deadlines import Deadline
from nnverify.errors import TooLargeError
from nnverify.network.layers import Affine, curved_names
from nnverify.proof.crown import NeuronBounds, horizon
from nnverify.proof.tree import SearchStep
from nnverify.prover.bab.sdp_nodes import SweepBranching
from nnverify.prover.lipschitz.attempt import postponed
from nnverify.prover.ranges import Ranges
from nnverify.prover.tighten import BY_ALPHA_CROWN, BY_SWEEPS, EndBounder, Ends, Policy, in_turn, tighten
from nnverify.solvers import costs
from nnverify.solvers.sweeps.range_cuts import CutSweeps
from nnverify.solvers.sweeps.settling import Settled

_ROUGH_RANGES = "the neurons' ranges are rough, to save time; a longer --timeout would narrow them"
_EAGERNESS = 2  # a layer may take this many even shares of what is left, since later ones gain from it
_NEAR_MISS = 0.25  # a neuron seldom becomes stable if its bound overshoots zero by this share of its distance
_DEFAULT_WORK = costs.seconds(60)  # without a time limit; it has all cores
_LARGE_RANGES_SECONDS = 15  # for CROWN on a large image, where no count of operations is good enough
_SEARCH_SHARE = 1 / 3  # of a layer's operations, for the neurons that just miss being stable
_MOST_NODES, _NODES_PER_BOUND = 15, 4  # of the search for one end, and how many cost as much as a whole bound
_MOST_CURVED_LAYERS = 1000  # about 140 steps of an LSTM; the proofs hold all pairs of layers
_MOST_FAILURES = 2  # searches; the later neurons miss by more, so they would fail too


def presolve(ranges: Ranges, tightens: bool, deadline: Deadline) -> list[str]:
    """Bound all pre-activations, beyond CROWN only if `tightens`. Return notices of what was left out."""
    size = costs.NetworkSize.of(ranges.bounds.layers[:-1], len(ranges.bounds.domain.lower))
    if size.is_convolutional and size.neurons * costs.round_trip(size) > _DEFAULT_WORK:
        limit = deadline if deadline.is_set else Deadline(_LARGE_RANGES_SECONDS)
        ranges.by_crown_from(0, limit)
        return [_ROUGH_RANGES] if limit.passed else []
    if not size.is_piecewise_linear and size.depth > _MOST_CURVED_LAYERS:
        raise TooLargeError(
            f"the model unrolls into {size.depth:,} layers, and lipschitz takes {_MOST_CURVED_LAYERS:,} of this kind; "
            "use fewer steps, or jacobian"
        )
    if not size.is_piecewise_linear and horizon(size.depth) < size.depth:  # alpha-CROWN needs whole passes
        ranges.by_crown_from(0, deadline)
        return []
    policy = _ForStability(ranges, deadline)
    tighten(ranges, policy, costs.budget(deadline, _DEFAULT_WORK) if tightens else 0, deadline)
    return (
        [postponed("some narrowing of the neurons' ranges", _DEFAULT_WORK + policy.left_out)] if policy.left_out else []
    )


@dataclass
class _ForStability(Policy):
    """The policy that picks the bounds that may make a neuron stable.

    `left_out` counts the further operations that it could have used.
    """

    ranges: Ranges
    deadline: Deadline
    left_out: float = 0.0

    def prepare(self, layer: int) -> None:
        self.ranges.by_crown(layer, self.deadline)

    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        bounds, later = self.ranges.bounds, len(self.ranges.bounds.layers) - 2 - layer
        if operations <= 0 or not bounds.domain.free:
            return
        operations = min(operations, _EAGERNESS * operations / (later + 1))
        ends = Ends.both(BY_ALPHA_CROWN, *bounds.improvable(layer))
        if not self._fits(alpha_crown_work := len(ends.neurons) * BY_ALPHA_CROWN.cost(earlier), operations):
            return
        yield ends
        if curved_names(bounds.layers[: layer + 1]):
            return
        (neurons,), is_sparse = bounds.improvable(layer), bounds.layers[layer].is_sparse
        signs, distances = rare_signs(bounds, layer)
        if later and not is_sparse:  # later layers gain from both ends, but in a convolution that costs too much
            if self._fits(2 * len(neurons) * BY_SWEEPS.cost(earlier), operations - alpha_crown_work):
                yield from in_turn(self.ranges, layer, signs)
            return
        if is_sparse:
            overshoots = np.where(signs > 0, bounds.upper[layer], -bounds.lower[layer])
            neurons = neurons[overshoots[neurons] < _NEAR_MISS * distances[neurons]]
        if self._fits(len(neurons) * BY_SWEEPS.cost(earlier), operations - alpha_crown_work):
            stabilise = partial(_stabilise, 0 if is_sparse else _SEARCH_SHARE * operations)
            yield Ends(EndBounder(stabilise, BY_SWEEPS.cost), neurons, signs[neurons])

    def _fits(self, work: float, operations: float) -> bool:
        if work >= operations:
            self.left_out += work
        return work < operations


def _values_at(points: Array, earlier: NeuronBounds, rows: Affine) -> Array:
    sources = [points]
    for layer in earlier.layers[: len(earlier.lower)]:
        sources.append(layer.activation(layer(sources)))
    return rows(sources)


def rare_signs(bounds: NeuronBounds, layer: int) -> tuple[Array, Array]:
    """Return the sign that each neuron of the layer does not have at the centre, and its distance from zero there."""
    values = _values_at(bounds.domain.enclosure()[0], bounds.first(layer), bounds.layers[layer])
    return np.where(values > 0, -1.0, 1.0), np.abs(values)


def _highest_near(points: Array, earlier: NeuronBounds, row: Affine) -> float:
    """Return the row's largest value at the points, and at the points pushed out to the region's boundary."""
    offset, scale = earlier.domain.enclosure()
    steps = points - offset
    outward = scale * (np.sign(steps) if earlier.domain.center is None else unit_rows(steps))
    return float(_values_at(offset + np.concatenate([steps, outward]), earlier, row).max())


@dataclass(frozen=True)
class _NearMiss:
    """A neuron that may yet be stable: its bound is above zero, but its value at the relaxation's input is below.

    `share` is the part of the gap between those two that lies above zero.
    """

    neuron: int
    sign: float
    row: Affine
    sweeps: CutSweeps
    share: float


def _stabilise(operations: float, ranges: Ranges, layer: int, neurons: Array, signs: Array, deadline: Deadline) -> None:
    """Try to prove neurons stable by range cuts.

    With these further operations, the near misses get pair cuts, and then a few nodes of branch and bound.
    """
    found, earlier = ranges.stabilise(layer, neurons, signs, deadline), ranges.bounds.first(layer)
    each = costs.pair_bound(costs.NetworkSize.of_ranges(earlier))
    if operations < each:
        return
    misses = _near_misses(ranges, layer, zip(neurons.tolist(), signs.tolist(), found))[: int(operations / each)]
    neurons, signs = np.array([miss.neuron for miss in misses], int), np.array([miss.sign for miss in misses])
    found = ranges.stabilise_with_pairs(layer, neurons, signs, [miss.sweeps for miss in misses], deadline)
    nodes, failures = _NODES_PER_BOUND * (operations / each - len(misses)), 0
    for miss in _near_misses(ranges, layer, zip(neurons.tolist(), signs.tolist(), found)):
        if nodes < _MOST_NODES or failures == _MOST_FAILURES or deadline.passed:
            return
        search = SweepBranching(earlier, miss.row, np.ones(1), partial(_changes_sign, earlier, miss.row), deadline)
        if search.run(miss.sweeps, _MOST_NODES) and (tree := search.tree.evidence()):
            (step := SearchStep(layer, miss.neuron, miss.sign, tree)).record(ranges.bounds)
            ranges.add(step, layer)
        else:
            failures += 1
        nodes -= search.size


def _near_misses(ranges: Ranges, layer: int, ends: Iterable[tuple[int, float, Settled]]) -> list[_NearMiss]:
    """Return the neurons that were not proved stable but may be so, the nearest miss first."""
    earlier, misses = ranges.bounds.first(layer), []
    for neuron, sign, found in (end for end in ends if not end[-1].bound < 0):
        row = ranges.bounds.layers[layer].signed(np.array([neuron]), np.array([sign]))
        if (attained := _highest_near(found.sweeps.mean_inputs()[None], earlier, row)) < min(0.0, found.estimate):
            misses.append(_NearMiss(neuron, sign, row, found.sweeps, found.estimate / (found.estimate - attained)))
    return sorted(misses, key=lambda miss: miss.share)


def _changes_sign(earlier: NeuronBounds, row: Affine, points: Array) -> bool:
    """Return whether the row is positive near the points, which shows that the neuron is unstable."""
    return _highest_near(points, earlier, row) > 0
