"""The maximum over all v of a quadratic that is given in factored form:

    linear.v - sum of curvature v^2 + sum of on_square z^2,   with z = constants + A v.

With C and D the diagonals of the curvatures and of `on_squares`, and r the whole linear part, the maximum is a
constant plus r' M^-1 r / 4, provided that M = C - A' D A is positive definite. M is never formed. It is a Schur
complement of the matrix K = [[C, A'], [A, 1/D]], so it is positive definite exactly if K has no more negative
eigenvalues than D. `frontal.py` shows that, and uses the zeros that convolutions leave in A.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arithmetic.frontal import Bordered, least_corner
from nnverify.arithmetic.rounding import Interval, gamma, inflate, sum_up
from nnverify.arrays import Array, Matrix


@dataclass(frozen=True)
class Quadratic:
    """The quadratic above.

    `forms` holds the rows of A in blocks, each dense or sparse. The curvatures are positive, and no square is zero.
    Rounding of the linear part is charged against |v| <= `extents`, so the bound holds there. The first `inputs`
    variables are those that the first block reads.
    """

    curvatures: Array
    linear: Interval
    forms: list[Matrix]
    constants: Array
    on_squares: Array
    extents: Array
    inputs: int


def concave_maximum(quadratic: Quadratic, matrix_of: Callable[[Quadratic, Array], Bordered] | None = None) -> float:
    """Bound the quadratic's maximum, or return infinity unless it is shown to be concave.

    `matrix_of` may make a K whose C is more than a diagonal.
    """
    constants = Interval(quadratic.constants)
    pulls = Interval(2 * quadratic.on_squares) * constants  # the slopes of the squares at v = 0
    at_zero = Interval(quadratic.on_squares) * constants * constants
    terms = len(quadratic.constants) + len(quadratic.forms)
    start = 0
    linear = quadratic.linear.mid
    error = quadratic.linear.radius() + gamma(terms) * np.abs(linear)
    for block in quadratic.forms:
        block_pulls = pulls[start : (start := start + block.shape[0])]
        linear = linear + block_pulls.mid @ block
        error = error + (block_pulls.radius() + gamma(terms) * np.abs(block_pulls.mid)) @ abs(block)
    charge = inflate(inflate(error, terms) * quadratic.extents)
    negatives = int(np.count_nonzero(quadratic.on_squares < 0))
    corner = least_corner((matrix_of or _saddle_matrix)(quadratic, linear), negatives)
    return sum_up(at_zero.mid, at_zero.radius(), charge, np.inf if corner is None else inflate(corner / 4))


def _saddle_matrix(quadratic: Quadratic, linear: Array) -> Bordered:
    """Return K, bordered by the linear part. Dense rows of A join the border."""
    variables = len(quadratic.curvatures)
    sparse_rows = []
    dense_rows = []
    sparse_squares = []
    dense_squares = []
    start = 0
    for block in quadratic.forms:
        squares = quadratic.on_squares[start : (start := start + block.shape[0])]
        if sparse.issparse(block):
            sparse_rows.append(block)
            sparse_squares.append(squares)
        else:
            dense_rows.append(block)
            dense_squares.append(squares)
    diagonal = np.concatenate([quadratic.curvatures, *(1 / squares for squares in sparse_squares)])
    border = np.zeros((1 + sum(map(len, dense_squares)), len(diagonal)))
    np.concatenate([*dense_rows, linear[None]], out=border[:, :variables])
    border_diagonal = np.concatenate([*(1 / squares for squares in dense_squares), [0.0]])

    # Variables do not touch each other, so they can all go first. But where a layer has more unstable neurons than
    # there are inputs, a smaller matrix is left if those neurons go first instead of the inputs.
    first = np.arange(len(diagonal)) < variables
    if not sparse_rows:
        return Bordered(diagonal, None, border, border_diagonal, first, np.zeros(0, int))
    widest = sparse_rows[0]
    if widest.shape[0] > quadratic.inputs and widest.indices.max(initial=0) < quadratic.inputs:
        first[: quadratic.inputs] = False
        first[variables : variables + widest.shape[0]] = True
    below = sparse.vstack([sparse.csr_array((variables, variables)), *sparse_rows], "csr")
    below.resize((len(diagonal), len(diagonal)))
    order = np.argsort(_places(below, quadratic.inputs), kind="stable")
    return Bordered(diagonal, below, border, border_diagonal, first, order[~first[order]])


def _places(rows: Matrix, inputs: int) -> Array:
    """Return numbers that grow as a window moves down the image, for the inputs and for the rows that read them."""
    reads = sparse.csr_array((rows.indices < inputs, rows.indices, rows.indptr), rows.shape, np.float32)
    numbers = np.arange(rows.shape[0], dtype=np.float32)
    of_rows = (reads @ numbers) / np.maximum(reads.sum(axis=1), 1)
    of_inputs = (of_rows @ reads) / np.maximum(reads.sum(axis=0), 1)
    return np.where(numbers < inputs, of_inputs, of_rows)
