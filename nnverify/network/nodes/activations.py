"""The ReLU and the identity, as proofs see them. `smooth/curve.py` has the same methods for the other activations.

A range is lower <= z <= upper. Coefficients have the shape (row, neuron): a, or `on_output`, is that of the
activation's value, and g, or `on_input`, is that of z.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from nnverify.arithmetic.rounding import gamma, inflate, up
from nnverify.arrays import Array, owned, row_dots

if TYPE_CHECKING:
    from nnverify.network.nodes.smooth.curve import Curve

Activation: TypeAlias = "Relu | Identity | Curve"


def chord_slopes(lower: Array, upper: Array) -> Array:
    top = np.maximum(upper, 0)
    return top / np.maximum(top - np.minimum(lower, 0), 1e-300)


@dataclass(frozen=True)
class Relu:
    name: ClassVar = "ReLU"
    jump: ClassVar = 0.0
    steepest: ClassVar = 1.0

    def __call__(self, z: Array) -> Array:
        return np.maximum(z, 0)

    def derivative(self, z: Array) -> Array:
        return z > 0

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self(lower), self(upper)

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.where(lower > 0, 1.0, 0.0), np.where(upper < 0, 0.0, 1.0)

    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        """Upper bounds on the sum, over the last axis, of a relu(z) - g z."""
        top = np.maximum(upper, 0)
        terms = lower.shape[-1]
        gap = np.maximum(on_output * np.maximum(lower, 0) - on_input * lower, on_output * top - on_input * upper)
        np.maximum(gap, np.where((lower < 0) & (upper > 0), 0, -np.inf), out=gap)
        size = row_dots(np.abs(on_output), top) + row_dots(np.abs(on_input), np.maximum(-lower, upper))
        return up(gap.sum(axis=-1) + inflate(gamma(terms + 2) * size, terms))

    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        """Of the line on the side that a asks for. A share in [0, 1] picks one where there is a choice."""
        return np.where((on_output < 0) & (lower < 0) & (upper > 0), shares, chord_slopes(lower, upper))

    def through_usual_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        """The usual g and its `gap`, less g's rounding: the chord from above, and the nearer piece from below."""
        chords = chord_slopes(lower, upper)
        nearer = np.where(upper > -lower, 1.0, 0.0)
        lifts = np.maximum(np.maximum(lower, 0) - chords * lower, np.maximum(upper, 0) - chords * upper)
        lifts = np.maximum(lifts, 0) + gamma(2) * np.maximum(np.abs(lower), np.abs(upper))
        positive = np.maximum(on_output, 0)
        gap = inflate(row_dots(positive, owned(lifts, owner)), lower.shape[-1])
        on_input = on_output - positive
        on_input *= owned(nearer, owner)
        positive *= owned(chords, owner)
        on_input += positive
        return on_input, gap


@dataclass(frozen=True)
class Identity:
    """Of a layer that only gives its values a source of their own, so that they are computed once."""

    name: ClassVar = "identity"
    jump: ClassVar = 0.0
    steepest: ClassVar = 1.0

    def __call__(self, z: Array) -> Array:
        return z

    def derivative(self, z: Array) -> Array:
        return np.ones(z.shape, bool)

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return lower, upper

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.ones(lower.shape), np.ones(upper.shape)

    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        """Upper bounds on the sum, over the last axis, of (a - g) z."""
        excess, terms = on_output - on_input, lower.shape[-1]
        size = row_dots(np.abs(excess), np.maximum(-lower, upper))
        return up(np.maximum(excess * lower, excess * upper).sum(axis=-1) + inflate(gamma(terms + 2) * size, terms))

    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        return np.ones(1)

    def through_usual_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        return on_output, np.zeros(len(on_output))


RELU, IDENTITY = Relu(), Identity()
