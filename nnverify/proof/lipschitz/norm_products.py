"""Lipschitz bounds that need no multipliers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.floats import Arithmetic
from nnverify.arithmetic.rounding import TINY, Interval, inflate
from nnverify.arrays import Array
from nnverify.network.layers import Layers
from nnverify.proof.lipschitz.norms import LARGEST_GRAM, norm_by_sums, round_up, row_lengths, spectral_norm
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.scaled_norms import scaled_norm


def _lifted(value: Array) -> Array:
    return np.where(value > 0, np.maximum(value, TINY), value)


def norm_product(
    layers: Layers, euclidean: bool, joint: bool, most_filters: int | None, arithmetic: Arithmetic
) -> Array:
    """Multiply operator norms along each path: one bound per output, or one for all if `joint`."""
    constants = [np.ones(1)]
    for layer in layers:
        whole = joint or len(constants) < len(layers)
        total = np.zeros(1 if whole else layer.size)
        if (selection := layer.selection) and selection.only_picks:
            ones = np.ones(layer.size), np.ones(layers[selection.source - 1].size)
            total += constants[selection.source] * (selection.norm(*ones) if euclidean else 1.0)
        elif selection:  # a round of a max pooling, which only the pooling's outputs read
            total += np.inf
        for source, weight in () if selection else layer.weights.items():
            if whole:
                total = total + _operator_norm(weight, euclidean, most_filters, arithmetic) * constants[source]
            else:
                total = total + arithmetic.run(row_lengths, weight, euclidean) * constants[source]
        total = total * layer.activation.steepest
        constants.append(_lifted(round_up(total, 2 * len(layer.weights) + 1)))
    return constants[-1]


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


def _operator_norm(weight: Interval, euclidean: bool, most_filters: int | None, arithmetic: Arithmetic) -> float:
    """Return an upper bound on the norm induced by l2 or l-inf. `most_filters` is as in `scaled_norm`."""
    if not euclidean:
        return float(arithmetic.run(row_lengths, weight, False).max(initial=0))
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
        return norm_product(problem.layers, problem.euclidean, problem.joint, self.most_filters, problem.arithmetic)


@dataclass(frozen=True)
class AbsoluteEvidence:
    """The product of the absolute weights of the neurons that can be on."""

    KIND: ClassVar = "absolute"

    def bounds(self, problem: LipschitzProblem) -> Array:
        sums = problem.arithmetic.run(absolute_product, problem.layers, problem.sectors.gains, problem.inputs)
        return inflate(np.sqrt(inflate(sums @ sums, len(sums))), 1) if problem.joint else sums
