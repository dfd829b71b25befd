"""Run a module with each of its ReLUs replaced by a function of ours.

Piecewise linear operators are lowered to ReLUs just as the model reader lowers them, so that the penalty and the
proved bound belong to one relaxation.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

from nnverify.errors import InputError
from nnverify.proof.convolution import Window
from nnverify.readers.models.windows import max_columns

Gate = Callable[[Any], Any]
_gate: ContextVar[Gate] = ContextVar("gate")


def _leaky(relu: Gate, input: Any, negative_slope: Any = 0.01, inplace: bool = False) -> Any:
    return negative_slope * input + (1 - negative_slope) * relu(input)


def _clip(relu: Gate, input: Any, min: Any = None, max: Any = None) -> Any:
    result = input if min is None else min + relu(input - min)
    return result if max is None else result - relu(result - max)


def _maximum(relu: Gate, input: Any, other: Any) -> Any:
    if not torch.is_tensor(other):
        raise InputError("the penalty cannot follow a max or min along an axis; use max_pool2d or torch.maximum")
    return input + relu(other - input)


def _max_pool(
    relu: Gate,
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
    columns = max_columns((1, 1, *input.shape[2:]), Window(kernel, strides, dilations, pads, pads, ceil_mode))[0, 0]
    players = input.flatten(2)[:, :, torch.as_tensor(columns, device=input.device)]
    while (half := players.shape[-1] // 2) > 0:
        players = torch.cat(
            [_maximum(relu, players[..., :half], players[..., half : 2 * half]), players[..., 2 * half :]], -1
        )
    return players[..., 0]


_LOWERED: dict[str, Callable[..., Any]] = {
    "relu": lambda relu, input, inplace=False: relu(input),
    "leaky_relu": _leaky,
    "prelu": lambda relu, input, weight: _leaky(relu, input, weight.reshape(-1, *[1] * (input.ndim - 2))),
    "abs": lambda relu, input: _leaky(relu, input, -1.0),
    "clamp": _clip,
    "clip": _clip,
    "clamp_min": _clip,
    "clamp_max": lambda relu, input, max: _clip(relu, input, None, max),
    "hardtanh": lambda relu, input, min_val=-1.0, max_val=1.0, inplace=False: _clip(relu, input, min_val, max_val),
    "relu6": lambda relu, input, inplace=False: _clip(relu, input, 0.0, 6.0),
    "threshold": lambda relu, input, threshold, value, inplace=False: _clip(relu, input, value),
    **dict.fromkeys(["maximum", "max"], lambda relu, input, other=None, *rest, **more: _maximum(relu, input, other)),
    **dict.fromkeys(
        ["minimum", "min"],
        lambda relu, input, other=None, *rest, **more: -_maximum(relu, -input, other if other is None else -other),
    ),
    **dict.fromkeys(["amax", "amin"], lambda relu, input, *rest, **more: _maximum(relu, input, None)),
    **dict.fromkeys(["max_pool1d", "max_pool2d"], _max_pool),
    # The reader has made sure that these come last, and sets them aside too.
    **dict.fromkeys(["softmax", "log_softmax", "sigmoid", "tanh"], lambda relu, input, *rest, **more: input),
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
            result = _LOWERED[name.strip("_")](
                _gate.get(), *((args[0].clone(), *args[1:]) if in_place else args), **kwargs
            )
            return args[0].copy_(result) if in_place else result.as_subclass(cls)


@contextmanager
def in_eval_mode(module: Any) -> Iterator[None]:
    """Each part gets back the mode that it had."""
    training = [part for part in module.modules() if part.training]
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
