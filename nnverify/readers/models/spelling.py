"""Recognise the activations that a model spells out in several operators, such as x * sigmoid(x).

Each entrywise result carries its formula in one earlier tensor x. The model's constants stay exact fractions, and go
into the weights around the activation. So x * erf(x / 1.4142135) is read as itself, and not as the nearest GELU.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from nnverify.arithmetic.rounding import Interval, enclosed
from nnverify.arrays import Array
from nnverify.network.nodes.smooth.functions import Silu
from nnverify.readers.models import symbolic
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value

_ONLY_PARTS = ("reciprocal", "pow", "erf", "erfc", "exp", "expm1", "log", "log1p", "greater", "less", "where")
_HIGHEST_DEGREE = 3
_HALF = Fraction(1, 2)


@dataclass(frozen=True)
class _Polynomial:
    """A polynomial in x, with its terms from the constant up."""

    terms: tuple[Fraction, ...]

    @classmethod
    def of(cls, *terms: Any) -> "_Polynomial":
        return cls(tuple(polynomial.polytrim(np.array([Fraction(term) for term in terms], object))))

    @property
    def degree(self) -> int:
        return len(self.terms) - 1

    def __getitem__(self, power: int) -> Fraction:
        return self.terms[power] if power <= self.degree else Fraction(0)

    def __add__(self, other: "_Polynomial") -> "_Polynomial":
        return _Polynomial.of(*(self[k] + other[k] for k in range(1 + max(self.degree, other.degree))))

    def __mul__(self, other: "_Polynomial | Fraction | int") -> "_Polynomial":
        terms = other.terms if isinstance(other, _Polynomial) else (other,)
        return _Polynomial.of(*np.convolve(np.array(self.terms, object), np.array(terms, object)))

    def in_terms_of(self, line: "_Polynomial") -> "_Polynomial":
        """Return the same function as a polynomial in the value of the line."""
        x, result = _Polynomial.of(-line[0] / line[1], 1 / line[1]), _ZERO
        for term in reversed(self.terms):
            result = result * x + _Polynomial.of(term)
        return result


_ZERO, _ONE, _X = _Polynomial.of(0), _Polynomial.of(1), _Polynomial.of(0, 1)


@dataclass(frozen=True)
class Formula:
    """The function plain + factor * gate(inner) of a tensor `x`. A constant has no `x`.

    The gates are "sigmoid", "normal" for (1 + erf) / 2, "ramp" for a clip to [0, 1], "exp", "softplus", "step" for
    whether the inner value is positive, and "elu". `parameter` is an ELU's alpha, or the threshold of a Softplus.
    """

    x: Tensor | None
    plain: _Polynomial
    factor: _Polynomial = _ZERO
    gate: str = ""
    inner: _Polynomial = _ZERO
    parameter: Fraction | None = None

    @property
    def is_condition(self) -> bool:
        return (self.gate, self.plain, self.factor) == ("step", _ZERO, _ONE)

    @property
    def is_constant(self) -> bool:
        return not self.gate and not self.plain.degree


@dataclass(frozen=True)
class Unfinished:
    """A result that is no activation yet. It gets layers of its own only if something needs its `plain` value."""

    shape: tuple[int, ...]
    formula: Formula
    compute: Callable[[], Value]

    @cached_property
    def plain(self) -> Value:
        return self.compute()


def settled(value: Any) -> Any:
    return value.plain if isinstance(value, Unfinished) else value


def _sum(first: Formula, second: Formula) -> Formula | None:
    if first.gate and second.gate:
        return None
    return replace(first if first.gate else second, plain=first.plain + second.plain)


def _product(first: Formula, second: Formula) -> Formula | None:
    gated, other = (first, second) if first.gate else (second, first)
    if other.gate:
        return None
    return replace(gated, plain=gated.plain * other.plain, factor=gated.factor * other.plain)


def _negated(formula: Formula) -> Formula:
    return replace(formula, plain=formula.plain * -1, factor=formula.factor * -1)


def _is_one_plus_exp(formula: Formula) -> bool:
    """Return whether the formula is 1 + exp(inner), up to a constant factor."""
    return (
        formula.gate == "exp" and formula.plain == formula.factor and not formula.plain.degree and formula.plain[0] != 0
    )


def _reciprocal(formula: Formula) -> Formula | None:
    if formula.is_constant and formula.plain[0]:
        return replace(formula, plain=_Polynomial.of(1 / formula.plain[0]))
    if _is_one_plus_exp(formula):
        return Formula(formula.x, _ZERO, _Polynomial.of(1 / formula.plain[0]), "sigmoid", formula.inner * -1)
    return None


def _quotient(first: Formula, second: Formula) -> Formula | None:
    inverse = _reciprocal(second)
    return inverse and _product(first, inverse)


def _power(base: Formula, exponent: Formula) -> Formula | None:
    if base.gate or not exponent.is_constant or exponent.plain[0] not in (2, 3):
        return None
    return replace(base, plain=base.plain * base.plain * (base.plain if exponent.plain[0] == 3 else _ONE))


def _gated(gate: str, plain: int = 0, factor: int = 1, scale: int = 1) -> Callable[[Formula], Formula | None]:
    def apply(formula: Formula) -> Formula | None:
        if formula.gate:
            return None
        return Formula(formula.x, _Polynomial.of(plain), _Polynomial.of(factor), gate, formula.plain * scale)

    return apply


def _clip(value: Formula, low: Formula, high: Formula) -> Formula | None:
    width = high.plain[0] - low.plain[0]
    if value.gate or not (low.is_constant and high.is_constant and width > 0):
        return None
    return Formula(value.x, low.plain, _Polynomial.of(width), "ramp", (value.plain + low.plain * -1) * (1 / width))


def _hard_sigmoid(value: Formula, slope: Formula, offset: Formula) -> Formula | None:
    if value.gate or not (slope.is_constant and offset.is_constant):
        return None
    return Formula(value.x, _ZERO, _ONE, "ramp", value.plain * slope.plain + offset.plain)


def _log(formula: Formula) -> Formula | None:
    is_softplus = _is_one_plus_exp(formula) and formula.plain == _ONE
    return Formula(formula.x, _ZERO, _ONE, "softplus", formula.inner) if is_softplus else None


def _greater(first: Formula, second: Formula) -> Formula | None:
    difference = _sum(first, _negated(second))
    return difference and _gated("step")(difference)


def _where(condition: Formula, first: Formula, second: Formula) -> Formula | None:
    """Return the formula of a choice between two branches, or None.

    The branches are two polynomials; or a line above some point, and below it an ELU's exponential or a Softplus with a
    threshold.
    """
    test = condition.inner
    if condition.is_condition and not (first.gate or second.gate):
        return replace(condition, plain=second.plain, factor=first.plain + second.plain * -1)
    if first.gate:
        first, second, test = second, first, test * -1
    if not condition.is_condition or first.gate or second.inner.degree != 1 or second.factor.degree or test.degree != 1:
        return None
    line, test = first.plain.in_terms_of(second.inner), test.in_terms_of(second.inner)
    if line != _X * line[1] or not line[1] or test[1] < 0:
        return None
    if second.gate == "exp" and second.plain == second.factor * -1 and not test[0]:
        return Formula(second.x, _ZERO, _Polynomial.of(line[1]), "elu", second.inner, second.factor[0] / line[1])
    if second.gate == "softplus" and second.plain == _ZERO and second.factor[0] == line[1]:
        threshold = -test[0] / test[1]
        return replace(second, parameter=threshold if second.parameter is None else min(threshold, second.parameter))
    return None


_RULES: dict[str, Callable[..., Formula | None]] = {
    "add": _sum,
    "sub": lambda first, second: _sum(first, _negated(second)),
    "rsub": lambda first, second: _sum(second, _negated(first)),
    "neg": _negated,
    "mul": _product,
    "div": _quotient,
    "reciprocal": _reciprocal,
    "pow": _power,
    "sigmoid": _gated("sigmoid"),
    "tanh": _gated("sigmoid", plain=-1, factor=2, scale=2),
    "erf": _gated("normal", plain=-1, factor=2),
    "erfc": _gated("normal", factor=2, scale=-1),
    "exp": _gated("exp"),
    "expm1": _gated("exp", plain=-1),
    "softplus": _gated("softplus"),
    "log": _log,
    "log1p": lambda formula: _log(replace(formula, plain=formula.plain + _ONE)),
    "clip": _clip,
    "hard_sigmoid": _hard_sigmoid,
    "greater": _greater,
    "less": lambda first, second: _greater(second, first),
    "where": _where,
}


def spelled(builder: Builder, rule: str, operands: Sequence[Any], ordinary: Callable[[], Value]) -> Any:
    """Apply an entrywise operator, and recognise an activation that it completes. `ordinary` computes it on its own."""
    varying = [operand for operand in operands if isinstance(operand, Unfinished) or symbolic.varies(operand)]
    formula, label = _formula(rule, operands, varying), builder.place

    def plainly() -> Value:
        reader, builder.place = builder.place, label
        result = ordinary()
        builder.place = reader
        return result

    if formula is None:
        return ordinary()
    is_product = (rule == "mul" and len(varying) > 1) or (rule == "div" and any(operands[1] is v for v in varying))
    if is_product or rule in _ONLY_PARTS or any(isinstance(operand, Unfinished) for operand in varying):
        return _finished(builder, formula) or Unfinished(varying[0].shape, formula, plainly)
    return replace(plainly(), formula=formula)


def _formula(rule: str, operands: Sequence[Any], varying: Sequence[Any]) -> Formula | None:
    if not varying or any(operand.shape != varying[0].shape for operand in varying):
        return None
    if rule in ("where", "greater", "less"):
        operands = [_as_scalar(operand, varying[0].shape) for operand in operands]
    formulas = [_formula_of(operand, varying[0].shape) for operand in operands]
    xs = [formula.x for formula in formulas if formula and formula.x]
    if not all(formulas) or any(x.affine is not xs[0].affine or x.shape != xs[0].shape for x in xs):
        return None
    result = _RULES[rule](*formulas)
    if result is None or max(part.degree for part in (result.plain, result.factor, result.inner)) > _HIGHEST_DEGREE:
        return None
    return replace(result, x=xs[0])


def _as_scalar(operand: Any, shape: tuple[int, ...]) -> Any:
    """Return a constant with one value throughout, such as zeros_like(x), as that value."""
    is_whole = isinstance(operand, np.ndarray) and operand.shape == shape and operand.size > 0
    return operand.flat[0] if is_whole and np.all(operand == operand.flat[0]) else operand


def _formula_of(operand: Any, shape: tuple[int, ...]) -> Formula | None:
    if isinstance(operand, Unfinished) or symbolic.varies(operand):
        return operand.formula or Formula(operand, _X)
    if isinstance(operand, Fraction):
        return Formula(None, _Polynomial.of(operand))
    if isinstance(operand, Tensor):
        operand = operand.affine.bias.mid if operand.affine.bias.rad is None and operand.ndim <= len(shape) else None
    values: Array = np.asarray(operand)
    if values.dtype.kind not in "fiu" or values.size != 1 or values.ndim > len(shape) or not np.isfinite(values).all():
        return None
    return Formula(None, _Polynomial.of(values.item()))


def _rounded(value: Fraction) -> Tensor:
    if abs(value) > symbolic.MAX_WEIGHT:
        raise Unsupported(f"has a weight above the limit of {symbolic.MAX_WEIGHT:g}")
    return symbolic.rounded_constant(enclosed([value])[0])


def _line(x: Tensor, line: _Polynomial) -> Tensor:
    return symbolic.add(symbolic.multiply(x, _rounded(line[1])), _rounded(line[0]))


def _finished(builder: Builder, formula: Formula) -> Tensor | None:
    """Build the formula if it is an activation of a line, times a constant, plus a line. Otherwise return None."""
    assert formula.x is not None
    if formula.plain.degree > 1 or formula.factor.degree > 1 or formula.factor == _ZERO:
        return None
    found = _gated_line(builder, formula) if formula.factor.degree else _gate_alone(builder, formula)
    if found is None or formula.plain == _ZERO:
        return found
    return symbolic.add(found, _line(formula.x, formula.plain) if formula.plain.degree else _rounded(formula.plain[0]))


def _gate_alone(builder: Builder, formula: Formula) -> Tensor | None:
    assert formula.x is not None
    if formula.inner.degree != 1 or formula.gate not in ("sigmoid", "softplus", "elu"):
        return None
    inner = _line(formula.x, formula.inner)
    if formula.gate == "elu":
        return symbolic.multiply(builder.elu(inner, float(formula.parameter or 0)), _rounded(formula.factor[0]))
    if formula.parameter is None:
        gate = builder.smooth(inner, formula.gate.capitalize())
    else:
        gate = builder.cut_softplus(inner, float(formula.parameter))
    return replace(symbolic.multiply(gate, _rounded(formula.factor[0])), formula=formula)


def _gated_line(builder: Builder, formula: Formula) -> Tensor | None:
    """Build a gate times a line as one activation, or return None.

    With t for the factor, it is t gate(k t), which is activation(scale t) / scale.
    """
    assert formula.x is not None
    inner = formula.inner.in_terms_of(formula.factor)
    k = inner[1]
    if not k:
        return None
    if formula.gate == "step" and inner == _X * k:  # the jump is where t is zero, so there is none
        sign = 1 if k > 0 else -1
        bent = builder.relu(_line(formula.x, formula.factor * (sign / abs(formula.factor[1]))))
        return symbolic.multiply(bent, _rounded(sign * abs(formula.factor[1])))
    scale, parameters = _rounded(k), tuple[float, ...]()
    if formula.gate == "sigmoid" and inner == _X * k:
        name = "Silu"
    elif formula.gate == "sigmoid" and not (inner[0] or inner[2]) and 0 < inner[3] / k**3 <= Silu.LARGEST_CUBIC:
        name, parameters = "TanhGelu", (1.0, float(inner[3] / k**3))
    elif formula.gate == "normal" and inner == _X * k:
        name, scale = "Gelu", symbolic.multiply(scale, symbolic.rounded_constant(Interval.rounded(np.sqrt(2.0))))
    elif formula.gate == "ramp" and inner == _Polynomial.of(_HALF, k):
        name, scale = "Hardswish", _rounded(6 * k)
    else:
        return None
    argument = symbolic.multiply(_line(formula.x, formula.factor), scale)
    return symbolic.divide(builder.smooth(argument, name, *parameters), scale)
