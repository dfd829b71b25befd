"""Rewrite a network so that bounds see how little two neurons differ, as those of two copies do.

For any z and z', with d = z' - z,

    relu(z') = relu(z) + relu(relu(d) - relu(-z)) - relu(relu(-d) - relu(-z')).

So the function stays the same, whichever neurons are paired. But the last two terms lie between 0 and the parts of d,
which says that the ReLU's slope between the two lies in [0, 1]. Relaxed one by one, the neurons would each be as
uncertain as their own ranges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, stack
from nnverify.arrays import Array, Integers
from nnverify.network.layers import Affine, Layers, Weights, require_relus
from nnverify.proof.crown import NeuronBounds


@dataclass(frozen=True)
class Pairs:
    """Each of the `neurons` of `layer` is written in terms of its partner, in that layer or an earlier one."""

    layer: int
    neurons: Integers
    partner_layer: int
    partners: Integers

    def __post_init__(self) -> None:
        count = len(self.neurons)
        if self.partner_layer > self.layer or not 0 < count == len(self.partners) == len(np.unique(self.neurons)):
            raise ValueError("each of its neurons needs one partner, in no later layer")
        if min(self.neurons.min(), self.partners.min()) < 0:
            raise ValueError("it has a negative neuron")


def paired(layers: Layers, pairings: Sequence[Pairs]) -> list[Affine]:
    """Return layers that compute the same function, with each paired neuron written in terms of its partner."""
    require_relus(layers, "the pairing of neurons")
    by_layer = {pairs.layer: pairs for pairs in pairings}
    # Per old source, terms that add up to it. Each is a new source, and a matrix that copies or negates its entries.
    terms: list[list[tuple[int, Interval | None]]] = [[(0, None)]]
    result: list[Affine] = []
    sources = []  # of the old layers' own ReLUs

    def rewired(weights: Weights) -> Weights:
        new = Weights()
        for old, weight in weights.items():
            for source, picks in terms[old]:
                part = weight if picks is None else weight @ picks
                new[source] = new[source] + part if source in new else part
        return new

    for k, layer in enumerate(layers[:-1]):
        result.append(layer.rewired(rewired))
        sources.append(len(result))
        if (pairs := by_layer.get(k)) is None:
            terms.append([(sources[k], None)])
            continue
        if layer.is_linear or layers[pairs.partner_layer].is_linear:
            raise ValueError("only ReLUs can be paired")
        count, partner = len(pairs.neurons), sources[pairs.partner_layer]
        first, second = result[partner - 1][pairs.partners], result[-1][pairs.neurons]
        difference = _sum(second, _negated(first))
        result.append(_stacked([difference, _negated(difference), _negated(first), _negated(second)]))
        excess = sparse.eye_array(2 * count, 4 * count) - sparse.eye_array(2 * count, 4 * count, k=2 * count)
        result.append(Affine({len(result): Interval(sparse.csr_array(excess))}, Interval(np.zeros(2 * count))))
        others = np.setdiff1d(np.arange(layer.size), pairs.neurons)
        pair_numbers = np.arange(count)
        terms.append(
            [
                (sources[k], _picks(others, others, (layer.size, layer.size))),
                (partner, _picks(pairs.neurons, pairs.partners, (layer.size, result[partner - 1].size))),
                (len(result), _picks(pairs.neurons, pair_numbers, (layer.size, 2 * count))),
                (len(result), -_picks(pairs.neurons, count + pair_numbers, (layer.size, 2 * count))),
            ]
        )
    return [*result, layers[-1].rewired(rewired)]


def _picks(rows: Array, columns: Array, shape: tuple[int, int]) -> Interval:
    return Interval(sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape))


def _negated(layer: Affine) -> Affine:
    return Affine({source: -weight for source, weight in layer.weights.items()}, -layer.bias)


def _sum(first: Affine, second: Affine) -> Affine:
    shared = {s: first.weights[s] + second.weights[s] for s in first.weights.keys() & second.weights.keys()}
    return Affine(first.weights | second.weights | shared, first.bias + second.bias)


def _stacked(parts: list[Affine]) -> Affine:
    weights = Weights()
    for source, like in {source: weight for part in parts for source, weight in part.weights.items()}.items():
        zeros = Interval(sparse.csr_array(like.shape) if like.is_sparse else np.zeros(like.shape))
        weights[source] = stack([part.weights.get(source, zeros) for part in parts])
    return Affine(weights, stack([part.bias for part in parts]))


@dataclass(frozen=True)
class Pairing:
    """A step that rewrites the network with these pairs of neurons. The new one has no bounds yet."""

    KIND: ClassVar = "pairing"
    pairs: tuple[Pairs, ...]

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        return replace(bounds.first(0), layers=paired(bounds.layers, self.pairs))
