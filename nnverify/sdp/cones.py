"""The cones of the interior-point method.

Each holds a stack of matrices P = F0 + F(w) that must be positive semidefinite, and knows the adjoint of F and
its share of the Newton matrix, <F_u, W F_v W>.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Matrix
from nnverify.sdp.program import Blocks, Program

_CHUNK_ENTRIES = 2**18


class BlockCone:
    """Matrices whose lower triangles are `offset + entries @ w`."""

    def __init__(self, size: int, offset: Array, entries: Matrix, moment_side: bool) -> None:
        self.layout = Blocks(0, entries.shape[0] // (size * (size + 1) // 2), size)
        self.entries, self.moment_side = sparse.csr_array(entries), moment_side
        self.offset = self.layout.matrices(offset)
        self.doubling = np.tile(2.0 - np.equal(*np.tril_indices(size)), self.layout.count)
        terms = self.entries.tocoo()
        block, place = np.divmod(terms.row.astype(np.int64), self.layout.triangle)
        keys, local = np.unique(block * entries.shape[1] + terms.col, return_inverse=True)
        owner, variable = np.divmod(keys, entries.shape[1])
        slot = np.arange(len(keys)) - np.searchsorted(owner, owner)
        width = int(slot.max(initial=0)) + 1
        self.variables = np.full((self.layout.count, width), -1)  # per block, padded
        self.variables[owner, slot] = variable
        places = len(np.unique(place))
        by_places = 1e-8 * places**2 + 1e-4 < size**2 * width * (6e-11 * width + 6e-9)
        terms = (block, slot[local], place, terms.data)
        self._tables = self._place_tables(*terms) if by_places else None
        self._chunks = [] if by_places else self._stacked_coefficients(*terms)

    def apply(self, w: Array) -> Array:
        return self.layout.matrices(self.entries @ w)

    def adjoint(self, matrices: Array) -> Array:
        return (self.layout.triangles(matrices) * self.doubling) @ self.entries

    def newton_parts(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        """Stacks of matrices over `variables`, for a range of blocks at a time."""
        size, width = self.layout.size, self.variables.shape[1]
        for k, (pairs, table) in enumerate(self._tables or []):
            yield slice(k, k + 1), pair_products(scaling[k], pairs, table)[None]
        for blocks, stacked in self._chunks:
            half = (stacked @ scaling[blocks].reshape(-1, size)).reshape(-1, width, size, size)
            yield blocks, half.reshape(-1, width, size**2) @ half.mT.reshape(-1, width, size**2).mT

    def _place_tables(self, block: Array, slot: Array, place: Array, value: Array) -> list[tuple[Array, Matrix]]:
        pairs, tables = np.column_stack(np.tril_indices(self.layout.size)), []
        ends = np.searchsorted(block, np.arange(self.layout.count + 1))
        for part in map(slice, ends[:-1], ends[1:]):
            used, local = np.unique(place[part], return_inverse=True)
            data = (value[part] * self.doubling[place[part]], (slot[part], local))
            tables.append((pairs[used], sparse.csr_array(data, shape=(self.variables.shape[1], len(used)))))
        return tables

    def _stacked_coefficients(
        self, block: Array, slot: Array, place: Array, value: Array
    ) -> list[tuple[slice, Matrix]]:
        """The matrices F_u on top of each other, block-diagonally, so that one product gives every F_u W."""
        count, size, width = self.layout.count, self.layout.size, self.variables.shape[1]
        below, beside = (side[place] for side in np.tril_indices(size))
        step = max(1, _CHUNK_ENTRIES // (width * max(size**2, width)))
        chunks = []
        for start in range(0, count, step):
            part = slice(*np.searchsorted(block, [start, start + step]))
            local, a, b = block[part] - start, below[part], beside[part]
            top, left, blocks = (local * width + slot[part]) * size, local * size, min(step, count - start)
            data = (np.tile(value[part] / (1 + (a == b)), 2), (np.r_[top + a, top + b], np.r_[left + b, left + a]))
            shape = (blocks * width * size, blocks * size)
            chunks.append((slice(start, start + blocks), sparse.coo_array(sparse.csr_array(data, shape=shape))))
        return chunks


class FormCone:
    """The dual matrix of X: minus the objective's quadratic, minus the multipliers times the rows' quadratics."""

    moment_side = False

    def __init__(self, program: Program, objective: Array, on_pairs: Matrix) -> None:
        self.program, self.on_pairs = program, sparse.csr_array(on_pairs)
        self.offset = -program.quadratic(objective)[None]
        self.variables = np.flatnonzero(np.diff(self.on_pairs.indptr))[None]
        used = np.unique(self.on_pairs.indices)
        self._pairs, self._table = program.pairs[used], self.on_pairs[self.variables[0]][:, used]

    def apply(self, w: Array) -> Array:
        return -self.program.quadratic(w @ self.on_pairs)[None]

    def adjoint(self, matrices: Array) -> Array:
        return -(self.on_pairs @ self.program.lifted(matrices[0])[*self.program.pairs.T])

    def newton_parts(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        yield slice(0, 1), pair_products(self.program.lifted(scaling[0]), self._pairs, self._table)[None]


def pair_products(scaling: Array, pairs: Array, table: Matrix) -> Array:
    """T K T', where K[(a, b), (c, d)] = (W_ac W_bd + W_ad W_bc) / 2."""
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
