"""A composition of image transformations, with the box of its parameters. `docs/transformations.md` defines each."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, quoted

_LARGEST = 1e30
_MOST_CONTENT = 108  # values of a patch that are parameters; each costs a pass through the network


class Kind(NamedTuple):
    """The names of a transformation's parameters, their unit, and the ends that no range may pass."""

    parameters: tuple[str, ...]
    unit: str
    least: float
    most: float


KINDS = {  # in the order in which they are applied
    "translation": Kind(("right", "down"), "pixels", -1e4, 1e4),
    "scale": Kind(("scale",), "", -0.9, 100),
    "shear": Kind(("shear",), "degrees", -80, 80),
    "rotation": Kind(("rotation",), "degrees", -180, 180),
    "blur": Kind(("blur",), "pixels", 0, 100),
    "contrast": Kind(("contrast",), "", -1, 100),
    "brightness": Kind(("brightness",), "", -_LARGEST, _LARGEST),
    "patch": Kind(("row", "column"), "pixels", 1, 1e4),
}


def _text(value: float) -> str:
    """Format an end with all its digits. Enclosures have room for the gap between a decimal and its float."""
    return repr(float(value)).removesuffix(".0")


def size_name(name: str) -> str:
    """Return what a table or an axis calls the size of a transformation."""
    return f"{name} ({KINDS[name].unit})" if KINDS[name].unit else name


def kind_of(name: str) -> Kind:
    if name not in KINDS:
        raise InputError(f"there is no transformation {quoted(str(name))}; choose among {', '.join(KINDS)}")
    return KINDS[name]


@dataclass(frozen=True)
class Range:
    """The values that a transformation's parameters take. For a patch, both ends are its side."""

    name: str
    low: float
    high: float

    def __post_init__(self) -> None:
        kind = kind_of(self.name)
        if self.name == "patch" and not (self.low == self.high >= 1 and self.high % 1 == 0):
            raise InputError(f"the size of a patch is one whole number of pixels, 1 or more, not {self.size_text}")
        if not kind.least <= self.low <= self.high <= kind.most:
            ends = f"between {kind.least:g} and {kind.most:g}, the lower end first"
            raise InputError(f"the range of {self.name} must lie {ends}, and {self.low:g}:{self.high:g} does not")

    @classmethod
    def of_size(cls, name: str, size: float) -> "Range":
        if not size >= 0:
            raise InputError(f"the size of {name} must not be negative, and is {size:g}; a range is written LOW:HIGH")
        return cls(name, {"patch": size, "blur": 0.0}.get(name, 0.0 - size), size)

    @property
    def has_size(self) -> bool:
        """Whether one number says all of it."""
        return self.low == {"patch": self.high, "blur": 0}.get(self.name, -self.high)

    @property
    def size_text(self) -> str:
        return _text(self.high) if self.low == self.high else f"{_text(self.low)} to {_text(self.high)}"

    def __str__(self) -> str:
        if self.name == "patch":
            return f"a patch of {self.high:g} x {self.high:g} pixels"
        size = f"up to {_text(self.high)}" if self.has_size else self.size_text
        unit = KINDS[self.name].unit
        return f"{self.name} by {size} {unit.removesuffix('s') if size == 'up to 1' else unit}".rstrip()


@dataclass(frozen=True)
class Transformation:
    """Some transformations of images whose `shape` is (channel, height, width), however they are stored.

    If one is `searched`, a radius is its size, at most that of its range here, and the noise has the radius `noise`.
    Otherwise a radius is that of the noise.

    A box of parameters has those of each range in turn. A patch's are the row and the column of its corner, which are
    rounded down. Its content follows, from 0 to 1 of the data's range, unless it has too many values.
    """

    ranges: tuple[Range, ...]
    shape: tuple[int, int, int]
    channels_last: bool = False
    searched: str | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        names = [part.name for part in self.ranges]
        if not names or names != [name for name in KINDS if name in names] or self.searched not in (None, *names):
            raise InputError("the transformations must be some different ones, in the order in which they compose")
        if min(self.shape[1:]) < max(2, self.side) or not 0 <= self.noise < math.inf:
            raise InputError(f"{self} does not fit images of {self.shape[1]} x {self.shape[2]} pixels")

    @property
    def by_name(self) -> dict[str, Range]:
        return {part.name: part for part in self.ranges}

    @property
    def side(self) -> int:
        """The side of the patch, or 0."""
        return int(self.by_name["patch"].high) if "patch" in self.by_name else 0

    @property
    def content(self) -> int:
        """How many parameters the content of the patch has."""
        count = self.shape[0] * self.side**2
        return count if count <= _MOST_CONTENT else 0

    @property
    def sized(self) -> list[Range]:
        """The ranges that shrink with the size: the one that is searched, or else all but a patch."""
        return [part for part in self.ranges if part.name != "patch" and self.searched in (None, part.name)]

    @cached_property
    def axes(self) -> dict[str, int]:
        """The number of each parameter that has a name, which are all but the content."""
        names = (name for part in self.ranges for name in KINDS[part.name].parameters)
        return {name: axis for axis, name in enumerate(names)}

    def box(self) -> tuple[Array, Array]:
        """Return the lower and the upper ends of all parameters."""
        ends = [(part.low, part.high) for part in self.ranges for _ in KINDS[part.name].parameters]
        if self.side:
            ends[-2:] = [(0, length - self.side + 1) for length in self.shape[1:]] + [(0, 1)] * self.content
        lower, upper = np.array(ends, float).T
        return lower, upper

    def at(self, radius: float) -> tuple["Transformation", float]:
        """Return the transformation that a radius stands for, and the radius of its noise."""
        if self.searched is None:
            return self, radius
        if not radius <= self.by_name[self.searched].high:
            raise InputError(f"{self.searched} was searched only up to {self.by_name[self.searched].high:g}")
        ranges = (Range.of_size(part.name, radius) if part.name == self.searched else part for part in self.ranges)
        return replace(self, ranges=tuple(ranges), searched=None, noise=0.0), self.noise

    def root_at(self, radius: float) -> "Transformation":
        """Return the transformation whose box a proof for this radius splits. Only a patch has one for each size."""
        return self.at(radius)[0] if self.searched == "patch" else self

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return (*self.shape[1:], self.shape[0]) if self.channels_last else self.shape

    def __str__(self) -> str:
        *first, last = (part.name if part.name == self.searched else str(part) for part in self.ranges)
        return f"{', '.join(first)} and {last}" if first else last
