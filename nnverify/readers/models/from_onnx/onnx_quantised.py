"""Quantisation in ONNX: QuantizeLinear rounds and clips, and DequantizeLinear scales back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx.helper import tensor_dtype_to_np_dtype

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.from_onnx.onnx_operators import Context, operator
from nnverify.readers.models.symbolic import Tensor, Unsupported, Value

_KEEP_VALUES = ("MaxPool", "Flatten", "Reshape", "Transpose", "Squeeze", "Unsqueeze", "Identity")


def _spread(values: Value, x: Value, axis: int, block_size: int) -> Any:
    """Return a scale or a zero point in a shape that fits x."""
    if isinstance(values, Tensor):
        raise Unsupported("needs a stored scale and zero point")
    if block_size:
        return values.astype(float).repeat(block_size, axis).take(range(x.shape[axis]), axis)
    return values.astype(float).reshape([-1, *[1] * (x.ndim - 1 - axis % x.ndim)] if values.size > 1 else [])


@operator("DequantizeLinear")
def dequantize(
    context: Context, x: Value, scale: Value, zero: Value | None = None, /,
    *, axis: int = 1, block_size: int = 0, output_dtype: int = 0,
) -> Value:  # fmt: skip
    offset = 0 if zero is None else _spread(zero, x, axis, block_size)
    steps = sym.subtract(x, offset) if isinstance(x, Tensor) else x.astype(float) - offset
    return sym.multiply(steps, _spread(scale, x, axis, block_size))


@operator("QuantizeLinear")
def quantize(
    context: Context, x: Value, scale: Value, zero: Value | None = None, /,
    *, axis: int = 1, block_size: int = 0, output_dtype: int = 0, saturate: int = 1, precision: int = 0,
) -> Value:  # fmt: skip
    if zero is None:
        zero = np.zeros(np.shape(scale), tensor_dtype_to_np_dtype(output_dtype) if output_dtype else np.uint8)
    scales, zeros = (_spread(parameter, x, axis, block_size) for parameter in (scale, zero))
    if zero.dtype.kind not in "iu":
        raise Unsupported(f"rounds an activation to {zero.dtype}; only integers of 8 bits or more are supported")
    limits = np.iinfo(zero.dtype)
    return context.algebra.quantised(x, scales, zeros, limits.min, limits.max)


def requantised(x: Value, scale: Value, zero: Value | None = None) -> Value:
    """Apply QuantizeLinear to values that lie on its grid already."""
    return sym.add(sym.divide(x, scale), 0.0 if zero is None else zero)


def on_their_grids(nodes: Sequence[onnx.NodeProto], stored: dict[str, Any]) -> set[str]:
    """Return the results of the QuantizeLinear nodes with nothing to round, as after a pooling of quantised values."""

    def grid(node: onnx.NodeProto) -> list[tuple[Any, Any]] | None:
        parts = [stored.get(name) for name in node.input[1:]]
        is_plain = len(parts) == 2 and all(isinstance(part, np.ndarray) and part.size == 1 for part in parts)
        return [(part.dtype, part.item()) for part in parts] if is_plain else None  # type: ignore[union-attr]

    grids, found = dict[str, Any](), set[str]()
    for node in (node for node in nodes if node.input and node.output and not node.domain):
        if node.op_type == "DequantizeLinear":
            grids[node.output[0]] = grid(node)
        elif node.op_type in _KEEP_VALUES:
            grids[node.output[0]] = grids.get(node.input[0])
        elif node.op_type == "QuantizeLinear" and grid(node) and grid(node) == grids.get(node.input[0]):
            found.add(node.output[0])
    return found
