"""CROWN's relaxation of an activation of one value. A line may have any slope, and `heights` gives its offset."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arithmetic.rounding import Interval, add_down, add_up, gamma, inflate, up
from nnverify.arrays import Array, owned, row_dots
from nnverify.network.domain import Domain
from nnverify.network.nodes.activation import Activation, ChosenLines

USUAL_SHARE = 128 / 255  # it selects CROWN's default line, and a byte holds it
UNDERFLOW = 2.0**-1070
_NO_WIDTH = 2.0**-30  # relative; such a range is rounding around a fixed value


def is_fixed(lower: Array, upper: Array) -> Array:
    with np.errstate(all="ignore"):
        return upper - lower < _NO_WIDTH * (1 + np.abs(lower))


def halfway(lower: Array, upper: Array) -> Array:
    """Return the midpoint of each range, or NaN where it cannot be halved."""
    with np.errstate(all="ignore"):
        middles = lower / 2 + upper / 2
    return np.where((lower < middles) & (middles < upper), middles, np.nan)


@dataclass(frozen=True)
class Fan:
    """The slopes of the lines on one side of the curve that are worth trying. The `usual` one leaves the least area."""

    least: Array
    usual: Array
    greatest: Array

    def at(self, shares: Array) -> Array:
        turn = (shares - USUAL_SHARE) / (1 - USUAL_SHARE)
        return self.usual + np.maximum(turn, -1) * np.where(
            turn > 0, self.greatest - self.usual, self.usual - self.least
        )


class LinearlyBounded(Activation):
    """An activation that is relaxed by lines of any slope."""

    @abstractmethod
    def heights(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        """Return upper bounds on a activation(z) - g z."""

    @abstractmethod
    def fans(self, lower: Array, upper: Array) -> tuple[Fan, Fan]:
        """Return the slopes to try for the lower line, and those for the upper line."""

    @abstractmethod
    def contacts(self, slopes: Array, lower: Array, upper: Array) -> Iterator[tuple[Array, Array]]:
        """Yield roughly the points, with their values, where a line of this slope may touch, besides the lower end."""

    def heights_by_intervals(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        least, greatest = self.values(lower, upper)
        of_output = up(np.maximum(on_output * least, on_output * greatest))
        return up(of_output + up(np.maximum(-on_input * lower, -on_input * upper)))

    def peak(self, sides: Array, slopes: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Estimate where side (activation(z) - slope z) is largest, and activation(z) - slope z there. For searches."""
        best = np.broadcast_to(lower, slopes.shape)
        lifts = self(lower) - slopes * lower
        for z, value in self.contacts(slopes, lower, upper):
            offset = value - slopes * z
            is_better = sides * (offset - lifts) > 0
            best, lifts = np.where(is_better, z, best), np.where(is_better, offset, lifts)
        return best, lifts

    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        heights = self.heights(on_output, on_input, lower, upper)
        terms = lower.shape[-1]
        return up(heights.sum(axis=-1) + inflate(gamma(terms) * np.abs(heights).sum(axis=-1), terms))

    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        below, above = self.fans(lower, upper)
        return np.where(on_output < 0, below.at(shares), above.at(shares))

    def band(self, slopes: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return lower and upper bounds on activation(z) - slope z."""
        one = np.ones(())
        return -self.heights(-one, -slopes, lower, upper), self.heights(one, slopes, lower, upper)

    def through_crown_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        terms = lower.shape[-1]
        reach = np.maximum(np.abs(lower), np.abs(upper))
        on_input, gap = np.zeros_like(on_output), inflate(owned(UNDERFLOW * reach, owner).sum(axis=-1), terms)
        for side, fan in zip((-1.0, 1.0), self.fans(lower, upper)):
            heights = self.heights(np.array(side), side * fan.usual, lower, upper)
            heights = up(heights + inflate(gamma(terms) * np.abs(heights)))  # for the rounding of their sum
            sizes = np.maximum(side * on_output, 0)
            on_input = on_input + sizes * owned(side * fan.usual, owner)
            gap = up(gap + row_dots(sizes, owned(heights, owner)))
        return on_input, gap

    def strip(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        slopes = np.clip(self._chords(lower, upper), *self.slopes(lower, upper))
        return slopes, *Domain(*self.band(slopes, lower, upper)).enclosure()

    def _chords(self, lower: Array, upper: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num((self(upper) - self(lower)) / (upper - lower))

    def usual_shares(self, lower: Array, upper: Array) -> Array:
        return np.full(lower.shape, USUAL_SHARE)

    def slack(self, on_output: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        chords = self._chords(lower, upper)
        top, bottom = (self.peak(np.array(side), chords, lower, upper)[1] for side in (1, -1))
        return chords, np.abs(on_output), np.nan_to_num(top - bottom)

    def near(self, z: Interval, varies: Array) -> tuple[Interval, Interval] | None:
        ends = add_down(z.mid, -z.radius()), add_up(z.mid, z.radius())
        values, slopes = self.values(*ends), np.where(varies, self.slopes(*ends), 0)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return None
        return Interval(*Domain(*values).enclosure()), Interval(*Domain(*slopes).enclosure())

    def alpha_crown_lines(self, lower: Array, upper: Array) -> "_TunedLines":
        return _TunedLines(self, lower, upper)


class _TunedLines:
    """The lines of a layer while alpha-CROWN tunes them. Nothing here is proved."""

    def __init__(self, activation: LinearlyBounded, lower: Array, upper: Array) -> None:
        self.activation = activation
        self.lower, self.upper = lower, upper
        self.below, self.above = activation.fans(lower.astype(float), upper.astype(float))  # as the proof finds them

    def chosen(self, on_output: Array, shares: Array) -> ChosenLines:
        is_below = on_output < 0
        slopes = np.where(is_below, self.below.at(shares), self.above.at(shares)).astype(on_output.dtype)
        touch, lifts = self.activation.peak(np.where(is_below, -1, 1).astype(np.int8), slopes, self.lower, self.upper)
        return slopes, lifts, lambda z: z - touch
