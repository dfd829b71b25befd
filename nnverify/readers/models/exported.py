"""Read the result of `torch.export.export`, as a module that takes one row of the batch it was exported with."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_unflatten

from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.readers.models.several_inputs import read_module_of_several

_RESHAPES = ("view", "reshape", "_unsafe_view", "expand")
# A row alone may differ from the same in a batch by so many roundings, or this share, of the largest output.
_ROUNDINGS, _MOST_SLIP = 1000, 0.03


class _Positional(torch.nn.Module):
    """Calls a program on one row of each input. If it `is_whole`, that row is the program's whole tensor."""

    def __init__(self, program: Any, is_whole: bool) -> None:
        super().__init__()
        self.program, self.is_whole = program, is_whole

    def forward(self, *inputs: Any) -> Any:
        if len(inputs[0]) != 1:
            raise ValueError("an exported program is run on one row at a time")
        result = _called(self.program, [tensor.squeeze(0) for tensor in inputs] if self.is_whole else inputs)
        return tree_map(lambda tensor: tensor.unsqueeze(0), result) if self.is_whole else result

    def train(self, mode: bool = True) -> "_Positional":
        """Do nothing, since a program stays in the mode of its export."""
        return self


def _called(program: Any, tensors: Sequence[Any]) -> Any:
    args, kwargs = tree_unflatten(tensors, program._in_spec)
    return program(*args, **kwargs)


def read_exported(exported: Any, input_shape: Sequence[int] | None) -> Network:
    """Read an `ExportedProgram`, or its `module()`. The shape is needed only to choose sizes that it leaves open."""
    program = exported if isinstance(exported, torch.nn.Module) else exported.module()
    nodes = [node for node in program.graph.nodes if node.op == "placeholder"]
    for node in nodes:
        if not (torch.is_tensor(example := node.meta["val"]) and example.is_floating_point()):
            raise InputError(f"its input {node.name!r} is no tensor of floats; export a module that holds it as fixed")
    examples = [node.meta["val"] for node in nodes]
    shapes = [tuple(size if isinstance(size, int) else size.node.hint for size in tensor.shape) for tensor in examples]
    if input_shape is not None and len(shapes) == 1 and not all(isinstance(n, int) for n in examples[0].shape[1:]):
        shapes = [(shapes[0][0], *input_shape)]
    has_batch = max(map(len, shapes)) > 1 and len({shape[:1] for shape in shapes}) == 1
    one_row = _for_one_row(program, shapes[0][0]) if has_batch else None
    if one_row is not None and _has_same_rows(program, one_row, shapes, [tensor.dtype for tensor in examples]):
        network = read_module_of_several(one_row, [shape[1:] for shape in shapes])
    else:
        network = read_module_of_several(_Positional(program, is_whole=True), shapes)
        if has_batch:
            notice = "it cannot be run on one row of its first axis alone, so results are about the whole input tensor"
            network = replace(network, notices=(*network.notices, notice))
    if input_shape is not None and math.prod(input_shape) != network.input_size:
        raise InputError(f"it was exported for inputs of shape {network.input_shape}, not {tuple(input_shape)}")
    return replace(network, name="ExportedProgram")


def _for_one_row(program: Any, batch: int) -> _Positional:
    """Copy a program without its checks of shapes, and with 1 where a reshape has the size of the batch."""
    copied = copy.deepcopy(program)
    copied._in_spec = program._in_spec
    copied._forward_pre_hooks.clear()
    for node in list(copied.graph.nodes):
        name = getattr(node.target, "__name__", "").partition(".")[0]
        if node.target == "_guards_fn":
            copied.graph.erase_node(node)
        elif name == "zeros" and list(node.args[0][1:-1]) == [batch]:  # the first state of a recurrent layer
            node.update_arg(0, [node.args[0][0], 1, node.args[0][2]])
        elif name in _RESHAPES and isinstance(node.args[1], list):
            first, *rest = node.args[1] or [None]
            if isinstance(first, int) and first > 0 and first % batch == 0:
                node.update_arg(1, [first // batch, *rest])
    copied.recompile()
    return _Positional(copied, is_whole=False)


def _has_same_rows(program: Any, one_row: _Positional, shapes: list[tuple[int, ...]], dtypes: list[Any]) -> bool:
    """Return whether, on a random batch, each row alone gives the outputs that it has in the batch."""
    random, batch = torch.Generator().manual_seed(0), shapes[0][0]
    inputs = [torch.rand(shape, generator=random).to(dtype) for shape, dtype in zip(shapes, dtypes)]
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            rows = [tree_leaves(one_row(*(tensor[k : k + 1].clone() for tensor in inputs))) for k in range(batch)]
            apart = [torch.cat(parts).double() for parts in zip(*rows)]
            together = [part.double() for part in tree_leaves(_called(copy.deepcopy(program), inputs))]
    except Exception:  # a program for a whole batch may raise anything on one row
        return False
    slip = min(_ROUNDINGS * torch.finfo(dtypes[0]).eps, _MOST_SLIP)
    return all(
        first.shape == second.shape and not ((first - second).abs() > slip * first.abs().max()).any()
        for first, second in zip(together, apart)
    )
