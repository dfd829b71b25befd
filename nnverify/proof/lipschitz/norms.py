"""Upper bounds on the norms of a weight."""

import numpy as np

from nnverify.arithmetic.definite import congruence_bound, largest_eigenvalue_bound
from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval, gamma, inflate
from nnverify.arrays import Array

LARGEST_GRAM = 2500
_DENSE_SHARE = 0.03  # a fuller matrix is squared faster as a dense one


def round_up(value: Array, operations: int) -> Array:
    """Round up a product of magnitudes, which cannot underflow. Unlike `inflate`, leave an exact zero as it is."""
    return np.where(value == 0, 0.0, np.nan_to_num(value * (1 + gamma(operations)), nan=np.inf, posinf=np.inf))


def row_lengths(weight: Interval, euclidean: bool) -> Array:
    """Return upper bounds on the l2 or l1 norms of the rows."""
    ones, terms = np.ones(weight.shape[1]), weight.shape[1] + 2
    if euclidean:
        return round_up(np.sqrt(weight.folded().sizes().squares().forward(ones)), terms)
    return round_up(weight.sizes().forward(ones), terms)


def norm_by_sums(weight: Interval, arithmetic: Arithmetic) -> float:
    """Return an upper bound on the l2 norm, from the largest absolute sums of a row and of a column."""
    rows = float(arithmetic.run(row_lengths, weight, False).max(initial=0))
    columns = round_up(weight.sizes().backward(np.ones(weight.shape[0])), weight.shape[0] + 2).max(initial=0)
    return float(inflate(np.sqrt(inflate(rows * columns)))) if rows else 0.0


def spectral_norm(matrix: Interval, arithmetic: Arithmetic = FLOATS) -> float:
    """Return an upper bound on the l2 norm. It is close, unless the matrix is large."""
    rough = norm_by_sums(matrix, arithmetic)
    if rough == 0 or min(matrix.shape) > LARGEST_GRAM:
        return rough
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    wide = wide.densified() if wide.entries > _DENSE_SHARE * wide.shape[0] * wide.shape[1] else wide
    gram = arithmetic.run(congruence_bound, wide, np.ones(wide.shape[1]))
    return min(rough, float(inflate(np.sqrt(arithmetic.run(largest_eigenvalue_bound, gram)))))
