"""Run a module with each of its activations replaced by a function of ours.

The operators are lowered by `readers/models/lowering.py`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch

from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.relu import RELU
from nnverify.readers.models.lowering import Lowering
from nnverify.training.activations import FINALS, OPERATORS

Gate = Callable[[Any, Activation], Any]
_gate: ContextVar[Gate] = ContextVar("gate")


@dataclass(frozen=True)
class Gated(Lowering):
    """Lowers operators on PyTorch's tensors, and calls `gate` in place of each activation."""

    gate: Gate

    def relu(self, value: Any) -> Any:
        return self.gate(value, RELU)

    def curved(self, value: Any, curve: Activation) -> Any:
        return self.gate(value, curve)

    def divide(self, value: Any, divisor: Any) -> Any:
        return value / divisor

    def add(self, left: Any, right: Any) -> Any:
        return left + right

    def negate(self, value: Any) -> Any:
        return -value

    def multiply(self, value: Any, factor: Any) -> Any:
        return value * factor

    def part(self, value: Any, span: slice | int) -> Any:
        return value[..., span]

    def joined(self, left: Any, right: Any) -> Any:
        return torch.cat([left, right], -1)


class _Activation(torch.Tensor):
    """Marks what depends on the input, so that the same operators on weights are left alone."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        kwargs = kwargs or {}
        if name in FINALS:  # the reader has made sure that it comes last
            return args[0]
        if name.strip("_") not in OPERATORS:
            return super().__torch_function__(function, types, args, kwargs)
        in_place = kwargs.get("inplace") or (name.endswith("_") and not name.startswith("__"))
        with torch._C.DisableTorchFunctionSubclass():
            arguments = (args[0].clone(), *args[1:]) if in_place else args
            result = OPERATORS[name.strip("_")].lowered(Gated(_gate.get()), *arguments, **kwargs)
            return args[0].copy_(result) if in_place else result.as_subclass(cls)


@contextmanager
def in_eval_mode(module: Any, but: tuple[type, ...] = ()) -> Iterator[None]:
    """Put the module into eval mode for a while, except for parts of the types in `but`.

    Each part then gets back the mode that it had.
    """
    training = [part for part in module.modules() if part.training and not isinstance(part, but)]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def run_gated(module: Any, rows: Any, gate: Gate) -> Any:
    """Run the module in eval mode on `rows`, with `gate` in place of each activation."""
    token = _gate.set(gate)
    try:
        with in_eval_mode(module), torch.autocast(rows.device.type, enabled=False):
            return module(rows.as_subclass(_Activation)).as_subclass(torch.Tensor)
    finally:
        _gate.reset(token)
