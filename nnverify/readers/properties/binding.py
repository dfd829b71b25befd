"""Match the networks that a property declares with models."""

import math
from collections.abc import Mapping

from nnverify.errors import InputError, flag_or_argument
from nnverify.network.graph import Network, Port, shapes_agree
from nnverify.readers.files import errors_after
from nnverify.readers.models.joining import side_by_side
from nnverify.readers.properties.declarations import DeclaredNetwork, DeclaredTensor
from nnverify.readers.properties.vnnlib import Property

_KINDS = {"X": "inputs", "Y": "outputs"}


def bound_network(spec: Property, first: Network, others: Mapping[str, Network]) -> Network:
    """Return one network whose flat inputs and outputs are the property's variables.

    `others` holds the further models, by their declared names.
    """
    declared = spec.declared.networks
    with errors_after(f"{spec.name},"):
        for name in others.keys() - {entry.name for entry in declared[1:] if not entry.equal_to}:
            raise InputError(f"it declares no further network {name!r} that needs a model of its own")
        if len(declared) <= 1:
            return _single(spec, first)
        models = {declared[0].name: first}
        for entry in declared[1:]:
            models[entry.name] = _model_of(entry, models, others)
        return side_by_side({entry.name: _fitted(entry, models[entry.name]) for entry in declared})


def _model_of(declared: DeclaredNetwork, models: dict[str, Network], others: Mapping[str, Network]) -> Network:
    if declared.equal_to:
        return models[declared.equal_to]
    if declared.name not in others:
        raise InputError(
            f"line {declared.line}: the network {declared.name} needs a model; give it with "
            + flag_or_argument(f"--network {declared.name}=FILE", "`networks`")
        )
    model = others[declared.name]
    if declared.isomorphic_to and _layout(model) != _layout(models[declared.isomorphic_to]):
        raise InputError(f"line {declared.line}: {model.name} has other layers than {declared.isomorphic_to}")
    return model


def _layout(network: Network) -> list[int]:
    return [network.input_size, *network.hidden_sizes, network.output_size]


def _counts(network: Network) -> dict[str, int]:
    return {"X": network.input_size, "Y": network._real_output_size}


def _with_declared_batch(declared: DeclaredNetwork, network: Network) -> Network:
    """Return the network with the batch size that the property declares, if the model leaves it open."""
    shapes = [tensor.shape for tensor in declared.of_kind("X")]
    has_rows = len(shapes) == 1 and shapes[0][1:] == network.input_shape and shapes[0][:1] > (1,)
    return network._with_rows(shapes[0][0]) if has_rows and network._with_rows else network


def _single(spec: Property, network: Network) -> Network:
    for declared in spec.declared.networks:
        network = _with_declared_batch(declared, network)
    if network.with_whole_batch and ("X", network.input_size) in spec.declared.lines:
        network = network.with_whole_batch()
    for kind, size in _counts(network).items():
        lines = {k: line for (declared_kind, k), line in spec.declared.lines.items() if declared_kind == kind}
        if sorted(lines) != list(range(size)) and (lines or kind == "X"):
            line = lines[max(lines)] if lines else 1
            raise InputError(
                f"line {line}: it declares {len(lines)} {_KINDS[kind]}, but {network.name} has {size}, "
                f"{kind}_0 to {kind}_{size - 1}" + "".join(f"; {notice}" for notice in network.notices)
            )
    for declared in spec.declared.networks:
        _require_tensors(declared, network)
    return network


def _fitted(declared: DeclaredNetwork, network: Network) -> Network:
    counts = {kind: sum(math.prod(tensor.shape) for tensor in declared.of_kind(kind)) for kind in _KINDS}
    network = _with_declared_batch(declared, network)
    if network.with_whole_batch and counts["X"] > network.input_size:
        network = network.with_whole_batch()
    for kind, size in _counts(network).items():
        if counts[kind] != size:
            stated = f"{declared.name} has {counts[kind]} {_KINDS[kind]}"
            raise InputError(f"line {declared.line}: {stated}, but {network.name} has {size}")
    _require_tensors(declared, network)
    return network


def _require_tensors(declared: DeclaredNetwork, network: Network) -> None:
    _require_ports(declared.of_kind("X"), network.input_ports or (Port("input", network.input_shape),))
    _require_ports(declared.of_kind("Y"), network.output_ports or (Port("output", (_counts(network)["Y"],)),))


def _require_ports(tensors: list[DeclaredTensor], ports: tuple[Port, ...]) -> None:
    """Require that the declared tensors are the model's, in its order. One flat tensor may stand for all of them."""
    if not tensors or (len(tensors) == 1 and len(tensors[0].shape) <= 1 and not tensors[0].port):
        return
    if len(tensors) != len(ports):
        raise InputError(f"line {tensors[0].line}: it declares {len(tensors)} tensors where the model has {len(ports)}")
    for tensor, port in zip(tensors, ports):
        if tensor.port not in ("", port.name) or not shapes_agree(tensor.shape, port.shape):
            raise InputError(
                f"line {tensor.line}: {tensor.name} does not fit the model's tensor in that place, {port.name!r} "
                f"of shape {list(port.shape)}; declare the model's tensors in their own order and shapes"
            )
