"""From any multipliers to an upper bound on an output of a network: the dual of the relaxation with range cuts.

Range cuts are the RLT cuts of one neuron. The relaxation that they tighten is that of Raghunathan et al., "Semidefinite
relaxations for certifying robustness to adversarial examples".

Each open neuron gets a slope, and the variable e = h - slope z. The other variables are the free inputs x, as
offsets from the domain's middle. The objective and every z are then affine in v = (x, e). Add to the objective

    for each neuron:  limit - (gate e^2 - bend z^2 - on_gap e - on_input z),
    for each input:   limit - box (x^2 - (lower + upper) x),
    for a ball:       ball (radius^2 - |x|^2),

where each limit is the largest value of its bracket on the neuron's or the input's range. No term is negative at a
point of the region, so the maximum of the sum over all v is a bound. `quadratic.py` finds that maximum.

An unstable neuron that is not open counts as zero, give or take its upper end. That loses nothing if it is constant,
or if nothing reads it.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, add_down, add_up, down, gamma, inflate, sum_up
from nnverify.arrays import Array, Bits, Matrix, Vector, dense, joined, unpacked_mask
from nnverify.network.layers import Affine, Phases, require_relus
from nnverify.network.weights.patches import Patch
from nnverify.proof.backward import Live, OnPatches, pulled_back, rows_of
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.sdp.quadratic import Quadratic, concave_maximum
from nnverify.proof.tiles import tiles

_SMALLEST, _LARGEST = 1e-90, 1e90  # between these, no product of a few multipliers leaves the range of floats


@dataclass(frozen=True)
class CutMultipliers:
    """The multipliers above.

    `box` has one entry per free input, or none. `ball` has one entry. The others have one per open neuron.
    Those are the unstable ones, unless the mask `neurons` picks them from all.
    """

    box: Vector
    ball: Vector
    slopes: Vector
    gates: Vector
    bends: Vector
    on_gaps: Vector
    on_inputs: Vector
    neurons: Bits | None = None

    def admissible(self, inputs: int, neurons: int, has_ball: bool) -> "CutMultipliers":
        """Return finite multipliers of the right sizes and signs."""
        return CutMultipliers(
            box=fitted(self.box, inputs, least=_SMALLEST),
            ball=fitted(self.ball, 1, least=0) if has_ball else np.zeros(1),
            slopes=fitted(self.slopes, neurons),
            gates=fitted(self.gates, neurons, least=_SMALLEST),
            bends=fitted(self.bends, neurons),
            on_gaps=fitted(self.on_gaps, neurons),
            on_inputs=fitted(self.on_inputs, neurons),
        )


def fitted(values: Array, size: int, least: float = -_LARGEST) -> Array:
    """Return `size` multipliers of at least `least`. Values of extreme size, or of the wrong shape, count as zero."""
    values = np.asarray(values, float) if np.shape(values) == (size,) else np.zeros(size)
    return np.maximum(np.where((np.abs(values) > _SMALLEST) & (np.abs(values) < _LARGEST), values, 0), least)


@dataclass(frozen=True)
class Linearised:
    """Quantities that lie within `slack` of `constants + matrix @ v`. The matrix is dense or sparse."""

    matrix: Matrix
    constants: Array
    slack: Array


def cut_bound(bounds: NeuronBounds, objective: Affine, multipliers: CutMultipliers) -> float:
    """Return an upper bound on the one row of `objective`, or infinity if the Lagrangian is not concave."""
    lagrangian = cut_lagrangian(bounds, objective, multipliers)
    with np.errstate(all="ignore"):
        return sum_up(bounds.arithmetic.run(concave_maximum, lagrangian.quadratic), lagrangian.constant)


@dataclass(frozen=True)
class Substitution:
    """The change of variables h = slope z + e.

    Per layer, it has masks of the `open` neurons and of the other unstable ones, and the `slopes` of all.
    `numbers` has, per source, the place of each entry's variable in v, or -1.
    """

    bounds: NeuronBounds
    open: list[Array]
    idle: list[Array]
    slopes: list[Array]
    numbers: list[Array]
    width: int
    live: Live

    @classmethod
    def of(cls, bounds: NeuronBounds, phases: Phases, slopes: Array) -> "Substitution":
        """Make the substitution in which the unstable neurons of `phases` are the open ones."""
        masks = [bounds.domain.upper > bounds.domain.lower, *phases.unstable]
        is_variable = np.concatenate(masks)
        numbers = np.split(np.where(is_variable, np.cumsum(is_variable) - 1, -1), np.cumsum(list(map(len, masks)))[:-1])
        idle = [unstable & ~is_open for unstable, is_open in zip(bounds.phases().unstable, phases.unstable)]
        by_layer = _per_layer(slopes, phases, phases.active)
        live = {source: mask | phases.unstable[source - 1] for source, mask in bounds.live().items()}
        return cls(bounds, phases.unstable, idle, by_layer, numbers, int(np.count_nonzero(is_variable)), live)


def _open_phases(bounds: NeuronBounds, chosen: Array | None) -> Phases:
    phases = bounds.phases()
    if chosen is None:
        return phases
    ends = np.cumsum([0, *map(len, phases.unstable)])
    masks = np.split(unpacked_mask(chosen, ends[-1]), ends[1:])[:-1]
    if any(mask.any() and layer.is_linear for mask, layer in zip(masks, bounds.layers)):
        raise ValueError("it has multipliers for a neuron that is no ReLU")
    return Phases(phases.active, masks)


@dataclass(frozen=True)
class Lagrangian:
    """The Lagrangian as a quadratic and a constant. `slack` bounds how far each open z is from its form."""

    quadratic: Quadratic
    constant: float
    substitution: Substitution
    slack: Array


@dataclass(frozen=True)
class SeparableTerms:
    """The Lagrangian without its squares of z: the sum of `constants`, plus linear.v, less the sum of curvature v^2.

    `given` are the multipliers as they were taken, and |v| <= `extents` on the region.
    """

    substitution: Substitution
    given: CutMultipliers
    curvatures: Array
    linear: Interval
    extents: Array
    constants: tuple[Array, ...]


def separable_terms(bounds: NeuronBounds, objective: Affine, multipliers: CutMultipliers) -> SeparableTerms:
    if objective.size != 1:
        raise ValueError("its multipliers are for one row")
    require_relus(bounds.layers[: len(bounds.lower)], "the semidefinite bound on an output")
    domain = bounds.domain
    phases = _open_phases(bounds, multipliers.neurons)
    free = domain.upper > domain.lower
    middle = domain.enclosure()[0]
    if domain.center is not None and np.any(~free & (domain.lower != middle)):
        raise ValueError("an input is fixed away from the ball's centre")
    lower, upper = phases.of_unstable(bounds.lower), phases.of_unstable(bounds.upper)
    given = multipliers.admissible(int(free.sum()), len(lower), domain.center is not None)
    substitution = Substitution.of(bounds, phases, given.slopes)
    pulls = _per_layer(given.on_inputs, phases, None)
    goal = bounds.arithmetic.run(linearised, substitution, objective, np.arange(1), bounds.noise_of(objective), pulls)
    low = add_down(domain.lower, -middle)[free]
    high = add_up(domain.upper, -middle)[free]
    on_x = given.box * (low + high)
    input_limits = parabola_peaks(Interval(given.box), Interval(-on_x), low, high)
    on_ball = inflate(given.ball * domain.radius * domain.radius, 2)
    return SeparableTerms(
        substitution,
        given,
        curvatures=np.concatenate([down(given.box + given.ball), given.gates]),
        linear=Interval(dense(goal.matrix)[0]) + Interval(np.concatenate([on_x, given.on_gaps])),
        extents=np.concatenate([np.maximum(-low, high), _gap_extents(given.slopes, lower, upper)]),
        constants=(goal.constants, goal.slack, input_limits, on_ball, _neuron_limits(given, lower, upper)),
    )


def cut_lagrangian(
    bounds: NeuronBounds, objective: Affine, multipliers: CutMultipliers, forms_all: bool = False
) -> Lagrangian:
    """Return the Lagrangian with each z as a form in v. With `forms_all`, even those whose square has no weight."""
    with np.errstate(all="ignore"):
        terms = separable_terms(bounds, objective, multipliers)
        substitution, bends, phases = terms.substitution, terms.given.bends, Phases([], terms.substitution.open)
        is_bent = (bends != 0) | forms_all
        bent = map(np.flatnonzero, _per_layer(is_bent, phases, None))
        forms = [forms_of_layer(substitution, k, neurons) for k, neurons in enumerate(bent) if len(neurons)]
        slack = np.zeros(len(bends))
        slack[is_bent] = joined([form.slack for form in forms])
        lagrangian = Quadratic(
            curvatures=terms.curvatures,
            linear=terms.linear,
            forms=[form.matrix for form in forms],
            constants=joined([form.constants for form in forms]),
            on_squares=bends[is_bent],
            extents=terms.extents,
            inputs=bounds.domain.free,
        )
        reach = np.maximum(np.abs(phases.of_unstable(bounds.lower)), np.abs(phases.of_unstable(bounds.upper)))
        drift = inflate(slack * np.abs(bends) * (2 * reach + slack), 4)  # since the forms only approximate z
        return Lagrangian(lagrangian, sum_up(*terms.constants, drift), substitution, slack)


def _gap_extents(slopes: Array, lower: Array, upper: Array) -> Array:
    return inflate(np.maximum(np.abs(slopes * lower), np.abs((1 - slopes) * upper)), 2)


def _neuron_limits(given: CutMultipliers, lower: Array, upper: Array) -> Array:
    """Return the largest value of each neuron's bracket, on both pieces of the ReLU."""
    gates, bends, on_gaps, on_inputs = map(Interval, (given.gates, given.bends, given.on_gaps, given.on_inputs))
    zero, peaks = np.zeros(len(lower)), []
    for piece, low, high in ((0.0, np.minimum(lower, 0), zero), (1.0, zero, np.maximum(upper, 0))):
        gap = Interval(zero + piece) - Interval(given.slopes)  # e = gap z
        peaks.append(parabola_peaks(gates * gap * gap - bends, -(on_gaps * gap + on_inputs), low, high))
    return np.maximum(*peaks)


def parabola_peaks(square: Interval, linear: Interval, low: Array, high: Array) -> Array:
    """Bound square z^2 + linear z from above, for low <= z <= high. A concave parabola lies below each tangent."""
    a, b = square.mid, linear.mid
    touch = np.clip(np.nan_to_num(-b / (2 * a)), low, high)
    ends = [np.where(a < 0, a * touch * (2 * z - touch), a * z * z) + b * z for z in (low, high)]
    reach = np.maximum(np.abs(low), np.abs(high))
    error = ((square.radius() + 3 * gamma(4) * np.abs(a)) * reach + linear.radius() + gamma(4) * np.abs(b)) * reach
    return add_up(np.maximum(*ends), inflate(error, 8))


def _per_layer(values: Array, phases: Phases, elsewhere: list[Array] | None) -> list[Array]:
    """Spread one value per unstable neuron over whole layers. The other neurons get `elsewhere`, or zero."""
    layers = [np.zeros(len(mask)) for mask in phases.unstable]
    for k, part in enumerate(np.split(values, np.cumsum(phases.counts, dtype=int))[:-1]):
        if elsewhere is not None:
            layers[k][:] = elsewhere[k]
        layers[k][phases.unstable[k]] = part
    return layers


def forms_of_layer(substitution: Substitution, k: int, neurons: Array) -> Linearised:
    """Return the z of these neurons as affine forms in v. Those of an image give a sparse matrix."""
    bounds = substitution.bounds
    layer, run = bounds.layers[k], bounds.arithmetic.run
    if not layer.is_sparse:
        return run(linearised, substitution, layer, neurons, bounds.noise[k], None)
    if not bounds.is_loose(k):  # nothing is substituted, so the rows need no patches
        return run(of_inputs, substitution, layer, neurons, bounds.noise[k])
    groups = tiles(bounds.layers, k, neurons, len(bounds.domain.lower))
    parts = [run(linearised, substitution, layer, neurons[tile], bounds.noise[k], None, True) for tile in groups]
    order = np.argsort(np.concatenate(groups))
    matrix = sparse.vstack([part.matrix for part in parts], "csr")[order]
    return Linearised(
        matrix, joined(part.constants for part in parts)[order], joined(part.slack for part in parts)[order]
    )


def of_inputs(substitution: Substitution, layer: Affine, neurons: Array, noise: Array) -> Linearised:
    domain = substitution.bounds.domain
    middle = domain.enclosure()[0]
    rows = layer.weights[0].compressed[neurons] if layer.weights else sparse.csr_array((len(neurons), len(middle)))
    slack = inflate(noise[neurons] + abs(rows) @ (gamma(len(middle)) * np.abs(middle)), len(middle))
    matrix = rows if domain.free == len(middle) else rows[:, np.flatnonzero(substitution.numbers[0] >= 0)]
    matrix = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(neurons), substitution.width))
    return Linearised(matrix, layer.bias.mid[neurons] + rows @ middle, slack)


def linearised(
    substitution: Substitution,
    layer: Affine,
    neurons: Array,
    noise: Array,
    pulls: list[Array] | None,
    is_sparse: bool = False,
) -> Linearised:
    """Substitute h = slope z + e backward through the layers, in these rows plus the sum of `pulls` times z.

    `noise` is that of the layer itself.
    """
    bounds, live = substitution.bounds, substitution.live
    constants, slack = layer.bias.mid[neurons], noise[neurons]
    on_variables = [Patch(np.zeros(0, int), np.zeros((len(neurons), 0)))]

    def take_variables(source: int, patch: Patch) -> None:
        numbers = patch.of(substitution.numbers[source])
        on_variables.insert(0, Patch(numbers, patch.values).only(numbers >= 0))

    def by_slopes(k: int, patch: Patch) -> Patch:
        nonlocal constants, slack
        take_variables(k + 1, patch)
        if (is_idle := patch.of(substitution.idle[k])).any():
            idle = patch.only(is_idle)
            slack = slack + np.abs(idle.values) @ np.maximum(idle.of(bounds.upper[k]), 0)
            patch = patch.only(~is_idle)
        rounding = bounds.rounding_of(k, patch)
        on_input = patch.values * patch.of(substitution.slopes[k])
        if pulls is not None:
            on_input += patch.of(pulls[k])
            slack = slack + np.abs(patch.of(pulls[k])) @ rounding
        constants = constants + on_input @ patch.of(bounds.layers[k].bias.mid)
        slack = slack + np.abs(on_input) @ rounding
        return Patch(patch.entries, on_input)

    on_sources = rows_of(layer, neurons, live)
    for k, mask in enumerate(substitution.open if pulls is not None else ()):
        on_sources.setdefault(k + 1, []).append(Patch(np.flatnonzero(mask), np.zeros((len(neurons), mask.sum()))))
    if (on_x := pulled_back(bounds.layers, on_sources, by_slopes, OnPatches(live))) is not None:
        middle = bounds.domain.part(on_x).enclosure()[0]
        constants = constants + on_x.values @ middle
        slack = slack + np.abs(on_x.values) @ (gamma(len(middle)) * np.abs(middle))
        take_variables(0, on_x)
    terms = sum(layer.size for layer in bounds.layers) + len(bounds.domain.lower)
    return Linearised(_matrix(on_variables, substitution.width, is_sparse), constants, inflate(slack, terms))


def _matrix(patches: list[Patch], width: int, is_sparse: bool) -> Matrix:
    """Put the patches side by side in one matrix. Their entries must ascend."""
    entries, values = (
        np.concatenate([patch.entries for patch in patches]),
        np.hstack([patch.values for patch in patches]),
    )
    if is_sparse:
        is_there = values != 0
        starts = np.append(0, np.cumsum(np.count_nonzero(is_there, axis=1))).astype(np.int32)
        columns = np.broadcast_to(entries.astype(np.int32), values.shape)[is_there]
        return sparse.csr_array((values[is_there], columns, starts), (len(values), width))
    matrix = np.zeros((len(values), width))
    if len(entries) and entries[-1] == len(entries) - 1:
        matrix[:, : len(entries)] = values
    else:
        matrix[:, entries] = values
    return matrix


@dataclass(frozen=True)
class RangeCutEvidence:
    """Multipliers of the semidefinite relaxation, with or without range cuts."""

    KIND: ClassVar = "cuts"
    multipliers: CutMultipliers

    @property
    def values(self) -> CutMultipliers:
        return self.multipliers

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        return cut_bound(bounds, row, self.multipliers)
