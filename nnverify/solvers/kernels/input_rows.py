"""The rows x of the free inputs, as offsets from the region's middle, with (x - lower e).(upper e - x) >= 0 for each.

On a ball, the squares of all rows also add up to at most the squared radius. A step is one of projected gradient ascent
with momentum, of about `stride` times the size of the region. It leaves the multipliers in `on_box` and `on_ball`.
"""

from typing import Any

from nnverify.arrays import Array
from nnverify.kernels.compiler import helper, inlined
from nnverify.kernels.lanes import (
    LANES,
    first_lane,
    lane_sum,
    larger,
    plus_in_first_lane,
    root,
    rows_of,
    smaller,
    strip,
    zero_lanes,
)
from nnverify.solvers.kernels.state import InputRows, InputSet, spread_product, whole_product

_MOMENTUM = 0.6
_DAMPING = 10  # times a diagonal curvature, which misses that rows move together
_MEMORY = 0.9  # how slowly a row forgets a strong pull, which keeps its next steps short
_LEAST_PULL = 0.004  # as a share of the mean, so that no multiplier is zero
_EVEN_PULL = 0.02  # of the mean pull, which resists the steps of rows that feel almost none
_SMALL = 1e-30
_BALL_ROUNDS = 3


@helper
def _mean(values: Array) -> float:
    total = zero_lanes(values)
    for start in range(0, len(values), LANES):
        total += values[strip(start, len(values))]
    return lane_sum(total) / max(len(values), 1)


@inlined
def _move_row(inputs: InputRows, gradient: Any, n: int, weight: float, length: float) -> None:
    """Set row n to `weight` times where its momentum takes it, plus `length` times its gradient."""
    rows, previous = rows_of(inputs.rows, 0), rows_of(inputs.previous, 0)
    for block in range(len(inputs.rows)):
        now = rows[block, n]
        rows[block, n] = weight * (now + _MOMENTUM * (now - previous[block, n])) + length * gradient[block, n]
        previous[block, n] = now


@helper
def step_in_box(inputs: InputRows, halves: Array, gradient: Any, spare: Array, stride: float) -> None:
    rows, blocks, count = rows_of(inputs.rows, 0), len(inputs.rows), len(halves)
    squares, factors = spare[0], spare[1]
    for n in range(count):
        squares[n] = whole_product(gradient, gradient, blocks, n)
    least = _LEAST_PULL**2 * _mean(squares) + _SMALL
    for start in range(0, count, LANES):
        i = strip(start, count)
        length = root(squares[i] + least)
        inputs.on_box[i] = length / (2 * halves[i])
        inputs.pull[i] = larger(length, _MEMORY * inputs.pull[i] + (1 - _MEMORY) * length)
    even = _EVEN_PULL * _mean(inputs.pull)
    for start in range(0, count, LANES):
        i = strip(start, count)
        factors[i] = halves[i] / ((inputs.pull[i] + even) / stride + _DAMPING * inputs.curvature[i] * halves[i])
    for n in range(count):
        _move_row(inputs, gradient, n, 1.0, 1.0 * factors[n])
        squares[n] = whole_product(rows, rows, blocks, n)
    for start in range(0, count, LANES):
        i = strip(start, count)
        factors[i] = smaller(1, halves[i] / (root(squares[i]) + _SMALL))
    for block in range(blocks):
        for n in range(count):
            rows[block, n] *= factors[n]


@helper
def step_in_ball(inputs: InputRows, region: InputSet, gradient: Any, spare: Array, stride: float) -> None:
    """Maximise gradient.x - stiffness |x - ahead|^2 / 2. Then x is a pull over a divisor, drawn into its box."""
    rows, blocks, count = rows_of(inputs.rows, 0), len(inputs.rows), len(region.halves)
    means, spreads, shrinks = spare[0], spare[1], spare[2]
    for n in range(count):
        spreads[n] = whole_product(gradient, gradient, blocks, n)
    natural = (count * _mean(spreads)) ** 0.5 / region.radius + _SMALL
    twice_ball = 2.0 * inputs.on_ball[0] if inputs.on_ball[0] > 0 else natural
    stiffness = max(twice_ball, natural / 2) / stride + _DAMPING * _mean(inputs.curvature)
    for n in range(count):
        _move_row(inputs, gradient, n, stiffness, 1.0)
        means[n], spreads[n] = first_lane(rows[n]), spread_product(rows, rows, blocks, n)
    divisor = wanted = stiffness + twice_ball
    for _ in range(_BALL_ROUNDS):
        divisor, squares = wanted, zero_lanes(rows)
        for start in range(0, count, LANES):
            i = strip(start, count)
            offset, spread = means[i] / divisor - region.centres[i], spreads[i] / (divisor * divisor)
            shrink = region.halves[i] / (root(offset * offset + spread) + _SMALL)
            shrink = smaller(larger(shrink, 0.0 if region.has_box else 1.0), 1)
            mean = region.centres[i] + offset * shrink
            squares += mean * mean + spread * shrink * shrink
            shrinks[i] = shrink
        wanted = max(divisor * lane_sum(squares) ** 0.5 / region.radius, stiffness + _LEAST_PULL * natural)
    inputs.on_ball[0] = (wanted - stiffness) / 2
    for n in range(count):
        inputs.on_box[n] = divisor * (1 / shrinks[n] - 1) / 2 if shrinks[n] > 0 else 0.0
        for block in range(blocks):
            rows[block, n] *= shrinks[n] / divisor
        rows[n] = plus_in_first_lane(rows[n], region.centres[n] * (1 - shrinks[n]))


@helper
def inputs_lagrangian(inputs: InputRows, region: InputSet, goal: Array) -> float:
    """Return the inputs' part of the objective, plus the multipliers times what the rows leave of their constraints."""
    rows, total, all_squares = rows_of(inputs.rows, 0), 0.0, 0.0
    for n in range(len(region.halves)):
        mean, squares = 1.0 * first_lane(rows[n]), 1.0 * whole_product(rows, rows, len(inputs.rows), n)
        half, centre = 1.0 * region.halves[n], 1.0 * region.centres[n]  # in double precision
        total += goal[n] * mean + inputs.on_box[n] * (half * half - centre * centre + 2 * centre * mean - squares)
        all_squares += squares
    return total + inputs.on_ball[0] * (region.radius * region.radius - all_squares)
