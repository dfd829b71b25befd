"""Find the neuron at which the bounds stop being finite, such as a quotient whose divisor may be zero."""

import numpy as np

from nnverify.network.layers import non_lipschitz_names
from nnverify.proof.crown import NeuronBounds


def first_pole(bounds: NeuronBounds) -> tuple[int, int] | None:
    """Return the layer and index of the first neuron whose activation has no finite bound on its range, or None."""
    if not non_lipschitz_names(bounds.layers):
        return None
    for k, (layer, lower, upper) in enumerate(zip(bounds.layers, bounds.lower, bounds.upper)):
        for neuron in np.flatnonzero(~np.isfinite(layer.activation.values(lower, upper)).all(axis=0)):
            return k, int(neuron)
    return None


def pole_notices(bounds: NeuronBounds) -> list[str]:
    if (found := first_pole(bounds)) is None:
        return []
    activation = bounds.layers[found[0]].activation
    name = activation.origin or f"layer {found[0]} ({activation.name})"
    return [f"{name} may be infinite or undefined on the region, so nothing after it has a bound"]


def slope_notices(bounds: NeuronBounds) -> list[str]:
    """Return a notice of why the slopes have no bound on these ranges, if they have none."""
    if (found := pole_notices(bounds)) or not non_lipschitz_names(bounds.layers):
        return found
    for layer, lower, upper in zip(bounds.layers, bounds.lower, bounds.upper):
        if not np.isfinite(layer.activation.slopes(lower, upper)).all():
            name = layer.activation.origin or layer.activation.name
            return [f"{name} may jump or be infinitely steep on the region, so the slopes have no bound"]
    return []
