"""Bound C M^-1 C' for a large sparse matrix K = [[M, C'], [C, 0]], and show on the way that M is positive definite.

A factor R of K is only a suggestion. K - R R' is computed with bounded rounding, and Gershgorin's theorem shows that a
reserve on the diagonal outweighs what is left. As in `inertia.py`, only the indices that those eliminated
so far have touched are held in a dense matrix, the front. Here an index takes any free slot of it, so that the front
is never copied.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from nnverify.arithmetic.definite import with_diagonal
from nnverify.arithmetic.rounding import TINY, gamma, inflate
from nnverify.arrays import Array, Matrix

_PANEL = 256  # how many pivots are factorised together
_LEAST_RESERVE, _RESERVE_PER_SLIP = 1e-9, 8


@dataclass(frozen=True)
class Elimination:
    """K is `diagonal` + `lower` + `lower`'. Its last `corners` indices are those of C.

    The indices in the mask `first` are not coupled to each other. `order` lists the others, with C's last.
    """

    diagonal: Array
    lower: Matrix
    first: Array
    order: Array
    corners: int

    @cached_property
    def steps(self) -> Array:
        """Per index, the panel that eliminates it. C's come after the last, and the first ones have none."""
        pivots = len(self.order) - self.corners
        steps = np.full(len(self.diagonal), len(self.order), np.int32)
        steps[self.order] = np.append(np.arange(pivots) // _PANEL, np.full(self.corners, -(-pivots // _PANEL)))
        return steps

    @cached_property
    def columns(self) -> Matrix:
        """The first indices' rows of K, without the diagonal."""
        first = np.flatnonzero(self.first)
        return sparse.csr_array(self.lower[first] + self.lower[:, first].T)

    @cached_property
    def direct(self) -> Matrix:
        """The other indices' rows of K, without the diagonal and the first indices."""
        among = sparse.coo_array(self.lower[self.order][:, self.order])
        ends = self.order[np.maximum(among.row, among.col)].astype(np.int32), np.minimum(among.row, among.col)
        return sparse.csr_array((among.data, ends[::-1]), (len(self.order), len(self.diagonal)))

    @cached_property
    def homes(self) -> Array:
        """Per first index, the step at which its column is taken into the front."""
        homes = np.zeros(self.columns.shape[0], np.int32)
        touching = np.diff(self.columns.indptr) > 0
        homes[touching] = np.minimum.reduceat(self.steps[self.columns.indices], self.columns.indptr[:-1][touching])
        return homes

    @cached_property
    def arrivals(self) -> Array:
        """Per index, the step at which it joins the front."""
        arrivals = self.steps.copy()
        for rows, steps in ((self.columns, self.homes), (self.direct, self.steps[self.order])):
            np.minimum.at(arrivals, rows.indices, steps.repeat(np.diff(rows.indptr)))
        return arrivals

    @cached_property
    def width(self) -> int:
        """Of the front."""
        count = self.steps[self.order[-1]] + 2
        joined = np.bincount(self.arrivals[self.order], minlength=count)
        left = np.bincount(self.steps[self.order] + 1, minlength=count)
        return int(np.cumsum(joined - left).max())


def schur_bound(matrix: Elimination) -> Array | None:
    """A matrix that is >= C M^-1 C', or None if M is not shown to be positive definite. M's diagonal is near 1."""
    if not (np.all(matrix.diagonal[matrix.first] > TINY) and np.isfinite(matrix.lower.data).all()):
        return None
    front = _Front(matrix)
    last = int(matrix.steps[matrix.order[-1]])
    for step in range(last):
        if not front.eliminate(front.take_in(step)):
            return None
    return front.corner(front.take_in(last))


class _Front:
    """Its lower triangle holds what is left of K on the indices that have a slot."""

    def __init__(self, matrix: Elimination) -> None:
        self.matrix = matrix
        size = len(matrix.diagonal)
        self.entries = np.zeros((matrix.width, matrix.width), order="F")
        self.holders = np.full(matrix.width, size)  # the index in each slot; `size` for none
        self.slots = np.zeros(size, int)
        self.roots = matrix.diagonal[matrix.first] ** -0.5
        # An entry is a sum of at most `size` products, which `slip` turns into a bound on a row's rounding.
        self.slip = len(matrix.order) * gamma(size + 8)
        self.reserve = max(_RESERVE_PER_SLIP * self.slip, _LEAST_RESERVE)
        self.spare, self.needed = np.zeros((2, size + 1))  # the residual's diagonal, and the rest of its rows
        self.squares = np.zeros(size + 1)  # per index, the sum of its squares in R
        self.largest = np.append(np.abs(matrix.diagonal), 0)  # and its largest entry of K

    def take_in(self, step: int) -> Array:
        """Add the terms of K that begin at this step. Returns its indices."""
        matrix = self.matrix
        new = matrix.order[matrix.arrivals[matrix.order] == step]
        self.slots[new] = np.flatnonzero(self.holders == len(self.slots))[: len(new)]
        self.holders[self.slots[new]] = new
        places = np.flatnonzero(matrix.steps[matrix.order] == step)
        own = matrix.order[places]
        self.entries[self.slots[own], self.slots[own]] += matrix.diagonal[own]
        direct = sparse.coo_array(matrix.direct[places])
        ends = self.slots[own[direct.row]], self.slots[direct.col]
        self.entries[np.maximum(*ends), np.minimum(*ends)] += direct.data
        for indices in (own[direct.row], direct.col):
            np.maximum.at(self.largest, indices, np.abs(direct.data))
        entering = np.flatnonzero(matrix.homes == step)
        columns = matrix.columns[entering]
        touched, positions = _renumbered(self.slots[columns.indices], len(self.holders))
        if len(touched):
            block = sparse.csr_array((columns.data, positions, columns.indptr), (len(entering), len(touched))).toarray()
            block *= self.roots[entering, None]
            product = blas.dsyrk(1.0, block.T, lower=True)
            self.squares[self.holders[touched]] += product.diagonal()
            self.entries.T[np.ix_(touched, touched)] -= product.T
        return own

    def _columns(self, slots: Array) -> Array:
        columns = self.entries[:, slots] + self.entries[slots].T
        columns[slots, np.arange(len(slots))] = self.entries[slots, slots]
        return columns

    def eliminate(self, own: Array) -> bool:
        slots = self.slots[own]
        columns = self._columns(slots)
        root, failed = lapack.dpotrf(columns[slots] - self.reserve * np.eye(len(own)), lower=True)
        if failed:
            return False
        factor = blas.dtrsm(1.0, root, columns, side=True, lower=True, trans_a=True)
        factor[slots] = root
        self.entries = blas.dsyrk(-1.0, factor, 1.0, self.entries, lower=True, overwrite_c=True)
        self.squares[self.holders] += np.einsum("ij,ij->i", factor, factor)
        self.spare[own] = self.entries[slots, slots]
        self.entries[slots, slots] = 0
        residual = np.abs(self._columns(slots))
        self.needed[own] += residual.sum(axis=0)
        residual[slots] = 0
        self.needed[self.holders] += residual.sum(axis=1)
        self.entries[slots] = self.entries[:, slots] = 0
        self.holders[slots] = len(self.slots)
        return True

    def corner(self, own: Array) -> Array | None:
        # Rounding moves entry ij by at most gamma sqrt(size_i size_j), which is below a diagonal matrix.
        needed = inflate(self.needed + self.slip * (self.squares + self.largest), 2 * len(self.needed))
        pivots = self.matrix.order[: -len(own)]
        if not np.all(needed[pivots] < self.spare[pivots]):
            return None
        return with_diagonal(-self._columns(self.slots[own])[self.slots[own]], needed[own])


def _renumbered(numbers: Array, limit: int) -> tuple[Array, Array]:
    """The distinct numbers, rising, and the place of each number among them."""
    is_present = np.bincount(numbers, minlength=limit) > 0
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[numbers]
