"""Vectors in fixed point with hundreds of bits, for networks in which double precision loses every digit.

Values and weights are split into digits of 16 bits. A sum of products of such digits is an integer of at most 2^53, so
BLAS computes it exactly, in any order (Ozaki's error-free splitting). What is cut off goes into a radius.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, gamma, inflate, magnitude
from nnverify.arrays import Array

_WIDTH = 16  # bits of a digit
_HALF = 2 ** (_WIDTH - 1)  # no digit is larger in size
_MOST_TERMS = 2**53 // _HALF**2
_LARGEST = 2.0**500  # so that the unit of every place is a normal double


class OutOfRange(ArithmeticError):
    """A value or a sum is too large for digits, or a divisor may be zero."""


@dataclass(frozen=True)
class Digits:
    """All vectors within `rad` of the sum of `rows[i] * 2^(16 i - bits)`. The bits are a multiple of 16.

    Digits have either sign, so all rows below one are together worth less than 0.51 of a unit of that row.
    """

    rows: Array
    rad: Array
    bits: int

    @classmethod
    def of(cls, values: Interval, bits: int) -> "Digits":
        places = {place + bits // _WIDTH: row.astype(np.int64) for place, row in _split(values.mid, -bits // _WIDTH)}
        return _carried(places, inflate(values.radius() + 2.0**-bits), bits)

    @classmethod
    def of_fractions(cls, values: Sequence[Fraction], bits: int) -> "Digits":
        units = [(value.numerator << bits) // value.denominator for value in values]
        return _of_integers(units, np.full(len(units), 2.0**-bits), bits)

    @classmethod
    def zeros(cls, size: int, bits: int) -> "Digits":
        return _carried({}, np.zeros(size), bits)

    @property
    def rounded(self) -> Interval:
        """Return an enclosure in double precision. Its midpoints have the signs of the exact ones."""
        mid, size = np.zeros((2, len(self.rad)))
        for k, row in enumerate(self.rows):
            term = np.ldexp(row.astype(float), _WIDTH * k - self.bits)
            mid += term
            size += np.abs(term)
        return Interval(mid, inflate(self.rad + gamma(len(self.rows)) * size, 2))

    def __getitem__(self, places: Array) -> "Digits":
        return Digits(self.rows[:, places], self.rad[places], self.bits)

    def __neg__(self) -> "Digits":
        return Digits(-self.rows, self.rad, self.bits)

    def __add__(self, other: "Digits") -> "Digits":
        first, second = _padded([self, other])
        return _carried(dict(enumerate(first + second)), inflate(self.rad + other.rad), self.bits)

    def joined(self, *others: "Digits") -> "Digits":
        parts = [self, *others]
        return Digits(np.hstack(_padded(parts)), np.concatenate([part.rad for part in parts]), self.bits)

    def __mul__(self, other: "Digits") -> "Digits":
        """Return the entrywise product."""
        factors = ((place, row) for place, row in enumerate(other.rows, -other.bits // _WIDTH) if row.any())
        rad = self.rad * other.rounded.largest() + other.rad * self.rounded.largest()
        return self._product(((place, partial(np.multiply, row)) for place, row in factors), 1, inflate(rad, 3))

    def mapped(self, weight: Interval) -> "Digits":
        """Return `weight @ self`, for any kind of weight."""
        image: Digits = weight.with_parts(_ExactPart).forward(self)
        return image

    def _product(self, factors: Iterable[tuple[int, Callable[[Array], Array]]], terms: int, rad: Array) -> "Digits":
        """Return the image under a linear map, which is given as the map of each place of its digits.

        Products more than one place below the last row are left out. For one place of the map, they come to less than
        a unit of the last row for each term. So do all places below `-len(rows)` together, which need not be given.
        """
        if terms > _MOST_TERMS:
            raise OutOfRange
        rows, sums, cuts = self.rows.astype(float), defaultdict[int, Any](int), 1
        for place, apply in factors:
            skipped, cuts = max(0, -1 - place), cuts + 1
            if skipped < len(rows):
                for k, products in enumerate(apply(rows[skipped:]), place + skipped):
                    sums[k] += products.astype(np.int64)
        return _carried(sums, inflate(rad + cuts * terms * 2.0**-self.bits, 2), self.bits)

    def reciprocal(self, root: bool) -> "Digits":
        """Return 1 / self, or 1 / sqrt(self)."""
        near = self.rounded
        size = near.mid if root else np.abs(near.mid)
        if not np.all(size > 4 * near.radius()):
            raise OutOfRange
        units = sum(row.astype(object) << _WIDTH * k for k, row in enumerate(self.rows))
        quotients = list((1 << (3 if root else 2) * self.bits) // np.asarray(units))
        # Within a quarter of `size`, the slope is less than twice that at `size` itself.
        rad = 2 * self.rad / size / (np.sqrt(size) if root else size) + 2 * 2.0**-self.bits
        return _of_integers(list(map(math.isqrt, quotients)) if root else quotients, inflate(rad, 6), self.bits)


@dataclass(frozen=True)
class _ExactPart:
    """A matrix or a convolution that is applied to digits."""

    weight: Interval

    def forward(self, values: Digits) -> Digits:
        return self._applied(values, "forward")

    def backward(self, values: Digits) -> Digits:
        return self._applied(values, "backward")

    def _applied(self, values: Digits, way: str) -> Digits:
        weight, terms = self.weight, len(values.rad)
        rad = getattr(weight.sizes(), way)(magnitude(values.rad))
        if (radii := weight.radii()) is not None:
            rad = rad + getattr(radii.sizes(), way)(values.rounded.largest())
        (part,) = weight.parts()

        def with_entries(entries: Array) -> Interval:
            if not part.is_sparse:
                return weight.entrywise(lambda _: entries)
            return Interval(sparse.csr_array((entries, part.compressed.indices, part.compressed.indptr), part.shape))

        places = _split(part.compressed.data if part.is_sparse else part.mid, -len(values.rows))
        factors = ((place, getattr(with_entries(digits), way)) for place, digits in places)
        return values._product(factors, terms, inflate(rad, terms + 1))


def _split(values: Array, lowest: int) -> Iterator[tuple[int, Array]]:
    """Yield each place down to `lowest` with its digits, which count 2^(16 place). Half a last unit may be left."""
    rest = np.array(values, dtype=float)
    if not (largest := np.abs(rest).max(initial=0)) < _LARGEST:
        raise OutOfRange
    for place in range(math.frexp(largest)[1] // _WIDTH, lowest - 1, -1):
        digits = np.rint(rest * math.ldexp(1, -_WIDTH * place))
        if digits.any():
            rest -= digits * math.ldexp(1, _WIDTH * place)
            yield place, digits
        elif not rest.any():
            return


def _carried(sums: dict[int, Array], rad: Array, bits: int) -> Digits:
    """Return the digits of integers that are given by their row. Row -1 is rounded away."""
    carry, rows = np.zeros(len(rad), np.int64), list[Array]()
    if -1 in sums:
        carry, rad = (sums[-1] + _HALF) >> _WIDTH, inflate(rad + 2.0**-bits)
    while len(rows) <= max([0, *sums]) or carry.any():
        total = carry + sums.get(len(rows), 0)
        carry = (total + _HALF) >> _WIDTH
        rows.append((total - (carry << _WIDTH)).astype(np.int32))
    while len(rows) > 1 and not rows[-1].any():
        rows.pop()
    if _WIDTH * len(rows) - bits > math.log2(_LARGEST):
        raise OutOfRange
    return Digits(np.array(rows), rad, bits)


def _of_integers(units: Sequence[int], rad: Array, bits: int) -> Digits:
    rest, sums = np.array(units, object), dict[int, Array]()
    while np.any(abs(rest) > _HALF):
        sums[len(sums)] = (rest & (2 * _HALF - 1)).astype(np.int64)
        rest >>= _WIDTH
    return _carried(sums | {len(sums): rest.astype(np.int64)}, rad, bits)


def _padded(parts: Sequence[Digits]) -> list[Array]:
    """Return the rows of each, with as many for all."""
    count = max(len(part.rows) for part in parts)
    return [np.vstack([part.rows, np.zeros((count - len(part.rows), len(part.rad)), np.int32)]) for part in parts]
