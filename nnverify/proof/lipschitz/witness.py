"""A lower bound on a Lipschitz constant: the slope at one input."""

from functools import partial

import numpy as np

from nnverify.arithmetic.rounding import TINY, Interval, gamma, magnitude
from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers
from nnverify.proof.backward import Carrier, pulled_back
from nnverify.proof.precise_ibp import precise_slope

_LOOSE = 0.999  # a bound below this share of the floating-point slope is tried again in more bits
_NUDGE = 1e-5  # of the point's size
_BLURRED = 1e-10  # of a layer's largest value; with smaller radii, a neuron in doubt is taken to be at a kink


class OnIntervals(Carrier[Interval]):
    """Coefficients as whole rows of intervals, which cover uncertain weights and rounding.

    A convolution needs no matrix for it.
    """

    def pulled(self, layer: Affine, source: int, on_layer: Interval) -> Interval:
        return _applied(layer, source, on_layer, "backward", layer.size)


def _applied(layer: Affine, source: int, vector: Interval, way: str, terms: int) -> Interval:
    weight = layer.weights[source]
    rad = getattr(layer.sizes[source], way)(gamma(terms) * vector.largest() + magnitude(vector.radius()))
    if (radii := weight.radii()) is not None:
        rad += getattr(radii.sizes(), way)(vector.largest())
    return Interval(getattr(weight, way)(vector.mid), rad * (1 + gamma(terms + 4)))


def slope_at(layers: Layers, point: Array, direction: Interval, euclidean: bool) -> float:
    """Return a lower bound on the dual norm of the gradient of `direction @ output` at `point`.

    It is 0 at most kinks. Where rounding hides the phases or the gradient, it comes from a pass in more bits.
    """
    slopes, is_blurred = _slopes_at(layers, point)
    gradient_for = partial(gradient_of, layers, direction)
    if slopes is None:
        is_hidden = is_blurred or _stays_at_a_kink(layers, point)
        return precise_slope(layers, point, direction, euclidean, gradient_for) if is_hidden else 0.0
    if (gradient := gradient_for(slopes)) is None:
        return 0.0
    order = 2 if euclidean else 1
    least = np.maximum(np.abs(gradient.mid) - gradient.radius(), 0)
    least[least < TINY] = 0
    slope = float(np.linalg.norm(least, order)) * (1 - gamma(len(point) + 4))
    slope = slope if np.isfinite(slope) else 0.0
    if is_blurred and slope < _LOOSE * np.linalg.norm(gradient.mid, order):
        return max(slope, precise_slope(layers, point, direction, euclidean, gradient_for))
    return slope


def _stays_at_a_kink(layers: Layers, point: Array) -> bool:
    """Return whether a nearby point is at a kink too, as where overlapping windows compare a value with itself."""
    nudge = _NUDGE * (np.abs(point).max(initial=0) or 1) * np.random.default_rng(0).standard_normal(len(point))
    return _slopes_at(layers, point + nudge)[0] is None


def gradient_of(layers: Layers, direction: Interval, slopes: list[Interval]) -> Interval | None:
    """Enclose the gradient of `direction @ output` for these slopes. None means that it reads no input."""

    def by_slopes(k: int, row: Interval) -> Interval:
        return row if k == len(slopes) else row * slopes[k]

    return pulled_back(layers, {len(layers): [direction]}, by_slopes, OnIntervals())


def _slopes_at(layers: Layers, point: Array) -> tuple[list[Interval] | None, bool]:
    """Return each layer's slopes, or None if one is in doubt; and whether rounding has grown large on the way."""
    values, moving, slopes, is_blurred = [Interval(point)], [np.ones(len(point))], [], False
    for layer in layers[:-1]:
        z, varies = layer.bias, np.zeros(layer.size, bool)
        for source, weight in layer.weights.items():
            z = z + _applied(layer, source, values[source], "forward", weight.terms)
            varies |= layer.sizes[source].forward(moving[source]) > 0
        is_blurred |= bool(z.radius().max(initial=0) > _BLURRED * np.abs(z.mid).max(initial=0) > 0)
        if (found := layer.activation.near(z, varies)) is None:
            return None, is_blurred
        values.append(found[0])
        slopes.append(found[1])
        moving.append(np.where(varies & (found[1].largest() > 0), 1.0, 0.0))
    return slopes, is_blurred
