"""Bounds on a network's outputs at and around single points."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Ends, Interval, down, inflate, up
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import Layers, curved_names
from nnverify.proof.linear import NeuronBounds

_MOST_RATIONAL_TERMS = 1_000_000  # about ten seconds
_LEAST_LIVE_SHARE = 0.1  # of the terms of a layer, as a guess before they are counted


def _ranges_at(layers: Layers, domain: Domain, arithmetic: Arithmetic) -> NeuronBounds:
    bounds = NeuronBounds(layers, domain, arithmetic=arithmetic)
    with np.errstate(all="ignore"):
        for k in range(len(layers)):
            bounds.bound_by_intervals(k)
    return bounds


def output_ranges(layers: Layers, points: Array, arithmetic: Arithmetic = FLOATS) -> tuple[Array, Array]:
    """Lower and upper bounds on the outputs at each point."""
    bounds = _ranges_at(layers, Domain(points, points), arithmetic)
    return bounds.lower[-1], bounds.upper[-1]


def jumps_reach(layers: Layers) -> Array:
    """Upper bounds on what the jumps of activations add to a change of the outputs, beyond a Lipschitz bound."""
    gaps = dict[int, Array]()
    for k, layer in enumerate(layers):
        own = np.zeros(layer.size)
        for source in layer.weights.keys() & gaps.keys():
            own = inflate(own + layer.sizes[source].forward(gaps[source]), layer.fan_in)
        if own.any() or layer.activation.jump:
            gaps[k + 1] = inflate(layer.activation.steepest * own + layer.activation.jump, 2)
    return 2 * own


def within_radius(at_centre: Array, constants: Array, radius: Array | float) -> Array:
    """Upper bounds within the radius, from upper bounds at the centre and Lipschitz constants."""
    with np.errstate(all="ignore"):
        return up(at_centre + np.where(np.asarray(radius) > 0, inflate(constants * radius), 0))


class PointOutputs:
    """The outputs on the box around some rational points: in floating point, or at a tie exactly."""

    def __init__(self, layers: Layers, *points: Sequence[Fraction] | Array, arithmetic: Arithmetic = FLOATS) -> None:
        near = np.array(points, dtype=float)
        self._layers, self._points = layers, points
        self._bounds = _ranges_at(layers, Domain(down(near.min(axis=0)), up(near.max(axis=0))), arithmetic)
        self.is_finite = bool(np.isfinite([self._bounds.lower[-1], self._bounds.upper[-1]]).all())

    def rounded(self, outputs: Sequence[int]) -> dict[int, Ends]:
        return {k: (Fraction(self._bounds.lower[-1][k]), Fraction(self._bounds.upper[-1][k])) for k in outputs}

    def exact(self, outputs: Sequence[int]) -> dict[int, Ends]:
        """For one point. The ends differ only by the radii of folded weights. Too large or smooth: as `rounded`."""
        needed = self._needed(outputs) if outputs and not curved_names(self._layers) else None
        if needed is None:
            return self.rounded(outputs)
        (point,) = self._points
        values: list[dict[int, Ends]] = [{k: (Fraction(point[k]),) * 2 for k in needed[0].tolist()}]
        for k, layer in enumerate(self._layers):
            ends = {}
            for row in needed[k + 1].tolist():
                own = layer[np.array([row])]
                low, high = _entry(own.bias, 0)
                for source, weight in own.weights.items():
                    line = weight.densified()[0]
                    for column in np.intersect1d(np.flatnonzero(line.largest()), needed[source]).tolist():
                        products = [a * b for a in set(_entry(line, column)) for b in set(values[source][column])]
                        low, high = low + min(products), high + max(products)
                is_hidden = k < len(self._layers) - 1
                ends[row] = (layer.activation.exact(low), layer.activation.exact(high)) if is_hidden else (low, high)
            values.append(ends)
        return values[-1]

    def _needed(self, outputs: Sequence[int]) -> list[Array] | None:
        """Per source, the entries that these outputs depend on. A neuron that is surely off is not among them."""
        needed = [np.zeros(0, int) for _ in self._layers] + [np.array(outputs, int)]
        terms = 0
        for k, layer in reversed(list(enumerate(self._layers))):
            for source, weight in layer.weights.items():
                likely = weight.entries * len(needed[k + 1]) / max(1, layer.size)
                if max(terms, likely * _LEAST_LIVE_SHARE) > _MOST_RATIONAL_TERMS:
                    return None
                columns = sparse.coo_array(weight[needed[k + 1]].largest()).col
                if source and not self._layers[source - 1].is_linear:
                    columns = columns[self._bounds.upper[source - 1][columns] > 0]
                needed[source] = np.union1d(needed[source], columns)
                terms = terms + len(columns)
        return needed if terms <= _MOST_RATIONAL_TERMS else None


def _entry(values: Interval, k: int) -> Ends:
    mid = Fraction(values.mid[k])
    rad = Fraction(0 if values.rad is None else values.rad[k])
    return mid - rad, mid + rad
