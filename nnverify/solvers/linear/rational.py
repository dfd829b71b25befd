"""Small linear systems in exact fractions."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline

_ZERO, _ONE = Fraction(0), Fraction(1)


@dataclass(frozen=True)
class LinearInequality:
    """constant + the sum of factors[k] x[k] is positive if `strict`, else not negative."""

    factors: dict[int, Fraction]
    constant: Fraction
    strict: bool = False


@dataclass(frozen=True)
class Alternative:
    """A point that satisfies all inequalities, or weights whose sum of them is a contradiction."""

    point: dict[int, Fraction] | None = None
    weights: list[Fraction] | None = None


def _pivot(table: Array, row: int, column: int) -> None:
    columns = np.flatnonzero(table[row])
    table[row, columns] /= table[row, column]
    others = np.setdiff1d(np.flatnonzero(table[:, column]), [row])
    table[np.ix_(others, columns)] -= np.outer(table[others, column], table[row, columns])


def alternative(inequalities: Sequence[LinearInequality], deadline: Deadline) -> Alternative:
    """Find a feasible point or a contradiction, by Motzkin's theorem. The result has neither if time runs out.

    Dual: y, s >= 0 with A'y = 0, b'y + s = 0, and s + the sum of y over the strict rows = 1. The first phase of the
    simplex method, with Bland's rule, finds such a y. Where there is none, its own multipliers give the point.
    """
    variables = sorted({k for inequality in inequalities for k in inequality.factors})
    columns = [
        [
            *(inequality.factors.get(k, _ZERO) for k in variables),
            inequality.constant,
            _ONE if inequality.strict else _ZERO,
        ]
        for inequality in inequalities
    ]
    columns.append([*[_ZERO] * len(variables), _ONE, _ONE])
    height, width = len(variables) + 2, len(columns)
    table = np.full((height + 1, width + height + 1), _ZERO)  # the last row has the reduced costs
    table[:height, :width] = np.array(columns, dtype=object).T
    table[np.arange(height), width + np.arange(height)] = table[height - 1, -1] = _ONE
    table[-1, :width] = -table[:height, :width].sum(axis=0)
    table[-1, -1] = -_ONE
    basis = list(range(width, width + height))
    while table[-1, -1] and len(entering := np.flatnonzero(table[-1, :width] < 0)):
        if deadline.passed:
            return Alternative()
        column = int(entering[0])
        rows = np.flatnonzero(table[:height, column] > 0).tolist()
        _, _, row = min((table[k, -1] / table[k, column], basis[k], k) for k in rows)
        _pivot(table, row, column)
        basis[row] = column
    if not table[-1, -1]:
        values = dict(zip(basis, table[:height, -1]))
        return Alternative(weights=[values.get(k, _ZERO) for k in range(len(inequalities))])
    prices = 1 - table[-1, width:-1]
    return Alternative(point={k: price / prices[-2] for k, price in zip(variables, prices)})


def moved_onto(
    point: Sequence[Fraction], equations: Sequence[LinearInequality], movable: Sequence[int]
) -> list[Fraction]:
    """Return the point with a few `movable` entries changed so that all equations are zero, as far as they can be."""
    moved = list(point)
    if not (equations and movable):
        return moved
    misses = [
        equation.constant + sum(factor * point[k] for k, factor in equation.factors.items()) for equation in equations
    ]
    rows = [[*(equation.factors.get(k, _ZERO) for k in movable), -miss] for equation, miss in zip(equations, misses)]
    table = np.array(rows, dtype=object)
    pivots = {}
    for row in range(len(table)):
        column = int(np.argmax(np.abs(table[row, :-1])))
        if table[row, column]:
            _pivot(table, row, column)
            pivots[row] = movable[column]
    for row, k in pivots.items():
        moved[k] += table[row, -1]
    return moved
