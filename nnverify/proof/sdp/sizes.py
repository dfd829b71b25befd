"""How large a network is on a region, and how large the factorisation of its semidefinite proof would be."""

import math
from dataclasses import dataclass

from nnverify.network.layers import Layers, Phases
from nnverify.proof.crown import NeuronBounds


@dataclass(frozen=True)
class NetworkSize:
    """The sizes of the layers that lead to an objective. `unstable` has a count per hidden layer."""

    inputs: int
    neurons: int
    weights: int
    unstable: tuple[int, ...]
    is_convolutional: bool
    image_depth: int  # how many sparse layers have unstable neurons, apart from the rounds of a pooling
    is_piecewise_linear: bool  # the semidefinite bounds on outputs, linear programmes and fractions need that

    @classmethod
    def of(cls, layers: Layers, inputs: int, phases: Phases | None = None) -> "NetworkSize":
        """Measure the hidden `layers`. Without `phases`, every neuron counts as unstable."""
        weights = [weight for layer in layers for weight in layer.weights.values()]
        unstable = tuple(phases.counts if phases else (0 if layer.is_linear else layer.size for layer in layers))
        is_round = [bool(layer.selection and not layer.selection.only_picks) for layer in layers]
        is_image = [layer.is_sparse for layer in layers]
        return cls(
            inputs=inputs,
            neurons=sum(layer.size for layer in layers),
            weights=sum(weight.entries for weight in weights),
            unstable=unstable,
            image_depth=sum(
                1 for count, skip, image in zip(unstable, is_round, is_image) if count and image and not skip
            ),
            is_convolutional=bool(weights) and weights[0].is_sparse,
            is_piecewise_linear=all(layer.activation.is_piecewise_linear for layer in layers),
        )

    @classmethod
    def of_ranges(cls, bounds: NeuronBounds) -> "NetworkSize":
        return cls.of(bounds.layers[: len(bounds.lower)], len(bounds.domain.lower), bounds.phases())

    @property
    def depth(self) -> int:
        """How many layers have unstable neurons."""
        return sum(1 for count in self.unstable if count)

    @property
    def variables(self) -> int:
        return self.inputs + sum(self.unstable)


def front_order(size: NetworkSize, neurons: int, has_pairs: bool) -> float:
    """Return the order of the dense matrices in a factorisation with so many open neurons.

    On an image they hold only a strip of it, which pair cuts make wider.
    """
    if has_pairs:
        variables = size.inputs + neurons
        return min(variables, 55 * math.sqrt(variables)) if size.is_convolutional else variables
    return min(neurons, 15 * math.sqrt(neurons)) if size.is_convolutional and size.image_depth <= 2 else neurons


def factorisation_bytes(size: NetworkSize, neurons: int, has_pairs: bool) -> float:
    return (50.0 if has_pairs else 40.0) * front_order(size, neurons, has_pairs) * (size.inputs + neurons)
