"""Find the pre-activation bounds for a local Lipschitz bound.

Only a neuron's phase matters there, so the work goes into making neurons stable: by CROWN, and then by
semidefinite bounds with RLT cuts.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from nnverify.arrays import Array, unit_rows
from nnverify.deadlines import Deadline
from nnverify.errors import TooLargeError
from nnverify.network.layers import Affine, curved_names
from nnverify.network.regions import Region
from nnverify.proof.crown import NeuronBounds, horizon
from nnverify.proof.tree import SearchStep
from nnverify.prover.attacks.pgd import run_pgd
from nnverify.prover.bab.sdp_nodes import SweepBranching
from nnverify.prover.lipschitz.attempt import Attempt
from nnverify.prover.ranges import Ranges
from nnverify.prover.threads import threads
from nnverify.prover.tighten import BY_ALPHA_CROWN, BY_SWEEPS, EndBounder, Ends, Policy, in_turn, tighten
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.range_cuts import CutSweeps
from nnverify.solvers.sweeps.settling import Settled

_ROUGH_RANGES = "the neurons' ranges are rough, to save time; a longer timeout would narrow them"
_EAGERNESS = 2  # a layer may take this many even shares of what is left, since later ones gain from it
# In a convolution, a neuron is tried only if its bound overshoots zero by less than this share of its distance.
_NEAR_MISS, _WIDER_MISS = 0.15, 0.25
_PGD_STEP_LENGTHS = np.geomspace(1, 0.3, 5)
_MOST_SKIPPED = 4  # PGD seldom leaves less than one in so many neurons for the sweeps
_DEFAULT_WORK = costs.seconds(60)  # without a time limit; it has all cores
_LARGE_RANGES_SECONDS = 15  # for CROWN on a large image, where no count of operations is good enough
_SEARCH_SHARE = 1 / 3  # of a layer's operations, for the neurons that just miss being stable
_MOST_NODES, _NODES_PER_BOUND = 15, 4  # of the search for one end, and how many cost as much as a whole bound
_MOST_CURVED_LAYERS = 1000  # about 140 steps of an LSTM; the proofs hold all pairs of layers
_MOST_FAILURES = 2  # searches; the later neurons miss by more, so they would fail too


def linear_ranges(attempt: Attempt, deadline: Deadline) -> None:
    """Bound all pre-activations by CROWN."""
    network, region = attempt.search.network, attempt.search.given_region
    assert region is not None
    size = costs.NetworkSize.of(network.layers[:-1], network.input_size)
    if not size.is_piecewise_linear and size.depth > _MOST_CURVED_LAYERS:
        raise TooLargeError(
            f"the model unrolls into {size.depth:,} layers, and lipschitz takes {_MOST_CURVED_LAYERS:,} of this kind; "
            "use fewer steps, or jacobian"
        )
    if attempt.shared.ranges is None:
        ranges = Ranges(NeuronBounds(network.layers, region.outer), Passes(network.layers, network.input_size))
        limit = Deadline(_LARGE_RANGES_SECONDS) if _is_large(size) and not deadline.is_set else deadline
        with attempt.timed(attempt.targets, "bounding the neurons"), threads(attempt.settings.threads):
            ranges.by_crown_from(0, limit)
        attempt.notices += [_ROUGH_RANGES] if _is_large(size) and limit.passed else []
        attempt.shared.ranges = ranges
    attempt.use_ranges()


def _is_large(size: costs.NetworkSize) -> bool:
    return size.is_convolutional and size.neurons * costs.round_trip(size) > _DEFAULT_WORK


def can_tighten(attempt: Attempt) -> bool:
    """Return whether methods beyond CROWN suit the network. They need whole passes, and several unstable layers."""
    if not (attempt.is_on_region and attempt.settings.presolve) or attempt.size.depth < 2:
        return False
    size = attempt.size
    return not _is_large(size) and (size.is_piecewise_linear or horizon(size.depth) >= size.depth)


def stable_neurons(attempt: Attempt, deadline: Deadline) -> None:
    """Try to prove each neuron stable by range cuts, unless an input shows that it is not."""
    _tighten(attempt, _ForStability, deadline)


def tighter_ranges(attempt: Attempt, deadline: Deadline) -> None:
    """Tighten the bounds of the unstable neurons too, and go on with those that just miss being stable."""
    _tighten(attempt, _ForNarrowRanges, deadline)


def _tighten(attempt: Attempt, kind: type["_ForStability"], deadline: Deadline) -> None:
    shared, region = attempt.shared, attempt.search.given_region
    assert shared.ranges is not None and region is not None
    if kind.__name__ not in shared.taken:
        shared.taken.add(kind.__name__)
        policy = kind(shared.ranges, region, deadline)
        with attempt.timed(attempt.targets, "bounding the neurons"), threads(attempt.settings.threads):
            tighten(shared.ranges, policy, costs.budget(deadline, _DEFAULT_WORK), deadline)
        shared.doubtful, attempt.spent = policy.doubtful, attempt.spent + policy.spent
        if policy.left_out:
            attempt.postpone("some narrowing of the neurons' ranges", _DEFAULT_WORK + policy.left_out)
    attempt.use_ranges()


@dataclass
class _ForStability(Policy):
    """The policy that picks only the bounds that may make a neuron stable.

    `spent` and `left_out` count the operations that it has used and those that it lacked. `doubtful` counts the neurons
    on which it has failed.
    """

    near_miss: ClassVar[float] = _NEAR_MISS
    ranges: Ranges
    region: Region
    deadline: Deadline
    spent: float = 0.0
    left_out: float = 0.0
    doubtful: int = 0

    def prepare(self, layer: int) -> None:
        self.ranges.by_crown(layer, self.deadline)

    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        bounds = self.ranges.bounds
        if bounds.domain.free:
            operations = min(operations, _EAGERNESS * operations / (len(bounds.layers) - 1 - layer))
            is_smooth = curved_names(bounds.layers[: layer + 1])
            yield from (self._by_alpha_crown if is_smooth else self._of_relus)(layer, earlier, operations)

    def _by_alpha_crown(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        ends = Ends.both(BY_ALPHA_CROWN, *self.ranges.bounds.improvable(layer))
        if self._affords(len(ends.neurons) * BY_ALPHA_CROWN.cost(earlier), operations):
            yield ends

    def _of_relus(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        yield from self._for_phases(layer, earlier, operations, Ranges.stabilise)

    def _for_phases(
        self, layer: int, earlier: costs.NetworkSize, operations: float, stabilise: Callable[..., object]
    ) -> Iterator[Ends]:
        """Yield the ends toward the rare phases of the neurons that may be stable."""
        bounds = self.ranges.bounds
        (neurons,), (signs, distances) = bounds.improvable(layer), rare_signs(bounds, layer)
        if bounds.layers[layer].is_sparse:
            overshoots = np.where(signs > 0, bounds.upper[layer], -bounds.lower[layer])
            neurons = neurons[overshoots[neurons] < self.near_miss * distances[neurons]]
        if len(neurons) and len(neurons) * BY_SWEEPS.cost(earlier) < _MOST_SKIPPED * operations:
            neurons = neurons[~self._reach_rare_phase(layer, neurons, signs[neurons])]
        if self._affords(len(neurons) * BY_SWEEPS.cost(earlier), operations):
            yield Ends(EndBounder(stabilise, BY_SWEEPS.cost), neurons, signs[neurons])
            self.doubtful += int(np.count_nonzero(bounds.in_doubt(layer)[neurons]))

    def _reach_rare_phase(self, layer: int, neurons: Array, signs: Array) -> Array:
        """Mask the neurons to which a few steps of PGD give these signs."""
        passes = self.ranges.passes.with_output(self.ranges.bounds.layers[layer].signed(neurons, signs), layer)
        members, starts = np.eye(len(neurons), dtype=bool), np.tile(self.region.middle, (len(neurons), 1))
        return run_pgd(passes, self.region, members, starts, _PGD_STEP_LENGTHS, self.deadline, False)[1] > 0

    def _affords(self, work: float, operations: float) -> bool:
        """Return whether the work fits, and count it as spent or as left out."""
        if work < operations:
            self.spent += work
        else:
            self.left_out += work
        return work < operations


class _ForNarrowRanges(_ForStability):
    """The policy that also narrows the ranges of unstable neurons, since the later layers gain from that."""

    near_miss: ClassVar = _WIDER_MISS

    def _of_relus(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        bounds, before = self.ranges.bounds, self.spent
        yield from self._by_alpha_crown(layer, earlier, operations)
        operations -= self.spent - before
        if bounds.layers[layer].is_sparse:  # in a convolution, the other ends cost too much
            yield from self._for_phases(layer, earlier, operations, Ranges.stabilise)
        elif layer + 2 == len(bounds.layers):
            yield from self._for_phases(layer, earlier, operations, partial(_stabilise, _SEARCH_SHARE * operations))
        elif self._affords(2 * len(bounds.improvable(layer)[0]) * BY_SWEEPS.cost(earlier), operations):
            yield from in_turn(self.ranges, layer, rare_signs(bounds, layer)[0])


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
