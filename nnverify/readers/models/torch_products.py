"""The PyTorch (ATen) operators that are products, curves and steps."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.symbolic import Builder, Unsupported, Value


def in_algebra(function: Callable[..., Value], builder: Builder, /, *args: Any, **kwargs: Any) -> Value:
    return function(Algebra(builder), *args, **kwargs)


def _divide(algebra: Algebra, a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "trunc":
        raise Unsupported("rounds toward zero; use floor or round")
    return algebra.activated(algebra.quotient(a, b), "Floor") if rounding_mode else algebra.quotient(a, b)


def _round(algebra: Algebra, x: Value, decimals: int = 0) -> Value:
    if decimals:
        raise Unsupported("rounds to decimals; scale the value, and round that")
    return algebra.activated(x, "Round")


def _variance(algebra: Algebra, x: Value, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Value:
    axes = dim or range(x.ndim)
    squares = sym.total(algebra.power(sym.subtract(x, algebra.mean(x, axes)), 2), axes, keepdim)
    return sym.divide(squares, math.prod(x.shape[axis] for axis in axes) - (1 if correction is None else correction))


def _norm(
    algebra: Algebra, x: Value, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Value:
    if ord not in (1, 2, math.inf):
        raise Unsupported("is supported for the orders 1, 2 and infinity")
    if ord == 2:
        return algebra.length(x, dim or None, keepdim)
    return (sym.total if ord == 1 else algebra.builder.largest_along)(algebra.builder.absolute(x), dim or None, keepdim)


def _layer_norm(algebra: Algebra, x: Value, shape: Sequence[int], scale: Value, shift: Value, epsilon: float) -> Value:
    return algebra.scaled(algebra.layer_norm(x, range(-len(shape), 0), epsilon), scale, shift)


def _group_norm(algebra: Algebra, x: Value, scale: Value, shift: Value, *sizes: Any) -> Value:
    *_, groups, epsilon = sizes
    return algebra.group_norm(x, groups, scale, shift, epsilon)


def _gated(algebra: Algebra, x: Value, dim: int = -1) -> Value:
    value, gate = sym.rearrange(lambda v: np.split(v, 2, dim), x)
    return algebra.times(value, algebra.activated(gate, "Sigmoid"))


def _trilinear(algebra: Algebra, left: Value, weight: Value, right: Value, *axes: Any) -> Value:
    """Compute what `nn.Bilinear` runs. Each operand gets new axes, and their product is summed over the next list."""
    left, weight, right = (
        sym.rearrange(partial(np.expand_dims, axis=tuple(new)), operand)
        for operand, new in zip((left, weight, right), axes)
    )
    summed = axes[3]
    weighted = sym.total(algebra.times(left, weight), [axis for axis in summed if right.shape[axis] == 1], keep=True)
    return sym.total(algebra.times(weighted, right), summed, keep=False)


def _cross(algebra: Algebra, a: Value, b: Value, dim: int = -1) -> Value:
    def rolled(value: Value, shift: int) -> Value:
        return sym.rearrange(lambda v: np.roll(v, shift, dim), value)

    return sym.subtract(algebra.times(rolled(a, -1), rolled(b, 1)), algebra.times(rolled(a, 1), rolled(b, -1)))


def _product(algebra: Algebra, x: Value, dim: int | None = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return algebra.product_along(x, None if dim is None else [dim], keepdim)


def _fake_quantised(algebra: Algebra, x: Value, scale: float, zero: int, least: int, greatest: int) -> Value:
    return sym.multiply(sym.subtract(algebra.quantised(x, scale, zero, least, greatest), zero), scale)


# Their results are truth values, which are followed as 0 and 1.
CONDITIONS: dict[str, Callable[..., Value]] = {
    "gt": Algebra.greater,
    "ge": partial(Algebra.greater, or_equal=True),
    "lt": lambda algebra, a, b: algebra.greater(b, a),
    "le": lambda algebra, a, b: algebra.greater(b, a, or_equal=True),
    "bitwise_not": lambda _, x: sym.subtract(1.0, x),
    "bitwise_and": Algebra.both,
    "bitwise_or": Algebra.either,
}
PRODUCTS: dict[str, Callable[..., Value]] = {
    **CONDITIONS,
    "where": Algebra.chosen,
    "masked_fill": lambda algebra, x, mask, value: algebra.chosen(mask, value, x),
    "mul": Algebra.times,
    "div": _divide,
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], Algebra.matmul),
    "addcmul": lambda algebra, x, a, b, value=1: sym.add(x, sym.multiply(algebra.times(a, b), value)),
    "pow": Algebra.raised,
    "prod": _product,
    "_trilinear": _trilinear,
    "linalg_cross": _cross,
    "lerp": lambda algebra, a, b, weight: sym.add(a, algebra.times(sym.subtract(b, a), weight)),
    "sqrt": partial(Algebra.power, exponent=0.5),
    "rsqrt": partial(Algebra.power, exponent=-0.5),
    "reciprocal": partial(Algebra.power, exponent=-1),
    "exp": Algebra.exp,
    "expm1": lambda algebra, x: sym.subtract(algebra.exp(x), 1.0),
    "log": Algebra.log,
    "log1p": lambda algebra, x: algebra.log(sym.add(x, 1.0)),
    "erfc": lambda algebra, x: sym.subtract(1.0, algebra.activated(x, "Erf")),
    **{name.lower(): partial(Algebra.activated, name=name) for name in ("Sin", "Cos", "Atan", "Erf", "Floor", "Sign")},
    "tan": Algebra.tan,
    "sgn": partial(Algebra.activated, name="Sign"),
    "ceil": Algebra.ceil,
    "round": _round,
    "fake_quantize_per_tensor_affine_cachemask": _fake_quantised,
    "_fake_quantize_per_tensor_affine_cachemask_tensor_qparams": lambda algebra, x, scale, zero, is_on, *ends: (
        _fake_quantised(algebra, x, scale, zero, *ends) if is_on else x
    ),
    "mish": Algebra.mish,
    "glu": _gated,
    **dict.fromkeys(["_softmax", "_safe_softmax"], lambda algebra, x, dim, *rest, **more: algebra.softmax(x, [dim])),
    "_log_softmax": lambda algebra, x, dim, *rest: algebra.softmax(x, [dim], is_log=True),
    "logsumexp": lambda algebra, x, dim, keepdim=False: algebra.log_sum_exp(x, dim or None, keepdim),
    "var": _variance,
    "std": lambda algebra, *args, **kwargs: algebra.power(_variance(algebra, *args, **kwargs), 0.5),
    "linalg_vector_norm": _norm,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
}
