"""Prove that a large symmetric matrix K has few negative eigenvalues.

If K - R S R' is positive definite, where S is a diagonal of signs, then K has at most as many eigenvalues that are not
positive as S has minus signs. R comes from an elimination of slightly reduced pivots, and is only a suggestion: what
is left of K is computed with bounded rounding, and Gershgorin's theorem shows that it is positive definite.

The elimination is frontal. Indices that lie near each other in the network are taken together, and only those that
they touch are held in a dense matrix, the front.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from nnverify.arithmetic.rounding import TINY, gamma, inflate, power_of_two_above, up
from nnverify.arrays import Array, Matrix

_PANEL = 96  # how many pivots are factorised together
_GROWTH = 100  # the reserve allows a row's squares in R to add up to this many times its size in K
_LEAST_RESERVE = 1e-10


@dataclass(frozen=True)
class Bordered:
    """The matrix [[diagonal + coupling, border'], [border, border_diagonal]]; `coupling` is sparse, or None for zero.

    The indices in the mask `first` are not coupled to each other, and `order` lists the others. A diagonal entry
    may be off by one rounding.
    """

    diagonal: Array
    coupling: Matrix | None
    border: Array
    border_diagonal: Array
    first: Array
    order: Array


def least_corner(matrix: Bordered, negatives: int) -> float:
    """A number that, in the last entry of the diagonal, leaves at most `negatives` eigenvalues that are not positive.

    It is infinite if none is found.
    """
    reduced = _Reduced(matrix)
    if not reduced.is_finite:
        return np.inf
    front = _Front(reduced)
    negatives -= int(np.count_nonzero(reduced.signs < 0))
    for count in reduced.panels:
        front.take_in(count)
        negatives -= front.eliminate(count)
        if negatives < 0:
            return np.inf
    front.take_in(1)
    return front.corner()


class _Reduced:
    """What is left of K after the `first` indices: diagonal + direct - columns' diag(signs) columns.

    Its indices are the `local` sparse ones and then the border, with the negative ones first in each panel. Each is
    scaled by a power of two, so that the absolute terms of its diagonal entry add up to at most 1.
    """

    def __init__(self, matrix: Bordered) -> None:
        first = np.flatnonzero(matrix.first)
        self.local = len(matrix.order)
        self.panels = [*_panel_sizes(self.local), *_panel_sizes(len(matrix.border) - 1)]
        kept = matrix.order[np.lexsort((matrix.diagonal[matrix.order] > 0, np.arange(self.local) // _PANEL))]
        rim = np.argsort(matrix.border_diagonal >= 0, kind="stable")
        self.signs = np.sign(matrix.diagonal[first])
        roots = np.abs(matrix.diagonal[first]) ** -0.5
        self.diagonal = np.concatenate([matrix.diagonal[kept], matrix.border_diagonal[rim]])
        border = matrix.border[rim]
        self.border_columns = border.take(first, axis=1)
        self.border_direct = border.take(kept, axis=1)
        self.border_columns *= roots

        sizes = np.abs(self.diagonal)
        local_sizes = sizes[: self.local]
        border_sizes = sizes[self.local :]
        if matrix.coupling is not None:
            rows = matrix.coupling[kept]
            self.columns = rows[:, first]
            self.direct = sparse.tril(rows[:, kept], format="csc")
            self.columns.data *= roots[self.columns.indices]
            local_sizes += _squared(self.columns).sum(axis=1)
            # A pivot that is small beside its neighbours makes their rows in R grow.
            local_sizes += _squared(self.direct) @ (1 / local_sizes)
        border_sizes += np.einsum("ij,ij->i", self.border_columns, self.border_columns)
        border_sizes += np.square(self.border_direct) @ (1 / local_sizes)
        self.is_finite = bool(np.all(sizes < TINY**-2))
        self.scale = 1 / power_of_two_above(np.sqrt(sizes))
        self.diagonal *= self.scale**2
        self.border_columns *= self.scale[self.local :, None]
        self.border_direct *= np.outer(self.scale[self.local :], self.scale[: self.local])
        self.homes = np.full(len(first), self.local)  # the first index that each column touches
        if self.local:
            self._scale_sparse_parts()

    def _scale_sparse_parts(self) -> None:
        scale = self.scale[: self.local]
        self.columns.data *= scale.repeat(np.diff(self.columns.indptr))
        self.direct.data *= scale.repeat(np.diff(self.direct.indptr)) * scale[self.direct.indices]
        self.columns = self.columns.tocsc()
        touching = np.diff(self.columns.indptr) > 0
        self.homes[touching] = np.minimum.reduceat(self.columns.indices, self.columns.indptr[:-1][touching])


def _panel_sizes(count: int) -> list[int]:
    return [min(_PANEL, count - start) for start in range(0, count, _PANEL)]


def _squared(matrix: Matrix) -> Matrix:
    return type(matrix)((np.square(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


class _Front:
    """The lower triangle of what is left on the local indices from `start` to `reach`, and on the border."""

    def __init__(self, reduced: _Reduced) -> None:
        self.reduced = reduced
        self.start = 0
        self.reach = 0
        size = len(reduced.diagonal)
        self.matrix = np.zeros((size - reduced.local, size - reduced.local), order="F")
        # An entry is a sum of at most this many products, which `slip` turns into a bound on a row's rounding.
        self.slip = size * gamma(len(reduced.signs) + size + 8)
        self.reserve = max(2 * _GROWTH * self.slip, _LEAST_RESERVE)
        self.spare = np.zeros(size)
        self.needed = np.zeros(size)  # the residual's diagonal, and the rest of its rows
        self.squares = np.full(size, 2.0)  # per index, bounds its terms in K and its squares in R

    @property
    def members(self) -> Array:
        return np.r_[self.start : self.reach, max(self.start, self.reduced.local) : len(self.spare)]

    def take_in(self, count: int) -> None:
        """Add the terms of K that begin at the next `count` indices."""
        reduced = self.reduced
        own = slice(self.start, self.start + count)
        entering = np.flatnonzero((own.start <= reduced.homes) & (reduced.homes < own.stop))
        block = reduced.border_columns[:, entering]
        if own.start < reduced.local:
            columns = reduced.columns[:, entering]
            direct = reduced.direct[:, own]
            self._widen(max(own.stop, columns.indices.max(initial=0) + 1, direct.indices.max(initial=0) + 1))
            block = np.vstack([self._in_front(columns), block])
            self.matrix[:, :count] += np.vstack([self._in_front(direct), reduced.border_direct[:, own]])
        self.matrix[np.diag_indices(count)] += reduced.diagonal[own]
        if len(entering):
            self._subtract(block, reduced.signs[entering])

    def _in_front(self, columns: Matrix) -> Array:
        entries = (columns.data, columns.indices - self.start, columns.indptr)
        return sparse.csc_array(entries, (self.reach - self.start, columns.shape[1])).toarray()

    def _widen(self, reach: int) -> None:
        old = self.matrix
        held = self.reach - self.start
        added = max(0, reach - self.reach)
        self.matrix = np.zeros((len(old) + added, len(old) + added), order="F")
        self.reach = self.reach + added
        self.matrix[:held, :held] = old[:held, :held]
        self.matrix[held + added :, :held] = old[held:, :held]
        self.matrix[held + added :, held + added :] = old[held:, held:]

    def _subtract(self, columns: Array, signs: Array) -> None:
        """Take away columns diag(signs) columns'."""
        for sign in np.unique(signs):
            part = np.ascontiguousarray(columns if np.all(signs == sign) else columns[:, signs == sign])
            self.matrix = blas.dsyrk(-sign, part.T, 1.0, self.matrix, trans=True, lower=True, overwrite_c=True)

    def eliminate(self, count: int) -> int:
        """The next `count` indices. Returns how many of their pivots are negative."""
        members = self.members
        own = slice(self.start, self.start + count)
        expected = int(np.count_nonzero(self.reduced.diagonal[own] < 0))
        factor, signs = _suggested_factor(self.matrix[:, :count], expected, self.reserve)
        self._subtract(factor, signs)
        self.squares[members] += np.einsum("ij,ij->i", factor, factor)
        residual = np.abs(self.matrix[:, :count])
        residual[:count] = np.tril(residual[:count], -1)
        self.spare[own] = self.matrix.diagonal()[:count]
        self.needed[members] += residual.sum(axis=1)
        self.needed[own] += residual.sum(axis=0)
        self.start = own.stop
        self.matrix = self.matrix[count:, count:]
        return int(np.count_nonzero(signs < 0))

    def corner(self) -> float:
        # Rounding moves entry ij by at most gamma sqrt(squares_i squares_j), which is below a diagonal matrix.
        needed = inflate(self.needed + self.slip * self.squares, 2 * len(self.needed))
        if not np.all(needed[:-1] < self.spare[:-1]):
            return np.inf
        return float(inflate(np.maximum(up(needed[-1] - self.matrix[0, 0]), 0) / self.reduced.scale[-1] ** 2))


def _suggested_factor(columns: Array, negatives: int, reserve: float) -> tuple[Array, Array]:
    """R and signs such that R diag(signs) R' has about these first columns, less the reserve on the diagonal."""
    count = columns.shape[1]
    pivot = np.nan_to_num(columns[:count]) - reserve * np.eye(count)
    root = _signed_root(pivot, negatives)
    if root is not None:
        signs = np.where(np.arange(count) < negatives, -1.0, 1.0)
        inverse = lapack.dtrtri(root, lower=True)[0]
    else:  # a negative pivot may come early, and be made up for later
        values, vectors = np.linalg.eigh(np.clip(pivot, -1 / TINY, 1 / TINY))
        lengths = np.sqrt(np.abs(values)) + TINY
        signs = np.where(values > 0, 1.0, -1.0)
        root = vectors * lengths
        inverse = (vectors / lengths).T
    return np.vstack([root, columns[count:] @ (inverse.T * signs)]), signs


def _signed_root(matrix: Array, negatives: int) -> Array | None:
    """A lower triangular R with R diag(signs) R' = matrix, where the first signs are negative, if there is one."""
    root = np.zeros_like(matrix)
    top = slice(negatives)
    rest = slice(negatives, None)
    if negatives:
        root[top, top], failed = lapack.dpotrf(-matrix[top, top], lower=True)
        if failed:
            return None
        root[rest, top] = -matrix[rest, top] @ lapack.dtrtri(root[top, top], lower=True)[0].T
    if negatives < len(matrix):
        root[rest, rest], failed = lapack.dpotrf(matrix[rest, rest] + root[rest, top] @ root[rest, top].T, lower=True)
    return None if failed else root
