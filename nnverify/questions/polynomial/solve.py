"""`solve`: a proved bound and a feasible point for a polynomial problem."""

import time
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline, checked_seed
from nnverify.errors import InputError
from nnverify.pop.bernstein import suits_bernstein
from nnverify.pop.domains import rescaled
from nnverify.pop.evidence import BernsteinEvidence, InfeasibilityEvidence, TermwiseEvidence, without_objective
from nnverify.pop.frames import Frame
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.pop.relaxations.term_sparse import TermSparse
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.automatic import ladder
from nnverify.prover.polynomial.escapes import Escape, escape_of
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer, Method, base_relaxation, named_method, run_method
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.prover.polynomial.subdividing import subdivided
from nnverify.prover.polynomial.zooming import gap_is_closed, zoomed
from nnverify.questions.polynomial.readout import Readout
from nnverify.questions.polynomial.result import NO_BOUND, NO_OPTIMUM, PROBABLY_INFEASIBLE, Result
from nnverify.solvers.conic.choice import check_solver
from nnverify.solvers.pools import one_pool

_CLIMBING_SECONDS = 15  # for auto without a time limit, unless its first relaxation takes longer
_HIGH_ORDER = 5  # from here on, moments of monomials are so ill conditioned that subdivision often does better
_HIGH_ORDER_TIME, _SUBDIVIDING_TIME = 0.3, 0.8  # of the time that is left
_MOST_EXACT_FACTORS = 50_000
_MET = 1e-4  # how nearly an extracted point must be feasible, and meet the relaxation's value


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
    deadline = Deadline(timeout)
    solving = deadline.awaited(lambda: Solving(problem, solver, seed, deadline))
    return deadline.held(partial(solving.run, named_method(method, ("auto",))), give_up=solving.so_far)


class Solving:
    """One call of `solve`. It has a result at any moment, even while `run` goes on in another thread."""

    def __init__(self, problem: Problem, solver: str, seed: int, deadline: Deadline) -> None:
        check_solver(solver)
        self.problem, self.deadline, self.began = problem, deadline, time.monotonic()
        scaled, self.scale = rescaled(problem)
        self.work = _Work(scaled, solver, checked_seed(seed), deadline)

    def run(self, method: Method | str) -> Result:
        with one_pool():
            answer = self.work.climb() if isinstance(method, str) else self.work.run(method, self.deadline)
            status = self.work.status(answer)
        return _result(self, answer, status)

    def so_far(self) -> Result:
        if proved := [answer for answer in self.work.answers if np.isfinite(answer.bound)]:
            return _result(self, min(proved, key=_rank), Status.OUT_OF_TIME.value)
        return _without_relaxation(self.problem, self.work.problem, time.monotonic() - self.began)


def _result(solving: Solving, answer: Answer, status: str) -> Result:
    problem, scale = solving.problem, solving.scale
    sign = -1 if problem.minimises else 1
    sound = bool(answer.bound < np.inf)
    unproved = answer.outcome.solution.estimate
    if status in NO_OPTIMUM:
        unproved = -np.inf if status == PROBABLY_INFEASIBLE else np.inf
    search, frame = solving.work.search, Frame.scaling(scale)
    has_point = search.value > -np.inf and answer.bound > -np.inf
    optimum = _verified(answer, search)
    if answer.frame is not None:
        frame = frame.around(answer.frame)
    return Result(
        bound=sign * float(answer.bound if sound else unproved),
        sound=sound,
        value=sign * _value(search) if has_point else None,
        point=search.point * scale if has_point else None,
        method=answer.name,
        status=status,
        seconds=time.monotonic() - solving.began,
        minimises=problem.minimises,
        estimate=None if answer.estimate is None else sign * float(answer.estimate),
        extracted=None if optimum is None else optimum * scale,
        notices=problem.notices,
        _readout=None if status in NO_OPTIMUM else Readout(problem, frame, answer.outcome),
        _problem=problem,
        _evidence=answer.evidence,
    )


def _value(search: PointSearch) -> float:
    """Return the objective at the best point. Terms of a high degree cancel, so they are added up exactly."""
    terms = search.goal
    if terms.degree < 2 * _HIGH_ORDER or terms.atoms.size > _MOST_EXACT_FACTORS:
        return search.value
    atoms = np.array(list(map(Fraction, search.problem.atoms_at(search.point))))
    return float(atoms[terms.atoms].prod(axis=1) @ list(map(Fraction, terms.value)))


class _Work:
    def __init__(self, problem: Problem, solver: str, seed: int, deadline: Deadline) -> None:
        self.problem, self.solver, self.seed, self.deadline = problem, solver, seed, deadline
        self.search = PointSearch(problem)
        self.answers = list[Answer]()  # of the climb

    @cached_property
    def escape(self) -> Escape | None:
        is_bounded = np.isfinite(self.problem.limits).all()
        return None if is_bounded else escape_of(self.problem, self.deadline, self.seed)

    def run(self, method: Method, deadline: Deadline) -> Answer:
        def once(search: PointSearch) -> Answer:
            return run_method(search.problem, method, self.solver, deadline, seed=self.seed, search=search)

        base_relaxation(method).require_room(self.problem)
        answer = once(self.search)
        if not len(self.search.point):
            return self._emptied(answer, deadline)
        if isinstance(method, Shor | Lasserre | TermSparse):
            return zoomed(self.problem, answer, self.search, deadline, once)
        return answer

    def climb(self) -> Answer:
        """Try ever tighter relaxations. Where it suits, try subdivision once the orders are high or none is left."""
        patience = self.deadline if self.deadline.is_set else Deadline(_CLIMBING_SECONDS, self.deadline)
        answers, may_subdivide = self.answers, suits_bernstein(self.problem)
        for relaxation in ladder(self.problem, patience):
            limit = patience if answers or isinstance(relaxation, Sublevel) else self.deadline
            is_high = may_subdivide and (getattr(relaxation, "order", None) or 1) >= _HIGH_ORDER
            answers.append(self.run(relaxation, patience.share(_HIGH_ORDER_TIME) if is_high else limit))
            if is_high and not self._is_settled():
                may_subdivide = False
                answers.append(self._subdivided(patience.share(_SUBDIVIDING_TIME)))
            if self._is_settled():
                return min(answers, key=_rank)
        return self._subdivided(patience) if may_subdivide else min(answers, key=_rank)

    def _subdivided(self, deadline: Deadline) -> Answer:
        return subdivided(self.problem, min(self.answers, key=_rank), self.search, deadline)

    def _is_settled(self) -> bool:
        best = min(self.answers, key=_rank)
        if best.bound == -np.inf or gap_is_closed(self.problem, best.bound, self.search.value):
            return True
        return (
            best.bound == np.inf
            and not suits_bernstein(self.problem)
            and bool(self.escape or self._estimate_is_met(best))
        )

    def _estimate_is_met(self, answer: Answer) -> bool:
        solution = answer.outcome.solution
        return solution.status == Status.SOLVED and gap_is_closed(self.problem, solution.estimate, self.search.value)

    def _emptied(self, answer: Answer, deadline: Deadline) -> Answer:
        """Return the answer with a proof that no point is feasible, if the relaxation suggests that and gives one."""
        lowest = -TermwiseEvidence().bound(replace(self.problem, objective=-self.problem.objective))
        if answer.outcome.solution.status in (Status.SOLVED, Status.OUT_OF_TIME) and answer.bound >= lowest:
            return answer
        zero = bound_problem(without_objective(self.problem), answer.outcome.relaxation, self.solver, deadline)
        evidence = InfeasibilityEvidence(zero.evidence)
        return replace(answer, bound=-np.inf, evidence=evidence) if evidence.bound(self.problem) < 0 else answer

    def status(self, answer: Answer) -> str:
        solution = answer.outcome.solution
        if answer.bound == -np.inf:
            return Status.INFEASIBLE.value
        if isinstance(answer.evidence, BernsteinEvidence):
            if gap_is_closed(self.problem, answer.bound, self.search.value):
                return Status.SOLVED.value
            return (Status.OUT_OF_TIME if self.deadline.passed else Status.INACCURATE).value
        if (
            answer.bound == np.inf
            and self.escape
            and (self.escape is Escape.PROVED or not self._estimate_is_met(answer))
        ):
            return self.escape.value
        if solution.status == Status.INFEASIBLE:
            return Status.INACCURATE.value if len(self.search.point) else PROBABLY_INFEASIBLE
        if solution.status == Status.UNBOUNDED:
            return NO_BOUND if answer.bound == np.inf else Status.INACCURATE.value
        return solution.status.value


def _rank(answer: Answer) -> tuple[float, bool, float]:
    """Return a sort key: the least proved bound is best, and without one, the least estimate of a finished solve."""
    solution = answer.outcome.solution
    return answer.bound, solution.status != Status.SOLVED, solution.estimate


def _without_relaxation(problem: Problem, scaled: Problem, seconds: float) -> Result:
    """Return the bound from the variables' ranges alone, for when time is up before any relaxation is solved."""
    evidence = TermwiseEvidence()
    sign = -1 if problem.minimises else 1
    bound = evidence.bound(scaled)
    return Result(
        bound=sign * bound,
        sound=bound < np.inf,
        value=None,
        point=None,
        method="ranges of the variables",
        status=Status.OUT_OF_TIME.value,
        seconds=seconds,
        minimises=problem.minimises,
        estimate=None,
        extracted=None,
        _problem=problem,
        _evidence=evidence,
        notices=problem.notices,
    )


def _verified(answer: Answer, search: PointSearch) -> Array | None:
    """Return an extracted point that is feasible and meets the relaxation's value, both within a small tolerance."""
    size = max(np.abs(search.goal.value).max(initial=0), abs(answer.outcome.solution.estimate))
    for point in map(search.rounded, answer.extracted):
        if (
            search.violation(point) <= _MET
            and abs(search.offer(point) - answer.outcome.solution.estimate) <= _MET * size
        ):
            return point
    return None
