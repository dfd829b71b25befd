"""Sets of inputs. Proofs use a region rounded outward; witnesses stay in it rounded inward."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nnverify.arithmetic.rounding import add_down, add_up, gamma
from nnverify.arrays import Array, row_norms
from nnverify.decimals import range_text, reaching
from nnverify.errors import InputError
from nnverify.network.domain import Domain
from nnverify.network.graph import as_floats

Clip = tuple[float, float]
Norm = Literal["inf", "2"]
_LARGEST = 1e60


def checked_clip(clip: Clip | None) -> Clip:
    if clip is None:
        return -np.inf, np.inf
    ends = as_floats(clip, "the clip range")
    if ends.shape != (2,) or not ends[0] <= ends[1]:
        raise InputError(f"the clip range must be two numbers, the lower first, not {clip}")
    return float(ends[0]), float(ends[1])


def checked_radius(radius: float) -> float:
    if not 0 <= radius <= _LARGEST:
        raise InputError(f"the radius must be finite and not negative, not {radius}")
    return float(radius)


def _vector(values: ArrayLike, what: str) -> Array:
    vector = as_floats(values, what).ravel()
    bad = np.flatnonzero(~(np.abs(vector) <= _LARGEST))
    if len(bad):
        raise InputError(f"{what} has the value {vector[bad[0]]} at index {bad[0]}")
    return vector


def _around(center: ArrayLike, radius: float, clip: Clip | None) -> tuple[Array, Domain, Domain]:
    """The centre, and the clipped box around it rounded outward and inward."""
    point = _vector(center, "the centre")
    radius = checked_radius(radius)
    low, high = checked_clip(clip)
    reach = reaching(radius)
    outer = Domain(
        np.maximum(add_down(point, -reach), -reaching(-low)), np.minimum(add_up(point, reach), reaching(high))
    )
    inner = Domain(np.maximum(add_up(point, -radius), low), np.minimum(add_down(point, radius), high))
    empty = np.flatnonzero(inner.lower > inner.upper)
    if len(empty):
        raise InputError(
            f"the region is empty: value {empty[0]} of the centre, {point[empty[0]]:g}, "
            f"is further than the radius from the clip range [{low:g}, {high:g}]"
        )
    return point, outer, inner


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    outer: Domain
    inner: Domain
    shape: tuple[int, ...] = ()  # in which the user gave it

    @property
    def size(self) -> int:
        return len(self.outer.lower)

    @cached_property
    def reach(self) -> Array:
        """Per input, how far the region extends from its middle."""
        return self.inner.enclosure()[1]

    @cached_property
    def middle(self) -> Array:
        return self.project(self.inner.enclosure()[0])

    def project(self, points: Array) -> Array:
        """Nearby points inside the region."""
        inner = self.inner
        if inner.center is not None:
            steps = points - inner.center
            slip = gamma(self.size) * (inner.radius + np.linalg.norm(inner.center))
            room = max(inner.radius - 4 * slip, 0.0)  # so that `contains` accepts the result
            points = inner.center + steps * np.minimum(1, room / np.maximum(row_norms(steps), 1e-300))
        return np.clip(points, inner.lower, inner.upper)

    def contains(self, point: Array) -> bool:
        return self.inner.contains(point)


class Box(Region):
    """All inputs between `lower` and `upper`, entry by entry."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low = _vector(lower, "the box's lower end")
        high = _vector(upper, "the box's upper end")
        if low.shape != high.shape:
            raise InputError(f"the box has {low.size} lower ends and {high.size} upper ends")
        if np.any(low > high):
            raise InputError(f"the box is empty: its lower end is above its upper at index {np.argmax(low > high)}")
        super().__init__(Domain(low, high), Domain(low, high), as_floats(lower, "the box").shape)

    @classmethod
    def around(cls, center: ArrayLike, radius: float, clip: Clip | None = None) -> "Box":
        """The l-inf ball around `center`, cut to the range `clip`."""
        box = cls.__new__(cls)
        _, outer, inner = _around(center, radius, clip)
        Region.__init__(box, outer, inner, as_floats(center, "the centre").shape)
        return box

    @classmethod
    def between(cls, clip: Clip, size: int) -> "Box":
        """All flat inputs of this size whose values lie in the range `clip`."""
        low, high = checked_clip(clip)
        inner = Box(np.full(size, low), np.full(size, high)).inner
        box = cls.__new__(cls)
        Region.__init__(box, Domain(np.full(size, -reaching(-low)), np.full(size, reaching(high))), inner, (size,))
        return box

    def __repr__(self) -> str:
        return f"Box({self.size} inputs, widths up to {(self.inner.upper - self.inner.lower).max():g})"


class Ball(Region):
    """The l2 ball around `center`, cut to the range `clip`, which must hold the centre."""

    def __init__(self, center: ArrayLike, radius: float, clip: Clip | None = None) -> None:
        point, outer, inner = _around(center, radius, clip)
        outside = np.flatnonzero(point != np.clip(point, *checked_clip(clip)))
        if len(outside):
            raise InputError(f"value {outside[0]} of the centre, {point[outside[0]]:g}, is outside the clip range")
        super().__init__(
            replace(outer, center=point, radius=reaching(float(radius))),
            replace(inner, center=point, radius=float(radius)),
            as_floats(center, "the centre").shape,
        )

    def __repr__(self) -> str:
        return f"Ball({self.size} inputs, radius {self.inner.radius:g})"


def is_euclidean(norm: object) -> bool:
    """Whether a user's `norm` means l2 rather than l-inf."""
    if norm not in ("inf", np.inf, "2", 2):
        raise InputError(f'the norm must be "inf" or 2, not {norm!r}')
    return norm in ("2", 2)


def norm_name(euclidean: bool) -> Norm:
    return "2" if euclidean else "inf"


def clip_text(clip: Clip | None) -> str:
    """What follows a radius in a sentence."""
    return "" if clip is None else f", clipped to {range_text(*clip)}"


def region_around(point: Array, radius: float, euclidean: bool, clip: Clip | None) -> Region:
    return Ball(point, radius, clip) if euclidean else Box.around(point, radius, clip)
