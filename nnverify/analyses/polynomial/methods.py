"""Run any method on a problem, and name methods as the command line does."""

from dataclasses import dataclass, fields, replace
from typing import Any

from nnverify.analyses.polynomial.bounding import Outcome, bound_problem
from nnverify.analyses.polynomial.christoffel import Christoffel
from nnverify.analyses.polynomial.multilevel import Multilevel
from nnverify.analyses.polynomial.splitting import bound_by_splitting
from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence, conic_evidence
from nnverify.errors import InputError
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.pop.relaxations.handelman import Handelman
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.polya import Polya
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.proof.multipliers.program import Status
from nnverify.resources import Deadline
from nnverify.search.points.feasible import PointSearch, sampled_points

Method = Relaxation | Multilevel | Christoffel
_LARGEST_FALLBACK = 300
_NAMED: dict[str, tuple[Any, dict[str, Any]]] = {
    "shor": (Shor, {}),
    "hr1": (Heuristic, {"order": 1}),
    "hr2": (Heuristic, {"order": 2}),
    "lasserre": (Lasserre, {}),
    "sublevel": (Sublevel, {}),
    "polya": (Polya, {}),
    "handelman": (Handelman, {}),
}


def named_method(name: Any, own: tuple[str, ...], **options: Any) -> Method | str:
    """A relaxation for its name and options. The caller's `own` methods take no options and stay names."""
    if isinstance(name, Method):
        return name
    if name not in (*own, *_NAMED):
        raise InputError(f"unknown method {name!r}; choose from {', '.join([*own, *_NAMED])}")
    given = {key: value for key, value in options.items() if value is not None}
    kind, fixed = _NAMED.get(name, (None, {}))
    allowed = {field.name for field in fields(kind)} - set(fixed) | {"multilevel", "strengthen"} if kind else set()
    if wrong := [key for key in given if key not in allowed]:
        takers = [other for other, (k, f) in _NAMED.items() if wrong[0] in {x.name for x in fields(k)} - set(f)]
        raise InputError(
            f"--{wrong[0]} does not apply to the method {name}; it goes with {', '.join(takers or ['lasserre'])}"
        )
    if kind is None:
        return str(name)
    climbs, variant = given.pop("multilevel", False), given.pop("strengthen", None)
    if climbs and variant:
        raise InputError("--multilevel and --strengthen cannot be combined")
    relaxation = kind(**fixed, **given)
    return Multilevel(relaxation) if climbs else Christoffel(relaxation, variant) if variant else relaxation


def base_relaxation(method: Method) -> Relaxation:
    return method if isinstance(method, Relaxation) else method.relaxation


@dataclass(frozen=True)
class Answer:
    """For the maximum of the objective. `bound` is proved by `evidence`; `estimate` is not proved."""

    bound: float
    evidence: Evidence
    name: str
    estimate: float | None
    outcome: Outcome
    extracted: list[Array]


def run_method(
    problem: Problem, method: Method, solver: str, deadline: Deadline, seed: int, search: PointSearch
) -> Answer:
    """`search` receives the feasible points that turn up."""
    if isinstance(method, Multilevel):
        outcome = min(
            reversed(method.climb(problem, solver, deadline.share(0.9), search)), key=lambda found: found.bound
        )
    elif isinstance(method, Christoffel):
        outcome = bound_problem(problem, method.relaxation, solver, deadline.share(0.9), seed)
    else:
        outcome = _bound_in_time(problem, method, solver, deadline.share(0.9), seed)
    bound, name, estimate = outcome.bound, outcome.relaxation.name, None
    evidence = conic_evidence(outcome.relaxation, outcome.solution.multipliers)
    extracted = outcome.relaxed.candidates(outcome.solution)
    search.improve([*extracted[:1], *sampled_points(problem, outcome.relaxed, outcome.solution, 40, seed)], deadline)
    if isinstance(method, Christoffel) and method.variant == "split":
        bound, evidence = bound_by_splitting(problem, outcome, method.rounds, solver, deadline)
        name += ", split"
    elif isinstance(method, Christoffel):
        estimate = [outcome.solution.estimate, *method.estimates(problem, outcome, solver, deadline, search)][-1]
    return Answer(bound, evidence, name, estimate, outcome, extracted)


def _bound_in_time(problem: Problem, relaxation: Relaxation, solver: str, deadline: Deadline, seed: int) -> Outcome:
    """A solve that is cut off proves very little, so under a time limit Shor's bound is kept in reserve."""
    starts_from_shor = isinstance(relaxation, Shor) or getattr(relaxation, "rule", "") == "adaptive"
    if starts_from_shor or not deadline.is_set or problem.degree > 2 or problem.size > _LARGEST_FALLBACK:
        return bound_problem(problem, relaxation, solver, deadline, seed)
    relaxation.require_room(problem)
    reserve = bound_problem(problem, Shor(), "auto", deadline.share(0.25), seed)
    outcome = bound_problem(problem, relaxation, solver, deadline, seed)
    if outcome.solution.status == Status.OUT_OF_TIME and reserve.bound < outcome.bound:
        return replace(reserve, solution=replace(reserve.solution, status=Status.OUT_OF_TIME))
    return outcome
