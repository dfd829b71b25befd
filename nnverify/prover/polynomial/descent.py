"""Local maxima of a polynomial, where `equal` is zero and `signed` is not negative, by SciPy's solvers."""

from functools import partial

import numpy as np
from scipy import linalg, sparse

from nnverify.arrays import Array, Matrix
from nnverify.pop.polynomials import Polynomials, unique_rows

TOLERANCE = 1e-8  # on a constraint, relative to its largest coefficient
_SLSQP_OPTIONS = {"maxiter": 200, "ftol": 1e-12}
_BFGS_OPTIONS = {"maxiter": 100, "ftol": 1e-15, "gtol": 1e-9}
_FIRST_PENALTY, _PENALTY_GROWTH, _ROUNDS = 10.0, 3, 14


def _values(rows: Polynomials, point: Array) -> Array:
    return rows(np.concatenate([[1.0], point]))


def _slopes(rows: Polynomials, point: Array) -> Matrix:
    return rows.jacobian(np.concatenate([[1.0], point]))[:, 1:]


def _dense_slopes(rows: Polynomials, point: Array) -> Array:
    return _slopes(rows, point).toarray()


def _independent(rows: Polynomials) -> Polynomials:
    """Drop the rows that are combinations of the others, on which SLSQP gives up."""
    if rows.count < 2 or not len(rows.value):
        return rows
    monomials, places = unique_rows(rows.atoms)
    table = sparse.coo_array((rows.value, (places, rows.owner)), shape=(len(monomials), rows.count)).toarray()
    triangle, order = linalg.qr(table, mode="r", pivoting=True)
    return rows[np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > TOLERANCE)])]


def by_slsqp(goal: Polynomials, equal: Polynomials, signed: Polynomials, bounds: Array, start: Array) -> Array:
    from scipy.optimize import minimize

    def cost(point: Array) -> tuple[float, Array]:
        return -_values(goal, point)[0], -_dense_slopes(goal, point)[0]

    constraints = [
        {"type": kind, "fun": partial(_values, rows), "jac": partial(_dense_slopes, rows)}
        for kind, rows in (("eq", _independent(equal)), ("ineq", signed))
        if rows.count
    ]
    return minimize(
        cost, start, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=_SLSQP_OPTIONS
    ).x


def by_penalties(goal: Polynomials, equal: Polynomials, signed: Polynomials, bounds: Array, start: Array) -> Array:
    """Find a local maximum by an augmented Lagrangian, for problems too large or too degenerate for dense SLSQP."""
    from scipy.optimize import minimize

    rows = Polynomials.stack([goal, equal, signed - TOLERANCE])
    floor = np.where(np.arange(rows.count) > equal.count, 0, -np.inf)
    weights = np.zeros(rows.count)
    point = start
    penalty = _FIRST_PENALTY

    def lagrangian(x: Array) -> tuple[float, Array]:
        found = _values(rows, x)
        updated = np.maximum(weights - penalty * found, floor)
        updated[0] = 1
        return float(updated[1:] @ updated[1:] / (2 * penalty) - found[0]), -(updated @ _slopes(rows, x))

    for _ in range(_ROUNDS):
        point = minimize(lagrangian, point, jac=True, method="L-BFGS-B", bounds=bounds, options=_BFGS_OPTIONS).x
        found = _values(rows, point)
        if np.abs(np.minimum(found, -floor)[1:]).max(initial=0) <= TOLERANCE:
            break
        weights = np.maximum(weights - penalty * found, floor)
        penalty *= _PENALTY_GROWTH
    return point
