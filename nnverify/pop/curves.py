"""The exact check that a problem is unbounded along a curve."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import CONTINUOUS, Problem

Series = dict[int, Fraction]  # the coefficient of each power of t, which may be negative


def escapes_along(problem: Problem, curve: list[Series]) -> bool:
    """Return whether the curve is feasible for all large t, and the objective tends to infinity on it."""
    curve = [{power: factor for power, factor in series.items() if factor} for series in curve]
    for k in np.flatnonzero(problem.kinds != CONTINUOUS):
        if not set(curve[k]) <= {0} or curve[k].get(0, 0) not in (problem.lower[k], problem.upper[k]):
            return False
    power, sign = next(_leading(problem.objective, curve))
    if power <= 0 or sign != 1:
        return False
    return all(
        sign == 0 or (sign == 1 and not group.equality)
        for group in problem.constraints
        for _, sign in _leading(group.polynomials, curve)
    )


def _leading(rows: Polynomials, curve: list[Series]) -> Iterator[tuple[int, int | None]]:
    """Yield each row's highest power of t, and its sign: 0 for a row that vanishes, and None if it is in doubt."""
    for row in map(rows.__getitem__, range(rows.count)):
        total: Series = defaultdict(Fraction)
        doubt: Series = defaultdict(Fraction)
        for atoms, value, error in zip(row.atoms.tolist(), row.value.tolist(), row.error.tolist()):
            product = {0: Fraction(1)}
            for atom in filter(None, atoms):
                product = _times(product, curve[atom - 1])
            for power, factor in product.items():
                total[power] += Fraction(value) * factor
                doubt[power] += Fraction(error) * abs(factor)
        top = max((power for power in total if total[power] or doubt[power]), default=None)
        if top is None:
            yield 0, 0
        else:
            yield top, (1 if total[top] > 0 else -1) if abs(total[top]) > doubt[top] else None


def _times(left: Series, right: Series) -> Series:
    product: Series = defaultdict(Fraction)
    for first, a in left.items():
        for second, b in right.items():
            product[first + second] += a * b
    return product
