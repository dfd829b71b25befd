"""Bound an output of a network from the multipliers of Shor's relaxation, as format 1 stores them.

Primal: maximise the output of a `ReluSystem` over t in the unit box or ball, and h = relu(z).
Dual: add inputs (1 - t^2) + gates h (z - h) + on_input z - on_output h to the output, with the least constant that
keeps the last two terms from being negative. A ball has one multiplier in `inputs`.

In t, the Lagrangian has only squares t_i^2 and linear terms, so t is maximised out in closed form. What is left is a
quadratic in the outputs h of the neurons with a positive gate multiplier, and linear in the others.
"""

import numpy as np

from nnverify.arithmetic.definite import congruence_bound
from nnverify.arithmetic.rounding import TINY, Interval, gamma, inflate, sum_up
from nnverify.arrays import Array
from nnverify.network.layers import Affine
from nnverify.network.nodes.relu import RELU
from nnverify.proof.condense import ReluSystem
from nnverify.proof.conic.shifted import quadratic_maximum
from nnverify.proof.crown import NeuronBounds

_LARGEST = 1e80


def relu_bound(bounds: NeuronBounds, row: Affine, packed: Array) -> float:
    """Bound the row from above.

    `packed` holds gates, on_input and on_output, one per unstable neuron each, and then inputs.
    """
    system = ReluSystem.of(bounds, row)
    if bounds.arithmetic.is_exact:
        from nnverify.legacy.exact_shor import exact_system_bound  # it needs python-flint

        return exact_system_bound(system, admissible(system, packed))
    return bounds.arithmetic.run(system_bound, system, packed)


def admissible(system: ReluSystem, packed: Array) -> tuple[Array, Array, Array, Array]:
    """Unpack finite multipliers of the right sizes and signs: inputs, gates, on_input and on_output."""
    count = len(system.lower)
    values = np.zeros(3 * count + (1 if system.ball else system.inputs))
    given = packed[: len(values)].astype(float)
    values[: len(given)] = np.where(np.abs(given) < _LARGEST, given, 0)
    gates, on_input, on_output, inputs = np.split(values, count * np.arange(1, 4))
    return np.maximum(inputs, 1 / _LARGEST), np.maximum(gates, 0), on_input, on_output


def system_bound(system: ReluSystem, packed: Array) -> float:
    """Bound the maximum of the Lagrangian in floating point, with an allowance for rounding."""
    inputs = system.inputs
    count = len(system.lower)
    weights, gates, on_input, on_output = admissible(system, packed)
    neurons, goal = system.neurons, system.outputs
    with np.errstate(all="ignore"):
        linear = goal.matrix[0] + on_input @ neurons.matrix
        linear[1 + inputs :] -= on_output
        gated = gates > 0
        scaled = neurons.matrix[gated]
        scaled *= gates[gated, None]
        kept = gated | scaled[:, 1 + inputs :].any(axis=0)
        rows = 1 + np.flatnonzero(gated[kept])
        # Over (1, kept h): the coefficients of t, and the rest of the Lagrangian as a matrix.
        on_t = np.zeros((1 + kept.sum(), inputs))
        rest = np.zeros((1 + kept.sum(), 1 + kept.sum()))
        columns = np.concatenate([[0], 1 + inputs + np.flatnonzero(kept)])
        on_t[0] = linear[1 : 1 + inputs]
        on_t[rows] = scaled[:, 1 : 1 + inputs]
        rest[0] = linear[columns]
        rest[rows] = scaled.take(columns, axis=1)
        rest[rows, rows] -= gates[gated]
        peak = congruence_bound(Interval(on_t), inflate(0.25 / np.broadcast_to(weights, inputs)))
        form = Interval(peak) + Interval((rest + rest.T) / 2)
        # Every variable is at most 1, so the rounding above is bounded by sums of absolute coefficients.
        pulls = gates + np.abs(on_input)
        sizes = sum_up(goal.extent, inflate(pulls * neurons.extent, 2), gates, np.abs(on_output))
        noise = sum_up(inflate(gamma(count + 6) * sizes), goal.slack, inflate(pulls * neurons.slack, 2), TINY)
        return sum_up(
            quadratic_maximum(form, np.ones(int(kept.sum()))),
            weights,
            np.maximum(linear[1 + inputs :][~kept], 0),
            RELU.gap(on_output, on_input, system.lower, system.upper),
            noise,
        )
