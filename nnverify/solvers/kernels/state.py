"""The arrays that the kernels of the Burer-Monteiro sweeps work on. `sweeps/range_cuts.py` states the relaxation.

`Rows` have the shape (block, slot, lane), so a row of rank 32 has two blocks. Lane 0 of block 0 is the row's mean,
and all its other lanes are its spread. Arrays with an entry for each neuron cover only the open neurons.
"""

from typing import Any, NamedTuple

from nnverify.kernels.compiler import inlined
from nnverify.kernels.lanes import IndexTable, Indices, Reals, RealTable, Rows, lane_sum, without_first_lane


class KernelNetwork(NamedTuple):
    """A `ReducedNetwork`. Its slots are the free inputs, then the open neurons, then whatever else it computes."""

    products: IndexTable
    stages: IndexTable  # per layer: its first product and the one after its last, and the same for its open neurons
    offsets: Reals  # each open z, where the inputs are at their middle and each open neuron gives zero
    inputs: int
    open: int


class NeuronRanges(NamedTuple):
    """Each open neuron's z lies between -`depth` and `upper`."""

    upper: Reals
    depth: Reals
    is_split: Reals  # 1 if a search has fixed its phase, else 0
    least_square: Reals  # per layer: of a gradient, for a layer that has almost none


class Neurons(NamedTuple):
    z: Rows  # the pre-activation
    g: Rows  # the gradient at the neuron's output h
    multipliers: RealTable  # four for each neuron
    averages: RealTable  # of those, over the recent sweeps
    z_mean: Reals
    g_mean: Reals
    h_mean: Reals
    zz: Reals  # this and the next two are inner products of the spreads
    gz: Reals
    gg: Reals


class Terms(NamedTuple):
    """The Lagrangian of a neuron: -gate (h - slope z)^2 + bend z^2 + on_gap (h - slope z) + on_input z + constant."""

    slope: Reals
    gate: Reals
    bend: Reals
    on_gap: Reals
    on_input: Reals
    constant: Reals


class InputSet(NamedTuple):
    """The region, as offsets from its middle. A `radius` of zero stands for no ball."""

    centres: Reals
    halves: Reals
    has_box: bool
    radius: float


class InputRows(NamedTuple):
    rows: Rows
    previous: Rows
    pull: Reals  # about the length of the recent gradients
    curvature: Reals
    on_box: Reals  # the multipliers
    box_average: Reals
    on_ball: Reals  # the multiplier, and its average


class PairCutArrays(NamedTuple):
    """The pair cuts. Without any, `factors` has no slots."""

    left: Indices  # the two factors of each cut
    right: Indices
    penalties: Reals
    weights: Reals  # the multipliers
    averages: Reals
    stiffness: float  # times each penalty; zero freezes the multipliers
    scales: Reals  # per variable, one over its width
    middles: Reals  # per input, its first factor where its row is zero
    factors: Rows
    tilts: Rows


class SweepScratch(NamedTuple):
    """What a sweep overwrites."""

    values: Rows
    pulls: Rows
    terms: Terms
    spare: RealTable  # three numbers for each input


@inlined
def spread_product(left: Any, right: Any, blocks: int, slot: int) -> Any:
    """Return the inner product of the spreads of two rows."""
    products = without_first_lane(left[slot] * right[slot])
    for block in range(1, blocks):
        products += left[block, slot] * right[block, slot]
    return lane_sum(products)


@inlined
def whole_product(left: Any, right: Any, blocks: int, slot: int) -> Any:
    """Return the inner product of two rows."""
    products = left[slot] * right[slot]
    for block in range(1, blocks):
        products += left[block, slot] * right[block, slot]
    return lane_sum(products)
