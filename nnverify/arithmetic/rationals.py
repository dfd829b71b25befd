"""NumPy arrays of exact fractions, from python-flint."""

import math
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpz_mat

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Matrix, dense
from nnverify.errors import TooLargeError

LARGEST_MATRIX = 300
_GRID = 2**80
_from_float = np.frompyfunc(lambda value: fmpq(*float(value).as_integer_ratio()), 1, 1)


def exact(values: Matrix) -> Any:
    return _from_float(dense(values))


def parts(interval: Interval) -> tuple[Any, Any]:
    return exact(interval.mid), exact(interval.radius())


def product(left: Array, right: Array) -> Any:
    if left.ndim < 2 or right.ndim < 2 or 0 in left.shape or 0 in right.shape:
        return left @ right + fmpq(0)
    return np.array((fmpq_mat(left.tolist()) * fmpq_mat(right.tolist())).tolist(), dtype=object)


def _float_above(value: Any) -> float:
    value = fmpq(value)
    near = int(value.p) / int(value.q)
    return near if _from_float(near) >= value else math.nextafter(near, math.inf)


def above(values: Any) -> Any:
    """Round fractions up to floats."""
    return np.asarray(np.frompyfunc(_float_above, 1, 1)(values), dtype=float)[()]


def root_above(squares: Any) -> Any:
    """Return fractions that are upper bounds on the square roots."""
    roots = exact(np.sqrt(above(squares)) * (1 + 2.0**-50))
    assert np.all(roots * roots >= squares)
    return roots


def is_definite(matrix: Array) -> bool:
    """Return whether a symmetric matrix of fractions is proved positive definite.

    It is scaled and rounded to integers, with the rounding taken off the diagonal.
    It is positive definite if all its leading minors, the pivots of a fraction-free elimination, are positive.
    """
    size = len(matrix)
    if size > LARGEST_MATRIX:
        raise TooLargeError(
            f"the exact check handles matrices up to size {LARGEST_MATRIX}, and this proof has one of {size}"
        )
    if not size or not np.all(matrix.diagonal() > 0):
        return not size
    scale = exact(2.0 ** -np.round(np.log2(above(matrix.diagonal())) / 2))
    entries = np.frompyfunc(lambda value: (value * _GRID).floor(), 1, 1)(matrix * scale * scale[:, None])
    order, _, _, upper = fmpz_mat((entries - size * np.eye(size, dtype=int)).tolist()).fflu()
    return bool(order.is_one()) and all(upper[k, k] > 0 for k in range(size))
