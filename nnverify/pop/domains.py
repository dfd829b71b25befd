"""Problems written by users: ranges become constraints, and simple constraints give ranges."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nnverify.arithmetic.rounding import down, inflate, power_of_two_above, up
from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.pop.polynomials import Polynomials, widened
from nnverify.pop.problem import CONTINUOUS, RANGES, SIGN, Constraints, Problem

_NARROWING_PASSES = 2  # the second uses the ends that the first has found
_USUAL_SIZE = 4  # a variable whose limit is within this factor of 1 is not rescaled
_NEGLIGIBLE_LIMIT = 1e-30
_LARGEST_END = 1e150  # past this, the product of two ends may overflow


def plain_problem(
    objective: Polynomials,
    constraints: Sequence[Constraints],
    kinds: Array,
    *,
    minimises: bool = False,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
) -> Problem:
    """Build a problem without forms. Given ends become constraints, and simple constraints give missing ends."""
    low, high = (np.array(np.broadcast_to(end, kinds.shape), dtype=float) for end in (lower, upper))
    variables = Polynomials.monomials(np.arange(len(kinds)) + 1)
    free = kinds == CONTINUOUS
    above = free & np.isfinite(low)
    below = free & np.isfinite(high)
    both = free & (np.abs(low) < _LARGEST_END) & (np.abs(high) < _LARGEST_END)
    ranges = [
        (variables[both] - low[both]) * (high[both] - variables[both]),
        variables[above & ~both] - low[above & ~both],
        high[below & ~both] - variables[below & ~both],
    ]
    groups = [*constraints, Constraints(RANGES, Polynomials.stack(ranges))]
    groups = [replace(group, polynomials=group.polynomials.merged()) for group in groups if group.polynomials.count]
    goal = (-objective if minimises else objective).merged()
    for polynomials in (goal, *(group.polynomials for group in groups)):
        if not (np.isfinite(polynomials.value).all() and np.isfinite(polynomials.error).all()):
            raise InputError("a coefficient of the problem is not finite in double precision")
    low[~free] = np.where(kinds[~free] == SIGN, -1, 0)
    high[~free] = 1
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        rows = [row for group in groups for row in _separable_rows(group)]
        for row in sorted(rows, key=len) * _NARROWING_PASSES:
            _narrow(row, low, high)
    no_forms = np.zeros((0, len(kinds) + 1))
    return Problem(goal, tuple(groups), lower=low, upper=high, kinds=kinds, forms=no_forms, minimises=minimises)


# Per atom, (a, b, e) such that the row is at most the sum of a x^2 + b x + e |x|.
_Row = dict[int, list[Fraction]]


def _separable_rows(group: Constraints) -> Iterator[_Row]:
    rows = group.polynomials[group.polynomials.degrees <= 2]
    first, last = widened(rows.atoms, 2).T
    rows = rows[np.bincount(rows.owner, (first > 0) & (first != last), rows.count) == 0]
    for sign in (1, -1) if group.equality else (1,):
        table: list[_Row] = [{} for _ in range(rows.count)]
        for owner, (square, atom), value, error in zip(rows.owner, widened(rows.atoms, 2), rows.value, rows.error):
            entry = table[owner].setdefault(int(atom), [Fraction(0)] * 3)
            entry[0 if square else 1] += sign * Fraction(value)
            entry[0 if square else 2] += Fraction(error)
        yield from table


def _peak(a: Fraction, b: Fraction, e: Fraction, low: float, high: float) -> Fraction | None:
    """Return an upper bound on a x^2 + b x + e |x| between the ends, if there is one."""
    if a < 0:
        return (abs(b) + e) ** 2 / (-4 * a)
    ends = [end for end, rises in ((low, e - b > 0), (high, b + e > 0)) if a > 0 or rises or math.isfinite(end)]
    if not all(map(math.isfinite, ends)):
        return None
    return max((a * x * x + b * x + e * abs(x) for x in map(Fraction, ends)), default=Fraction(0))


def _narrow(row: _Row, lower: Array, upper: Array) -> None:
    """Give ends, in place, to the variables of a row >= 0 that lack them. The arithmetic is exact until the end."""
    ends = {k: (lower[k - 1], upper[k - 1]) if k else (1.0, 1.0) for k in row}
    peaks = {k: _peak(a, b, e, *ends[k]) for k, (a, b, e) in row.items()}
    unbounded = [k for k, peak in peaks.items() if peak is None]
    if len(unbounded) > 1:
        return
    total = sum((peak for peak in peaks.values() if peak is not None), Fraction(0))
    for k in unbounded or [k for k in row if k]:
        a, b, e = row[k]
        room = total - (peaks[k] or 0)
        low, high = -math.inf, math.inf
        if a < 0:
            high = _largest_root(a, abs(b) + e, max(room, Fraction(0)))
            low = -high
        elif a == 0 and abs(b) > e:
            edges = [-room / (b - e), -room / (b + e)]
            if b > 0:
                low = _outward(min(edges), -math.inf)
            else:
                high = _outward(max(edges), math.inf)
        if not math.isfinite(lower[k - 1]):
            lower[k - 1] = low
        if not math.isfinite(upper[k - 1]):
            upper[k - 1] = high


def _largest_root(a: Fraction, b: Fraction, c: Fraction) -> float:
    """Bound the largest root of a x^2 + b x + c from above, for a < 0 <= b, c.

    With a scaled to near -1, `inflate` covers any underflow.
    """
    unit = Fraction(2) ** (a.numerator.bit_length() - a.denominator.bit_length())
    a, b, c = a / unit, b / unit, c / unit
    if max(b * b, c) > _LARGEST_END**2:
        return math.inf
    return float(inflate((float(b) + math.sqrt(float(b) ** 2 + float(-4 * a * c))) / float(-2 * a), 8))


def _outward(value: Fraction, towards: float) -> float:
    if abs(value) > sys.float_info.max:
        return towards
    return float(value) if float(value) == value else math.nextafter(float(value), towards)


def rescaled(problem: Problem) -> tuple[Problem, Array]:
    """Divide very large or small variables by powers of two, which are returned."""
    limits = problem.limits[1 : 1 + problem.size]
    is_small = (limits < 1 / _USUAL_SIZE) & (limits > _NEGLIGIBLE_LIMIT)
    extreme = (limits < _LARGEST_END) & ((limits > _USUAL_SIZE) | is_small)
    scale = np.where(extreme, power_of_two_above(limits), 1.0)
    if not extreme.any():
        return problem, scale
    table = Polynomials.monomials(np.arange(problem.size + 1)) * np.concatenate([[1.0], scale])
    substituted = problem.expanded().substituted(table)
    lower, upper = problem.lower / scale, problem.upper / scale
    lower = np.where(lower * scale > problem.lower, down(lower), lower)  # only an underflow makes this inexact
    upper = np.where(upper * scale < problem.upper, up(upper), upper)
    return replace(substituted, lower=lower, upper=upper), scale
