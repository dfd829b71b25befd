"""Quick, unproved passes through the layers, for solvers and searches. Arrays are (point, neuron)."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers, weight_count
from nnverify.solvers.operators import operator_of, pull

_FEWEST_SINGLE_WEIGHTS = 30_000  # below this, single precision saves no time
_MOST_SINGLE_DIGITS = 12  # by how many powers of ten all layers together may scale a value in single precision


def _precision_for(layers: Layers) -> Any:
    parts = [part for layer in layers for weight in layer.weights.values() for part in weight.parts()]
    largest = [float(abs(part.mid).max()) for part in parts if 0 not in part.shape]
    digits = sum(abs(np.log10(value)) for value in largest if value)
    return np.float32 if weight_count(layers) > _FEWEST_SINGLE_WEIGHTS and digits < _MOST_SINGLE_DIGITS else np.float64


class QuickLayer:
    """An `Affine` in the precision of a search."""

    def __init__(self, layer: Affine, real: Any) -> None:
        self.layer = layer
        self.real = real
        self.bias = layer.bias.mid.astype(real)
        self.operators = {source: operator_of(weight, real) for source, weight in layer.weights.items()}

    def linear(self, sources: Sequence[Array]) -> Array:
        terms = [operator.forward(sources[source]) for source, operator in self.operators.items()]
        return sum(terms[1:], terms[0]) if terms else np.zeros((len(sources[0]), len(self.bias)), self.real)

    def __call__(self, sources: Sequence[Array]) -> Array:
        total = self.linear(sources)
        total += self.bias
        return total

    def pull(self, rows: Array, found: dict[int, Array]) -> None:
        pull(self.operators, rows, found)


class Passes:
    """Forward and backward passes on a batch. Large networks run in single precision; `real` is the type in use."""

    def __init__(self, layers: Layers, inputs: int, real: Any = None) -> None:
        self.real = real or _precision_for(layers)
        self.inputs = inputs
        self.layers = [QuickLayer(layer, self.real) for layer in layers]

    def with_output(self, layer: Affine, depth: int = -1) -> "Passes":
        """Return the first `depth` hidden layers, shared, under another last layer. By default all of them."""
        return self.continued(depth, [], layer)

    def continued(self, depth: int, hidden: Layers, last: Affine) -> "Passes":
        """Return the first `depth` hidden layers, shared, followed by the `hidden` ones and by `last`."""
        other = copy.copy(self)
        other.layers = [*self.layers[:depth], *(QuickLayer(layer, self.real) for layer in (*hidden, last))]
        return other

    def forward(self, points: Array, gates: Sequence[Array] | None = None) -> list[Array]:
        """Return every layer's value. With `gates` in place of the activations, and no biases, return its tangent."""
        sources = [points.astype(self.real, copy=False)]
        values = []
        for k, layer in enumerate(self.layers):
            values.append(layer(sources) if gates is None else layer.linear(sources))
            if k + 1 < len(self.layers):
                passed = layer.layer.activation(values[k]) if gates is None else values[k] * gates[k]
                sources.append(passed.astype(self.real, copy=False))
        return values

    def gates(self, hidden: Sequence[Array]) -> list[Array]:
        """Return the activations' slopes at these pre-activations."""
        return [layer.layer.activation.derivative(z) for layer, z in zip(self.layers, hidden)]

    def soft_gates(self, hidden: Sequence[Array], sharpness: Iterable[Array]) -> list[Array]:
        return [layer.layer.activation.soft_slopes(*given) for layer, *given in zip(self.layers, hidden, sharpness)]

    def backward(self, top: Array, gates: Sequence[Array], extra: Sequence[Array] = ()) -> list[Array]:
        """Return the derivative of `top @ output`, plus `extra` times the pre-activations, at each source."""
        found: dict[int, Array] = {}
        self.layers[-1].pull(top.astype(self.real), found)
        for k in reversed(range(len(gates))):
            if k + 1 not in found:
                found[k + 1] = np.zeros((len(top), len(self.layers[k].bias)), self.real)
            rows = found[k + 1] * gates[k]
            if extra:
                rows += extra[k]
            self.layers[k].pull(rows.astype(self.real, copy=False), found)
        if 0 not in found:
            found[0] = np.zeros((len(top), self.inputs), self.real)
        return [found[source] for source in range(len(self.layers))]
