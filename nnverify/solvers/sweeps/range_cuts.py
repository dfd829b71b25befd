"""The semidefinite relaxation of a network's output, with range cuts (RLT cuts), by Burer-Monteiro sweeps.

Primal. Each free input x and each open output h is a row of `rank` numbers, and each pre-activation z is the row that
the weights make of those. Maximise the mean of the objective, subject to the constraints of `input_rows.py` and
`closed_form.py`. This is Shor's relaxation with two cuts a neuron, and its matrix of moments in factored form.

Dual. One multiplier per constraint, such that the Lagrangian is concave; `proof/sdp/range_cuts.py` states it.

The sweeps themselves are in `kernels/sweeps.py`. A row is kept as blocks of lanes, with its mean in the first lane.
"""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.kernels.lanes import LANES, aligned, zero_rows
from nnverify.network.layers import Affine
from nnverify.network.nodes.relu import chord_slopes
from nnverify.proof.concavity.wiring import Wiring
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.ordering import variable_places
from nnverify.proof.sdp.sizes import NetworkSize
from nnverify.solvers.kernels.state import (
    InputRows,
    InputSet,
    NeuronRanges,
    Neurons,
    PairCutArrays,
    SweepScratch,
    Terms,
)
from nnverify.solvers.kernels.sweeps import BACKWARD, BOTH, first_gradients, sweep, terms_of
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork, varying_phases
from nnverify.solvers.sweeps.pair_cuts import Neighbours, PairCuts

_SINGLE_RANGE = 1e4  # widths further than this from 1 need double precision, since their fourth powers occur
_WHOLE_BALL = 0.99  # a box that keeps this share of a ball's width is left out
_LEAST_SENSITIVITY = 3e-3  # of the objective's size: the least gradient times a mean width, for a whole layer
_LEAST_SIDE = 1e-4  # a range is widened until each side of zero has this share of it
_SMALL = {"float32": 1e-14, "float64": 1e-100}  # its square is still a normal number
_TERMS_PER_CALL = 50_000_000  # between two looks at the clock: some ten milliseconds
_TERMS_PER_SLOT = 30  # what a sweep does beside its products
_NEW_SPREAD = 0.3  # of an input's length, in the lanes that a higher rank adds
_EVEN_LENGTH, _EVEN_SENSITIVITY = 0.3, 0.1  # so that no variable is too small or too soft for its pair cuts
_INPUT_SENSITIVITY = 2  # an input takes damped steps, so it bears more than a neuron


class CutRelaxation:
    """What the sweeps for the rows of `objective` share. `passes` has the network's hidden layers.

    Without `cuts`, the relaxation is Shor's with the triangle. `with_outputs`, the sweeps compute the rows themselves.
    """

    def __init__(
        self, passes: Passes, bounds: NeuronBounds, objective: Affine, cuts: bool = True, with_outputs: bool = False
    ) -> None:
        depth = len(bounds.lower)
        passes = passes.with_output(objective, depth)
        if passes.real != np.float64 and not _suits_single_precision(bounds):
            passes = Passes([*bounds.layers[:depth], objective], passes.inputs, np.float64)
        self.cuts = cuts
        self.bounds = bounds
        self.network = network = ReducedNetwork(passes, bounds, with_outputs)
        self.real = passes.real
        self.is_partial = network.phases.count < bounds.phases().count  # whether some unstable neuron is not open
        domain = bounds.domain
        self.radius = None if domain.center is None else domain.radius
        self.centres = (domain.lower / 2 + domain.upper / 2 - network.middle)[network.free].astype(self.real)
        self.halves = (domain.upper / 2 - domain.lower / 2)[network.free].astype(self.real)
        self.has_box = self.radius is None or bool(np.any(self.halves < _WHOLE_BALL * self.radius))
        self.region = InputSet(self.centres, self.halves, self.has_box, float(self.radius or 0))
        self.sweeps_per_call = max(1, _TERMS_PER_CALL // (2 * network.terms + _TERMS_PER_SLOT * network.slots + 1))
        with np.errstate(all="ignore"):
            self.sides = _sides(network, bounds)
            self._find_goals(passes, bounds)
            self.first_rows = self.random_rows(np.random.default_rng(0))

    def __len__(self) -> int:
        return len(self.scales)

    def _find_goals(self, passes: Passes, bounds: NeuronBounds) -> None:
        """Compute each row's coefficients of the inputs and open outputs, and a first guess at the gradients there."""
        network, rows = self.network, np.eye(len(passes.layers[-1].bias))
        chords = [
            np.where(mask, chord_slopes(lower, upper), on)
            for mask, on, lower, upper in zip(network.phases.unstable, network.active, bounds.lower, bounds.upper)
        ]
        direct, guessed = (
            np.hstack(
                [found[0][:, network.free], *(pulled[:, open_] for pulled, open_ in zip(found[1:], network.open))]
            )
            for found in (passes.backward(rows, network.active), passes.backward(rows, chords))
        )
        widths = np.concatenate([2 * self.halves, self.sides.upper])
        sizes = np.abs(guessed * widths).max(axis=1, initial=0).astype(float)  # about the most that one variable moves
        self.scales = np.where(sizes > 0, sizes, 1.0)
        self.goals = (direct / self.scales[:, None]).astype(self.real, order="C")
        self.guesses = ((guessed - direct) / self.scales[:, None]).astype(self.real, order="C")

    def random_rows(self, random: np.random.Generator) -> Array:
        """Return one block of random rows for the inputs, on the boundary of the region."""
        rows = random.standard_normal((1, len(self.halves), LANES)).astype(self.real)
        rows *= self.halves[:, None] / np.linalg.norm(rows, axis=-1, keepdims=True)
        return rows if self.radius is None else rows / max(1.0, float(np.linalg.norm(rows)) / self.radius)

    @cached_property
    def size(self) -> NetworkSize:
        return NetworkSize.of(self.network.pruned.original, len(self.network.middle), self.network.phases)

    @cached_property
    def wiring(self) -> Wiring:
        """What the Lanczos tests of all its rows share."""
        return Wiring(self.network.pruned, self.bounds.domain.upper > self.bounds.domain.lower)

    @cached_property
    def widths(self) -> Array:
        """The width of each variable's range."""
        return np.concatenate([2 * self.halves, self.sides.upper + self.sides.depth])

    @cached_property
    def factor_scales(self) -> tuple[Array, Array]:
        """The `scales` and the `middles` of `PairCutArrays`."""
        with np.errstate(all="ignore"):
            return 1 / self.widths, 1 / 2 - self.centres / (2 * self.halves)

    @cached_property
    def neighbours(self) -> Neighbours:
        network, inputs = self.network, len(self.network.middle)
        places, is_local = variable_places(self.bounds.layers, inputs, network.free, network.open)
        is_used = np.append(np.full(len(network.free), self.has_box), np.ones(len(network.columns), bool))
        return Neighbours.of(places, is_local, is_used)

    def sweeps(self, row: int | None) -> "CutSweeps":
        return CutSweeps(self, row)


def _sides(network: ReducedNetwork, bounds: NeuronBounds) -> NeuronRanges:
    """Return the ranges of the open neurons, each widened until it has some room on both sides of zero."""
    real = network.real
    small = _SMALL[np.dtype(real).name]
    lower, upper = network.of_open(bounds.lower), network.of_open(bounds.upper)
    widths = upper - lower
    means = np.array([*(widths[span].sum() / max(1, len(widths[span])) for span in network.spans), 1.0])
    least = _LEAST_SIDE * np.maximum(widths, _LEAST_SIDE * means[:-1].repeat(network.phases.counts)) + small**2
    return NeuronRanges(
        upper=np.maximum(upper, least).astype(real),
        depth=np.maximum(-lower, least).astype(real),
        is_split=((lower >= 0) | (upper <= 0)).astype(real),
        least_square=np.square(_LEAST_SENSITIVITY / (means + small)).astype(real),
    )


class CutSweeps:
    """The sweeps for one row of the objective, or for zero. `estimate` is the last run's value, and is no bound."""

    def __init__(self, relaxation: CutRelaxation, row: int | None) -> None:
        self.relaxation = relaxation
        self.network = network = relaxation.network
        self.sides = relaxation.sides
        self.goal = guess = np.zeros(network.neurons.stop, relaxation.real)
        self.scale, self.constant = 1.0, 0.0
        if row is not None:
            self.goal, guess = relaxation.goals[row], relaxation.guesses[row]
            self.scale, self.constant = float(relaxation.scales[row]), float(network.output_offsets[row])
        self.age = self.count = 0
        self.pairs: PairCuts | None = None
        self.estimate = np.inf
        real, inputs, count = relaxation.real, len(network.free), len(network.columns)
        rows = aligned(relaxation.first_rows)
        pull, curvature, on_box, average = np.zeros((4, inputs), real)
        self.inputs = InputRows(rows, aligned(rows), pull, curvature, on_box, average, np.zeros(2, real))
        numbers = (*np.zeros((2, 4, count), real), *np.zeros((6, count), real))
        self.neurons = Neurons(zero_rows(real, 1, count), zero_rows(real, 1, count), *numbers)
        first_gradients[real](network.for_kernels, self.sides, self.neurons, (self.goal + guess)[network.neurons])

    @property
    def rank(self) -> int:
        return len(self.inputs.rows) * LANES

    def run(self, sweeps: int, deadline: Deadline) -> "Workspace":
        """Sweep at least once, and until `count` has reached this number."""
        work = Workspace(self)
        while True:
            work.sweep(max(1, min(sweeps - self.count, self.relaxation.sweeps_per_call)))
            if self.count >= sweeps or deadline.passed:
                return work

    def on_node(self, bounds: NeuronBounds, age: int) -> Self:
        """Return a copy for the narrower pre-activation bounds of a node."""
        other = self.copy(age)
        with np.errstate(all="ignore"):
            other.sides = _sides(self.network, bounds)
        other.pairs = self.pairs and self.pairs.stiffened()
        return other

    def raise_rank(self) -> None:
        """Raise the rank by one block. The inputs get a little noise there, which the sweeps grow if it helps."""
        inputs, neurons = self.inputs, self.neurons
        noise = _NEW_SPREAD * self.relaxation.random_rows(np.random.default_rng(self.rank))
        kept = (1 - _NEW_SPREAD**2) ** 0.5
        rows, previous = (aligned(np.concatenate([kept * blocks, noise])) for blocks in (inputs.rows, inputs.previous))
        z, g = (aligned(np.concatenate([blocks, np.zeros_like(blocks[:1])])) for blocks in (neurons.z, neurons.g))
        self.inputs, self.neurons = inputs._replace(rows=rows, previous=previous), neurons._replace(z=z, g=g)

    def run_with_new_pairs(self, sweeps: int, deadline: Deadline) -> None:
        """Renew the pair cuts, and sweep so many more times."""
        before, self.pairs = self.estimate, self.pairs or PairCuts.none(self.relaxation.real)
        factors = self.run(self.count + 1, deadline).pairs.factors
        self.pairs = self.pairs.renewed(
            np.hstack(list(factors)), *self._sizes_and_sensitivities(), self.relaxation.neighbours
        )
        self.run(self.count + sweeps, deadline)
        self.pairs = self.pairs.retuned(has_swung=self.estimate > before and self.count > 2 * sweeps)

    def _sizes_and_sensitivities(self) -> tuple[Array, Array]:
        neurons, widths, inputs = self.neurons, self.relaxation.widths, len(self.network.free)
        lengths = self._evened(2 * np.sqrt(neurons.zz + np.square(neurons.z_mean)), _EVEN_LENGTH)
        on_neurons = self._evened(np.sqrt(neurons.gg + np.square(neurons.g_mean)) * lengths, _EVEN_SENSITIVITY)
        on_inputs = _INPUT_SENSITIVITY * self.inputs.pull * widths[:inputs]
        sensitivities = np.concatenate([on_inputs + _EVEN_SENSITIVITY * on_inputs.mean(), on_neurons]) + NEAR_ZERO
        return np.concatenate([np.ones(inputs, lengths.dtype), lengths / widths[inputs:] + NEAR_ZERO]), sensitivities

    def _evened(self, values: Array, share: float) -> Array:
        """Return each neuron's value, plus this share of its layer's mean."""
        return np.concatenate(
            [values[span] + share * values[span].sum() / max(1, len(values[span])) for span in self.network.spans]
        )

    def copy(self, age: int) -> Self:
        """Return a copy whose steps are as long as after `age` sweeps, and whose averages start anew."""
        other = copy.copy(self)
        other.inputs, other.neurons = InputRows(*map(_copied, self.inputs)), Neurons(*map(_copied, self.neurons))
        other.age, other.count, other.pairs = age, 0, self.pairs and self.pairs.in_use(0.0)
        return other

    def average_terms(self) -> Terms:
        terms = np.zeros((len(Terms._fields), len(self.network.columns)), self.relaxation.real)
        terms_of[self.relaxation.real](self.neurons.averages, self.sides, Terms(*terms), self.relaxation.cuts)
        return Terms(*terms.astype(float))

    def mean_inputs(self) -> Array:
        """Return the relaxation's mean input, which is a good start for PGD."""
        point = self.network.middle.copy()
        point[self.network.free] += np.nan_to_num(self.inputs.rows[0, :, 0])
        return point

    def split_gains(self) -> Array:
        """Estimate a split's gain per open neuron: its gradient, times how far its mean is from both phases."""
        neurons = self.neurons
        with np.errstate(all="ignore"):
            above_zero, above_input = np.maximum(neurons.h_mean, 0), np.maximum(neurons.h_mean - neurons.z_mean, 0)
            distance = above_zero * above_input / (above_zero + above_input)
            return np.nan_to_num(np.sqrt(np.square(neurons.g_mean) + neurons.gg) * distance)

    def sensitivities(self, layer: int) -> Array:
        """Return as (end, neuron) the first-order gain if a lower or an upper pre-activation bound were zero."""
        network, neurons = self.network, self.neurons
        _, upper_cut, lower_cut, on_mean = neurons.averages
        found = np.zeros((2, len(network.active[layer])))
        with np.errstate(all="ignore"):
            lower = self.sides.depth * (lower_cut * (neurons.h_mean - neurons.z_mean) + np.maximum(on_mean, 0))
            upper = self.sides.upper * (upper_cut * neurons.h_mean + np.maximum(-on_mean, 0))
            found[:, network.open[layer]] = self.scale * np.array([lower, upper], float)[:, network.spans[layer]]
        return np.nan_to_num(found)


class Workspace:
    """The scratch memory of the sweeps. It is not kept between runs, since a search has many sweeps waiting."""

    def __init__(self, sweeps: CutSweeps) -> None:
        self.sweeps = sweeps
        relaxation, network, real = sweeps.relaxation, sweeps.network, sweeps.relaxation.real
        blocks = len(sweeps.inputs.rows)
        values, pulls = zero_rows(real, 2, blocks, network.slots)
        terms = Terms(*np.zeros((len(Terms._fields), len(network.columns)), real))
        self.room = SweepScratch(values, pulls, terms, np.empty((3, len(network.free)), real))
        self.curvatures = np.zeros(network.outputs.stop - network.outputs.start, real)
        cuts = PairCuts.none(real) if sweeps.pairs is None else sweeps.pairs
        factors, tilts = zero_rows(real, 2, blocks, 0 if sweeps.pairs is None else 2 * len(relaxation.widths))
        multipliers = cuts.left, cuts.right, cuts.penalties, cuts.weights, cuts.averages, cuts.stiffness
        self.pairs = PairCutArrays(*multipliers, *relaxation.factor_scales, factors, tilts)

    def sweep(self, count: int, halves: int = BOTH) -> None:
        """Run so many sweeps, or one half of a sweep, and update their count and their estimate."""
        sweeps, relaxation, network = self.sweeps, self.sweeps.relaxation, self.sweeps.network
        problem = network.for_kernels, network.squared_products, relaxation.region, sweeps.sides, relaxation.cuts
        state = sweeps.goal, sweeps.inputs, sweeps.neurons, self.pairs, self.room, self.curvatures
        lagrangian = sweep[relaxation.real](*problem, *state, halves, sweeps.age, sweeps.count, count)
        if halves & BACKWARD:
            sweeps.count += count
            estimate = sweeps.constant + sweeps.scale * lagrangian
            sweeps.estimate = estimate if np.isfinite(estimate) else np.inf


def _copied(array: Array) -> Array:
    return aligned(array) if array.ndim == 3 else array.copy()


def _suits_single_precision(bounds: NeuronBounds) -> bool:
    widths = [
        (upper - lower)[mask] for lower, upper, mask in zip(bounds.lower, bounds.upper, varying_phases(bounds).unstable)
    ]
    widths.append(bounds.domain.upper - bounds.domain.lower)
    return all(1 / _SINGLE_RANGE < layer_widths.max() < _SINGLE_RANGE for layer_widths in widths if len(layer_widths))
