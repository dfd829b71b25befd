"""`solve`: a proved bound and a feasible point for a polynomial problem."""

import time
from dataclasses import dataclass, field

import numpy as np

from nnverify.analyses.polynomial.methods import Answer, Method, named_method, run_method
from nnverify.arrays import Array
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.pop.domains import rescaled
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.pop.sparsity import correlative_cliques
from nnverify.proof.multipliers.program import Status
from nnverify.resources import Deadline, checked_seed, one_pool
from nnverify.search.points.feasible import PointSearch
from nnverify.solvers.conic.choice import check_solver

_MET = 1e-4
_LARGEST_ADAPTIVE, _ADAPTIVE_SECONDS = 120, 15


@dataclass(frozen=True, repr=False)
class Result:
    """`bound` is below a minimum or above a maximum. Unless `sound`, it is not proved: only the solver's estimate.

    `value` and `point` belong to the best feasible point found, if any. `estimate` is the value of a strengthening
    that may cut off the optimum. `extracted` is a verified optimum read from a Pólya or Handelman certificate.
    """

    bound: float
    sound: bool
    value: float | None
    point: Array | None
    method: str
    status: str
    seconds: float
    minimises: bool = field(kw_only=True)
    estimate: float | None = field(kw_only=True)
    extracted: Array | None = field(kw_only=True)

    def __repr__(self) -> str:
        shown = (rounded_down if self.minimises else rounded_up)(self.bound, 8)
        return f"Result({'bound' if self.sound else 'estimate'}={shown}, value={self.value}, method={self.method!r})"


def solve(
    problem: Problem,
    method: Method | str = "auto",
    *,
    solver: str = "auto",
    timeout: float | None = None,
    seed: int = 0,
) -> Result:
    """Bound a problem with a relaxation, given as a value such as `Lasserre(order=2)` or by its name."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem from minimize or maximize, not a {type(problem).__name__}")
    began, deadline = time.monotonic(), Deadline(timeout)
    check_solver(solver)
    seed = checked_seed(seed)
    scaled, scale = rescaled(problem)
    chosen = named_method(method, ("auto",))
    if chosen == "auto" and timeout is None and scaled.degree <= 2 and 8 < scaled.size <= _LARGEST_ADAPTIVE:
        deadline = Deadline(_ADAPTIVE_SECONDS)
    search = PointSearch(scaled)
    with one_pool():
        answer = run_method(
            scaled, _automatic(scaled) if isinstance(chosen, str) else chosen, solver, deadline, seed, search
        )
    sign, sound, solution = (-1 if problem.minimises else 1, bool(answer.bound < np.inf), answer.outcome.solution)
    unproved = np.inf if solution.status == Status.UNBOUNDED else solution.estimate
    found = search.value > -np.inf
    optimum = _verified(answer, search)
    return Result(
        sign * float(answer.bound if sound else unproved),
        sound,
        sign * search.value if found else None,
        search.point * scale if found else None,
        answer.name,
        solution.status.value,
        time.monotonic() - began,
        minimises=problem.minimises,
        estimate=None if answer.estimate is None else sign * float(answer.estimate),
        extracted=None if optimum is None else optimum * scale,
    )


def _automatic(problem: Problem) -> Method:
    bounded = np.isfinite(problem.limits).all()
    if problem.degree > 2 or (problem.size <= 8 and bounded):
        return Lasserre(max(2, (problem.degree + 1) // 2), sparse=problem.size > 8)
    if problem.size <= _LARGEST_ADAPTIVE and bounded:
        return Sublevel(rule="adaptive")
    thin = problem.size > 300 and max(map(len, correlative_cliques(problem))) <= 30
    return Lasserre(1, sparse=True) if thin else Shor()


def _verified(answer: Answer, search: PointSearch) -> Array | None:
    """An extracted point that is feasible and meets the relaxation's value, both within a small tolerance."""
    size = max(np.abs(search.goal.value).max(initial=0), abs(answer.outcome.solution.estimate))
    for point in map(search.rounded, answer.extracted):
        if (
            search.violation(point) <= _MET
            and abs(search.offer(point) - answer.outcome.solution.estimate) <= _MET * size
        ):
            return point
    return None
