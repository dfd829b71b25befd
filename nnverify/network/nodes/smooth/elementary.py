"""Curves that never become straight: powers, exp, log, waves and tan. Each finds its tangents in closed form.

Their errors are relative: a computed value or slope is within `SLIP` times its size of the true one. For a wave the
size is 1. A range that may reach a pole, or an argument at which the curve is undefined, has no values and no lines.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nnverify.arithmetic.rounding import TINY, down, inflate, up
from nnverify.arrays import Array
from nnverify.network.nodes.lined import Fan, halfway, is_fixed
from nnverify.network.nodes.smooth.curve import SLIP, Curve

_SAMPLES = 7  # of a range, for the slopes of its hull
_SUBNORMAL = 2.0**-1020  # below this, a result has no relative accuracy
_PERIOD = 6.5  # a little more than 2 pi
_MOST_ARCS = 4  # that meet one period
_LARGEST_PHASE = 1e8  # past this, floats cannot tell the arcs of a wave apart well enough
_STEP = 1e-3  # relative, for a second derivative


class _Arc(NamedTuple):
    """A part of a range, or one point, on which the curve is concave (`side` is 1) or convex (`side` is -1)."""

    low: Array
    high: Array
    side: Any


def _two_arcs(lower: Array, bend: Any, upper: Array, side: int) -> Iterator[_Arc]:
    """Yield the arcs of a curve that has this side before the bend, and the other one after it."""
    middle = np.clip(bend, lower, upper)
    yield _Arc(lower, middle, np.where(lower < bend, side, -side))
    yield _Arc(middle, upper, np.where(upper > bend, -side, side))


class _Elementary(Curve):
    least_size: ClassVar = _SUBNORMAL / SLIP

    @abstractmethod
    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]: ...

    @abstractmethod
    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        """Estimate where on the arc the curve has these slopes. Any point would be sound."""

    def _is_defined(self, lower: Array, upper: Array) -> Array:
        return np.isfinite(lower) & np.isfinite(upper)

    def _reached(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the part of the range that its argument can take."""
        return lower, upper

    def _window(self, on_input: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return a part of the range on which a curve(z) - g z is largest."""
        return lower, upper

    def _turns(self, lower: Array, upper: Array) -> list[Array]:
        """Return points between which the curve and its slope are monotone."""
        return [lower, upper]

    def _enclosed(self, function: Any, lower: Array, upper: Array) -> tuple[Array, Array]:
        lower, upper = self._reached(np.asarray(lower, float), np.asarray(upper, float))
        with np.errstate(all="ignore"):
            found = [function(z) for z in self._turns(lower, upper)]
            low, high = reduce(np.minimum, found), reduce(np.maximum, found)
            room = np.where(self._is_defined(lower, upper), SLIP, np.inf)
            least = down(low - room * (self.least_size + np.abs(low)))
            return least, up(high + room * (self.least_size + np.abs(high)))

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = self._enclosed(self, lower, upper)
        return np.where(self.is_never_negative & (high < np.inf), np.maximum(low, 0), low), high

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self._enclosed(self.derivative, lower, upper)

    def needs_range(self, lower: Array, upper: Array) -> Array:
        return ~is_fixed(lower, upper)

    def constraints(self, z: Any, h: Any, lower: Array, upper: Array) -> tuple[list[Any], list[Any]]:
        return super().constraints(z, h, *self._reached(lower, upper))

    def heights(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        def at(z: Array) -> Array:
            value, line = self(z), on_input * z
            return on_output * value - line + SLIP * (size * (self.least_size + np.abs(value)) + np.abs(line))

        size, (lower, upper) = np.abs(on_output), self._reached(lower, upper)
        with np.errstate(all="ignore"):
            slopes, peaks = np.nan_to_num(on_input / on_output), []
            for arc in self._arcs(*self._window(on_input, lower, upper)):
                point = np.clip(np.nan_to_num(self._touch(slopes, arc)), arc.low, arc.high)
                slope = self.derivative(point)
                rise = on_output * slope - on_input
                error = SLIP * (size * (self.least_size + np.abs(slope)) + np.abs(on_input))
                excess = np.maximum((error - rise) * (point - arc.low), (error + rise) * (arc.high - point))
                tangent = at(point) + inflate(np.where(arc.low < arc.high, excess, 0), 4)
                peaks.append(np.where(on_output * arc.side > 0, tangent, np.maximum(at(arc.low), at(arc.high))))
            by_arcs = np.where(self._has_arcs(lower, upper), up(reduce(np.maximum, peaks) + TINY), np.inf)
            return np.minimum(by_arcs, self.heights_by_intervals(on_output, on_input, lower, upper))

    def _has_arcs(self, lower: Array, upper: Array) -> Array:
        return self._is_defined(lower, upper)

    def contacts(self, slopes: Array, lower: Array, upper: Array) -> Iterator[tuple[Array, Array]]:
        yield upper, self(upper)
        lower, upper = self._reached(lower, upper)
        for arc in (arc for way in self._windows(lower, upper) for arc in self._arcs(*way)):
            z = np.clip(np.nan_to_num(self._touch(slopes, arc)), arc.low, arc.high).astype(lower.dtype)
            yield z, self(z)

    def _windows(self, lower: Array, upper: Array) -> list[tuple[Array, Array]]:
        return [(lower, upper)]

    def _samples(self, lower: Array, upper: Array) -> Array:
        return np.linspace(lower, upper, _SAMPLES)

    def _bulges(self, z: Array, side: int) -> Array:
        return next(self._arcs(z, z)).side == side

    def fans(self, lower: Array, upper: Array) -> tuple[Fan, Fan]:
        with np.errstate(all="ignore"):
            below, above = super().fans(*self._reached(lower, upper))
        return _finite(below), _finite(above)

    def best_split(self, lower: Array, upper: Array) -> Array:
        return np.where(is_fixed(lower, upper), np.nan, halfway(lower, upper))

    def soft_bends(self, z: Array, soft_slopes: Array, sharpness: Array) -> Array:
        step = _STEP * np.abs(z) + _STEP**2
        return np.nan_to_num((self.derivative(z + step) - soft_slopes) / (2 * step))


def _finite(fan: Fan) -> Fan:
    usual = np.where(np.isfinite(fan.usual), fan.usual, 0)
    least, greatest = (np.where(np.isfinite(end), end, usual) for end in (fan.least, fan.greatest))
    return Fan(least, usual, greatest)


@dataclass(frozen=True)
class Exp(_Elementary):
    """The exponential of an argument that is known never to exceed the `ceiling`."""

    name: ClassVar = "Exp"
    is_never_negative: ClassVar = True
    ceiling: float = math.inf
    origin: str = field(default="", compare=False, repr=False)

    def __call__(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(np.minimum(z, self.ceiling))

    def derivative(self, z: Array) -> Array:
        return self(z)

    def _reached(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.minimum(lower, self.ceiling), np.minimum(upper, self.ceiling)

    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]:
        yield _Arc(lower, upper, -1)

    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        return np.log(np.maximum(slopes, 0))


@dataclass(frozen=True, kw_only=True)
class _WithPole(_Elementary):
    """A curve with a pole. Its argument is known never to fall below the `floor`, as with a sum of squares."""

    floor: float = -math.inf
    origin: str = field(default="", compare=False, repr=False)

    def _reached(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.maximum(lower, self.floor), np.maximum(upper, self.floor)


@dataclass(frozen=True)
class Log(_WithPole):
    name: ClassVar = "Log"

    def __call__(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(np.maximum(z, self.floor))

    def derivative(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return 1 / z

    def _is_defined(self, lower: Array, upper: Array) -> Array:
        return (lower > 0) & np.isfinite(upper)

    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]:
        yield _Arc(lower, upper, 1)

    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        return np.where(slopes > 0, 1 / slopes, np.inf)


@dataclass(frozen=True)
class Power(_WithPole):
    """z to an exponent other than 0 and 1. An exponent that is not whole needs an argument that is not negative."""

    LARGEST_EXPONENT: ClassVar = 64
    exponent: float

    @property
    def name(self) -> str:  # type: ignore[override]
        return {2: "Square", 0.5: "Sqrt", -1: "Reciprocal"}.get(self.exponent, f"Pow({self.exponent:g})")

    @property
    def is_never_negative(self) -> bool:  # type: ignore[override]
        return not self._is_odd

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return self.exponent == 2

    @property
    def _is_odd(self) -> bool:
        return self.exponent % 2 == 1

    def __call__(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return _raised(np.maximum(z, self.floor), self.exponent)

    def derivative(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.exponent * _raised(np.maximum(z, self.floor), self.exponent - 1)

    def _is_defined(self, lower: Array, upper: Array) -> Array:
        is_finite = super()._is_defined(lower, upper)
        if self.exponent % 1:
            return is_finite & (lower > 0 if self.exponent < 0 else lower >= 0)
        return is_finite & ((lower > 0) | (upper < 0)) if self.exponent < 0 else is_finite

    def _turns(self, lower: Array, upper: Array) -> list[Array]:
        return [lower, np.clip(0, lower, upper), upper]

    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]:
        if not self._is_odd:
            yield _Arc(lower, upper, 1 if 0 < self.exponent < 1 else -1)
        else:
            yield from _two_arcs(lower, 0, upper, side=1)

    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        if self.exponent > 0 and self.exponent % 2 == 0:
            return np.sign(slopes) * np.abs(slopes / self.exponent) ** (1 / (self.exponent - 1))
        sign = np.where(arc.low < 0, -1.0, 1.0)
        base = np.maximum(slopes / self.exponent * (1 if self._is_odd else sign), 0)
        return sign * base ** (1 / (self.exponent - 1))

    def _samples(self, lower: Array, upper: Array) -> Array:
        return super()._samples(lower, upper) if self._is_odd else np.array([lower, upper])

    def constraints(self, z: Any, h: Any, lower: Array, upper: Array) -> tuple[list[Any], list[Any]]:
        zeros = {2: [h - z * z], 0.5: [h * h - z], -1: [h * z - 1]}
        return zeros.get(self.exponent, []), [(z - lower) * (upper - z)]


def _raised(z: Array, exponent: float) -> Array:
    """Return z**exponent. A cube is multiplied out, since NumPy's power is slow, most of all for a negative base."""
    return z * z * z if exponent == 3 else z**exponent


@dataclass(frozen=True)
class Sin(_Elementary):
    name: ClassVar[str] = "Sin"
    least_size: ClassVar = 1.0
    first_zero: ClassVar[float] = 0.0  # in half periods; the concave arc starts there
    steepest = 1 + SLIP

    def __call__(self, z: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.sin(z)

    def derivative(self, z: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.cos(z)

    def _has_arcs(self, lower: Array, upper: Array) -> Array:
        return np.maximum(-lower, upper) < _LARGEST_PHASE

    def _turns(self, lower: Array, upper: Array) -> list[Array]:
        """Return the ends, and the multiples of a quarter period.

        Where one is a little off, the error is its square.
        """
        is_near = self._has_arcs(lower, upper)
        lower, upper = np.where(is_near, lower, 0), np.where(is_near, upper, _PERIOD)
        first = np.ceil(lower / (np.pi / 2))
        return [lower, upper, *(np.clip((first + k) * (np.pi / 2), lower, upper) for k in range(_MOST_ARCS))]

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = super().slopes(lower, upper)
        return np.maximum(low, -1), np.minimum(high, 1)

    def _window(self, on_input: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the first or the last period of the range, whichever holds the maximum.

        The wave repeats, while the linear term only falls or only rises.
        """
        first, *others = self._windows(lower, upper)
        if not others:
            return first
        return np.where(on_input > 0, first[0], others[0][0]), np.where(on_input > 0, first[1], others[0][1])

    def _windows(self, lower: Array, upper: Array) -> list[tuple[Array, Array]]:
        if np.all(upper - lower <= _PERIOD):
            return [(lower, upper)]
        return [(lower, np.minimum(upper, lower + _PERIOD)), (np.maximum(lower, upper - _PERIOD), upper)]

    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]:
        """Yield the concave and convex arcs. Their ends are rounded, but the wave is as good as straight there."""
        number = np.floor(lower / np.pi - self.first_zero)
        for _ in range(_MOST_ARCS):
            end = np.clip((number + 1 + self.first_zero) * np.pi, lower, upper)
            yield _Arc(lower, end, np.where(number % 2 == 0, 1, -1))
            if np.all(end == upper):
                return
            lower, number = end, number + 1

    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        number = np.floor((arc.low / 2 + arc.high / 2) / np.pi - self.first_zero)
        return (number + self.first_zero) * np.pi + np.arccos(np.clip(slopes * arc.side, -1, 1))


@dataclass(frozen=True)
class Cos(Sin):
    name: ClassVar[str] = "Cos"
    first_zero: ClassVar[float] = -0.5

    def __call__(self, z: Array) -> Array:
        return super().derivative(z)

    def derivative(self, z: Array) -> Array:
        return -super().__call__(z)


@dataclass(frozen=True)
class Tan(_Elementary):
    """The tangent. It has bounds only on a range between two neighbouring poles."""

    name: ClassVar = "Tan"
    least_size: ClassVar = 1.0
    origin: str = field(default="", compare=False, repr=False)

    def __call__(self, z: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.tan(z)

    def derivative(self, z: Array) -> Array:
        return 1 + self(z) ** 2

    def _is_defined(self, lower: Array, upper: Array) -> Array:
        """Mask the ranges with no pole. One shorter than pi holds at most one, where the cosine changes sign."""
        with np.errstate(invalid="ignore"):
            first, last = np.cos(lower), np.cos(upper)
            has_one_sign = (np.minimum(first, last) > SLIP) | (np.maximum(first, last) < -SLIP)
            return has_one_sign & (upper - lower < np.pi) & (np.maximum(-lower, upper) < _LARGEST_PHASE)

    def _zero(self, lower: Array, upper: Array) -> Array:
        """Return the zero of the range's branch. It is rounded, but the curve is as good as straight there."""
        return np.round((lower / 2 + upper / 2) / np.pi) * np.pi

    def _turns(self, lower: Array, upper: Array) -> list[Array]:
        return [lower, np.clip(self._zero(lower, upper), lower, upper), upper]

    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]:
        return _two_arcs(lower, self._zero(lower, upper), upper, side=1)

    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        return self._zero(arc.low, arc.high) - arc.side * np.arctan(np.sqrt(np.maximum(slopes - 1, 0)))


@dataclass(frozen=True)
class Atan(_Elementary):
    name: ClassVar = "Atan"
    steepest = 1.0

    def __call__(self, z: Array) -> Array:
        return np.arctan(z)

    def derivative(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + z * z)

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = super().slopes(lower, upper)
        return np.maximum(low, 0), np.minimum(high, 1)

    def _turns(self, lower: Array, upper: Array) -> list[Array]:
        return [lower, np.clip(0, lower, upper), upper]

    def _arcs(self, lower: Array, upper: Array) -> Iterator[_Arc]:
        return _two_arcs(lower, 0, upper, side=-1)

    def _touch(self, slopes: Array, arc: _Arc) -> Array:
        return arc.side * np.sqrt(np.maximum(1 / np.maximum(slopes, TINY) - 1, 0))
