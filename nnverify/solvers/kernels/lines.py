"""The passes and the steps of alpha-CROWN, with one item in each lane. `linear/slopes.py` states the relaxation."""

from typing import Any, NamedTuple

from nnverify.kernels.compiler import inlined, kernel
from nnverify.kernels.lanes import Lanes, Rows, if_less, larger, root, rows_of, smaller
from nnverify.kernels.products import pull, push
from nnverify.solvers.kernels.state import KernelNetwork

MEAN_RATE, SQUARE_RATE = 0.3, 0.05  # of Adam's two averages
_SMALL = 1e-30


class RelaxedRelus(NamedTuple):
    """The relaxed ReLUs. All but `values` and `pulls` have a slot for each open neuron."""

    chord: Rows  # the slope of the upper line
    lift: Rows  # its value at zero
    is_unstable: Rows  # 1 or 0
    below: Rows  # the slope of the lower line
    extra: Rows  # the multiplier of a split
    on_output: Rows
    z: Rows
    on_below: Rows  # the gradient of the value at `below`
    values: Rows
    pulls: Rows


@inlined
def _slope(lines: RelaxedRelus, cell: int) -> Lanes:
    chord = rows_of(lines.chord, 0)[cell]
    below = if_less(0, rows_of(lines.is_unstable, 0)[cell], rows_of(lines.below, 0)[cell], chord)
    return if_less(rows_of(lines.on_output, 0)[cell], 0, below, chord)


@kernel
def lines_backward(network: KernelNetwork, lines: RelaxedRelus, first_stage: int, end_stage: int) -> None:
    """Run CROWN's backward pass: coefficients of h become those of z, and go through each layer's weights."""
    on_output, extra, stages = rows_of(lines.on_output, 0), rows_of(lines.extra, 0), network.stages
    for block in range(len(lines.pulls)):
        pulls = rows_of(lines.pulls, block * lines.pulls.shape[1])
        for stage in range(end_stage - 1, first_stage - 1, -1):
            for n in range(stages[stage, 2], stages[stage, 3]):
                cell, slot = block * network.open + n, network.inputs + n
                on_output[cell] = pulls[slot]
                pulls[slot] = pulls[slot] * _slope(lines, cell) + extra[cell]
            pull(network.products, stages[stage, 0], stages[stage, 1], pulls)


@kernel
def lines_forward(network: KernelNetwork, lines: RelaxedRelus, first_stage: int, end_stage: int) -> None:
    """Run forward along the lines that the backward pass has chosen. The slots hold their offsets at the start."""
    on_output, lift, stages = rows_of(lines.on_output, 0), rows_of(lines.lift, 0), network.stages
    z, on_below = rows_of(lines.z, 0), rows_of(lines.on_below, 0)
    for block in range(len(lines.values)):
        values = rows_of(lines.values, block * lines.values.shape[1])
        for stage in range(first_stage, end_stage):
            push(network.products, stages[stage, 0], stages[stage, 1], values)
            for n in range(stages[stage, 2], stages[stage, 3]):
                cell, slot = block * network.open + n, network.inputs + n
                z[cell], on_below[cell] = values[slot], smaller(on_output[cell], 0) * values[slot]
                values[slot] = _slope(lines, cell) * values[slot] + if_less(0, on_output[cell], lift[cell], 0)


@inlined
def _adam_direction(means: Any, squares: Any, cell: int, gradient: Lanes) -> Lanes:
    means[cell] += MEAN_RATE * (gradient - means[cell])
    squares[cell] += SQUARE_RATE * (gradient * gradient - squares[cell])
    return means[cell] / (root(squares[cell]) + _SMALL)


@kernel
def move_slopes(means: Rows, squares: Rows, step: float, gradient: Rows, slopes: Rows) -> None:
    """Take a step of Adam down the gradient, and keep the slopes in [0, 1]."""
    for cell in range(slopes.shape[0] * slopes.shape[1]):
        direction = _adam_direction(rows_of(means, 0), rows_of(squares, 0), cell, rows_of(gradient, 0)[cell])
        rows_of(slopes, 0)[cell] = smaller(larger(rows_of(slopes, 0)[cell] - step * direction, 0), 1)


@kernel
def move_extras(means: Rows, squares: Rows, step: float, z: Rows, typical: Rows, sides: Rows, extra: Rows) -> None:
    """Take a step of Adam for the splits' multipliers. Each keeps the sign of its side, and is zero without one."""
    for cell in range(extra.shape[0] * extra.shape[1]):
        direction = _adam_direction(rows_of(means, 0), rows_of(squares, 0), cell, rows_of(z, 0)[cell])
        moved = rows_of(extra, 0)[cell] - step * rows_of(typical, 0)[cell] * direction
        rows_of(extra, 0)[cell] = if_less(0, moved * rows_of(sides, 0)[cell], moved, 0)


@kernel
def copy_lanes(is_chosen: Rows, source: Rows, target: Rows) -> None:
    """Copy the lanes that `is_chosen`, which has one slot, marks with 1."""
    chosen, new, kept = rows_of(is_chosen, 0), rows_of(source, 0), rows_of(target, 0)
    for block in range(len(source)):
        for n in range(source.shape[1]):
            kept[block, n] = if_less(0, chosen[block], new[block, n], kept[block, n])
