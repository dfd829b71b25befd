"""Sets of inputs. Proofs use a region rounded outward; witnesses stay in it rounded inward."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arithmetic.rounding import add_down, add_up, gamma
from nnverify.arrays import Array, row_norms
from nnverify.decimals import range_text, reaching
from nnverify.errors import InputError, quoted
from nnverify.network.domain import Domain
from nnverify.network.graph import as_floats, shapes_agree
from nnverify.network.norms import Norm, checked_norm

Clip = tuple[float, float]
_LARGEST = 1e60
_BISECTIONS = 14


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


def _named(given: Any, what: str) -> tuple[Array, tuple[str, ...]]:
    """Return the values, and the names along their last axis if they come as a DataFrame, a Series or a dictionary."""
    if isinstance(given, Mapping):
        return as_floats(list(given.values()), what).T, tuple(map(str, given))
    if hasattr(given, "iloc"):
        return as_floats(given, what), tuple(map(str, getattr(given, "columns", given.index)))
    return as_floats(given, what), column_names(given)


def column_names(table: Any) -> tuple[str, ...]:
    """Return those of a table of pyarrow or Polars, and none for anything else."""
    names = getattr(table, "column_names", getattr(table, "columns", ()))
    return tuple(names) if hasattr(table, "schema") and all(isinstance(name, str) for name in names) else ()


def _telling(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return no names if they are pandas' default, 0, 1, 2 and so on."""
    return () if names == tuple(map(str, range(len(names)))) else names


def same_order(names: tuple[str, ...], wanted: tuple[str, ...], what: str) -> list[int]:
    """Return the place among `names` of each `wanted` one. Both must have the same names, once each."""
    places = {name: k for k, name in enumerate(names)}
    if odd := sorted(places.keys() ^ set(wanted)):
        raise InputError(f"{what} have different columns: only one has {quoted(odd[0])}")
    if not len(places) == len(names) == len(wanted):
        raise InputError(f"{what} have their columns in different orders, and a name is repeated")
    return [places[name] for name in wanted]


def _vector(values: Array, what: str) -> Array:
    vector = values.ravel()
    bad = np.flatnonzero(~(np.abs(vector) <= _LARGEST))
    if len(bad):
        raise InputError(f"{what} has the value {vector[bad[0]]} at index {bad[0]}")
    return vector


def _around(center: Array, radius: float, clip: Clip | None) -> tuple[Array, Domain, Domain]:
    """Return the centre, and the clipped box around it rounded outward and inward."""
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


def within_l1_ball(steps: Array, lower: Array, upper: Array, radius: Array | float) -> Array:
    """Project steps onto the part of a box that lies in the l1 ball, by a bisection of how much they all shrink."""
    sizes, rooms = np.abs(steps), np.where(steps > 0, upper, -lower).clip(0)
    low, width = np.zeros((*steps.shape[:-1], 1)), sizes.max(axis=-1, keepdims=True, initial=0)
    for _ in range(_BISECTIONS):
        width = width / 2
        low += width * (np.clip(sizes - low - width, 0, rooms).sum(axis=-1, keepdims=True) > radius)
    sizes = np.clip(sizes - low, 0, rooms)
    return np.copysign(sizes, steps) * np.minimum(1, radius / np.maximum(sizes.sum(axis=-1, keepdims=True), 1e-300))


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """A set of inputs, rounded outward for proofs (`outer`) and inward for witnesses (`inner`)."""

    outer: Domain
    inner: Domain
    shape: tuple[int, ...] = ()  # in which the user gave it
    names: tuple[str, ...] = ()  # along the last axis of that shape, if it came with any
    notices: tuple[str, ...] = ()  # on how it was read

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
        """Return nearby points inside the region."""
        inner = self.inner
        if inner.center is not None and inner.norm == "1":
            slip = gamma(self.size) * (inner.radius + np.abs(inner.center).sum())
            ends, room = (inner.lower - inner.center, inner.upper - inner.center), max(inner.radius - 4 * slip, 0.0)
            points = inner.center + within_l1_ball(points - inner.center, *ends, room)
        elif inner.center is not None:
            steps = points - inner.center
            slip = gamma(self.size) * (inner.radius + np.linalg.norm(inner.center))
            room = max(inner.radius - 4 * slip, 0.0)  # so that `contains` accepts the result
            points = inner.center + steps * np.minimum(1, room / np.maximum(row_norms(steps), 1e-300))
        return np.clip(points, inner.lower, inner.upper)

    def contains(self, point: Array) -> bool:
        return self.inner.contains(point)


class Box(Region):
    """All inputs between `lower` and `upper`, entry by entry.

    A DataFrame, a Series or a dictionary is matched by name with the other end, and with a model that names its inputs.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, names = _named(lower, "the box's lower end")
        upper, upper_names = _named(upper, "the box's upper end")
        if names and upper_names and names != upper_names:
            upper = upper[..., same_order(upper_names, names, "the box's ends")]
        names = _telling(names or upper_names)
        low = _vector(lower, "the box's lower end")
        high = _vector(upper, "the box's upper end")
        if low.shape != high.shape:
            raise InputError(f"the box has {low.size} lower ends and {high.size} upper ends")
        if not shapes_agree(lower.shape, upper.shape):
            raise InputError(f"the box's lower end has shape {lower.shape}, and its upper end {upper.shape}")
        for k in np.flatnonzero(low > high):
            place = quoted(names[k % len(names)]) if names else f"index {k}"
            raise InputError(f"the box is empty: its lower end is above its upper at {place}")
        shape = upper.shape if upper_names else lower.shape
        super().__init__(Domain(low, high), Domain(low, high), shape, names)

    @classmethod
    def around(cls, center: Any, radius: float, clip: Clip | None = None) -> "Box":
        """Return the l-inf ball around `center`, cut to the range `clip`."""
        box, (center, names) = cls.__new__(cls), _named(center, "the centre")
        _, outer, inner = _around(center, radius, clip)
        Region.__init__(box, outer, inner, center.shape, _telling(names))
        return box

    @classmethod
    def between(cls, clip: Clip, size: int) -> "Box":
        """Return the box of all flat inputs of this size whose values lie in the range `clip`."""
        low, high = checked_clip(clip)
        inner = Box(np.full(size, low), np.full(size, high)).inner
        box = cls.__new__(cls)
        Region.__init__(box, Domain(np.full(size, -reaching(-low)), np.full(size, reaching(high))), inner, (size,))
        return box

    def __repr__(self) -> str:
        return f"Box({self.size} inputs, widths up to {(self.inner.upper - self.inner.lower).max():g})"


class Ball(Region):
    """The l2 or l1 ball around `center`, cut to the range `clip`, which must hold it. Names count as in `Box`."""

    def __init__(self, center: Any, radius: float, clip: Clip | None = None, norm: str | float = 2) -> None:
        if (name := checked_norm(norm)) == "inf":
            raise InputError("a ball in the l-inf norm is Box.around(center, radius)")
        center, names = _named(center, "the centre")
        point, outer, inner = _around(center, radius, clip)
        outside = np.flatnonzero(point != np.clip(point, *checked_clip(clip)))
        if len(outside):
            raise InputError(f"value {outside[0]} of the centre, {point[outside[0]]:g}, is outside the clip range")
        super().__init__(
            replace(outer, center=point, radius=reaching(float(radius)), norm=name),
            replace(inner, center=point, radius=float(radius), norm=name),
            center.shape,
            _telling(names),
        )

    def __repr__(self) -> str:
        return f"Ball({self.size} inputs, l{self.inner.norm} radius {self.inner.radius:g})"


def is_euclidean(norm: object) -> bool:
    """Return whether a user's `norm` means l2 rather than l-inf."""
    if norm not in ("inf", np.inf, "2", 2):
        raise InputError(f'the norm must be "inf" or 2, not {norm!r}')
    return norm in ("2", 2)


def clip_text(clip: Clip | None) -> str:
    """Return the words on the clip range that follow a radius in a sentence."""
    return "" if clip is None else f", clipped to {range_text(*clip)}"


def region_around(point: Array, radius: float, norm: Norm, clip: Clip | None) -> Region:
    return Box.around(point, radius, clip) if norm == "inf" else Ball(point, radius, clip, norm)
