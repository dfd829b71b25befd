"""A weight between the neurons that matter on a region, laid out for `kernels/c/products.c`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arithmetic.rounding import Application, Interval
from nnverify.arrays import Array

UNUSED = -1  # the slot of a neuron that is left out


@dataclass(frozen=True)
class Members:
    """Group g has the members from `starts[g]` to `starts[g + 1]`. Each has a slot, and an offset among the weights."""

    starts: Array
    slots: Array
    offsets: Array

    @classmethod
    def of(cls, slots: Array, offsets: Array) -> "Members":
        """From a table with a row for each group."""
        is_used = slots != UNUSED
        starts = np.zeros(len(slots) + 1, np.int32)
        np.cumsum(np.count_nonzero(is_used, axis=1), out=starts[1:])
        return cls(starts, slots[is_used], np.broadcast_to(offsets.astype(np.int32), slots.shape)[is_used])


@dataclass(frozen=True)
class GroupedProduct:
    """Within each group, every row reads every column, with the weight at the sum of their offsets."""

    rows: Members
    columns: Members
    weights: Array

    @property
    def terms(self) -> int:
        return int(np.diff(self.rows.starts).astype(int) @ np.diff(self.columns.starts))


# Given a weight that has no parts: its stored numbers, flat and in the precision of the search.
Numbers = Callable[[Interval], Array]


def grouped_product(application: Application, numbers: Numbers) -> GroupedProduct:
    """The labels of its rows and columns are slots."""
    part = application.part
    layout = _by_positions if part.is_kernel else _by_rows if part.is_sparse else _as_one_group
    found = layout(part, application.rows, application.columns, numbers)
    return GroupedProduct(found.columns, found.rows, found.weights) if application.is_adjoint else found


def _as_one_group(weight: Interval, rows: Array, columns: Array, numbers: Numbers) -> GroupedProduct:
    height, width = weight.shape
    own_rows = Members.of(rows[None], np.arange(height) * width)
    return GroupedProduct(own_rows, Members.of(columns[None], np.arange(width)), numbers(weight))


def _by_positions(weight: Any, rows: Array, columns: Array, numbers: Numbers) -> GroupedProduct:
    """A group is one position of the window, and one group of channels."""
    geometry = weight.geometry
    groups, positions, terms = geometry.groups, math.prod(geometry.counts), geometry.table.shape[1]
    filters = np.arange(weight.kernel.shape[0]).reshape(groups, -1)
    own_rows = rows.reshape(groups, -1, positions).swapaxes(1, 2).reshape(groups * positions, -1)
    used = np.flatnonzero((own_rows != UNUSED).any(axis=1))
    own_columns = np.append(columns, np.int32(UNUSED)).take(geometry.windows[used])
    return GroupedProduct(
        Members.of(own_rows[used], filters[used // positions] * terms),
        Members.of(own_columns, np.arange(terms)),
        numbers(weight.kernel),
    )


def _by_rows(weight: Interval, rows: Array, columns: Array, numbers: Numbers) -> GroupedProduct:
    """Each row of a sparse matrix is a group of its own."""
    used = np.flatnonzero(rows != UNUSED)
    counts, places = weight.places_of_rows(used)
    slots = columns.take(weight.compressed.indices.take(places))
    is_used = slots != UNUSED
    starts = np.append(0, np.cumsum(is_used)).take(np.append(0, np.cumsum(counts))).astype(np.int32)
    own_rows = Members(np.arange(len(used) + 1, dtype=np.int32), rows[used], np.zeros(len(used), np.int32))
    return GroupedProduct(own_rows, Members(starts, slots[is_used], places[is_used].astype(np.int32)), numbers(weight))
