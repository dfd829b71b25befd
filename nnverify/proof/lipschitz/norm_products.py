"""Lipschitz bounds that need no multipliers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import Arithmetic
from nnverify.arithmetic.rounding import TINY, Interval, inflate
from nnverify.arrays import Array, dense
from nnverify.network.layers import Layers
from nnverify.network.norms import Norm, Norms, lengths_up
from nnverify.proof.lipschitz.blocks import block_ending_at
from nnverify.proof.lipschitz.norms import LARGEST_GRAM, norm_by_sums, round_up, row_lengths, spectral_norm
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.scaled_norms import scaled_norm


def _lifted(value: Array) -> Array:
    return np.where(value > 0, np.maximum(value, TINY), value)


def norm_products(layers: Layers, norms: Norms, most_filters: int | None, arithmetic: Arithmetic) -> Array:
    """Multiply operator norms along each path: one bound per output, or one for all if they have a norm.

    The hidden layers are measured in the input's norm.
    """
    norm, on_inputs, on_sources = norms.input, list[Array](), [np.ones(1)]
    for k, layer in enumerate(layers):
        after = norms.output if k + 1 == len(layers) else norm
        total = np.zeros(1 if after else layer.size)
        if (selection := layer.selection) and selection.only_picks:
            # The l2 norm of a selection is the root of its l1 norm: of how often it can pick one entry.
            root = selection.norm(np.ones(layer.size), np.ones(layers[selection.source - 1].size))
            total += on_sources[selection.source] * {"inf": 1.0, "2": root, "1": root * root}[norm]
        elif selection:  # a round of a max pooling, which only the pooling's outputs read
            total += np.inf
        for source, weight in () if selection else layer.weights.items():
            total = total + _operator_norm(weight, norm, after, most_filters, arithmetic) * on_sources[source]
        on_inputs.append(total)
        if layer.activation.steepest == np.inf and (block := block_ending_at(layers, k)):
            total, terms = on_inputs[block.start] * block.gains[norm], len(layers[block.start].weights)
        else:
            total, terms = total * layer.activation.steepest, len(layer.weights)
        on_sources.append(_lifted(round_up(total, 2 * terms + 1)))
    return on_sources[-1]


def absolute_product(layers: Layers, gains: list[Array], inputs: int) -> Array:
    """Bound the l1 norm of each output's gradient, from the absolute weights and each neuron's largest slope."""
    extents = [np.ones(inputs)]
    for k, layer in enumerate(layers):
        total = sum((size.forward(extents[source]) for source, size in layer.sizes.items()), np.zeros(layer.size))
        total = _lifted(round_up(total, layer.fan_in + 1))
        if (selection := layer.selection) and selection.only_picks:
            total = np.minimum(total, selection.steepest(extents[selection.source]))
        extents.append(total if k == len(gains) else _lifted(np.where(gains[k] > 0, gains[k] * total, 0)))
    return extents[-1]


def _operator_norm(
    weight: Interval, norm: Norm, after: Norm | None, most_filters: int | None, arithmetic: Arithmetic
) -> Array | float:
    """Bound a weight as a map from `norm` to the norm `after` it, or each of its rows if that is None.

    `most_filters` is as in `scaled_norm`.
    """
    if norm == "1" and after is None:
        return dense(sparse.csr_array(weight.largest()).max(axis=1)).ravel()
    if norm == "1":
        return float(arithmetic.run(row_lengths, weight.T, after == "2").max(initial=0))
    if not norm == after == "2":
        rows = arithmetic.run(row_lengths, weight, norm == "2")
        return rows if after is None else float(rows.max(initial=0) if after == "inf" else lengths_up(rows, after))
    if weight.is_matrix or (weight.is_folded and min(weight.shape) <= LARGEST_GRAM):
        return spectral_norm(weight, arithmetic)
    left, right = map(np.ones, weight.shape)
    return min(norm_by_sums(weight, arithmetic), scaled_norm(weight, left, right, arithmetic, most_filters))


@dataclass(frozen=True)
class NormProductEvidence:
    """The product of the layers' norms."""

    KIND: ClassVar = "product"
    most_filters: int | None = None  # a wider convolution gets a quicker and rougher norm

    def bounds(self, problem: LipschitzProblem) -> Array:
        return norm_products(problem.scaled_layers, problem.norms, self.most_filters, problem.arithmetic)


@dataclass(frozen=True)
class AbsoluteEvidence:
    """The product of the absolute weights of the neurons that can be on."""

    KIND: ClassVar = "absolute"

    def bounds(self, problem: LipschitzProblem) -> Array:
        sums = problem.arithmetic.run(absolute_product, problem.layers, problem.sectors.gains, problem.inputs)
        return inflate(np.sqrt(inflate(sums @ sums, len(sums))), 1) if problem.joint else sums
