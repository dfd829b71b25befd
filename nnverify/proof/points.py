"""Bounds on a network's outputs at and around single points."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Ends, down, inflate, up
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import Layers, curved_names
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.precise_ibp import precise_outputs
from nnverify.proof.rational_points import rational_outputs

# Widths of the outputs' ranges, relative to the largest output. More bits take about five times as long.
_USELESS = 1e-2  # past this, they are used at once
_BLURRED = 1e-9  # and past this, where double precision has not decided


def _ranges_at(layers: Layers, domain: Domain, arithmetic: Arithmetic) -> NeuronBounds:
    bounds = NeuronBounds(layers, domain, arithmetic=arithmetic)
    with np.errstate(all="ignore"):
        for k in range(len(layers)):
            bounds.bound_by_ibp(k)
    return bounds


def _is_wider(share: float, lower: Array, upper: Array) -> Array:
    """Return, for each point, whether some range is wider than this share of the outputs' size."""
    with np.errstate(all="ignore"):
        widest, size = (part.max(axis=-1, initial=0) for part in (upper - lower, np.maximum(-lower, upper)))
        return ~(widest < np.maximum(share * size, _BLURRED))


def _narrowed(
    layers: Layers, point: Sequence[Fraction] | Array, lower: Array, upper: Array, arithmetic: Arithmetic
) -> tuple[Array, Array]:
    """Return the ranges of the outputs at one point, narrowed by a pass in more bits."""
    low, high = arithmetic.run(precise_outputs, layers, point)
    return np.fmax(lower, low), np.fmin(upper, high)


def output_ranges(layers: Layers, points: Array, arithmetic: Arithmetic = FLOATS) -> tuple[Array, Array]:
    """Return lower and upper bounds on the outputs at each point."""
    bounds = _ranges_at(layers, Domain(points, points), arithmetic)
    lower, upper = bounds.lower[-1], bounds.upper[-1]
    for k in map(tuple, np.argwhere(_is_wider(_USELESS, lower, upper))):
        lower[k], upper[k] = _narrowed(layers, np.asarray(points[k], float), lower[k], upper[k], arithmetic)
    return lower, upper


def jumps_reach(layers: Layers) -> Array:
    """Bound from above what the jumps of activations add to a change of the outputs, beyond a Lipschitz bound."""
    gaps = dict[int, Array]()
    for k, layer in enumerate(layers):
        change = np.zeros(layer.size)
        for source in layer.weights.keys() & gaps.keys():
            change = inflate(change + layer.sizes[source].forward(gaps[source]), layer.fan_in)
        if change.any() or layer.activation.jump:
            gaps[k + 1] = inflate(layer.activation.steepest * change + layer.activation.jump, 2)
    return 2 * change


def within_radius(at_centre: Array, constants: Array, radius: Array | float) -> Array:
    """Return upper bounds within the radius, from upper bounds at the centre and Lipschitz constants."""
    with np.errstate(all="ignore"):
        return up(at_centre + np.where(np.asarray(radius) > 0, inflate(constants * radius), 0))


class PointOutputs:
    """The outputs on the box around some rational points: in floating point, or at a tie exactly."""

    def __init__(self, layers: Layers, *points: Sequence[Fraction] | Array, arithmetic: Arithmetic = FLOATS) -> None:
        near = np.array(points, dtype=float)
        self._points = points
        self._bounds = _ranges_at(layers, Domain(down(near.min(axis=0)), up(near.max(axis=0))), arithmetic)
        self._lower, self._upper = self._bounds.lower[-1], self._bounds.upper[-1]
        self._may_narrow = len(points) == 1
        if not arithmetic.is_exact:  # the exact check tries fractions first
            self._narrow(_USELESS)
        self.is_finite = bool(np.isfinite([self._lower, self._upper]).all())

    def _narrow(self, share: float) -> None:
        if self._may_narrow and _is_wider(share, self._lower, self._upper):
            layers, arithmetic = self._bounds.layers, self._bounds.arithmetic
            self._lower, self._upper = _narrowed(layers, self._points[0], self._lower, self._upper, arithmetic)
            self._may_narrow = False

    @property
    def may_jump(self) -> bool:
        bounds = self._bounds
        return any(layer.activation.may_jump(*ends) for layer, *ends in zip(bounds.layers, bounds.lower, bounds.upper))

    def rounded(self, outputs: Sequence[int]) -> dict[int, Ends]:
        return {k: (Fraction(self._lower[k]), Fraction(self._upper[k])) for k in outputs}

    def exact(self, outputs: Sequence[int]) -> dict[int, Ends]:
        """Return the narrowest ranges at one point: in fractions, or in more bits where those do not serve.

        Fractions are too slow for a large network, cannot hold curves, and keep the radii of folded weights.
        """
        found: dict[int, Ends] = {}
        if outputs and not curved_names(self._bounds.layers):
            (point,) = self._points
            found = rational_outputs(self._bounds, point, outputs) or {}
        share = _USELESS if self._bounds.arithmetic.is_exact else _BLURRED  # the exact check refuses more bits
        if not outputs or (found and not _is_wider(share, *np.array(list(found.values()), float).T)):
            return found
        self._narrow(_BLURRED)
        rounded = self.rounded(outputs)
        return rounded | {k: (max(low, rounded[k][0]), min(high, rounded[k][1])) for k, (low, high) in found.items()}
