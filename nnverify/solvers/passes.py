"""Quick, unproved passes through the layers, for searches. Arrays are (point, neuron)."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.proof.layers import Affine, Layers


def weight_count(layers: Layers) -> int:
    return sum(w.mid.nnz if sparse.issparse(w.mid) else w.mid.size for layer in layers for w in layer.weights.values())


class Passes:
    """Large networks run in single precision."""

    def __init__(self, layers: Layers, inputs: int) -> None:
        largest = [float(abs(w.mid).max()) for layer in layers for w in layer.weights.values() if 0 not in w.shape]
        tame = sum(abs(np.log10(value)) for value in largest if value) < 12
        self.real = np.float32 if weight_count(layers) > 30_000 and tame else np.float64
        self.inputs = inputs
        self.weights = [{s: w.mid.astype(self.real, copy=False) for s, w in layer.weights.items()} for layer in layers]
        self.biases = [layer.bias.mid.astype(self.real) for layer in layers]

    def with_output(self, layer: Affine) -> "Passes":
        """The same hidden layers, shared, under another last layer."""
        other = copy.copy(self)
        other.weights = [*self.weights[:-1], {s: w.mid.astype(self.real) for s, w in layer.weights.items()}]
        other.biases = [*self.biases[:-1], layer.bias.mid.astype(self.real)]
        return other

    def forward(self, points: Array, gates: Sequence[Array] | None = None) -> list[Array]:
        """Every layer's value. With `gates` in place of the ReLUs, and no biases, its tangent."""
        sources, values = [points.astype(self.real, copy=False)], []
        for k, (layer, bias) in enumerate(zip(self.weights, self.biases)):
            total = np.tile(bias if gates is None else 0 * bias, (len(points), 1))
            for source, weight in layer.items():
                total += sources[source] @ weight.T
            values.append(total)
            if k + 1 < len(self.weights):
                sources.append(np.maximum(total, 0) if gates is None else total * gates[k])
        return values

    def backward(self, top: Array, gates: Sequence[Array], extra: Sequence[Array] = ()) -> list[Array]:
        """The derivative of `top @ output`, plus `extra` times the pre-activations, at each source."""
        found = [np.zeros((len(top), size), self.real) for size in (self.inputs, *map(len, self.biases[:-1]))]
        for k in reversed(range(len(self.weights))):
            rows = top.astype(self.real) if k == len(gates) else found[k + 1] * gates[k] + (extra[k] if extra else 0)
            for source, weight in self.weights[k].items():
                found[source] += rows @ weight
        return found
