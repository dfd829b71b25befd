"""Array types, and the few helpers that treat dense and sparse matrices alike."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Matrix = Any  # a NumPy array or a SciPy sparse array
NEAR_ZERO = 1e-30  # added to a divisor that may be zero; single precision still holds it
_POSITIVE_RANGE = (1e-100, 1e100)


@dataclass(frozen=True)
class ArraySpec:
    """What a stored array must be: its number of axes, and NumPy's letters for the kinds of its entries."""

    axes: int
    kinds: str


Vector = Annotated[Array, ArraySpec(1, "f")]
Table = Annotated[Array, ArraySpec(2, "f")]
Integers = Annotated[Array, ArraySpec(1, "i")]
ByteTable = Annotated[Array, ArraySpec(2, "u")]
Bits = Annotated[Array, ArraySpec(1, "u")]  # a mask, eight entries to a byte
Signed = Annotated[int, "signed"]  # a stored integer that may be negative
_DENSE_SHARE = 0.06  # a fuller block multiplies faster as a dense array


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def times(rows: Array, matrix: Matrix) -> Array:
    """Return `rows @ matrix` over the last axis of `rows`, as a single matrix product."""
    flat = rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1])
    return np.asarray(flat @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def row_norms(rows: Array) -> Array:
    """Return the Euclidean norms over the last axis, which is kept."""
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))[..., None]


def unit_rows(rows: Array) -> Array:
    return rows / np.maximum(row_norms(rows), np.finfo(rows.dtype).tiny)


def packed_mask(mask: Array) -> Array:
    return np.packbits(mask > 0)


def unpacked_mask(bits: Array, size: int) -> Array:
    if len(bits) != -(-size // 8):
        raise ValueError(f"a mask does not have {size} entries")
    return np.unpackbits(bits, count=size) > 0


def distinct(entries: Array) -> Array:
    """Return the different values in rising order, as `np.unique` does. The benchmarks compare their times."""
    ordered = np.sort(entries, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


@dataclass(frozen=True)
class Block:
    """Some rows of a sparse matrix, on the rising `entries` in which they have something.

    Row r has the cells from `starts[r]` to `starts[r + 1]`. Each has a value, and a place among the entries.
    """

    entries: Array
    starts: Array
    places: Array
    values: Array

    @classmethod
    def of(cls, counts: Array, columns: Array, values: Array, width: int, live: Array | None) -> "Block":
        """Build a block from the cells of the rows, in order. Those in columns that are not `live` are left out."""
        starts = np.append(0, np.cumsum(counts))
        if live is not None:
            is_kept = live.take(columns)
            starts, columns, values = np.append(0, np.cumsum(is_kept)).take(starts), columns[is_kept], values[is_kept]
        entries = distinct(columns) if len(columns) < width else np.flatnonzero(np.bincount(columns))
        places = np.empty(width, np.int32)
        places[entries] = np.arange(len(entries))
        return cls(entries, starts, places.take(columns), values)

    def dense(self) -> Array:
        height = len(self.starts) - 1
        cells = self.places * np.int64(height) + np.arange(height).repeat(np.diff(self.starts))
        sums = np.bincount(cells, self.values, len(self.entries) * height).astype(float, copy=False)
        return sums.reshape(len(self.entries), height).T

    def times(self, rows: Array) -> Array:
        """Return `rows @ self`."""
        shape = (len(self.entries), len(self.starts) - 1)
        if len(self.values) > _DENSE_SHARE * shape[0] * shape[1]:
            return (self.dense().T @ rows.T).T
        return (sparse.csc_array((self.values, self.places, self.starts.astype(np.int32)), shape) @ rows.T).T


def joined(parts: Iterable[Array], leading: tuple[int, ...] = ()) -> Array:
    """Concatenate along the last axis. There may be no parts, so `leading` gives the other axes."""
    return np.concatenate([np.zeros((*leading, 0)), *parts], axis=-1)


def row_dots(left: Array, right: Array) -> Array:
    """Return the inner products over the last axis. `right` may be one vector for all rows."""
    return left @ right if right.ndim == 1 else np.einsum("...i,...i->...", left, right)


def owned(values: Array, owner: Any) -> Array:
    """Return, for each row, the values of the node that owns it. Without an axis of nodes, all rows share them."""
    return values if values.ndim == 1 else values[owner]


def positive(values: Array, size: int) -> Array:
    """Turn any multipliers or scales into `size` positive numbers that a proof can take."""
    values = np.asarray(values, dtype=float).ravel()
    if values.size != size:
        return np.ones(size)
    return np.clip(np.nan_to_num(values, nan=1.0), *_POSITIVE_RANGE)
