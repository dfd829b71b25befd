"""Lipschitz bounds that need no multipliers."""

import numpy as np

from nnverify.arithmetic.definite import congruence_bound, largest_eigenvalue_bound
from nnverify.arithmetic.rounding import TINY, Interval, gamma, inflate
from nnverify.arithmetic.switch import has_exact_twin
from nnverify.arrays import Array
from nnverify.network.layers import Layers

LARGEST_GRAM = 2500
_DENSE_SHARE = 0.03  # a fuller matrix is squared faster as a dense one


def _round_up(value: Array, operations: int) -> Array:
    """Like `inflate` for products of magnitudes, which cannot underflow: an exact zero stays zero."""
    return np.where(value == 0, 0.0, np.nan_to_num(value * (1 + gamma(operations)), nan=np.inf, posinf=np.inf))


def _lifted(value: Array) -> Array:
    return np.where(value > 0, np.maximum(value, TINY), value)


@has_exact_twin
def row_lengths(weight: Interval, euclidean: bool) -> Array:
    """Upper bounds on the l2 or l1 norms of the rows."""
    ones, terms = np.ones(weight.shape[1]), weight.shape[1] + 2
    if euclidean:
        return _round_up(np.sqrt(weight.folded().sizes().squares().forward(ones)), terms)
    return _round_up(weight.sizes().forward(ones), terms)


def operator_norm(weight: Interval, euclidean: bool, most_filters: int | None = None) -> float:
    """An upper bound on the norm induced by l2 or l-inf. `most_filters` is as in `scaled_norm`."""
    rows = float(row_lengths(weight, False).max(initial=0))
    if not euclidean or rows == 0:
        return rows
    square = inflate(rows * _round_up(weight.sizes().backward(np.ones(weight.shape[0])), weight.shape[0] + 2).max())
    if not weight.is_matrix and not (weight.is_folded and min(weight.shape) <= LARGEST_GRAM):
        from nnverify.proof.lipschitz.scaled import scaled_norm

        return min(
            float(inflate(np.sqrt(square))),
            scaled_norm(weight, np.ones(weight.shape[0]), np.ones(weight.shape[1]), most_filters),
        )
    if min(weight.shape) <= LARGEST_GRAM:
        wide = weight if weight.shape[0] <= weight.shape[1] else weight.T
        wide = wide.densified() if wide.entries > _DENSE_SHARE * wide.shape[0] * wide.shape[1] else wide
        square = min(square, largest_eigenvalue_bound(congruence_bound(wide, np.ones(wide.shape[1]))))
    return float(inflate(np.sqrt(square)))


def norm_product(layers: Layers, euclidean: bool, joint: bool, most_filters: int | None = None) -> Array:
    """Operator norms multiplied along each path: one bound per output, or one for all if `joint`."""
    constants = [np.ones(1)]
    for layer in layers:
        whole = joint or len(constants) < len(layers)
        total = np.zeros(1 if whole else layer.size)
        if (selection := layer.selection) and selection.only_picks:
            ones = np.ones(layer.size), np.ones(layers[selection.source - 1].size)
            total += constants[selection.source] * (selection.norm(*ones) if euclidean else 1.0)
        elif selection:  # a round of a tournament, which only its winners read
            total += np.inf
        for source, weight in () if selection else layer.weights.items():
            norm = operator_norm(weight, euclidean, most_filters) if whole else row_lengths(weight, euclidean)
            total = total + norm * constants[source]
        total = total * layer.activation.steepest
        constants.append(_lifted(_round_up(total, 2 * len(layer.weights) + 1)))
    return constants[-1]


@has_exact_twin
def absolute_product(layers: Layers, gains: list[Array], inputs: int) -> Array:
    """Per output, a bound on the l1 norm of its gradient, from the absolute weights and each neuron's largest slope."""
    extents = [np.ones(inputs)]
    for k, layer in enumerate(layers):
        total = sum((size.forward(extents[source]) for source, size in layer.sizes.items()), np.zeros(layer.size))
        total = _lifted(_round_up(total, layer.fan_in + 1))
        if (selection := layer.selection) and selection.only_picks:
            total = np.minimum(total, selection.steepest(extents[selection.source]))
        extents.append(total if k == len(gains) else _lifted(np.where(gains[k] > 0, gains[k] * total, 0)))
    return extents[-1]
