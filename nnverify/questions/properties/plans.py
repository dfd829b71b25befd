"""What `prove`, `monotone`, `fair` and `equivalent` share: a plan whose first result answers the question."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.prover.runner import PlanStep, run_plan
from nnverify.prover.settings import Settings
from nnverify.questions.properties.deciding import decide, first_pieces, question_of, violation_within
from nnverify.questions.properties.formulas import has_outputs
from nnverify.questions.properties.result import PropertyResult
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.sampling import best_row, inputs_at, margin_of, pieces_at, sampled
from nnverify.questions.properties.writing import Statement

_COMPARED_ROWS = 16


def step(
    name: str,
    run: Callable[[Any, Deadline], PropertyResult | None],
    applies: Callable[[Any], object] = lambda question: True,
    time_share: float = 1.0,
) -> PlanStep["PropertyQuestion"]:
    """Return the step of a plan for a function that gives the result, or None to leave it to the next step."""

    def taken(question: PropertyQuestion, deadline: Deadline) -> None:
        question.result = run(question, deadline)

    return PlanStep(name, taken, lambda question, deadline: bool(applies(question)), time_share)


class PropertyQuestion:
    """A question about some `runs`. Its `title` is the sentence that is to be proved."""

    PLAN: ClassVar[Sequence[PlanStep["PropertyQuestion"]]]
    highest_bound, highest_attained = math.inf, -math.inf  # only the searches of its steps have any

    def __init__(self, runs: list[Run], settings: Settings, title: str = "the property") -> None:
        self.runs, self.settings, self.title = runs, settings, title
        self.random = np.random.default_rng(settings.seed)
        self.result: PropertyResult | None = None

    @property
    def is_done(self) -> bool:
        return self.result is not None

    def require_agreement(self) -> None:
        """Compare each model with its own runtime, on rows from the user's ranges."""
        rows = sampled(self.runs, np.random.default_rng(self.settings.seed), _COMPARED_ROWS)
        for run in {id(run.network): run for run in self.runs}.values():
            run.network._require_agreement_at(inputs_at(run, rows))

    def decided(self, deadline: Deadline) -> PropertyResult:
        run_plan(self.PLAN, self, deadline)
        return PropertyResult("timeout") if self.result is None else self.result


class Rule(PropertyQuestion):
    """The question whether a user's own condition holds."""

    def __init__(self, statement: Statement, settings: Settings) -> None:
        super().__init__(statement.runs, settings)
        self.statement, self.pieces = statement, first_pieces(statement.cells, statement.failure.disjuncts)

    def decided(self, deadline: Deadline) -> PropertyResult:
        statement = self.statement
        if has_outputs(statement.failure) and not question_of(statement, self.pieces, only_premises=True).cases:
            raise InputError("the region is empty: no input within the features' ranges meets the property's premises")
        return super().decided(deadline)

    def _is_relaxed(self) -> bool:
        """Return whether some integers or categories are taken as real numbers, between which PGD would stray."""
        return any(len(pieces) < cell.count < math.inf for cell, pieces in self.pieces.items())

    def _by_sampling(self, deadline: Deadline) -> PropertyResult | None:
        row, excess = best_row(self.runs, margin_of(self.statement.failure, self.runs), self.random, deadline)
        return violation_within(self.statement, pieces_at(row), self.settings, deadline) if excess > 0 else None

    def _by_verify(self, deadline: Deadline) -> PropertyResult:
        return decide(self.statement, self.settings, deadline)

    PLAN = (step("sampling", _by_sampling, _is_relaxed), step("verify", _by_verify))
