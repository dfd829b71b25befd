"""Affine forms in a few variables, which bound a network on many small boxes at once.

A form is `centre + sum of variable * generator`, give or take a `slack`, with each variable in [-1, 1]. It is a
zonotope that gets no new variable for an unstable neuron: the neuron's distance from its line joins the slack. So a box
costs one evaluation of the network for each variable, and two more. The slack shrinks with the square of the box's
width, which is why halving converges quickly.

Going forward, slack grows as in IBP. One backward pass then finds how much each neuron's error really counts in a row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nnverify.arithmetic.rounding import TINY, gamma, inflate, up
from nnverify.arrays import NEAR_ZERO, Array, row_dots
from nnverify.network.layers import Affine, Layers, non_lipschitz_names
from nnverify.network.nodes.relu import RELU
from nnverify.network.nodes.selections import Maxima

_LARGEST = 2.0**500  # past this, `TINY` no longer covers what an underflow of a coefficient loses
_SPARE_ROUNDINGS = 16  # of the few operations that follow a layer's weights
_BATCH_ENTRIES = 2**19


@dataclass(frozen=True)
class Forms:
    """`slack` has the shape (box, *entries). `terms` has the centres and then the generators along one more axis."""

    terms: Array
    slack: Array

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Forms":
        """Enclose intervals, as forms without variables."""
        half = (upper - lower) / 2 + gamma(1) * np.maximum(-lower, upper) + TINY
        return cls((lower + upper)[None] / 2, half)

    @classmethod
    def of_boxes(cls, lower: Array, upper: Array, variables: Array) -> "Forms":
        """Enclose boxes. `variables` has the numbers of some sides of each box, and its other sides are slack."""
        whole, sides = cls.between(lower, upper), (np.arange(len(lower))[:, None], variables)
        terms = np.zeros((1 + variables.shape[1], *lower.shape))
        terms[0], terms[1 + np.arange(variables.shape[1]), *sides] = whole.terms[0], whole.slack[sides]
        whole.slack[sides] = 0
        return cls(terms, whole.slack)

    @cached_property
    def spread(self) -> Array:
        """An upper bound on the absolute sum of variable * generator."""
        return inflate(np.abs(self.terms[1:]).sum(axis=0), len(self.terms))

    @cached_property
    def size(self) -> Array:
        return inflate(np.abs(self.terms[0]) + self.spread + self.slack, 2)

    @cached_property
    def largest(self) -> Array:
        """For flat entries, a column with a bound on each box's `size`. It is at least 1, and infinite if huge."""
        sizes = np.maximum(self.terms.max(axis=-1, initial=0), -self.terms.min(axis=-1, initial=0)).sum(axis=0)
        sizes = inflate(np.maximum(sizes + self.slack.max(axis=-1, initial=0), 1), len(self.terms))
        return np.where(sizes < _LARGEST, sizes, np.inf)[:, None]

    def ends(self) -> tuple[Array, Array]:
        radius = self.spread + self.slack + gamma(2) * self.size
        return self.terms[0] - radius, self.terms[0] + radius

    def rearranged(self, move: Callable[[Array], Array]) -> "Forms":
        """Apply a function that only copies, moves or drops entries. It must count the axes from the last."""
        return Forms(move(self.terms), move(self.slack))

    def mapped(self, slopes: Any, shifts: Any = 0.0, errors: Any = 0.0) -> "Forms":
        """Enclose `slopes * self + shifts`, give or take the `errors`."""
        terms = self.terms * np.broadcast_to(slopes, np.broadcast(self.slack, slopes, shifts, errors).shape)
        terms[0] += shifts
        slack = np.abs(slopes) * (self.slack + gamma(2) * self.size) + gamma(1) * np.abs(shifts) + errors
        return Forms(terms, inflate(slack, 4))

    def times(self, matrix: Array) -> "Forms":
        """Enclose `self @ matrix`."""
        count = len(matrix)
        return Forms(self.terms @ matrix, inflate((self.slack + gamma(count) * self.size) @ np.abs(matrix), count + 2))

    def __add__(self, other: "Forms") -> "Forms":
        slack = self.slack + other.slack + gamma(1) * (self.size + other.size)
        return Forms(self.terms + other.terms, inflate(slack, 3))

    def __neg__(self) -> "Forms":
        return Forms(-self.terms, self.slack)

    def __mul__(self, other: "Forms") -> "Forms":
        return self._product(other, np.multiply, 1)

    def __matmul__(self, other: "Forms") -> "Forms":
        return self._product(other, np.matmul, self.slack.shape[-1])

    def _product(self, other: "Forms", multiply: Callable[[Array, Array], Array], count: int) -> "Forms":
        """Enclose sums of `count` products by their tangents at the centres. The second order goes into the slack."""
        terms = multiply(self.terms[0], other.terms)
        terms[1:] += multiply(self.terms[1:], other.terms[0])
        slack = (
            multiply(np.abs(self.terms[0]), other.slack)
            + multiply(self.slack + gamma(count + 1) * self.size, other.size)
            + multiply(self.spread, other.spread + other.slack)
        )
        return Forms(terms, inflate(slack, count + 4))


def pooling_of(layer: Affine) -> Maxima | None:
    """Return the layer's max pooling, if it is the output of one."""
    return layer.selection if isinstance(layer.selection, Maxima) and layer.selection.only_picks else None


class FormNetwork:
    """The hidden layers of a network, prepared for forms in at most so many variables.

    A max pooling is taken as one step. Through its ReLUs of differences, each input's slack would count many times.
    If it `takes_ibp`, each range is also bounded by IBP, which pays on wide boxes.
    """

    def __init__(self, hidden: Layers, variables: int, rows: Affine, takes_ibp: bool = False) -> None:
        self.variables, self.layers = variables, dict[int, Affine]()  # by the source that each makes
        needed = set(rows.weights)
        for source, layer in reversed(list(enumerate(hidden, 1))):
            if source in needed:
                self.layers = {source: layer} | self.layers
                needed |= {windows.source} if (windows := pooling_of(layer)) else set(layer.weights)
        self.noise = {source: self.unit_noise(layer) for source, layer in self.layers.items()}
        # A form of exp or of a square reaches below zero, and so toward a pole.
        self.takes_ibp = takes_ibp or bool(non_lipschitz_names(hidden))
        neurons = sum(layer.size for layer in self.layers.values())
        inputs = max((layer.weights[0].shape[1] for layer in (*hidden, rows) if 0 in layer.weights), default=1)
        self.batch = max(2, _BATCH_ENTRIES // ((neurons + inputs) * (variables + 2)))  # boxes that stay in the cache

    def unit_noise(self, layer: Affine) -> Array:
        """Bound what uncertain weights and all roundings in a layer can do, where no source is larger than 1."""
        ones = {0: np.ones(0)} | {source: np.ones(weight.shape[1]) for source, weight in layer.weights.items()}
        return layer.noise(ones, 2 * layer.fan_in + self.variables + _SPARE_ROUNDINGS)


class _Stage(NamedTuple):
    """What a backward pass needs of a layer. A deviation is a true value less its form.

    That of z is linear in those of the sources, within `noise`. That of the activation is `slopes` times z's, within
    `errors`. A max pooling has the `shares` of its window's entries in the place of weights.
    """

    layer: Affine
    z: Forms
    noise: Array
    shares: list[Array]
    slopes: Array
    errors: Array


class Refined(NamedTuple):
    """Bounds on some rows. The rest are estimates, which say where the bounds lose.

    `blame` has the loss that is due to each variable, and `rest` that which is due to slack.
    """

    bounds: Array
    blame: Array
    rest: Array


class FormPass:
    """A forward pass of the `inputs`. `upper` bounds each of the `rows` on each box, and `refined` improves on it."""

    def __init__(self, network: FormNetwork, inputs: Forms, rows: Affine) -> None:
        assert len(inputs.terms) <= network.variables + 1
        self.inputs, self._sources, self._stages = inputs, {0: inputs}, dict[int, _Stage]()
        self._intervals = {0: Forms.between(*inputs.ends())} if network.takes_ibp else {}
        for source, layer in network.layers.items():
            self._add(source, layer, network.noise[source])
        self._rows = rows
        self.forms, self._noise = _weighted(rows, network.unit_noise(rows), self._sources)
        self.linear = up(self.forms.terms[0] + self.forms.spread)
        self.upper = up(self.linear + self.forms.slack)

    def _add(self, source: int, layer: Affine, unit_noise: Array) -> None:
        if windows := pooling_of(layer):
            z, noise, shares = _largest(self._sources[windows.source], windows.ahead)
        else:
            (z, noise), shares = _weighted(layer, unit_noise, self._sources), []
        if layer.is_linear and not self._intervals:
            self._sources[source], ones = z, np.ones((len(noise), 1))
            self._stages[source] = _Stage(layer, z, noise, shares, ones, 0 * ones)
            return
        radius = z.spread + z.slack  # the noise has room for the roundings of z from here on
        lower, upper = z.terms[0] - radius, z.terms[0] + radius
        if self._intervals:
            if windows:
                low, high = windows.ends(*self._intervals[windows.source].ends())
            else:
                low, high = _weighted(layer, unit_noise, self._intervals)[0].ends()
            lower, upper = np.fmax(lower, low), np.fmin(upper, high)
            self._intervals[source] = Forms.between(*layer.activation.values(lower, upper))
        slopes, shifts, halves = layer.activation.strip(lower, upper)
        terms, errors = z.terms * slopes, inflate(halves + gamma(1) * np.abs(shifts), 3)
        terms[0] += shifts
        self._sources[source] = Forms(terms, np.abs(slopes) * z.slack + errors)
        self._stages[source] = _Stage(layer, z, noise, shares, slopes, errors)

    def refined(self, boxes: Array, rows: Array) -> Refined:
        """Bound row `rows[k]` on box `boxes[k]` again, with the errors weighed by a backward pass.

        The rounding of that pass is a small multiple of what absolute weights would give, which is the forward slack.
        """
        on_rows = np.zeros((len(rows), self._rows.size))
        on_rows[np.arange(len(rows)), rows] = 1
        waiting = {source: weight.backward(on_rows) for source, weight in self._rows.weights.items()}
        total, blame = self._noise[boxes, rows], np.zeros((len(rows), len(self.inputs.terms) - 1))
        roundings = self._rows.fan_in + self.inputs.slack.shape[1]
        for source, stage in reversed(self._stages.items()):
            on_output = waiting.pop(source)
            on_z = on_output * stage.slopes[boxes]
            losses = np.abs(on_output) * stage.errors[boxes] + np.abs(on_z) * stage.noise[boxes]
            total = total + losses.sum(axis=1)
            if stage.shares or not stage.layer.is_linear:
                losses /= stage.z.spread[boxes] + stage.z.slack[boxes]
                blame += np.einsum("vkn,kn->kv", np.abs(stage.z.terms[1:, boxes]), losses)
            for earlier, pulled in self._pulled(stage, on_z, boxes).items():
                waiting[earlier] = waiting[earlier] + pulled if earlier in waiting else pulled
            roundings += 2 * (stage.layer.size + stage.layer.fan_in) + _SPARE_ROUNDINGS
        if 0 in waiting:
            total = total + row_dots(np.abs(waiting[0]), self.inputs.slack[boxes])
        slack = inflate(total + gamma(roundings) * self.forms.slack[boxes, rows], roundings)
        bounds = np.minimum(up(self.linear[boxes, rows] + slack), self.upper[boxes, rows])
        return Refined(bounds, blame, np.maximum(total - blame.sum(axis=1), NEAR_ZERO))

    def _pulled(self, stage: _Stage, on_z: Array, boxes: Array) -> dict[int, Array]:
        if (windows := pooling_of(stage.layer)) is None:
            return {source: weight.backward(on_z) for source, weight in stage.layer.weights.items()}
        size = self._sources[windows.source].slack.shape[1]
        places = size * np.arange(len(boxes))[:, None] + windows.ahead.T[:, None]
        values = np.array([on_z * share[boxes] for share in stage.shares])
        return {windows.source: np.bincount(places.ravel(), values.ravel(), len(boxes) * size).reshape(-1, size)}

    def decided(self, needs_all: bool) -> tuple[Refined, Array]:
        """Bound the largest row on each box if it `needs_all`, and else the least. Refine only what may matter.

        Also return the row that decides each box, as far as the linear parts tell.
        """
        pick = np.max if needs_all else np.min
        limits, deciding = self.upper.copy(), (np.argmax if needs_all else np.argmin)(self.linear, axis=1)
        blame, rest = np.zeros((len(limits), len(self.inputs.terms) - 1)), np.full(len(limits), TINY)
        if len(boxes := np.flatnonzero(pick(limits, axis=1) >= 0)):
            limits[boxes, deciding[boxes]], blame[boxes], rest[boxes] = self.refined(boxes, deciding[boxes])
        may_close = (limits[np.arange(len(limits)), deciding] < 0) == needs_all
        is_wanted = may_close[:, None] & (limits >= 0) & (self.linear < 0)
        is_wanted[np.arange(len(limits)), deciding] = False
        pairs = np.argwhere(is_wanted)
        for start in range(0, len(pairs), 2 * len(limits)):
            boxes, rows = pairs[start : start + 2 * len(limits)].T
            limits[boxes, rows] = self.refined(boxes, rows).bounds
        return Refined(pick(limits, axis=1), blame, rest), deciding


def _weighted(layer: Affine, unit_noise: Array, sources: dict[int, Forms]) -> tuple[Forms, Array]:
    """Return the forms of a layer's z, and the noise that is part of their slack."""
    read = [sources[source] for source in layer.weights]
    noise = unit_noise * np.max([forms.largest for forms in (sources[0], *read)], axis=0)
    parts = [weight.forward(forms.terms) for weight, forms in zip(layer.weights.values(), read)]
    terms = sum(parts[1:], parts[0]) if parts else np.zeros((len(sources[0].terms), *noise.shape))
    terms[0] += layer.bias.mid
    slack = sum((size.forward(forms.slack) for size, forms in zip(layer.sizes.values(), read)), noise)
    return Forms(terms, slack), noise


def _largest(source: Forms, windows: Array) -> tuple[Forms, Array, list[Array]]:
    """Enclose each window's maximum. Return its forms, their noise, and the share of each of the window's entries.

    As max(a, b) = a + relu(b - a), the ReLU's line makes it (1 - s) a + s b, with an error of its own.
    """
    members = (source.rearranged(partial(np.take, indices=column, axis=-1)) for column in windows.T)
    best = next(members)
    rounding = gamma(len(source.terms) + _SPARE_ROUNDINGS)
    noise, shares = np.zeros(best.slack.shape), [np.ones(best.slack.shape)]
    for other in members:
        slip = rounding * (best.largest + source.largest)
        terms = other.terms - best.terms
        radius = np.abs(terms[1:]).sum(axis=0) + best.slack + other.slack + slip
        share, shifts, halves = RELU.strip(terms[0] - radius, terms[0] + radius)
        terms *= share
        terms += best.terms
        terms[0] += shifts
        kept, errors = 1 - share, halves + 4 * slip
        best = Forms(terms, kept * best.slack + share * other.slack + errors)
        noise, shares = kept * noise + errors, [*(kept * earlier for earlier in shares), share]
    return best, noise, shares
