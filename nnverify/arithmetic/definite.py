"""Proved statements about symmetric matrices. "A <= B" means that B - A is positive semidefinite.

Factorisations and eigenvalues only suggest; each statement rests on a residual whose rounding is bounded.
"""

import numpy as np
from scipy import linalg, sparse

from nnverify.arithmetic.rounding import TINY, Interval, gamma, inflate, sum_up, up
from nnverify.arrays import Array, dense

# These settings steer the suggestions. No statement depends on their values.
_LARGEST_FULL_SPECTRUM = 200
_LANCZOS_TOLERANCE, _LANCZOS_VECTORS, _LANCZOS_RESTARTS = 1e-6, 40, 12
_EIGENVALUE_MARGINS = (1e-11, 1e-8, 1e-5, 1e-2)


def with_diagonal(matrix: Array, extra: Array) -> Array:
    """Add to the diagonal in place, rounding upward."""
    np.fill_diagonal(matrix, up(matrix.diagonal() + extra))
    return matrix


def inverse_form_bound(pivot: Interval, border: Array) -> Array | None:
    """Return a matrix N with [[K, G], [G', N]] >= 0 for every symmetric K in `pivot`, so G' K^-1 G <= N.

    With K ~ R R' and G ~ R X, the block matrix is [R; X'] [R; X']' plus a residual. Gershgorin's theorem,
    with weights, shows that a small addition to the diagonal outweighs the residual.
    Returns None if K cannot be shown to be positive definite.
    """
    size, columns = border.shape
    diagonal = pivot.mid.diagonal()
    if not (np.all(diagonal > 0) and np.isfinite(pivot.mid).all() and np.isfinite(border).all()):
        return None
    if size == 0:
        return np.zeros((columns, columns))
    terms = size + columns
    weights = diagonal**-0.5
    uncertain = 0.0 if pivot.rad is None else inflate(pivot.rad @ weights, size)
    reserve = 3 * terms * gamma(terms) * diagonal + 2 * uncertain / weights
    try:
        factor = np.linalg.cholesky(pivot.mid - np.diag(reserve))
    except np.linalg.LinAlgError:
        return None
    solved = linalg.solve_triangular(factor, border, lower=True, check_finite=False)
    form = solved.T @ solved
    form = (form + form.T) / 2
    form_weights = (form.diagonal() + TINY) ** -0.5

    factor_size = np.abs(factor)
    solved_size = np.abs(solved)
    spread = inflate(weights @ factor_size + solved_size @ form_weights, terms)
    residual = pivot.mid - factor @ factor.T
    spare = residual.diagonal().copy()
    np.fill_diagonal(residual, 0)
    cross = np.abs(border - factor @ solved)
    underflow = TINY**2 * (weights.sum() + form_weights.sum())
    needed = np.abs(residual) @ weights + cross @ form_weights + gamma(size) * (factor_size @ spread)
    if not np.all(inflate((needed + uncertain + underflow) / weights, terms + 4) <= spare):
        return None
    extra = (weights @ cross + gamma(size) * (spread @ solved_size) + underflow) / form_weights
    form = with_diagonal(form, inflate(extra, terms + 4))
    return form if np.isfinite(form).all() else None


def congruence_bound(transform: Interval, shape: Array, is_lean: bool = False) -> Array:
    """Return a matrix that is >= T P T' for every T in `transform`. P >= 0 is a matrix, or a diagonal as a vector."""
    rows, terms = transform.shape
    matrix = transform.mid
    extent = inflate(np.sqrt(shape if shape.ndim == 1 else shape.diagonal()))
    if shape.ndim == 1:
        half = matrix @ sparse.diags_array(extent) if sparse.issparse(matrix) else matrix * extent
        product = dense(half @ half.T)
    else:
        product = dense(matrix @ dense(matrix @ shape).T)
    # |P_ij| <= extent_i extent_j, so the error is below an outer product, and that below a diagonal.
    # Rounding errors need half of `slip`, and the radii need one more `slip`. The rest of the factor 2 is spare, and
    # `is_lean` halves that spare part.
    slip = gamma(2 * terms)
    error = (1.75 if is_lean else 2) * slip * inflate(abs(matrix) @ extent, terms) ** 2
    if transform.rad is not None:
        error = error + inflate(transform.rad @ extent, terms) ** 2 * (1 + 1 / slip)
    return with_diagonal((product + product.T) / 2, inflate(rows * error, 4))


def largest_eigenvalue_estimate(matrix: Array) -> float:
    """Estimate the largest eigenvalue, by Lanczos for a large matrix. Nothing is proved."""
    size = len(matrix)
    if size > _LARGEST_FULL_SPECTRUM:
        from scipy.sparse.linalg import ArpackError, eigsh

        try:
            start = np.random.default_rng(0).standard_normal(size)
            values, _ = eigsh(
                matrix, 1, which="LA", v0=start, tol=_LANCZOS_TOLERANCE, ncv=_LANCZOS_VECTORS, maxiter=_LANCZOS_RESTARTS
            )
            return float(values[0])
        except ArpackError:
            pass
    return float(np.linalg.eigvalsh(matrix)[-1])


def largest_eigenvalue_bound(matrix: Array) -> float:
    """Return a proved upper bound on the largest eigenvalue of a positive semidefinite matrix."""
    trace = sum_up(matrix.diagonal())
    if len(matrix) > 1 and np.isfinite(matrix).all():
        estimate = largest_eigenvalue_estimate(matrix)
        for margin in _EIGENVALUE_MARGINS:
            level = estimate * (1 + margin)
            gap = Interval(level * np.eye(len(matrix))) - Interval(matrix)
            if inverse_form_bound(gap, np.zeros((len(matrix), 0))) is not None:
                return min(level, trace)
    return trace
