"""The ONNX activations that have parameters, and the entrywise operators in which exporters spell others out."""

from typing import Any

import numpy as np

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.from_onnx.onnx_operators import Context, operator
from nnverify.readers.models.symbolic import Tensor, Value

_SELU_ALPHA, _SELU_GAMMA = 1.67326319217681884765625, 1.05070102214813232421875
_HARD_SIGMOID_ALPHA = float(np.float32(0.2))
# The rule of `spelling.py` for each.
SPELLING = {
    **{name: name.lower() for name in ("Add", "Sub", "Mul", "Div", "Neg", "Reciprocal", "Pow", "Clip", "Where")},
    **{name: name.lower() for name in ("Sigmoid", "Tanh", "Softplus", "Erf", "Exp", "Log", "Greater", "Less")},
    "GreaterOrEqual": "greater",
    "LessOrEqual": "less",
    "HardSigmoid": "hard_sigmoid",
}


def spelling_operands(kind: str, inputs: list[Any], attributes: dict[str, Any]) -> list[Any]:
    """Return the operands for a rule of `spelling.py`: the inputs, and the attributes that it takes as operands."""
    if kind == "HardSigmoid":
        return [*inputs, attributes.get("alpha", _HARD_SIGMOID_ALPHA), attributes.get("beta", 0.5)]
    if kind == "Clip" and len(inputs) < 3:
        return [inputs[0], attributes.get("min"), attributes.get("max")]
    return inputs


@operator("LeakyRelu")
def leaky_relu(context: Context, x: Value, /, *, alpha: float = float(np.float32(0.01))) -> Value:
    return context.builder.leaky_relu(x, alpha)


@operator("PRelu")
def prelu(context: Context, x: Value, slope: Value, /) -> Value:
    legacy = context.opset < 7 and slope.ndim == 1
    return context.builder.leaky_relu(x, sym.per_channel(slope, x.ndim) if legacy else slope)


@operator("Abs")
def abs_(context: Context, x: Value, /) -> Value:
    return context.builder.absolute(x) if isinstance(x, Tensor) else np.abs(x)


@operator("Clip")
def clip(
    context: Context, x: Value, low: Value | None = None, high: Value | None = None, /,
    *, min: float | None = None, max: float | None = None,
) -> Value:  # fmt: skip
    ends: list[Any] = [min if low is None else low, max if high is None else high]
    if not any(isinstance(value, Tensor) for value in (x, *ends)):
        return np.clip(x, *ends)
    # The largest float32 is how exporters write "no limit".
    limit = np.finfo(np.float32).max
    for side, sign in enumerate((-1, 1)):
        if ends[side] is not None and not isinstance(ends[side], Tensor) and np.all(ends[side] == sign * limit):
            ends[side] = None
    return context.builder.clip(x, *ends)


@operator("HardSigmoid")
def hard_sigmoid(context: Context, x: Value, /, *, alpha: float = _HARD_SIGMOID_ALPHA, beta: float = 0.5) -> Value:
    return context.builder.hard_sigmoid(x, alpha, beta)


@operator("Gelu")
def gelu(context: Context, x: Value, /, *, approximate: str = "none") -> Value:
    return context.builder.gelu(x, approximate)


@operator("Swish")
def swish(context: Context, x: Value, /, *, alpha: float = 1.0) -> Value:
    return context.builder.divide(context.builder.smooth(sym.multiply(x, alpha), "Silu"), alpha)


@operator("Elu")
def elu(context: Context, x: Value, /, *, alpha: float = 1.0) -> Value:
    return context.builder.elu(x, alpha)


@operator("Selu")
def selu(context: Context, x: Value, /, *, alpha: float = _SELU_ALPHA, gamma: float = _SELU_GAMMA) -> Value:
    return context.builder.elu(x, alpha, gamma)


@operator("Celu")
def celu(context: Context, x: Value, /, *, alpha: float = 1.0) -> Value:
    return context.builder.celu(x, alpha)
