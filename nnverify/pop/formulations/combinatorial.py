"""Problems on graphs and matrices."""

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Matrix
from nnverify.errors import InputError
from nnverify.pop.domains import plain_problem
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, CONTINUOUS, SIGN, Constraints, Problem


def _entries(matrix: Matrix, square: bool = True) -> Matrix:
    try:
        entries = sparse.coo_array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError("expected a matrix of numbers") from None
    if entries.ndim != 2 or 0 in entries.shape or (square and entries.shape[0] != entries.shape[1]):
        wanted = "a square matrix" if square else "a matrix"
        raise InputError(f"expected {wanted}, not one of shape {entries.shape}")
    if not np.isfinite(entries.data).all():
        raise InputError("the matrix has a NaN or infinite entry")
    return entries


def quadratic(matrix: Matrix, error: Array | float = 0.0) -> Polynomials:
    """Return the polynomial x' matrix x."""
    entries = _entries(matrix)
    return Polynomials.of(1, 0 * entries.row, np.column_stack([entries.row, entries.col]) + 1, entries.data, error)


def _edges(adjacency: Matrix) -> Matrix:
    pattern = _entries(adjacency) != 0
    return sparse.triu(pattern + pattern.T, 1, "coo")


def _on_simplex(objective: Polynomials, size: int, minimises: bool) -> Problem:
    total = Polynomials.monomials(np.arange(size) + 1).total()
    simplex = Constraints("simplex", 1 - total, equality=True)
    return plain_problem(objective, [simplex], np.full(size, CONTINUOUS), minimises=minimises, lower=0, upper=1)


def max_cut(weights: Matrix, binary: bool = False) -> Problem:
    """Maximise the weight of the edges between two sides. The edges are the entries above the diagonal.

    A side is -1 or 1, or with `binary` 0 or 1.
    """
    edges = sparse.triu(_entries(weights), 1, "coo")
    first = Polynomials.monomials(edges.row + 1)
    second = Polynomials.monomials(edges.col + 1)
    apart = first + second - 2 * first * second if binary else (1 - first * second) * 0.5
    return plain_problem((apart * edges.data).total(), [], np.full(edges.shape[0], BINARY if binary else SIGN))


def binary_quadratic(matrix: Matrix) -> Problem:
    """Minimise x' matrix x over x in {0, 1}."""
    return plain_problem(quadratic(matrix), [], np.full(_entries(matrix).shape[0], BINARY), minimises=True)


def stable_set(adjacency: Matrix) -> Problem:
    """Maximise the number of chosen vertices, no two of them adjacent."""
    edges = _edges(adjacency)
    apart = Constraints("edges", Polynomials.monomials(np.column_stack([edges.row, edges.col]) + 1), equality=True)
    size = edges.shape[0]
    return plain_problem(Polynomials.monomials(np.arange(size) + 1).total(), [apart], np.full(size, BINARY))


def max_clique(adjacency: Matrix) -> Problem:
    """Maximise x'Ax on the simplex. By Motzkin and Straus, the value is 1 - 1 / (size of the largest clique)."""
    edges = _edges(adjacency)
    return _on_simplex(quadratic(edges) * 2, edges.shape[0], minimises=False)


def copositivity(matrix: Matrix) -> Problem:
    """Minimise x' matrix x on the simplex. The matrix is copositive if the value is not negative.

    For A + I, with A an adjacency matrix, the value is 1 / (stability number).
    """
    return _on_simplex(quadratic(matrix), _entries(matrix).shape[0], minimises=True)


def positive_singular_value(matrix: Matrix) -> Problem:
    """Maximise |matrix x|^2 over unit vectors x >= 0."""
    factor = Interval(_entries(matrix, square=False).toarray())
    gram, size = factor.T @ factor, factor.shape[1]
    pairs = np.indices(gram.shape).reshape(2, -1).T + 1
    objective = Polynomials.of(1, 0 * pairs[:, 0], pairs, gram.mid.ravel(), gram.radius().ravel())
    sphere = Constraints("sphere", 1 - quadratic(sparse.eye_array(size)), equality=True)
    return plain_problem(objective, [sphere], np.full(size, CONTINUOUS), lower=0)
