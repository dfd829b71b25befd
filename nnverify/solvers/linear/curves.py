"""The lines of a smooth layer while they are tuned. Nothing here is proved."""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.network.nodes.smooth.curve import Curve


@dataclass(frozen=True)
class Lines:
    """slope z + lift. Each meets its curve at `touch`."""

    slopes: Array
    lifts: Array
    touch: Array


class CurveLayer:
    def __init__(self, curve: Curve, lower: Array, upper: Array) -> None:
        self.curve = curve
        self.lower, self.upper = lower, upper
        self.below, self.above = curve.fans(lower.astype(float), upper.astype(float))  # as the proof will find them

    def lines(self, on_output: Array, shares: Array) -> Lines:
        is_below = on_output < 0
        slopes = np.where(is_below, self.below.at(shares), self.above.at(shares)).astype(on_output.dtype)
        touch, lifts = self.curve.peak(np.where(is_below, -1, 1).astype(np.int8), slopes, self.lower, self.upper)
        return Lines(slopes, lifts, touch)

    def excess(self, z: Array, extra: Array) -> Array:
        """z less the end of its range that `extra` is the multiplier of. Without one, how far z lies outside."""
        return z - np.where(extra > 0, self.lower, np.where(extra < 0, self.upper, np.clip(z, self.lower, self.upper)))


def strips(curve: Curve, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The slope of each range's chord, and the width of the strip along it that holds the curve."""
    chords = np.nan_to_num((curve(upper) - curve(lower)) / (upper - lower))
    top, bottom = (curve.peak(np.array(side), chords, lower, upper)[1] for side in (1, -1))
    return chords, np.nan_to_num(top - bottom)
