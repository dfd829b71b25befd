"""The one way backward through the layers. A rule says what becomes of the coefficients at each layer's neurons.

Coefficients are kept only on the entries that they can reach, so a pass from a few neighbouring neurons of an image
costs the same however large the image is.
"""

from collections.abc import Callable, Mapping

from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers
from nnverify.network.weights.patches import Patch, summed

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
