"""One function per PyTorch (ATen) operator that computes. Views and copies need none."""

import itertools
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nnverify.network.final import Operator
from nnverify.readers.models import resizing, windows
from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.symbolic import Builder, Unsupported, Value
from nnverify.readers.models.torch_products import PRODUCTS, in_algebra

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


def _per_axis(values: Sequence[int] | int, rank: int) -> list[int]:
    return [int(value) for value in np.broadcast_to(values, rank)]


def _addmm(builder: Builder, bias: Value, a: Value, b: Value, beta: float = 1, alpha: float = 1) -> Value:
    return sym.add(sym.multiply(Algebra(builder).matmul(a, b), alpha), sym.multiply(sym.with_mask(bias), beta))


def _convolution(
    _: Builder, x: Value, weight: Value, bias: Value, stride: Any, padding: Any, dilation: Any, transposed: bool,
    extra: Any, groups: int,
) -> Value:  # fmt: skip
    strides, pads, dilations, extra = (_per_axis(v, weight.ndim - 2) for v in (stride, padding, dilation, extra))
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


def _pool_window(rank: int, kernel: Any, stride: Any, padding: Any, dilation: Any, ceil: bool) -> windows.Window:
    kernel, strides, dilations, pads = (_per_axis(v, rank) for v in (kernel, stride or kernel, dilation, padding))
    return windows.Window(kernel, strides, dilations, pads, pads, ceil)


def _planes(rank: int, pool: Callable[[Value], Value], x: Value) -> Value:
    """Pool the last axes of a tensor with or without a batch axis."""
    result = pool(sym.rearrange(lambda v: v.reshape(1, -1, *v.shape[-rank:]), x))
    return sym.rearrange(lambda v: v.reshape(*x.shape[:-rank], *v.shape[-rank:]), result)


def _average_pool(
    rank: int, _: Builder, x: Value, kernel: Any, stride: Any = (), padding: Any = 0, ceil: bool = False,
    count_padding: bool = True, divisor: int | None = None,
) -> Value:  # fmt: skip
    window = _pool_window(rank, kernel, stride, padding, 1, ceil)
    return _planes(rank, lambda planes: windows.average_pool(planes, window, count_padding, divisor), x)


def _max_pool(
    rank: int, builder: Builder, x: Value, kernel: Any, stride: Any = (), padding: Any = 0, dilation: Any = 1,
    ceil: bool = False,
) -> Value:  # fmt: skip
    window = _pool_window(rank, kernel, stride, padding, dilation, ceil)
    return _planes(rank, lambda planes: windows.max_pool(builder, planes, window), x)


def _pad(_: Builder, x: Value, pads: list[int], value: float = 0) -> Value:
    widths = np.array([(0, 0)] * (x.ndim - len(pads) // 2) + list(zip(pads[::2], pads[1::2]))[::-1])
    return sym.pad(x, widths, "constant", np.asarray(value))


def _largest(builder: Builder, x: Value, dim: Any = (), keepdim: bool = False) -> Value:
    return builder.largest_along(x, np.atleast_1d(dim).tolist() or None, keepdim)


def _threshold(builder: Builder, x: Value, threshold: float, value: float) -> Value:
    if threshold != value:
        raise Unsupported("jumps at its threshold")
    return builder.clip(x, value, None)


def _interpolated(_: Builder, x: Value, counts: list[int], align_corners: bool, *factors: float | None) -> Value:
    for axis, count, factor in itertools.zip_longest(range(2, x.ndim), counts, factors):
        if count == x.shape[axis]:  # PyTorch copies such an axis, whatever the factor
            continue
        scale = Fraction(factor) if factor else Fraction(count, x.shape[axis])
        places = resizing.positions(x.shape[axis], scale, count, "align_corners" if align_corners else "half_pixel")
        x = resizing.interpolated(x, axis, places)
    return x


def _sorted(builder: Builder, x: Value, dim: int = -1, descending: bool = False, stable: bool = False) -> Value:
    return builder.sorted_along(x, dim, falling=descending)


def _top(builder: Builder, x: Value, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Value:
    return builder.first_along(x, dim, k, falling=largest, is_ordered=sorted)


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
    **dict.fromkeys(["adaptive_max_pool2d", "adaptive_max_pool3d"], windows.adaptive_max_pool),
    "constant_pad_nd": _pad,
    **dict.fromkeys(["upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d"], _interpolated),
    **{name: partial(in_algebra, function) for name, function in PRODUCTS.items()},
    "relu": Builder.relu,
    "hardsigmoid": lambda builder, x: builder.hard_sigmoid(x, sym.reciprocal(6.0), 0.5),
    "sigmoid": lambda builder, x: builder.smooth(x, "Sigmoid"),
    "tanh": lambda builder, x: builder.smooth(x, "Tanh"),
    "silu": lambda builder, x: builder.smooth(x, "Silu"),
    "hardswish": lambda builder, x: builder.smooth(x, "Hardswish"),
    "gelu": Builder.gelu,
    "elu": Builder.elu,
    "celu": Builder.celu,
    "softplus": Builder.softplus,
    "sort": _sorted,
    "topk": _top,
    "leaky_relu": lambda builder, x, slope=0.01: builder.leaky_relu(x, slope),
    "_prelu_kernel": Builder.leaky_relu,
    "abs": Builder.absolute,
    "hardtanh": lambda builder, x, low=-1.0, high=1.0: builder.clip(x, low, high),
    "clamp": lambda builder, x, low=None, high=None: builder.clip(x, low, high),
    "clamp_min": lambda builder, x, low: builder.clip(x, low, None),
    "clamp_max": lambda builder, x, high: builder.clip(x, None, high),
    "threshold": _threshold,
    "maximum": lambda builder, a, b: builder.maximum(a, b),
    "minimum": lambda builder, a, b: builder.minimum(a, b),
    **dict.fromkeys(["amax", "max"], _largest),
    **dict.fromkeys(["amin", "min"], lambda b, x, *rest: sym.negate(_largest(b, sym.negate(x), *rest))),
    **dict.fromkeys(["max_pool2d_with_indices", "max_pool2d"], partial(_max_pool, 2)),
    **dict.fromkeys(["max_pool3d_with_indices", "max_pool3d"], partial(_max_pool, 3)),
}
