"""A polynomial problem, with what the steps of its plan have found so far."""

from functools import cached_property

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.pop.problem import Problem
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.escapes import Escape, escape_of
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer
from nnverify.prover.polynomial.zooming import gap_is_closed
from nnverify.prover.settings import Settings


class ProblemQuery:
    """The maximum of a problem lies between the best point of the `search` and the bound of each of the `answers`."""

    title = "the problem"

    def __init__(self, problem: Problem, settings: Settings, deadline: Deadline) -> None:
        self.problem, self.settings, self.deadline = problem, settings, deadline
        self.search = PointSearch(problem)
        self.answers = list[Answer]()

    @property
    def best(self) -> Answer:
        """The answer with the least proved bound, or without one, with the least estimate of a finished solve."""

        def rank(answer: Answer) -> tuple[float, bool, float]:
            solution = answer.outcome.solution
            return answer.bound, solution.status != Status.SOLVED, solution.estimate

        return min(self.answers, key=rank)

    @property
    def order(self) -> int:
        """The highest order that has been solved, or 0."""
        return max((getattr(answer.method, "order", None) or 1 for answer in self.answers), default=0)

    @property
    def highest_bound(self) -> float:
        return min((answer.bound for answer in self.answers), default=np.inf)

    @property
    def highest_attained(self) -> float:
        return self.search.value

    @property
    def is_done(self) -> bool:
        return self.highest_bound == -np.inf or gap_is_closed(self.problem, self.highest_bound, self.search.value)

    @property
    def meets_estimate(self) -> bool:
        """Whether a feasible point attains the solver's value of the best answer."""
        solution = self.best.outcome.solution
        return solution.status == Status.SOLVED and gap_is_closed(self.problem, solution.estimate, self.search.value)

    @cached_property
    def escape(self) -> Escape | None:
        """Whether the problem is proved or likely to be unbounded."""
        is_bounded = np.isfinite(self.problem.limits).all()
        return None if is_bounded else escape_of(self.problem, self.deadline, self.settings.seed)
