"""Compute pre-activation bounds (ranges) by IBP, CROWN, alpha-CROWN, zonotopes or SDP, and record the proofs."""

from collections.abc import Callable

import numpy as np

from nnverify.arrays import Array, packed_mask
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine, Phases
from nnverify.proof.alpha_crown import AlphaCrownStep
from nnverify.proof.crown import NeuronBounds, horizon
from nnverify.proof.refutation import CrownEndsStep, CrownStep, RangeStep, SemidefiniteStep
from nnverify.proof.zonotope import ZonotopeStep, narrow_by_zonotopes
from nnverify.prover.threads import each_on_threads
from nnverify.solvers.linear.slopes import alpha_crown, crown_slopes
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork, read_phases, varying_phases
from nnverify.solvers.sweeps.pairing import QUICK, settle_pairs, with_pairs
from nnverify.solvers.sweeps.proving import Goal
from nnverify.solvers.sweeps.range_cuts import CutRelaxation, CutSweeps
from nnverify.solvers.sweeps.settling import ROUNDS, Settled, SweepRound, settle_sign, settle_value

SLOPE_STEPS = 12
_SLOPE_ENTRIES = 2**21  # rows times neurons that are tuned together
_SWEPT_ENTRIES = 2**20  # rows times neurons that share a relaxation
_SIGN_ROUNDS = ROUNDS[:5]
_FEW_NEURONS = 2000  # with no more before a layer, finding out which ends are needed takes as long as bounding all


def every_layer(layer: Affine) -> bool:
    return True


class Ranges:
    """Pre-activation `bounds`, with the `steps` that prove them.

    An end of a range is its lower or upper bound. It is given by a neuron and a sign, which is 1 for the upper bound.
    """

    def __init__(self, bounds: NeuronBounds, passes: Passes) -> None:
        self.bounds = bounds
        self.steps = list[RangeStep]()
        self.passes = passes
        self._changes = 0  # a layer's IBP or CROWN bounds are stale once an earlier layer has changed
        self._changed, self._by_ibp, self._by_crown = dict[int, int](), dict[int, int](), dict[int, int]()
        self._open: tuple[int, Phases] | None = None

    def open_phases(self) -> Phases:
        """Return the phases without the neurons that are constant, or that the last layer does not depend on.

        All layers must have ranges.
        """
        if self._open is None or self._open[0] != len(self.steps):
            with np.errstate(all="ignore"):
                self._open = len(self.steps), read_phases(self.passes, varying_phases(self.bounds))
        return self._open[1]

    def add(self, step: RangeStep, layer: int) -> None:
        """Record a step that has already been applied to `bounds`, and mark the layer as changed."""
        self.steps.append(step)
        self._changes += 1
        self._changed[layer] = self._changes

    def _is_stale(self, layer: int, found: dict[int, int]) -> bool:
        return layer not in found or any(when > found[layer] for k, when in self._changed.items() if k < layer)

    def by_ibp(self) -> None:
        for layer in range(len(self.bounds.layers) - 1):
            self._bound_by_ibp(layer)

    def _bound_by_ibp(self, layer: int) -> None:
        if self._is_stale(layer, self._by_ibp):
            with np.errstate(all="ignore"):
                self.bounds.bound_by_ibp(layer)
                self.bounds.tilt(layer)
            self.add(CrownStep(layer, 0, tilts=True), layer)
            self._by_ibp[layer] = self._changes

    def by_crown_from(self, first: int, deadline: Deadline, is_chosen: Callable[[Affine], bool] = every_layer) -> None:
        """Bound the layers from `first` on by CROWN. Layers that are not chosen get IBP."""
        for layer in range(first, len(self.bounds.layers) - 1):
            if is_chosen(self.bounds.layers[layer]):
                self.by_crown(layer, deadline)
            else:
                self._bound_by_ibp(layer)

    def by_crown(self, layer: int, deadline: Deadline) -> None:
        """Bound one layer by IBP, and then by CROWN while there is time."""
        bounds = self.bounds
        self._bound_by_ibp(layer)
        if not (bounds.is_loose(layer) and self._is_stale(layer, self._by_crown)) or deadline.passed:
            return
        is_pooling_input = bounds.layers[layer].activation.is_pooling_input
        if not (is_pooling_input or bounds.needs_range(layer).any()):
            return
        is_deep = horizon(len(bounds.layers)) < len(bounds.layers)  # finding the needed ends walks all later layers
        if (is_deep or sum(earlier.size for earlier in bounds.layers[:layer]) <= _FEW_NEURONS) and not is_pooling_input:
            (neurons,) = bounds.improvable(layer)
            self._by_ends(layer, np.tile(neurons, 2), np.repeat([1.0, -1.0], len(neurons)), deadline)
        else:
            self._by_needed_ends(layer, deadline)
        if not deadline.passed:
            self._by_crown[layer] = self._changes

    def _by_needed_ends(self, layer: int, deadline: Deadline) -> None:
        """Run CROWN on the end that may make each neuron stable, and on the other only if the neuron is still needed.

        For the inputs of a max pooling the upper bound comes first, since it shows most windows to be inactive.
        """
        bounds = self.bounds
        is_rising = bounds.upper[layer] < -bounds.lower[layer]
        signs = np.where(is_rising | bounds.layers[layer].is_linear, 1.0, -1.0)
        for end_signs in (signs, -signs):
            neurons = np.flatnonzero(self._needed(layer))
            self._by_ends(layer, neurons, end_signs[neurons], deadline)

    def _needed(self, layer: int) -> Array:
        """Return a mask of the neurons whose ranges matter.

        For the inputs of a max pooling, that depends on the ranges of its outputs.
        """
        bounds = self.bounds
        pooled = [
            k for k, later in enumerate(bounds.layers) if later.selection and later.selection.source <= layer + 1 <= k
        ]
        for k in range(layer + 1, max(pooled, default=layer) + 1):
            self._bound_by_ibp(k)
        phases = varying_phases(bounds)
        unknown = Phases.free(bounds.layers[len(bounds.lower) :])
        whole = Phases(phases.active + unknown.active, phases.unstable + unknown.unstable)
        with np.errstate(all="ignore"):
            read = read_phases(self.passes, whole, first=layer)
        if bounds.layers[layer].activation.is_pooling_input:
            return read.active[0]
        return (read.active[0] | read.unstable[0]) & bounds.needs_range(layer)

    def _by_ends(self, layer: int, neurons: Array, signs: Array, deadline: Deadline) -> None:
        """Run CROWN on these ends until the deadline, and record which were done."""
        bounds, done = self.bounds, np.zeros((2, self.bounds.layers[layer].size), bool)
        with np.errstate(all="ignore"):
            is_done = bounds.narrow_ends(layer, (neurons,), signs, each_on_threads, lambda: deadline.passed)
            done[np.where(signs > 0, 0, 1), neurons] = is_done
            if done.any():
                bounds.tilt(layer)
                self.add(CrownEndsStep(layer, packed_mask(done[0]), packed_mask(done[1]), tilts=True), layer)

    def by_zonotopes(self, deadline: Deadline) -> None:
        """Tighten all ranges by a forward pass of zonotopes. All layers must have ranges already."""
        with np.errstate(all="ignore"):
            self.add(ZonotopeStep(narrow_by_zonotopes(self.bounds, each_on_threads, lambda: deadline.passed)), 0)

    def _batches(self, layer: int, count: int, entries: int) -> list[slice]:
        size = max(1, entries // (self.passes.inputs + sum(earlier.size for earlier in self.bounds.layers[:layer])))
        return [slice(start, start + size) for start in range(0, count, size)]

    def by_alpha_crown(self, layer: int, neurons: Array, signs: Array, deadline: Deadline) -> None:
        """Tighten these ends by alpha-CROWN."""
        earlier = self.bounds.first(layer)
        for sign in (1.0, -1.0):
            chosen = neurons[signs == sign]
            for batch in self._batches(layer, len(chosen), _SLOPE_ENTRIES):
                if deadline.passed:
                    return
                part = chosen[batch]
                rows = self.bounds.layers[layer].signed(part, np.full(len(part), sign))
                network = ReducedNetwork(self.passes.with_output(rows, layer), earlier, with_outputs=True)
                tuned = alpha_crown(network, earlier, crown_slopes(earlier, np.eye(len(part))), SLOPE_STEPS, deadline)
                step = AlphaCrownStep(layer, part, sign, tuned.slopes.below)
                with np.errstate(all="ignore"):
                    step.applied(self.bounds)
                self.add(step, layer)

    def by_sweeps(self, layer: int, neurons: Array, signs: Array, deadline: Deadline) -> None:
        """Tighten these ends by the semidefinite relaxation with range cuts."""
        for batch in self._batches(layer, len(neurons), _SWEPT_ENTRIES):
            if not deadline.passed:
                known = self._ends(layer, neurons[batch], signs[batch])
                found = self._row_bounds(layer, neurons[batch], signs[batch]).values(deadline, known)
                self._record(layer, neurons[batch], signs[batch], found)

    def stabilise(self, layer: int, neurons: Array, signs: Array, deadline: Deadline) -> list[Settled]:
        """Try to prove that each neuron never has this sign, by range cuts. Return the results in their order."""
        found = list[Settled]()
        for batch in self._batches(layer, len(neurons), _SWEPT_ENTRIES):
            if not deadline.passed:
                found += self._row_bounds(layer, neurons[batch], signs[batch]).signs(deadline, _SIGN_ROUNDS)
                self._record(layer, neurons[batch], signs[batch], found[batch])
        return found

    def stabilise_with_pairs(
        self, layer: int, neurons: Array, signs: Array, starts: list[CutSweeps], deadline: Deadline
    ) -> list[Settled]:
        """Repeat `stabilise` with pair cuts, starting from the sweeps that have just failed on these ends."""
        earlier, rows = self.bounds.first(layer), self.bounds.layers[layer].signed(neurons, signs)

        def settled(item: int) -> Settled:
            row = rows[np.array([item])]
            return settle_pairs(with_pairs(starts[item]), Goal(earlier, row), deadline, QUICK)

        found = each_on_threads(settled, range(len(neurons)))
        self._record(layer, neurons, signs, found)
        return found

    def _ends(self, layer: int, neurons: Array, signs: Array) -> Array:
        return np.where(signs > 0, self.bounds.upper[layer][neurons], -self.bounds.lower[layer][neurons])

    def _row_bounds(self, layer: int, neurons: Array, signs: Array) -> "RowBounds":
        return RowBounds(self.passes, self.bounds.first(layer), self.bounds.layers[layer].signed(neurons, signs))

    def _record(self, layer: int, neurons: Array, signs: Array, found: list[Settled]) -> None:
        """Keep those bounds that narrow their range."""
        items, evidence = [], []
        for item, (result, known) in enumerate(zip(found, self._ends(layer, neurons, signs))):
            if result.multipliers is not None and result.bound < known:
                self.bounds.restrict(layer, neurons[item], signs[item], result.bound)
                items.append(item)
                evidence.append(result.multipliers)
        if items:
            self.add(SemidefiniteStep(layer, neurons[items], signs[items], tuple(evidence)), layer)


class RowBounds:
    """Semidefinite bounds on each of some rows. The rows are shared out among the threads."""

    def __init__(self, passes: Passes, bounds: NeuronBounds, rows: Affine) -> None:
        self.bounds = bounds
        self.rows = rows
        self.relaxation = CutRelaxation(passes, bounds, rows)

    def _goal(self, row: int) -> Goal:
        return Goal(self.bounds, self.rows[np.array([row])])

    def signs(self, deadline: Deadline, rounds: tuple[SweepRound, ...]) -> list[Settled]:
        """Try to prove that each row is negative."""

        def settled(row: int) -> Settled:
            return settle_sign(self.relaxation.sweeps(row), self._goal(row), deadline, rounds)

        return each_on_threads(settled, range(self.rows.size))

    def values(self, deadline: Deadline, known: Array) -> list[Settled]:
        """Bound each row from above. `known` has the bounds to improve on."""

        def settled(row: int) -> Settled:
            return settle_value(self.relaxation.sweeps(row), self._goal(row), deadline, known[row])

        return each_on_threads(settled, range(self.rows.size))
