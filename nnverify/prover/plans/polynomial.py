"""The plans of `pop`. "auto" solves ever tighter relaxations, until a point meets the bound or the time is up.

The same few steps come again for each order of the hierarchy, under the same names.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.memory import fits_in_memory
from nnverify.pop.bernstein import suits_bernstein
from nnverify.pop.evidence import InfeasibilityEvidence, TermwiseEvidence, without_objective
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.pop.relaxations.term_sparse import TermSparse
from nnverify.pop.sparsity import correlative_cliques
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer, Method, base_relaxation, run_method
from nnverify.prover.polynomial.query import ProblemQuery
from nnverify.prover.polynomial.relaxing import LARGEST_QUICK_SHOR, bound_problem
from nnverify.prover.polynomial.subdividing import subdivided
from nnverify.prover.polynomial.zooming import zoomed
from nnverify.prover.runner import PlanStep, run_plan
from nnverify.solvers import costs

Step = PlanStep[ProblemQuery]
Applies = Callable[[ProblemQuery, Deadline], bool]
_USUAL_SECONDS = 15  # for auto without a time limit, unless its first relaxation takes longer
_LARGEST_SECOND_ORDER = 8  # variables: the dense relaxation of order 2 then has 495 moments
_LARGEST_ADAPTIVE = 120  # variables: one round of subsets then takes a few seconds
_LARGEST_THIN_CLIQUE = 30
_MORE_ORDERS = 7  # past these, rounding takes more than an order adds
_QUICK_SECONDS = 2.0  # a slower order first gets its term-sparse form
_HIGH_ORDER = 5  # from here on, moments of monomials are so ill conditioned that subdivision often does better
_HIGH_ORDER_TIME, _SUBDIVIDING_TIME = 0.3, 0.8  # of the time that is left


def solve_query(query: ProblemQuery) -> None:
    """Run the plan for the method of the query's settings. Its first relaxation is solved however late it is."""
    method, deadline = query.settings.method, query.deadline
    if isinstance(method, str):
        patience = deadline if deadline.is_set else Deadline(_USUAL_SECONDS, deadline)
        run_plan(list(_automatic(query.problem)), query, patience)
    else:
        run_plan(_steps_of("named", method), query, deadline)


def _automatic(problem: Problem) -> Iterator[Step]:
    is_bounded, is_tiny = bool(np.isfinite(problem.limits).all()), problem.size <= _LARGEST_SECOND_ORDER
    if problem.degree <= 2 and not (is_tiny and is_bounded):
        yield from _first_order(problem, is_bounded)
        if problem.size > _LARGEST_ADAPTIVE:
            return
    lowest, may_subdivide = max(2, problem.least_order), suits_bernstein(problem)
    high = max(lowest, _HIGH_ORDER)
    for order in range(lowest, lowest + 1 + _MORE_ORDERS):
        whole = Lasserre(order, sparse=not is_tiny)
        share = _HIGH_ORDER_TIME if may_subdivide and order == high else None
        for name, steps in (("term sparsity", 1), ("more term sparsity", 2)):
            cheaper = TermSparse(order, steps)
            yield from _steps_of(name, cheaper, partial(_is_due, cheaper, in_place_of=whole), share)
        yield from _steps_of("lasserre", whole, partial(_is_due, whole), share)
        if share:
            yield _bernstein(lambda reached: reached >= high, _SUBDIVIDING_TIME)
    if may_subdivide:
        yield _bernstein(lambda reached: 0 < reached < high, 1.0)


def _first_order(problem: Problem, is_bounded: bool) -> list[Step]:
    if problem.size <= _LARGEST_ADAPTIVE and is_bounded:
        return _steps_of("adaptive subsets", Sublevel(rule="adaptive"), share=1.0)
    if problem.size > LARGEST_QUICK_SHOR and max(map(len, correlative_cliques(problem))) <= _LARGEST_THIN_CLIQUE:
        return _steps_of("sparse shor", Lasserre(1, sparse=True))
    return _steps_of("shor", Shor())


def _steps_of(
    name: str, method: Method, applies: Applies = lambda query, deadline: True, share: float | None = None
) -> list[Step]:
    """Return the step that runs a method, and the two that follow up its answer.

    A method that can hand in a bound early gets a `share` of the time. Any other may take all the user's time if it
    is the first, since there is no result without it.
    """

    def step(name: str, run: Callable[[ProblemQuery, Deadline], Answer], applies: Applies) -> Step:
        def answered(query: ProblemQuery, deadline: Deadline) -> None:
            is_first = all(answer.method is method for answer in query.answers)
            query.answers.append(run(query, query.deadline if is_first and share is None else deadline))

        return PlanStep(name, answered, applies, share or 1.0, outlasts_deadline=True)

    def follows(has_point: bool, query: ProblemQuery, deadline: Deadline) -> bool:
        is_next = bool(query.answers) and query.answers[-1].method is method
        return is_next and bool(len(query.search.point)) == has_point

    steps = [step(name, partial(_relax, method), applies), step("infeasibility", _refute, partial(follows, False))]
    if isinstance(method, Shor | Lasserre | TermSparse):
        steps.append(step("zoom", _zoom, partial(follows, True)))
    return steps


def _bernstein(follows_order: Callable[[int], bool], share: float) -> Step:
    def subdivide(query: ProblemQuery, deadline: Deadline) -> None:
        query.answers.append(subdivided(query.problem, query.best, query.search, deadline))

    return PlanStep("bernstein", subdivide, lambda query, _: follows_order(query.order), share, outlasts_deadline=True)


def _is_due(
    relaxation: Lasserre | TermSparse, query: ProblemQuery, deadline: Deadline, in_place_of: Lasserre | None = None
) -> bool:
    """Return whether to solve a relaxation: the first always, and a later one only if it is likely to end in time.

    One that stands `in_place_of` a tighter one is solved only if that is slow.
    """
    problem = query.problem
    if (relaxation.order or 1) > max(query.order + 1, 2, problem.least_order):
        return False
    if query.answers and (deadline.passed or _has_no_bound(query)):
        return False
    if in_place_of is not None and _seconds(in_place_of, problem) <= _QUICK_SECONDS:
        return False
    return not query.answers or _seconds(relaxation, problem) < deadline.remaining


def _has_no_bound(query: ProblemQuery) -> bool:
    """Return whether a higher order is unlikely to prove a finite bound either."""
    is_open = query.highest_bound == np.inf and not suits_bernstein(query.problem)
    return is_open and bool(query.escape or query.meets_estimate)


def _seconds(relaxation: Relaxation, problem: Problem) -> float:
    try:
        size = relaxation.size(problem)
    except InputError:  # too large even to be laid out
        return np.inf
    return costs.interior_seconds(size.blocks, size.moments) if fits_in_memory(size.bytes) else np.inf


def _relax(method: Method, query: ProblemQuery, deadline: Deadline, search: PointSearch | None = None) -> Answer:
    """Run a method on the query's problem, or on that of another `search`."""
    search, settings = search or query.search, query.settings
    base_relaxation(method).require_room(search.problem)
    return run_method(search.problem, method, settings.solver, deadline, seed=settings.seed, search=search)


def _zoom(query: ProblemQuery, deadline: Deadline) -> Answer:
    answer = query.answers[-1]
    return zoomed(query.problem, answer, query.search, deadline, partial(_relax, answer.method, query, deadline))


def _refute(query: ProblemQuery, deadline: Deadline) -> Answer:
    """Return the last answer with a proof that no point is feasible, if its relaxation suggests that and gives one."""
    problem, answer = query.problem, query.answers[-1]
    lowest = -TermwiseEvidence().bound(replace(problem, objective=-problem.objective))
    if answer.outcome.solution.status in (Status.SOLVED, Status.OUT_OF_TIME) and answer.bound >= lowest:
        return answer
    zero = bound_problem(without_objective(problem), answer.outcome.relaxation, query.settings.solver, deadline)
    evidence = InfeasibilityEvidence(zero.evidence)
    return replace(answer, bound=-np.inf, evidence=evidence) if evidence.bound(problem) < 0 else answer
