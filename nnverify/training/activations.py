"""PyTorch's nonlinear functions, by the names that a module calls. The penalty and the estimates share them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from nnverify.errors import InputError
from nnverify.network.nodes.smooth.functions import Gelu, Hardswish, Silu
from nnverify.network.weights.window import Window
from nnverify.readers.models.lowering import Lowering
from nnverify.readers.models.windows import max_columns

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805
FINALS = ("softmax", "log_softmax")  # they come last, and are set aside


@dataclass(frozen=True)
class ActivationRule:
    """How to follow one activation.

    `lowered` gets a `Lowering` and PyTorch's arguments. The activation is increasing, unless it has a `turn`: an input
    at which it may change direction.
    """

    lowered: Callable[..., Any]
    turn: float | None = None


def _second(other: Any) -> Any:
    if not hasattr(other, "shape"):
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
_CLIP = ActivationRule(lambda to, input, min=None, max=None: to.clip(input, min, max))
_MAXIMUM = ActivationRule(lambda to, input, other=None, *rest, **more: to.maximum(input, _second(other)))
_MINIMUM = ActivationRule(lambda to, input, other=None, *rest, **more: to.minimum(input, _second(other)))
OPERATORS = {
    "relu": ActivationRule(lambda to, input, inplace=False: to.relu(input)),
    "leaky_relu": ActivationRule(
        lambda to, input, negative_slope=0.01, inplace=False: to.leaky_relu(input, negative_slope), turn=0.0
    ),
    "prelu": ActivationRule(
        lambda to, input, weight: to.leaky_relu(input, weight.reshape(-1, *[1] * (input.ndim - 2))), turn=0.0
    ),
    "abs": ActivationRule(lambda to, input: to.absolute(input), turn=0.0),
    **dict.fromkeys(["clamp", "clip", "clamp_min"], _CLIP),
    "clamp_max": ActivationRule(lambda to, input, max: to.clip(input, None, max)),
    "hardtanh": ActivationRule(
        lambda to, input, min_val=-1.0, max_val=1.0, inplace=False: to.clip(input, min_val, max_val)
    ),
    "hardsigmoid": ActivationRule(lambda to, input, inplace=False: to.hard_sigmoid(input, 1 / 6, 0.5)),
    "relu6": ActivationRule(lambda to, input, inplace=False: to.clip(input, 0.0, 6.0)),
    "threshold": ActivationRule(lambda to, input, threshold, value, inplace=False: to.clip(input, value, None)),
    **dict.fromkeys(["maximum", "max"], _MAXIMUM),
    **dict.fromkeys(["minimum", "min"], _MINIMUM),
    **dict.fromkeys(["amax", "amin"], ActivationRule(lambda to, input, *rest, **more: _second(None))),
    **dict.fromkeys(["max_pool1d", "max_pool2d", "max_pool3d"], ActivationRule(_max_pool)),
    "sigmoid": ActivationRule(lambda to, input: to.smooth(input, "Sigmoid")),
    "tanh": ActivationRule(lambda to, input: to.smooth(input, "Tanh")),
    "silu": ActivationRule(lambda to, input, inplace=False: to.smooth(input, "Silu"), Silu().lowest),
    "hardswish": ActivationRule(lambda to, input, inplace=False: to.smooth(input, "Hardswish"), Hardswish().lowest),
    "gelu": ActivationRule(lambda to, input, approximate="none": to.gelu(input, approximate), Gelu().lowest),
    "elu": ActivationRule(lambda to, input, alpha=1.0, inplace=False: to.elu(input, alpha)),
    "selu": ActivationRule(lambda to, input, inplace=False: to.elu(input, _SELU_ALPHA, _SELU_SCALE)),
    "celu": ActivationRule(lambda to, input, alpha=1.0, inplace=False: to.celu(input, alpha)),
    "softplus": ActivationRule(lambda to, input, *rest, **more: to.softplus(input, *rest, **more)),
}
