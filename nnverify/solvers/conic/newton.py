"""Two ways to form a block's share of the Newton matrix, <F_u, W F_v W>, each with a rough time per block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Matrix
from nnverify.proof.conic.program import Blocks

_CHUNK_ENTRIES = 2**18
# Seconds, fitted to measurements. Only the ratio of the two routes' totals matters.
_PER_IMAGE, _PER_GATHERED, _PER_IMAGE_ENTRY, _PER_PRODUCT, _PER_TERM = 3e-7, 3e-9, 1.5e-9, 2e-10, 5e-10
_PER_BLOCK, _PER_TWO_PLACES = 1e-4, 8e-9


@dataclass(frozen=True)
class MatrixEntries:
    """The entries of the matrices F_u, in the order of their blocks. `slot` is u; `place` is in the lower triangle."""

    block: Array
    slot: Array
    place: Array
    value: Array

    def of_blocks(self, start: int, stop: int) -> slice:
        return slice(*np.searchsorted(self.block, [start, stop]))


class ByImages:
    """Form each W F_v W, as a thin product of the rows of W that F_v touches. For F_v with few entries."""

    @staticmethod
    def seconds(layout: Blocks, width: int, terms: MatrixEntries) -> float:
        longest = np.bincount(terms.block * width + terms.slot).max(initial=0)
        per_entry = _PER_IMAGE_ENTRY + _PER_PRODUCT * longest
        image = _PER_IMAGE + layout.size * (_PER_GATHERED * longest + layout.size * per_entry)
        return float(width * (image + _PER_TERM * len(terms.block) / layout.count))

    def __init__(self, layout: Blocks, width: int, terms: MatrixEntries) -> None:
        self.layout, self.width = layout, width
        below, beside = np.tril_indices(layout.size)
        self.triangle = below * layout.size + beside
        owner = terms.block * width + terms.slot
        order = np.argsort(owner, kind="stable")
        nth = np.empty_like(owner)
        nth[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
        # F_v is the sum of value * (e_a e_b' + e_b e_a'), padded with zeros to one length.
        ends = np.zeros((layout.count, width, nth.max(initial=0) + 1, 2), np.intp)
        values = np.zeros(ends.shape)
        halves = np.where((below == beside)[terms.place], terms.value / 2, terms.value)
        ends[terms.block, terms.slot, nth] = (terms.block * layout.size + np.stack([below, beside])[:, terms.place]).T
        values[terms.block, terms.slot, nth] = halves[:, None]
        self.left, self.right = (side.reshape(layout.count, width, -1) for side in (ends, ends[..., ::-1]))
        self.values = values.reshape(layout.count, width, -1, 1)
        self.slots_at_once = max(1, _CHUNK_ENTRIES // (layout.size * max(layout.size, self.left.shape[2])))
        self.chunks: list[tuple[slice, Matrix]] = []
        for start in range(0, layout.count, step := max(1, self.slots_at_once // width)):
            part = terms.of_blocks(start, start + step)
            count = min(step, layout.count - start)
            local = terms.block[part] - start
            places = (local * width + terms.slot[part], local * layout.triangle + terms.place[part])
            table = sparse.csr_array((2 * halves[part], places), shape=(count * width, count * layout.triangle))
            self.chunks.append((slice(start, start + count), table))

    def parts(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        rows = scaling.reshape(-1, self.layout.size)
        for blocks, table in self.chunks:
            count = blocks.stop - blocks.start
            result = np.empty((count, self.width, self.width))
            for start in range(0, self.width, self.slots_at_once):
                slots = slice(start, start + self.slots_at_once)
                left = rows.take(self.left[blocks, slots], axis=0) * self.values[blocks, slots]
                images = left.mT @ rows.take(self.right[blocks, slots], axis=0)
                lower = images.reshape(count, -1, self.layout.size**2).take(self.triangle, axis=2).mT
                result[:, :, slots] = (table @ lower.reshape(table.shape[1], -1)).reshape(count, self.width, -1)
            yield blocks, result


class ByPlaces:
    """Multiply entries of W for each two places in use. For large blocks that use few places, or dense F_v."""

    @staticmethod
    def seconds(layout: Blocks, width: int, terms: MatrixEntries) -> float:
        per_block = len(terms.block) / layout.count
        pairs = min(per_block, 4 * layout.size * width) * min(per_block, len(np.unique(terms.place)))
        return _PER_BLOCK + _PER_TWO_PLACES * pairs

    def __init__(self, layout: Blocks, width: int, terms: MatrixEntries) -> None:
        pairs = np.column_stack(np.tril_indices(layout.size))
        values = np.where(np.equal(*pairs.T)[terms.place], terms.value, 2 * terms.value)
        self.tables: list[tuple[Array, Matrix]] = []
        for part in (terms.of_blocks(k, k + 1) for k in range(layout.count)):
            used, local = np.unique(terms.place[part], return_inverse=True)
            table = sparse.csr_array((values[part], (terms.slot[part], local)), shape=(width, len(used)))
            self.tables.append((pairs[used], table))

    def parts(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        for k, (pairs, table) in enumerate(self.tables):
            yield slice(k, k + 1), pair_products(scaling[k], pairs, table)[None]


def pair_products(scaling: Array, pairs: Array, table: Matrix) -> Array:
    """Return T K T', where K[(a, b), (c, d)] = (W_ac W_bd + W_ad W_bc) / 2."""
    first, second = pairs.T
    on_first, on_second = scaling[:, first], scaling[:, second]
    result = np.zeros((table.shape[0], table.shape[0]))
    long_rows = np.diff(table.indptr) > 4 * len(scaling)
    for row in np.flatnonzero(long_rows):  # a dense quadratic: two matrix products are cheaper
        span = slice(table.indptr[row], table.indptr[row + 1])
        quadratic = np.zeros_like(scaling)
        quadratic[*pairs[table.indices[span]].T] = table.data[span]
        image = scaling @ (quadratic + quadratic.T) @ scaling
        result[row] = result[:, row] = table @ image[first, second] / 2
    short_rows = np.flatnonzero(~long_rows)
    if long_rows.any():
        used = np.unique(table[short_rows].indices)
        result[np.ix_(short_rows, short_rows)] = pair_products(scaling, pairs[used], table[short_rows][:, used])
        return result
    step = max(1, _CHUNK_ENTRIES // max(1, len(first)) * table.shape[0] // max(1, table.nnz))
    for start in range(0, table.shape[0], step):
        pointers = table.indptr[start : start + step + 1]
        span = slice(pointers[0], pointers[-1])
        a, b = pairs[table.indices[span]].T
        products = on_first[a]
        products *= on_second[b]
        products += on_second[a] * on_first[b]
        gather = sparse.csr_array((table.data[span] / 2, np.arange(len(a)), pointers - pointers[0]))
        result[start : start + step] = (table @ (gather @ products).T).T if len(a) else 0
    return result
