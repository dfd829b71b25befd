"""The box that a property puts on the inputs, with exact ends that may be open."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from nnverify.errors import InputError
from nnverify.network.domain import Domain
from nnverify.network.regions import Region
from nnverify.readers.properties.vnnlib import Comparison, Property

_LARGEST_END = 10**60
_REMEMBERED = 2**14  # bounds; the boxes of a property share most of theirs


@dataclass(frozen=True, order=True)
class End:
    """One bound of a box: sign * x <= value, or < value. The tighter of two ends is the lesser."""

    value: Fraction
    is_closed: bool

    @cached_property
    def key(self) -> tuple[int, int, bool]:
        """A tuple that identifies it, and is far quicker to hash than a fraction."""
        return *self.value.as_integer_ratio(), self.is_closed

    @cached_property
    def floats(self) -> tuple[float, float]:
        """Its value as floats, rounded outward and inward."""
        near = float(self.value)
        top, bottom = near.as_integer_ratio()
        excess = top * self.value.denominator - bottom * self.value.numerator
        outer = near if excess >= 0 else math.nextafter(near, math.inf)
        is_inside = excess < 0 or (excess == 0 and self.is_closed)
        return outer, near if is_inside else math.nextafter(near, -math.inf)


ExactBox = dict[tuple[int, int], End]  # by (input, sign)


def restrict(box: ExactBox, side: tuple[int, int], end: End) -> None:
    if side not in box or end < box[side]:
        box[side] = end


@lru_cache(maxsize=_REMEMBERED)
def _as_end(comparison: Comparison) -> tuple[tuple[int, int], End] | None:
    if [kind for kind, _ in comparison.terms] != ["X"]:
        return None
    (((_, k), factor),) = comparison.terms.items()
    return (k, -1 if factor.numerator > 0 else 1), End(comparison.constant / abs(factor), not comparison.strict)


def without_box(comparisons: list[Comparison], box: ExactBox) -> list[Comparison]:
    """Put the bounds on single inputs into the box, and return the other comparisons that are not plainly true."""
    rest = []
    for comparison in comparisons:
        if found := _as_end(comparison):
            restrict(box, *found)
        elif comparison.terms or not comparison.holds_at([], []):
            rest.append(comparison)
    return rest


def is_empty(box: ExactBox) -> bool:
    for (k, sign), high in box.items():
        if sign > 0 and (low := box.get((k, -1))):
            (top, bottom, is_closed), (other_top, other_bottom, is_other_closed) = high.key, low.key
            room = top * other_bottom + other_top * bottom
            if room < 0 or (room == 0 and not (is_closed and is_other_closed)):
                return True
    return False


def require_bounded(box: ExactBox, size: int, spec: Property) -> None:
    for k in range(size):
        for sign, side in ((-1, "lower"), (1, "upper")):
            end = box.get((k, sign))
            if end is None or abs(end.key[0]) > _LARGEST_END * end.key[1]:
                line, name = spec.declared.lines["X", k], spec.declared.label(("X", k))
                raise InputError(f"{spec.name}, line {line}: {name} has no {side} bound; every input needs both")


def region_of(box: ExactBox) -> Region:
    size = len(box) // 2
    lower, inner_lower = -np.array([box[k, -1].floats for k in range(size)]).T
    upper, inner_upper = np.array([box[k, 1].floats for k in range(size)]).T
    # An input that is fixed at a decimal may hold no float; a witness then takes the nearest.
    for k in np.flatnonzero(inner_lower > inner_upper).tolist():
        inner_lower[k] = inner_upper[k] = float((box[k, 1].value - box[k, -1].value) / 2)
    return Region(Domain(lower, upper), Domain(inner_lower, inner_upper))
