"""Print bounds so that the printed number is a bound too."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def _rounded(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    number = Context(prec=digits, rounding=rounding).create_decimal_from_float(float(value) + 0.0)
    return f"{number:f}" if -5 < number.adjusted() < digits else f"{number:e}"


def rounded_up(value: float, digits: int = 6) -> str:
    return _rounded(value, digits, ROUND_CEILING)


def rounded_down(value: float, digits: int = 6) -> str:
    return _rounded(value, digits, ROUND_FLOOR)
