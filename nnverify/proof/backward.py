"""The backward traversal of the layers that all backward passes share.

A carrier says what coefficients are, and how a weight pulls them back. A rule says what becomes of them at each
layer's neurons. CROWN bounds, the substitution of the range cuts, slopes at a witness and their exact forms are all
rules.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers
from nnverify.network.weights.patches import Patch, summed

Coefficients = TypeVar("Coefficients")
# Per source, a mask of the entries that may differ from zero. Without one, all may.
Live = Mapping[int, Array]
Patches = dict[int, list[Patch]]  # by source; they add up


class Carrier(ABC, Generic[Coefficients]):
    """A representation of coefficients in a backward pass."""

    @abstractmethod
    def pulled(self, layer: Affine, source: int, on_layer: Coefficients) -> Coefficients | None:
        """Return the coefficients that the layer's weight passes back to this source, or None if there are none."""

    def summed(self, parts: Sequence[Any]) -> Coefficients:
        return reduce(operator.add, parts)


def pulled_back(
    layers: Layers,
    on_sources: Mapping[int, Sequence[Coefficients]],
    rule: Callable[[int, Coefficients], Coefficients],
    carrier: Carrier[Coefficients],
) -> Coefficients | None:
    """Pull the coefficients back through all layers, and return those of the inputs, if there are any.

    The rule gets a layer's number and the coefficients of its activation, and returns those of its z.
    """
    waiting = {source: list(parts) for source, parts in on_sources.items()}
    while source := max(waiting, default=0):
        layer = layers[source - 1]
        on_layer = rule(source - 1, carrier.summed(waiting.pop(source)))
        for earlier in layer.weights:
            if (pulled := carrier.pulled(layer, earlier, on_layer)) is not None:
                waiting.setdefault(earlier, []).append(pulled)
    return carrier.summed(waiting[0]) if waiting else None


@dataclass(frozen=True)
class OnPatches(Carrier[Patch]):
    """Coefficients kept only where they reach, so a pass from a few neurons costs the same on an image of any size."""

    live: Live

    def pulled(self, layer: Affine, source: int, on_layer: Patch) -> Patch | None:
        if not len(on_layer.entries):
            return None
        return Patch(*layer.weights[source].pulled(on_layer.entries, on_layer.values, self.live.get(source)))

    def summed(self, parts: Sequence[Patch]) -> Patch:
        return summed(parts)


def rows_of(layer: Affine, neurons: Array, live: Live) -> Patches:
    """Return the weights of these neurons as patches, which the caller may change in place."""
    return {source: [Patch(*weight.rows(neurons, live.get(source)))] for source, weight in layer.weights.items()}
