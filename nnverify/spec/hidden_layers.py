"""Make a hidden layer's values the outputs of a network."""

import numbers
from dataclasses import dataclass, replace

from nnverify.errors import InputError, quoted
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.identity import IDENTITY
from nnverify.readers.models import symbolic
from nnverify.readers.models.final_layers import with_final_inside

ALL = "all"
Place = tuple[int | None, int]  # a layer, unless there is only one, and a neuron of it


@dataclass(frozen=True)
class HiddenLayer:
    """The outputs of the node or submodule of this `name`, or the pre-activations of the layers of these `numbers`."""

    name: str = ""
    numbers: tuple[int, ...] = ()

    @classmethod
    def of(cls, layer: int | str | None, network: Network) -> "HiddenLayer | None":
        """Read a user's argument: a name, a number as `info` shows it, or "all" for each layer with an activation."""
        if layer is None:
            return None
        hidden = network.hidden_sizes
        if not hidden:
            raise InputError(f"{network.name} has no hidden layer")
        if layer == ALL:
            return cls(
                numbers=tuple(k for k, found in enumerate(network._literally().layers[:-1]) if not found.is_linear)
            )
        if isinstance(layer, str) and layer:
            return cls(name=layer)
        if isinstance(layer, bool) or not isinstance(layer, numbers.Integral) or not 0 <= int(layer) < len(hidden):
            raise InputError(f"a layer is a name, or a number from 0 to {len(hidden) - 1}, not {layer!r}")
        return cls(numbers=(int(layer),))

    def __str__(self) -> str:
        if self.name:
            return f"the values of the layer {quoted(self.name)}"
        return f"the pre-activations of layer{'s' * (len(self.numbers) > 1)} {', '.join(map(str, self.numbers))}"

    def applied(self, network: Network) -> Network:
        """Return the network that ends in these values. It keeps the model's name, hash and inputs."""
        if not self.name:
            layers: Layers = up_to(network._literally().layers, self.numbers)
        elif network._up_to is None:
            raise InputError(f"the layers of {network.name} have no names; give a layer's number")
        else:
            cut = with_final_inside(network._up_to(self.name))
            layers = (cut if network.normalisation is None else network.normalisation.applied(cut)).layers
        notices = [notice for notice in network.notices if not (network.final and notice == network.final.notice)]
        return replace(
            network.without_runtime(),
            layers=symbolic.without_unread(layers),
            notices=tuple(notices),
            final=None,
            classes=(),
            output_ports=(),
            _literal=None,
            _compare=network._compare,
        )

    def places(self, network: Network, count: int) -> list[Place]:
        """Return where each of the `count` values stands in the network before it is cut."""
        if len(self.numbers) < 2:
            return [(None, neuron) for neuron in range(count)]
        return [(k, neuron) for k in self.numbers for neuron in range(network.hidden_sizes[k])]


def up_to(layers: Layers, numbers: tuple[int, ...]) -> list[Affine]:
    """Return layers whose outputs are the pre-activations of those with these numbers."""
    last = max(numbers)
    if numbers == (last,) and (selection := layers[last].selection) and selection.only_picks:
        copies = symbolic.source_tensor(last + 1, (layers[last].size,)).affine  # an output layer has no selection
        return [*layers[:last], replace(layers[last], activation=IDENTITY), copies]
    values = [symbolic.Tensor((layers[k].size,), Affine(layers[k].weights, layers[k].bias)) for k in numbers]
    return [*layers[:last], symbolic.concatenated(values).affine]
