"""A smooth activation, with rounding-safe bounds on its value, its slope and its lines over any range.

All follow from its shape: it is convex and concave in turn, between its `bends`. On a convex piece a function is
largest at an end. On a concave one it lies below its tangent at any point, so that point needs no proof.

The assumption: NumPy's and SciPy's elementary functions and erf are right to 13 digits. A computed slope is then within
`SLIP` of the true one, and a value within `SLIP` (1 + its size).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nnverify.arithmetic.rounding import down, inflate, up
from nnverify.arrays import Array
from nnverify.network.nodes.lined import Fan, LinearlyBounded

SLIP = 2.0**-38
FAR = 50.0  # past this, every curve is straight to within far less than `SLIP`
_LARGEST = np.finfo(float).max
_BENT, _SAMPLES = 7.0, 9  # the slopes of a range's hull are estimated from so many points, this near zero
_NEARLY_STRAIGHT = 4.0  # from here on, so a split further out would gain little
_DIFFERENCE, _LEAST_DIFFERENCE = 0.5, 1e-2  # a wide finite difference gives a saturated neuron a gradient
_TABLE_POINTS, _TABLE_WIDTH = 4097, 2.0  # the table of slopes is densest this near zero


@dataclass(frozen=True)
class _Piece:
    """A concave (`side` is 1) or convex (`side` is -1) piece of a curve, with a table of ascending `slopes`."""

    start: float
    end: float
    side: int
    slopes: Array
    points: Array

    def touch(self, slopes: Array, low: Array, high: Array) -> Array:
        """Estimate where it has these slopes, between `low` and `high`."""
        return np.clip(np.interp(slopes, self.slopes, self.points).astype(low.dtype), low, high)


class Curve(LinearlyBounded):
    """A smooth activation. A subclass gives the function and its shape.

    If it is not monotone, it falls until `lowest` and then rises.
    """

    starts_convex: ClassVar[bool] = True

    @property
    def bends(self) -> tuple[float, ...]:
        return ()

    @property
    def lowest(self) -> float:
        return -np.inf

    @cached_property
    def _pieces(self) -> list[_Piece]:
        pieces = []
        side = -1 if self.starts_convex else 1
        reach = np.arcsinh(FAR / _TABLE_WIDTH)
        grid = _TABLE_WIDTH * np.sinh(np.linspace(-reach, reach, _TABLE_POINTS))
        for start, end in itertools.pairwise([-np.inf, *self.bends, np.inf]):
            points = np.unique(np.clip(grid, np.nextafter(start, np.inf), np.nextafter(end, -np.inf)))
            slopes, firsts = np.unique(self.derivative(points), return_index=True)
            pieces.append(_Piece(start, end, side, slopes, points[firsts]))
            side = -side
        return pieces

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bound the values on a range.

        An argument with no bounds may be undefined, so even a bounded curve gets none.
        """
        room = np.where(np.isinf(lower) & np.isinf(upper), np.inf, SLIP)
        lower, upper = _finite(lower), _finite(upper)
        found = np.array([self(lower), self(upper), self(np.clip(self.lowest, lower, upper))])
        low, high = found.min(axis=0), found.max(axis=0)
        return down(low - room * (1 + np.abs(low))), up(high + room * (1 + np.abs(high)))

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        lower, upper = np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)
        beside_bends = (np.nextafter(bend, way) for bend in self.bends for way in (-np.inf, np.inf))
        found = np.array([self.derivative(np.clip(z, lower, upper)) for z in (-np.inf, np.inf, *beside_bends)])
        low, high = found.min(axis=0) - SLIP, found.max(axis=0) + SLIP
        return np.maximum(low, 0) if self.lowest == -np.inf else low, high

    def _knots(self, lower: Array, upper: Array) -> list[Array]:
        return [lower, *(np.clip(bend, lower, upper) for bend in self.bends), upper]

    def heights(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        knots = self._knots(lower, upper)
        slopes = np.nan_to_num(on_input / on_output)
        peaks = [on_output * self(z) - on_input * z for z in knots]
        for piece, low, high in zip(self._pieces, knots, knots[1:]):
            point = piece.touch(slopes, low, high)
            inside = np.clip(point, np.nextafter(piece.start, np.inf), np.nextafter(piece.end, -np.inf))
            rise = on_output * self.derivative(inside) - on_input
            tangent = (
                on_output * self(point) - on_input * point + np.maximum(rise * (low - point), rise * (high - point))
            )
            peaks.append(np.where(on_output * piece.side > 0, tangent, -np.inf))
        reach = np.maximum(np.abs(lower), np.abs(upper))
        sizes = np.abs(on_output) * (2 + (3 + self.steepest) * reach) + np.abs(on_input) * reach
        by_pieces = up(np.max(peaks, axis=0) + inflate(SLIP * sizes, 4))
        # On a huge range, the errors of the tangents outweigh all else.
        return np.minimum(by_pieces, self.heights_by_intervals(on_output, on_input, lower, upper))

    def contacts(self, slopes: Array, lower: Array, upper: Array) -> Iterator[tuple[Array, Array]]:
        knots = self._knots(lower, upper)
        for z in (upper, *(piece.touch(slopes, low, high) for piece, low, high in zip(self._pieces, knots, knots[1:]))):
            yield z, self(z)

    def constraints(self, z: Any, h: Any, lower: Array, upper: Array) -> tuple[list[Any], list[Any]]:
        """Return a sector constraint and a range cut.

        The sector says that the chord from the point nearest zero has a slope that the curve has.
        """
        (least, greatest), point = self.slopes(lower, upper), np.clip(0, lower, upper)
        low, high = self.values(point, point)
        rise, run = h - z.constants(low, up(high - low + self.jump)), z - point
        return [], [(rise - least * run) * (greatest * run - rise), (z - lower) * (upper - z)]

    def _samples(self, lower: Array, upper: Array) -> Array:
        inner = np.linspace(np.clip(-_BENT, lower, upper), np.clip(_BENT, lower, upper), _SAMPLES)
        return np.concatenate([[lower], inner, [upper]])

    def _bulges(self, z: Array, side: int) -> Array:
        return np.any([(piece.start < z) & (z < piece.end) & (piece.side == side) for piece in self._pieces], axis=0)

    def fans(self, lower: Array, upper: Array) -> tuple[Fan, Fan]:
        """Return the slopes to try below and above. They run between those of the convex hull at the range's ends."""
        lower, upper = _finite(lower), _finite(upper)
        points = self._samples(lower, upper)
        values = self(points)
        middle, half = lower / 2 + upper / 2, upper / 2 - lower / 2
        least_step = np.sqrt(np.finfo(points.dtype).eps)  # a shorter secant is mostly rounding
        secants = []
        for end in (0, -1):
            steps = points - points[end]
            is_long = np.abs(steps) > least_step
            secants.append(
                np.where(is_long, (values - values[end]) / np.where(is_long, steps, 1), self.derivative(points[end]))
            )
        tangent, at_middle = self.derivative(middle), self(middle)
        fans = []
        for side in (-1, 1):
            first, last = side * (side * secants[0]).max(axis=0), side * (side * secants[1]).min(axis=0)
            least, greatest = np.minimum(first, last), np.maximum(first, last)
            from_first, from_last = values[0] + first * half, values[-1] - last * half
            usual = np.where(side * from_first < side * from_last, first, last)
            touches = self._bulges(middle, side) & (least < tangent) & (tangent < greatest)
            touches &= side * at_middle <= np.minimum(side * from_first, side * from_last)
            fans.append(Fan(least, np.where(touches, tangent, usual), greatest))
        return fans[0], fans[1]

    def best_split(self, lower: Array, upper: Array) -> Array:
        """Return the middle of the part of the range where the curve bends, or else of the whole range."""
        is_bent = (lower < _NEARLY_STRAIGHT / 2) & (upper > -_NEARLY_STRAIGHT / 2)
        bent = np.maximum(lower, -_NEARLY_STRAIGHT) / 2 + np.minimum(upper, _NEARLY_STRAIGHT) / 2
        middles = np.where(is_bent, bent, lower / 2 + upper / 2)
        return np.where((lower < middles) & (middles < upper), middles, np.nan)

    def soft_bends(self, z: Array, soft_slopes: Array, sharpness: Array) -> Array:
        step = np.maximum(_DIFFERENCE / sharpness, _LEAST_DIFFERENCE)
        return (self.derivative(z + step) - self.derivative(z - step)) / (4 * step)


def _finite(ends: Array) -> Array:
    return np.clip(ends, -_LARGEST, _LARGEST) if ends.dtype == float else ends
