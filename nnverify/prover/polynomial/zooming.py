"""On a wide box, the solver's accuracy is spent far from the optimum. Solve again in coordinates around it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.pop.evidence import FramedEvidence
from nnverify.pop.frames import Frame
from nnverify.pop.problem import CONTINUOUS, Problem
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer

CLOSED = 1e-5  # the gap, relative to the value or to 1, at which the work ends
_SOLVER_NOISE = 1e-6  # of the objective's coefficients: a smaller gap may be the solver's doing
_ZOOM = 8.0
_MOST_ZOOMS = 8


def gap_is_closed(problem: Problem, bound: float, value: float) -> bool:
    return bool(value > -np.inf and bound - value <= CLOSED * max(abs(value), min(1.0, _size(problem))))


def _size(problem: Problem) -> float:
    return float(np.abs(problem.objective.value[problem.objective.term_degrees > 0]).sum())


def zoomed(
    problem: Problem, answer: Answer, search: PointSearch, deadline: Deadline, run: Callable[[PointSearch], Answer]
) -> Answer:
    """Improve the answer by solving again in ever finer coordinates around the best point.

    `run` solves the problem of a search. The points that turn up go to `search`.
    """
    is_free = problem.kinds == CONTINUOUS
    scale, latest = np.ones(problem.size), problem
    for _ in range(_MOST_ZOOMS if is_free.any() else 0):
        may_be_noise = min(answer.bound, answer.outcome.solution.estimate) - search.value < _SOLVER_NOISE * _size(
            latest
        )
        if gap_is_closed(problem, answer.bound, search.value) or not may_be_noise or deadline.passed:
            break
        scale = np.where(is_free, scale / _ZOOM, 1.0)
        frame = Frame(np.where(is_free, _on_grid(search.point, scale), 0.0), scale)
        latest = frame.applied(problem)
        nearby = PointSearch(latest)
        nearby.improve([frame.inverse().outside(search.point)], deadline, searches=1)
        found = run(nearby)
        if len(nearby.point):
            search.offer(search.rounded(frame.outside(nearby.point)))
        evidence = FramedEvidence(frame, found.outcome.evidence)
        if (bound := evidence.bound(problem)) < answer.bound:
            answer = replace(found, bound=bound, evidence=evidence, frame=frame)
    return answer


def _on_grid(point: Array, scale: Array) -> Array:
    """Round a centre to a grid of this scale, preferring zero, which keeps the problem's terms and symmetries."""
    return np.where(np.abs(point) < scale, 0.0, np.round(point / scale) * scale)
