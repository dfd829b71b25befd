"""Many polynomials at once, as arrays of terms.

A term is a coefficient times a few atoms. Atom 0 is the constant 1; the others are a problem's variables and its
affine forms. Arithmetic tracks rounding: each true coefficient lies within `error` of `value`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, gamma, magnitude
from nnverify.arrays import Array, Matrix

_LARGEST_KEY = 2**62
_SHORT_LIMIT, _SHORT_STEPS = 2**16, 2**10  # a short number has at most 26 bits, so a product of two fits a float
_MOST_UNMERGED = 2**14  # terms
_FAR_FROM_UNDERFLOW = 1e-290


def widened(monomials: Array, width: int) -> Array:
    """Pad or trim monomials to this width. They are rows of atoms in rising order, so zeros pad on the left."""
    padding = np.zeros((*monomials.shape[:-1], max(0, width - monomials.shape[-1])), monomials.dtype)
    return np.concatenate([padding, monomials[..., max(0, monomials.shape[-1] - width) :]], axis=-1)


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """Return what `np.unique` does with an inverse, for rows of non-negative integers. The benchmarks compare them."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        base = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * base >= _LARGEST_KEY:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse


def _spans(starts: Array, counts: Array) -> Array:
    """Return the ranges start .. start + count, end to end."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def _is_short(values: Array) -> Array:
    """Mark the small multiples of a power of two, whose sums and products are exact."""
    return (np.abs(values) <= _SHORT_LIMIT) & (np.round(values * _SHORT_STEPS) == values * _SHORT_STEPS)


@dataclass(frozen=True)
class Polynomials:
    """`count` polynomials. Terms are sorted by `owner`."""

    count: int
    owner: Array
    atoms: Array
    value: Array
    error: Array

    __array_ufunc__ = None  # so that array * Polynomials comes here

    @classmethod
    def of(cls, count: int, owner: Any, atoms: Any, value: Any = 1.0, error: Any = 0.0) -> "Polynomials":
        owner = np.asarray(owner, dtype=np.int64)
        value, error = (np.broadcast_to(np.asarray(part, dtype=float), owner.shape) for part in (value, error))
        kept = np.flatnonzero((value != 0) | (error != 0))
        kept = kept[np.argsort(owner[kept], kind="stable")]
        atoms = np.sort(np.asarray(atoms, dtype=np.int64)[kept], axis=1)
        return cls(count, owner[kept], widened(atoms, max(1, atoms.any(axis=0).sum())), value[kept], error[kept])

    @classmethod
    def monomials(cls, atoms: Any) -> "Polynomials":
        """Return one monomial per row of atoms, or per atom of a vector."""
        atoms = np.asarray(atoms, dtype=np.int64)
        return cls.of(len(atoms), np.arange(len(atoms)), atoms[:, None] if atoms.ndim == 1 else atoms)

    @classmethod
    def constants(cls, values: Any, error: Any = 0.0) -> "Polynomials":
        count = np.size(values)
        return cls.of(count, np.arange(count), np.zeros((count, 1)), np.ravel(values), error)

    @classmethod
    def linear(cls, matrix: Matrix) -> "Polynomials":
        """Return `matrix @ atoms`, from atom 0 on."""
        terms = sparse.coo_array(matrix)
        return cls.of(terms.shape[0], terms.row, terms.col[:, None], terms.data)

    @classmethod
    def stack(cls, parts: Sequence["Polynomials"]) -> "Polynomials":
        starts = np.cumsum([0] + [part.count for part in parts])
        return cls._joined(int(starts[-1]), parts, starts)

    @classmethod
    def _joined(cls, count: int, parts: Sequence["Polynomials"], starts: Any) -> "Polynomials":
        width = max((part.atoms.shape[1] for part in parts), default=1)
        columns = [(p.owner + start, widened(p.atoms, width), p.value, p.error) for p, start in zip(parts, starts)]
        return cls.of(count, *map(np.concatenate, zip(*columns))) if parts else cls.constants([])

    @cached_property
    def term_degrees(self) -> Array:
        return np.count_nonzero(self.atoms, axis=1)

    @property
    def degrees(self) -> Array:
        result = np.zeros(self.count, int)
        np.maximum.at(result, self.owner, self.term_degrees)
        return result

    @property
    def degree(self) -> int:
        return int(self.term_degrees.max(initial=0))

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.owner, np.arange(self.count + 1))

    def __getitem__(self, rows: Any) -> "Polynomials":
        rows = np.atleast_1d(np.arange(self.count)[rows])
        counts = np.diff(self._starts)[rows]
        terms = _spans(self._starts[rows], counts)
        owner = np.repeat(np.arange(len(rows)), counts)
        return Polynomials(len(rows), owner, self.atoms[terms], self.value[terms], self.error[terms])

    def _paired(self, other: Any) -> tuple["Polynomials", "Polynomials"]:
        other = other if isinstance(other, Polynomials) else Polynomials.constants(other)
        (count,) = np.broadcast_shapes((self.count,), (other.count,))
        first, second = (part if part.count == count else part[np.zeros(count, int)] for part in (self, other))
        return first, second

    def __add__(self, other: Any) -> "Polynomials":
        parts = self._paired(other)
        return self._joined(parts[0].count, parts, (0, 0))

    def __neg__(self) -> "Polynomials":
        return Polynomials(self.count, self.owner, self.atoms, -self.value, self.error)

    def __sub__(self, other: Any) -> "Polynomials":
        return self + -self._paired(other)[1]

    def __rsub__(self, other: Any) -> "Polynomials":
        return -self + other

    def __mul__(self, other: Any) -> "Polynomials":
        left, right = self._paired(other)
        counts = np.diff(right._starts)[left.owner]
        a = np.repeat(np.arange(len(counts)), counts)
        b = _spans(right._starts[left.owner], counts)
        first = Interval(left.value[a], left.error[a])
        second = Interval(right.value[b], right.error[b])
        product = first * second
        by_two = (np.abs(np.frexp(first.mid)[0]) == 0.5) | (np.abs(np.frexp(second.mid)[0]) == 0.5)
        exact = (by_two & (np.abs(product.mid) > _FAR_FROM_UNDERFLOW)) | (_is_short(first.mid) & _is_short(second.mid))
        error = np.where(exact & (first.rad == 0) & (second.rad == 0), 0, product.radius())
        return self.of(left.count, left.owner[a], np.hstack([left.atoms[a], right.atoms[b]]), product.mid, error)

    __radd__ = __add__
    __rmul__ = __mul__

    def regrouped(self, owners: Array, count: int) -> "Polynomials":
        """Add polynomial k to number owners[k] of the result."""
        return self.of(count, owners[self.owner], self.atoms, self.value, self.error)

    def total(self) -> "Polynomials":
        return self.regrouped(np.zeros(self.count, int), 1)

    def with_atoms(self, atoms: Array) -> "Polynomials":
        return self.of(self.count, self.owner, atoms, self.value, self.error)

    def merged(self) -> "Polynomials":
        """Return the polynomials with like terms added up."""
        keys, group = unique_rows(np.column_stack([self.owner, self.atoms]))
        counts = np.bincount(group, minlength=len(keys))
        value = np.bincount(group, self.value, len(keys))
        error = np.bincount(group, self.error, len(keys))
        is_rounded = np.bincount(group, ~_is_short(self.value), len(keys)) > 0
        size = np.where(is_rounded, np.bincount(group, magnitude(self.value), len(keys)), 0)
        slip = gamma(int(counts.max(initial=0)))
        error = np.where(counts > 1, (error + slip * size) * (1 + slip), error)
        return self.of(self.count, keys[:, 0], keys[:, 1:], value, error)

    def substituted(self, table: "Polynomials") -> "Polynomials":
        """Replace each atom by its row of the table."""
        terms = self.constants(self.value, self.error)
        for column in self.atoms.T:
            terms = terms * table[column]
            if len(terms.value) > max(_MOST_UNMERGED, len(self.value)):  # (a + b)^n has n + 1 terms, not 2^n
                terms = terms.merged()
        return terms.regrouped(self.owner, self.count).merged()

    def supports(self) -> list[frozenset[int]]:
        """Return the atoms of each polynomial."""
        pieces = np.split(self.atoms, self._starts[1:-1]) if self.count else []
        return [frozenset(piece.ravel().tolist()) - {0} for piece in pieces]

    def __call__(self, atoms: Array) -> Array:
        return np.bincount(self.owner, self.value * atoms[self.atoms].prod(axis=1), self.count).astype(float)

    def jacobian(self, atoms: Array) -> Matrix:
        factors, width = atoms[self.atoms], self.atoms.shape[1]
        slopes = [self.value * np.delete(factors, k, axis=1).prod(axis=1) for k in range(width)]
        places = (np.tile(self.owner, width), self.atoms.T.ravel())
        return sparse.csr_array((np.concatenate(slopes), places), shape=(self.count, len(atoms)))
