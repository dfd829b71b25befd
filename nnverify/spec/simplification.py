"""Rewrite a network, as the same function, so that the layers of Lipschitz networks cost its bound nothing.

A model may compute the minimum and the maximum of a pair separately. The relaxation then lets the two comparisons
disagree, and loses a factor of up to sqrt(2) in each layer. PyTorch's l2 pooling takes signs and absolute values of a
sum of squares, which hide that it is a Euclidean length.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.identity import IDENTITY
from nnverify.network.nodes.product import Products
from nnverify.network.nodes.selections import Maxima, Sorting
from nnverify.network.nodes.smooth.elementary import Power
from nnverify.proof.lipschitz.blocks import is_never_negative
from nnverify.readers.models import symbolic
from nnverify.readers.models.algebra import STEP_NOTICE
from nnverify.readers.models.folding import fastest_form
from nnverify.readers.models.symbolic import Tensor

_EVERYWHERE = np.array([-np.inf]), np.array([np.inf])


def simplified(network: Network) -> Network:
    """Return the rewritten network, or the same object if no rule applies."""
    rewriter = _Rewriter(network.layers)
    if not rewriter.meanings:
        return network
    layers = symbolic.without_unread(rewriter.layers)
    is_continuous = not any(layer.activation.may_jump(*_EVERYWHERE) for layer in layers)
    notices = tuple(notice for notice in network.notices if not (is_continuous and notice == STEP_NOTICE))
    return replace(network, layers=layers, notices=notices, _literal=None)


def _tensor(layer: Affine) -> Tensor:
    return Tensor((layer.size,), Affine(layer.weights, layer.bias))


class _Rewriter:
    """One pass over the layers. A source in `meanings` is replaced by that affine map wherever it is read."""

    def __init__(self, layers: Layers) -> None:
        self.original = layers
        self.layers = list[Affine]()
        self.meanings = dict[int, Tensor]()
        self._pairs = {k: found for k in range(len(layers) - 1) if (found := _compared_pairs(layers, k))}
        self._relus = dict[bytes, int]()  # the first layer of ReLUs with each fingerprint, up to its sign
        selected = {layer.selection.source for layer in layers if layer.selection}
        for k, layer in enumerate(layers):
            self.layers.append(self._with_meanings(layer))
            if k + 1 < len(layers) and k + 1 not in selected and (meaning := self._meaning(k)) is not None:
                self.meanings[k + 1] = meaning

    def _with_meanings(self, layer: Affine) -> Affine:
        if self.meanings.keys().isdisjoint(layer.weights):
            return layer
        kept = {source: weight for source, weight in layer.weights.items() if source not in self.meanings}
        total = Tensor((layer.size,), Affine(kept, layer.bias))
        for source in sorted(layer.weights.keys() - kept.keys()):
            total = symbolic.add(total, self.meanings[source].mapped(layer.weights[source], total.shape))
        weights = {source: fastest_form(weight) for source, weight in sorted(total.affine.weights.items())}
        return replace(layer, weights=weights, bias=total.affine.bias)

    def _source(self, source: int) -> Tensor:
        return symbolic.source_tensor(source, (self.layers[source - 1].size,))

    def _meaning(self, k: int) -> Tensor | None:
        """Return simpler terms for the activations of layer k, or None. This may put another layer in its place."""
        layer = self.layers[k]
        if k in self._pairs:
            return self._sorted_once(k)
        if isinstance(layer.activation, Products):
            return self._plain_product(k)
        if not layer.activation.has_phases or layer.selection:
            return None
        if is_never_negative(self.layers, layer):
            return _tensor(layer)
        first = self._relus.setdefault(min(layer.fingerprints.tobytes(), (-layer.fingerprints).tobytes()), k)
        if first == k:
            return None
        if np.array_equal(layer.fingerprints, self.layers[first].fingerprints):
            return self._source(first + 1)
        return symbolic.add(self._source(first + 1), _tensor(layer))  # relu(z) = relu(-z) + z

    def _sorted_once(self, k: int) -> Tensor | None:
        """Read the maxima or the sorting of layer k off one sorting, if another layer compares the same pairs."""
        key, sign = self._pairs[k]
        first, *others = (j for j, (other, _) in self._pairs.items() if other == key)
        selection, layer = self.original[k].selection, self.layers[k]
        if k == first and others and isinstance(selection, Maxima):
            pairs = self._source(selection.source).take(selection.ahead)
            smaller = symbolic.subtract(symbolic.total(pairs, [1], keep=False), _tensor(layer))
            both = symbolic.rearrange(lambda *parts: np.stack(parts, -1), smaller, _tensor(layer)).affine
            sorting = Sorting(selection.source, selection.ahead)
            self.layers[k] = Affine(both.weights, both.bias, activation=IDENTITY, selection=sorting)
        elif k == first or not isinstance(self.layers[first].selection, Sorting):
            return None
        ordered = symbolic.source_tensor(first + 1, (self.layers[first].size // 2, 2))
        if sign != self._pairs[first][1]:
            ordered = symbolic.negate(ordered.take(ordered.indices()[:, ::-1]))
        return ordered.take(ordered.indices()[:, 1] if isinstance(selection, Maxima) else np.arange(ordered.size))

    def _plain_product(self, k: int) -> Tensor | None:
        """Write z z as a square, and sign(s) t as t if s is positive wherever t is not zero."""
        layer = self.layers[k]
        left, right = (layer[np.arange(side, layer.size, 2)] for side in (0, 1))
        if np.array_equal(layer.fingerprints[::2], layer.fingerprints[1::2]):
            weights = _nonzero(left).weights
            self.layers[k] = Affine(
                weights, left.bias, activation=Power(2.0), known_fingerprints=layer.fingerprints[::2]
            )
            product = self._source(k + 1)
        elif self._is_sign_of(left, right := _nonzero(right)):
            product = _tensor(right)
        else:
            return None
        return symbolic.multiply(product.take(np.arange(layer.size) // 2), 0.5)

    def _is_sign_of(self, signs: Affine, values: Affine) -> bool:
        if (copied := signs.copied_source()) is None or not copied[0]:
            return False
        source, picks = copied
        if (signed := self.layers[source - 1]).activation.name != "Sign" or not is_never_negative(self.layers, signed):
            return False
        signed = signed.combined(Interval(picks))
        pairs = [(signed.weights.get(source), weight) for source, weight in values.weights.items()]
        return not values.bias.largest().any() and all(
            first is not None and not sparse.csr_array((second.largest() > 0) > (first.mid > first.radius())).nnz
            for first, second in pairs
        )


def _nonzero(layer: Affine) -> Affine:
    return Affine({source: weight for source, weight in layer.weights.items() if weight.largest().sum()}, layer.bias)


def _compared_pairs(layers: Layers, k: int) -> tuple[bytes, bool] | None:
    """Return a key for the pairs that layer k sorts or takes the maxima of, and whether they are negated in it."""
    selection = layers[k].selection
    if not (isinstance(selection, Maxima | Sorting) and selection.only_picks and layers[k].is_linear):
        return None
    table = selection.ahead if isinstance(selection, Maxima) else selection.groups
    if table.shape[1] != 2:
        return None
    prints = _value_fingerprints(layers, selection.source)[table]
    plain, negated = (np.sort(signed, axis=1).tobytes() for signed in (prints, -prints))
    return min(plain, negated), negated < plain


def _value_fingerprints(layers: Layers, source: int) -> Array:
    """Return fingerprints of a source's values. One that copies or negates entries of another source takes theirs."""
    layer = layers[source - 1]
    for sign, signed in ((1, layer), (-1, symbolic.negate(_tensor(layer)).affine)) if layer.is_linear else ():
        if (copied := signed.copied_source()) is not None and copied[0]:
            return sign * _value_fingerprints(layers, copied[0])[copied[1].indices]
    return layer.fingerprints if layer.is_linear else (source << 32) + np.arange(layer.size)
