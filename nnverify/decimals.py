"""Print bounds so that the printed number is a bound too."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def _rounded(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    number = Context(prec=digits, rounding=rounding).create_decimal_from_float(float(value) + 0.0)
    return f"{number:f}" if -5 < number.adjusted() < digits else f"{number:e}"


def rounded_up(value: float, digits: int = 6) -> str:
    return _rounded(value, digits, ROUND_CEILING)


def rounded_down(value: float, digits: int = 6) -> str:
    return _rounded(value, digits, ROUND_FLOOR)


def at_most(value: float) -> str:
    """Format a radius or an upper end: as the user wrote it if that is short, and otherwise rounded down.

    A short decimal such as 0.3 may lie just above its float, so regions are proved up to `reaching(value)`.
    """
    return f"{value:g}" if float(f"{value:g}") == value else rounded_down(value)


def at_least(value: float) -> str:
    """Format a lower end: as the user wrote it if that is short, and otherwise rounded up."""
    return f"{value:g}" if float(f"{value:g}") == value else rounded_up(value)


def reaching(value: float) -> float:
    """Return the least float that is below neither the value nor its text from `at_most`."""
    return math.nextafter(value, math.inf) if Decimal(at_most(value)) > Decimal(value) else value


def range_text(low: float, high: float) -> str:
    return f"[{at_least(low)}, {at_most(high)}]"
