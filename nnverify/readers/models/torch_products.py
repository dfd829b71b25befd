"""The PyTorch (ATen) operators that are products, curves and steps, as far as only the reader needs them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.symbolic import Unsupported, Value


def _divide(algebra: Algebra, a: Value, b: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "trunc":
        raise Unsupported("rounds toward zero; use floor or round")
    return algebra.activated(algebra.quotient(a, b), "Floor") if rounding_mode else algebra.quotient(a, b)


def _round(algebra: Algebra, x: Value, decimals: int = 0) -> Value:
    if decimals:
        raise Unsupported("rounds to decimals; scale the value, and round that")
    return algebra.activated(x, "Round")


def _trilinear(algebra: Algebra, left: Value, weight: Value, right: Value, *axes: Any) -> Value:
    """Compute what `nn.Bilinear` runs. Each operand gets new axes, and their product is summed over the next list."""
    left, weight, right = (
        sym.rearrange(partial(np.expand_dims, axis=tuple(new)), operand)
        for operand, new in zip((left, weight, right), axes)
    )
    summed = axes[3]
    weighted = sym.total(algebra.times(left, weight), [axis for axis in summed if right.shape[axis] == 1], keep=True)
    return sym.total(algebra.times(weighted, right), summed, keep=False)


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
    "pow": Algebra.raised,
    "_trilinear": _trilinear,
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
    **dict.fromkeys(["_softmax", "_safe_softmax"], lambda algebra, x, dim, *rest, **more: algebra.softmax(x, [dim])),
    "_log_softmax": lambda algebra, x, dim, *rest: algebra.softmax(x, [dim], is_log=True),
    "native_group_norm": lambda algebra, x, scale, shift, *sizes: algebra.group_norm(
        x, sizes[-2], scale, shift, sizes[-1]
    ),
}
