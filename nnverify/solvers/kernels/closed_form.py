"""One neuron's part of the relaxation with range cuts, in closed form.

A neuron with the range -w <= z <= u has the output h = relu(z). In the relaxation z and h are vectors, whose first
entry is their mean and whose other entries are their spread; e is the unit vector of the mean. Given z and the
gradient g of the objective at h, the neuron maximises g.h subject to

    gate:       h.(z - h) = 0,          a sphere with the diameter from 0 to z,
    upper cut:  h.(u e - z) >= 0,
    lower cut:  (h - z).(z + w e) >= 0.

The two cuts are RLT cuts, and h >= 0, h >= z and the triangle follow from these three. Each function needs only
`products`: the means of z and g, and the inner products zz, gz and gg of their spreads. They have no branch, and
run on lanes and on NumPy arrays alike.
"""

from nnverify.kernels.compiler import inlined
from nnverify.kernels.lanes import Lanes, if_less, larger, root, smaller

_USED_RADIUS = 0.92**0.5  # the cuts are found as if z reached at most this share of the radius of its range's ball
_SMALL = 1e-20
InnerProducts = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


@inlined
def best_cuts(products: InnerProducts, upper: Lanes, depth: Lanes) -> tuple[Lanes, Lanes]:
    """Return the multipliers of the upper and the lower cut at the best h. `upper` is u, and `depth` is w."""
    z_mean, g0, zz, gz, gg = products
    centre, radius = 0.5 * (upper - depth), 0.5 * (upper + depth)
    offset = z_mean - centre
    shrink = smaller(1, radius * _USED_RADIUS / root(offset * offset + zz))
    # Coordinates: 0 along e, 1 along the spread of z, and 2 along what is left of g.
    spread = root(zz)
    z0, z1, g1 = centre + offset * shrink, spread * shrink, gz / spread
    g2_squared = larger(gg - g1 * g1, _SMALL * gg)
    z_squared = z0 * z0 + z1 * z1
    to_top, to_bottom = upper - z0, depth + z0
    along = g1 * z1

    # One cut alone tilts g along its normal, until the best point of the sphere lies on its plane.
    top_normal, bottom_normal = to_top * to_top + z1 * z1, to_bottom * to_bottom + z1 * z1
    top_cross, bottom_cross = g0 * z1 + g1 * to_top, g0 * z1 - g1 * to_bottom
    top_across = root(g2_squared * top_normal + top_cross * top_cross)
    bottom_across = root(g2_squared * bottom_normal + bottom_cross * bottom_cross)
    top_level, bottom_level = z_squared - upper * z0, z_squared + depth * z0
    upper_alone = larger((top_across * top_level / (upper * z1) - g0 * to_top + along) / top_normal, 0)
    lower_alone = larger((bottom_across * bottom_level / (depth * z1) - g0 * to_bottom - along) / bottom_normal, 0)

    # Both cuts together fix h0 and h1, and the sphere then fixes h2.
    h0 = bottom_level / (upper + depth)
    h1 = to_top * h0 / z1
    h2_squared = (upper - h0) * h0 - h1 * h1
    gate = 0.5 * root(g2_squared / larger(h2_squared, _SMALL * z_squared))
    difference = (gate * (2 * h1 - z1) - g1) / z1
    upper_jointly = (gate * (2 * h0 - z0) - g0 - difference * to_bottom) / (upper + depth)
    lower_jointly = upper_jointly + difference
    least_of_both = smaller(h2_squared, smaller(upper_jointly, lower_jointly))

    # Otherwise the cut that lowers the value more binds alone. These are twice the values, less g.z.
    top0, top1 = g0 + upper_alone * to_top, g1 - upper_alone * z1
    bottom0, bottom1 = g0 + lower_alone * to_bottom, g1 + lower_alone * z1
    upper_value = root((top0 * top0 + top1 * top1 + g2_squared) * z_squared) - upper_alone * top_level
    lower_value = root((bottom0 * bottom0 + bottom1 * bottom1 + g2_squared) * z_squared) - lower_alone * bottom_level
    return (
        if_less(0, least_of_both, upper_jointly, if_less(upper_value, lower_value, upper_alone, 0)),
        if_less(0, least_of_both, lower_jointly, if_less(upper_value, lower_value, 0, lower_alone)),
    )


@inlined
def best_gate(products: InnerProducts, tilt: Lanes, lift: Lanes) -> Lanes:
    """Return the gate's multiplier, where the cuts have turned g into g + tilt z + lift e."""
    z_mean, g_mean, zz, gz, gg = products
    mean = g_mean + tilt * z_mean + lift
    spread = larger(gg + tilt * (2 * gz + tilt * zz), _SMALL * gg)
    return root((mean * mean + spread) / (z_mean * z_mean + zz))
