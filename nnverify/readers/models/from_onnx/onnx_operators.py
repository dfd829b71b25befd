"""The table of ONNX operators, and those that do arithmetic or move entries.

Each is one function. Its inputs are positional, and its attributes are keywords with ONNX's names. The other files of
this folder add theirs to the table as they are imported.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from onnx import TensorProto
from onnx.helper import tensor_dtype_to_np_dtype

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

Ints = list[int] | None  # an attribute of ONNX's type INTS, which may be absent
OPERATORS: dict[str, Callable[..., Any]] = {}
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


def _integers(value: Value | None, attribute: Ints = None) -> Ints:
    """Return the integers of an argument that later opsets moved from an attribute to an input."""
    if isinstance(value, Tensor):
        raise Unsupported("has a shape, axis or index that is not a fixed integer")
    return attribute if value is None else [int(entry) for entry in np.ravel(value)]


def required_integers(value: Value | None, attribute: Ints = None) -> list[int]:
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
    return sym.rearrange(lambda v: np.atleast_2d(v.take(required_integers(indices), -1)), x)


@operator("TopK")
def top_k(
    context: Context, x: Value, count: Value | None = None, /,
    *, axis: int = -1, k: int = 0, largest: int = 1, sorted: int = 1,
) -> Value:  # fmt: skip
    (kept,) = required_integers(count, [k])
    return context.builder.first_along(x, axis, kept, falling=bool(largest), is_ordered=bool(sorted))


@operator("Max")
def max_(context: Context, /, *values: Value) -> Value:
    return reduce(context.builder.maximum if any(isinstance(v, Tensor) for v in values) else np.maximum, values)


@operator("Min")
def min_(context: Context, /, *values: Value) -> Value:
    return reduce(context.builder.minimum if any(isinstance(v, Tensor) for v in values) else np.minimum, values)


def _reduction(name: str, combine: Callable[[Builder, Tensor, Ints, bool], Tensor]) -> None:
    @operator(name)
    def apply(
        context: Context, x: Value, given: Value | None = None, /,
        *, axes: Ints = None, keepdims: int = 1, noop_with_empty_axes: int = 0,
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
    sym.require_entries(required_integers(shape), sym.MAX_TENSOR_ENTRIES)
    return np.full(required_integers(shape), np.float32(0) if value is None else value.ravel()[0])


@operator("Shape")
def shape(context: Context, x: Value, /, *, start: int = 0, end: int | None = None) -> Value:
    return np.array(x.shape[start:end], dtype=np.int64)


@operator("Size")
def size(context: Context, x: Value, /) -> Value:
    return np.array(x.size, dtype=np.int64)


@operator("Reshape")
def reshape(context: Context, x: Value, target: Value, /, *, allowzero: int = 0) -> Value:
    sizes = [x.shape[k] if n == 0 and not allowzero else n for k, n in enumerate(required_integers(target))]
    if sym.varies(x) and sizes[:1] == [context.batch[0]]:
        sizes[0] = context.batch[1]
    return sym.rearrange(lambda v: v.reshape(sizes), x)


@operator("Flatten")
def flatten(context: Context, x: Value, /, *, axis: int = 1) -> Value:
    return sym.rearrange(lambda v: v.reshape(math.prod(v.shape[:axis]), math.prod(v.shape[axis:])), x)


@operator("Squeeze")
def squeeze(context: Context, x: Value, given: Value | None = None, /, *, axes: Ints = None) -> Value:
    chosen = _integers(given, axes)
    return sym.rearrange(lambda v: v.squeeze(tuple(chosen) if chosen else None), x)


@operator("Unsqueeze")
def unsqueeze(context: Context, x: Value, given: Value | None = None, /, *, axes: Ints = None) -> Value:
    return sym.rearrange(lambda v: np.expand_dims(v, required_integers(given, axes)), x)


@operator("Transpose")
def transpose(context: Context, x: Value, /, *, perm: Ints = None) -> Value:
    return sym.rearrange(lambda v: v.transpose(perm), x)


@operator("Expand")
def expand(context: Context, x: Value, target: Value, /) -> Value:
    sizes = np.broadcast_shapes(x.shape, tuple(required_integers(target)))
    sym.require_entries(sizes, sym.MAX_TENSOR_ENTRIES)
    return sym.rearrange(lambda v: np.broadcast_to(v, sizes), x)


@operator("Tile")
def tile(context: Context, x: Value, repeats: Value, /) -> Value:
    sym.require_entries([x.size, *required_integers(repeats)], sym.MAX_TENSOR_ENTRIES)
    return sym.rearrange(lambda v: np.tile(v, required_integers(repeats)), x)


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
    *, axis: int = 0, split: Ints = None, num_outputs: int = 0,
) -> Value:  # fmt: skip
    sizes = _integers(given, split) or [-(-x.shape[axis] // context.outputs)] * context.outputs
    return sym.rearrange(lambda v: np.split(v, np.cumsum(sizes)[:-1], axis), x)


@operator("Slice")
def slice_(
    context: Context, x: Value, first: Value = None, last: Value = None, along: Value = None, steps: Value = None, /,
    *, starts: Ints = None, ends: Ints = None, axes: Ints = None,
) -> Value:  # fmt: skip
    begins = required_integers(first, starts)
    key = [slice(None)] * x.ndim
    chosen = required_integers(along, axes or list(range(len(begins))))
    strides = required_integers(steps, [1] * len(begins))
    for axis, begin, end, stride in zip(chosen, begins, required_integers(last, ends), strides, strict=True):
        key[axis] = slice(max(begin, -x.shape[axis]), end, stride)
    return sym.rearrange(lambda v: v[tuple(key)], x)


@operator("Gather")
def gather(context: Context, x: Value, indices: Value, /, *, axis: int = 0) -> Value:
    picks = np.array(required_integers(indices), dtype=int).reshape(indices.shape)
    return sym.rearrange(lambda v: np.asarray(v.take(picks, axis)), x)
