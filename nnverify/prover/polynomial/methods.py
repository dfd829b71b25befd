"""Run any method on a problem, and name methods as the command line does."""

from dataclasses import dataclass, fields, replace
from typing import Any

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.frames import Frame
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.pop.relaxations.handelman import Handelman
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.lipopt import LipOpt
from nnverify.pop.relaxations.polya import Polya
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.pop.relaxations.term_sparse import TermSparse
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.christoffel import Christoffel
from nnverify.prover.polynomial.feasible import PointSearch, sampled_points
from nnverify.prover.polynomial.multilevel import Multilevel
from nnverify.prover.polynomial.relaxing import LARGEST_QUICK_SHOR, Outcome, bound_problem
from nnverify.prover.polynomial.splitting import bound_by_splitting

Method = Relaxation | Multilevel | Christoffel
_SOLVING_TIME = 0.9  # of the time left; the rest is for feasible points
_RESERVE_TIME = 0.25
_SAMPLED_POINTS = 40
_KERNEL_OPTIONS = ("regularisation", "kernel_degree")
_NAMED: dict[str, tuple[Any, dict[str, Any]]] = {
    "shor": (Shor, {}),
    "hr1": (Heuristic, {"order": 1}),
    "hr2": (Heuristic, {"order": 2}),
    "lasserre": (Lasserre, {}),
    "sublevel": (Sublevel, {}),
    "polya": (Polya, {}),
    "handelman": (Handelman, {}),
    "term-sparse": (TermSparse, {}),
    "lipopt": (LipOpt, {}),
}


def named_method(name: Any, plain_names: tuple[str, ...], **options: Any) -> Method | str:
    """Return the relaxation for a name and options. The caller's `plain_names` take no options and stay names."""
    if isinstance(name, Method):
        return name
    if name not in (*plain_names, *_NAMED):
        raise InputError(f"unknown method {name!r}; choose from {', '.join([*plain_names, *_NAMED])}")
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - _options_of(name):
        takers = [other for other in _NAMED if key in _options_of(other)]
        raise InputError(
            f"--{key.replace('_', '-')} does not apply to the method {name}; it goes with {', '.join(takers)}"
        )
    if name in plain_names:
        return str(name)
    is_multilevel = given.pop("multilevel", False)
    variant = given.pop("strengthen", None)
    kernel = {key: given.pop(key) for key in _KERNEL_OPTIONS if key in given}
    if kernel and not variant:
        raise InputError("--regularisation and --kernel-degree go with --strengthen")
    if is_multilevel and variant:
        raise InputError("--multilevel and --strengthen cannot be combined")
    kind, fixed = _NAMED[name]
    relaxation = kind(**fixed, **given)
    if is_multilevel:
        return Multilevel(relaxation)
    return Christoffel(relaxation, variant, **kernel) if variant else relaxation


def _options_of(name: str) -> set[str]:
    if name not in _NAMED:
        return set()
    kind, fixed = _NAMED[name]
    return {field.name for field in fields(kind) if field.name not in fixed} | {
        "multilevel",
        "strengthen",
        *_KERNEL_OPTIONS,
    }


def base_relaxation(method: Method) -> Relaxation:
    return method if isinstance(method, Relaxation) else method.relaxation


@dataclass(frozen=True)
class Answer:
    """A method's result for the maximum of the objective. `bound` is proved by `evidence`; `estimate` is not proved."""

    method: Method
    bound: float
    evidence: ProblemEvidence
    name: str
    estimate: float | None
    outcome: Outcome
    extracted: list[Array]
    frame: Frame | None = None  # from the variables of the outcome to those of the problem


def run_method(
    problem: Problem, method: Method, solver: str, deadline: Deadline, *, seed: int, search: PointSearch
) -> Answer:
    """Bound the problem's maximum by one method. `search` receives the feasible points that turn up."""
    if isinstance(method, Multilevel):
        outcome = method.best_level(problem, solver, deadline.share(_SOLVING_TIME), search)
    elif isinstance(method, Christoffel):
        outcome = bound_problem(problem, method.relaxation, solver, deadline.share(_SOLVING_TIME), seed)
    else:
        outcome = _bound_in_time(problem, method, solver, deadline.share(_SOLVING_TIME), seed)
    bound = outcome.bound
    name = outcome.relaxation.name
    estimate = None
    evidence: ProblemEvidence = outcome.evidence
    extracted = outcome.relaxed.candidates(outcome.solution)
    search.improve(
        [*extracted[:1], *sampled_points(problem, outcome.relaxed, outcome.solution, _SAMPLED_POINTS, seed)], deadline
    )
    if isinstance(method, Christoffel) and method.variant == "split":
        bound, evidence = bound_by_splitting(problem, outcome, method.rounds, solver, deadline)
        name += ", split"
    elif isinstance(method, Christoffel):
        estimate = [outcome.solution.estimate, *method.estimates(problem, outcome, solver, deadline, search)][-1]
    return Answer(method, bound, evidence, name, estimate, outcome, extracted)


def _bound_in_time(problem: Problem, relaxation: Relaxation, solver: str, deadline: Deadline, seed: int) -> Outcome:
    """Bound the problem. Under a time limit Shor's bound is kept in reserve, since a cut-off solve proves little."""
    starts_from_shor = isinstance(relaxation, Shor) or getattr(relaxation, "rule", "") == "adaptive"
    if starts_from_shor or not deadline.is_set or problem.degree > 2 or problem.size > LARGEST_QUICK_SHOR:
        return bound_problem(problem, relaxation, solver, deadline, seed)
    relaxation.require_room(problem)
    reserve = bound_problem(problem, Shor(), "auto", deadline.share(_RESERVE_TIME), seed)
    outcome = bound_problem(problem, relaxation, solver, deadline, seed)
    if outcome.solution.status == Status.OUT_OF_TIME and reserve.bound < outcome.bound:
        return replace(reserve, solution=replace(reserve.solution, status=Status.OUT_OF_TIME))
    return outcome
