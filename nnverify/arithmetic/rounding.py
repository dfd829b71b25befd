"""A-priori bounds on float64 rounding, and midpoint-radius arithmetic built on them.

The one assumption: a sum of products is evaluated in IEEE 754 double precision, in any order, with or
without fused multiply-add. Its error is then at most gamma(n) times the sum of the absolute products,
plus underflow, which `TINY` covers.
"""

import hashlib
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Block, Matrix, dense, times
from nnverify.errors import InputError

TINY = 2.0**-400
_LEAST_NORMAL, _LAST_PLACE = sys.float_info.min, sys.float_info.epsilon
Ends = tuple[Fraction, Fraction]  # a lower and an upper bound


class ProcessorModeError(InputError):
    """This thread does not compute as IEEE 754 says, so nothing can be read exactly or proved in it."""


def require_ieee_mode() -> None:
    """Raise if this thread flushes subnormal numbers or does not round to nearest. Each thread has its own mode."""
    if not _LEAST_NORMAL / 2 * 2.0**1000:
        raise ProcessorModeError(
            "the processor flushes subnormal numbers to zero, so no bound could be trusted; call "
            "torch.set_flush_denormal(False) first, or leave out the library that was built with -ffast-math"
        )
    if 1 + _LAST_PLACE / 4 != 1 - _LAST_PLACE / 8:
        raise ProcessorModeError(
            "the processor does not round to nearest, so no bound could be trusted; restore that mode with fesetround"
        )


def gamma(operations: int) -> float:
    """Return twice the textbook bound n u / (1 - n u), so that it also covers the rounding of error terms.

    Every proof comes through here, in whichever thread it runs, so this is where the processor's mode is tested.
    """
    require_ieee_mode()
    return (operations + 4) * 2.0**-52


def inflate(value: Any, operations: int = 1) -> Any:
    """Bound from above a non-negative quantity that was computed with this many chained roundings."""
    return value * (1 + gamma(operations)) + TINY


def or_infinity(bound: Any) -> Any:
    """Replace NaN and infinities by +inf. Upper bounds pass through here, since Python's `max` would drop a NaN."""
    return np.where(np.isfinite(bound), bound, np.inf)[()]


def up(value: Any) -> Any:
    """Return an upper bound on the exact result of one correctly rounded operation.

    NaN and an overflow in either direction say nothing about the exact result, so they become infinity.
    """
    return np.nextafter(np.where(np.isfinite(value), value, np.inf), np.inf)


def down(value: Any) -> Any:
    return -up(-value)


def add_up(left: Any, right: Any) -> Any:
    """Return the sum rounded upward, and unchanged where it is exact."""
    total = left + right
    with np.errstate(invalid="ignore"):
        seen = total - left
        lost = (left - (total - seen)) + (right - seen)  # Knuth's exact two-sum
    return np.where(lost <= 0, total, up(total))


def add_down(left: Any, right: Any) -> Any:
    return -add_up(-left, -right)


def sum_up(*terms: Any) -> float:
    """Return an upper bound on the sum of all entries of all terms. `fsum` rounds only once."""
    try:
        return float(up(math.fsum(np.concatenate([np.ravel(term) for term in terms]).tolist())))
    except (OverflowError, ValueError):  # the second is for infinities of both signs
        return math.inf


def product_up(factors: Array) -> Array:
    """Bound from above the products of non-negative factors, along the last axis. Zero times infinity is zero."""
    product = np.ones(factors.shape[:-1])
    with np.errstate(all="ignore"):
        for column in np.moveaxis(factors, -1, 0):
            product = np.maximum(product * column, TINY)  # an underflow would grow with the later factors
    return np.where((factors == 0).any(axis=-1), TINY, inflate(product, factors.shape[-1]))


def power_of_two_above(value: Array) -> Array:
    """Return a power of two above the value, which is a scale that divides exactly."""
    return np.where(np.isfinite(value), np.ldexp(1.0, np.frexp(np.maximum(value, TINY))[1]), np.inf)


def magnitude(matrix: Matrix) -> Matrix:
    """Return absolute values, with non-zero entries lifted to `TINY` so that their products cannot underflow."""
    result = abs(matrix) if sparse.issparse(matrix) else np.asarray(np.abs(matrix), dtype=float)
    values: Matrix = result.data if sparse.issparse(result) else result
    np.maximum(values, TINY, out=values, where=values > 0)
    return result


def _only_picks(matrix: Matrix, axis: int) -> bool:
    """Return whether a product with this sparse matrix just copies or negates entries."""
    return (
        sparse.issparse(matrix)
        and bool(np.all(np.abs(matrix.data) == 1))
        and bool(np.all(abs(matrix).sum(axis=axis) <= 1))
    )


def _live_columns(values: Array, live: Array | None) -> tuple[Array, Array]:
    if live is None:
        return np.arange(values.shape[1]), values
    return np.flatnonzero(live), values.compress(live, axis=1)


def _total(*parts: Matrix | None) -> Matrix | None:
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None


class _Unshared(dict[Any, Any]):
    """A cache whose copies are empty, since its entries may hold addresses in this process's memory."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unshared, ()


@dataclass(frozen=True)
class Interval:
    """All arrays within `rad` of `mid`, entry by entry. Dense or sparse; no `rad` means exact."""

    mid: Matrix
    rad: Matrix | None = None
    is_matrix: ClassVar[bool] = True
    is_kernel: ClassVar[bool] = False
    is_folded: ClassVar[bool] = True  # else its `sizes` are looser than those of its matrix

    @classmethod
    def rounded(cls, mid: Array, operations: int = 1) -> "Interval":
        """Enclose the result of a few multiplications, divisions or roots, which have a small relative error."""
        return cls(mid, gamma(operations) * magnitude(np.array(mid, dtype=float)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.mid.shape)

    @property
    def T(self) -> "Interval":
        return self.rearranged(lambda part: part.T)

    def rearranged(self, move: Any) -> "Interval":
        """Apply a function that only copies, moves or drops entries."""
        return Interval(move(self.mid), None if self.rad is None else move(self.rad))

    def radius(self) -> Matrix:
        return self.mid * 0.0 if self.rad is None else self.rad

    def largest(self) -> Matrix:
        """Return an upper bound on the absolute values."""
        size = magnitude(self.mid)
        return size if self.rad is None else (size + magnitude(self.rad)) * (1 + gamma(1))

    @property
    def entries(self) -> int:
        """How many multiplications a product with one vector takes."""
        return int(self.mid.size)  # a sparse array counts only what it stores

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.mid))

    def parts(self) -> list["Interval"]:
        """Return the matrices and kernels that it is made of."""
        return [self]

    def with_parts(self, change: Callable[[Any], Any]) -> Any:
        """Return the same weight with `change` applied to each part. New parts need only `forward` and `backward`."""
        return change(self)

    def applications(self, rows: Array, columns: Array, between: Callable[[int], Array]) -> Iterator["Application"]:
        """Yield its parts in the order in which they are applied. `between(n)` makes n labels for inner values."""
        yield Application(self, rows, columns)

    def scaled_norm(self, left: Array, right: Array, of_part: Callable[[Any, Array, Array], float]) -> float:
        """Bound the l2 norm of diag(left) self diag(right), for positive factors, from those of parts."""
        return of_part(self, left, right)

    def pieces(self) -> Iterator[str | Array]:
        """Yield everything that defines it, for a hash."""
        yield f"{type(self).__name__}{self.shape}"
        yield from self._contents()

    @cached_property
    def digest(self) -> bytes:
        """The SHA-256 of its `pieces`."""
        pieces = (piece.encode() if isinstance(piece, str) else piece.tobytes() for piece in self.pieces())
        return hashlib.sha256(b"".join(pieces)).digest()

    def _contents(self) -> Sequence[str | Array]:
        if not self.is_sparse:
            return [self.mid]
        return [self.compressed.data, self.compressed.indices.astype(np.int64), self.compressed.indptr.astype(np.int64)]

    @property
    def terms(self) -> int:
        """At most how many products make one entry of an image."""
        return self.shape[1]

    @property
    def channels(self) -> tuple[int, int] | None:
        """The numbers of output and input channels of its last convolution, if it has one."""
        return None

    def folded(self) -> "Interval":
        return self

    def image_of(self, vector: "Interval", terms: int, matrix: Callable[[], Matrix]) -> "Interval":
        """Enclose `self @ vector`, for a weight that does not keep its `matrix`. Each entry sums `terms` products."""
        rad = self.sizes().forward(gamma(terms) * vector.largest() + magnitude(vector.radius()))
        if (radii := self.radii()) is not None:
            rad += radii.sizes().forward(vector.largest())
        # A module's hash covers its biases to the last bit, so they are summed in the matrix's order.
        mid = matrix() @ vector.mid if vector.mid.any() else np.zeros(self.shape[0])
        return Interval(mid, rad * (1 + gamma(terms + 4)))

    def entrywise(self, change: Callable[["Interval"], Matrix]) -> "Interval":
        """Return the exact matrix that `change` makes of this one, entry by entry. It must leave zeros as they are."""
        return Interval(change(self))

    def sizes(self) -> "Interval":
        """Return `largest`, as a weight that can be applied."""
        return self.entrywise(Interval.largest)

    def squares(self) -> "Interval":
        """Return the squares of `mid`, each rounded once, as a weight that can be applied."""
        return self.entrywise(lambda part: part.mid * part.mid)

    def radii(self) -> "Interval | None":
        """Return `rad`, as a weight that can be applied."""
        return None if self.rad is None else Interval(self.rad)

    def forward(self, points: Array) -> Array:
        """Return `mid @ point` for each point along the last axis."""
        if self.is_sparse and points.ndim <= 2:  # SciPy would build two transposes
            return np.asarray(self.mid @ points.T).T
        return times(points, self.mid.T)

    def backward(self, rows: Matrix) -> Matrix:
        """Return `rows @ mid`. It is sparse if both are."""
        return rows @ self.mid if sparse.issparse(rows) else times(rows, self.mid)

    @cached_property
    def compressed(self) -> Matrix:
        """A sparse `mid`, row by row."""
        return sparse.csr_array(self.mid)

    def numbers(self, real: Any, is_squared: bool = False) -> Array:
        """Return the numbers that `mid` stores, or their squares, flat and in this precision. They are kept."""
        if (key := (np.dtype(real), is_squared)) not in self.kept:
            stored = np.ascontiguousarray(self.compressed.data if self.is_sparse else self.mid, real).ravel()
            self.kept.setdefault(key, stored * stored if is_squared else stored)  # another thread may be first
        return self.kept[key]

    @cached_property
    def kept(self) -> dict[Any, Any]:
        """A cache of the other representations of it that the compiled kernels use."""
        return _Unshared()

    def places_of_rows(self, rows: Array) -> tuple[Array, Array]:
        """Return how many cells each of these rows has in `compressed`, and where they are."""
        pointers = self.compressed.indptr
        counts = pointers.take(rows + 1) - (starts := pointers.take(rows))
        return counts, np.arange(counts.sum()) + (starts + counts - np.cumsum(counts)).repeat(counts)

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of each channel of its rows, if they are an image."""
        return ()

    def first_columns(self, rows: Array) -> Array:
        """Return sort keys that are close for rows that read the same part of an image. Any would be sound."""
        if not (self.is_sparse and self.is_folded and self.entries):
            return rows
        return self.compressed.indices.take(self.compressed.indptr[rows], mode="clip")

    def _block(self, rows: Array, live: Array | None) -> Block:
        matrix, (counts, places) = self.compressed, self.places_of_rows(rows)
        return Block.of(counts, matrix.indices.take(places), matrix.data.take(places), self.shape[1], live)

    def rows(self, rows: Array, live: Array | None) -> tuple[Array, Array]:
        """Return some column indices, and these rows of `mid` in them. They are zero in all other `live` columns."""
        if self.is_sparse:
            block = self._block(rows, live)
            return block.entries, block.dense()
        return _live_columns(self.mid[rows], live)

    def pulled(self, rows: Array, factors: Array, live: Array | None) -> tuple[Array, Array]:
        """Return column indices and `factors @ mid[rows]` in them, as `rows` does. The row indices must ascend."""
        if self.is_sparse:
            block = self._block(rows, live)
            return block.entries, block.times(factors)
        return _live_columns(factors @ (self.mid if len(rows) == self.shape[0] else self.mid[rows]), live)

    def densified(self) -> "Interval":
        return self.rearranged(dense)

    def __getitem__(self, key: Any) -> "Interval":
        return self.rearranged(lambda part: part[key])

    def __neg__(self) -> "Interval":
        return Interval(-self.mid, self.rad)

    def __add__(self, other: "Interval") -> "Interval":
        mid = self.mid + other.mid
        seen = mid - self.mid
        lost = abs((self.mid - (mid - seen)) + (other.mid - seen))  # Knuth's exact two-sum
        rad = _total(lost, self.rad, other.rad)
        assert rad is not None
        if sparse.issparse(rad) != sparse.issparse(mid):
            mid, rad = dense(mid), dense(rad)
        return Interval(mid, None if rad.sum() == 0 else magnitude(rad) * (1 + gamma(2)))

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":
        """Enclose the entrywise product of dense intervals."""
        return self._product(other, np.multiply, 1)

    def __matmul__(self, other: "Interval") -> "Interval":
        if self.rad is None and _only_picks(self.mid, 1):
            return Interval(self.mid @ other.mid, None if other.rad is None else abs(self.mid) @ other.rad)
        if other.rad is None and _only_picks(other.mid, 0):
            return Interval(self.mid @ other.mid, None if self.rad is None else self.rad @ abs(other.mid))
        return self._product(other, lambda left, right: left @ right, self.shape[-1])

    def _product(self, other: "Interval", multiply: Any, terms: int) -> "Interval":
        size = magnitude(self.mid)
        other_size = other.largest()
        rad = gamma(terms) * multiply(size, other_size)
        if other.rad is not None:
            rad = rad + multiply(size, magnitude(other.rad))
        if self.rad is not None:
            rad = rad + multiply(magnitude(self.rad), other_size)
        return Interval(multiply(self.mid, other.mid), rad * (1 + gamma(terms + 2)))


@dataclass(frozen=True)
class Application:
    """A matrix or a kernel, with a label for each of its rows and columns. It maps the rows back if `is_adjoint`."""

    part: Any
    rows: Array
    columns: Array
    is_adjoint: bool = False


def enclosed(values: Sequence[Fraction]) -> Interval:
    """Return an interval that encloses the fractions."""
    ratios = [value.as_integer_ratio() for value in values]
    near = [top / bottom for top, bottom in ratios]
    mid = np.array(near)
    inexact = np.array([nearest.as_integer_ratio() != ratio for nearest, ratio in zip(near, ratios)], bool)
    return Interval(mid, np.where(inexact, np.spacing(np.abs(mid)), 0) if inexact.any() else None)


def stack(parts: list[Interval], axis: int = 0) -> Interval:
    """Concatenate; the result is sparse if any part is."""

    def join(pieces: list[Matrix]) -> Matrix:
        if any(sparse.issparse(piece) for piece in pieces):
            return (sparse.hstack if axis else sparse.vstack)(list(map(sparse.csr_array, pieces)), "csr")
        return np.concatenate(pieces, axis=axis)

    exact = all(part.rad is None for part in parts)
    return Interval(join([p.mid for p in parts]), None if exact else join([p.radius() for p in parts]))
