"""The open neurons of one layer in the sweeps: their rows and their multipliers.

With the multipliers held fixed, a neuron is linear in both directions. With g the gradient at h, y that at z, and e
the unit vector of the mean:

    h = slope z + (g + on_gap e) / (2 gate),        y = slope g + 2 bend z + on_input e.

Each function takes the neurons from `first` to `end`. `values` and `pulls` are views that start at the open neurons.
"""

from typing import Any

from nnverify.arrays import Array
from nnverify.kernels.compiler import helper, inlined
from nnverify.kernels.lanes import (
    LANES,
    first_lane,
    if_less,
    lane_sum,
    larger,
    plus_in_first_lane,
    root,
    rows_of,
    smaller,
    strip,
    zero_lanes,
)
from nnverify.solvers.kernels.closed_form import best_cuts, best_gate
from nnverify.solvers.kernels.state import NeuronRanges, Neurons, Terms, spread_product

# Each row counts as having a little spread of its own, its blur. This smoothing keeps the multipliers steady.
_GRADIENT_BLUR = 0.022
_SHARED_BLUR = 0.1  # of the layer's mean square, for a neuron with almost no gradient
_LEAST_ROOM = 1e-3  # of the squared width, for a neuron at the edge of its range
# So that a wide range invents no slack, the room counts only up to so many times the neuron's squared spread plus the
# mean square of its layer's rows.
_MOST_ROOM = 10
_SPLIT_GATE = 1e4  # a split neuron's h is its slope times z, so a large gate costs nothing


@inlined
def _mean_square_of_gradients(neurons: Neurons, first: int, end: int) -> float:
    total = zero_lanes(neurons.gg)
    for start in range(first, end, LANES):
        i = strip(start, end)
        total += neurons.gg[i] + neurons.g_mean[i] * neurons.g_mean[i]
    return lane_sum(total) / max(end - first, 1)


@helper
def respond_with_cuts(neurons: Neurons, ranges: NeuronRanges, first: int, end: int, rate: float) -> None:
    """Move the cuts' multipliers this share of the way to their best, and give the gate its best one.

    A fourth multiplier is a signed one for the mean of z. That the mean lies in the range follows from the cuts, but
    only as a wall, and this one keeps z away from it. A neuron that a search has split is linear, and has no other.
    """
    table = neurons.multipliers
    gates, upper_cuts, lower_cuts, on_means = table[0], table[1], table[2], table[3]
    typical = _mean_square_of_gradients(neurons, first, end) ** 0.5 if rate > 0 else 0.0
    for start in range(first, end, LANES):
        i = strip(start, end)
        mean, upper, depth = neurons.z_mean[i], ranges.upper[i], ranges.depth[i]
        products = mean, neurons.g_mean[i], neurons.zz[i], neurons.gz[i], neurons.gg[i]
        upper_cut, lower_cut = upper_cuts[i], lower_cuts[i]
        if rate > 0:
            best_upper, best_lower = best_cuts(products, upper, depth)
            upper_cut += rate * (if_less(0, ranges.is_split[i], 0, best_upper) - upper_cut)
            lower_cut += rate * (if_less(0, ranges.is_split[i], 0, best_lower) - lower_cut)
            upper_cuts[i], lower_cuts[i] = upper_cut, lower_cut
            step, on_mean = typical / (upper + depth), on_means[i]
            on_means[i] = larger(on_mean - step * (mean + depth), 0) + smaller(on_mean + step * (upper - mean), 0)
        gates[i] = best_gate(products, lower_cut - upper_cut, upper_cut * upper + lower_cut * depth)


@helper
def respond_plainly(neurons: Neurons, ranges: NeuronRanges, first: int, end: int, rate: float) -> None:
    """Do the same without range cuts, where h >= 0, h >= z and the triangle hold in the mean.

    Those clip the mean of s = 2 h - z. The multipliers are the gate's, the coefficients of h and z in the one linear
    constraint that binds, and a subgradient of |mean of z|, which takes projected steps.
    """
    table = neurons.multipliers
    gates, on_outputs, on_inputs, sides = table[0], table[1], table[2], table[3]
    for start in range(first, end, LANES):
        i = strip(start, end)
        z, g, width = neurons.z_mean[i], neurons.g_mean[i], ranges.upper[i] + ranges.depth[i]
        if rate > 0:
            sides[i] = smaller(larger(sides[i] + z / width, -1), 1)
        ahead, chord = smaller(larger(sides[i] + z / width, -1), 1), ranges.upper[i] / width
        squared_radius = z * z + neurons.zz[i]
        free_mean = g * root(squared_radius / (g * g + neurons.gg[i]))
        mean = larger(smaller(free_mean, 2 * chord * (z + ranges.depth[i]) - z), ahead * z)
        gate = root(neurons.gg[i] / larger(squared_radius - mean * mean, _GRADIENT_BLUR**2 / 4 * neurons.zz[i]))
        on_output = gate * mean - g
        gates[i], on_outputs[i] = gate, on_output
        on_inputs[i] = -on_output * if_less(on_output, 0, chord, 0.5 * (1 + ahead))


@helper
def find_terms(multipliers: Array, ranges: NeuronRanges, terms: Terms, has_cuts: bool, first: int, end: int) -> None:
    """Write the Lagrangian that these multipliers give into `terms`."""
    for start in range(first, end, LANES):
        i = strip(start, end)
        gate, upper, depth = multipliers[0][i], ranges.upper[i], ranges.depth[i]
        if has_cuts:
            upper_cut, lower_cut, on_mean = multipliers[1][i], multipliers[2][i], multipliers[3][i]
            slope, on_gap = 0.5 + (lower_cut - upper_cut) / (2 * gate), upper_cut * upper + lower_cut * depth
            is_split = ranges.is_split[i]
            terms.slope[i] = if_less(0, is_split, if_less(depth, upper, 1, 0), slope)
            terms.gate[i] = if_less(0, is_split, _SPLIT_GATE * gate, gate)
            terms.bend[i] = if_less(0, is_split, 0, gate * slope * slope - lower_cut)
            terms.on_gap[i] = if_less(0, is_split, 0, on_gap)
            terms.on_input[i] = if_less(0, is_split, 0, slope * on_gap - lower_cut * depth) + on_mean
            terms.constant[i] = larger(on_mean * depth, -on_mean * upper)
        else:
            on_h, on_z = multipliers[1][i], multipliers[2][i]
            terms.slope[i], terms.gate[i], terms.bend[i] = zero_lanes(multipliers) + 0.5, gate, 0.25 * gate
            terms.on_gap[i], terms.on_input[i] = on_h, 0.5 * on_h + on_z
            terms.constant[i] = -smaller(smaller(-on_z * depth, (on_z + on_h) * upper), 0)


@helper
def take_values(
    neurons: Neurons, ranges: NeuronRanges, values: Any, offsets: Array, first: int, end: int, blur: float
) -> None:
    """Read each z from `values`, which lacks its offset, and find its inner products."""
    z, g, blocks = rows_of(neurons.z, 0), rows_of(neurons.g, 0), len(neurons.z)
    total = 0.0
    for n in range(first, end):
        neurons.zz[n] = spread_product(values, values, blocks, n)
        neurons.gz[n] = spread_product(values, g, blocks, n)
        z[n] = plus_in_first_lane(values[n], offsets[n])
        neurons.z_mean[n] = first_lane(z[n])
        for block in range(1, blocks):
            z[block, n] = values[block, n]
        total += neurons.zz[n] + neurons.z_mean[n] * neurons.z_mean[n]
    for start in range(first, end, LANES):
        i = strip(start, end)
        upper, depth, mean, zz = ranges.upper[i], ranges.depth[i], neurons.z_mean[i], neurons.zz[i]
        least = _LEAST_ROOM * (upper + depth) * (upper + depth)
        room = larger((upper - mean) * (depth + mean) - zz, least)
        neurons.zz[i] = zz + blur * blur * smaller(
            room, _MOST_ROOM * (zz + total / (end - first)) + _LEAST_ROOM * least
        )


@helper
def pass_forward(neurons: Neurons, terms: Terms, values: Any, first: int, end: int) -> None:
    """Write each h into `values`."""
    z, g = rows_of(neurons.z, 0), rows_of(neurons.g, 0)
    for n in range(first, end):
        slope, give = terms.slope[n], 0.5 / terms.gate[n]
        values[n] = slope * z[n] + give * plus_in_first_lane(g[n], terms.on_gap[n])
        neurons.h_mean[n] = first_lane(values[n])
        for block in range(1, len(neurons.z)):
            values[block, n] = slope * z[block, n] + give * g[block, n]


@helper
def take_gradients(
    neurons: Neurons, pulls: Any, goal: Array, first: int, end: int, memory: float, least: float
) -> None:
    """Read each g from `pulls`, which lacks the objective's own coefficient, and find its inner products.

    The share `memory` of the last gradient is kept, since layers that answer each other in full can swing for ever.
    """
    z, g, blocks = rows_of(neurons.z, 0), rows_of(neurons.g, 0), len(neurons.z)
    for n in range(first, end):
        g[n] = (1 - memory) * plus_in_first_lane(pulls[n], goal[n]) + memory * g[n]
        for block in range(1, blocks):
            g[block, n] = (1 - memory) * pulls[block, n] + memory * g[block, n]
        neurons.g_mean[n] = first_lane(g[n])
        neurons.gg[n], neurons.gz[n] = spread_product(g, g, blocks, n), spread_product(g, z, blocks, n)
    shared = _SHARED_BLUR * _mean_square_of_gradients(neurons, first, end) + least
    for start in range(first, end, LANES):
        i = strip(start, end)
        neurons.gg[i] += _GRADIENT_BLUR**2 * (neurons.gg[i] + neurons.g_mean[i] * neurons.g_mean[i] + shared)


@helper
def pass_back(neurons: Neurons, terms: Terms, pulls: Any, first: int, end: int) -> None:
    """Write each y into `pulls`."""
    z, g = rows_of(neurons.z, 0), rows_of(neurons.g, 0)
    for n in range(first, end):
        slope, on_z = terms.slope[n], terms.bend[n] + terms.bend[n]
        pulls[n] = plus_in_first_lane(slope * g[n] + on_z * z[n], terms.on_input[n])
        for block in range(1, len(neurons.z)):
            pulls[block, n] = slope * g[block, n] + on_z * z[block, n]


@helper
def neurons_lagrangian(neurons: Neurons, terms: Terms, values: Any, goal: Array) -> float:
    """Return the neurons' part of the objective and of the constraints."""
    z, total = rows_of(neurons.z, 0), 0.0
    for n in range(len(goal)):
        squares = zero_lanes(z)
        for block in range(len(neurons.z)):
            gap = values[block, n] - terms.slope[n] * z[block, n]
            squares += terms.bend[n] * z[block, n] * z[block, n] - terms.gate[n] * gap * gap
        z_mean, h_mean = 1.0 * neurons.z_mean[n], 1.0 * neurons.h_mean[n]  # in double precision
        total += lane_sum(squares) + terms.on_gap[n] * (h_mean - terms.slope[n] * z_mean)
        total += terms.on_input[n] * z_mean + goal[n] * h_mean + terms.constant[n]
    return total
