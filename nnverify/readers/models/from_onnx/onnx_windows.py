"""The ONNX operators on images: convolutions, pooling, padding and resizing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from nnverify.readers.models import resizing, windows
from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.agreement import run_in_onnxruntime
from nnverify.readers.models.from_onnx.onnx_operators import Context, Ints, operator, required_integers
from nnverify.readers.models.symbolic import Unsupported, Value

_FIRST_OPSET_WITH_GRIDS = 11  # before it, Resize is Upsample
_OPSET, _IR_VERSION = 19, 9  # of the model that finds the nearest entries


def _window(x: Value, kernel: list[int], strides: Ints, dilations: Ints, pads: Ints, auto_pad: str) -> windows.Window:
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
    *, kernel_shape: Ints = None, strides: Ints = None, dilations: Ints = None, pads: Ints = None,
    auto_pad: str = "NOTSET", group: int = 1,
) -> Value:  # fmt: skip
    window = _window(x, kernel_shape or list(weight.shape[2:]), strides, dilations, pads, auto_pad)
    return windows.convolve(x, weight, bias, window, group)


@operator("ConvTranspose")
def conv_transpose(
    context: Context, x: Value, weight: Value, bias: Value | None = None, /,
    *, kernel_shape: Ints = None, strides: Ints = None, dilations: Ints = None, pads: Ints = None,
    auto_pad: str = "NOTSET", group: int = 1, output_padding: Ints = None, output_shape: Ints = None,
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
    *, kernel_shape: list[int], strides: Ints = None, dilations: Ints = None, pads: Ints = None,
    auto_pad: str = "NOTSET", ceil_mode: int = 0, count_include_pad: int = 0,
) -> Value:  # fmt: skip
    window = _window(x, kernel_shape, strides, dilations, pads, auto_pad)
    window = replace(window, ceil=bool(ceil_mode) and not auto_pad.startswith("SAME"))
    return windows.average_pool(x, window, bool(count_include_pad))


@operator("MaxPool")
def max_pool(
    context: Context, x: Value, /,
    *, kernel_shape: list[int], strides: Ints = None, dilations: Ints = None, pads: Ints = None,
    auto_pad: str = "NOTSET", ceil_mode: int = 0, storage_order: int = 0,
) -> Value:  # fmt: skip
    window = _window(x, kernel_shape, strides, dilations, pads, auto_pad)
    window = replace(window, ceil=bool(ceil_mode) and not auto_pad.startswith("SAME"))
    return windows.max_pool(context.builder, x, window)


@operator("Pad")
def pad(
    context: Context, x: Value, given: Value | None = None, fill: Value | None = None, axes: Value | None = None, /,
    *, pads: Ints = None, mode: str = "constant", value: float = 0.0,
) -> Value:  # fmt: skip
    if mode not in ("constant", "reflect", "edge", "wrap"):
        raise Unsupported(f"has the unknown padding mode {mode!r}")
    widths = np.zeros((x.ndim, 2), int)
    widths[required_integers(axes, list(range(x.ndim)))] = np.reshape(required_integers(given, pads), (2, -1)).T
    return sym.pad(x, widths, mode, np.asarray(value) if fill is None else fill)


@operator("Resize")
def resize(
    context: Context, x: Value, region: Value = None, factors: Value = None, sizes: Value = None, /,
    *, mode: str = "nearest", coordinate_transformation_mode: str = "half_pixel", axes: Ints = None,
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
        given = np.array(required_integers(sizes)) if by_sizes else sym.constant(factors).mid
        return _nearest(
            x, dict(zip(chosen, given, strict=True)), by_sizes, coordinate_transformation_mode, nearest_mode
        )
    if sizes is not None and sizes.size:
        scales = [Fraction(count, x.shape[axis]) for axis, count in zip(chosen, required_integers(sizes), strict=True)]
    else:
        scales = _scales(factors)
    return _resized(x, dict(zip(chosen, scales, strict=True)), mode, coordinate_transformation_mode)


@operator("Upsample")
def upsample(
    context: Context, x: Value, factors: Value = None, /, *, mode: str = "nearest", scales: Value = None
) -> Value:
    by_axis = dict(zip(range(x.ndim), _scales(scales if factors is None else factors), strict=True))
    if mode == "nearest":
        return _nearest(x, by_axis, False, None, "")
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


def _nearest(x: Value, amounts: Mapping[int, Any], are_sizes: bool, grid: str | None, rounding: str) -> Value:
    """Resize x to its nearest entries. Rounding in single precision picks them, so onnxruntime is asked which.

    `amounts` are the new sizes or the scales, by axis. Without a `grid`, it is the older operator.
    """
    if grid == "tf_crop_and_resize":
        raise Unsupported(f"resizes on the grid {grid!r}, which is not supported")
    given = np.array(x.shape, np.int64) if are_sizes else np.ones(x.ndim, np.float32)
    given[list(amounts)] = list(amounts.values())
    sym.require_entries(x.shape)  # so that single precision holds every index
    sym.require_entries(given.tolist() if are_sizes else [math.ceil(size) for size in given * x.shape])
    settings: Any = {}
    inputs, version = ["x", "given"], _FIRST_OPSET_WITH_GRIDS - 1
    if grid is not None:
        settings = {"coordinate_transformation_mode": grid, "nearest_mode": rounding}
        inputs, version = ["x", "", "", "given"] if are_sizes else ["x", "", "given"], _OPSET
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, None)] for name in "xy"]
    node = helper.make_node("Resize", inputs, ["y"], mode="nearest", **settings)
    graph = helper.make_graph([node], "nearest", ends[0], ends[1], [numpy_helper.from_array(given, "given")])
    opset = helper.make_opsetid("", version)
    model = helper.make_model(graph, opset_imports=[opset], ir_version=_IR_VERSION)
    (picks,) = run_in_onnxruntime(model, {"x": np.arange(x.size, dtype=np.float32).reshape(x.shape)}, "it")
    return sym.rearrange(lambda part: part.ravel()[picks.astype(np.int64)], x)
