"""Prove that a large symmetric matrix K has few negative eigenvalues, once its corner is large enough.

If K - R S R' is positive definite, where S is a diagonal of signs, then K has at most as many eigenvalues that are not
positive as S has minus signs. R comes from an elimination of slightly reduced pivots, and is only a suggestion: what
is left of K is computed with bounded rounding, and Gershgorin's theorem shows that it is positive definite.

The elimination is frontal. Indices that lie near each other in the network are taken together, and only those that
they touch are held in a dense matrix, the front.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from nnverify.arithmetic.rounding import TINY, gamma, inflate, power_of_two_above, up
from nnverify.arrays import Array, Matrix

_PANEL, _WIDE_PANEL, _FEWEST_FOR_WIDE = 96, 320, 4000  # pivots that are factorised together
_CHUNK = 32  # indices that join the front together, so that it is copied in few blocks
_LEAST_RESERVE = 1e-10


@dataclass(frozen=True)
class Bordered:
    """The matrix [[diagonal + coupling + coupling', border'], [border, border_diagonal + border_coupling]].

    Both couplings are strict lower triangles, the first of them sparse; None stands for zero. The indices in the mask
    `first` are not coupled to each other, and `order` lists the others. The border's last `corners` are not eliminated.
    A diagonal entry may be off by one rounding. One that `is_balanced` is to be definite, and has no entry above 1.
    """

    diagonal: Array
    coupling: Matrix | None
    border: Array
    border_diagonal: Array
    first: Array
    order: Array
    border_coupling: Array | None = None
    corners: int = 1
    is_balanced: bool = False
    growth: float = 100  # the reserve allows a row's squares in R to add up to this many times its size in K


def least_corner(matrix: Bordered, negatives: int) -> Array | None:
    """Return a matrix that, added to the corner, leaves at most `negatives` eigenvalues that are not positive.

    Return None if that cannot be proved.
    """
    reduced = _Reduced(matrix)
    if not reduced.is_bounded:
        return None
    front = _Front(reduced, matrix.growth)
    negatives -= int(np.count_nonzero(reduced.signs < 0))
    for count in reduced.panels:
        front.take_in(count)
        negatives -= front.eliminate(count)
        if negatives < 0:
            return None
    front.take_in(matrix.corners)
    return front.corner() if negatives >= 0 else None


class _Reduced:
    """What is left of K after the `first` indices: diagonal + direct - columns' diag(signs) columns.

    Its indices are the `local` sparse ones and then the border, with the negative ones first in each panel. Each is
    scaled by a power of two, so that no entry of the first two terms is above 1.
    """

    def __init__(self, matrix: Bordered) -> None:
        first, self.local = np.flatnonzero(matrix.first), len(matrix.order)
        panel = _PANEL if self.local + len(matrix.border) < _FEWEST_FOR_WIDE else _WIDE_PANEL
        counts = self.local, len(matrix.border) - matrix.corners
        self.panels = [min(panel, count - start) for count in counts for start in range(0, count, panel)]
        kept = matrix.order[np.lexsort((matrix.diagonal[matrix.order] > 0, np.arange(self.local) // panel))]
        is_in_order = matrix.border_coupling is not None
        rim = slice(None) if is_in_order else np.argsort(matrix.border_diagonal >= 0, kind="stable")
        self.signs, roots = np.sign(matrix.diagonal[first]), np.abs(matrix.diagonal[first]) ** -0.5
        self.diagonal = np.concatenate([matrix.diagonal[kept], matrix.border_diagonal[rim]])
        border = matrix.border[rim]
        self.border_columns, self.border_direct = border.take(first, axis=1), border.take(kept, axis=1)
        self.border_columns *= roots
        self.among = np.tril(matrix.border_coupling, -1) if matrix.border_coupling is not None else None
        self.homes = np.full(len(first), self.local)  # the first index that each column touches
        self.squares = np.append(np.zeros(self.local), np.einsum("ij,ij->i", self.border_columns, self.border_columns))
        if matrix.coupling is not None and self.local:
            self.columns = (matrix.coupling[:, first][kept].T.tocsr() + matrix.coupling[first][:, kept]).T
            self.direct = _as_lower(matrix.coupling[kept][:, kept].tocoo())
            self.columns.data *= roots.repeat(np.diff(self.columns.indptr))
            self.squares[: self.local] = np.bincount(self.columns.indices, self.columns.data**2, self.local)
            touching = np.diff(self.columns.indptr) > 0
            self.homes[touching] = np.minimum.reduceat(self.columns.indices, self.columns.indptr[:-1][touching])
        self.scale = np.ones(len(self.diagonal))
        if not matrix.is_balanced:
            self._balance()
        parts = [self.diagonal, self.border_direct, self.among, self.direct.data if self.local else None]
        self.is_bounded = all(np.abs(part).max(initial=0) <= 1 for part in parts if part is not None)
        self.is_bounded &= bool(np.all(self.squares < TINY**-2) and np.all(self.scale > TINY))

    def _balance(self) -> None:
        """Scale each index by a power of two.

        A pivot that is small beside its neighbours makes their rows in R grow.
        """
        local, sizes = self.local, np.abs(self.diagonal) + self.squares
        if local:
            growth = self.direct.data**2 / sizes[:local].repeat(np.diff(self.direct.indptr))
            sizes[:local] += np.bincount(self.direct.indices, growth, local)
        sizes[local:] += np.square(self.border_direct) @ (1 / sizes[:local])
        if self.among is not None:
            sizes[local:] += np.square(self.among[:, :-1]) @ (1 / sizes[local:-1])
        self.scale = scale = 1 / power_of_two_above(np.sqrt(sizes))
        self.diagonal *= scale**2
        self.squares *= scale**2
        self.border_columns *= scale[local:, None]
        self.border_direct *= np.outer(scale[local:], scale[:local])
        if self.among is not None:
            self.among *= np.outer(scale[local:], scale[local:])
        if local:
            self.columns.data *= scale[self.columns.indices]
            self.direct.data *= scale[:local].repeat(np.diff(self.direct.indptr)) * scale[self.direct.indices]


def _as_lower(half: Matrix) -> Matrix:
    return sparse.csc_array((half.data, (np.maximum(half.row, half.col), np.minimum(half.row, half.col))), half.shape)


class _Front:
    """The lower triangle of what is left on the `members`: the border, and the indices that have been touched."""

    def __init__(self, reduced: _Reduced, growth: float) -> None:
        self.reduced, self.start = reduced, 0
        size = len(reduced.diagonal)
        self.members, rim = np.arange(reduced.local, size), size - reduced.local
        self.matrix = np.zeros((rim, rim), order="F") if reduced.among is None else np.asfortranarray(reduced.among)
        # An entry is a sum of at most this many products, which `slip` turns into a bound on a row's rounding.
        self.slip = size * gamma(len(reduced.signs) + size + 8)
        self.reserve = max(2 * growth * self.slip, _LEAST_RESERVE)
        self._places = np.zeros(size, int)  # of the members in the matrix
        self.spare = np.zeros(size)
        self.needed = np.zeros(size)  # the residual's diagonal, and the rest of its rows
        self.squares = 1 + reduced.squares  # per index, bounds its terms in K and its squares in R

    def take_in(self, count: int) -> None:
        """Add the terms of K that begin at the next `count` indices."""
        reduced = self.reduced
        panel = slice(self.start, self.start + count)
        entering = np.flatnonzero((panel.start <= reduced.homes) & (reduced.homes < panel.stop))
        block = reduced.border_columns[:, entering]
        if panel.start < reduced.local:
            columns = reduced.columns[:, entering]
            direct = reduced.direct[:, panel]
            self._widen(np.concatenate([np.arange(panel.start, panel.stop), columns.indices, direct.indices]))
            block = np.vstack([self._in_front(columns), block])
            self.matrix[:, :count] += np.vstack([self._in_front(direct), reduced.border_direct[:, panel]])
        self.matrix[np.diag_indices(count)] += reduced.diagonal[panel]
        if len(entering):
            self._subtract(block, reduced.signs[entering])

    def _in_front(self, columns: Matrix) -> Array:
        entries = (columns.data, self._places.take(columns.indices), columns.indptr)
        return sparse.csc_array(
            entries, (len(self.members) - len(self.reduced.border_direct), columns.shape[1])
        ).toarray()

    def _widen(self, touched: Array) -> None:
        local, old = self.reduced.local, self.matrix
        is_member = np.ones(len(self.spare), bool)
        is_member[:local] = (np.bincount(touched // _CHUNK, minlength=local // _CHUNK + 1) > 0).repeat(_CHUNK)[:local]
        is_member[self.members], is_member[: self.start] = True, False
        self._places = np.cumsum(is_member) - 1
        places, self.members = self._places[self.members], np.flatnonzero(is_member)
        self.matrix = np.zeros((len(self.members), len(self.members)), order="F")
        breaks = [0, *(np.flatnonzero(np.diff(places) > 1) + 1).tolist(), len(places)]
        runs = [(slice(a, b), slice(places[a], places[a] + b - a)) for a, b in itertools.pairwise(breaks)]
        for (columns, new_columns), (rows, new_rows) in itertools.combinations_with_replacement(runs, 2):
            self.matrix[new_rows, new_columns] = old[rows, columns]

    def _subtract(self, columns: Array, signs: Array) -> None:
        """Take away columns diag(signs) columns'."""
        for sign in np.unique(signs):
            part = np.ascontiguousarray(columns if np.all(signs == sign) else columns[:, signs == sign])
            self.matrix = blas.dsyrk(-sign, part.T, 1.0, self.matrix, trans=True, lower=True, overwrite_c=True)

    def eliminate(self, count: int) -> int:
        """Eliminate the next `count` indices, and return how many of their pivots are negative."""
        members, self.members = self.members, self.members[count:]
        panel = slice(self.start, self.start + count)
        expected = int(np.count_nonzero(self.reduced.diagonal[panel] < 0))
        factor, signs = _suggested_factor(self.matrix[:, :count], expected, self.reserve)
        self._subtract(factor, signs)
        self.squares[members] += np.einsum("ij,ij->i", factor, factor)
        residual = np.abs(self.matrix[:, :count])
        residual[:count] = np.tril(residual[:count], -1)
        self.spare[panel] = self.matrix.diagonal()[:count]
        self.needed[members] += residual.sum(axis=1)
        self.needed[panel] += residual.sum(axis=0)
        self.start = panel.stop
        self.matrix = self.matrix[count:, count:]
        return int(np.count_nonzero(signs < 0))

    def corner(self) -> Array | None:
        """Return what must be added to the corner, or None if the residual is not diagonally dominant."""
        # Rounding moves entry ij by at most gamma sqrt(squares_i squares_j), which is below a diagonal matrix.
        needed, scale = inflate(self.needed + self.slip * self.squares, 2 * len(self.needed)), self.reduced.scale
        corner = -np.tril(self.matrix) - np.tril(self.matrix, -1).T
        np.fill_diagonal(corner, up(np.maximum(corner.diagonal(), 0) + needed[self.start :]))
        corner /= np.outer(scale[self.start :], scale[self.start :])
        return corner if np.all(needed[: self.start] < self.spare[: self.start]) and np.isfinite(corner).all() else None


def _suggested_factor(columns: Array, negatives: int, reserve: float) -> tuple[Array, Array]:
    """Return R and signs such that R diag(signs) R' has about these first columns, less the reserve on the diagonal."""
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
    """Return a lower triangular R with R diag(signs) R' = matrix, or None. The first signs are the negative ones."""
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
