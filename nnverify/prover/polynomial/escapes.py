"""Curves along which a problem is unbounded: guessed from local optima on growing boxes, for `pop/curves.py`."""

import enum
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.pop.curves import Series, escapes_along
from nnverify.pop.frames import Frame
from nnverify.pop.problem import Problem
from nnverify.prover.polynomial.feasible import PointSearch

_RADII = (2.0**3, 2.0**6, 2.0**9, 2.0**12)
_STARTS = 6
_DENOMINATORS = (1, 4, 100, 10**6)
_POWERS = (1, 2, 3, 4)  # of t, for the variable that grows fastest
_RUNAWAY = 3  # the factor by which the gain must grow from one box to the next


class Escape(enum.Enum):
    PROVED = "unbounded"
    LIKELY = "probably unbounded"


def escape_of(problem: Problem, deadline: Deadline, seed: int) -> Escape | None:
    """Return whether the problem is proved or likely to be unbounded, or None if there is no sign of that."""
    problem = problem.without_cuts().expanded()
    if np.any(problem.lower > problem.upper):
        return None
    random = np.random.default_rng(seed)
    found: list[tuple[float, Array]] = []
    for radius in _RADII:
        frame = Frame.scaling(np.where(np.isfinite(problem.limits[1:]), 1.0, radius))
        moved = frame.applied(problem)
        lower = np.where(np.isfinite(moved.lower), moved.lower, np.minimum(moved.upper, 0) - 1)
        upper = np.where(np.isfinite(moved.upper), moved.upper, np.maximum(moved.lower, 0) + 1)
        search = PointSearch(replace(moved, lower=lower, upper=upper))
        earlier = [point * growth / frame.scale for _, point in found[-1:] for growth in (1, frame.scale / _RADII[0])]
        search.improve([*earlier, *random.uniform(lower, upper, (_STARTS, problem.size))], deadline, _STARTS)
        if not len(search.point) or (found and search.value <= found[-1][0]):
            return None
        far = frame.outside(search.point)
        if found and any(escapes_along(problem, curve) for curve in _curves(found[-1][1], far)):
            return Escape.PROVED
        found.append((search.value, far))
    *_, earlier_gain, gain = np.diff([value for value, _ in found])
    return Escape.LIKELY if gain > _RUNAWAY * earlier_gain and np.abs(far).max() > _RADII[-2] else None


def _curves(near: Array, far: Array) -> Iterator[list[Series]]:
    """Yield lines through the two points, and then curves on which each variable is a multiple of a power of t."""
    step = far - near
    if not step.any():
        return
    direction = step / np.abs(step).max()
    start = near - direction * (near @ direction) / (direction @ direction)
    with np.errstate(all="ignore"):
        growth = np.nan_to_num(np.log(np.abs(far / near)), nan=0, posinf=0, neginf=0)
    for denominator in _DENOMINATORS:

        def simple(values: Array, denominator: int = denominator) -> list[Fraction]:
            return [Fraction(value).limit_denominator(denominator) for value in values.tolist()]

        for origin in (near, start):
            yield [{0: a, 1: b} for a, b in zip(simple(origin), simple(direction))]
        for top in _POWERS if growth.max() > 0 else ():
            powers = np.clip(np.round(growth / growth.max() * top), -max(_POWERS), top).astype(int)
            time = np.abs(far).max() ** (1 / top)
            yield [{power: factor} for power, factor in zip(powers.tolist(), simple(far / time**powers))]
