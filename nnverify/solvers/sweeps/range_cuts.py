"""The semidefinite relaxation of a network's output, with range cuts, by sweeps of low-rank rows.

Primal. Each input x and each unstable output h is a row of `rank` numbers, and each pre-activation z is the row that
the weights make of those. Maximise the mean of the objective, subject to the constraints of `inputs.py` and
`neurons.py`. This is Shor's relaxation, with its matrix of moments in factored form.

Dual. One multiplier per constraint, such that the Lagrangian is concave; `proof/multipliers/range_cuts.py` states it.

A sweep runs the rows forward, and the gradients g (at h) and y (at z) backward. With the multipliers of `neurons.py`,

    h = slope z + (g + lift e) / (2 gate),        y = slope g + 2 bend z + (a multiple of e).

Rows have the shape (item, rank, neuron), and everything else (item, neuron). An item is one objective, on one node of
a search.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds, chord_slopes
from nnverify.proof.multipliers.range_cuts import CutMultipliers
from nnverify.resources import Deadline
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.inputs import InputRows, inner
from nnverify.solvers.sweeps.neurons import Products, best_cuts, best_gate
from nnverify.solvers.sweeps.reduced import Stage, reduced_stages

RANK = 8
# Each row gets a little spread that is its own. That keeps the multipliers finite and steady, and costs its square.
_FIRST_BLUR, _LAST_BLUR = 0.05, 0.012
_GRADIENT_BLUR = 0.03
_FIRST_STRIDE, _LAST_STRIDE = 2.5, 0.5
_SETTLING_SWEEPS = 15  # after this many, blur and stride are half way to their last values
_AVERAGED_SHARE = 0.2  # of the sweeps so far, over which the multipliers are averaged
_CURVATURE_PERIOD = 4
_LEAST_SIDE = 1e-3  # a range is widened until each side of zero has this share of it
_RANGE_RATE = 0.1
_EVEN_SHARE = 0.3  # of the mean stake, added to each variable's own when the matrix is padded
_SINGLE_RANGE = 1e4  # widths further than this from 1 need double precision, since their fourth powers occur


@dataclass
class _Neurons:
    """The unstable neurons of one layer. `on_range` multiplies (z + depth e).(upper e - z) >= 0."""

    upper: Array
    depth: Array
    offset: Array  # z, where the inputs are at their middle and every unstable output is zero
    goal: Array  # the objective's coefficient on h
    z: Array
    h: Array
    g: Array
    zz: Array
    gg: Array
    upper_cut: Array
    lower_cut: Array
    gate: Array
    on_range: Array
    slope: Array
    bend: Array
    averages: Array  # (item, 4, neuron): of the two cuts, the gate and `on_range`

    def __getitem__(self, items: Array) -> "_Neurons":
        return _Neurons(*(getattr(self, field.name)[items] for field in fields(self)))

    @property
    def lift(self) -> Array:
        return self.upper_cut * self.upper + self.lower_cut * self.depth

    def take_input(self, z: Array, blur: float) -> None:
        z[:, 0] += self.offset
        spread = inner(z[:, 1:], z[:, 1:])
        room = (self.upper - z[:, 0]) * (self.depth + z[:, 0]) - spread
        self.z, self.zz = z, spread + blur**2 * np.maximum(room, _LEAST_SIDE * np.square(self.upper + self.depth))

    def take_gradient(self, g: Array) -> None:
        g[:, 0] += self.goal
        spread = inner(g[:, 1:], g[:, 1:])
        squares = spread + g[:, 0] * g[:, 0]
        typical = squares.mean(axis=1, keepdims=True)
        self.g, self.gg = g, spread + _GRADIENT_BLUR**2 * (squares + (0.1 * typical + 1e-14))

    def respond(self, with_cuts: bool) -> None:
        """Find the gate's multiplier, and if `with_cuts`, those of the cuts first."""
        products = Products(self.z[:, 0], self.g[:, 0], self.zz, inner(self.g[:, 1:], self.z[:, 1:]), self.gg)
        if with_cuts:
            self.upper_cut, self.lower_cut = best_cuts(products, self.upper, self.depth)
        tilt = self.lower_cut - self.upper_cut
        self.gate = best_gate(products, tilt, self.lift)
        self.slope = 0.5 + tilt / (2 * self.gate)

    def output(self) -> Array:
        give = 0.5 / self.gate
        self.h = self.z * self.slope[:, None]
        self.h += self.g * give[:, None]
        self.h[:, 0] += self.lift * give
        return self.h

    def pull(self) -> Array:
        """The gradient at z. A step of the method of multipliers keeps z inside its range."""
        radius, centre = (self.upper + self.depth) / 2, (self.upper - self.depth) / 2
        excess = (np.square(self.z[:, 0] - centre) + self.zz) / (radius * radius) - 1
        step = _RANGE_RATE * np.sqrt((self.gg + np.square(self.g[:, 0])).mean(axis=1, keepdims=True)) / radius
        self.on_range = np.maximum(self.on_range + step * np.minimum(excess, 1), 0)
        self.bend = self.gate * self.slope * self.slope - self.lower_cut - self.on_range
        y = self.g * self.slope[:, None]
        y += self.z * (2 * self.bend)[:, None]
        y[:, 0] += self.slope * self.lift - self.lower_cut * self.depth + 2 * self.on_range * centre
        return y

    def slack(self) -> Array:
        """Per item, the multipliers times what the rows leave of their constraints."""
        h, z = self.h, self.z
        hz, hh, zz = inner(h, z), inner(h, h), inner(z, z)
        total = self.gate * (hz - hh) + self.upper_cut * (self.upper * h[:, 0] - hz)
        total += self.lower_cut * (hz - zz + self.depth * (h[:, 0] - z[:, 0]))
        total += self.on_range * (self.upper * self.depth + (self.upper - self.depth) * z[:, 0] - zz)
        return total.sum(axis=1)


class CutSweeps:
    """One item per row of `objective`. `passes` has the network's hidden layers."""

    def __init__(self, passes: Passes, bounds: NeuronBounds, objective: Affine, seed: int = 0, rank: int = RANK):
        phases, depth = bounds.phases(), len(bounds.lower)
        passes = passes.with_output(objective, depth)
        if passes.real != np.float64 and not _suits_single_precision(bounds):
            passes = Passes([*bounds.layers[:depth], objective], passes.inputs, np.float64)
        self.real, self.masks, self.count = passes.real, phases.unstable, 0
        self.free = bounds.domain.upper > bounds.domain.lower
        self.stages = reduced_stages(passes, phases)
        self.inputs = InputRows(bounds.domain, objective.size, rank, self.real, np.random.default_rng(seed))
        *offsets, self.constant = _values_at_middle(passes, phases.active, self.inputs.middle)
        rows = np.eye(objective.size)
        goals = passes.backward(rows, phases.active)
        first = passes.backward(rows, list(map(chord_slopes, bounds.lower, bounds.upper)))
        self.scale = _objective_sizes(first, bounds)
        rescale = (1 / self.scale[:, None]).astype(self.real)
        self.goal = goals[0] * rescale
        self.neurons: dict[int, _Neurons] = {}
        for k, mask in enumerate(self.masks):
            if mask.any():
                goal, gradient = goals[k + 1][:, mask] * rescale, first[k + 1][:, mask] * rescale
                self.neurons[k + 1] = _new_neurons(offsets[k][mask], goal, gradient, rank)
        self.set_ranges(bounds)
        self.curvature = self.box_average = np.zeros_like(self.inputs.on_box)
        self.ball_average = np.zeros_like(self.inputs.on_ball)

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, items: Array) -> "CutSweeps":
        """A copy of some items, which goes on from where they are."""
        other = copy.copy(self)
        other.inputs = copy.copy(self.inputs)
        other.inputs.keep(items)
        other.neurons = {source: neurons[items] for source, neurons in self.neurons.items()}
        other.constant, other.scale, other.goal = self.constant[items], self.scale[items], self.goal[items]
        other.curvature = self.curvature[items]
        other.box_average, other.ball_average = self.box_average[items], self.ball_average[items]
        return other

    def set_ranges(self, bounds: NeuronBounds, age: int = 0) -> None:
        """Use these ranges, which may have a node per item. The steps are then as bold as after `age` sweeps."""
        self.count, self.is_fresh = age, True
        for source, neurons in self.neurons.items():
            mask = self.masks[source - 1]
            upper, depth = bounds.upper[source - 1][..., mask], -bounds.lower[source - 1][..., mask]
            width = upper + depth
            least = _LEAST_SIDE * np.maximum(width, _LEAST_SIDE * width.mean()) + 1e-30
            neurons.upper, neurons.depth = (
                np.broadcast_to(np.maximum(side, least), neurons.goal.shape).astype(self.real) for side in (upper, depth)
            )

    def run(self, sweeps: int, deadline: Deadline) -> None:
        """At least one sweep."""
        with np.errstate(all="ignore"):
            for sweep in range(sweeps):
                settled = self.count / (self.count + _SETTLING_SWEEPS)
                self._forward(_FIRST_BLUR + settled * (_LAST_BLUR - _FIRST_BLUR))
                gradient = self._backward()
                if self.is_fresh or self.count % _CURVATURE_PERIOD == 0:
                    self.curvature = self._curvature()
                is_last = sweep == sweeps - 1 or deadline.passed
                if is_last:
                    self.estimates = self._lagrangian()
                self.inputs.step(gradient, self.curvature, _FIRST_STRIDE + settled * (_LAST_STRIDE - _FIRST_STRIDE))
                self._average()
                if is_last:
                    return

    def _forward(self, blur: float) -> None:
        items, rank, _ = self.inputs.rows.shape
        sources = {0: self.inputs.rows.reshape(items * rank, -1)}
        for stage in self.stages:
            terms = [operator.forward(sources[source]) for source, operator in stage.operators.items()]
            rows = sum(terms[1:], terms[0]) if terms else np.zeros((items * rank, stage.width), self.real)
            neurons = self.neurons.get(stage.source)
            if neurons is not None:
                neurons.take_input(_unstable_part(rows, stage).reshape(items, rank, -1), blur)
                neurons.respond(with_cuts=self.is_fresh)
            _pass_on(rows, stage, None if neurons is None else neurons.output())
            sources[stage.source] = rows

    def _backward(self) -> Array:
        items, rank, _ = self.inputs.rows.shape
        found: dict[int, Array] = {}
        for stage in reversed(self.stages):
            rows = found.pop(stage.source) if stage.source in found else self._zeros(items * rank, stage.width)
            neurons = self.neurons.get(stage.source)
            if neurons is not None:
                neurons.take_gradient(_unstable_part(rows, stage).reshape(items, rank, -1))
                neurons.respond(with_cuts=True)
            _pass_on(rows, stage, None if neurons is None else neurons.pull())
            _add_pulled(stage.operators, rows, found)
        gradient = found[0].reshape(items, rank, -1) if 0 in found else np.zeros_like(self.inputs.rows)
        gradient[:, 0] += self.goal
        return gradient

    def _curvature(self) -> Array:
        """Per input, about how fast the concave terms of the Lagrangian take back its gradient."""
        found: dict[int, Array] = {}
        for stage in reversed(self.stages):
            rows = found.pop(stage.source) if stage.source in found else self._zeros(len(self), stage.width)
            own = None
            if (neurons := self.neurons.get(stage.source)) is not None:
                own = np.maximum(-neurons.bend, 0) + np.clip(neurons.slope, 0, 1) ** 2 * rows[:, stage.unstable]
            _pass_on(rows, stage, own)
            _add_pulled(stage.squared, rows, found)
        return found.get(0, self.curvature)

    def _zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.real)

    def _lagrangian(self) -> Array:
        """It is near the dual value long before the objective alone is."""
        total = (self.goal * self.inputs.rows[:, 0]).sum(axis=1) + self.inputs.slack()
        for neurons in self.neurons.values():
            total += (neurons.goal * neurons.h[:, 0]).sum(axis=1) + neurons.slack()
        return np.nan_to_num(self.constant + total * self.scale, nan=np.inf)

    def _average(self) -> None:
        self.count += 1
        self.since = 1 if self.is_fresh else self.since + 1
        self.is_fresh = False
        rate = min(1.0, 1 / (_AVERAGED_SHARE * self.since))
        self.box_average = self.box_average + rate * (self.inputs.on_box - self.box_average)
        self.ball_average = self.ball_average + rate * (self.inputs.on_ball - self.ball_average)
        for neurons in self.neurons.values():
            latest = np.stack([neurons.upper_cut, neurons.lower_cut, neurons.gate, neurons.on_range], axis=1)
            neurons.averages += rate * (latest - neurons.averages)

    def mean_inputs(self) -> Array:
        """Per item, the mean of the inputs: a good start for an attack."""
        return self.inputs.middle + np.nan_to_num(self.inputs.rows[:, 0])

    def _joined(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([np.zeros((len(self), 0)), *parts], axis=-1)

    def stakes(self) -> tuple[Array, Array]:
        """Per item and unstable neuron: what the bound would gain, to first order, if its lower end were zero, and
        the same for its upper end."""
        lower, upper = [], []
        for neurons in self.neurons.values():
            upper_cut, lower_cut, _, on_range = neurons.averages.swapaxes(0, 1)
            h, z = neurons.h[:, 0], neurons.z[:, 0]
            lower.append(neurons.depth * (lower_cut * (h - z) + on_range * (neurons.upper - z)))
            upper.append(neurons.upper * (upper_cut * h + on_range * (neurons.depth + z)))
        return self._joined(lower) * self.scale[:, None], self._joined(upper) * self.scale[:, None]

    def dual(self) -> "Dual":
        """The averaged multipliers of all items."""
        layers = self.neurons.values()
        upper_cut, lower_cut, gate, on_range = (self._joined([n.averages[:, k] for n in layers]) for k in range(4))
        upper, depth = self._joined([n.upper for n in layers]), self._joined([n.depth for n in layers])
        with np.errstate(all="ignore"):
            slope = 0.5 + (lower_cut - upper_cut) / (2 * gate)
            lift = upper_cut * upper + lower_cut * depth
            on_input = slope * lift - lower_cut * depth + on_range * (upper - depth)
            # Over the neuron's range, h - slope z lies between these two.
            corners = np.array([0 * slope, slope * depth, (1 - slope) * upper])
            low, high = corners.min(axis=0), corners.max(axis=0)
            gate_padding, price = np.zeros_like(gate), np.zeros(len(self))
            start = 0
            for neurons in layers:
                own = slice(start, start := start + neurons.goal.shape[1])
                gate_padding[:, own], layer_price = _padding(gate[:, own], (high - low)[:, own] / 2)
                price += layer_price
            box, ball = self.box_average[:, self.free].astype(float), self.ball_average.astype(float)
            if self.inputs.radius is None:
                box_padding, input_price = _padding(box, self.inputs.halves[self.free].astype(float))
            else:
                box_padding, input_price = 0 * box, ball[:, 0] * self.inputs.radius**2
            if not self.inputs.is_boxed:
                box = box_padding = box[:, :0]
            plain = CutMultipliers(box, ball, slope, gate, gate * slope**2 - lower_cut - on_range, lift, on_input)
            none = 0 * gate
            padding = CutMultipliers(box_padding, ball, none, gate_padding, none, gate_padding * (low + high), none)
        return Dual(plain, padding, self.scale, (price + input_price) * self.scale)


@dataclass(frozen=True)
class Dual:
    """Multipliers per item, and a padding that makes their Lagrangian more concave, at `prices` a unit."""

    plain: CutMultipliers
    padding: CutMultipliers
    scale: Array
    prices: Array

    def multipliers(self, item: int, padding: float) -> CutMultipliers:
        parts = {
            name: (part[item] + padding * getattr(self.padding, name)[item]) * self.scale[item]
            for name, part in vars(self.plain).items()
        }
        parts["slopes"] = self.plain.slopes[item]
        return CutMultipliers(**{name: _compact(part) for name, part in parts.items()})


def _compact(values: Array) -> Array:
    """Single precision halves a certificate."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    largest = np.abs(values).max(initial=0)
    return values.astype(np.float32) if largest == 0 or 1e-20 < largest < 1e20 else values


def _padding(multipliers: Array, halves: Array) -> tuple[Array, Array]:
    """An addition to the multipliers of squares of variables with these half widths, and its price per item."""
    stakes = multipliers * halves**2
    stakes = stakes + _EVEN_SHARE * stakes.sum(axis=1, keepdims=True) / max(1, stakes.shape[1])
    return stakes / halves**2, stakes.sum(axis=1)


def _unstable_part(rows: Array, stage: Stage) -> Array:
    return rows[:, stage.unstable].copy() if isinstance(stage.unstable, slice) else rows.take(stage.unstable, axis=1)


def _pass_on(rows: Array, stage: Stage, unstable: Array | None) -> None:
    """Clear the rows of inactive neurons, and replace those of unstable ones."""
    if stage.passing is not None:
        rows *= stage.passing
    if unstable is not None:
        rows[:, stage.unstable] = unstable.reshape(len(rows), -1)


def _add_pulled(operators: dict[int, Any], rows: Array, found: dict[int, Array]) -> None:
    for source, operator in operators.items():
        pulled = operator.backward(rows)
        found[source] = found[source] + pulled if source in found else pulled


def _new_neurons(offset: Array, goal: Array, gradient: Array, rank: int) -> _Neurons:
    items, count = goal.shape
    zeros, rows = np.zeros_like(goal), np.zeros((items, rank, count), goal.dtype)
    neurons = _Neurons(
        upper=zeros, depth=zeros, offset=np.tile(offset, (items, 1)), goal=goal, z=rows, h=rows, g=rows, zz=zeros,
        gg=zeros, upper_cut=zeros, lower_cut=zeros, gate=zeros, on_range=zeros, slope=zeros, bend=zeros,
        averages=np.zeros((items, 4, count), goal.dtype),
    )  # fmt: skip
    first = rows.copy()
    first[:, 0] = gradient - goal
    neurons.take_gradient(first)
    return neurons


def _values_at_middle(passes: Passes, active: Sequence[Array], middle: Array) -> list[Array]:
    sources, values = [middle[None].astype(passes.real)], []
    for k, layer in enumerate(passes.layers):
        values.append(layer(sources)[0])
        if k < len(active):
            sources.append((values[k] * active[k])[None])
    return values


def _objective_sizes(gradients: Sequence[Array], bounds: NeuronBounds) -> Array:
    """Per item, about the most that one source's variables can move the objective."""
    widths = [bounds.domain.upper - bounds.domain.lower, *(np.maximum(upper, 0) for upper in bounds.upper)]
    sizes = np.max([np.abs(gradient * width).max(axis=1) for gradient, width in zip(gradients, widths)], axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _suits_single_precision(bounds: NeuronBounds) -> bool:
    ends = [(bounds.domain.lower, bounds.domain.upper), *zip(bounds.lower, bounds.upper)]
    return all(1 / _SINGLE_RANGE < (upper - lower).max() < _SINGLE_RANGE for lower, upper in ends)
