"""Read a model only up to a named node or submodule, so that its values become the outputs."""

from collections.abc import Callable, Iterable
from typing import Any

from nnverify.errors import InputError, quoted
from nnverify.network.graph import Network

_MOST_LISTED = 40


def _unknown(name: str, known: Iterable[str]) -> InputError:
    names = list(dict.fromkeys(known))
    listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    return InputError(f"the model has no layer {quoted(name)}; give a layer's number or one of these names: {listed}")


def onnx_up_to(content: bytes, read: Callable[[bytes], Network], name: str) -> Network:
    """Read an ONNX file up to the tensor of this name, or the first output of the node of this name."""
    import onnx

    model = onnx.load_from_string(content)
    nodes = model.graph.node
    tensors = {node.name: (k, node.output[0]) for k, node in enumerate(nodes) if node.name and node.output}
    tensors |= {output: (k, output) for k, node in enumerate(nodes) for output in node.output if output}
    if name not in tensors:
        raise _unknown(name, (node.name or node.output[0] for node in nodes if node.op_type != "Constant"))
    place, tensor = tensors[name]
    del nodes[place + 1 :], model.graph.output[:]
    model.graph.output.add(name=tensor)
    return read(model.SerializeToString())


def module_up_to(module: Any, read: Callable[[Any], Network], sha256: str, name: str) -> Network:
    """Read a PyTorch module up to the output of the submodule of this name. `sha256` is that of the whole module."""
    import torch

    names = [known for known, _ in module.named_modules() if known]
    if name not in names:
        raise _unknown(name, names)
    if read(module).sha256 != sha256:
        raise InputError("the module has changed since it was loaded; load it again")

    class UpTo(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.whole, self.training = module, module.training

        def forward(self, x: Any) -> Any:
            outputs = list[Any]()

            def keep(part: Any, given: Any, output: Any) -> None:
                first = output[0] if isinstance(output, tuple) else output
                outputs.append(first.clone())  # a later activation may work in place

            with self.whole.get_submodule(name).register_forward_hook(keep):
                self.whole(x)
            if len(outputs) != 1:
                raise InputError(f"{quoted(name)} is called {len(outputs)} times; give the layer's number instead")
            return outputs[0]

    return read(UpTo())
