"""A convolution as a weight: a kernel and a geometry. It becomes a sparse matrix only where a step asks for one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Matrix, distinct
from nnverify.network.weights.window import Window

_PATCH_ENTRIES = 2**18  # a batch is taken in parts whose patches stay in the processor's cache
_PULLED_ENTRIES = 2**21  # of the patches that are made at once


@dataclass(frozen=True)
class Geometry:
    """An image of `channels` and `space`, read by a window that takes `counts` positions along each axis."""

    channels: int
    space: tuple[int, ...]
    window: Window
    counts: tuple[int, ...]
    groups: int

    @property
    def size(self) -> int:
        return self.channels * math.prod(self.space)

    @cached_property
    def table(self) -> Array:
        """The entry of the flat image that is read, or `size` for padding, by (group, channel and tap, position)."""
        cells = self.window.cells(self.space, self.counts)[0].reshape(math.prod(self.counts), -1).T
        entries = np.arange(self.channels)[:, None, None] * math.prod(self.space) + cells
        return np.where(cells >= 0, entries, self.size).reshape(self.groups, -1, cells.shape[1])

    @cached_property
    def windows(self) -> Array:
        """The `table` as (group and position, channel and tap)."""
        return self.table.swapaxes(1, 2).reshape(-1, self.table.shape[1]).astype(np.int32, order="C")

    @cached_property
    def overlaps(self) -> Matrix:
        """The sparse matrix that adds the patches back into an image."""
        places = (self.table.ravel(), np.arange(self.table.size))
        return sparse.csr_array((np.ones(self.table.size), places), shape=(self.size + 1, self.table.size))[:-1]

    def matrix(self, kernel: Array) -> Matrix:
        groups, terms, positions = self.table.shape
        shape = (groups, len(kernel) // groups, positions, terms)
        columns = np.broadcast_to(self.table.astype(np.int32).swapaxes(1, 2)[:, None], shape)
        values = np.broadcast_to(kernel.reshape(groups, -1, 1, terms), shape)
        present = (columns < self.size) & (values != 0)
        pointers = np.concatenate([[0], np.cumsum(present.sum(axis=3))])
        pointers = pointers.astype(sparse.get_index_dtype(maxval=pointers[-1]))
        return sparse.csr_array((values[present], columns[present], pointers), shape=(len(pointers) - 1, self.size))


class Convolution(Interval):
    """A convolution as a weight. `kernel` has the shape (filter, channel of its group, tap)."""

    is_matrix, is_kernel = False, True

    def __init__(self, kernel: Interval, geometry: Geometry) -> None:
        self.kernel, self.geometry = kernel, geometry

    @cached_property
    def mid(self) -> Matrix:
        return self.geometry.matrix(self.kernel.mid)

    @cached_property
    def rad(self) -> Matrix | None:
        return None if self.kernel.rad is None else self.geometry.matrix(self.kernel.rad)

    @property
    def shape(self) -> tuple[int, int]:
        return self.kernel.shape[0] * math.prod(self.geometry.counts), self.geometry.size

    @property
    def entries(self) -> int:
        return self.kernel.mid.size * math.prod(self.geometry.counts)

    @property
    def is_sparse(self) -> bool:
        return True

    def parts(self) -> list[Interval]:
        return [self.kernel]

    def _contents(self) -> Sequence[str | Array]:
        return repr(self.geometry), self.kernel.mid

    @property
    def terms(self) -> int:
        return self.geometry.table.shape[1]

    @property
    def channels(self) -> tuple[int, int]:
        return self.kernel.shape[0], self.geometry.channels

    def entrywise(self, change: Any) -> "Convolution":
        return Convolution(self.kernel.entrywise(change), self.geometry)

    def radii(self) -> "Convolution | None":
        return None if self.kernel.rad is None else Convolution(Interval(self.kernel.rad), self.geometry)

    def __neg__(self) -> "Convolution":
        return Convolution(-self.kernel, self.geometry)

    def forward(self, points: Array) -> Array:
        table, size = self.geometry.table, self.geometry.size
        kernel = self.kernel.mid.reshape(len(table), -1, table.shape[1])
        flat = points.reshape(-1, size)
        result = np.empty((len(flat), self.shape[0]))
        for part in self._batches(len(flat)):
            images = np.zeros((size + 1, len(flat[part])))
            images[:size] = flat[part].T
            patches = images.take(table, axis=0).reshape(*table.shape[:2], -1)
            result[part] = (kernel @ patches).reshape(self.shape[0], -1).T
        return result.reshape(*points.shape[:-1], self.shape[0])

    def backward(self, rows: Matrix) -> Matrix:
        if sparse.issparse(rows):
            return rows @ self.mid
        table = self.geometry.table
        kernel = self.kernel.mid.reshape(len(table), -1, table.shape[1])
        flat = rows.reshape(-1, self.shape[0])
        result = np.empty((len(flat), self.geometry.size))
        for part in self._batches(len(flat)):
            patches = kernel.mT @ flat[part].T.reshape(*kernel.shape[:2], -1)
            result[part] = (self.geometry.overlaps @ patches.reshape(table.size, -1)).T
        return result.reshape(*rows.shape[:-1], self.geometry.size)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.geometry.counts

    def _windows_of(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's filter, and its place in the geometry's `windows`."""
        geometry = self.geometry
        filters, positions = np.divmod(rows, count := math.prod(geometry.counts))
        return filters, filters // (self.kernel.shape[0] // geometry.groups) * count + positions

    def _columns_of(self, windows: Array, live: Array | None) -> tuple[Array, Array, Array]:
        """Return the live entries that these windows read, and per window and term, a mask of them and a place."""
        columns, size = self.geometry.windows[windows], self.geometry.size
        is_kept = columns < size if live is None else (columns < size) & live.take(columns, mode="clip")
        entries = distinct(columns[is_kept])
        places = np.empty(size + 1, np.int32)
        places[entries] = np.arange(len(entries))
        return entries, is_kept, np.where(is_kept, places.take(columns), len(entries))

    def rows(self, rows: Array, live: Array | None) -> tuple[Array, Array]:
        filters, windows = self._windows_of(rows)
        entries, _, places = self._columns_of(shared := distinct(windows), live)
        by_entry = np.zeros((len(entries) + 1, len(rows)))  # the last takes what is left out
        cells = (places * np.intp(len(rows)))[np.searchsorted(shared, windows)]
        cells += np.arange(len(rows))[:, None]
        by_entry.ravel()[cells] = self.kernel.mid.reshape(self.kernel.shape[0], -1)[filters]
        return entries, by_entry[:-1].T

    def pulled(self, rows: Array, factors: Array, live: Array | None) -> tuple[Array, Array]:
        """Return column indices and `factors @ mid[rows]` in them, without building the matrix.

        The kernel makes a patch at each position of the rows, and the patches are added up.
        """
        groups, count, height = self.geometry.groups, math.prod(self.geometry.counts), len(factors)
        kernel = self.kernel.mid.reshape(groups, self.kernel.shape[0] // groups, -1)
        filters, row_positions = np.divmod(rows, count)
        positions = distinct(row_positions)
        values = np.zeros((self.kernel.shape[0], len(positions), height))
        values[filters, np.searchsorted(positions, row_positions)] = factors.T
        entries, is_kept, places = self._columns_of(np.arange(groups)[:, None] * count + positions, live)
        total = np.zeros((len(entries), height))
        step = max(1, _PULLED_ENTRIES // (groups * kernel.shape[2] * height))
        for part in (slice(start, start + step) for start in range(0, len(positions), step)):
            patches = kernel.mT @ values[:, part].reshape(*kernel.shape[:2], -1)
            mask = is_kept[:, part].swapaxes(1, 2)
            starts = np.append(np.int32(0), np.cumsum(mask, dtype=np.int32))
            cells = (np.ones(starts[-1]), places[:, part].swapaxes(1, 2)[mask], starts)
            added = sparse.csc_array(cells, (len(entries), mask.size)) @ patches.reshape(mask.size, height)
            total = added if step >= len(positions) else total + added
        return entries, total.T

    def _batches(self, count: int) -> list[slice]:
        step = max(1, _PATCH_ENTRIES // self.geometry.table.size)
        return [slice(start, start + step) for start in range(0, count, step)]

    def __matmul__(self, other: Interval) -> Interval:
        if len(other.shape) == 1:
            return self.image_of(other, self.terms, lambda: self.geometry.matrix(self.kernel.mid))
        factors = _per_channel(other, self.geometry.channels)
        if factors is None:
            return super().__matmul__(other)
        groups, filters = self.geometry.groups, self.kernel.shape[0]
        return self._scaled(factors.rearranged(lambda part: part.reshape(groups, -1, 1).repeat(filters // groups, 0)))

    def __rmatmul__(self, other: Interval) -> Interval:
        factors = _per_channel(other, self.kernel.shape[0])
        if factors is None:
            return Interval.__matmul__(other, self)
        return self._scaled(factors.rearranged(lambda part: part[:, None, None]))

    def _scaled(self, factors: Interval) -> "Convolution":
        if factors.rad is None and np.all(factors.mid == 1):
            return self
        return Convolution(self.kernel * factors, self.geometry)


def _per_channel(matrix: Interval, channels: int) -> Interval | None:
    """Return the factor of each channel, if the matrix does nothing but scale whole channels."""
    if matrix.is_kernel or not matrix.is_sparse or matrix.shape[0] != matrix.shape[1]:
        return None
    sizes = matrix.largest()
    if sizes.count_nonzero() != np.count_nonzero(sizes.diagonal()):
        return None
    factors = matrix.rearranged(lambda part: part.diagonal().reshape(channels, -1))
    if np.any(factors.mid != factors.mid[:, :1]):
        return None
    return Interval(factors.mid[:, 0], None if factors.rad is None else factors.rad.max(axis=1))
