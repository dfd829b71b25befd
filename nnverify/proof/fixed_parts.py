"""Take the neurons that are all but constant out of a network, for many boxes at once."""

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, stack
from nnverify.arrays import Array, joined
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.lined import is_fixed
from nnverify.network.weights.patches import Patch
from nnverify.proof.crown import NeuronBounds, box_image


def ibp_bounds(layers: Layers, domain: Domain) -> NeuronBounds:
    bounds = NeuronBounds(layers, domain)
    for k in range(len(layers) - 1):
        bounds.bound_by_ibp(k)
    return bounds


def _varying(ends: tuple[Array, Array]) -> Array:
    return np.flatnonzero(~is_fixed(*ends).all(axis=0))


def without_fixed_parts(nodes: NeuronBounds) -> NeuronBounds:
    """Return a smaller network that takes every value of this one. Any choice of neurons to keep would be sound.

    Its inputs are those that vary, and then one for each neuron that is kept: the sum of what the others add to it.
    """
    ends = {0: (nodes.domain.lower, nodes.domain.upper)}
    kept = [_varying(ends[0])]
    for k, (layer, lower, upper) in enumerate(zip(nodes.layers, nodes.lower, nodes.upper)):
        ends[k + 1] = layer.activation.values(lower, upper)
        varying = _varying(ends[k + 1])
        kept.append(layer.activation.completed(Patch(varying, np.zeros((1, len(varying))))).entries)
    kept.append(np.arange(nodes.layers[-1].size))
    starts, numbers = np.cumsum(list(map(len, kept))), np.cumsum([1, *(len(neurons) > 0 for neurons in kept[1:])]) - 1
    sides = [[end[:, kept[0]]] for end in ends[0]]
    for source, (lower, upper) in ends.items():
        is_kept = np.isin(np.arange(lower.shape[1]), kept[source])
        ends[source] = np.where(is_kept, 0, lower), np.where(is_kept, 0, upper)
    layers = []
    for layer, rows, start in zip(nodes.layers, kept[1:], starts):
        if not len(rows):
            continue
        part = Affine(
            {s: Interval(weight.mid, weight.rad)[rows] for s, weight in layer.weights.items()}, layer.bias[rows]
        )
        for side, end in zip(sides, box_image(part, {s: ends[s] for s in (0, *part.weights)}, nodes.noise_of(part))):
            side.append(end)
        weights = {int(numbers[s]): weight[:, kept[s]] for s, weight in part.weights.items() if len(kept[s])}
        direct = weights.get(0, Interval(sparse.csr_array((len(rows), starts[0]))))
        added = sparse.eye_array(len(rows), starts[-1] - starts[0], k=start - starts[0], format="csr")
        weights[0] = stack([direct, Interval(added)], axis=1)
        layers.append(Affine(weights, Interval(np.zeros(len(rows))), activation=layer.activation))
    count = (len(nodes.domain.lower),)
    return ibp_bounds(layers, Domain(joined(sides[0], count), joined(sides[1], count)))
