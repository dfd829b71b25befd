"""`solve`: a proved bound and a feasible point for a polynomial problem."""

import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.problems import ProblemCertificate, ProblemClaim, problem_hash
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.pop.domains import rescaled
from nnverify.pop.evidence import (
    BernsteinEvidence,
    ProblemEvidence,
    TermwiseEvidence,
)
from nnverify.pop.frames import Frame
from nnverify.pop.problem import Problem
from nnverify.proof.conic.program import Status
from nnverify.prover.plans.polynomial import solve_query
from nnverify.prover.polynomial.escapes import Escape
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer, Method, named_method
from nnverify.prover.polynomial.query import ProblemQuery
from nnverify.prover.settings import Settings
from nnverify.questions.polynomial.readout import Readout
from nnverify.questions.polynomial.result import NO_BOUND, NO_OPTIMUM, PROBABLY_INFEASIBLE, Result
from nnverify.readers.problems.load import ProblemFormat, file_hash, read_problem
from nnverify.solvers.pools import one_pool

_CANCELLING_DEGREE, _MOST_EXACT_FACTORS = 10, 50_000
_ROOM = 1e-9  # that a stated bound leaves, since another machine may round the same proof differently
_LEAST_SIZE = 1e-3  # a smaller bound gets the room of one of this size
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
    settings = Settings(method=named_method(method, ("auto",)), solver=solver, timeout=timeout, seed=seed)
    return _solved(lambda: (problem, problem_hash(problem)), None, settings)


def solve_file(path: PathLike, file_format: ProblemFormat, settings: Settings) -> Result:
    """Bound the problem of a file, as `nnverify pop` does. Its certificate names the file."""
    return _solved(lambda: (read_problem(path, file_format), file_hash(path)), file_format, settings)


def _solved(read: Callable[[], tuple[Problem, str]], file_format: ProblemFormat | None, settings: Settings) -> Result:
    """Read a problem with its hash, and run the plan on it, both within the time limit."""
    began, deadline = time.monotonic(), Deadline(settings.timeout)
    solving = deadline.awaited(lambda: _Solving(*read(), file_format, settings, deadline))
    settings.report("solving")
    return deadline.held(solving.run, give_up=solving.so_far).finished(began)


class _Solving:
    """A problem, and the query of its rescaled form. It has a result even while `run` goes on in another thread."""

    def __init__(
        self, problem: Problem, sha256: str, file_format: ProblemFormat | None, settings: Settings, deadline: Deadline
    ) -> None:
        self.problem, self.sha256, self.file_format = problem, sha256, file_format
        scaled, self.scale = rescaled(problem)
        self.query, self.sign = ProblemQuery(scaled, settings, deadline), -1 if problem.minimises else 1

    def run(self) -> Result:
        with one_pool():
            solve_query(self.query)
            return self._of_best(_status(self.query))

    def so_far(self) -> Result:
        if np.isfinite(self.query.highest_bound):
            return self._of_best(Status.OUT_OF_TIME.value)
        evidence = TermwiseEvidence()
        bound = evidence.bound(self.query.problem)
        return self._of_bound(bound, evidence, "ranges of the variables", Status.OUT_OF_TIME.value)

    def _of_bound(self, bound: float, evidence: ProblemEvidence, method: str, status: str) -> Result:
        room = _ROOM * max(abs(bound), _LEAST_SIZE) if np.isfinite(bound) else 0.0
        claim, sound = ProblemClaim(self.file_format, self.sign * (bound + room)), bool(bound < np.inf)
        return Result(
            bound=self.sign * float(bound),
            sound=sound,
            method=method,
            status=status,
            minimises=self.problem.minimises,
            notices=self.problem.notices,
            certificate=ProblemCertificate(self.sha256, claim, evidence) if sound else None,
        )

    def _of_best(self, status: str) -> Result:
        answer, search, frame = self.query.best, self.query.search, Frame.scaling(self.scale)
        result = self._of_bound(answer.bound, answer.evidence, answer.name, status)
        unproved = answer.outcome.solution.estimate
        if status in NO_OPTIMUM:
            unproved = -np.inf if status == PROBABLY_INFEASIBLE else np.inf
        has_point = search.value > -np.inf and answer.bound > -np.inf
        optimum = _verified(answer, search)
        if answer.frame is not None:
            frame = frame.around(answer.frame)
        return replace(
            result,
            bound=result.bound if result.sound else self.sign * float(unproved),
            value=self.sign * _value(search) if has_point else None,
            point=search.point * self.scale if has_point else None,
            estimate=None if answer.estimate is None else self.sign * float(answer.estimate),
            extracted=None if optimum is None else optimum * self.scale,
            _readout=None if status in NO_OPTIMUM else Readout(self.problem, frame, answer.outcome),
        )


def _value(search: PointSearch) -> float:
    """Return the objective at the best point. Terms of a high degree cancel, so they are added up exactly."""
    terms = search.goal
    if terms.degree < _CANCELLING_DEGREE or terms.atoms.size > _MOST_EXACT_FACTORS:
        return search.value
    atoms = np.array(list(map(Fraction, search.problem.atoms_at(search.point))))
    return float(atoms[terms.atoms].prod(axis=1) @ list(map(Fraction, terms.value)))


def _status(query: ProblemQuery) -> str:
    answer = query.best
    solution = answer.outcome.solution
    if answer.bound == -np.inf:
        return Status.INFEASIBLE.value
    if isinstance(answer.evidence, BernsteinEvidence):
        unfinished = Status.OUT_OF_TIME if query.deadline.passed else Status.INACCURATE
        return (Status.SOLVED if query.is_done else unfinished).value
    if answer.bound == np.inf and query.escape and (query.escape is Escape.PROVED or not query.meets_estimate):
        return query.escape.value
    if solution.status == Status.INFEASIBLE:
        return Status.INACCURATE.value if len(query.search.point) else PROBABLY_INFEASIBLE
    if solution.status == Status.UNBOUNDED:
        return NO_BOUND if answer.bound == np.inf else Status.INACCURATE.value
    return solution.status.value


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
