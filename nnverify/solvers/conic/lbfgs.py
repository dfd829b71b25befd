"""Limited-memory BFGS. SciPy's works in float64 and spends more per step than our objectives cost."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from nnverify.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]
_LINE_STEPS = 25
_SUFFICIENT_DECREASE, _SUFFICIENT_FLATTENING = 1e-4, 0.8  # the two conditions of Wolfe
_LEAST_SHRINK, _MOST_SHRINK, _BLIND_SHRINK = 0.5, 0.1, 0.3  # factors on a step that was too long
_ROUNDINGS = 10  # by which two values may differ and count as equal
_LEAST_COSINE = 1e-7  # between a move and its change of gradient, for the pair to be remembered


def minimise(
    objective: Objective, start: Array, steps: int, stop: Callable[[], bool], first_step: float = 1.0, memory: int = 8
) -> Array:
    """Minimise by L-BFGS.

    The objective may be infinite outside its domain. `stop` is asked after each accepted step.
    """
    point = start
    value, gradient = objective(point)
    history = np.zeros((2 * memory, len(start)), start.dtype)  # moves, then gradient changes
    inner = np.zeros((2 * memory, memory))
    order: list[int] = []
    scale = first_step
    blur = _ROUNDINGS * float(np.finfo(start.dtype).eps)
    for _ in range(steps):
        direction = -scale * gradient
        if order:
            direction -= _correction(history, inner, np.array(order), gradient, scale)
        slope = float(gradient @ direction)
        length = 1.0
        for _ in range(_LINE_STEPS):
            move = length * direction
            trial, trial_gradient = objective(point + move)
            if trial <= value + _SUFFICIENT_DECREASE * length * slope:
                break
            # Near the optimum, rounding hides the decrease in the values but not in the slopes.
            if trial <= value + blur * abs(value) and trial_gradient @ direction <= -_SUFFICIENT_FLATTENING * slope:
                break
            bend = trial - value - length * slope
            if 0 < bend < np.inf:  # to the least point of the parabola
                length *= min(_LEAST_SHRINK, max(_MOST_SHRINK, -slope * length / (2 * bend)))
            else:
                length *= _BLIND_SHRINK
        else:
            return point
        change = trial_gradient - gradient
        point = point + move
        value = trial
        gradient = trial_gradient
        curvature = float(move @ change)
        size = float(change @ change)
        if curvature > _LEAST_COSINE * np.sqrt(size * float(move @ move)):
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
    """Return the history's correction to the gradient step.

    This compact form of the two-loop recursion takes two products with the history instead of one per pair.
    """
    memory = len(history) // 2
    products = (history @ gradient).astype(float)
    crossed = inner[order[:, None], order]
    first = lapack.dtrtrs(crossed, products[order])[0]
    among_changes = inner[memory + order[:, None], order]
    middle = crossed.diagonal() * first + scale * (among_changes @ first - products[memory + order])
    weights = np.zeros(2 * memory, history.dtype)
    weights[order] = lapack.dtrtrs(crossed, middle, trans=1)[0]
    weights[memory + order] = -scale * first
    return weights @ history
