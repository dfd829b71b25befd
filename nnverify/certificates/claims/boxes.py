"""The box that a property puts on the inputs, with exact ends that may be open."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nnverify.errors import InputError
from nnverify.network.domain import Domain
from nnverify.network.regions import Region
from nnverify.readers.properties.vnnlib import Comparison, Property

_LARGEST_END = 10**60


class End(NamedTuple):
    """sign * x <= value, or < value. The tighter of two ends is the lesser."""

    value: Fraction
    is_closed: bool

    def floats(self) -> tuple[float, float]:
        """Rounded outward and inward."""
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


def without_box(comparisons: list[Comparison], box: ExactBox) -> list[Comparison]:
    """Put the bounds on single inputs into the box, and return the other comparisons that are not plainly true."""
    rest = []
    for comparison in comparisons:
        if [kind for kind, _ in comparison.terms] == ["X"]:
            (((_, k), factor),) = comparison.terms.items()
            value = comparison.constant if factor in (1, -1) else comparison.constant / abs(factor)
            restrict(box, (k, -1 if factor.numerator > 0 else 1), End(value, not comparison.strict))
        elif comparison.terms or not comparison.holds_at([], []):
            rest.append(comparison)
    return rest


def is_empty(box: ExactBox) -> bool:
    for (k, sign), high in box.items():
        if sign > 0 and (low := box.get((k, -1))):
            least = -low.value
            if not least < high.value and (least > high.value or not (high.is_closed and low.is_closed)):
                return True
    return False


def require_bounded(box: ExactBox, size: int, spec: Property) -> None:
    for k in range(size):
        for sign, side in ((-1, "lower"), (1, "upper")):
            end = box.get((k, sign))
            if end is None or abs(end.value.numerator) > _LARGEST_END * end.value.denominator:
                line, name = spec.declared.lines["X", k], spec.declared.label(("X", k))
                raise InputError(f"{spec.name}, line {line}: {name} has no {side} bound; every input needs both")


def region_of(box: ExactBox) -> Region:
    size = len(box) // 2
    lower, inner_lower = -np.array([box[k, -1].floats() for k in range(size)]).T
    upper, inner_upper = np.array([box[k, 1].floats() for k in range(size)]).T
    # An input that is fixed at a decimal may hold no float; a witness then takes the nearest.
    for k in np.flatnonzero(inner_lower > inner_upper).tolist():
        inner_lower[k] = inner_upper[k] = float((box[k, 1].value - box[k, -1].value) / 2)
    return Region(Domain(lower, upper), Domain(inner_lower, inner_upper))
