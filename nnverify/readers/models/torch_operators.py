"""The reader's function for each PyTorch (ATen) operator that computes. Views and copies need none."""

import itertools
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.network.final import Operator
from nnverify.readers.models import resizing, windows
from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.symbolic import Builder, Unsupported, Value
from nnverify.readers.models.torch_functions import ACTIVATIONS, COMPOSITES, TorchOperations, per_axis, pool_window
from nnverify.readers.models.torch_products import PRODUCTS

# These only move entries, so the reader runs them on indices.
COPIES = frozenset(
    [
        "cat",
        "stack",
        "clone",
        "_to_copy",
        "_unsafe_view",
        "flip",
        "roll",
        "repeat",
        "index",
        "index_select",
        "gather",
        "pixel_shuffle",
        "pixel_unshuffle",
        "channel_shuffle",
        "reflection_pad1d",
        "reflection_pad2d",
        "reflection_pad3d",
        "replication_pad1d",
        "replication_pad2d",
        "replication_pad3d",
        "upsample_nearest1d",
        "upsample_nearest2d",
        "upsample_nearest3d",
        "_upsample_nearest_exact1d",
        "_upsample_nearest_exact2d",
        "_upsample_nearest_exact3d",
    ]
)
# These read only the shape of a tensor.
SHAPE_ONLY = frozenset(
    ["zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"]
) | {"_assert_tensor_metadata"}
FINALS: dict[str, Operator] = {
    "_softmax": "Softmax",
    "_log_softmax": "LogSoftmax",
    "sigmoid": "Sigmoid",
    "tanh": "Tanh",
}
VIEWS = frozenset(["unsafe_split", "unsafe_split_with_sizes"])  # that are not marked as such
# ATen's names for functions of `torch_functions.py`, where they differ.
_SHARED_AS = {
    "native_layer_norm": "layer_norm",
    "max_pool2d_with_indices": "max_pool2d",
    "max_pool3d_with_indices": "max_pool3d",
}
# The rule of `spelling.py` for each.
SPELLING = {
    **{name: name for name in ("add", "sub", "rsub", "mul", "div", "neg", "reciprocal", "pow", "where")},
    **{name: name for name in ("sigmoid", "tanh", "erf", "erfc", "exp", "expm1", "log", "log1p")},
    "masked_fill": "where",
    "gt": "greater",
    "ge": "greater",
    "lt": "less",
    "le": "less",
    "clamp": "clip",
    "hardtanh": "clip",
    "hardsigmoid": "hard_sigmoid",
}


def spelling_operands(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any] | None:
    """Return the operands for a rule of `spelling.py`, or None if the call has arguments that it does not know."""
    if name == "hardsigmoid":
        return [args[0], Fraction(1, 6), Fraction(1, 2)]
    if name == "masked_fill":
        return [args[1], args[2], args[0]]
    counts = (3,) if name in ("where", "clamp", "hardtanh") else (1, 2)
    return list(args) if len(args) in counts and kwargs in ({}, {"alpha": 1}) else None


class _OnSymbols(Algebra, TorchOperations):
    """The operations of `torch_functions.py` on symbolic tensors."""

    def reciprocal(self, constant: float) -> Value:
        return sym.reciprocal(constant)

    def taken(self, value: Value, axis: int, entries: Array) -> Value:
        return sym.rearrange(lambda array: array.take(entries, axis), value)

    def max_pool(self, value: Value, window: windows.Window) -> Value:
        return _planes(len(window.kernel), lambda planes: windows.max_pool(self.builder, planes, window), value)

    def adaptive_max_pool(self, value: Value, counts: Sequence[int]) -> Value:
        return windows.adaptive_max_pool(self.builder, value, counts)


def _on_symbols(function: Callable[..., Value], builder: Builder, /, *args: Any, **kwargs: Any) -> Value:
    return function(_OnSymbols(builder), *args, **kwargs)


def _addmm(builder: Builder, bias: Value, a: Value, b: Value, beta: float = 1, alpha: float = 1) -> Value:
    return sym.add(sym.multiply(Algebra(builder).matmul(a, b), alpha), sym.multiply(sym.with_mask(bias), beta))


def _convolution(
    _: Builder, x: Value, weight: Value, bias: Value, stride: Any, padding: Any, dilation: Any, transposed: bool,
    extra: Any, groups: int,
) -> Value:  # fmt: skip
    strides, pads, dilations, extra = (per_axis(v, weight.ndim - 2) for v in (stride, padding, dilation, extra))
    window = windows.Window(weight.shape[2:], strides, dilations, pads, pads)
    if transposed:
        return windows.convolve_transposed(x, weight, bias, window, groups, extra)
    return windows.convolve(x, weight, bias, window, groups)


def _batch_norm(
    _: Builder, x: Value, scale: Value, shift: Value, mean: Value, variance: Value, *settings: Any
) -> Value:
    if mean is None or settings[0] is True:
        raise Unsupported(
            "normalises by the statistics of its own input; use LayerNorm or GroupNorm, or keep running statistics"
        )
    scale = np.ones(1) if scale is None else scale
    shift = np.zeros(1) if shift is None else shift
    return sym.batch_norm(x, scale, shift, mean, variance, [s for s in settings if isinstance(s, float)][-1])


def _planes(rank: int, pool: Callable[[Value], Value], x: Value) -> Value:
    """Pool the last axes of a tensor with or without a batch axis."""
    result = pool(sym.rearrange(lambda v: v.reshape(1, -1, *v.shape[-rank:]), x))
    return sym.rearrange(lambda v: v.reshape(*x.shape[:-rank], *v.shape[-rank:]), result)


def _average_pool(
    rank: int, _: Builder, x: Value, kernel: Any, stride: Any = (), padding: Any = 0, ceil: bool = False,
    count_padding: bool = True, divisor: int | None = None,
) -> Value:  # fmt: skip
    window = pool_window(rank, kernel, stride, padding, 1, ceil)
    return _planes(rank, lambda planes: windows.average_pool(planes, window, count_padding, divisor), x)


def _pad(_: Builder, x: Value, pads: list[int], value: float = 0) -> Value:
    widths = np.array([(0, 0)] * (x.ndim - len(pads) // 2) + list(zip(pads[::2], pads[1::2]))[::-1])
    return sym.pad(x, widths, "constant", np.asarray(value))


def _interpolated(_: Builder, x: Value, counts: list[int], align_corners: bool, *factors: float | None) -> Value:
    for axis, count, factor in itertools.zip_longest(range(2, x.ndim), counts, factors):
        if count == x.shape[axis]:  # PyTorch copies such an axis, whatever the factor
            continue
        scale = Fraction(factor) if factor else Fraction(count, x.shape[axis])
        places = resizing.positions(x.shape[axis], scale, count, "align_corners" if align_corners else "half_pixel")
        x = resizing.interpolated(x, axis, places)
    return x


OPERATORS: dict[str, Callable[..., Value]] = {
    "add": lambda _, a, b, alpha=1: sym.add(sym.with_mask(a), sym.multiply(sym.with_mask(b), alpha)),
    "sub": lambda _, a, b, alpha=1: sym.subtract(a, sym.multiply(b, alpha)),
    "rsub": lambda _, a, b, alpha=1: sym.subtract(b, sym.multiply(a, alpha)),
    "neg": lambda _, x: sym.negate(x),
    "copy": lambda _, target, x, *rest: sym.broadcast(x, np.zeros(target.shape))[0],
    "fill": lambda _, target, x: sym.broadcast(x, np.zeros(target.shape))[0],
    "zero": lambda _, target: np.zeros(target.shape),
    **dict.fromkeys(["addmm", "baddbmm", "addmv"], _addmm),
    "convolution": _convolution,
    **dict.fromkeys(["native_batch_norm", "_native_batch_norm_legit_no_training"], _batch_norm),
    "sum": lambda _, x, dim=None, keepdim=False, dtype=None: sym.total(x, dim or None, keepdim),
    "mean": lambda _, x, dim=None, keepdim=False, dtype=None: sym.total(x, dim or None, keepdim, mean=True),
    "avg_pool2d": partial(_average_pool, 2),
    "avg_pool3d": partial(_average_pool, 3),
    **dict.fromkeys(
        ["_adaptive_avg_pool2d", "_adaptive_avg_pool3d"], lambda _, x, counts: windows.adaptive_average_pool(x, counts)
    ),
    "constant_pad_nd": _pad,
    **dict.fromkeys(["upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d"], _interpolated),
    "_prelu_kernel": Builder.leaky_relu,
    **{name: partial(_on_symbols, function) for name, function in (ACTIVATIONS | COMPOSITES | PRODUCTS).items()},
}
OPERATORS |= {name: OPERATORS[shared] for name, shared in _SHARED_AS.items()}
