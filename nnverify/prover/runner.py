"""Run a plan: a list of steps, the cheapest first. All analyses use this runner."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Generic, Protocol, TypeVar

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.prover.query import Query

_log = logging.getLogger(__name__)


class Improvable(Protocol):
    """The subject of a step: a problem with a proved bound and an attained value."""

    @property
    def title(self) -> str: ...

    @property
    def highest_bound(self) -> float: ...

    @property
    def highest_attained(self) -> float: ...

    @property
    def is_done(self) -> bool: ...


Subject = TypeVar("Subject", bound=Improvable)


class Order(Enum):
    """The order in which a step takes several queries.

    All but the first are for nested queries, such as the radii of an input. Those are numbered from easy to hard to
    prove, so a proof also decides the easier ones, and a witness the harder ones.
    """

    LIKELIEST_FIRST = "every open one, from the one that the attacks have come closest to falsifying"
    ALL = "every one, from the easiest"
    RISING = "from the easiest, while the step proves them"
    FALLING = "from the hardest, since one proof serves all easier ones"
    WHILE_FALSIFIED = "from the hardest, while the step falsifies them"


@dataclass(frozen=True)
class StepOutcome(Generic[Subject]):
    """What a step has to say beside improving its subject. Most steps return None instead."""

    name: str | None = None  # a fuller name than the plan's, such as that of the relaxation that was solved
    successor: Subject | None = None  # takes the place of the subject, after a rewrite of the network


@dataclass(frozen=True)
class PlanStep(Generic[Subject]):
    """One step of a plan. It runs where it `applies`, with its `time_share` of the time that is left.

    Its `name` is unique in the plan. A result credits its `method`, which several steps may share, or else the name.
    """

    name: str
    run: Callable[[Subject, Deadline], StepOutcome[Subject] | None]
    applies: Callable[[Subject, Deadline], bool] = lambda subject, deadline: True
    time_share: float = 1.0
    order: Order = Order.LIKELIEST_FIRST
    outlasts_deadline: bool = False  # it is quick, or has something to say, even without any time
    method: str = ""

    def is_too_late(self, deadline: Deadline) -> bool:
        return deadline.passed and not self.outlasts_deadline


@dataclass(frozen=True)
class Taken(Generic[Subject]):
    """The record of one step. `subject` is what the plan goes on with: the step's successor, if it gave one."""

    subject: Subject
    name: str
    seconds: float


def run_plan(
    plan: Sequence[PlanStep[Subject]],
    subject: Subject,
    deadline: Deadline,
    announce: Callable[[str], None] = lambda step: None,
) -> None:
    """Run the plan on one subject. `announce` gets the name of each step as its turn comes."""
    for step in (step for step in plan if not step.is_too_late(deadline)):
        announce(step.name)
        if not subject.is_done and step.applies(subject, deadline):
            subject = _take(step, subject, deadline).subject


def run_on_queries(
    plan: Sequence[PlanStep[Query]],
    numbers: Iterable[int],
    query_at: Callable[[int], Query],
    deadline: Deadline,
    announce: Callable[[Query, str], None] = lambda query, step: None,
) -> Iterator[tuple[int, Taken[Query]]]:
    """Run the plan on several queries, and yield the query's number and the record of each step that is taken.

    Each step takes the queries in its `order`, before the next step takes any. `query_at` is called once for a number,
    when that query is first needed, since most nested ones are decided by their neighbours.
    """
    waiting, successors, first_query = dict.fromkeys(numbers), dict[int, Query](), cache(query_at)

    def current(number: int) -> Query:
        return successors.get(number) or first_query(number)

    for step in (step for step in plan if not step.is_too_late(deadline)):
        for number in (number for number in _in_order(step.order, waiting, current) if number in waiting):
            announce(query := current(number), step.name)
            if step.applies(query, deadline):
                yield number, (taken := _take(step, query, deadline))
                if taken.subject is not query:
                    successors[number] = taken.subject
                    waiting[number] = waiting.pop(number)  # among equally likely ones, it now comes last
                if step.order is not Order.LIKELIEST_FIRST and taken.subject.is_done:
                    is_proved = taken.subject.witness is None
                    waiting = dict.fromkeys(k for k in waiting if (k > number if is_proved else k < number))
            has_failed = step.order in (Order.RISING, Order.WHILE_FALSIFIED) and number in waiting
            if has_failed or step.is_too_late(deadline):
                break


def _in_order(order: Order, numbers: Iterable[int], query_at: Callable[[int], Query]) -> list[int]:
    if order is Order.LIKELIEST_FIRST:
        return sorted((k for k in numbers if query_at(k).open), key=lambda k: -query_at(k).open[0].attained)
    return sorted(numbers, reverse=order in (Order.FALLING, Order.WHILE_FALSIFIED))


def _take(step: PlanStep[Subject], subject: Subject, deadline: Deadline) -> Taken[Subject]:
    """Run one step within its share of the time, and log it."""
    deadline, is_logged = deadline.share(step.time_share), _log.isEnabledFor(logging.INFO)
    before, began = subject.highest_bound if is_logged else 0.0, time.monotonic()
    with np.errstate(all="ignore"):  # a worker process has not been told so
        outcome = step.run(subject, deadline) or StepOutcome()
    taken = Taken(outcome.successor or subject, outcome.name or step.method or step.name, time.monotonic() - began)
    if is_logged:
        figures = taken.seconds, before, taken.subject.highest_bound, taken.subject.highest_attained
        _log.info(
            "%s: %s, %.2f s: about %.4g -> %.4g; attained %.4g", subject.title, outcome.name or step.name, *figures
        )
    return taken
