"""The share of small blocks in the augmented Lagrangian of `low_rank.py`. Their moments are free unknowns."""

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.proof.conic.program import Program, factor_of


class BlockPenalty:
    """The penalty on the semidefinite blocks. Its vectors have an entry per program row, zero for scalar rows."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.scale = np.zeros(program.rows)
        largest = abs(program.matrix).max(axis=1).toarray().ravel()
        for group in program.blocks:
            size = largest[group.rows].reshape(group.count, -1).max(axis=1)
            self.scale[group.rows] = np.repeat(1 / np.where(size > 0, size, 1), group.triangle)
        self.table = sparse.csr_array(sparse.diags_array(self.scale) @ program.matrix[:, : program.moments])
        self.grams = np.zeros(program.rows)
        self.updated = np.zeros(program.rows)

    def __call__(self, moments: Array, penalty: float) -> tuple[float, Array]:
        """Return the cost and its gradient. `updated` becomes the Gram matrices of the next round."""
        shifted = self.grams - penalty * (self.table @ moments)
        self.updated = np.zeros(len(shifted))
        for group in self.program.blocks:
            factor = factor_of(group.matrices(shifted))
            self.updated[group.rows] = group.triangles(factor @ factor.mT)
        doubling = self.program.doubling
        cost = doubling @ (self.updated**2 - self.grams**2) / (2 * penalty)
        return float(cost), -((doubling * self.updated) @ self.table)
