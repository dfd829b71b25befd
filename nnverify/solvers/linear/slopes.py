"""alpha-CROWN and beta-CROWN: optimise a linear bound's slopes and split multipliers by Adam.

The methods are those of "Fast and Complete" (Xu et al.) and "Beta-CROWN" (Wang et al.). Only `NeuronBounds` turns the
results into bounds.

Primal: maximise a mixture of rows over the region, with each unstable ReLU relaxed to its triangle.
Dual: per unstable neuron, a lower slope in [0, 1]; per neuron that a search has split, a multiplier `extra` of the sign
of z; and the mixture. A smooth neuron has a choice of line on both sides, and an `extra` for either end of its range.
The gradient comes from a forward pass through the relaxed network, at the input that attains the bound.
"""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.deadlines import Deadline
from nnverify.kernels.compiler import Kernel
from nnverify.kernels.lanes import LANES, zero_rows
from nnverify.proof.alpha_crown import SLOPE_LEVELS, Slopes
from nnverify.proof.crown import NeuronBounds
from nnverify.solvers.kernels.lines import MEAN_RATE, SQUARE_RATE, copy_lanes, move_extras, move_slopes
from nnverify.solvers.linear.lines import Choices, LinearRelaxation, in_lanes, out_of_lanes
from nnverify.solvers.reduced import ReducedNetwork

_LEAST_WEIGHT = 1e-12  # of a row, so that a mixture is never all zero
_FIRST_RATE = 0.25
_LAST_RATE = 0.05


@dataclass(frozen=True)
class OptimisedSlopes:
    """Per item: the best choices, their unproved value, the input that attains it, and each neuron's coefficient."""

    slopes: Slopes
    values: Array
    points: Array
    coefficients: Array

    def __getitem__(self, items: Array) -> "OptimisedSlopes":
        return OptimisedSlopes(self.slopes[items], self.values[items], self.points[items], self.coefficients[items])


def crown_slopes(bounds: NeuronBounds, mixtures: Array) -> Slopes:
    """Return the slopes that plain CROWN takes, for each mixture of rows."""
    shares = (layer.activation.usual_shares(*ends) for layer, *ends in zip(bounds.layers, bounds.lower, bounds.upper))
    below = np.round(SLOPE_LEVELS * joined(shares, bounds.domain.lower.shape[:-1])).astype(np.uint8)
    shape = (len(mixtures), below.shape[-1])
    return Slopes(mixtures, np.broadcast_to(below, shape), np.zeros(shape, np.float32))


class _Adam:
    def __init__(self, like: Array) -> None:
        self._real = like.dtype.type
        self._means, self._squares = zero_rows(self._real, 2, *like.shape[:-1])

    def move(self, kernel: Kernel, step: float, *arrays: Array) -> None:
        """Take a step, which changes the last array."""
        kernel[self._real](self._means, self._squares, step, *arrays)


def _step_size(step: int, steps: int) -> float:
    """Return a falling rate, corrected for the zeros that Adam's averages start from."""
    unbiased = (1 - (1 - SQUARE_RATE) ** (step + 1)) ** 0.5 / (1 - (1 - MEAN_RATE) ** (step + 1))
    return float(_FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (step / steps) * unbiased)


def _start(relaxation: LinearRelaxation, slopes: Slopes) -> Choices:
    network, real = relaxation.network, relaxation.network.real
    below = in_lanes(real, slopes.below.take(network.columns, axis=1))
    below /= SLOPE_LEVELS
    extra = in_lanes(real, slopes.extra.take(network.columns, axis=1))
    extra *= relaxation.has_extra
    return Choices(in_lanes(real, slopes.mixtures), below, extra)


def alpha_crown(
    network: ReducedNetwork, bounds: NeuronBounds, start: Slopes, steps: int, deadline: Deadline, goal: float = -np.inf
) -> OptimisedSlopes:
    """Optimise the slopes from `start`, for one item per node, or for many on bounds without nodes.

    `network` has the rows, and may be that of an ancestor.
    A mixture is optimised too unless it picks one row. The search ends once all values are below `goal`.
    """
    real, items = network.real, len(start)
    with np.errstate(all="ignore"):
        relaxation = LinearRelaxation(network, bounds, items)
        choices = _start(relaxation, start)
        has_mixtures = bool(np.any(np.count_nonzero(start.mixtures, axis=1) > 1))
        has_extras = bool(relaxation.has_extra.any())
        for_mixtures, for_below, for_extra = map(_Adam, vars(choices).values())
        current = [*vars(choices).values(), relaxation.inputs, relaxation.on_output]
        best = [zero_rows(real, *part.shape[:-1]) for part in current]
        least = np.full((len(choices.below), LANES), np.inf)
        typical = choices.extra
        for step in range(steps + 1):
            values = relaxation.evaluate(choices)
            is_better = ((values < least) | (step == 0)).astype(real)[:, None]
            for part, kept in zip(current, best):
                copy_lanes[real](is_better, part, kept)
            least = np.fmin(least, values)
            if step == steps or deadline.passed or np.all(least.ravel()[:items] < goal):
                break
            size = _step_size(step, steps)
            for_below.move(move_slopes, size, relaxation.on_below, choices.below)
            if has_extras:
                typical = relaxation.typical() if step == 0 else typical
                for_extra.move(move_extras, size, relaxation.z, typical, relaxation.sides, choices.extra)
            if has_mixtures:
                rows, mixtures = relaxation.rows, choices.mixtures
                for_mixtures.move(move_slopes, size, rows - (rows * mixtures).sum(axis=1)[:, None], mixtures)
                mixtures += _LEAST_WEIGHT
                mixtures /= mixtures.sum(axis=1, keepdims=True)
        return _tuned(network, start, least.ravel()[:items], *(out_of_lanes(part, items) for part in best))


def _tuned(
    network: ReducedNetwork,
    start: Slopes,
    values: Array,
    mixtures: Array,
    below: Array,
    extra: Array,
    inputs: Array,
    on_output: Array,
) -> OptimisedSlopes:
    """Expand the results to an entry per neuron. One that is not open gets zero, which is free in a certificate."""
    all_below, all_extra, coefficients = np.zeros(start.below.shape, np.uint8), *np.zeros((2, *start.below.shape), "f4")
    all_below[:, network.columns] = np.round(below * SLOPE_LEVELS)
    all_extra[:, network.columns] = extra
    coefficients[:, network.columns] = on_output
    points = np.tile(network.middle, (len(values), 1))
    points[:, network.free] += inputs
    return OptimisedSlopes(Slopes(mixtures.astype(float), all_below, all_extra), values, points, coefficients)


def values_after_splits(network: ReducedNetwork, nodes: NeuronBounds, slopes: Slopes, neurons: Array) -> Array:
    """Estimate the bounds after each node is split at each of its `neurons`, as (node, neuron, phase).

    The slopes stay as they are.
    """
    found = np.zeros((*neurons.shape, 2))
    if not len(network.columns):
        return found
    blocks, lanes = np.divmod(np.arange(len(neurons)), LANES)
    with np.errstate(all="ignore"):
        relaxation = LinearRelaxation(network, nodes, len(neurons))
        choices = _start(relaxation, slopes)
        lines = (relaxation.is_unstable, relaxation.lift, relaxation.chord)
        for k, tried in enumerate(neurons.T):
            cells = blocks, np.minimum(np.searchsorted(network.columns, tried), len(network.columns) - 1), lanes
            before = [part[cells] for part in lines]
            for phase in range(2):
                for part, value in zip(lines, (0, 0, phase)):
                    part[cells] = value
                found[:, k, phase] = relaxation.evaluate(choices)[blocks, lanes]
            for part, value in zip(lines, before):
                part[cells] = value
    return found
