"""The bound of `shor.py` in rational arithmetic."""

import numpy as np

from nnverify.arithmetic.rationals import above, exact
from nnverify.arrays import Array
from nnverify.network.nodes.relu import RELU
from nnverify.proof.condense import ReluSystem
from nnverify.proof.exact import activation_gap, quadratic_maximum


def exact_system_bound(system: ReluSystem, multipliers: tuple[Array, Array, Array, Array]) -> float:
    """Return the bound of `system_bound`, from a quadratic in (1, t, h) with nothing eliminated beforehand."""
    weights, gates, on_input, on_output = map(exact, multipliers)
    neurons = exact(system.neurons.matrix)
    h = slice(1 + system.inputs, None)
    form = -np.diag(np.concatenate([[-weights.sum()], np.broadcast_to(weights, system.inputs), gates]))
    form[0] += exact(system.outputs.matrix[0]) + on_input @ neurons
    form[0, h] -= on_output
    form[h] += gates[:, None] * neurons
    slack = exact(system.outputs.slack[0]) + (gates + abs(on_input)) @ exact(system.neurons.slack)
    gap = activation_gap(RELU, on_output, on_input, system.lower, system.upper)
    return float(above(quadratic_maximum(form, np.ones(len(form) - 1)) + slack + gap))
