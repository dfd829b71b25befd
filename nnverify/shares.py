"""Report a share of a sample: with no more digits than its size supports, and with a confidence interval."""

import math
from fractions import Fraction

CONFIDENCE = 0.95
_MOST_DECIMALS = 2


def confidence_interval(count: int, total: int) -> tuple[float, float]:
    """Return the Clopper-Pearson interval of the true share, if `count` of `total` random inputs have a property."""
    from scipy.special import betaincinv  # slow to import

    tail = (1 - CONFIDENCE) / 2
    lower = betaincinv(count, total - count + 1, tail) if count else 0.0
    upper = betaincinv(count + 1, total - count, 1 - tail) if count < total else 1.0
    return float(lower), float(upper)


def percentage(count: int, total: int) -> str:
    """Format a share, rounded down. It has just enough decimals for one input more or less to show."""
    return _formatted(Fraction(count, total), total, is_upper=False) if total else "-"


def interval_text(count: int, total: int) -> str:
    """Format the confidence interval of a share, rounded outwards."""
    lower, upper = map(Fraction, confidence_interval(count, total))
    return f"{_formatted(lower, total, is_upper=False)} to {_formatted(upper, total, is_upper=True)}"


def _formatted(share: Fraction, total: int, is_upper: bool) -> str:
    decimals = min(max(len(str(total - 1)) - 2, 0), _MOST_DECIMALS)
    steps = (math.ceil if is_upper else math.floor)(share * 100 * 10**decimals)
    return f"{steps / 10**decimals:.{decimals}f}%"
