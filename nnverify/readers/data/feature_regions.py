"""Regions whose radius and clip range differ from feature to feature."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, add_down, add_up, down, up
from nnverify.arrays import Array, Integers, Vector
from nnverify.decimals import reaching
from nnverify.errors import InputError, flag
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers
from nnverify.network.norms import Norm, lengths
from nnverify.network.regions import Clip, Region, checked_clip, checked_radius, region_around
from nnverify.readers.models.wrapping import listed, substituted

_BOX_FOR_BALL = "with scales, a region is the whole box in which each input moves by up to the radius times its scale"
_LARGEST_SCALE = 1e30
_SPARE = 1 + 1e-9  # a step that is this near the radius counts as within it
_JUST_INSIDE = 1 - 1e-6  # so that a step survives its rounding to the model's type


@dataclass(frozen=True)
class Features:
    """The region around x is x + scales * d, for d within the radius, cut to the box from `lower` to `upper`.

    `discrete` gives the columns of each one-hot or integer feature a number of their own, and all others -1. Such a
    feature is fixed at any radius that cannot reach another of its values.
    """

    lower: Vector
    upper: Vector
    scales: Vector
    discrete: Integers | None = None

    def __post_init__(self) -> None:
        if not self.lower.shape == self.upper.shape == self.scales.shape or not np.all(self.lower <= self.upper):
            raise InputError("each feature's clip range must be two numbers, the lower first")
        if not np.all((self.scales == 0) | ((self.scales > 1 / _LARGEST_SCALE) & (self.scales < _LARGEST_SCALE))):
            raise InputError(f"each value of {flag('eps_scale')} must be finite and not negative")
        if self.discrete is not None and self.discrete.shape != self.scales.shape:
            raise InputError("each input must have the number of its discrete feature, or -1")

    def __str__(self) -> str:
        parts = (
            []
            if np.all(self.scales == 1)
            else [f"each feature's share of the radius is multiplied by {listed(self.scales)}"]
        )
        if np.isfinite([self.lower, self.upper]).any():
            parts.append(f"regions are cut to the box from {listed(self.lower)} to {listed(self.upper)}")
        if self.discrete is not None:
            parts.append(
                f"inputs with the same number, other than -1, in {listed(self.discrete)} are one integer or one-hot "
                "feature, which is fixed unless the radius reaches another of its values"
            )
        return ", and ".join(parts) or "all features have the same radius"

    def longest(self, radius: float) -> float:
        """Return a radius whose unscaled region contains the scaled one."""
        return float(up(reaching(radius) * self.scales.max()))

    def is_in_steps(self, norm: Norm) -> bool:
        """Return whether the variables are the steps d, and not the inputs.

        They are where the region is a ball with scaled axes, which no `Domain` can describe.
        """
        return norm != "inf" and not np.isin(self.scales, (0, 1)).all()

    def is_free(self, radius: float, norm: Norm) -> Array:
        """Return a mask of the inputs that may move. Another category takes a step of 1 in two columns."""
        is_free = self.scales > 0
        for number in () if self.discrete is None else np.unique(self.discrete[self.discrete >= 0]):
            with np.errstate(divide="ignore"):
                steps = np.sort(1 / self.scales[self.discrete == number])[:2].tolist()
            if lengths(np.array(steps), norm) > radius * _SPARE:
                is_free[self.discrete == number] = False
        return is_free

    def region(self, point: Array, radius: float, norm: Norm) -> Region:
        """Return the region of the variables, which are the inputs or the steps d."""
        radius, is_free = checked_radius(radius), self.is_free(radius, norm)
        if len(point) != len(self.scales) or np.any((point < self.lower) | (point > self.upper)):
            raise InputError("an input lies outside the clip range of its features")
        if self.is_in_steps(norm):
            with np.errstate(all="ignore"):
                rooms = np.where(is_free, np.array([point - self.lower, self.upper - point]) / self.scales, 0)
            rooms = np.minimum(rooms, radius)
            below, above = np.where(is_free, up(up(up(rooms))), 0)
            outer, inner, point = Domain(-below, above), Domain(-rooms[0], rooms[1]), np.zeros(len(point))
        else:
            far, near = (
                np.where(is_free, up(up(reaching(radius) * self.scales)), 0),
                np.where(is_free, np.maximum(down(radius * self.scales), 0), 0),
            )
            outer = Domain(np.maximum(add_down(point, -far), self.lower), np.minimum(add_up(point, far), self.upper))
            inner = Domain(np.maximum(add_up(point, -near), self.lower), np.minimum(add_down(point, near), self.upper))
        if norm != "inf":
            outer, inner = (
                replace(outer, center=point, radius=reaching(radius), norm=norm),
                replace(inner, center=point, radius=radius, norm=norm),
            )
        return Region(outer, inner)

    def layers(self, layers: Layers, point: Array, norm: Norm) -> Layers:
        """Return the layers as a function of the variables."""
        if not self.is_in_steps(norm):
            return layers
        return substituted(
            layers, Affine({0: Interval(sparse.diags_array(self.scales, format="csr"))}, Interval(point))
        )

    def input_at(self, steps: Array, point: Array) -> Array:
        """Return the input that these steps d lead to, kept just inside the region."""
        return np.clip(point + self.scales * steps * _JUST_INSIDE, self.lower, self.upper)

    def distance(self, point: Array, other: Array, norm: Norm) -> float:
        """Return an upper bound on the least radius at which the region around the point contains the other."""
        if np.any((other < self.lower) | (other > self.upper) | ((self.scales == 0) & (other != point))):
            return np.inf
        moved = other != point
        steps = up(np.maximum(add_up(other, -point), add_up(point, -other))[moved] / self.scales[moved])
        return (
            float(steps.max(initial=0)) if norm == "inf" else Domain(steps, steps, 0 * steps, 0, norm).distance(steps)
        )


def region_of(point: Array, radius: float, norm: Norm, clip: Clip | None, features: Features | None) -> Region:
    return region_around(point, radius, norm, clip) if features is None else features.region(point, radius, norm)


def lipschitz_region(point: Array, radius: float, norm: Norm, clip: Clip | None, scales: Array | None) -> Region:
    """Return the ball around the point. With scales, it is the box that the scaled ball fits into."""
    if scales is None:
        return region_around(point, radius, norm, clip)
    lower, upper = (np.full(len(point), end) for end in checked_clip(clip))
    box = Features(lower, upper, scales).region(point, radius, "inf")
    return box if norm == "inf" else replace(box, notices=(_BOX_FOR_BALL,))
