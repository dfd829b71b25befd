"""Bounds on a network's outputs at and around single points."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from nnverify import kinds
from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Ends, down, inflate, up
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import Layers, curved_names
from nnverify.proof.linear import NeuronBounds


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
        self._points = points
        self._bounds = _ranges_at(layers, Domain(down(near.min(axis=0)), up(near.max(axis=0))), arithmetic)
        self.is_finite = bool(np.isfinite([self._bounds.lower[-1], self._bounds.upper[-1]]).all())

    @property
    def may_jump(self) -> bool:
        own = self._bounds
        return any(layer.activation.may_jump(*ends) for layer, *ends in zip(own.layers, own.lower, own.upper))

    def rounded(self, outputs: Sequence[int]) -> dict[int, Ends]:
        return {k: (Fraction(self._bounds.lower[-1][k]), Fraction(self._bounds.upper[-1][k])) for k in outputs}

    def exact(self, outputs: Sequence[int]) -> dict[int, Ends]:
        """For one point. For a network that is too large or has curves, it is as `rounded`."""
        is_rational = outputs and not curved_names(self._bounds.layers)
        return (is_rational and kinds.rational_outputs(self._bounds, *self._points, outputs)) or self.rounded(outputs)
