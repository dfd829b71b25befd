"""The ONNX operators that are plain curves or products: powers, waves, normalisations, Einsum and attention."""

import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.from_onnx.onnx_operators import Context, operator
from nnverify.readers.models.symbolic import Unsupported, Value

_EPSILON = float(np.float32(1e-5))
_FIRST_OPSET_WITH_ONE_AXIS = 13  # before it, a Softmax spans all axes from its own on
_ENTRYWISE: dict[str, Callable[[Algebra, Value], Value]] = {
    "Sqrt": lambda algebra, x: algebra.power(x, 0.5),
    "Reciprocal": lambda algebra, x: algebra.power(x, -1),
    "Exp": Algebra.exp,
    "Log": Algebra.log,
    "Tan": Algebra.tan,
    "Ceil": Algebra.ceil,
    "Not": lambda _, x: sym.subtract(1.0, x),
    "Mish": Algebra.mish,
    "HardSwish": lambda algebra, x: algebra.activated(x, "Hardswish"),
    "Softsign": lambda algebra, x: algebra.quotient(x, sym.add(algebra.builder.absolute(x), 1.0)),
    "IsNaN": lambda _, x: np.zeros(x.shape, bool) if isinstance(x, sym.Tensor) else np.isnan(x),
}
_CONDITIONS: dict[str, Callable[[Algebra, Value, Value], Value]] = {
    "Greater": Algebra.greater,
    "GreaterOrEqual": lambda algebra, a, b: algebra.greater(a, b, or_equal=True),
    "Less": lambda algebra, a, b: algebra.greater(b, a),
    "LessOrEqual": lambda algebra, a, b: algebra.greater(b, a, or_equal=True),
    "And": Algebra.both,
    "Or": Algebra.either,
}


def _condition(name: str) -> None:
    @operator(name)
    def apply(context: Context, a: Value, b: Value, /, *, broadcast: int = 0) -> Value:
        return _CONDITIONS[name](context.algebra, a, b)


def _entrywise(name: str) -> None:
    @operator(name)
    def apply(context: Context, x: Value, /) -> Value:
        return _ENTRYWISE[name](context.algebra, x) if name in _ENTRYWISE else context.algebra.activated(x, name)


for _name in (
    *_ENTRYWISE,
    "Relu",
    "Sigmoid",
    "Tanh",
    "Softplus",
    "Sin",
    "Cos",
    "Atan",
    "Erf",
    "Floor",
    "Round",
    "Sign",
):
    _entrywise(_name)
for _name in _CONDITIONS:
    _condition(_name)


@operator("Pow")
def power(context: Context, base: Value, exponent: Value, /, *, broadcast: int = 0) -> Value:
    return context.algebra.raised(base, exponent)


@operator("Where")
def where(context: Context, condition: Value, first: Value, second: Value, /) -> Value:
    return context.algebra.chosen(condition, first, second)


def softmax_axes(rank: int, axis: int | None, opset: int) -> range:
    is_single = opset >= _FIRST_OPSET_WITH_ONE_AXIS
    first = ((-1 if is_single else 1) if axis is None else axis) % max(1, rank)
    return range(first, first + 1 if is_single else rank)


@operator("Softmax")
def softmax(context: Context, x: Value, /, *, axis: int | None = None) -> Value:
    return context.algebra.softmax(x, softmax_axes(x.ndim, axis, context.opset))


@operator("LogSoftmax")
def log_softmax(context: Context, x: Value, /, *, axis: int | None = None) -> Value:
    return context.algebra.softmax(x, softmax_axes(x.ndim, axis, context.opset), is_log=True)


@operator("LayerNormalization")
def layer_normalization(
    context: Context, x: Value, scale: Value, shift: Value | None = None, /,
    *, axis: int = -1, epsilon: float = _EPSILON, stash_type: int = 1,
) -> Value:  # fmt: skip
    return context.algebra.scaled(context.algebra.layer_norm(x, range(axis % x.ndim, x.ndim), epsilon), scale, shift)


@operator("RMSNormalization")
def rms_normalization(
    context: Context, x: Value, scale: Value, /, *, axis: int = -1, epsilon: float = _EPSILON, stash_type: int = 1
) -> Value:
    return context.algebra.times(context.algebra.rms_norm(x, range(axis % x.ndim, x.ndim), epsilon), scale)


@operator("GroupNormalization")
def group_normalization(
    context: Context, x: Value, scale: Value, shift: Value, /,
    *, num_groups: int, epsilon: float = _EPSILON, stash_type: int = 1,
) -> Value:  # fmt: skip
    """Normalise each group of channels. Before opset 21, a group has one scale and one shift."""
    scale, shift = (sym.rearrange(lambda v: v.repeat(x.shape[1] // v.size), parameter) for parameter in (scale, shift))
    return context.algebra.group_norm(x, num_groups, scale, shift, epsilon)


@operator("InstanceNormalization")
def instance_normalization(
    context: Context, x: Value, scale: Value, shift: Value, /, *, epsilon: float = _EPSILON
) -> Value:
    return context.algebra.group_norm(x, x.shape[1], scale, shift, epsilon)


@operator("Attention")
def attention(
    context: Context, queries: Value, keys: Value, values: Value, mask: Value | None = None, /, *past: Value,
    is_causal: int = 0, q_num_heads: int = 0, kv_num_heads: int = 0, scale: float | None = None, softcap: float = 0.0,
    qk_matmul_output_mode: int = 0, softmax_precision: int = 0,
) -> Value:  # fmt: skip
    if softcap or any(cached is not None for cached in past):
        raise Unsupported("has a soft cap or a cache of keys, which are not supported")

    def by_head(value: Value, heads: int) -> Value:
        return sym.rearrange(lambda v: v.reshape(*v.shape[:2], heads, -1).swapaxes(1, 2) if v.ndim == 3 else v, value)

    algebra, asked = context.algebra, by_head(queries, q_num_heads)
    keys, values = (
        sym.rearrange(lambda v: v.repeat(asked.shape[1] // v.shape[1], 1), by_head(tensor, kv_num_heads))
        for tensor in (keys, values)
    )
    scores = algebra.matmul(asked, sym.rearrange(lambda v: v.swapaxes(2, 3), keys))
    scores = sym.multiply(scores, sym.reciprocal(asked.shape[3], root=True) if scale is None else scale)
    if isinstance(mask, np.ndarray) and mask.dtype == bool:
        scores = sym.chosen(mask, scores, -np.inf)
    elif mask is not None:
        scores = sym.add(scores, sym.with_mask(mask))
    if is_causal:
        scores = sym.chosen(np.tri(*scores.shape[2:], dtype=bool), scores, -np.inf)
    mixed = algebra.matmul(algebra.softmax(scores, [-1]), values)
    return sym.rearrange(lambda v: v.swapaxes(1, 2).reshape(*queries.shape[:2], -1) if queries.ndim == 3 else v, mixed)


@operator("Einsum")
def einsum(context: Context, /, *operands: Value, equation: str) -> Value:
    given, arrow, wanted = equation.replace(" ", "").partition("->")
    names = given.split(",")
    unnamed = [
        operand.ndim - len(subscripts.replace("...", "")) for subscripts, operand in zip(names, operands, strict=True)
    ]
    dots = string.digits[: max(unnamed)]  # no equation has such letters
    if not arrow:
        wanted = "..." + "".join(sorted(letter for letter in given if given.count(letter) == 1 and letter != ","))
    names = [subscripts.replace("...", dots[len(dots) - count :]) for subscripts, count in zip(names, unnamed)]
    wanted = wanted.replace("...", dots)
    if any(len(set(subscripts)) < len(subscripts) for subscripts in names):
        raise Unsupported("has a diagonal in its equation, which is not supported")
    value, letters = operands[0], names[0]
    for k in range(1, len(operands)):
        later = wanted + "".join(names[k + 1 :])
        value, letters = _contracted(context.algebra, (value, letters), (operands[k], names[k]), later)
    rest = "".join(letter for letter in letters if letter not in wanted)
    return sym.total(_arranged(value, letters, [*wanted, rest]), [-1], keep=False)


def _arranged(value: Value, letters: str, groups: list[str]) -> Any:
    """Rearrange the value so that it has one axis for each group of letters."""
    sizes = [math.prod(value.shape[letters.index(letter)] for letter in group) for group in groups]
    return sym.rearrange(
        lambda v: v.transpose([letters.index(letter) for letter in "".join(groups)]).reshape(sizes), value
    )


def _contracted(algebra: Algebra, left: tuple[Value, str], right: tuple[Value, str], later: str) -> tuple[Value, str]:
    """Multiply two operands, and sum over the letters that both have and that are not needed `later`."""
    shared = "".join(letter for letter in left[1] if letter in right[1] and letter in later)
    summed = "".join(letter for letter in left[1] if letter in right[1] and letter not in later)
    first, second = ("".join(letter for letter in side if letter not in shared + summed) for _, side in (left, right))
    product = algebra.matmul(_arranged(*left, [shared, first, summed]), _arranged(*right, [shared, summed, second]))
    sizes = {
        letter: size for value, letters in (left, right) for letter, size in zip(letters, value.shape, strict=True)
    }
    letters = shared + first + second
    return sym.rearrange(lambda v: v.reshape([sizes[letter] for letter in letters]), product), letters
