"""Burer-Monteiro sweeps for the relaxation with range cuts.

A sweep runs the rows forward, each neuron answering its last gradient. It runs the gradients backward, each neuron
choosing its multipliers anew. Then the inputs take a step. `goal` has the objective's coefficient of each variable.
"""

from typing import Any

from nnverify.arrays import Array
from nnverify.kernels.compiler import helper, inlined, kernel
from nnverify.kernels.lanes import (
    LANES,
    IndexTable,
    Reals,
    RealTable,
    first_lane,
    plus_in_first_lane,
    rows_of,
    strip,
    zero_lanes,
)
from nnverify.kernels.products import clear, pull, push
from nnverify.solvers.kernels.input_rows import inputs_lagrangian, step_in_ball, step_in_box
from nnverify.solvers.kernels.neurons import (
    find_terms,
    neurons_lagrangian,
    pass_back,
    pass_forward,
    respond_plainly,
    respond_with_cuts,
    take_gradients,
    take_values,
)
from nnverify.solvers.kernels.pairs import find_factors, find_tilts, tilt_layer, tilt_values
from nnverify.solvers.kernels.state import (
    InputRows,
    InputSet,
    KernelNetwork,
    NeuronRanges,
    Neurons,
    PairCutArrays,
    SweepScratch,
    Terms,
)

# Each of these goes from its first value to its second, and is half way after so many sweeps.
_BLUR = (0.05, 0.012, 7.0)
_STRIDE = (2.7, 0.3, 7.0)
_RATE = (1.0, 0.05, 7.0)
_MEMORY = (0.0, 0.75, 40.0)
_AVERAGED_SHARE = 0.25  # of the sweeps so far, over which the multipliers are averaged
_CURVATURE_PERIOD, _SETTLED_CURVATURE_PERIOD = 4, 16
# Which halves of a sweep to run. A caller with constraints of its own on the outputs adds their gradients to `pulls`
# between the two, and their curvatures to the `curvatures` of the outputs.
FORWARD, BACKWARD, BOTH = 1, 2, 3


@inlined
def _scheduled(schedule: tuple[float, float, float], age: int) -> float:
    first, last, half_way = schedule
    return first + (last - first) * age / (age + half_way)


@helper
def _approach(averages: Array, latest: Array, rate: float) -> None:
    for start in range(0, len(latest), LANES):
        i = strip(start, len(latest))
        averages[i] += rate * (latest[i] - averages[i])


@helper
def _find_curvature(network: KernelNetwork, squares: Array, terms: Terms, table: Any, curvature: Array) -> None:
    """Estimate for each input how fast the concave terms of the Lagrangian take back its gradient."""
    for stage in range(len(network.stages) - 1, -1, -1):
        for n in range(network.stages[stage, 2], network.stages[stage, 3]):
            slope, slot = min(max(terms.slope[n], 0.0), 1.0), network.inputs + n
            table[slot] = slope * slope * table[slot] + max(-terms.bend[n], 0.0)
        pull(squares, network.stages[stage, 0], network.stages[stage, 1], table)
    for n in range(network.inputs):
        curvature[n] = first_lane(table[n])


@kernel
def sweep(
    network: KernelNetwork,
    squares: IndexTable,
    region: InputSet,
    ranges: NeuronRanges,
    has_cuts: bool,
    goal: Reals,
    inputs: InputRows,
    neurons: Neurons,
    pairs: PairCutArrays,
    room: SweepScratch,
    curvatures: Reals,
    halves: int,
    age: int,
    done: int,
    count: int,
) -> float:
    """Run `count` sweeps after the first `done`, and return the Lagrangian, which is near the dual value.

    `squares` has the products with squared weights. Steps are as bold as if `age` more sweeps had been run.
    """
    (blocks, slots, _), stages, terms = room.values.shape, network.stages, room.terms
    values, pulls = rows_of(room.values, 0), rows_of(room.pulls, 0)
    outputs, gradients = rows_of(room.values, network.inputs), rows_of(room.pulls, network.inputs)
    neuron_goal, has_pairs, lagrangian = goal[network.inputs :], pairs.factors.shape[1] > 0, 0.0
    for number in range(done, done + count):
        if halves & FORWARD:
            for block in range(blocks):
                for n in range(network.inputs):
                    values[block, n] = rows_of(inputs.rows, 0)[block, n]
                clear(values, block * slots + network.inputs, (block + 1) * slots)
            clear(pulls, 0, blocks * slots)
            rate = 0.0 if number else 1.0
            for stage in range(len(stages)):
                first, end = stages[stage, 2], stages[stage, 3]
                for block in range(blocks):
                    push(network.products, stages[stage, 0], stages[stage, 1], rows_of(room.values, block * slots))
                take_values(neurons, ranges, outputs, network.offsets, first, end, _scheduled(_BLUR, age + number))
                if has_cuts:
                    respond_with_cuts(neurons, ranges, first, end, rate)
                else:
                    respond_plainly(neurons, ranges, first, end, rate)
                find_terms(neurons.multipliers, ranges, terms, has_cuts, first, end)
                pass_forward(neurons, terms, outputs, first, end)
            if has_pairs:
                find_factors(pairs, values, rows_of(neurons.z, 0))
        if not halves & BACKWARD:
            continue

        if has_pairs:
            lagrangian = find_tilts(pairs)
            tilt_values(pairs, pulls)
        memory, rate = _scheduled(_MEMORY, age + number), _scheduled(_RATE, age + number)
        for stage in range(len(stages) - 1, -1, -1):
            first, end = stages[stage, 2], stages[stage, 3]
            take_gradients(neurons, gradients, neuron_goal, first, end, memory, ranges.least_square[stage])
            if has_cuts:
                respond_with_cuts(neurons, ranges, first, end, rate)
            else:
                respond_plainly(neurons, ranges, first, end, rate)
            find_terms(neurons.multipliers, ranges, terms, has_cuts, first, end)
            pass_back(neurons, terms, gradients, first, end)
            if has_pairs:
                tilt_layer(pairs, pulls, network.inputs + first, network.inputs + end)
            for block in range(blocks):
                pull(network.products, stages[stage, 0], stages[stage, 1], rows_of(room.pulls, block * slots))
        if number == done + count - 1:
            lagrangian += inputs_lagrangian(inputs, region, goal)
            lagrangian += neurons_lagrangian(neurons, terms, outputs, neuron_goal)

        if number % (_CURVATURE_PERIOD if number < _SETTLED_CURVATURE_PERIOD else _SETTLED_CURVATURE_PERIOD) == 0:
            clear(values, 0, slots)
            for n in range(len(curvatures)):
                values[network.inputs + network.open + n] = zero_lanes(values) + curvatures[n]
            _find_curvature(network, squares, terms, values, inputs.curvature)
        for n in range(network.inputs):
            pulls[n] = plus_in_first_lane(pulls[n], goal[n])
        if region.radius > 0:
            step_in_ball(inputs, region, pulls, room.spare, _scheduled(_STRIDE, age + number))
        else:
            step_in_box(inputs, region.halves, pulls, room.spare, _scheduled(_STRIDE, age + number))
        rate = min(1.0, 1 / (_AVERAGED_SHARE * (number + 1)))
        _approach(inputs.box_average, inputs.on_box, rate)
        inputs.on_ball[1] += rate * (inputs.on_ball[0] - inputs.on_ball[1])
        for kind in range(len(neurons.averages)):
            _approach(neurons.averages[kind], neurons.multipliers[kind], rate)
    return lagrangian


@kernel
def first_gradients(network: KernelNetwork, ranges: NeuronRanges, neurons: Neurons, guess: Reals) -> None:
    """Start each open neuron with a gradient that has this mean and no spread."""
    for stage in range(len(network.stages)):
        first, end = network.stages[stage, 2], network.stages[stage, 3]
        take_gradients(neurons, rows_of(neurons.g, 0), guess, first, end, 0.0, ranges.least_square[stage])


@kernel
def terms_of(multipliers: RealTable, ranges: NeuronRanges, terms: Terms, has_cuts: bool) -> None:
    """Write the Lagrangian that these multipliers give into `terms`."""
    find_terms(multipliers, ranges, terms, has_cuts, 0, multipliers.shape[1])
