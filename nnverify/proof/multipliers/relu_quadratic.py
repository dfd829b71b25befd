"""From any multipliers to an upper bound on an output of a ReLU system.

The Lagrangian is a t_i^2 apart from terms linear in t, so t is maximised out in closed form. What is left is a
quadratic in the outputs h of the neurons with a positive gate multiplier, and linear in the others.
"""

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.condense import ReluSystem
from nnverify.proof.definite import congruence_bound, quadratic_maximum
from nnverify.proof.linear import relu_gap
from nnverify.proof.multipliers.relu_program import ReluMultipliers
from nnverify.proof.rounding import TINY, Interval, gamma, inflate, sum_up
from nnverify.proof.twins import has_exact_twin


def _sane(values: Array, size: int) -> Array:
    result, given = np.zeros(size), np.asarray(values, dtype=float).ravel()[:size]
    result[: len(given)] = np.where(np.abs(given) < 1e80, given, 0)
    return result


def admissible(system: ReluSystem, multipliers: ReluMultipliers) -> tuple[Array, Array, Array, Array]:
    """Finite multipliers of the right sizes and signs: inputs, gates, on_input and on_output."""
    gates, on_input, on_output = (
        _sane(part, len(system.lower)) for part in (multipliers.gates, multipliers.on_input, multipliers.on_output)
    )
    return (
        np.maximum(_sane(multipliers.inputs, 1 if system.ball else system.inputs), 1e-80),
        np.maximum(gates, 0),
        on_input,
        on_output,
    )


@has_exact_twin
def relu_bound(system: ReluSystem, output: int, multipliers: ReluMultipliers) -> float:
    inputs, count = system.inputs, len(system.lower)
    weights, gates, on_input, on_output = admissible(system, multipliers)
    neurons, goal = system.neurons, system.outputs[output : output + 1]
    with np.errstate(all="ignore"):
        linear = goal.matrix[0] + on_input @ neurons.matrix
        linear[1 + inputs :] -= on_output
        gated = gates > 0
        scaled = neurons.matrix[gated]
        scaled *= gates[gated, None]
        kept = gated | scaled[:, 1 + inputs :].any(axis=0)
        rows = 1 + np.flatnonzero(gated[kept])
        # Over (1, kept h): the coefficients of t, and the rest of the Lagrangian as a matrix.
        on_t, rest = np.zeros((1 + kept.sum(), inputs)), np.zeros((1 + kept.sum(), 1 + kept.sum()))
        columns = np.concatenate([[0], 1 + inputs + np.flatnonzero(kept)])
        on_t[0], on_t[rows] = linear[1 : 1 + inputs], scaled[:, 1 : 1 + inputs]
        rest[0], rest[rows] = linear[columns], scaled.take(columns, axis=1)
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
            relu_gap(on_output, on_input, system.lower, system.upper),
            noise,
        )
