"""Pair cuts in the sweeps: the rows of two factors that are not negative have an inner product that is not negative.

Variable n, an input or an open neuron, has the factors 2 n and 2 n + 1: x - lower and upper - x, or h and h - z, each
over its width. A cut only tilts the gradients at x, h and z, so the neurons keep their closed form.
"""

from typing import Any

from nnverify.kernels.compiler import helper
from nnverify.kernels.lanes import lane_sum, plus_in_first_lane, rows_of, zero_lanes
from nnverify.solvers.kernels.state import PairCutArrays

_AVERAGING_RATE = 0.05


@helper
def find_factors(pairs: PairCutArrays, values: Any, z: Any) -> None:
    factors, inputs = rows_of(pairs.factors, 0), len(pairs.middles)
    for block in range(len(pairs.factors)):
        for n in range(len(pairs.scales)):
            first = pairs.scales[n] * values[block, n]
            factors[block, 2 * n] = first
            factors[block, 2 * n + 1] = -first if n < inputs else first - pairs.scales[n] * z[block, n - inputs]
    for n in range(inputs):
        factors[2 * n] = plus_in_first_lane(factors[2 * n], pairs.middles[n])
        factors[2 * n + 1] = plus_in_first_lane(factors[2 * n + 1], 1 - pairs.middles[n])


@helper
def find_tilts(pairs: PairCutArrays) -> float:
    """Take a step of the augmented Lagrangian, in which each cut pulls one factor along the other.

    Returns the cuts' part of the Lagrangian.
    """
    factors, tilts, blocks = rows_of(pairs.factors, 0), rows_of(pairs.tilts, 0), len(pairs.factors)
    for factor in range(blocks * pairs.tilts.shape[1]):
        tilts[factor] = zero_lanes(tilts)
    value = 0.0
    for k in range(len(pairs.left)):
        left, right = pairs.left[k], pairs.right[k]
        products = factors[left] * factors[right]
        for block in range(1, blocks):
            products += factors[block, left] * factors[block, right]
        product = lane_sum(products)
        weight = max(pairs.weights[k] - pairs.stiffness * pairs.penalties[k] * product, 0.0)
        pairs.weights[k] = weight
        pairs.averages[k] += _AVERAGING_RATE * (weight - pairs.averages[k])
        value += pairs.averages[k] * product
        for block in range(blocks):
            tilts[block, left] += weight * factors[block, right]
            tilts[block, right] += weight * factors[block, left]
    return value


@helper
def tilt_values(pairs: PairCutArrays, pulls: Any) -> None:
    """Add the tilts to the gradients at the inputs and at each h."""
    tilts = rows_of(pairs.tilts, 0)
    for block in range(len(pairs.tilts)):
        for n in range(len(pairs.scales)):
            first, second = tilts[block, 2 * n], tilts[block, 2 * n + 1]
            pulls[block, n] += pairs.scales[n] * (first - second if n < len(pairs.middles) else first + second)


@helper
def tilt_layer(pairs: PairCutArrays, pulls: Any, first: int, end: int) -> None:
    """Add the tilts to the gradients at the z of these variables."""
    tilts = rows_of(pairs.tilts, 0)
    for block in range(len(pairs.tilts)):
        for n in range(first, end):
            pulls[block, n] -= pairs.scales[n] * tilts[block, 2 * n + 1]
