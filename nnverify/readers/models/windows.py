"""Convolutions and pooling. Tensors are (batch, channels, *space)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.weights.convolution import Convolution, Geometry
from nnverify.network.weights.deferred import Transposed
from nnverify.network.weights.window import Window
from nnverify.readers.models import symbolic
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

_FEW_WEIGHTS = 2**17  # a smaller transposed convolution is as quick as a sparse matrix


def position_counts(window: Window, space: Sequence[int]) -> list[int]:
    """Return how many positions the window takes along each axis."""
    _require_well_formed(window)
    if len(space) != len(window.kernel):
        raise Unsupported(f"has a kernel of rank {len(window.kernel)} for {len(space)} spatial axes")
    counts = []
    for size, span, stride, before, after in zip(space, window.spans, window.strides, window.before, window.after):
        travel = size + before + after - span
        count = 1 + (math.ceil(travel / stride) if window.ceil else travel // stride)
        if window.ceil and (count - 1) * stride >= size + before:  # the last would start in the padding
            count -= 1
        counts.append(count)
    if min(counts) < 1:
        raise Unsupported(f"has a window larger than its input {list(space)}")
    return counts


def _require_well_formed(window: Window) -> None:
    if len({len(part) for part in (window.kernel, window.strides, window.dilations, window.before, window.after)}) > 1:
        raise Unsupported("has a kernel, strides, dilations and pads of different ranks")
    if min(*window.kernel, *window.strides, *window.dilations) < 1:
        raise Unsupported("has a kernel, stride or dilation below 1")


def _convolution(
    shape: Sequence[int], weight: Value, window: Window, groups: int, counts: Sequence[int]
) -> Convolution:
    batch, channels, *space = shape
    filters, depth, *taps = weight.shape
    if channels != depth * groups or filters % groups or list(taps) != list(window.kernel):
        raise Unsupported(f"has weights {list(weight.shape)} that do not fit {list(shape)} in {groups} groups")
    symbolic.require_weights([batch, filters, *counts], depth * math.prod(taps))
    # Several images are one image with more groups of channels.
    kernel = symbolic.constant(weight).rearranged(lambda part: np.tile(part.reshape(filters, depth, -1), (batch, 1, 1)))
    return Convolution(kernel, Geometry(batch * channels, tuple(space), window, tuple(counts), batch * groups))


def _biased(result: Tensor, bias: Value | None) -> Tensor:
    return result if bias is None else symbolic.add(result, symbolic.per_channel(bias, result.ndim))


def convolve(x: Value, weight: Value, bias: Value | None, window: Window, groups: int) -> Tensor:
    counts = position_counts(window, x.shape[2:])
    matrix = _convolution(x.shape, weight, window, groups, counts)
    return _biased(symbolic.lift(x).mapped(matrix, (x.shape[0], weight.shape[0], *counts)), bias)


def convolve_transposed(
    x: Value, weight: Value, bias: Value | None, window: Window, groups: int, extra: Sequence[int]
) -> Tensor:
    """Apply the adjoint of `convolve`, with `extra` cells at the end of each axis."""
    _require_well_formed(window)
    sizes = zip(x.shape[2:], window.strides, window.spans, window.before, window.after, extra, strict=True)
    space = [(size - 1) * stride + span - before - after + more for size, stride, span, before, after, more in sizes]
    shape = (x.shape[0], weight.shape[1] * groups, *space)
    symbolic.require_entries(shape)
    adjoint = _convolution(shape, weight, window, groups, x.shape[2:])
    matrix = Transposed(adjoint) if adjoint.entries > _FEW_WEIGHTS else adjoint.T.rearranged(sparse.csr_array)
    return _biased(symbolic.lift(x).mapped(matrix, shape), bias)


def _pooled(shape: Sequence[int], window: Window) -> tuple[Array, Array]:
    counts = position_counts(window, shape[2:])
    symbolic.require_weights([*shape[:2], *counts], math.prod(window.kernel))
    cells, padded = window.cells(shape[2:], counts)
    planes = np.arange(math.prod(shape[:2])).reshape(*shape[:2], *[1] * cells.ndim)
    return np.where(cells >= 0, planes * math.prod(shape[2:]) + cells, -1), padded


def average_pool(x: Value, window: Window, count_padding: bool, divisor: int | None = None) -> Tensor:
    columns, padded = _pooled(x.shape, window)
    summed = symbolic.gathered_sum(symbolic.lift(x), columns, Interval(np.ones(1)))
    return symbolic.divide(summed, divisor or (padded if count_padding else columns >= 0).sum(axis=-1))


def adaptive_average_pool(x: Value, counts: Sequence[int]) -> Tensor:
    """Pool the last axes down to `counts`, with PyTorch's overlapping bins."""
    for count in reversed(counts):
        size, bins = x.shape[-1], np.arange(count)
        cells = np.arange(size)[:, None]
        members = (cells >= bins * size // count) & (cells < -(-(bins + 1) * size // count))
        x = symbolic.divide(symbolic.matmul(x, members), members.sum(axis=0))
        x = symbolic.rearrange(lambda part: np.moveaxis(part, -1, -len(counts)), x)
    return x


def adaptive_max_pool(builder: Builder, x: Value, counts: Sequence[int]) -> Tensor:
    """Take maxima over the bins of `adaptive_average_pool`. A short bin repeats its last cell."""
    columns = symbolic.lift(x).indices()[..., None]
    for axis, count in enumerate(counts, x.ndim - len(counts)):
        size, bins = x.shape[axis], np.arange(count)[:, None]
        starts, ends = bins * size // count, -(-(bins + 1) * size // count)
        cells = np.minimum(starts + np.arange((ends - starts).max()), ends - 1)
        columns = np.moveaxis(columns.take(cells, axis), axis + 1, -1)
        columns = columns.reshape(*columns.shape[:-2], -1)
    return builder.pooled(x, columns)


def max_columns(shape: Sequence[int], window: Window) -> Array:
    """Return the flat indices that each output is the maximum of, along a last axis."""
    columns = _pooled(shape, window)[0]
    stand_in = columns.max(axis=-1, keepdims=True)  # a repeated cell leaves the maximum unchanged
    if np.any(stand_in < 0):
        raise Unsupported("has a window that lies wholly in the padding")
    return np.where(columns < 0, stand_in, columns)


def max_pool(builder: Builder, x: Value, window: Window) -> Tensor:
    return builder.pooled(x, max_columns(x.shape, window))
