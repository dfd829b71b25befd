"""A piecewise linear network's outputs at one point, in fractions."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Ends, Interval
from nnverify.arrays import Array
from nnverify.proof.crown import NeuronBounds

_MOST_RATIONAL_TERMS = 1_000_000  # about ten seconds
_LEAST_LIVE_SHARE = 0.1  # of the terms of a layer, as a guess before they are counted


def rational_outputs(
    near: NeuronBounds, point: Sequence[Fraction] | Array, outputs: Sequence[int]
) -> dict[int, Ends] | None:
    """Bound the outputs at the point in fractions, or return None if the network is too large.

    `near` has pre-activation bounds around the point. The results differ only by the radii of folded weights.
    """
    layers = near.layers
    if (needed := _needed(near, outputs)) is None:
        return None
    values: list[dict[int, Ends]] = [{k: (Fraction(point[k]),) * 2 for k in needed[0].tolist()}]
    for k, layer in enumerate(layers):
        ends = {}
        for row in needed[k + 1].tolist():
            neuron = layer[np.array([row])]
            low, high = _entry(neuron.bias, 0)
            for source, weight in neuron.weights.items():
                line = weight.densified()[0]
                for column in np.intersect1d(np.flatnonzero(line.largest()), needed[source]).tolist():
                    products = [a * b for a in set(_entry(line, column)) for b in set(values[source][column])]
                    low, high = low + min(products), high + max(products)
            is_hidden = k < len(layers) - 1
            ends[row] = (layer.activation.exact(low), layer.activation.exact(high)) if is_hidden else (low, high)
        values.append(ends)
    return values[-1]


def _needed(near: NeuronBounds, outputs: Sequence[int]) -> list[Array] | None:
    """Return, per source, the entries that these outputs depend on, without the neurons that are surely inactive."""
    needed = [np.zeros(0, int) for _ in near.layers] + [np.array(outputs, int)]
    terms = 0
    for k, layer in reversed(list(enumerate(near.layers))):
        for source, weight in layer.weights.items():
            likely = weight.entries * len(needed[k + 1]) / max(1, layer.size)
            if max(terms, likely * _LEAST_LIVE_SHARE) > _MOST_RATIONAL_TERMS:
                return None
            columns = sparse.coo_array(weight[needed[k + 1]].largest()).col
            if source and not near.layers[source - 1].is_linear:
                columns = columns[near.upper[source - 1][columns] > 0]
            needed[source] = np.union1d(needed[source], columns)
            terms = terms + len(columns)
    return needed if terms <= _MOST_RATIONAL_TERMS else None


def _entry(values: Interval, k: int) -> Ends:
    mid = Fraction(values.mid[k])
    rad = Fraction(0 if values.rad is None else values.rad[k])
    return mid - rad, mid + rad
