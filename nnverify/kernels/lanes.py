"""The vocabulary of the kernels: vectors of 16 lanes, and the arrays that hold them.

Inside a kernel, `Lanes` is a value in the processor's vector registers. It has + - * /, and a number beside it is
copied into every lane, in the precision of the lanes. `llvm.py` gives each function here its machine code. Those
with a body also run on NumPy arrays, so a formula that uses only them can be tested without compiling it.

Lanes are used in two ways. A row of a low-rank factor fills the lanes of one slot: see `rows_of`. And one number for
each of 16 neighbouring neurons fills them too: see `strip`.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from nnverify.arrays import Array

LANES = 16
_ALIGNMENT = 64  # bytes of a cache line
Lanes = Any


@dataclass(frozen=True)
class Contiguous:
    """The type of a kernel's array. Without a `dtype`, it has the precision that the kernel is compiled for."""

    axes: int
    dtype: str | None = None


Reals = Annotated[Array, Contiguous(1)]
RealTable = Annotated[Array, Contiguous(2)]
Rows = Annotated[Array, Contiguous(3)]  # of shape (block, slot, lane)
Indices = Annotated[Array, Contiguous(1, "int32")]
IndexTable = Annotated[Array, Contiguous(2, "int64")]


def zero_rows(real: Any, *shape: int) -> Array:
    """Return zeros with a last axis of lanes, none of which straddles two cache lines."""
    size = math.prod(shape) * LANES
    room = np.zeros(size + _ALIGNMENT, real)
    start = -room.ctypes.data % _ALIGNMENT // room.itemsize
    return room[start : start + size].reshape(*shape, LANES)


def aligned(rows: Array) -> Array:
    """Return a copy of some rows that starts at a cache line."""
    copied = zero_rows(rows.dtype, *rows.shape[:-1])
    copied[...] = rows
    return copied


def larger(first: Lanes, second: Lanes) -> Lanes:
    return if_less(second, first, first, second)


def smaller(first: Lanes, second: Lanes) -> Lanes:
    return if_less(first, second, first, second)


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def if_less(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Return `then` in the lanes where left < right, and `otherwise` in the others."""
    return np.where(left < right, then, otherwise)


# The rest exists only inside kernels.


def lane_sum(lanes: Lanes) -> Any:
    """Return the sum of the lanes."""


def first_lane(lanes: Lanes) -> Any:
    """Return lane 0."""


def plus_in_first_lane(lanes: Lanes, number: Any) -> Lanes:
    """Return the lanes with this number added to lane 0."""


def without_first_lane(lanes: Lanes) -> Lanes:
    """Return the lanes with lane 0 set to zero."""


def zero_lanes(like: Any) -> Lanes:
    """Return zeros in the precision of an array, or of the result of `rows_of`."""


def rows_of(table: Array, first_slot: int) -> Any:
    """Return a view of `Rows` from this slot on. `view[block, slot]` is `Lanes`, and `view[slot]` those of block 0."""


def strip(start: int, end: int) -> Any:
    """Return an index such that `vector[index]` is `Lanes`: 16 entries from `start`, with zeros from `end` on.

    An assignment to `vector[index]` writes only the entries before `end`.
    """


def numbers_at(address: int, like: Any) -> Any:
    """Return a pointer to the numbers at this address, in the precision of the result of `rows_of`."""


def indices_at(address: int) -> Any:
    """Return a pointer to the 32-bit integers at this address."""


def registers(like: Any) -> Any:
    """Return room for a tile of rows, which stays in registers if all indices into it are known when compiling."""


def tile_height(like: Any) -> Any:
    """Return how many rows of this precision a tile can have on this processor, as a constant."""
