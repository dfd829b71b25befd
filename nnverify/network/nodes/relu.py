"""The ReLU, with its triangle relaxation and its quadratic constraints."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, gamma, inflate, up
from nnverify.arrays import Array, owned, row_dots
from nnverify.network.nodes.activation import Activation

_LOWER_LINE_WEIGHT = 0.3  # a neuron that is bounded from below loses less than one under its chord


def chord_slopes(lower: Array, upper: Array) -> Array:
    top = np.maximum(upper, 0)
    return top / np.maximum(top - np.minimum(lower, 0), 1e-300)


@dataclass(frozen=True)
class Relu(Activation):
    name: ClassVar = "ReLU"
    is_piecewise_linear: ClassVar = True
    has_phases: ClassVar = True
    is_never_negative: ClassVar = True

    def __call__(self, z: Array) -> Array:
        return np.maximum(z, 0)

    def derivative(self, z: Array) -> Array:
        return z > 0

    def exact(self, z: Any) -> Any:
        return (z + abs(z)) / 2

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self(lower), self(upper)

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.where(lower > 0, 1.0, 0.0), np.where(upper < 0, 0.0, 1.0)

    def in_doubt(self, lower: Array, upper: Array) -> Array:
        """Mask the unstable neurons.

        One that can just reach zero counts, since its derivative is undetermined there.
        """
        return ~((lower > 0) | (upper < 0))

    def is_on(self, lower: Array) -> Array:
        return lower > 0

    def may_pass(self, upper: Array) -> Array:
        return ~(upper < 0)

    def split_at(self, wanted: Array) -> Array:
        return np.zeros(wanted.shape)

    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        top = np.maximum(upper, 0)
        terms = lower.shape[-1]
        gap = np.maximum(on_output * np.maximum(lower, 0) - on_input * lower, on_output * top - on_input * upper)
        np.maximum(gap, np.where((lower < 0) & (upper > 0), 0, -np.inf), out=gap)
        size = row_dots(np.abs(on_output), top) + row_dots(np.abs(on_input), np.maximum(-lower, upper))
        return up(gap.sum(axis=-1) + inflate(gamma(terms + 2) * size, terms))

    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        return np.where((on_output < 0) & (lower < 0) & (upper > 0), shares, chord_slopes(lower, upper))

    def crown_lines(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Take the chord from above, and the nearer piece from below."""
        chords = chord_slopes(lower, upper)
        lifts = np.maximum(np.maximum(lower, 0) - chords * lower, np.maximum(upper, 0) - chords * upper)
        lifts = np.maximum(lifts, 0) + gamma(2) * np.maximum(np.abs(lower), np.abs(upper))
        return chords, np.where(upper > -lower, 1.0, 0.0), lifts

    def through_crown_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        chords, nearer, lifts = self.crown_lines(lower, upper)
        positive = np.maximum(on_output, 0)
        gap = inflate(row_dots(positive, owned(lifts, owner)), lower.shape[-1])
        on_input = on_output - positive
        on_input *= owned(nearer, owner)
        positive *= owned(chords, owner)
        on_input += positive
        return on_input, gap

    def strip(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        slopes = np.where(lower >= 0, 1.0, np.clip(np.nan_to_num(chord_slopes(lower, upper)), 0, 1))
        heights = np.maximum(-slopes * lower, (1 - slopes) * upper)
        halves = np.where((lower >= 0) | (upper <= 0), 0, inflate(heights / 2, 3))
        return slopes, halves, halves

    def near(self, z: Interval, varies: Array) -> tuple[Interval, Interval] | None:
        radius = z.radius()
        if np.any(varies & ~(np.abs(z.mid) > radius)):
            return None
        values = Interval(self(z.mid), np.where(-z.mid > radius, 0, radius))
        return values, Interval(np.where(varies & (z.mid > 0), 1.0, 0.0))

    def constraints(self, z: Any, h: Any, lower: Array, upper: Array) -> tuple[list[Any], list[Any]]:
        return [h * (h - z)], [h, h - z]

    def usual_shares(self, lower: Array, upper: Array) -> Array:
        return np.where(upper > -lower, 1.0, 0.0)

    def slack(self, on_output: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        chords = chord_slopes(lower, upper)
        return chords, np.maximum(on_output, -_LOWER_LINE_WEIGHT * on_output), chords * -lower

    def best_split(self, lower: Array, upper: Array) -> Array:
        return np.where((lower < 0) & (upper > 0), 0, np.nan)

    def soft_slopes(self, z: Array, sharpness: Array) -> Array:
        return 0.5 + 0.5 * np.tanh(z * sharpness)

    def soft_bends(self, z: Array, soft_slopes: Array, sharpness: Array) -> Array:
        return soft_slopes * (1 - soft_slopes) * sharpness


RELU = Relu()
