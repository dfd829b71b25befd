"""PyTorch's nonlinear functions, written once for the reader and for training.

The reader calls them with the arguments of an ATen operator, on symbolic tensors. Training calls them with those that
a module gave, on tensors or boxes. So the parameters have PyTorch's names, in ATen's order.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.network.weights.window import Window
from nnverify.readers.models.composites import Operations, Value
from nnverify.readers.models.lowering import Unsupported

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


class TorchOperations(Operations):
    """The operations that these functions are written in. `builder` is a `Lowering` that also sorts along an axis."""

    builder: Any

    @abstractmethod
    def quotient(self, left: Value, right: Value) -> Value: ...

    @abstractmethod
    def reciprocal(self, constant: float) -> Value: ...

    @abstractmethod
    def taken(self, value: Value, axis: int, entries: Array) -> Value:
        """Return these entries along an axis."""

    @abstractmethod
    def max_pool(self, value: Value, window: Window) -> Value: ...

    @abstractmethod
    def adaptive_max_pool(self, value: Value, counts: Sequence[int]) -> Value: ...

    @abstractmethod
    def product_along(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Value: ...

    @abstractmethod
    def log_sum_exp(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Value: ...


def per_axis(values: Sequence[int] | int, rank: int) -> list[int]:
    return [int(value) for value in np.broadcast_to(values, rank)]


def pool_window(rank: int, kernel: Any, stride: Any, padding: Any, dilation: Any, ceil: bool) -> Window:
    kernel, strides, dilations, pads = (per_axis(v, rank) for v in (kernel, stride or kernel, dilation, padding))
    return Window(kernel, strides, dilations, pads, pads, ceil)


def _axes(dim: Any) -> list[int] | None:
    """Return the axes of a reduction as a list, or None for all of them."""
    return None if dim is None else np.atleast_1d(dim).tolist() or None


def _max_pool(
    rank: int, to: TorchOperations, input: Value, kernel_size: Any, stride: Any = None, padding: Any = 0,
    dilation: Any = 1, ceil_mode: bool = False, return_indices: bool = False,
) -> Value:  # fmt: skip
    return to.max_pool(input, pool_window(rank, kernel_size, stride, padding, dilation, ceil_mode))


def _adaptive_max_pool(
    rank: int, to: TorchOperations, input: Value, output_size: Any, return_indices: bool = False
) -> Value:
    return to.adaptive_max_pool(input, per_axis(output_size, rank))


def _max(to: TorchOperations, input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return to.builder.largest_along(input, _axes(dim), keepdim)


def _min(to: TorchOperations, input: Value, dim: Any = None, keepdim: bool = False) -> Value:
    return to.builder.negate(_max(to, to.builder.negate(input), dim, keepdim))


def _sort(to: TorchOperations, input: Value, dim: int = -1, descending: bool = False, stable: bool = False) -> Value:
    return to.builder.sorted_along(input, dim, falling=descending)


def _top(to: TorchOperations, input: Value, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Value:
    return to.builder.first_along(input, dim, k, falling=largest, is_ordered=sorted)


def _threshold(to: TorchOperations, input: Value, threshold: float, value: float) -> Value:
    if threshold != value:
        raise Unsupported("jumps at its threshold")
    return to.builder.clip(input, value, None)


def _prelu(to: TorchOperations, input: Value, weight: Value) -> Value:
    return to.builder.leaky_relu(input, to.reshaped(weight, (-1, *[1] * (input.ndim - 2))))


def _smooth(name: str, to: TorchOperations, input: Value) -> Value:
    return to.builder.smooth(input, name)


# Affine maps of ReLUs and of curves with a bounded slope.
ACTIVATIONS: dict[str, Callable[..., Value]] = {
    "relu": lambda to, input: to.builder.relu(input),
    "relu6": lambda to, input: to.builder.clip(input, 0.0, 6.0),
    "leaky_relu": lambda to, input, negative_slope=0.01: to.builder.leaky_relu(input, negative_slope),
    "prelu": _prelu,
    "abs": lambda to, input: to.builder.absolute(input),
    "clamp": lambda to, input, min=None, max=None: to.builder.clip(input, min, max),
    "clamp_min": lambda to, input, min: to.builder.clip(input, min, None),
    "clamp_max": lambda to, input, max: to.builder.clip(input, None, max),
    "hardtanh": lambda to, input, min_val=-1.0, max_val=1.0: to.builder.clip(input, min_val, max_val),
    "hardsigmoid": lambda to, input: to.builder.hard_sigmoid(input, to.reciprocal(6.0), 0.5),
    "threshold": _threshold,
    "maximum": lambda to, input, other: to.builder.maximum(input, other),
    "minimum": lambda to, input, other: to.builder.minimum(input, other),
    **dict.fromkeys(["max", "amax"], _max),
    **dict.fromkeys(["min", "amin"], _min),
    "sort": _sort,
    "msort": partial(_sort, dim=0),
    "topk": _top,
    **{f"max_pool{rank}d": partial(_max_pool, rank) for rank in (1, 2, 3)},
    **{f"adaptive_max_pool{rank}d": partial(_adaptive_max_pool, rank) for rank in (1, 2, 3)},
    **{name.lower(): partial(_smooth, name) for name in ("Sigmoid", "Tanh", "Silu", "Hardswish")},
    "gelu": lambda to, input, *rest, **more: to.builder.gelu(input, *rest, **more),
    "elu": lambda to, input, *rest, **more: to.builder.elu(input, *rest, **more),
    "selu": lambda to, input: to.builder.elu(input, _SELU_ALPHA, _SELU_SCALE),
    "celu": lambda to, input, *rest, **more: to.builder.celu(input, *rest, **more),
    "softplus": lambda to, input, *rest, **more: to.builder.softplus(input, *rest, **more),
}


def _variance(
    to: TorchOperations, input: Value, dim: Any = None, unbiased: bool = True, keepdim: bool = False,
    correction: float | None = None,
) -> Value:  # fmt: skip
    axes = _axes(dim) or range(input.ndim)
    squares = to.total(to.power(to.subtract(input, to.mean(input, axes)), 2), axes, keepdim)
    count = math.prod(input.shape[axis] for axis in axes)
    return to.quotient(squares, count - (int(unbiased) if correction is None else correction))


def _vector_norm(
    to: TorchOperations, x: Value, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Value:
    if ord not in (1, 2, math.inf):
        raise Unsupported("is supported for the orders 1, 2 and infinity")
    if ord == 2:
        return to.length(x, _axes(dim), keepdim)
    return (to.total if ord == 1 else to.builder.largest_along)(to.builder.absolute(x), _axes(dim), keepdim)


def _layer_norm(
    to: TorchOperations, input: Value, normalized_shape: Sequence[int], weight: Value = None, bias: Value = None,
    eps: float = 1e-5,
) -> Value:  # fmt: skip
    return to.scaled(to.layer_norm(input, range(-len(normalized_shape), 0), eps), weight, bias)


def _glu(to: TorchOperations, input: Value, dim: int = -1) -> Value:
    value, gate = (to.taken(input, dim, half) for half in np.split(np.arange(input.shape[dim]), 2))
    return to.times(value, to.activated(gate, "Sigmoid"))


def _cross(to: TorchOperations, input: Value, other: Value, dim: int = -1) -> Value:
    def product(shift: int) -> Value:
        entries = np.arange(3)
        return to.times(to.taken(input, dim, np.roll(entries, -shift)), to.taken(other, dim, np.roll(entries, shift)))

    return to.subtract(product(1), product(-1))


# Made of products, and of curves whose slope has no bound.
COMPOSITES: dict[str, Callable[..., Value]] = {
    "addcmul": lambda to, input, tensor1, tensor2, value=1: to.add(input, to.times(to.times(tensor1, tensor2), value)),
    "lerp": lambda to, input, end, weight: to.add(input, to.times(to.subtract(end, input), weight)),
    "sqrt": lambda to, input: to.power(input, 0.5),
    "prod": lambda to, input, dim=None, keepdim=False, dtype=None: to.product_along(input, _axes(dim), keepdim),
    "logsumexp": lambda to, input, dim, keepdim=False: to.log_sum_exp(input, _axes(dim), keepdim),
    "var": _variance,
    "std": lambda to, *args, **kwargs: to.power(_variance(to, *args, **kwargs), 0.5),
    "linalg_vector_norm": _vector_norm,
    "linalg_cross": _cross,
    "glu": _glu,
    "layer_norm": _layer_norm,
    "group_norm": lambda to, input, num_groups, weight=None, bias=None, eps=1e-5: to.group_norm(
        input, num_groups, weight, bias, eps
    ),
}
