/* One neuron's part of the relaxation with range cuts, in closed form.

A neuron with the range -w <= z <= u has the output h = relu(z). In the relaxation z and h are vectors, whose first
entry is their mean and whose other entries are their spread; e is the unit vector of the mean. Given z and the
gradient g of the objective at h, the neuron maximises g.h subject to

    gate:       h.(z - h) = 0,          a sphere with the diameter from 0 to z,
    upper cut:  h.(u e - z) >= 0,
    lower cut:  (h - z).(z + w e) >= 0.

The constraints h >= 0, h >= z and the triangle follow from these three. Every function here works on inner products
alone, and has no branch, so that a loop over neurons becomes vector code.
*/
#pragma once

#include "lanes.h"

static const real LEAST_BALL_ROOM = 0.08; /* the cuts are found as if z left this share of its range's ball unused */
static const real SMALL = 1e-20;

/* The means of z and g, and the inner products of their spreads. */
typedef struct {
    real z_mean, g_mean, zz, gz, gg;
} InnerProducts;

typedef struct {
    real upper, lower;
} Cuts;

/* The multipliers of the two cuts at the best h. `upper` is u, and `depth` is w. */
INLINE Cuts best_cuts(InnerProducts given, real upper, real depth) {
    real centre = (upper - depth) / 2, radius = (upper + depth) / 2;
    real offset = given.z_mean - centre;
    real shrink = smaller(1, radius * root(1 - LEAST_BALL_ROOM) / root(square(offset) + given.zz));
    /* Coordinates: 0 along e, 1 along the spread of z, and 2 along what is left of g. */
    real spread = root(given.zz);
    real z0 = centre + offset * shrink, z1 = spread * shrink;
    real g0 = given.g_mean, g1 = given.gz / spread;
    real g2_squared = larger(given.gg - square(g1), SMALL * given.gg);
    real z_squared = square(z0) + square(z1);
    real to_top = upper - z0, to_bottom = depth + z0;
    real cross = g0 * z1, along = g1 * z1;

    /* One cut alone tilts g along its normal, until the best point of the sphere lies on its plane. */
    real top_normal = square(to_top) + square(z1), bottom_normal = square(to_bottom) + square(z1);
    real top_across = root(g2_squared * top_normal + square(cross + g1 * to_top));
    real bottom_across = root(g2_squared * bottom_normal + square(cross - g1 * to_bottom));
    real bottom_level = z_squared + depth * z0;
    real upper_alone = (top_across * (z_squared - upper * z0) / (upper * z1) - g0 * to_top + along) / top_normal;
    real lower_alone = (bottom_across * bottom_level / (depth * z1) - g0 * to_bottom - along) / bottom_normal;

    /* Both cuts together fix h0 and h1, and the sphere then fixes h2. */
    real h0 = bottom_level / (upper + depth), h1 = to_top * h0 / z1;
    real h2_squared = (upper - h0) * h0 - square(h1);
    real gate = root(g2_squared / larger(h2_squared, SMALL * z_squared)) / 2;
    real difference = (gate * (2 * h1 - z1) - g1) / z1;
    real upper_jointly = (gate * (2 * h0 - z0) - g0 - difference * to_bottom) / (upper + depth);
    real lower_jointly = upper_jointly + difference;

    /* Otherwise the cut that lowers the value more binds alone. These are twice the values, less g.z. */
    upper_alone = larger(upper_alone, 0);
    lower_alone = larger(lower_alone, 0);
    real upper_tilt = square(g0 + upper_alone * to_top) + square(g1 - upper_alone * z1) + g2_squared;
    real lower_tilt = square(g0 + lower_alone * to_bottom) + square(g1 + lower_alone * z1) + g2_squared;
    real upper_value = root(upper_tilt * z_squared) + upper_alone * (upper * z0 - z_squared);
    real lower_value = root(lower_tilt * z_squared) - lower_alone * bottom_level;
    real upper_binding = upper_value < lower_value ? upper_alone : 0;
    real lower_binding = upper_value < lower_value ? 0 : lower_alone;
    real least_of_both = smaller(h2_squared, smaller(upper_jointly, lower_jointly));
    return (Cuts){least_of_both > 0 ? upper_jointly : upper_binding, least_of_both > 0 ? lower_jointly : lower_binding};
}

/* The gate's multiplier, where the cuts have turned g into g + tilt z + lift e. */
INLINE real best_gate(InnerProducts given, real tilt, real lift) {
    real mean = given.g_mean + tilt * given.z_mean + lift;
    real spread = larger(given.gg + tilt * (2 * given.gz + tilt * given.zz), SMALL * given.gg);
    return root((square(mean) + spread) / (square(given.z_mean) + given.zz));
}
