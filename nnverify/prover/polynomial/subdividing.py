"""Branch and bound on Bernstein coefficients, where rounding keeps the moment relaxations from closing the gap."""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.pop.bernstein import BernsteinBox
from nnverify.pop.evidence import UNCUT, BernsteinEvidence
from nnverify.pop.problem import Problem
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer
from nnverify.prover.polynomial.zooming import CLOSED

_MOST_CUTS, _MOST_COEFFICIENTS = 20_000, 4_000_000  # the second bounds the memory of the pieces that wait
_DEEPEST = 60  # halvings of one variable, after which floats cannot tell the pieces apart
_LEAST_GAP = 1e-9  # of the objective's size or of 1, where the optimum is zero


def subdivided(problem: Problem, answer: Answer, search: PointSearch, deadline: Deadline) -> Answer:
    """Return the answer with a better bound, if halving the box gives one. The points that turn up go to `search`."""
    whole, numbers = BernsteinBox.whole(problem), itertools.count(1)
    size = sum(form.numerators.size for form in (whole.objective, *whole.constraints))
    free = np.flatnonzero(problem.lower < problem.upper).tolist()
    least_gap = _LEAST_GAP * min(1.0, np.abs(problem.objective.value).sum())
    waiting = [(-whole.bound(), 0, 0, whole)]  # the highest bound first; then a piece's number and its depth
    cuts = dict[int, tuple[int, list[int]]]()  # by a piece's number: its axis, and the numbers of its halves
    while len(cuts) < min(_MOST_CUTS, _MOST_COEFFICIENTS // size) and not deadline.passed:
        negated_bound, number, depth, piece = waiting[0]
        middle = (np.array(piece.lower, float) + np.array(piece.upper, float)) / 2
        if len(cuts).bit_count() == 1:  # a local search is costly, so it runs only at powers of two
            search.improve([middle], deadline, searches=1)
        is_closed = search.value > -np.inf and -negated_bound - search.value <= CLOSED * abs(search.value) + least_gap
        if is_closed or -negated_bound == whole.beyond or depth >= _DEEPEST * len(free):
            break
        heapq.heappop(waiting)
        cuts[number] = axis, halves = free[depth % len(free)], [next(numbers), next(numbers)]
        for child, half in zip(halves, piece.halves(axis)):
            heapq.heappush(waiting, (-half.bound(), child, depth + 1, half))
    if not -waiting[0][0] < answer.bound:
        return answer
    evidence = BernsteinEvidence(np.fromiter(_in_preorder(cuts), int))
    return replace(answer, bound=-waiting[0][0], evidence=evidence, name="bernstein")


def _in_preorder(cuts: dict[int, tuple[int, list[int]]]) -> Iterator[int]:
    pending = [0]
    while pending:
        axis, halves = cuts.get(pending.pop(), (UNCUT, []))
        pending += halves[::-1]
        yield axis
