"""The part of a network that a small change of its input can reach."""

from dataclasses import replace

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.lined import is_fixed
from nnverify.network.nodes.selections import Maxima
from nnverify.proof.crown import box_image
from nnverify.proof.fixed_parts import ibp_bounds
from nnverify.proof.forms import pooling_of

_DENSE_GAIN = 12  # a dense product does so many multiplications in the time that a sparse one takes for one


def local_layers(layers: Layers, box: Domain) -> list[Affine]:
    """Return layers with the same outputs on the box, whose inputs are only its free ones.

    A neuron that is all but constant there goes into the biases of those that read it, with its range as their radii.
    The activations must act on each neuron alone, as a product does not.
    """
    bounds = ibp_bounds(layers, box)
    ends = [(box.lower, box.upper)]
    ends += [layer.activation.values(*pair) for layer, *pair in zip(layers, bounds.lower, bounds.upper)]
    kept = [box.lower < box.upper, *(~is_fixed(*pair) for pair in ends[1:]), np.ones(layers[-1].size, bool)]
    for mask, layer in reversed(list(zip(kept[1:], layers))):
        mask[0] |= not mask.any()  # so that the sources keep their numbers
        if windows := pooling_of(layer):
            kept[windows.source][windows.ahead[mask]] = True
    others = {
        source: (np.where(mask, 0, low), np.where(mask, 0, high))
        for source, (mask, (low, high)) in enumerate(zip(kept, ends))
    }
    found = []
    for layer, mask, noise in zip(layers, kept[1:], [*bounds.noise, bounds.noise_of(layers[-1])]):
        lower, upper = box_image(layer, {source: others[source] for source in (0, *layer.weights)}, noise)
        weights = {source: _block(weight, mask, kept[source]) for source, weight in layer.weights.items()}
        if windows := pooling_of(layer):
            windows = Maxima(windows.source, np.cumsum(kept[windows.source])[windows.ahead[mask]] - 1)
        bias = Interval(*Domain(lower[mask], upper[mask]).enclosure())
        found.append(replace(layer, weights=weights, bias=bias, selection=windows))
    return found


def _block(weight: Interval, rows: Array, columns: Array) -> Interval:
    block = Interval(weight.mid, weight.rad)[np.flatnonzero(rows)][:, np.flatnonzero(columns)]
    return block.densified() if block.shape[0] * block.shape[1] < _DENSE_GAIN * block.entries else block
