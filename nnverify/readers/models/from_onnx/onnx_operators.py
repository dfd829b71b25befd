"""One function per ONNX operator: inputs are positional, attributes are keywords with ONNX's names."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from onnx import TensorProto
from onnx.helper import tensor_dtype_to_np_dtype

from nnverify.readers.models import resizing, windows
from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.from_onnx.onnx_nearest import nearest
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

Integers = list[int] | None
OPERATORS: dict[str, Callable[..., Any]] = {}
_FIRST_OPSET_WITH_GRIDS = 11  # before it, Resize is Upsample
FLOAT_TYPES = {TensorProto.FLOAT: np.float32, TensorProto.FLOAT16: np.float16, TensorProto.DOUBLE: np.float64}


@dataclass(frozen=True)
class Context:
    builder: Builder
    opset: int
    outputs: int
    batch: tuple[int, int] = (1, 1)  # a fixed batch size, and what it is being read as

    @property
    def algebra(self) -> Algebra:
        return Algebra(self.builder)


def operator(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        OPERATORS.update(dict.fromkeys(names, function))
        return function

    return register


def _integers(value: Value | None, attribute: Integers = None) -> Integers:
    """Return the integers of an argument that later opsets moved from an attribute to an input."""
    if isinstance(value, Tensor):
        raise Unsupported("has a shape, axis or index that is not a fixed integer")
    return attribute if value is None else [int(entry) for entry in np.ravel(value)]


def _required(value: Value | None, attribute: Integers = None) -> list[int]:
    result = _integers(value, attribute)
    if result is None:
        raise Unsupported("lacks a required argument")
    return result


def _arithmetic(name: str, symbolic: Callable[..., Tensor], on_integers: Callable[..., Any]) -> None:
    @operator(name)
    def apply(context: Context, a: Value, b: Value, /, *, broadcast: int = 0, axis: int | None = None) -> Value:
        if broadcast and axis is not None:  # opset 6 aligns b at an axis
            b = sym.rearrange(lambda v: v.reshape(v.shape + (1,) * (a.ndim - axis % a.ndim - v.ndim)), b)
        if all(not isinstance(v, Tensor) and v.dtype.kind in "iu" for v in (a, b)):
            return np.asarray(on_integers(a, b))
        return symbolic(context.algebra, a, b)


def _times(algebra: Algebra, a: Value, b: Value) -> Tensor:
    """Multiply two values. The first may be a mask, since an exported attention multiplies its mask by 1."""
    return algebra.times(sym.with_mask(a) if isinstance(b, np.ndarray) and np.all(b > 0) else a, b)


_arithmetic("Add", lambda _, a, b: sym.add(sym.with_mask(a), sym.with_mask(b)), np.add)
_arithmetic("Sub", Algebra.subtract, np.subtract)
_arithmetic("Mul", _times, np.multiply)
_arithmetic("Div", Algebra.quotient, lambda a, b: (a - np.fmod(a, b)) // b)


@operator("Neg")
def neg(context: Context, x: Value, /) -> Value:
    return sym.negate(x) if isinstance(x, Tensor) else -x


@operator("Sum")
def sum_(context: Context, /, *terms: Value) -> Value:
    return reduce(sym.add, terms)


@operator("Mean")
def mean(context: Context, /, *terms: Value) -> Value:
    return sym.divide(reduce(sym.add, terms), len(terms))


@operator("MatMul")
def matmul(context: Context, a: Value, b: Value, /) -> Value:
    return context.algebra.matmul(a, b) if sym.varies(b) else sym.thin_matmul(a, b)


@operator("Gemm")
def gemm(
    context: Context, a: Value, b: Value, c: Value | None = None, /,
    *, alpha: float = 1.0, beta: float = 1.0, transA: int = 0, transB: int = 0, broadcast: int = 0,
) -> Value:  # fmt: skip
    def matrix(value: Value, transpose: int) -> Value:
        if context.opset < 7:  # exporters then relied on leading axes being merged
            value = sym.rearrange(lambda v: v.reshape(-1, v.shape[-1]), value)
        return sym.rearrange(lambda v: v.swapaxes(-1, -2), value) if transpose and value.ndim > 1 else value

    product = sym.multiply(matmul(context, matrix(a, transA), matrix(b, transB)), alpha)
    return product if c is None or not beta else sym.add(product, sym.multiply(c, beta))


@operator("BatchNormalization")
def batch_normalization(
    context: Context, x: Value, scale: Value, shift: Value, mean: Value, variance: Value, /,
    *, epsilon: float = float(np.float32(1e-5)), momentum: float = 0.9, spatial: int = 1, is_test: int = 0,
    training_mode: int = 0,
) -> Value:  # fmt: skip
    if training_mode or context.outputs > 1:
        raise Unsupported("is in training mode; export the model in eval mode")
    return sym.batch_norm(x, scale, shift, mean, variance, epsilon)


@operator("Dropout")
def dropout(
    context: Context, x: Value, rate: Value = 0.5, training: Value = False, /,
    *, ratio: float = 0.5, seed: int = 0, is_test: int = 0,
) -> Value:  # fmt: skip
    if training and (rate is None or rate):
        raise Unsupported("is in training mode; export the model in eval mode")
    return [x, np.ones(x.shape, bool)]


@operator("ai.onnx.ml.Scaler")
def scaler(context: Context, x: Value, /, *, offset: Value = 0.0, scale: Value = 1.0) -> Value:
    return sym.multiply(sym.subtract(x, offset), scale)


@operator("ai.onnx.ml.ArrayFeatureExtractor")
def pick_columns(context: Context, x: Value, indices: Value, /) -> Value:
    return sym.rearrange(lambda v: np.atleast_2d(v.take(_required(indices), -1)), x)


@operator("TopK")
def top_k(
    context: Context, x: Value, count: Value | None = None, /,
    *, axis: int = -1, k: int = 0, largest: int = 1, sorted: int = 1,
) -> Value:  # fmt: skip
    (kept,) = _required(count, [k])
    return context.builder.first_along(x, axis, kept, falling=bool(largest), is_ordered=bool(sorted))


@operator("Max")
def max_(context: Context, /, *values: Value) -> Value:
    return reduce(context.builder.maximum if any(isinstance(v, Tensor) for v in values) else np.maximum, values)


@operator("Min")
def min_(context: Context, /, *values: Value) -> Value:
    return reduce(context.builder.minimum if any(isinstance(v, Tensor) for v in values) else np.minimum, values)


def _reduction(name: str, combine: Callable[[Builder, Tensor, Integers, bool], Tensor]) -> None:
    @operator(name)
    def apply(
        context: Context, x: Value, given: Value | None = None, /,
        *, axes: Integers = None, keepdims: int = 1, noop_with_empty_axes: int = 0,
    ) -> Value:  # fmt: skip
        chosen = _integers(given, axes) or None
        if chosen is None and noop_with_empty_axes:
            return x
        return combine(context.builder, sym.lift(x), chosen, bool(keepdims))


_reduction("ReduceSum", lambda _, x, axes, keep: sym.total(x, axes, keep))
_reduction("ReduceMean", lambda _, x, axes, keep: sym.total(x, axes, keep, mean=True))
_reduction("ReduceSumSquare", lambda builder, x, axes, keep: sym.total(Algebra(builder).power(x, 2), axes, keep))
_reduction("ReduceL2", lambda builder, x, axes, keep: Algebra(builder).length(x, axes, keep))
_reduction("ReduceProd", lambda builder, x, axes, keep: Algebra(builder).product_along(x, axes, keep))
_reduction("ReduceLogSumExp", lambda builder, x, axes, keep: Algebra(builder).log_sum_exp(x, axes, keep))
_reduction("ReduceL1", lambda builder, x, axes, keep: sym.total(builder.absolute(x), axes, keep))
_reduction("ReduceMax", lambda builder, x, axes, keep: builder.largest_along(x, axes, keep))
_reduction("ReduceMin", lambda builder, x, axes, keep: sym.negate(builder.largest_along(sym.negate(x), axes, keep)))


@operator("GlobalAveragePool")
def global_average_pool(context: Context, x: Value, /) -> Value:
    return sym.total(x, range(2, x.ndim), keep=True, mean=True)


@operator("GlobalMaxPool")
def global_max_pool(context: Context, x: Value, /) -> Value:
    return context.builder.largest_along(x, range(2, x.ndim), keep=True)


def _window(
    x: Value, kernel: list[int], strides: Integers, dilations: Integers, pads: Integers, auto_pad: str
) -> windows.Window:
    rank = len(kernel)
    pads = pads if pads and auto_pad == "NOTSET" else [0] * 2 * rank
    window = windows.Window(kernel, strides or [1] * rank, dilations or [1] * rank, pads[:rank], pads[rank:])
    if auto_pad in ("NOTSET", "VALID"):
        return window
    sizes = zip(x.shape[2:], window.strides, window.spans)
    totals = [max(0, (-(-size // stride) - 1) * stride + span - size) for size, stride, span in sizes]
    return _padded(window, totals, auto_pad)


def _padded(window: windows.Window, totals: list[int], auto_pad: str) -> windows.Window:
    if auto_pad not in ("SAME_UPPER", "SAME_LOWER", "NOTSET", "VALID"):
        raise Unsupported(f"has the unknown padding mode {auto_pad!r}")
    halves = [[total // 2 for total in totals], [total - total // 2 for total in totals]]
    before, after = halves if auto_pad == "SAME_UPPER" else halves[::-1]
    return windows.Window(window.kernel, window.strides, window.dilations, before, after)


@operator("Conv")
def conv(
    context: Context, x: Value, weight: Value, bias: Value | None = None, /,
    *, kernel_shape: Integers = None, strides: Integers = None, dilations: Integers = None, pads: Integers = None,
    auto_pad: str = "NOTSET", group: int = 1,
) -> Value:  # fmt: skip
    window = _window(x, kernel_shape or list(weight.shape[2:]), strides, dilations, pads, auto_pad)
    return windows.convolve(x, weight, bias, window, group)


@operator("ConvTranspose")
def conv_transpose(
    context: Context, x: Value, weight: Value, bias: Value | None = None, /,
    *, kernel_shape: Integers = None, strides: Integers = None, dilations: Integers = None, pads: Integers = None,
    auto_pad: str = "NOTSET", group: int = 1, output_padding: Integers = None, output_shape: Integers = None,
) -> Value:  # fmt: skip
    kernel = kernel_shape or list(weight.shape[2:])
    window = _window(x, kernel, strides, dilations, pads if auto_pad == "NOTSET" else None, "NOTSET")
    extra = output_padding or [0] * len(kernel)
    if output_shape or auto_pad.startswith("SAME"):
        wanted = output_shape or [size * stride for size, stride in zip(x.shape[2:], window.strides)]
        sizes = zip(x.shape[2:], window.strides, window.spans, extra, wanted[-len(kernel) :])
        totals = [(size - 1) * stride + span + more - goal for size, stride, span, more, goal in sizes]
        if output_shape:
            extra = [more + max(0, -total) for more, total in zip(extra, totals)]
        window = _padded(window, [max(0, total) for total in totals], auto_pad)
    return windows.convolve_transposed(x, weight, bias, window, group, extra)


@operator("AveragePool")
def average_pool(
    context: Context, x: Value, /,
    *, kernel_shape: list[int], strides: Integers = None, dilations: Integers = None, pads: Integers = None,
    auto_pad: str = "NOTSET", ceil_mode: int = 0, count_include_pad: int = 0,
) -> Value:  # fmt: skip
    window = _window(x, kernel_shape, strides, dilations, pads, auto_pad)
    window = replace(window, ceil=bool(ceil_mode) and not auto_pad.startswith("SAME"))
    return windows.average_pool(x, window, bool(count_include_pad))


@operator("MaxPool")
def max_pool(
    context: Context, x: Value, /,
    *, kernel_shape: list[int], strides: Integers = None, dilations: Integers = None, pads: Integers = None,
    auto_pad: str = "NOTSET", ceil_mode: int = 0, storage_order: int = 0,
) -> Value:  # fmt: skip
    window = _window(x, kernel_shape, strides, dilations, pads, auto_pad)
    window = replace(window, ceil=bool(ceil_mode) and not auto_pad.startswith("SAME"))
    return windows.max_pool(context.builder, x, window)


@operator("Pad")
def pad(
    context: Context, x: Value, given: Value | None = None, fill: Value | None = None, axes: Value | None = None, /,
    *, pads: Integers = None, mode: str = "constant", value: float = 0.0,
) -> Value:  # fmt: skip
    if mode not in ("constant", "reflect", "edge", "wrap"):
        raise Unsupported(f"has the unknown padding mode {mode!r}")
    widths = np.zeros((x.ndim, 2), int)
    widths[_required(axes, list(range(x.ndim)))] = np.reshape(_required(given, pads), (2, -1)).T
    return sym.pad(x, widths, mode, np.asarray(value) if fill is None else fill)


@operator("Resize")
def resize(
    context: Context, x: Value, region: Value = None, factors: Value = None, sizes: Value = None, /,
    *, mode: str = "nearest", coordinate_transformation_mode: str = "half_pixel", axes: Integers = None,
    nearest_mode: str = "round_prefer_floor", keep_aspect_ratio_policy: str = "stretch", antialias: int = 0,
    cubic_coeff_a: float = 0.0, exclude_outside: int = 0, extrapolation_value: float = 0.0,
) -> Value:  # fmt: skip
    if context.opset < _FIRST_OPSET_WITH_GRIDS:
        return upsample(context, x, region, mode=mode)
    if antialias or keep_aspect_ratio_policy != "stretch":
        raise Unsupported("resizes with antialiasing or a fixed aspect ratio, which is not supported")
    chosen = axes or range(x.ndim)
    if mode == "nearest":
        by_sizes = sizes is not None and sizes.size > 0
        given = np.array(_required(sizes)) if by_sizes else sym.constant(factors).mid
        return nearest(x, dict(zip(chosen, given, strict=True)), by_sizes, coordinate_transformation_mode, nearest_mode)
    if sizes is not None and sizes.size:
        scales = [Fraction(count, x.shape[axis]) for axis, count in zip(chosen, _required(sizes), strict=True)]
    else:
        scales = _scales(factors)
    return _resized(x, dict(zip(chosen, scales, strict=True)), mode, coordinate_transformation_mode)


@operator("Upsample")
def upsample(
    context: Context, x: Value, factors: Value = None, /, *, mode: str = "nearest", scales: Value = None
) -> Value:
    by_axis = dict(zip(range(x.ndim), _scales(scales if factors is None else factors), strict=True))
    if mode == "nearest":
        return nearest(x, by_axis, False, None, "")
    return _resized(x, by_axis, mode, "asymmetric")


def _scales(factors: Value) -> list[Fraction]:
    return list(map(Fraction, sym.constant(factors).mid.tolist()))


def _resized(x: Value, scales: dict[int, Fraction], mode: str, grid: str) -> Value:
    if mode != "linear":
        raise Unsupported(f"resizes in the mode {mode!r}, which is not supported")
    counts = {axis: math.floor(np.float32(x.shape[axis] * scale)) for axis, scale in scales.items()}  # as runtimes do
    if all(count == x.shape[axis] for axis, count in counts.items()):
        return x  # onnxruntime copies it, whatever the scales
    for axis, scale in scales.items():
        if scale != 1:
            x = resizing.interpolated(x, axis, resizing.positions(x.shape[axis], scale, counts[axis], grid))
    return x


@operator("Identity")
def identity(context: Context, x: Value, /) -> Value:
    return x


@operator("Cast")
def cast(context: Context, x: Value, /, *, to: int, saturate: int = 1, round_mode: str = "up") -> Value:
    if isinstance(x, Tensor) and to in FLOAT_TYPES:
        return x
    if sym.varies(x):
        raise Unsupported("rounds an activation to another type; write that with Round or Floor")
    return (sym.constant(x).mid if isinstance(x, Tensor) else x).astype(tensor_dtype_to_np_dtype(to))


@operator("CastLike")
def cast_like(context: Context, x: Value, like: Value, /, *, saturate: int = 1) -> Value:
    if not isinstance(x, Tensor):
        return x.astype(float if isinstance(like, Tensor) else like.dtype)
    is_float = isinstance(like, Tensor) or like.dtype.kind == "f"
    return cast(context, x, to=TensorProto.FLOAT if is_float else TensorProto.INT64)


@operator("Constant")
def constant(
    context: Context, /,
    *, value: Value = None, value_float: Value = None, value_floats: Value = None, value_int: Value = None,
    value_ints: Value = None,
) -> Value:  # fmt: skip
    given = [v for v in (value, value_float, value_floats, value_int, value_ints) if v is not None]
    return np.asarray(given[0], dtype=None if value_ints is None else np.int64)


@operator("ConstantOfShape")
def constant_of_shape(context: Context, shape: Value, /, *, value: Value = None) -> Value:
    sym.require_entries(_required(shape), sym.MAX_TENSOR_ENTRIES)
    return np.full(_required(shape), np.float32(0) if value is None else value.ravel()[0])


@operator("Shape")
def shape(context: Context, x: Value, /, *, start: int = 0, end: int | None = None) -> Value:
    return np.array(x.shape[start:end], dtype=np.int64)


@operator("Size")
def size(context: Context, x: Value, /) -> Value:
    return np.array(x.size, dtype=np.int64)


@operator("Reshape")
def reshape(context: Context, x: Value, target: Value, /, *, allowzero: int = 0) -> Value:
    sizes = [x.shape[k] if n == 0 and not allowzero else n for k, n in enumerate(_required(target))]
    if sym.varies(x) and sizes[:1] == [context.batch[0]]:
        sizes[0] = context.batch[1]
    return sym.rearrange(lambda v: v.reshape(sizes), x)


@operator("Flatten")
def flatten(context: Context, x: Value, /, *, axis: int = 1) -> Value:
    return sym.rearrange(lambda v: v.reshape(math.prod(v.shape[:axis]), math.prod(v.shape[axis:])), x)


@operator("Squeeze")
def squeeze(context: Context, x: Value, given: Value | None = None, /, *, axes: Integers = None) -> Value:
    chosen = _integers(given, axes)
    return sym.rearrange(lambda v: v.squeeze(tuple(chosen) if chosen else None), x)


@operator("Unsqueeze")
def unsqueeze(context: Context, x: Value, given: Value | None = None, /, *, axes: Integers = None) -> Value:
    return sym.rearrange(lambda v: np.expand_dims(v, _required(given, axes)), x)


@operator("Transpose")
def transpose(context: Context, x: Value, /, *, perm: Integers = None) -> Value:
    return sym.rearrange(lambda v: v.transpose(perm), x)


@operator("Expand")
def expand(context: Context, x: Value, target: Value, /) -> Value:
    sizes = np.broadcast_shapes(x.shape, tuple(_required(target)))
    sym.require_entries(sizes, sym.MAX_TENSOR_ENTRIES)
    return sym.rearrange(lambda v: np.broadcast_to(v, sizes), x)


@operator("Tile")
def tile(context: Context, x: Value, repeats: Value, /) -> Value:
    sym.require_entries([x.size, *_required(repeats)], sym.MAX_TENSOR_ENTRIES)
    return sym.rearrange(lambda v: np.tile(v, _required(repeats)), x)


@operator("DepthToSpace")
def depth_to_space(context: Context, x: Value, /, *, blocksize: int, mode: str = "DCR") -> Value:
    batch, _, height, width = x.shape
    depth, axes = {
        "DCR": ((blocksize, blocksize, -1), (0, 3, 4, 1, 5, 2)),
        "CRD": ((-1, blocksize, blocksize), (0, 1, 4, 2, 5, 3)),
    }[mode]
    shape = batch, -1, height * blocksize, width * blocksize
    return sym.rearrange(lambda v: v.reshape(batch, *depth, height, width).transpose(axes).reshape(shape), x)


@operator("SpaceToDepth")
def space_to_depth(context: Context, x: Value, /, *, blocksize: int, mode: str = "DCR") -> Value:
    batch, depth, height, width = x.shape[0], x.shape[1], x.shape[2] // blocksize, x.shape[3] // blocksize
    blocks, shape = (batch, depth, height, blocksize, width, blocksize), (batch, -1, height, width)
    axes = {"DCR": (0, 3, 5, 1, 2, 4), "CRD": (0, 1, 3, 5, 2, 4)}[mode]
    return sym.rearrange(lambda v: v.reshape(blocks).transpose(axes).reshape(shape), x)


@operator("Concat")
def concat(context: Context, /, *parts: Value, axis: int) -> Value:
    return sym.rearrange(lambda *v: np.concatenate(v, axis), *parts)


@operator("Split")
def split(
    context: Context, x: Value, given: Value | None = None, /,
    *, axis: int = 0, split: Integers = None, num_outputs: int = 0,
) -> Value:  # fmt: skip
    sizes = _integers(given, split) or [-(-x.shape[axis] // context.outputs)] * context.outputs
    return sym.rearrange(lambda v: np.split(v, np.cumsum(sizes)[:-1], axis), x)


@operator("Slice")
def slice_(
    context: Context, x: Value, first: Value = None, last: Value = None, along: Value = None, steps: Value = None, /,
    *, starts: Integers = None, ends: Integers = None, axes: Integers = None,
) -> Value:  # fmt: skip
    begins = _required(first, starts)
    key = [slice(None)] * x.ndim
    chosen = _required(along, axes or list(range(len(begins))))
    strides = _required(steps, [1] * len(begins))
    for axis, begin, end, stride in zip(chosen, begins, _required(last, ends), strides, strict=True):
        key[axis] = slice(max(begin, -x.shape[axis]), end, stride)
    return sym.rearrange(lambda v: v[tuple(key)], x)


@operator("Gather")
def gather(context: Context, x: Value, indices: Value, /, *, axis: int = 0) -> Value:
    picks = np.array(_required(indices), dtype=int).reshape(indices.shape)
    return sym.rearrange(lambda v: np.asarray(v.take(picks, axis)), x)
