"""Read a PyTorch module that takes several tensors as one that takes them all in one vector."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from nnverify.network.graph import Network, Port
from nnverify.readers.models.torch_model import read_module


class _Flat(torch.nn.Module):
    def __init__(self, module: Any, shapes: Sequence[tuple[int, ...]]) -> None:
        super().__init__()
        self.module, self.shapes = module, shapes

    def forward(self, rows: Any) -> Any:
        parts = rows.split(list(map(math.prod, self.shapes)), dim=1)
        return self.module(*(part.reshape(-1, *shape).clone() for part, shape in zip(parts, self.shapes)))


def read_module_of_several(module: Any, shapes: Sequence[tuple[int, ...]]) -> Network:
    if len(shapes) == 1:
        return read_module(module, shapes[0])
    network = read_module(_Flat(module, shapes), (sum(map(math.prod, shapes)),))
    return replace(
        network,
        name=type(module).__name__,
        notices=(*network.notices, f"its {len(shapes)} inputs are numbered as one vector, in their order"),
        input_ports=tuple(Port(f"input{k}", (1, *shape)) for k, shape in enumerate(shapes)),
    )
