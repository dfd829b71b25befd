"""LipSDP bounds, in which every unstable neuron may take either phase, by carrying an ellipsoid through the layers.

The relaxation is that of Fazlyab et al., "Efficient and Accurate Estimation of Lipschitz Constants for Deep Neural
Networks".

The invariant: s s' <= P for the tangent s of the live sources, whatever the sign pattern and the unit
input direction. An unstable neuron maps z to w with w (z - w) = 0. With multipliers L = diag(gates) and
Q the block of P for those z, the new shape is the old one without their rows, plus G' (2 L - Q)^-1 G, where
G holds their rows of P with L in place of Q. A smooth neuron is the sum of a fixed and an unstable one.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nnverify.arithmetic.definite import (
    congruence_bound,
    inverse_form_bound,
    largest_eigenvalue_estimate,
    with_diagonal,
)
from nnverify.arithmetic.floats import Arithmetic
from nnverify.arithmetic.rounding import Interval, gamma, inflate, stack, sum_up
from nnverify.arrays import Array, positive
from nnverify.network.layers import Affine, Layers
from nnverify.proof.lipschitz.sectors import Sectors

# Multipliers that are too small for their layer are scaled up, with these margins in turn. Any choice is sound.
_MARGIN_PER_OVERLOAD, _FIRST_MARGINS, _LATER_MARGINS = 0.1, (1e-5, 0.5), (1e-2, 1.0)


def output_shape(
    layers: Layers,
    sectors: Sectors,
    inputs: int,
    box_weights: Array | None,
    gates: Sequence[Array],
    arithmetic: Arithmetic,
) -> Array | None:
    """Return a matrix P with d d' <= P for every output tangent d, or None if the multipliers are of no use.

    Directions lie in the unit box if `box_weights`, its multipliers, are given, else in the unit ball.
    `gates` has one multiplier per neuron; each layer's are scaled up as far as the proof needs.
    """
    shape: Array | None = direction_shape(box_weights, inputs)
    live = {0: np.arange(inputs)}
    with np.errstate(all="ignore"):
        for k, layer in enumerate(layers[:-1]):
            assert shape is not None
            active = np.flatnonzero(sectors.low[k])
            unstable = np.flatnonzero(sectors.widths[k])
            neurons = np.concatenate([active, unstable])
            rows = layer[neurons]
            factors = np.concatenate([sectors.low[k][active], sectors.widths[k][unstable]])
            if np.any(factors != 1):
                rows = rows.combined(Interval(sparse.diags_array(factors, format="csr")))
            kept = {s: entries for s, entries in live.items() if any(s in rest.weights for rest in layers[k + 1 :])}
            shape = arithmetic.run(congruence_bound, _transform(live, kept, rows), shape)
            live = kept | {k + 1: neurons}
            if len(unstable):
                shape = _through_gates(shape, positive(gates[k], layer.size)[unstable], arithmetic)
            if shape is None:
                return None
        assert shape is not None
        shape = arithmetic.run(congruence_bound, _transform(live, {}, layers[-1]), shape)
    return shape if np.isfinite(shape).all() else None


def direction_shape(box_weights: Array | None, inputs: int) -> Array:
    """Return the diagonal of a P for the direction itself, by Cauchy-Schwarz."""
    if box_weights is None:
        return np.ones(inputs)
    weights = positive(box_weights, inputs)
    return inflate(sum_up(weights) / weights)


def _transform(live: dict[int, Array], kept: dict[int, Array], layer: Affine) -> Interval:
    """Return the map from the live sources to the kept ones, followed by the layer's rows."""
    blocks = [
        layer.weights[s][:, rows] if s in layer.weights else Interval(sparse.csr_array((layer.size, len(rows))))
        for s, rows in live.items()
    ]
    if not kept:
        return stack(blocks, axis=1)
    keep = np.concatenate([np.full(len(rows), source in kept) for source, rows in live.items()])
    copies = sparse.eye_array(len(keep), format="csr")[np.flatnonzero(keep)]
    return stack([Interval(copies), stack(blocks, axis=1)])


def _through_gates(shape: Array, gates: Array, arithmetic: Arithmetic) -> Array | None:
    """Pass the last `len(gates)` coordinates through their neurons."""
    if not np.isfinite(shape).all():
        return None
    rest = len(shape) - len(gates)
    block = shape[rest:, rest:]
    gates = np.maximum(gates, block.diagonal() / 2)
    scale = gates**-0.5
    load = largest_eigenvalue_estimate(block * scale * scale[:, None]) / 2
    first_margin = np.clip(_MARGIN_PER_OVERLOAD * (load - 1), *_FIRST_MARGINS)
    for margin in (first_margin, *_LATER_MARGINS):
        if (grown := arithmetic.run(gated_shape, shape, gates * max(1.0, load * (1 + margin)))) is not None:
            return grown
    return None


def gated_shape(shape: Array, gates: Array) -> Array | None:
    """Return the ellipsoid after its last coordinates pass their neurons, or None if the multipliers are too small."""
    rest = len(shape) - len(gates)
    pivot = -shape[rest:, rest:]
    np.fill_diagonal(pivot, np.nextafter(2 * gates + pivot.diagonal(), -np.inf))
    grown = inverse_form_bound(Interval(pivot), np.hstack([shape[rest:, :rest], np.diag(gates)]))
    if grown is None:
        return None
    grown[:rest, :rest] += shape[:rest, :rest]
    return with_diagonal(grown, inflate(rest * gamma(1) * grown.diagonal()))
