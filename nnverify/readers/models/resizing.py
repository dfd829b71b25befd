"""Resize a tensor linearly, along one axis at a time. Positions are exact fractions."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from nnverify.arithmetic.rounding import enclosed
from nnverify.readers.models import symbolic
from nnverify.readers.models.symbolic import Tensor, Unsupported, Value

_HALF = Fraction(1, 2)


def positions(size: int, scale: Fraction, count: int, grid: str) -> list[Fraction]:
    """Return where each of `count` new entries lies among the `size` old ones. The grids have ONNX's names."""
    symbolic.require_entries([count])
    if grid == "asymmetric":
        return [k / scale for k in range(count)]
    if grid == "align_corners":
        return [Fraction(k * (size - 1), max(1, count - 1)) for k in range(count)]
    if grid == "pytorch_half_pixel" and count == 1:
        return [Fraction(0)]
    if grid in ("half_pixel", "pytorch_half_pixel"):
        return [(k + _HALF) / scale - _HALF for k in range(count)]
    raise Unsupported(f"resizes on the grid {grid!r}, which is not supported")


def interpolated(x: Value, axis: int, places: Sequence[Fraction]) -> Tensor:
    """Interpolate x at the places along an axis, linearly between the two neighbours."""
    tensor, last = symbolic.lift(x), x.shape[axis] - 1
    symbolic.require_weights([x.size // x.shape[axis], len(places)], 2)
    inside = [min(max(place, Fraction(0)), Fraction(last)) for place in places]
    before = np.array([math.floor(place) for place in inside])
    pairs = np.column_stack([before, np.minimum(before + 1, last)])
    shares = enclosed([share for place in inside for share in (1 - place % 1, place % 1)])
    columns = np.moveaxis(tensor.indices(), axis, -1)[..., pairs]
    columns[..., before == last, 1] = -1  # the last entry has no neighbour
    result = symbolic.gathered_sum(tensor, columns, shares.rearranged(lambda part: part.reshape(-1, 2)))
    return symbolic.rearrange(lambda part: np.moveaxis(part, -1, axis), result)
