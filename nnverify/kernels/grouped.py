"""Lay out a weight for `products.py`, between the neurons that have a slot in a table of rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arithmetic.rounding import Application, Interval
from nnverify.arrays import Array
from nnverify.kernels.products import LONGEST_SUM, TABLE_WIDTH

UNUSED = -1  # the slot of a neuron that is left out


@dataclass(frozen=True)
class Members:
    """Group g has the members from `starts[g]` to `starts[g + 1]`. Each has a slot, and an offset among the weights."""

    starts: Array
    slots: Array
    offsets: Array

    @classmethod
    def of(cls, slots: Array, offsets: Array) -> "Members":
        """Take them from a table with a row for each group."""
        is_used = slots != UNUSED
        starts = np.zeros(len(slots) + 1, np.int32)
        np.cumsum(np.count_nonzero(is_used, axis=1), out=starts[1:])
        return cls(starts, slots[is_used], np.broadcast_to(offsets.astype(np.int32), slots.shape)[is_used])

    @cached_property
    def counts(self) -> Array:
        return np.diff(self.starts).astype(int)


@dataclass(frozen=True)
class GroupedProduct:
    """Within each group, every row reads every column, with the entry of `weights` at the sum of their offsets."""

    rows: Members
    columns: Members
    weights: Interval

    @classmethod
    def of(cls, application: Application) -> "GroupedProduct":
        """Lay out a matrix or a kernel whose rows and columns are labelled with slots."""
        part = application.part
        layout = _by_positions if part.is_kernel else _by_rows if part.is_sparse else _as_one_group
        found = layout(part, application.rows, application.columns)
        return replace(found, rows=found.columns, columns=found.rows) if application.is_adjoint else found

    @classmethod
    def whole(cls, weight: Interval) -> "GroupedProduct":
        """Lay out a whole matrix or kernel, with the numbers of its rows and columns as slots. The weight keeps it."""
        if cls not in weight.kept:
            rows, columns = (np.arange(size, dtype=np.int32) for size in weight.shape)
            weight.kept.setdefault(cls, cls.of(Application(weight, rows, columns)))
        return weight.kept[cls]

    @classmethod
    def of_entries(cls, rows: Array, columns: Array, weights: Array) -> "GroupedProduct":
        """Make the product that adds `weights[k, j]` times the slot `columns[k, j]` to the slot `rows[k]`."""
        count, width = columns.shape
        steps = np.arange(count + 1, dtype=np.int32)
        return cls(
            Members(steps, rows.astype(np.int32), np.zeros(count, np.int32)),
            Members(width * steps, columns.astype(np.int32).ravel(), np.arange(columns.size, dtype=np.int32)),
            Interval(weights),
        )

    @property
    def terms(self) -> int:
        return int(self.rows.counts @ self.columns.counts)

    @cached_property
    def most_terms(self) -> tuple[int, int]:
        """The most terms that one slot gets from it or from its transpose, and the most partial sums of those."""
        terms, sums = 0, 0
        for side, other in ((self.rows, self.columns), (self.columns, self.rows)):
            if len(side.slots):
                slots, counts = side.slots - side.slots.min(), other.counts.repeat(side.counts)
                terms = max(terms, int(np.bincount(slots, counts).max()))
                sums = max(sums, int(np.bincount(slots, -(-counts // LONGEST_SUM)).max()))
        return terms, sums

    @cached_property
    def groups(self) -> Array:
        """For a `whole` weight, the group of each row."""
        groups = np.empty(len(self.rows.slots), np.int32)
        groups[self.rows.slots] = np.arange(len(self.rows.counts)).repeat(self.rows.counts)
        return groups

    @cached_property
    def addresses(self) -> list[int]:
        arrays = (part for side in (self.rows, self.columns) for part in (side.starts, side.slots, side.offsets))
        return [_address(part, np.int32) for part in arrays]


def product_table(products: Sequence[GroupedProduct], real: Any, is_squared: bool = False) -> Array:
    """Return what `products.py` takes for these products. It holds addresses, so the caller must keep the products."""
    rows = [
        [len(product.rows.counts), _address(product.weights.numbers(real, is_squared), real), *product.addresses]
        for product in products
    ]
    return np.array(rows, np.int64).reshape(-1, TABLE_WIDTH)


def _address(array: Array, dtype: Any) -> int:
    assert array.flags.c_contiguous and array.dtype == dtype
    return int(array.ctypes.data)


def _as_one_group(weight: Interval, rows: Array, columns: Array) -> GroupedProduct:
    height, width = weight.shape
    return GroupedProduct(
        Members.of(rows[None], np.arange(height) * width), Members.of(columns[None], np.arange(width)), weight
    )


def _by_positions(weight: Any, rows: Array, columns: Array) -> GroupedProduct:
    """Make a group of each position of the window, and each group of channels."""
    geometry = weight.geometry
    groups, positions, terms = geometry.groups, math.prod(geometry.counts), geometry.table.shape[1]
    filters = np.arange(weight.kernel.shape[0]).reshape(groups, -1)
    by_window = rows.reshape(groups, -1, positions).swapaxes(1, 2).reshape(groups * positions, -1)
    used = np.flatnonzero((by_window != UNUSED).any(axis=1))
    read = np.append(columns, np.int32(UNUSED)).take(geometry.windows[used])
    return GroupedProduct(
        Members.of(by_window[used], filters[used // positions] * terms),
        Members.of(read, np.arange(terms)),
        weight.kernel,
    )


def _by_rows(weight: Interval, rows: Array, columns: Array) -> GroupedProduct:
    """Make a group of each row of a sparse matrix."""
    used = np.flatnonzero(rows != UNUSED)
    counts, places = weight.places_of_rows(used)
    slots = columns.take(weight.compressed.indices.take(places))
    is_used = slots != UNUSED
    starts = np.append(0, np.cumsum(is_used)).take(np.append(0, np.cumsum(counts))).astype(np.int32)
    single_rows = Members(np.arange(len(used) + 1, dtype=np.int32), rows[used], np.zeros(len(used), np.int32))
    return GroupedProduct(single_rows, Members(starts, slots[is_used], places[is_used].astype(np.int32)), weight)
