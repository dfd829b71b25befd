"""Rational bounds on exp and log. Python's `decimal` rounds both correctly, so nothing rests on the C library."""

from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

from nnverify.arithmetic.rounding import Ends

_DIGITS = 40
_DOWN = Context(_DIGITS, ROUND_FLOOR)
_UP = Context(_DIGITS, ROUND_CEILING)
_LEAST_EXPONENT = Fraction(-2000)


def _increasing(function: Callable[[Decimal], Decimal], value: Fraction) -> Ends:
    low, high = (function(context.divide(value.numerator, value.denominator)) for context in (_DOWN, _UP))
    return Fraction(_DOWN.next_minus(low)), Fraction(_UP.next_plus(high))


def exp_ends(value: Fraction) -> Ends:
    """Return a lower and an upper bound on exp(value), for a value that is not positive."""
    if value == 0:
        return Fraction(1), Fraction(1)
    low, high = _increasing(_UP.exp, max(value, _LEAST_EXPONENT))
    return (low if value >= _LEAST_EXPONENT else Fraction(0)), min(high, Fraction(1))


def log_ends(value: Fraction) -> Ends:
    """Return a lower and an upper bound on log(value), for a positive value."""
    if value == 1:
        return Fraction(0), Fraction(0)
    if abs(value - 1) < Fraction(1, 10 ** (_DIGITS // 2)):  # the digits might round it to 1
        return 1 - 1 / value, value - 1
    return _increasing(_UP.ln, value)
