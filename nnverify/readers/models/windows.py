"""Convolutions and pooling as sparse matrices. Tensors are (batch, channels, *space)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Matrix
from nnverify.proof.rounding import Interval
from nnverify.readers.models import symbolic
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value


@dataclass(frozen=True)
class Window:
    """A sliding window; each field has one entry per spatial axis."""

    kernel: Sequence[int]
    strides: Sequence[int]
    dilations: Sequence[int]
    before: Sequence[int]
    after: Sequence[int]
    ceil: bool = False

    def __post_init__(self) -> None:
        if len({len(part) for part in (self.kernel, self.strides, self.dilations, self.before, self.after)}) > 1:
            raise Unsupported("has a kernel, strides, dilations and pads of different ranks")
        if min(*self.kernel, *self.strides, *self.dilations) < 1:
            raise Unsupported("has a kernel, stride or dilation below 1")

    @property
    def spans(self) -> list[int]:
        return [(kernel - 1) * dilation + 1 for kernel, dilation in zip(self.kernel, self.dilations)]

    def counts(self, space: Sequence[int]) -> list[int]:
        """How many positions the window takes along each axis."""
        if len(space) != len(self.kernel):
            raise Unsupported(f"has a kernel of rank {len(self.kernel)} for {len(space)} spatial axes")
        counts = []
        for size, span, stride, before, after in zip(space, self.spans, self.strides, self.before, self.after):
            count = (size + before + after - span + (stride - 1) * self.ceil) // stride + 1
            counts.append(count - (self.ceil and (count - 1) * stride >= size + before))
        if min(counts) < 1:
            raise Unsupported(f"has a window larger than its input {list(space)}")
        return counts

    def cells(self, space: Sequence[int], counts: Sequence[int]) -> tuple[Array, Array]:
        """Per position and tap: the flat cell that it reads (-1 for none), and whether it is inside the padding."""
        rank = len(space)
        flat, inside, padded = np.zeros((), int), np.ones((), bool), np.ones((), bool)
        for axis, size in enumerate(space):
            starts = np.arange(counts[axis]) * self.strides[axis] - self.before[axis]
            places = starts[:, None] + np.arange(self.kernel[axis]) * self.dilations[axis]
            places = np.expand_dims(places, [a for a in range(2 * rank) if a % rank != axis])
            flat = flat * size + places
            inside = inside & (places >= 0) & (places < size)
            padded = padded & (places < size + self.after[axis])
        return np.where(inside, flat, -1).reshape(*counts, -1), padded.reshape(*counts, -1)


def _convolution_matrix(
    shape: Sequence[int], weight: Value, window: Window, groups: int, counts: Sequence[int]
) -> Interval:
    batch, channels, *space = shape
    filters, depth, *kernel = weight.shape
    if channels != depth * groups or filters % groups or list(kernel) != list(window.kernel):
        raise Unsupported(f"has weights {list(weight.shape)} that do not fit {list(shape)} in {groups} groups")
    symbolic.require_weights([batch, filters, *counts], depth * math.prod(kernel))
    cells = window.cells(space, counts)[0].reshape(math.prod(counts), 1, -1)
    first = np.arange(batch)[:, None] * channels + np.arange(filters) // (filters // groups) * depth
    columns = (first[:, :, None, None, None] + np.arange(depth)[:, None]) * math.prod(space) + cells
    valid = np.broadcast_to(cells >= 0, columns.shape)
    pointers = np.concatenate([[0], np.cumsum(valid.sum(axis=(3, 4)))])

    def matrix(part: Array) -> Matrix:
        values = np.broadcast_to(part.reshape(filters, 1, depth, -1), columns.shape)[valid]
        return sparse.csr_array((values, columns[valid], pointers), shape=(len(pointers) - 1, math.prod(shape)))

    return symbolic.constant(weight).rearranged(matrix)


def _biased(result: Tensor, bias: Value | None) -> Tensor:
    return result if bias is None else symbolic.add(result, symbolic.per_channel(bias, result.ndim))


def convolve(x: Value, weight: Value, bias: Value | None, window: Window, groups: int) -> Tensor:
    counts = window.counts(x.shape[2:])
    matrix = _convolution_matrix(x.shape, weight, window, groups, counts)
    return _biased(symbolic.lift(x).mapped(matrix, (x.shape[0], weight.shape[0], *counts)), bias)


def convolve_transposed(
    x: Value, weight: Value, bias: Value | None, window: Window, groups: int, extra: Sequence[int]
) -> Tensor:
    """The adjoint of `convolve`, with `extra` cells at the end of each axis."""
    sizes = zip(x.shape[2:], window.strides, window.spans, window.before, window.after, extra, strict=True)
    space = [(size - 1) * stride + span - before - after + more for size, stride, span, before, after, more in sizes]
    shape = (x.shape[0], weight.shape[1] * groups, *space)
    symbolic.require_entries(shape)
    matrix = _convolution_matrix(shape, weight, window, groups, x.shape[2:]).T.rearranged(sparse.csr_array)
    return _biased(symbolic.lift(x).mapped(matrix, shape), bias)


def _pooled(shape: Sequence[int], window: Window) -> tuple[Array, Array]:
    counts = window.counts(shape[2:])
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


def max_columns(shape: Sequence[int], window: Window) -> Array:
    """The flat indices that each output is the maximum of, along a last axis."""
    columns = _pooled(shape, window)[0]
    stand_in = columns.max(axis=-1, keepdims=True)  # a repeated cell leaves the maximum unchanged
    if np.any(stand_in < 0):
        raise Unsupported("has a window that lies wholly in the padding")
    return np.where(columns < 0, stand_in, columns)


def max_pool(builder: Builder, x: Value, window: Window) -> Tensor:
    return builder.largest(symbolic.lift(x), max_columns(x.shape, window))
