"""A lower bound on a Lipschitz constant: the slope at one input."""

import numpy as np

from nnverify.arithmetic.rounding import TINY, Interval, gamma, magnitude
from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers
from nnverify.proof.backward import Carrier, pulled_back


class OnIntervals(Carrier[Interval]):
    """Whole rows, with what uncertain weights and rounding can do to them. A convolution needs no matrix for it."""

    def pulled(self, layer: Affine, source: int, on_layer: Interval) -> Interval:
        return _applied(layer, source, on_layer, "backward", layer.size)


def _applied(layer: Affine, source: int, vector: Interval, way: str, terms: int) -> Interval:
    weight = layer.weights[source]
    rad = getattr(layer.sizes[source], way)(gamma(terms) * vector.largest() + magnitude(vector.radius()))
    if (radii := weight.radii()) is not None:
        rad += getattr(radii.sizes(), way)(vector.largest())
    return Interval(getattr(weight, way)(vector.mid), rad * (1 + gamma(terms + 4)))


def slope_at(layers: Layers, point: Array, direction: Interval, euclidean: bool) -> float:
    """A lower bound on the dual norm of the gradient of `direction @ output` at `point`.

    It is 0 unless the point provably lies off every kink.
    """
    if (slopes := _slopes_at(layers, point)) is None:
        return 0.0

    def by_slopes(k: int, row: Interval) -> Interval:
        return row if k == len(slopes) else row * slopes[k]

    if (gradient := pulled_back(layers, {len(layers): [direction]}, by_slopes, OnIntervals())) is None:
        return 0.0
    least = np.maximum(np.abs(gradient.mid) - gradient.radius(), 0)
    least[least < TINY] = 0
    slope = float(np.linalg.norm(least, 2 if euclidean else 1)) * (1 - gamma(len(point) + 4))
    return slope if np.isfinite(slope) else 0.0


def _slopes_at(layers: Layers, point: Array) -> list[Interval] | None:
    values, moving, slopes = [Interval(point)], [np.ones(len(point))], []
    for layer in layers[:-1]:
        z, varies = layer.bias, np.zeros(layer.size, bool)
        for source, weight in layer.weights.items():
            z = z + _applied(layer, source, values[source], "forward", weight.terms)
            varies |= layer.sizes[source].forward(moving[source]) > 0
        if (found := layer.activation.near(z, varies)) is None:
            return None
        values.append(found[0])
        slopes.append(found[1])
        moving.append(np.where(varies & (found[1].largest() > 0), 1.0, 0.0))
    return slopes
