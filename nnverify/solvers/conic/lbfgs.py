"""Limited-memory BFGS. SciPy's works in float64 and spends more per step than our objectives cost."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from nnverify.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]


def minimise(
    objective: Objective, start: Array, steps: int, stop: Callable[[], bool], first_step: float = 1.0, memory: int = 8
) -> Array:
    """The objective may return infinity outside its domain. `stop` is asked after each accepted step."""
    point = start
    value, gradient = objective(point)
    history = np.zeros((2 * memory, len(start)), start.dtype)  # moves, then gradient changes
    inner = np.zeros((2 * memory, memory))
    order: list[int] = []
    scale = first_step
    blur = 10 * float(np.finfo(start.dtype).eps)
    for _ in range(steps):
        direction = -scale * gradient
        if order:
            direction -= _correction(history, inner, np.array(order), gradient, scale)
        slope = float(gradient @ direction)
        length = 1.0
        for _ in range(25):
            move = length * direction
            trial, trial_gradient = objective(point + move)
            if trial <= value + 1e-4 * length * slope:
                break
            # Near the optimum, rounding hides the decrease in the values but not in the slopes.
            if trial <= value + blur * abs(value) and trial_gradient @ direction <= -0.8 * slope:
                break
            bend = trial - value - length * slope
            length *= min(0.5, max(0.1, -slope * length / (2 * bend))) if 0 < bend < np.inf else 0.3
        else:
            return point
        change = trial_gradient - gradient
        point = point + move
        value = trial
        gradient = trial_gradient
        curvature = float(move @ change)
        size = float(change @ change)
        if curvature > 1e-7 * np.sqrt(size * float(move @ move)):
            slot = order.pop(0) if len(order) == memory else len(order)
            order.append(slot)
            history[slot], history[memory + slot] = move, change
            inner[:, slot] = history @ change
            inner[memory + slot] = inner[memory:, slot]
            scale = curvature / size
        if stop() or not slope < 0:
            break
    return point


def _correction(history: Array, inner: Array, order: Array, gradient: Array, scale: float) -> Array:
    """The compact form of the two-loop recursion: two products with the history instead of one per pair."""
    memory = len(history) // 2
    products = (history @ gradient).astype(float)
    crossed = inner[order[:, None], order]
    first = lapack.dtrtrs(crossed, products[order])[0]
    middle = crossed.diagonal() * first + scale * (
        inner[memory + order[:, None], order] @ first - products[memory + order]
    )
    weights = np.zeros(2 * memory, history.dtype)
    weights[order] = lapack.dtrtrs(crossed, middle, trans=1)[0]
    weights[memory + order] = -scale * first
    return weights @ history
