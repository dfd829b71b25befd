"""Linear bounds on a network over a box or ball, by a backward pass of coefficients.

At each ReLU, a h = g z + (a h - g z) for any g, and the bracket is largest at an end of the range of z or at zero.
So every choice of g gives a true bound.

Boxes and ranges may have a first axis, one entry per node of a search. Each row that is bounded then has an owner,
the node that it belongs to.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array, row_norms
from nnverify.proof.layers import Affine, Layers, Phases
from nnverify.proof.rounding import add_up, down, gamma, inflate, up
from nnverify.proof.twins import has_exact_twin

_CHUNK_ENTRIES = 2**17
# Given a layer's number, the coefficients a, and the range of z: the coefficients g.
Choice = Callable[[int, Array, Array, Array], Array]


def dot(rows: Array, vectors: Array) -> Array:
    return rows @ vectors if vectors.ndim == 1 else np.einsum("...i,...i->...", rows, vectors)


@dataclass(frozen=True)
class Domain:
    """A box, cut down to a Euclidean ball if `center` is given."""

    lower: Array
    upper: Array
    center: Array | None = None
    radius: float = 0.0

    @property
    def extent(self) -> Array:
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return size if size.ndim == 1 else size.max(axis=0)

    @property
    def free(self) -> int:
        """How many inputs are not fixed."""
        return int(np.count_nonzero(self.upper > self.lower))

    def __getitem__(self, nodes: Any) -> "Domain":
        return self if self.lower.ndim == 1 else replace(self, lower=self.lower[nodes], upper=self.upper[nodes])

    def enclosure(self) -> tuple[Array, Array]:
        """(offset, scale) such that each point is offset + scale * t, with t in the unit box or ball."""
        if self.center is not None:
            return self.center, np.full(len(self.center), self.radius)
        middle = self.lower / 2 + self.upper / 2
        return middle, np.maximum(add_up(self.upper, -middle), add_up(middle, -self.lower))

    def support(self, rows: Array, owner: Any = slice(None)) -> Array:
        """Upper bounds on rows @ x."""
        size, terms = np.abs(rows), rows.shape[-1]
        middle, half = Domain(self.lower, self.upper).enclosure()
        slip = gamma(terms)
        middle, half = (part if part.ndim == 1 else part[owner] for part in (middle, half + slip * np.abs(middle)))
        best = up(dot(rows, middle) + inflate(dot(size, half), terms))
        if self.center is not None:
            length = np.sqrt(inflate(row_norms(rows)[..., 0] ** 2, terms + 4))
            spread = inflate(self.radius * length + slip * (size @ np.abs(self.center)), terms)
            best = np.minimum(best, up(rows @ self.center + spread))
        return best


def relu_gap(on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
    """Upper bounds on the sum, over the last axis, of a relu(z) - g z for lower <= z <= upper."""
    top, terms = np.maximum(upper, 0), lower.shape[-1]
    gap = np.maximum(on_output * np.maximum(lower, 0) - on_input * lower, on_output * top - on_input * upper)
    np.maximum(gap, np.where((lower < 0) & (upper > 0), 0, -np.inf), out=gap)
    size = dot(np.abs(on_output), top) + dot(np.abs(on_input), np.maximum(-lower, upper))
    return up(gap.sum(axis=-1) + inflate(gamma(terms + 2) * size, terms))


def chord_slopes(lower: Array, upper: Array) -> Array:
    top = np.maximum(upper, 0)
    return top / np.maximum(top - np.minimum(lower, 0), 1e-300)


def usual_choice(layer: int, on_output: Array, lower: Array, upper: Array) -> Array:
    """The chord where a ReLU is bounded from above, and the nearer of its two pieces where it is from below."""
    return on_output * np.where(on_output < 0, upper > -lower, chord_slopes(lower, upper))


@has_exact_twin
def _box_image(layer: Affine, ends: list[tuple[Array, Array]], noise: Array) -> tuple[Array, Array]:
    middles, halves = zip(*(Domain(low, high).enclosure() for low, high in ends))
    middle, spread = layer(middles), inflate(layer.reach(halves) + noise)
    return down(middle - spread), up(middle + spread)


@dataclass
class NeuronBounds:
    """Proved ranges of the pre-activations of the first `len(lower)` layers."""

    layers: Layers
    domain: Domain
    lower: list[Array] = field(default_factory=list)
    upper: list[Array] = field(default_factory=list)
    noise: list[Array] = field(default_factory=list)  # what rounding can do to each layer, on the whole domain
    strict: list[tuple[int, int]] = field(default_factory=list)  # (layer, neuron) that is proved never to be zero

    @classmethod
    def of(cls, layers: Layers, domain: Domain) -> "NeuronBounds":
        bounds = cls(layers, domain)
        while not bounds.complete:
            bounds.add_layer()
        return bounds

    @property
    def complete(self) -> bool:
        return len(self.lower) == len(self.layers) - 1

    def __getitem__(self, nodes: Any) -> "NeuronBounds":
        """A copy of some nodes. Index bounds without nodes by `None` to make them one node."""
        domain = replace(self.domain, lower=self.domain.lower[nodes].copy(), upper=self.domain.upper[nodes].copy())
        lower, upper = ([end[nodes].copy() for end in ends] for ends in (self.lower, self.upper))
        return NeuronBounds(self.layers, domain, lower, upper, self.noise, self.strict)

    def phases(self) -> Phases:
        """A neuron that can reach zero counts as unstable, since its derivative is open there."""
        active = [lower > 0 for lower in self.lower]
        unstable = [~on & ~(upper < 0) for on, upper in zip(active, self.upper)]
        for k, neuron in self.strict:
            active[k][neuron], unstable[k][neuron] = self.upper[k][neuron] > 0, False
        return Phases(active, unstable)

    def first(self, count: int) -> "NeuronBounds":
        """The same ranges, for the first layers only."""
        strict = [place for place in self.strict if place[0] < count]
        return NeuronBounds(
            self.layers, self.domain, self.lower[:count], self.upper[:count], self.noise[:count], strict
        )

    def add_layer(self, backward: bool = True) -> None:
        """Interval arithmetic, then if `backward` a backward pass for the neurons that it leaves open."""
        layer = self.layers[len(self.lower)]
        noise = self.noise_of(layer)
        ends = [(self.domain.lower, self.domain.upper)]
        ends += [(np.maximum(low, 0), np.maximum(high, 0)) for low, high in zip(self.lower, self.upper)]
        lower, upper = _box_image(layer, ends, noise)
        self.lower.append(lower)
        self.upper.append(upper)
        self.noise = [*self.noise, noise]
        if self.domain.center is not None and list(layer.weights) == [0]:
            self._tighten_on_ball(len(self.lower) - 1)
        if backward:
            self.tighten_last()

    def tighten_last(self, stop: Callable[[], bool] = bool, chunks: int | None = None) -> int:
        """As `tighten`, for the open neurons of the newest layer. Intervals are already exact on the first."""
        k = len(self.lower) - 1
        return self.tighten(k, (self.lower[k] <= 0) & (self.upper[k] >= 0) & any(self.layers[k].weights), stop, chunks)

    @has_exact_twin
    def _tighten_on_ball(self, k: int) -> None:
        assert self.domain.center is not None
        layer = self.layers[k]
        middle, lengths = (
            layer([self.domain.center]),
            layer.sizes[0].squares().forward(np.ones(len(self.domain.center))),
        )
        spread = inflate(self.domain.radius * np.sqrt(inflate(lengths, layer.fan_in)) + self.noise[k], 2)
        self.lower[k] = np.maximum(self.lower[k], down(middle - spread))
        self.upper[k] = np.minimum(self.upper[k], up(middle + spread))

    def tighten(self, k: int, wanted: Array, stop: Callable[[], bool] = bool, chunks: int | None = None) -> int:
        """Narrow both ends of the wanted neurons of layer k, for some `chunks` or until `stop`. Returns how many."""
        step = max(1, _CHUNK_ENTRIES // max(self.domain.lower.shape[-1], *(one.size for one in self.layers[: k + 1])))
        places = np.array(np.nonzero(wanted))
        starts = range(0, places.shape[1], step)[:chunks]
        for done, start in enumerate(starts):
            if stop():
                return done
            for sign in (1.0, -1.0):
                self.narrow(k, tuple(places[:, start : start + step]), sign)
        return len(starts)

    def narrow(self, k: int, places: tuple[Array, ...], sign: float, choice: Choice = usual_choice) -> None:
        """Narrow the upper ends (sign 1) or lower ends (sign -1) of the neurons at these indices of layer k."""
        part = self.layers[k][places[-1]].densified()
        rows = {source: sign * weight.mid for source, weight in part.weights.items()}
        found = self._backward(rows, up(sign * part.bias.mid + self.noise[k][places[-1]]), places[0], choice)
        self.restrict(k, places, sign, found)

    def restrict(self, k: int, places: Any, sign: float, limit: Array | float) -> None:
        """Take in that sign * z <= limit."""
        if sign > 0:
            self.upper[k][places] = np.minimum(self.upper[k][places], limit)
        else:
            self.lower[k][places] = np.maximum(self.lower[k][places], -limit)

    def maximum(self, objective: Affine, choice: Choice = usual_choice) -> Array:
        """Upper bounds on the rows of a map of the sources."""
        rows = {source: weight.mid for source, weight in objective.densified().weights.items()}
        return self._backward(rows, up(objective.bias.mid + self.noise_of(objective)), slice(None), choice)

    def noise_of(self, layer: Affine) -> Array:
        extents = [self.domain.extent] + [np.atleast_2d(upper).max(axis=0, initial=0) for upper in self.upper]
        return layer.noise(extents, max(layer.size, layer.fan_in) + len(self.layers) + 2)

    def rounding_of(self, k: int) -> Array:
        """What a unit coefficient on each z of layer k can lose: by `noise`, and by being a rounded product itself."""
        reach = np.atleast_2d(np.maximum(np.abs(self.lower[k]), np.abs(self.upper[k]))).max(axis=0)
        return inflate(self.noise[k] + gamma(2) * reach, 2)

    @has_exact_twin
    def _backward(self, rows: dict[int, Array], total: Array, owner: Any, choice: Choice) -> Array:
        for k in reversed(range(len(self.lower))):
            if k + 1 not in rows:
                continue
            on_output, layer = rows.pop(k + 1), self.layers[k]
            lower, upper = (end if end.ndim == 1 else end[owner] for end in (self.lower[k], self.upper[k]))
            on_input = np.asarray(choice(k, on_output, lower, upper), dtype=float)
            total = up(total + relu_gap(on_output, on_input, lower, upper))
            total = up(total + on_input @ layer.bias.mid)
            total = up(total + inflate(np.abs(on_input) @ self.noise[k], layer.size))
            for source, weight in layer.weights.items():
                pulled = weight.backward(on_input)
                rows[source] = rows[source] + pulled if source in rows else pulled
        return up(total + self.domain.support(rows[0], owner)) if 0 in rows else total
