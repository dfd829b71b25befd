"""The maximum of a quadratic on a box, by a shift that makes it concave."""

import numpy as np
from scipy import linalg

from nnverify.arithmetic.definite import inverse_form_bound, with_diagonal
from nnverify.arithmetic.rounding import Interval, gamma, inflate, sum_up, up
from nnverify.arrays import Array

# These settings steer the suggestions. No statement depends on their values.
_EVEN_SHARE, _BORDER_SHARE, _LEAST_SENSITIVITY = 1e-2, 1e-6, 1e-100  # the three parts of each variable's least shift
_SHIFT_GROWTH, _SHIFTS_TRIED, _STEPS_TRIED = 4.0, 30, 200


def quadratic_maximum(form: Interval, bounds: Array) -> float:
    """Return an upper bound on (1, v)' form (1, v) over |v| <= bounds, which may be infinite.

    A shift of the diagonal makes the form concave and is charged against the bounds. The maximum over all
    v is then a Schur complement.
    """
    if not np.isfinite(form.mid).all():
        return np.inf
    finite = np.isfinite(bounds)
    extent = np.concatenate([[1.0], np.where(finite, bounds, 0.0)])
    radius = form.radius()
    if finite.all():
        charge = inflate(extent @ inflate(radius @ extent, len(extent)), len(extent))
        pivot = Interval(-form.mid[1:, 1:])
        border = form.mid[1:, :1]
    else:
        # 2 r |v| <= r + r v^2 moves the uncertainty of the linear part to the diagonal.
        edge = np.maximum(radius[0, 1:], radius[1:, 0])
        charge = sum_up(radius[0, 0], edge)
        pivot = Interval(-form.mid[1:, 1:], with_diagonal(radius[1:, 1:].copy(), edge))
        border = form.mid[1:, :1]
    squares = inflate(extent[1:] ** 2)
    for shift in shifts(pivot.mid, border[:, 0], np.where(finite, squares, np.inf)):
        shifted = pivot.mid.copy()
        np.fill_diagonal(shifted, shifted.diagonal() + shift)
        applied = np.where(shift > 0, np.maximum(up(shifted.diagonal() - pivot.mid.diagonal()), 0), 0)
        peak = inverse_form_bound(Interval(shifted, pivot.rad), border)
        if peak is not None:
            return sum_up(form.mid[0, 0], peak, charge, inflate(applied * squares))
    return np.inf


def shifts(pivot: Array, border: Array, squares: Array) -> list[Array]:
    """Return diagonal shifts to try, best first; zero for unbounded variables. Any choice is sound."""
    size = len(pivot)
    finite = np.isfinite(squares)
    if not finite.any():
        return [np.zeros(size)]
    sensitivities = (np.abs(pivot.diagonal()) * np.where(finite, squares, 0))[finite]
    mean_pull = np.abs(border[finite]) @ np.sqrt(squares[finite]) / size
    floor = _EVEN_SHARE * sensitivities.mean() + _BORDER_SHARE * mean_pull + _LEAST_SENSITIVITY
    direction = np.zeros(size)
    direction[finite] = (sensitivities + floor) / squares[finite]
    price = float((sensitivities + floor).sum())
    least = 8 * size * gamma(size)
    best = _best_step(pivot, border, direction, price, least) if finite.all() else least
    return [direction * (best + least * (_SHIFT_GROWTH**power - 1)) for power in range(_SHIFTS_TRIED)]


def _best_step(pivot: Array, border: Array, direction: Array, price: float, least: float) -> float:
    """Minimise step * price + border' (pivot + step * diag(direction))^-1 border over step >= least."""
    scale = direction**-0.5
    scaled, pull = pivot * scale * scale[:, None], border * scale
    try:
        factor = np.linalg.cholesky(scaled + least * np.eye(len(pivot)))
        peak = linalg.cho_solve((factor.T, False), pull, check_finite=False)
        if peak @ peak <= price:
            return 2 * least
    except np.linalg.LinAlgError:
        pass
    if not np.isfinite(scaled).all():
        return least
    values, vectors = np.linalg.eigh(scaled)
    start = max(-values[0], 0.0) + 2 * least * max(1.0, abs(values[0]))
    steps = start + np.geomspace(least, np.linalg.norm(pull) / np.sqrt(price) + 2 * least, _STEPS_TRIED)
    costs = steps * price + (1 / (values + steps[:, None])) @ (pull @ vectors) ** 2
    return float(steps[np.argmin(costs)])
