"""Prove that a large symmetric matrix K has few negative eigenvalues.

If K - R S R' is positive definite, where S is a diagonal of signs, then K has at most as many eigenvalues that are not
positive as S has minus signs. R comes from an elimination of slightly reduced pivots, and is only a suggestion: what
is left of K is computed with bounded rounding, and Gershgorin's theorem shows that it is positive definite.

The elimination is frontal. Indices that lie near each other in the network are taken together, and only those that
they touch are held in a dense matrix, the front.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from nnverify.arrays import Array, Matrix, dense
from nnverify.proof.rounding import TINY, gamma, inflate, power_of_two_above, up

_LEVEL = 320  # how many sparse indices enter a front together
_PANEL = 192  # the most pivots that are factorised together
_GROWTH = 100  # the reserve allows a row's squares in R to add up to this many times its size in K
_LEAST_RESERVE = 1e-10


@dataclass(frozen=True)
class Bordered:
    """The matrix [[diagonal + coupling, border'], [border, border_diagonal]]; `coupling` is sparse, or None for zero.

    The indices in the mask `first` are not coupled to each other. Diagonals may be off by a rounding.
    """

    diagonal: Array
    coupling: Matrix | None
    border: Array
    border_diagonal: Array
    first: Array


def least_corner(matrix: Bordered, negatives: int) -> float:
    """A number that, in the last entry of the diagonal, leaves at most `negatives` eigenvalues that are not positive.

    It is infinite if none is found.
    """
    reduced = _Reduced(matrix)
    if not reduced.is_finite:
        return np.inf
    front = _Front(reduced, negatives - int(np.count_nonzero(matrix.diagonal[matrix.first] < 0)))
    for level in reduced.levels():
        front.take_in(level)
        if not front.eliminate(level):
            return np.inf
    return front.corner()


class _Reduced:
    """What is left after the `first` indices: diagonal + direct - columns' signs columns.

    Its indices are the other sparse ones, in the order of elimination, and then the border. Each is scaled by a power
    of two, so that `sizes`, the sum of the absolute terms of its diagonal entry, is about 1.
    """

    def __init__(self, matrix: Bordered) -> None:
        first, kept = np.flatnonzero(matrix.first), _elimination_order(matrix)
        self.local, self.signs = len(kept), np.sign(matrix.diagonal[first])
        roots = np.abs(matrix.diagonal[first]) ** -0.5
        self.diagonal = np.concatenate([matrix.diagonal[kept], matrix.border_diagonal])
        self.border_columns, self.border_direct = matrix.border.take(first, axis=1), matrix.border.take(kept, axis=1)
        self.border_columns *= roots
        self.sizes = np.abs(self.diagonal)
        sizes, inverse = self.sizes.copy(), 1 / self.sizes[: self.local]
        sizes[self.local :] += np.einsum("ij,ij->i", self.border_columns, self.border_columns)
        sizes[self.local :] += np.square(self.border_direct) @ inverse
        if matrix.coupling is not None:
            rows = matrix.coupling[kept]
            self.columns, self.direct = rows[:, first], rows[:, kept]
            self.columns.data *= roots[self.columns.indices]
            sizes[: self.local] += self.columns.power(2).sum(axis=1)
            # A pivot that is small beside its neighbours' products makes their rows grow.
            sizes[: self.local] += self.direct.power(2) @ (1 / sizes[: self.local])
        self.is_finite = bool(np.all(sizes < 1 / TINY**2))
        self.scale = 1 / power_of_two_above(np.sqrt(sizes))
        self.diagonal *= self.scale**2
        self.border_columns *= self.scale[self.local :, None]
        self.border_direct *= np.outer(self.scale[self.local :], self.scale[: self.local])
        self.homes = np.full(len(first), self.local)  # the first index that each column touches
        if self.local:
            local_scale = self.scale[: self.local]
            self.columns.data *= local_scale.repeat(np.diff(self.columns.indptr))
            self.direct.data *= local_scale.repeat(np.diff(self.direct.indptr)) * local_scale[self.direct.indices]
            self.columns = sparse.csr_array(self.columns.T)
            touching = np.diff(self.columns.indptr) > 0
            self.homes[touching] = np.minimum.reduceat(self.columns.indices, self.columns.indptr[:-1][touching])

    def levels(self) -> Iterator[range]:
        for start in range(0, self.local, _LEVEL):
            yield range(start, min(start + _LEVEL, self.local))
        yield range(self.local, len(self.diagonal))


def _elimination_order(matrix: Bordered) -> Array:
    kept = np.flatnonzero(~matrix.first)
    if len(kept) > _LEVEL:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(matrix.coupling, symmetric_mode=True)
        kept = order[~matrix.first[order]]
    return kept


class _Front:
    """A dense part of what is left, on the indices `members`, and the account of the residual."""

    def __init__(self, reduced: _Reduced, negatives: int) -> None:
        self.reduced, self.negatives = reduced, negatives
        size = len(reduced.diagonal)
        self.members, self.matrix = np.zeros(0, int), np.zeros((0, 0))
        # An entry is a sum of at most this many products, which `slip` turns into a bound on a row's rounding.
        self.slip = size * gamma(len(reduced.signs) + size + 8)
        self.reserve = max(2 * _GROWTH * self.slip, _LEAST_RESERVE)
        self.spare, self.needed = np.zeros(size), np.zeros(size)
        self.squares = np.full(size, 2.0)  # per index, bounds its terms in K and its squares in R

    def take_in(self, level: range) -> None:
        """Add the entries of K that start in this level. Its own indices come first, the negative ones before all."""
        reduced, own = self.reduced, np.array(level)
        border = np.arange(reduced.local, len(reduced.diagonal))
        entering = np.flatnonzero((level.start <= reduced.homes) & (reduced.homes < level.stop))
        later = np.zeros(len(reduced.diagonal), bool)
        later[self.members] = later[border] = True
        is_local = level.start < reduced.local
        if is_local:
            columns, direct = reduced.columns[entering], reduced.direct[level.start : level.stop]
            later[columns.indices] = later[direct.indices] = True
        later[: level.stop] = False
        own = own[np.argsort(reduced.diagonal[own] >= 0, kind="stable")]
        members = np.concatenate([own, np.flatnonzero(later)])

        if is_local:
            nearby = members[: -len(border)]
            block = np.hstack([dense(columns[:, nearby]), reduced.border_columns[:, entering].T])
        else:
            block = reduced.border_columns[own - reduced.local][:, entering].T
        matrix = _signed_gram(block, -reduced.signs[entering])
        if is_local:
            side = np.vstack([dense(direct[:, nearby]).T, reduced.border_direct[:, level.start : level.stop]])
            side = side[:, own - level.start]
            matrix[:, : len(own)] += side
            matrix[: len(own), len(own) :] += side[len(own) :].T
        matrix[np.diag_indices(len(own))] += reduced.diagonal[own]
        places = np.zeros(len(later), int)
        places[members] = np.arange(len(members))
        matrix[np.ix_(places[self.members], places[self.members])] += self.matrix
        self.members, self.matrix = members, matrix

    def eliminate(self, level: range) -> bool:
        """All indices of the level but the matrix's last. False if there are too many negative pivots."""
        count = len(level) - 1 if level.stop == len(self.spare) else len(level)
        negative = int(np.count_nonzero(self.reduced.diagonal[self.members[:count]] < 0))
        for sign, left in ((-1.0, negative), (1.0, count - negative)):
            for start in range(0, left, _PANEL):
                if not self._eliminate_panel(min(_PANEL, left - start), sign):
                    return False
        return True

    def _eliminate_panel(self, count: int, expected_sign: float) -> bool:
        matrix, pivots = self.matrix, self.members[:count]
        if not np.isfinite(matrix[:count]).all():
            return False
        factor, signs = _suggested_factor(matrix[:, :count], expected_sign, self.reserve)
        self.negatives -= int(np.count_nonzero(signs < 0))
        matrix -= _signed_gram(factor.T, signs)
        self.squares[self.members] += np.einsum("ij,ij->i", factor, factor)
        self.spare[pivots] = matrix.diagonal()[:count]
        # The residual is symmetric up to rounding, so its part below the diagonal stands for both.
        residual = np.abs(np.tril(matrix[:, :count], -1))
        self.needed[self.members] += residual.sum(axis=1)
        self.needed[pivots] += residual.sum(axis=0)
        self.members, self.matrix = self.members[count:], matrix[count:, count:]
        return self.negatives >= 0

    def corner(self) -> float:
        # Rounding moves entry ij by at most gamma sqrt(squares_i squares_j), which is below a diagonal matrix.
        needed = inflate(self.needed + self.slip * self.squares, 2 * len(self.needed))
        if not np.all(needed[:-1] < self.spare[:-1]):
            return np.inf
        return float(inflate(np.maximum(up(needed[-1] - self.matrix[0, 0]), 0) / self.reduced.scale[-1] ** 2))


def _signed_gram(rows: Array, signs: Array) -> Array:
    """rows' diag(signs) rows, by symmetric products."""
    if np.all(signs > 0):
        return rows.T @ rows
    negative = rows[signs < 0] if np.any(signs > 0) else rows
    gram = negative.T @ negative
    np.negative(gram, out=gram)
    if np.any(signs > 0):
        positive = rows[signs > 0]
        gram += positive.T @ positive
    return gram


def _suggested_factor(columns: Array, expected_sign: float, reserve: float) -> tuple[Array, Array]:
    """R and signs such that R signs R' has about these first columns, less the reserve on the diagonal."""
    count = columns.shape[1]
    pivot = columns[:count] - reserve * np.eye(count)
    root, failed = lapack.dpotrf(expected_sign * pivot, lower=True, overwrite_a=True)
    if not failed:
        signs, inverse = np.full(count, expected_sign), lapack.dtrtri(root, lower=True)[0]
    else:  # a negative pivot may come early, and be made up for later
        values, vectors = np.linalg.eigh(pivot)
        lengths = np.sqrt(np.abs(values)) + TINY
        signs, root, inverse = np.where(values > 0, 1.0, -1.0), vectors * lengths, (vectors / lengths).T
    return np.vstack([root, columns[count:] @ (inverse.T * signs)]), signs
