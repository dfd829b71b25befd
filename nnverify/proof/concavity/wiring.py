"""A pruned network as a circuit, in which each open neuron gives h = slope z + e, and e is a variable."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.kernels.grouped import GroupedProduct
from nnverify.proof.pruning import PrunedNetwork, Slots


class Wiring:
    """All of the circuit that does not depend on the multipliers. The variables are the free inputs, and then each e.

    `sources` has the slots of the inputs and of each layer's activations, and `targets` those of each layer's z.
    `inputs`, `z` and `h` list those of the free inputs and of the open neurons.
    """

    def __init__(self, network: PrunedNetwork, is_free: Array) -> None:
        self.network, self.is_free = network, is_free
        slots, is_open = Slots(), network.phases.unstable
        self.variables = len(slots.new(int(np.count_nonzero(is_free)) + network.phases.count))
        self.sources, self.targets = slots.for_masks([is_free, *is_open]), slots.for_masks(is_open)
        self.inputs = self.sources[0][is_free]
        self.z, self.h = (
            joined(layer[mask] for layer, mask in zip(layers, is_open)).astype(np.int32)
            for layers in (self.targets, self.sources[1:])
        )
        for k, active in enumerate(slots.for_masks(network.phases.active)):
            self.targets[k], self.sources[k + 1] = np.maximum([self.targets[k], self.sources[k + 1]], active)
        self.targets += [slots.new(layer.size) for layer in network.layers[len(is_open) :]]
        self.applications = [network.applications(k, rows, self.sources, slots) for k, rows in enumerate(self.targets)]
        self._layers = [list(map(GroupedProduct.of, layer)) for layer in self.applications]
        self.slots = slots.count

    def products(self, scales: Array, slopes: Array) -> Sequence[GroupedProduct]:
        """Return those of the circuit in which each input and each e is its variable times its scale."""
        start = len(self.inputs)
        columns = np.column_stack([self.z, np.arange(start, self.variables)])
        weights = np.column_stack([slopes, scales[start:]])
        found = [GroupedProduct.of_entries(self.inputs, np.arange(start)[:, None], scales[:start, None])]
        ends = np.cumsum([0, *self.network.phases.counts, 0])
        for products, first, end in zip(self._layers, ends, ends[1:]):
            found += products
            if first < end:
                found.append(GroupedProduct.of_entries(self.h[first:end], columns[first:end], weights[first:end]))
        return found
