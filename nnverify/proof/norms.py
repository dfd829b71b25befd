"""Lipschitz bounds that need no multipliers."""

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.definite import congruence_bound, largest_eigenvalue_bound
from nnverify.proof.exact.switch import has_exact_twin
from nnverify.proof.layers import Layers, Phases
from nnverify.proof.rounding import TINY, Interval, gamma, inflate

_LARGEST_GRAM = 2500


def _round_up(value: Array, operations: int) -> Array:
    """Like `inflate` for products of magnitudes, which cannot underflow: an exact zero stays zero."""
    return np.where(value == 0, 0.0, np.nan_to_num(value * (1 + gamma(operations)), nan=np.inf, posinf=np.inf))


def _lifted(value: Array) -> Array:
    return np.where(value > 0, np.maximum(value, TINY), value)


@has_exact_twin
def row_lengths(weight: Interval, euclidean: bool) -> Array:
    """Upper bounds on the l2 or l1 norms of the rows."""
    size = weight.largest()
    terms = weight.shape[1] + 2
    return _round_up(np.sqrt((size * size).sum(axis=1)) if euclidean else size.sum(axis=1), terms)


def operator_norm(weight: Interval, euclidean: bool) -> float:
    """An upper bound on the norm induced by l2 or l-inf."""
    rows = float(row_lengths(weight, False).max(initial=0))
    if not euclidean or rows == 0:
        return rows
    square = inflate(rows * row_lengths(weight.T, False).max())
    if min(weight.shape) <= _LARGEST_GRAM:
        wide = weight if weight.shape[0] <= weight.shape[1] else weight.T
        square = min(square, largest_eigenvalue_bound(congruence_bound(wide, np.ones(wide.shape[1]))))
    return float(inflate(np.sqrt(square)))


def norm_product(layers: Layers, euclidean: bool, joint: bool) -> Array:
    """Operator norms multiplied along each path: one bound per output, or one for all if `joint`."""
    constants = [np.ones(1)]
    for layer in layers:
        whole = joint or len(constants) < len(layers)
        total = np.zeros(1 if whole else layer.size)
        for source, weight in layer.weights.items():
            norm = operator_norm(weight, euclidean) if whole else row_lengths(weight, euclidean)
            total = total + norm * constants[source]
        constants.append(_lifted(_round_up(total, 2 * len(layer.weights))))
    return constants[-1]


@has_exact_twin
def absolute_product(layers: Layers, phases: Phases, inputs: int) -> Array:
    """Per output, a bound on the l1 norm of its gradient, from the absolute weights of live neurons."""
    extents = [np.ones(inputs)]
    for k, layer in enumerate(layers):
        total = sum((size.forward(extents[source]) for source, size in layer.sizes.items()), np.zeros(layer.size))
        total = _lifted(_round_up(total, layer.fan_in))
        extents.append(total if k == len(layers) - 1 else np.where(phases.active[k] | phases.unstable[k], total, 0))
    return extents[-1]


@has_exact_twin
def slope_at(layers: Layers, point: Array, direction: Interval, euclidean: bool) -> float:
    """A lower bound on the dual norm of the gradient of `direction @ output` at `point`.

    It is 0 unless the point provably lies strictly inside a linear piece.
    """
    gates = _gates_at(layers, point)
    if gates is None:
        return 0.0
    pulled = {len(layers): direction}
    for k in reversed(range(len(layers))):
        if k + 1 in pulled:
            row = pulled[k + 1] if k == len(gates) else _masked(pulled[k + 1], gates[k])
            for source, weight in layers[k].weights.items():
                pulled[source] = weight.T @ row + pulled[source] if source in pulled else weight.T @ row
    if 0 not in pulled:
        return 0.0
    least = np.maximum(np.abs(pulled[0].mid) - pulled[0].radius(), 0)
    least[least < TINY] = 0
    slope = float(np.linalg.norm(least, 2 if euclidean else 1)) * (1 - gamma(len(point) + 4))
    return slope if np.isfinite(slope) else 0.0


def _masked(values: Interval, mask: Array) -> Interval:
    return values.rearranged(lambda part: np.where(mask, part, 0.0))


def _gates_at(layers: Layers, point: Array) -> list[Array] | None:
    """Per layer, the neurons that are on and depend on the input. None if one of those may be at its kink."""
    values = [Interval(point)]
    gates = [np.ones(len(point), bool)]
    for layer in layers[:-1]:
        value = layer.bias
        varies = np.zeros(layer.size, bool)
        for source, weight in layer.weights.items():
            value = value + weight @ values[source]
            varies |= layer.sizes[source].forward(gates[source].astype(float)) > 0
        if np.any(varies & ~(np.abs(value.mid) > value.radius())):
            return None
        gates.append((value.mid > 0) & varies)
        values.append(Interval(np.maximum(value.mid, 0), np.where(-value.mid > value.radius(), 0, value.radius())))
    return gates[1:]
