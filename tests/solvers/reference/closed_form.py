"""One neuron's part of the relaxation with range cuts, in closed form.

A neuron with the range -w <= z <= u has the output h = relu(z). In the relaxation z and h are vectors, whose first
entry is their mean and whose other entries are their spread; e is the unit vector of the mean. Given z and the
gradient g of the objective at h, the neuron maximises g.h subject to

    gate:       h.(z - h) = 0,          a sphere with the diameter from 0 to z,
    upper cut:  h.(u e - z) >= 0,
    lower cut:  (h - z).(z + w e) >= 0.

The constraints h >= 0, h >= z and the triangle follow from these three. Every function here works on inner products
alone, and on arrays of shape (item, neuron).
"""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array

_LEAST_ROOM = 0.08  # the cuts are found as if z left this share of its range's ball unused
_SMALL = 1e-20


@dataclass(frozen=True)
class Products:
    """The means of z and g, and the inner products of their spreads."""

    z_mean: Array
    g_mean: Array
    zz: Array
    gz: Array
    gg: Array


def best_cuts(products: Products, upper: Array, depth: Array) -> tuple[Array, Array]:
    """The multipliers of the upper and the lower cut at the best h. `upper` is u, and `depth` is w."""
    centre, radius = (upper - depth) / 2, (upper + depth) / 2
    offset = products.z_mean - centre
    shrink = np.minimum(1, radius * (1 - _LEAST_ROOM) ** 0.5 / np.sqrt(offset * offset + products.zz))
    # Coordinates: 0 along e, 1 along the spread of z, and 2 along what is left of g.
    spread = np.sqrt(products.zz)
    z0, z1 = centre + offset * shrink, spread * shrink
    g0, g1 = products.g_mean, products.gz / spread
    g2_squared = np.maximum(products.gg - g1 * g1, _SMALL * products.gg)
    z1_squared = z1 * z1
    z_squared = z0 * z0 + z1_squared
    to_top, to_bottom = upper - z0, depth + z0
    cross, along = g0 * z1, g1 * z1

    # One cut alone tilts g along its normal, until the best point of the sphere lies on its plane.
    top_normal = to_top * to_top + z1_squared
    bottom_normal = to_bottom * to_bottom + z1_squared
    top_across = np.sqrt(g2_squared * top_normal + np.square(cross + g1 * to_top))
    bottom_across = np.sqrt(g2_squared * bottom_normal + np.square(cross - g1 * to_bottom))
    bottom_level = z_squared + depth * z0
    upper_alone = (top_across * (z_squared - upper * z0) / (upper * z1) - g0 * to_top + along) / top_normal
    lower_alone = (bottom_across * bottom_level / (depth * z1) - g0 * to_bottom - along) / bottom_normal

    # Both cuts together fix h0 and h1, and the sphere then fixes h2.
    h0 = bottom_level / (upper + depth)
    h1 = to_top * h0 / z1
    h2_squared = (upper - h0) * h0 - h1 * h1
    gate = np.sqrt(g2_squared / np.maximum(h2_squared, _SMALL * z_squared)) / 2
    difference = (gate * (2 * h1 - z1) - g1) / z1
    upper_jointly = (gate * (2 * h0 - z0) - g0 - difference * to_bottom) / (upper + depth)
    lower_jointly = upper_jointly + difference

    # Otherwise the cut that lowers the value more binds alone. These are twice the values, less g.z.
    upper_alone = np.maximum(upper_alone, 0)
    lower_alone = np.maximum(lower_alone, 0)
    upper_tilt = np.square(g0 + upper_alone * to_top) + np.square(g1 - upper_alone * z1) + g2_squared
    lower_tilt = np.square(g0 + lower_alone * to_bottom) + np.square(g1 + lower_alone * z1) + g2_squared
    upper_value = np.sqrt(upper_tilt * z_squared) + upper_alone * (upper * z0 - z_squared)
    lower_value = np.sqrt(lower_tilt * z_squared) - lower_alone * bottom_level
    upper_binds = upper_value < lower_value
    both_bind = (h2_squared > 0) & (upper_jointly > 0) & (lower_jointly > 0)
    return (
        np.where(both_bind, upper_jointly, np.where(upper_binds, upper_alone, 0)),
        np.where(both_bind, lower_jointly, np.where(upper_binds, 0, lower_alone)),
    )


def best_gate(products: Products, tilt: Array, lift: Array) -> Array:
    """The gate's multiplier, where the cuts have turned g into g + tilt z + lift e."""
    mean = products.g_mean + tilt * products.z_mean + lift
    spread = np.maximum(products.gg + tilt * (2 * products.gz + tilt * products.zz), _SMALL * products.gg)
    return np.sqrt((mean * mean + spread) / (products.z_mean * products.z_mean + products.zz))
