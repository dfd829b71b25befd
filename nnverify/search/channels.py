"""The channels of the images in a network."""

import math

from nnverify.arithmetic.rounding import Interval
from nnverify.network.layers import Layers
from nnverify.network.weights.convolution import Convolution, Geometry
from nnverify.network.weights.deferred import Deferred


def _geometry(weight: Interval) -> Geometry | None:
    """Of the last convolution in a weight."""
    if isinstance(weight, Deferred):
        return _geometry(weight.first) or _geometry(weight.second)
    return weight.geometry if isinstance(weight, Convolution) else None


def channel_counts(layers: Layers, inputs: int) -> list[int]:
    """Per source, into how many equal parts it falls that the convolutions around it treat as wholes."""
    counts = [inputs, *(layer.size for layer in layers[:-1])]
    for k, layer in enumerate(layers):
        for source, weight in layer.weights.items():
            if (geometry := _geometry(weight)) is None:
                continue
            for own in (source, k + 1):
                if own < len(counts):
                    channels = geometry.channels if own == source else layer.size // math.prod(geometry.counts)
                    counts[own] = math.gcd(counts[own], channels)
    return counts
