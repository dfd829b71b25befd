"""Activations that are constant between their jumps. At a jump, the lines allow for the values on both sides."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import gamma, inflate, up
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.nodes.lined import Fan, LinearlyBounded, halfway

_LARGEST_EXACT = 2.0**50  # up to here, floats hold the place of each jump
_STEEPEST_LINE = 4  # times the chord's slope


class _Staircase(LinearlyBounded):
    """A non-decreasing step function. Over a long range it rises with the slope `trend`."""

    trend: ClassVar[float] = 1.0

    @abstractmethod
    def _jumps(self, least: Array, greatest: Array) -> list[tuple[Array, Array]]:
        """Return the corners of the first and the last jump, from the values at a range's ends, if those differ."""

    def derivative(self, z: Array) -> Array:
        return np.zeros(z.shape, z.dtype)

    def soft_slopes(self, z: Array, sharpness: Array) -> Array:
        return np.ones(z.shape, z.dtype)

    def may_jump(self, lower: Array, upper: Array) -> bool:
        return bool(np.any(self.needs_range(lower, upper)))

    def needs_range(self, lower: Array, upper: Array) -> Array:
        return self(lower) != self(upper)

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bound the values on a range. An argument with no bounds may be undefined, so its value gets none."""
        is_lost = np.isinf(lower) & np.isinf(upper)
        return np.where(is_lost, lower, self(lower)), np.where(is_lost, upper, self(upper))

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.zeros(lower.shape), np.where(self.needs_range(lower, upper), np.inf, 0)

    def contacts(self, slopes: Array, lower: Array, upper: Array) -> Iterator[tuple[Array, Array]]:
        least, greatest = self(lower), self(upper)
        yield upper, greatest
        for z, value in self._jumps(least, greatest):
            yield np.clip(z, lower, upper), np.clip(value, least, greatest)

    def heights(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        """Bound a activation(z) - g z from above. The corners lie on two lines, so only the outer ones count."""
        with np.errstate(all="ignore"):
            corners = [(lower, self(lower)), *self.contacts(on_input, lower, upper)]
            peak = reduce(np.maximum, (on_output * value - on_input * z for z, value in corners))
            reach = np.maximum(-lower, upper)
            size = np.abs(on_output) * (reach + 1) + np.abs(on_input) * reach
            by_corners = np.where(reach < _LARGEST_EXACT, up(peak + inflate(gamma(3) * size)), np.inf)
            return np.minimum(by_corners, self.heights_by_intervals(on_output, on_input, lower, upper))

    def _usual_slopes(self, lower: Array, upper: Array) -> Array:
        return np.where(upper - lower >= 1, self.trend, 0.0)

    def fans(self, lower: Array, upper: Array) -> tuple[Fan, Fan]:
        usual = self._usual_slopes(lower, upper)
        steepest = np.where(usual > 0, usual, _STEEPEST_LINE * self._chords(lower, upper))
        return (Fan(np.zeros(usual.shape), usual, steepest),) * 2

    def strip(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        slopes = self._usual_slopes(lower, upper)
        return slopes, *Domain(*self.band(slopes, lower, upper)).enclosure()

    def best_split(self, lower: Array, upper: Array) -> Array:
        return np.where(self.needs_range(lower, upper), halfway(lower, upper), np.nan)


@dataclass(frozen=True)
class Floor(_Staircase):
    name: ClassVar[str] = "Floor"
    rises_at: ClassVar[float] = 1.0  # how far past a value its next jump is

    def __call__(self, z: Array) -> Array:
        return np.floor(z)

    def _jumps(self, least: Array, greatest: Array) -> list[tuple[Array, Array]]:
        return [(before + self.rises_at, before + side) for before in (least, greatest - 1) for side in (0, 1)]


@dataclass(frozen=True)
class Round(Floor):
    """Rounding to the nearest integer. A half goes to the even neighbour."""

    name: ClassVar[str] = "Round"
    rises_at: ClassVar[float] = 0.5

    def __call__(self, z: Array) -> Array:
        return np.round(z)


@dataclass(frozen=True)
class Sign(_Staircase):
    name: ClassVar[str] = "Sign"
    trend: ClassVar = 0.0

    def __call__(self, z: Array) -> Array:
        return np.sign(z)

    def soft_slopes(self, z: Array, sharpness: Array) -> Array:
        return 1 / (1 + np.abs(z))

    def _jumps(self, least: Array, greatest: Array) -> list[tuple[Array, Array]]:
        return [(np.zeros(least.shape, least.dtype), value) for value in (least, greatest)]


@dataclass(frozen=True)
class Step(Sign):
    """A comparison with zero: 1 where z > 0, or where z >= 0 if it `is_closed`, and else 0."""

    name: ClassVar[str] = "Step"
    is_never_negative: ClassVar = True
    is_closed: bool = False

    def __call__(self, z: Array) -> Array:
        return np.heaviside(z, z.dtype.type(self.is_closed))
