"""Bounds on a problem in a box, from Bernstein coefficients in exact arithmetic.

On a box, a polynomial lies between its least and its greatest Bernstein coefficient, and halving the box brings those
closer to its true range. Nothing is solved and nothing is rounded, so a high degree or a wide box does no harm. The
number of coefficients grows with each variable, so this is for problems in very few.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nnverify.arithmetic.rounding import down, inflate, product_up, sum_up, up
from nnverify.arrays import Array
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import CONTINUOUS, RANGES, Problem

_MOST_COEFFICIENTS, _MOST_VARIABLES, _HIGHEST_DEGREE = 30_000, 8, 200
_MOST_DOUBLINGS, _LARGEST = 100, 10**300


@dataclass(frozen=True)
class _Form:
    """One polynomial on a piece. Its Bernstein coefficients are `numerators` times `unit`, an axis per variable."""

    terms: Polynomials
    numerators: Array
    unit: Fraction

    @classmethod
    def of(cls, terms: Polynomials, lower: Array, upper: Array) -> "_Form":
        powers, values = _powers(terms, len(lower)), list(map(Fraction, terms.value.tolist()))
        unit = Fraction(1, math.lcm(*(value.denominator for value in values)))
        numerators = np.zeros(powers.max(axis=0, initial=0) + 1, object)
        for power, value in zip(powers, values):
            numerators[tuple(power)] += int(value / unit)
        for axis, size in enumerate(numerators.shape):
            matrix, denominator = _to_bernstein(size - 1, Fraction(lower[axis]), Fraction(upper[axis]))
            numerators, unit = np.moveaxis(np.tensordot(matrix, numerators, (1, axis)), 0, axis), unit / denominator
        return cls(terms, numerators, unit)

    def halves(self, axis: int) -> list["_Form"]:
        """Halve along an axis by de Casteljau's algorithm, with all its divisions by two moved into the unit."""
        rows, below, above = np.moveaxis(self.numerators, axis, 0), [], []
        degree = len(rows) - 1
        for level in range(degree + 1):
            below.append(rows[:1] << (degree - level))
            above.append(rows[-1:] << (degree - level))
            rows = rows[:-1] + rows[1:]
        parts = (np.moveaxis(np.concatenate(side), 0, axis) for side in (below, above[::-1]))
        return [_Form(self.terms, part, self.unit / 2**degree) for part in parts]

    def highest(self, limits: Array) -> float:
        """Return an upper bound where each atom is within its limit. It covers the errors of the coefficients."""
        with np.errstate(all="ignore"):
            errors = inflate(self.terms.error * product_up(limits[self.terms.atoms]))
        try:
            return sum_up(up(float(self.numerators.max() * self.unit)), errors[self.terms.error > 0])
        except OverflowError:
            return math.inf if self.numerators.max() > 0 else sum_up(errors[self.terms.error > 0])


def _powers(terms: Polynomials, variables: int) -> Array:
    """Return the exponents, with the shape (term, variable)."""
    return (terms.atoms[:, :, None] == np.arange(1, variables + 1)).sum(axis=1)


def _to_bernstein(degree: int, low: Fraction, high: Fraction) -> tuple[Array, int]:
    """Return the matrix from powers of x to Bernstein coefficients on [low, high], as integers and a denominator."""
    scale = math.lcm(low.denominator, high.denominator)
    start, end = int(low * scale), int(high * scale)
    choices = [math.comb(degree, power) for power in range(degree + 1)]
    common = math.lcm(*choices)
    factors = np.array([common // count * scale ** (degree - power) for power, count in enumerate(choices)], object)

    def binomial(base: int, count: int) -> Array:
        return np.array([math.comb(count, k) * base**k for k in range(count + 1)], object)

    # Coefficient i of x^j is the mean product of j among these numbers: i times high, and the other times low.
    rows = [np.convolve(binomial(end, i), binomial(start, degree - i)) * factors for i in range(degree + 1)]
    return np.array(rows, object), common * scale**degree


@dataclass(frozen=True)
class BernsteinBox:
    """A box with the objective on it, and the constraints as polynomials that are not negative at a feasible point."""

    lower: tuple[Fraction, ...]
    upper: tuple[Fraction, ...]
    objective: _Form
    constraints: list[_Form]
    beyond: float  # an upper bound on the objective outside the first box

    @classmethod
    def whole(cls, problem: Problem) -> "BernsteinBox":
        if not suits_bernstein(problem):
            raise ValueError("Bernstein coefficients need a few continuous variables with finite ranges")
        lower, upper, beyond = _box(problem)
        objective, *constraints = (_Form.of(terms, lower, upper) for terms in _polynomials(problem))
        return cls(tuple(map(Fraction, lower)), tuple(map(Fraction, upper)), objective, constraints, beyond)

    def halves(self, axis: int) -> list["BernsteinBox"]:
        middle = (self.lower[axis] + self.upper[axis]) / 2
        top, bottom = ((*ends[:axis], middle, *ends[axis + 1 :]) for ends in (self.upper, self.lower))
        forms = zip(*(form.halves(axis) for form in (self.objective, *self.constraints)))
        boxes = (self.lower, top), (bottom, self.upper)
        return [
            BernsteinBox(*box, objective, constraints, self.beyond)
            for box, (objective, *constraints) in zip(boxes, forms)
        ]

    def bound(self) -> float:
        """Return an upper bound on the objective at the feasible points of the box, and beyond the first box."""
        limits = up(np.array([1, *(max(-low, high) for low, high in zip(self.lower, self.upper))], float))
        if any(form.highest(limits) < 0 for form in self.constraints):
            return self.beyond
        return max(self.objective.highest(limits), self.beyond)


def _box(problem: Problem) -> tuple[Array, Array, float]:
    """Return finite ends, and an upper bound on the objective beyond them. That is infinite if there is none.

    A single variable may lack an end, if the objective's highest power falls there and outweighs the others.
    """
    lower, upper, terms = problem.lower, problem.upper, problem.objective
    if np.isfinite([lower, upper]).all():
        return lower, upper, -math.inf
    degree = terms.degree
    is_top = terms.term_degrees == degree
    if problem.size == 1 and degree and np.count_nonzero(is_top) == 1:
        open_sides = [side for side, end in ((-1, lower[0]), (1, upper[0])) if not np.isfinite(end)]
        top, error = (Fraction(part[is_top][0]) for part in (terms.value, terms.error))
        fall = min(-top * side**degree for side in open_sides) - error
        others = zip(terms.value[~is_top], terms.error[~is_top], terms.term_degrees[~is_top].tolist())
        sizes = [(abs(Fraction(value)) + Fraction(slip), power) for value, slip, power in others]
        farthest_end = max(abs(end) for end in (0.0, *lower, *upper) if np.isfinite(end))
        for reach in (2**k for k in range(_MOST_DOUBLINGS) if fall > 0 and 2**k > 2 * farthest_end):
            drop = fall * reach**degree / 2
            if sum(size * reach**power for size, power in sizes) <= drop:
                return (
                    np.maximum(lower, -float(reach)),
                    np.minimum(upper, float(reach)),
                    -float(down(float(min(drop, _LARGEST)))),
                )
    return lower, upper, math.inf


def _polynomials(problem: Problem) -> list[Polynomials]:
    """Return the objective, then each constraint that the box does not say already. An equality counts both ways."""
    groups = [group for group in problem.constraints if group.name != RANGES and not group.cut]
    signed = [group.polynomials for group in groups] + [-group.polynomials for group in groups if group.equality]
    return [problem.objective, *(rows[k] for rows in signed for k in range(rows.count))]


def suits_bernstein(problem: Problem) -> bool:
    if len(problem.forms) or np.any(problem.kinds != CONTINUOUS) or problem.size > _MOST_VARIABLES:
        return False
    if problem.degree > _HIGHEST_DEGREE or np.any(problem.lower > problem.upper) or _box(problem)[2] == math.inf:
        return False
    degrees = (_powers(terms, problem.size).max(axis=0, initial=0) for terms in _polynomials(problem))
    return sum(math.prod((row + 1).tolist()) for row in degrees) <= _MOST_COEFFICIENTS
