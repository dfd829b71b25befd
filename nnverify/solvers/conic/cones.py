"""The cones of the interior-point method.

Each holds a stack of matrices P = F0 + F(w) that must be positive semidefinite, and knows the adjoint of F and
its share of the Newton matrix, <F_u, W F_v W>.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Matrix
from nnverify.proof.conic.program import Blocks, Program
from nnverify.solvers.conic.newton import ByImages, ByPlaces, MatrixEntries, pair_products


class BlockCone:
    """Matrices whose lower triangles are `offset + entries @ w`."""

    def __init__(self, size: int, offset: Array, entries: Matrix, moment_side: bool) -> None:
        self.layout = Blocks(0, entries.shape[0] // (size * (size + 1) // 2), size)
        self.entries = sparse.csr_array(entries)
        self.moment_side = moment_side
        self.offset = self.layout.matrices(offset)
        self.doubling = np.tile(np.where(np.equal(*np.tril_indices(size)), 1.0, 2.0), self.layout.count)
        terms = self.entries.tocoo()
        block, place = np.divmod(terms.row.astype(np.int64), self.layout.triangle)
        keys, local = np.unique(block * entries.shape[1] + terms.col, return_inverse=True)
        owner, variable = np.divmod(keys, entries.shape[1])
        slot = np.arange(len(keys)) - np.searchsorted(owner, owner)
        width = int(slot.max(initial=0)) + 1
        self.variables = np.full((self.layout.count, width), -1)  # per block, padded
        self.variables[owner, slot] = variable
        block_entries = MatrixEntries(block, slot[local], place, terms.data)
        by_images = ByImages.seconds(self.layout, width, block_entries) < ByPlaces.seconds(
            self.layout, width, block_entries
        )
        route = ByImages if by_images else ByPlaces
        self.newton_parts = route(self.layout, width, block_entries).parts  # matrices over `variables`

    def apply(self, w: Array) -> Array:
        return self.layout.matrices(self.entries @ w)

    def adjoint(self, matrices: Array) -> Array:
        return (self.layout.triangles(matrices) * self.doubling) @ self.entries


class FormCone:
    """The dual matrix of X: minus the objective's quadratic, minus the multipliers times the rows' quadratics."""

    moment_side = False

    def __init__(self, program: Program, objective: Array, on_pairs: Matrix) -> None:
        self.program = program
        self.on_pairs = sparse.csr_array(on_pairs)
        self.offset = -program.quadratic(objective)[None]
        self.variables = np.flatnonzero(np.diff(self.on_pairs.indptr))[None]
        used = np.unique(self.on_pairs.indices)
        self._pairs = program.pairs[used]
        self._table = self.on_pairs[self.variables[0]][:, used]

    def apply(self, w: Array) -> Array:
        return -self.program.quadratic(w @ self.on_pairs)[None]

    def adjoint(self, matrices: Array) -> Array:
        return -(self.on_pairs @ self.program.lifted(matrices[0])[*self.program.pairs.T])

    def newton_parts(self, scaling: Array) -> Iterator[tuple[slice, Array]]:
        yield slice(0, 1), pair_products(self.program.lifted(scaling[0]), self._pairs, self._table)[None]
