"""The conic program that every relaxation becomes, and what solvers return for it."""

import enum
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Matrix


@dataclass(frozen=True)
class Blocks:
    """`count` symmetric matrices of one size. Their lower triangles are consecutive rows from `start`."""

    start: int
    count: int
    size: int

    @property
    def triangle(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.count * self.triangle)

    def matrices(self, rows: Array) -> Array:
        """Fill the matrices from a vector with one entry per row of the program."""
        result = np.empty((self.count, self.size, self.size))
        below, beside = np.tril_indices(self.size)
        result[:, below, beside] = result[:, beside, below] = rows[self.rows].reshape(self.count, -1)
        return result

    def triangles(self, matrices: Array) -> Array:
        return np.ravel(matrices[:, *np.tril_indices(self.size)])


@dataclass(frozen=True)
class Program:
    """Maximise row 0 over moments y, with y[0] = 1, and a matrix X >= 0 that stands for (1, v)(1, v)'.

    Each row is a sum of terms, value * column. The first `len(limits)` columns are the moments. Column
    `len(limits) + p` is the entry `pairs[p]` of D X D', where D is the identity on top of `forms`.
    After row 0 come the rows that must be zero, those that must not be negative, and the blocks, which must be
    positive semidefinite and use moments only.

    For proofs: every point of the original problem gives a feasible (y, X), with |y| <= limits,
    |v| <= variable_limits, and each coefficient within `error` of `value`.
    """

    row: Array
    column: Array
    value: Array
    error: Array
    equalities: int
    inequalities: int
    blocks: tuple[Blocks, ...]
    limits: Array
    pairs: Array  # (P, 2)
    forms: Array  # (F, order of X); the order is 0 if there is no X
    variable_limits: Array

    @property
    def order(self) -> int:
        return self.forms.shape[1]

    @property
    def moments(self) -> int:
        return len(self.limits)

    @property
    def scalar_rows(self) -> int:
        return 1 + self.equalities + self.inequalities

    @property
    def rows(self) -> int:
        return self.blocks[-1].rows.stop if self.blocks else self.scalar_rows

    @cached_property
    def matrix(self) -> Matrix:
        shape = (self.rows, self.moments + len(self.pairs))
        matrix = sparse.csr_array((self.value, (self.row, self.column)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def doubling(self) -> Array:
        """Per row, how often it counts in an inner product of matrices."""
        parts = [np.tile(2.0 - np.equal(*np.tril_indices(group.size)), group.count) for group in self.blocks]
        return np.concatenate([np.ones(self.scalar_rows), *parts])

    def lifted(self, matrix: Array) -> Array:
        """Return D M D' for a symmetric M."""
        if not len(self.forms):
            return matrix
        side = self.forms @ matrix
        return np.block([[matrix, side.T], [side, side @ self.forms.T]])

    def quadratic(self, on_pairs: Array) -> Array:
        """Return the symmetric matrix Q with <Q, X> equal to this combination of the pairs."""
        size = self.order + len(self.forms)
        order = self.order
        half = sparse.csr_array((on_pairs / 2, tuple(self.pairs.T)), shape=(size, size))
        full = half + half.T
        result = full[:order, :order].toarray()
        if len(self.forms):
            cross = (full[:order, order:] + (full[order:, order:] @ self.forms).T / 2) @ self.forms
            result += cross + cross.T
        return result


class Status(enum.Enum):
    SOLVED = "solved"
    INACCURATE = "stopped short of full accuracy"
    OUT_OF_TIME = "out of time"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class Solution:
    """A solver's result. `multipliers` has one entry per row: 1 for the objective, and Gram matrices for the blocks.

    `estimate` is the solver's own, unproved, value. `factor` is a matrix U with X close to U U'.
    """

    status: Status
    multipliers: Array
    estimate: float
    moments: Array
    factor: Array
    iterations: int = 0


def factor_of(matrix: Array) -> Array:
    """Return U with U U' the positive part of the matrix, or of each in a stack."""
    if matrix.shape[-1] <= 1:
        return np.sqrt(np.maximum(matrix, 0))
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
