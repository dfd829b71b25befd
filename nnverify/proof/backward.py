"""The one way backward through the layers. A rule says what becomes of the coefficients at each layer's neurons.

Coefficients are kept only on the entries that they can reach, so a pass from a few neighbouring neurons of an image
costs the same however large the image is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array, distinct
from nnverify.proof.layers import Affine, Layers


@dataclass(frozen=True)
class Patch:
    """Coefficients of shape (row, entry), on some rising `entries` of a source or a layer. All others are zero."""

    entries: Array
    values: Array

    def of(self, whole: Array) -> Array:
        """The same entries of an array, along its last axis."""
        return whole if len(self.entries) == whole.shape[-1] else whole.take(self.entries, axis=-1)

    def only(self, mask: Array) -> "Patch":
        """`mask` has a place for each of its entries."""
        return self if mask.all() else Patch(self.entries[mask], self.values[:, mask])


def summed(patches: Sequence[Patch]) -> Patch:
    if len(patches) == 1:
        return patches[0]
    entries = distinct(np.concatenate([patch.entries for patch in patches]))
    by_entry = np.zeros((len(entries), len(patches[0].values)))
    for patch in patches:
        places = slice(None) if len(patch.entries) == len(entries) else np.searchsorted(entries, patch.entries)
        by_entry[places] += patch.values.T
    return Patch(entries, by_entry.T)


# Given a layer's number and the coefficients of its activation: those of its z.
Rule = Callable[[int, Patch], Patch]
# Per source, a mask of the entries that may differ from zero. Without one, all may.
Live = Mapping[int, Array]
Patches = dict[int, list[Patch]]  # by source; they add up


def rows_of(layer: Affine, neurons: Array, live: Live) -> Patches:
    """The weights of these neurons, in arrays of their own."""
    return {source: [Patch(*weight.rows(neurons, live.get(source)))] for source, weight in layer.weights.items()}


def pulled_back(layers: Layers, on_sources: Patches, rule: Rule, live: Live) -> Patch | None:
    """The coefficients of the inputs, if there are any."""
    waiting = {source: list(patches) for source, patches in on_sources.items()}
    while source := max(waiting, default=0):
        patch = rule(source - 1, summed(waiting.pop(source)))
        for earlier, weight in layers[source - 1].weights.items() if len(patch.entries) else ():
            pulled = weight.pulled(patch.entries, patch.values, live.get(earlier))
            waiting.setdefault(earlier, []).append(Patch(*pulled))
    return summed(waiting[0]) if waiting else None
