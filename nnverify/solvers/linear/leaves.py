"""The linear programme of one node, by HiGHS. With no unstable neuron it is exact."""

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds, chord_slopes
from nnverify.proof.trees import Slopes, neuron_spans, slope_bounds
from nnverify.resources import Deadline

_NO_LIMIT = 1e6  # seconds
_ELASTIC = 1e3  # the price of leaving a layer's equation, which keeps the programme feasible


def solve_leaf(node: NeuronBounds, objective: Affine, deadline: Deadline) -> tuple[Slopes, Array] | None:
    """Maximise the least row. Returns the multipliers, for `slope_bounds`, and the best input.

    The variables are x, h, z, two elastic terms per neuron and the least row; x, h and z are centred and scaled.
    """
    from scipy.optimize import linprog

    lower, upper = (np.concatenate([np.zeros(0), *ends]) for ends in (node.lower, node.upper))
    count = len(lower)
    inputs = len(node.domain.lower)
    low = np.concatenate([node.domain.lower, np.maximum(lower, 0), lower])
    high = np.concatenate([node.domain.upper, np.maximum(upper, 0), upper])
    middle, half = (low + high) / 2, (high - low) / 2
    h, z = (sparse.eye_array(count, len(low), k=start, format="csr") for start in (inputs, inputs + count))
    sizes = [inputs, *(end.size for end in node.lower), count]

    def matrix(layer: Affine) -> sparse.csr_array:
        parts = [
            layer.weights[s].mid if s in layer.weights and s < len(sizes) - 1 else (layer.size, size)
            for s, size in enumerate(sizes)
        ]
        return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")

    def normalised(rows: sparse.csr_array, constants: Array) -> tuple[sparse.csr_array, Array, Array]:
        scaled = rows @ sparse.diags_array(half)
        shifted = rows @ middle + constants
        sizes = abs(scaled).sum(axis=1) + np.abs(shifted) + 1e-300
        return sparse.diags_array(1 / sizes) @ scaled, shifted / sizes, sizes

    hidden = node.layers[: len(node.lower)]
    affine = sparse.vstack([z[:0], *map(matrix, hidden)], "csr") - z
    equal, equal_constants, equal_sizes = normalised(
        affine, np.concatenate([np.zeros(0), *(layer.bias.mid for layer in hidden)])
    )
    chord = chord_slopes(lower, upper)
    live = np.flatnonzero(upper > 0)
    triangle = sparse.vstack([(h - z)[live], (sparse.diags_array(chord) @ z - h)[live]], "csr")
    constants = np.concatenate([objective.bias.mid, 0 * live, -(chord * np.minimum(lower, 0))[live]])
    signed, signed_constants, signed_sizes = normalised(sparse.vstack([matrix(objective), triangle], "csr"), constants)
    least = (np.arange(len(constants)) < objective.size)[:, None] * 1.0
    elastic = sparse.eye_array(count)
    result = linprog(
        np.concatenate([0 * low, np.full(2 * count, _ELASTIC), [-1]]),
        sparse.hstack([-signed, sparse.csr_array((len(least), 2 * count)), sparse.csr_array(least)]),
        signed_constants,
        sparse.hstack([equal, elastic, -elastic, sparse.csr_array((count, 1))]),
        -equal_constants,
        [(-1, 1)] * len(low) + [(0, None)] * 2 * count + [(None, None)],
        options={"time_limit": min(deadline.remaining, _NO_LIMIT)},
    )
    if result.x is None or result.status:
        return None
    mixture = -result.ineqlin.marginals[: objective.size] / signed_sizes[: objective.size]
    on_input = result.eqlin.marginals / equal_sizes / mixture.sum()
    point = (middle + half * result.x[: len(low)])[:inputs]
    return as_slopes(node, objective, mixture[None] / mixture.sum(), on_input[None], np.arange(count)), point


def as_slopes(nodes: NeuronBounds, objective: Affine, mixtures: Array, on_inputs: Array, neurons: Array) -> Slopes:
    """Slopes whose additions give these neurons the g of a programme. The arrays have a row for each node."""
    shape = (len(mixtures), sum(end.shape[-1] for end in nodes.lower))
    slopes = Slopes(mixtures, np.zeros(shape, np.uint8), np.zeros(shape, np.float32))
    wanted = np.full(shape, np.nan)
    wanted[:, neurons] = on_inputs
    plain = slopes.choice(nodes)
    spans = neuron_spans(nodes)

    def choose(k: int, on_output: Array, lower: Array, upper: Array) -> Array:
        slopes.extra[:, spans[k]] = np.nan_to_num(wanted[:, spans[k]] - plain(k, on_output, lower, upper))
        return plain(k, on_output, lower, upper)

    slope_bounds(nodes, objective, slopes, choose)
    return slopes
