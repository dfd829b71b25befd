"""`solve`: a proved bound and a feasible point for a polynomial problem."""

import time
from dataclasses import dataclass, field

import numpy as np

from nnverify import costs
from nnverify.analyses.polynomial.methods import Answer, Method, base_relaxation, named_method, run_method
from nnverify.arrays import Array
from nnverify.certificates.check import save_certificate
from nnverify.certificates.claims.problems import ProblemCertificate, ProblemClaim, problem_hash
from nnverify.certificates.evidence.conic import ProblemEvidence, RangeEvidence
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.pop.domains import rescaled
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.pop.sparsity import correlative_cliques
from nnverify.proof.multipliers.program import Status
from nnverify.readers.problems.load import ProblemFormat
from nnverify.resources import Deadline, checked_seed, one_pool
from nnverify.search.points.feasible import PointSearch
from nnverify.solvers.conic.choice import check_solver
from nnverify.storage import PathLike

_MET = 1e-4  # how nearly an extracted point must be feasible, and meet the relaxation's value
_ROOM = 1e-9  # that a stated bound leaves, since another machine may round the same proof differently
_LEAST_SIZE = 1e-3  # a smaller bound gets the room of one of this size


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
    _problem: Problem | None = field(default=None, kw_only=True, compare=False)
    _evidence: ProblemEvidence | None = field(default=None, kw_only=True, compare=False)

    def save(self, path: PathLike) -> None:
        """Write a certificate of the bound, for `nnverify.check(path, problem)`."""
        assert self._problem is not None
        save_certificate(self._certificate(problem_hash(self._problem), None), path)

    def _certificate(self, sha256: str, file_format: ProblemFormat | None) -> ProblemCertificate:
        if not self.sound or self._evidence is None:
            raise InputError("there is no certificate: no bound was proved")
        room = _ROOM * max(abs(self.bound), _LEAST_SIZE)
        stated = self.bound - room if self.minimises else self.bound + room
        return ProblemCertificate(sha256, ProblemClaim(file_format, stated), self._evidence)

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
    began = time.monotonic()
    deadline = Deadline(timeout)
    check_solver(solver)
    seed = checked_seed(seed)
    scaled, scale = rescaled(problem)
    chosen = named_method(method, ("auto",))
    if isinstance(chosen, str):
        chosen = _automatic(scaled)
        if timeout is None and isinstance(chosen, Sublevel):
            deadline = Deadline(costs.ADAPTIVE_SECONDS)
    base_relaxation(chosen).require_room(scaled)
    search = PointSearch(scaled)
    with one_pool():
        answer = run_method(scaled, chosen, solver, deadline, seed=seed, search=search)
    sign = -1 if problem.minimises else 1
    sound = bool(answer.bound < np.inf)
    solution = answer.outcome.solution
    unproved = np.inf if solution.status == Status.UNBOUNDED else solution.estimate
    has_point = search.value > -np.inf
    optimum = _verified(answer, search)
    return Result(
        bound=sign * float(answer.bound if sound else unproved),
        sound=sound,
        value=sign * search.value if has_point else None,
        point=search.point * scale if has_point else None,
        method=answer.name,
        status=solution.status.value,
        seconds=time.monotonic() - began,
        minimises=problem.minimises,
        estimate=None if answer.estimate is None else sign * float(answer.estimate),
        extracted=None if optimum is None else optimum * scale,
        _problem=problem,
        _evidence=answer.evidence,
    )


def without_relaxation(problem: Problem, seconds: float) -> Result:
    """For when the time is up before any relaxation is solved: the bound from the variables' ranges alone."""
    evidence = RangeEvidence()
    sign = -1 if problem.minimises else 1
    bound = evidence.bound(rescaled(problem)[0])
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
    )


def _automatic(problem: Problem) -> Method:
    is_bounded = np.isfinite(problem.limits).all()
    is_tiny = costs.takes_second_order(problem.size)
    if problem.degree > 2 or (is_tiny and is_bounded):
        return Lasserre(max(2, (problem.degree + 1) // 2), sparse=not is_tiny)
    if costs.takes_adaptive_subsets(problem.size) and is_bounded:
        return Sublevel(rule="adaptive")
    if not costs.is_quick_shor(problem.size) and costs.takes_cliques(max(map(len, correlative_cliques(problem)))):
        return Lasserre(1, sparse=True)
    return Shor()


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
