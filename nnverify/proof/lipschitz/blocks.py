"""Blocks of layers that have a Lipschitz constant, although their squares and roots have none.

With t = W z^2 + e, for weights and constants that are not negative:

- sqrt(t) is a weighted Euclidean length of z, as in l2 pooling. Its change is at most the length of z's change.
- z / sqrt(t) is a LayerNorm or an RMSNorm, if each z has one t and e > 0. With D = diag(sqrt(w)) and u = D z / sqrt(t),
  its derivative is D^-1 (I - u u') D / sqrt(t), where |u| < 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import add_down, inflate
from nnverify.arrays import Matrix
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.product import Products
from nnverify.network.nodes.smooth.elementary import Power
from nnverify.network.norms import Norm


@dataclass(frozen=True)
class Block:
    """The activations of a layer change by at most `gains[norm]` times the pre-activations of the layer `start`."""

    start: int
    gains: dict[Norm, float]


def block_ending_at(layers: Layers, k: int) -> Block | None:
    """Return the block of which layer k is the last, if there is one."""
    if isinstance(layers[k].activation, Products):
        return _normalisation(layers, layers[k])
    if (start := _squares_under_power(layers, layers[k], 0.5)) is None:
        return None
    weights = sparse.csr_array(layers[k].weights[start + 1].largest())
    sums = {"2": np.sqrt(weights.sum(axis=0)), "inf": np.sqrt(weights.sum(axis=1)), "1": weights.sqrt().sum(axis=0)}
    return Block(start, {norm: float(inflate(sums[norm].max(), sum(weights.shape))) for norm in ("inf", "2", "1")})


def has_global_constant(layers: Layers) -> bool:
    """Return whether the outputs depend on unbounded slopes only through blocks."""
    on_inputs, on_sources = list[bool](), [True]
    for k, layer in enumerate(layers):
        on_inputs.append(all(on_sources[source] for source in layer.weights))
        if layer.activation.steepest < np.inf:
            on_sources.append(on_inputs[k])
        else:
            on_sources.append((block := block_ending_at(layers, k)) is not None and on_inputs[block.start])
    return on_sources[-1]


def is_never_negative(layers: Layers, layer: Affine) -> bool:
    """Return whether the pre-activations only add up values that are never negative."""
    if not all(source and layers[source - 1].activation.is_never_negative for source in layer.weights):
        return False
    return all((part.mid - part.radius()).min() >= 0 for part in (layer.bias, *layer.weights.values()))


def _is_power(layer: Affine, exponent: float) -> bool:
    return isinstance(layer.activation, Power) and layer.activation.exponent == exponent


def _squares_under_power(layers: Layers, layer: Affine, exponent: float) -> int | None:
    """Return the number of the layer of z, if this layer is t to the exponent."""
    if not (_is_power(layer, exponent) and len(layer.weights) == 1 and is_never_negative(layers, layer)):
        return None
    (source,) = layer.weights
    return source - 1 if _is_power(layers[source - 1], 2) else None


def _normalisation(layers: Layers, layer: Affine) -> Block | None:
    """Return the block, if each product of the layer is an entry of z times its own t to the power -1/2."""
    for side in (0, 1):
        values, factors = np.arange(side, layer.size, 2), layer[np.arange(1 - side, layer.size, 2)]
        if (copied := factors.copied_source()) is None or not copied[0]:
            continue
        source, picks = copied
        start = _squares_under_power(layers, root := layers[source - 1], -0.5)
        if start is not None and np.array_equal(layer.fingerprints[values], layers[start].fingerprints):
            return _normalising_gains(start, root, picks.T)
    return None


def _normalising_gains(start: int, root: Affine, members: Matrix) -> Block | None:
    weight = root.weights[start + 1]
    least, most = sparse.csr_array(weight.mid - weight.radius()), sparse.csr_array(weight.largest())
    floor = add_down(root.bias.mid, -root.bias.radius()).min()
    if not floor > 0 or ((least > 0) != (members > 0)).nnz or ((most > 0) != (members > 0)).nnz:
        return None
    gain = float(inflate(np.sqrt(most.max() / least.data[least.data > 0].min() / floor), 6))
    # A row of I - u u' has an absolute sum of at most (1 + sqrt(n)) / 2. Each product is two neurons of half its size.
    by_sums = float(inflate(gain * (1 + np.sqrt(members.sum(axis=1).max())) / 2, 4))
    return Block(start, {"2": float(inflate(gain / np.sqrt(2), 2)), "inf": by_sums / 2, "1": by_sums})
