"""An order of the neurons that keeps the front of a factorisation narrow. Any order is sound."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.network.layers import Layers


def entry_places(layers: Layers, inputs: int) -> list[Array]:
    """Return, per source, numbers that grow as a window moves down the image. Dense layers come last."""
    patterns = [
        {s: w.entrywise(lambda part: (part.mid != 0).astype(float)) for s, w in layer.weights.items()}
        for layer in layers[:-1]
    ]
    places = [np.arange(inputs, dtype=float)]
    if patterns and 0 in patterns[0]:
        # Channels may lie far apart among the inputs, so each input takes the mean place of its readers.
        first = patterns[0][0]
        readers = first.forward(places[0]) / (first.forward(np.ones(inputs)) + NEAR_ZERO)
        places[0] = first.backward(readers) / (first.backward(np.ones(len(readers))) + NEAR_ZERO)
    for k, (layer, by_source) in enumerate(zip(layers, patterns)):
        total = sum((pattern.forward(places[s]) for s, pattern in by_source.items()), np.zeros(layer.size))
        count = sum((pattern.forward(np.ones(len(places[s]))) for s, pattern in by_source.items()), NEAR_ZERO)
        is_local = layer.is_sparse
        places.append(total / count if is_local else np.full(layer.size, (k + 2.0) * inputs))
    return places


def variable_places(layers: Layers, inputs: int, free: Array, neurons: Sequence[Array]) -> tuple[Array, Array]:
    """Return the places of the free inputs and of these neurons, and a mask of those that are local, as in an image."""
    used = [k for k, indices in enumerate(neurons) if len(indices)]
    kinds = [bool(used) and layers[used[0]].is_sparse, *(layer.is_sparse for layer in layers[: len(neurons)])]
    is_local = np.repeat(np.logical_and.accumulate(kinds), [len(free), *map(len, neurons)])
    if not is_local.any():
        return np.zeros(len(is_local)), is_local
    places = entry_places(layers[: len(neurons) + 1], inputs)
    return joined(of_source[chosen] for of_source, chosen in zip(places, [free, *neurons])), is_local
