"""Linear bounds on a network over a box or ball, by a backward pass of coefficients.

At each ReLU, a h = g z + (a h - g z) for any slope g, and the bracket is largest at an end of the range of z
or at zero. So every choice of g gives a true bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nnverify.arrays import Array, row_norms, times
from nnverify.proof.layers import Affine, Layers, Phases
from nnverify.proof.rounding import add_up, down, gamma, inflate, up

_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class Domain:
    """A box, cut down to a Euclidean ball if `center` is given."""

    lower: Array
    upper: Array
    center: Array | None = None
    radius: float = 0.0

    @property
    def extent(self) -> Array:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def enclosure(self) -> tuple[Array, Array]:
        """(offset, scale) such that each point is offset + scale * t, with t in the unit box or ball."""
        if self.center is not None:
            return self.center, np.full(len(self.center), self.radius)
        middle = self.lower / 2 + self.upper / 2
        return middle, np.maximum(add_up(self.upper, -middle), add_up(middle, -self.lower))

    def support(self, rows: Array) -> Array:
        """Upper bounds on rows @ x."""
        size, terms = np.abs(rows), rows.shape[-1]
        middle, half = Domain(self.lower, self.upper).enclosure()
        slip = gamma(terms)
        best = up(rows @ middle + inflate(size @ (half + slip * np.abs(middle)), terms))
        if self.center is not None:
            length = np.sqrt(inflate(row_norms(rows)[..., 0] ** 2, terms + 4))
            spread = inflate(self.radius * length + slip * (size @ np.abs(self.center)), terms)
            best = np.minimum(best, up(rows @ self.center + spread))
        return best


def relu_gap(on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
    """Upper bounds on the sum, over the last axis, of a relu(z) - g z for lower <= z <= upper."""
    top = np.maximum(upper, 0)
    gap = np.maximum(on_output * np.maximum(lower, 0) - on_input * lower, on_output * top - on_input * upper)
    np.maximum(gap, 0, out=gap, where=(lower < 0) & (upper > 0))
    size = np.abs(on_output) @ top + np.abs(on_input) @ np.maximum(-lower, upper)
    return up(gap.sum(axis=-1) + inflate(gamma(len(lower) + 2) * size, len(lower)))


def relaxed_slopes(on_output: Array, lower: Array, upper: Array, below: Array | None = None) -> Array:
    """The slope of the chord where a ReLU is bounded from above, and `below` where it is from below."""
    unstable = (lower < 0) & (upper > 0)
    chord = np.where(unstable, upper / np.where(unstable, upper - lower, 1), upper > 0)
    below = upper > -lower if below is None else below
    return np.where((on_output < 0) & unstable, below, chord)


@dataclass
class NeuronBounds:
    """Proved ranges of the pre-activations of the first `len(lower)` layers."""

    layers: Layers
    domain: Domain
    lower: list[Array] = field(default_factory=list)
    upper: list[Array] = field(default_factory=list)
    _noise: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, layers: Layers, domain: Domain) -> "NeuronBounds":
        bounds = cls(layers, domain)
        while not bounds.complete:
            bounds.add_layer()
        return bounds

    @property
    def complete(self) -> bool:
        return len(self.lower) == len(self.layers) - 1

    def phases(self) -> Phases:
        """A neuron that can reach zero counts as unstable, since its derivative is open there."""
        active = [lower > 0 for lower in self.lower]
        return Phases(active, [~on & ~(upper < 0) for on, upper in zip(active, self.upper)])

    def add_layer(self) -> None:
        layer = self.layers[len(self.lower)]
        noise = self._noise_of(layer)
        lower, upper = self._interval(layer, noise)
        deep = any(source > 0 for source in layer.weights)
        ball = self.domain.center is not None
        open_rows = np.flatnonzero((lower <= 0) & (upper >= 0) if deep else np.full(layer.size, ball))
        widest = max(len(self.domain.lower), *(other.size for other in self.layers))
        step = max(1, _CHUNK_ENTRIES // widest)
        for start in range(0, len(open_rows), step):
            rows = open_rows[start : start + step]
            part, picks = layer[rows].densified(), np.array([[1.0], [-1.0]])
            signed = {s: np.kron(picks, weight.mid) for s, weight in part.weights.items()}
            offset = add_up(np.kron(picks[:, 0], part.bias.mid), np.tile(noise[rows], 2))
            found = self._backward(signed, offset, None)
            upper[rows] = np.minimum(upper[rows], found[: len(rows)])
            lower[rows] = np.maximum(lower[rows], -found[len(rows) :])
        self.lower.append(lower)
        self.upper.append(upper)
        self._noise.append(noise)

    def maximum(self, objective: Affine, below: Sequence[Array] | None = None) -> Array:
        """Upper bounds on the rows of a map of the sources. `below` holds lower ReLU slopes, per layer."""
        rows = {source: weight.mid for source, weight in objective.densified().weights.items()}
        return self._backward(rows, add_up(objective.bias.mid, self._noise_of(objective)), below)

    def _noise_of(self, layer: Affine) -> Array:
        extents = [self.domain.extent] + [np.maximum(upper, 0) for upper in self.upper]
        return layer.noise(extents, max(layer.size, layer.fan_in) + len(self.layers) + 2)

    def _interval(self, layer: Affine, noise: Array) -> tuple[Array, Array]:
        boxes = [Domain(self.domain.lower, self.domain.upper)]
        boxes += [Domain(np.maximum(low, 0), np.maximum(high, 0)) for low, high in zip(self.lower, self.upper)]
        middles, halves = zip(*(box.enclosure() for box in boxes))
        middle, spread = layer(middles), inflate(layer.reach(halves) + noise)
        return down(middle - spread), up(middle + spread)

    def _backward(self, rows: dict[int, Array], total: Array, below: Sequence[Array] | None) -> Array:
        for k in reversed(range(len(self.lower))):
            if k + 1 not in rows:
                continue
            on_output, lower, upper, layer = rows.pop(k + 1), self.lower[k], self.upper[k], self.layers[k]
            on_input = on_output * relaxed_slopes(on_output, lower, upper, below[k] if below else None)
            total = up(total + relu_gap(on_output, on_input, lower, upper))
            total = up(total + on_input @ layer.bias.mid)
            total = up(total + inflate(np.abs(on_input) @ self._noise[k], layer.size))
            for source, weight in layer.weights.items():
                pulled = times(on_input, weight.mid)
                rows[source] = rows[source] + pulled if source in rows else pulled
        return up(total + self.domain.support(rows[0])) if 0 in rows else total
