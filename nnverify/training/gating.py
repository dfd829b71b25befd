"""Run a module with each of its activations replaced by a function of ours.

The operators are lowered by `readers/models/lowering.py`. This file only gives it PyTorch's names and arguments.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from nnverify.errors import InputError
from nnverify.network.nodes.activations import RELU, Activation
from nnverify.network.weights.convolution import Window
from nnverify.readers.models.lowering import Lowering
from nnverify.readers.models.windows import max_columns

Gate = Callable[[Any, Activation], Any]
_gate: ContextVar[Gate] = ContextVar("gate")
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


@dataclass(frozen=True)
class _Gated(Lowering):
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


def _second(other: Any) -> Any:
    if not torch.is_tensor(other):
        raise InputError("the penalty cannot follow a max or min along an axis; use max_pool2d or torch.maximum")
    return other


def _max_pool(
    lowering: Lowering,
    input: Any,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    kernel, strides, dilations, pads = (
        np.broadcast_to(v, input.ndim - 2).tolist() for v in (kernel_size, stride or kernel_size, dilation, padding)
    )
    window = Window(kernel, strides, dilations, before=pads, after=pads, ceil=ceil_mode)
    columns = max_columns((1, 1, *input.shape[2:]), window)[0, 0]
    return lowering.largest(input.flatten(2)[:, :, torch.as_tensor(columns, device=input.device)])


# The arguments have PyTorch's names, since a module may give them by name.
_LOWERED: dict[str, Callable[..., Any]] = {
    "relu": lambda to, input, inplace=False: to.relu(input),
    "leaky_relu": lambda to, input, negative_slope=0.01, inplace=False: to.leaky_relu(input, negative_slope),
    "prelu": lambda to, input, weight: to.leaky_relu(input, weight.reshape(-1, *[1] * (input.ndim - 2))),
    "abs": lambda to, input: to.absolute(input),
    **dict.fromkeys(["clamp", "clip", "clamp_min"], lambda to, input, min=None, max=None: to.clip(input, min, max)),
    "clamp_max": lambda to, input, max: to.clip(input, None, max),
    "hardtanh": lambda to, input, min_val=-1.0, max_val=1.0, inplace=False: to.clip(input, min_val, max_val),
    "hardsigmoid": lambda to, input, inplace=False: to.hard_sigmoid(input, 1 / 6, 0.5),
    "relu6": lambda to, input, inplace=False: to.clip(input, 0.0, 6.0),
    "threshold": lambda to, input, threshold, value, inplace=False: to.clip(input, value, None),
    **dict.fromkeys(["maximum", "max"], lambda to, input, other=None, *rest, **more: to.maximum(input, _second(other))),
    **dict.fromkeys(["minimum", "min"], lambda to, input, other=None, *rest, **more: to.minimum(input, _second(other))),
    **dict.fromkeys(["amax", "amin"], lambda to, input, *rest, **more: _second(None)),
    **dict.fromkeys(["max_pool1d", "max_pool2d"], _max_pool),
    "sigmoid": lambda to, input: to.smooth(input, "Sigmoid"),
    "tanh": lambda to, input: to.smooth(input, "Tanh"),
    "silu": lambda to, input, inplace=False: to.smooth(input, "Silu"),
    "hardswish": lambda to, input, inplace=False: to.smooth(input, "Hardswish"),
    "gelu": lambda to, input, approximate="none": to.gelu(input, approximate),
    "elu": lambda to, input, alpha=1.0, inplace=False: to.elu(input, alpha),
    "selu": lambda to, input, inplace=False: to.elu(input, _SELU_ALPHA, _SELU_SCALE),
    "celu": lambda to, input, alpha=1.0, inplace=False: to.celu(input, alpha),
    "softplus": lambda to, input, *rest, **more: to.softplus(input, *rest, **more),
    # The reader has made sure that these come last, and sets them aside too.
    **dict.fromkeys(["softmax", "log_softmax"], lambda to, input, *rest, **more: input),
}


class _Activation(torch.Tensor):
    """Marks what depends on the input, so that the same operators on weights are left alone."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        kwargs = kwargs or {}
        if name.strip("_") not in _LOWERED:
            return super().__torch_function__(function, types, args, kwargs)
        in_place = kwargs.get("inplace") or (name.endswith("_") and not name.startswith("__"))
        with torch._C.DisableTorchFunctionSubclass():
            arguments = (args[0].clone(), *args[1:]) if in_place else args
            result = _LOWERED[name.strip("_")](_Gated(_gate.get()), *arguments, **kwargs)
            return args[0].copy_(result) if in_place else result.as_subclass(cls)


@contextmanager
def in_eval_mode(module: Any, but: tuple[type, ...] = ()) -> Iterator[None]:
    """Each part gets back the mode that it had. The parts of some types may keep theirs."""
    training = [part for part in module.modules() if part.training and not isinstance(part, but)]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def run_gated(module: Any, rows: Any, gate: Gate) -> Any:
    token = _gate.set(gate)
    try:
        with in_eval_mode(module), torch.autocast(rows.device.type, enabled=False):
            return module(rows.as_subclass(_Activation)).as_subclass(torch.Tensor)
    finally:
        _gate.reset(token)
