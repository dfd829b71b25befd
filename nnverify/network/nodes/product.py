"""The product of two values, with McCormick's planes as its linear relaxation.

The factors x and y are neighbours in a layer, and each of the two neurons gives x y / 2. A reader only ever takes their
sum. So the pair acts as two neurons with the slopes y and x, and whatever works on slopes needs no second form.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from nnverify.arithmetic.rounding import TINY, Interval, down, gamma, inflate, up
from nnverify.arrays import Array, distinct, owned, row_dots
from nnverify.network.domain import Domain
from nnverify.network.nodes.activation import Activation, ChosenLines
from nnverify.network.nodes.identity import Identity
from nnverify.network.nodes.lined import UNDERFLOW, USUAL_SHARE, halfway, is_fixed
from nnverify.network.weights.patches import Patch, summed


def _sides(values: Array) -> tuple[Array, Array]:
    return values[..., 0::2], values[..., 1::2]


def _paired(first: Array, second: Array) -> Array:
    result = np.empty((*first.shape[:-1], 2 * first.shape[-1]), first.dtype)
    result[..., 0::2], result[..., 1::2] = first, second
    return result


def _swapped(values: Array) -> Array:
    return _paired(*_sides(values)[::-1])


def _corners(lower: Array, upper: Array) -> list[tuple[Array, Array]]:
    (low_x, low_y), (high_x, high_y) = _sides(lower), _sides(upper)
    return [(x, y) for x in (low_x, high_x) for y in (low_y, high_y)]


def _size(lower: Array, upper: Array) -> Array:
    """Return an upper bound on |x y|."""
    return inflate(np.multiply(*_sides(np.maximum(-lower, upper))))


def _plane_slopes(is_above: Array, shares: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the coefficients of x and of y in a McCormick plane. The share mixes the two planes on that side."""
    (low_x, low_y), (width_x, width_y) = _sides(lower), _sides(upper - lower)
    return low_y + shares * width_y, low_x + np.where(is_above, 1 - shares, shares) * width_x


@dataclass(frozen=True)
class Products(Activation):
    """Products of neighbouring neurons.

    A factor that `is_copied` from an earlier layer has its bounds from there, and needs no backward pass.
    """

    name: ClassVar = "Product"
    is_quadratic: ClassVar = True
    steepest = math.inf
    is_copied: tuple[bool, bool] = (False, False)

    def __call__(self, z: Array) -> Array:
        return z * _swapped(z) / 2

    def derivative(self, z: Array) -> Array:
        return _swapped(z)

    def completed(self, patch: Patch) -> Patch:
        first, second = _sides(patch.entries)
        if np.array_equal(first | 1, second) and not np.any(first % 2):
            return patch
        both = distinct(np.concatenate([patch.entries, patch.entries ^ 1]))
        return summed([patch, Patch(both, np.zeros((len(patch.values), len(both))))])

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            halves = [x * y / 2 for x, y in _corners(lower, upper)]
            low, high = down(reduce(np.minimum, halves) - UNDERFLOW), up(reduce(np.maximum, halves) + UNDERFLOW)
        return _paired(low, low), _paired(high, high)

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return _swapped(lower), _swapped(upper)

    def needs_range(self, lower: Array, upper: Array) -> Array:
        """Mask the factors whose bounds are worth a CROWN pass. With a fixed factor, the planes are already exact."""
        is_linear = np.logical_or(*_sides(is_fixed(lower, upper)))
        return ~_paired(is_linear | self.is_copied[0], is_linear | self.is_copied[1])

    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        a, (on_x, on_y), terms = np.add(*_sides(on_output)) / 2, _sides(on_input), lower.shape[-1]
        gap = reduce(np.maximum, (a * (x * y) - on_x * x - on_y * y for x, y in _corners(lower, upper)))
        size = row_dots(np.abs(a) + TINY, _size(lower, upper)) + row_dots(np.abs(on_input), np.maximum(-lower, upper))
        return up(gap.sum(axis=-1) + inflate(gamma(terms + 6) * size, terms))

    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        return _paired(*np.broadcast_arrays(*_plane_slopes(on_output[..., 0::2] > 0, shares[..., 0::2], lower, upper)))

    def through_crown_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        """Relax by the tangent plane at the middle, which is the mean of McCormick's two on either side."""
        (middle, half), terms = Domain(lower, upper).enclosure(), lower.shape[-1]
        (x, y), size = _sides(middle), _size(lower, upper)
        a = np.add(*_sides(on_output))
        a /= 2
        on_input = np.empty_like(on_output)
        np.multiply(a, owned(y, owner), out=on_input[:, 0::2])
        np.multiply(a, owned(x, owner), out=on_input[:, 1::2])
        room = inflate(np.multiply(*_sides(half)) + gamma(terms + 6) * size, 2)
        underflow = UNDERFLOW * (np.maximum(-lower, upper).sum(axis=-1, keepdims=True) + size.sum(-1, keepdims=True))
        at_middle = row_dots(a, owned(x * y, owner))
        spread = inflate(row_dots(np.abs(a, out=a), owned(room, owner)) + owned(underflow, owner)[..., 0], terms)
        return on_input, up(spread - at_middle)

    def strip(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """Return the zonotope relaxation. The first neuron of a pair carries the whole error term."""
        middle, half = Domain(lower, upper).enclosure()
        room = inflate(np.multiply(*_sides(half)) + gamma(2) * _size(lower, upper), 2)
        return _swapped(middle), -self(middle), _paired(room, np.zeros(room.shape))

    def near(self, z: Interval, varies: Array) -> tuple[Interval, Interval]:
        partners = z.rearranged(_swapped)
        return z * partners * Interval(np.full(z.shape, 0.5)), partners

    def constraints(self, z: Any, h: Any, lower: Array, upper: Array) -> tuple[list[Any], list[Any]]:
        """Return one equation and four inequalities for each pair.

        The inequalities are McCormick's planes: products of the factors' distances from their bounds.
        """
        distances = z - lower, upper - z
        return [h[0::2] + h[1::2] - z[0::2] * z[1::2]], [x[0::2] * y[1::2] for x in distances for y in distances]

    def usual_shares(self, lower: Array, upper: Array) -> Array:
        return np.full(lower.shape, USUAL_SHARE)

    def alpha_crown_lines(self, lower: Array, upper: Array) -> "_TunedPlanes":
        return _TunedPlanes(lower, upper)

    def slack(self, on_output: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        widths = np.nan_to_num(upper - lower)
        return np.nan_to_num(_swapped(lower + widths / 2)), np.abs(on_output), widths * _swapped(widths) / 4

    def best_split(self, lower: Array, upper: Array) -> Array:
        fixed = is_fixed(lower, upper)
        return np.where(fixed | _swapped(fixed), np.nan, halfway(lower, upper))


class _TunedPlanes:
    """The planes of a layer while alpha-CROWN tunes them. Arrays are (block, neuron, lane). Nothing is proved."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        self._low = lower[:, 0::2], lower[:, 1::2]
        self._width = upper[:, 0::2] - self._low[0], upper[:, 1::2] - self._low[1]

    def chosen(self, on_output: Array, shares: Array) -> ChosenLines:
        """Return the planes that the shares select.

        With x and y measured from their lower bounds, and widths w, the planes above are w_x y and w_y x. Those below
        are 0 and w_y x + w_x y - w_x w_y.
        """
        (low_x, low_y), (width_x, width_y) = self._low, self._width
        is_above, share = on_output[:, 0::2] > 0, shares[:, 0::2]
        slopes, lifts = np.empty_like(on_output), np.zeros_like(on_output)
        slopes[:, 0::2] = on_x = low_y + share * width_y
        slopes[:, 1::2] = on_y = low_x + np.where(is_above, 1 - share, share) * width_x
        lifts[:, 0::2] = (low_y - on_x) * low_x - on_y * low_y - np.where(is_above, 0, share) * width_x * width_y

        def rise(z: Array) -> Array:
            along_x, along_y = (z[:, 0::2] - low_x) * width_y, (z[:, 1::2] - low_y) * width_x
            found = np.zeros_like(z)
            found[:, 0::2] = along_x + np.where(is_above, -along_y, along_y - width_x * width_y)
            return found

        return slopes, lifts, rise


@dataclass(frozen=True)
class Factors(Identity):
    """Values that many products share, so that each range is found once."""

    is_pooling_input: ClassVar = False

    def needs_range(self, lower: Array, upper: Array) -> Array:
        return ~is_fixed(lower, upper)


@dataclass(frozen=True)
class Sums(Identity):
    """Sums of many products, so that later layers need not read them all. Nothing needs their ranges."""

    is_pooling_input: ClassVar = False
