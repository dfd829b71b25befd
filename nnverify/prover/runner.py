"""Run a plan: a list of steps, the cheapest first. All analyses use this runner."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Generic, Protocol, TypeVar

import numpy as np

from nnverify.deadlines import Deadline

_log = logging.getLogger(__name__)


class Improvable(Protocol):
    """The subject of a step: a problem with a proved bound and an attained value."""

    @property
    def title(self) -> str: ...

    @property
    def highest_bound(self) -> float: ...

    @property
    def highest_attained(self) -> float: ...


Subject = TypeVar("Subject", bound=Improvable)


class Order(Enum):
    """The order in which a step takes subjects that go from easy to hard to prove, as the radii of an input do."""

    ALL = "every one, from the easiest"
    RISING = "from the easiest, while the step proves them"
    FALLING = "from the hardest, since one proof serves all easier ones"
    WHILE_FALSIFIED = "from the hardest, while the step falsifies them"


def _always(subject: object, deadline: Deadline) -> bool:
    return True


@dataclass(frozen=True)
class PlanStep(Generic[Subject]):
    """One step of a plan. It runs where it `applies`, with its `time_share` of the time that is left.

    `run` may return a fuller name, or a successor that is to take the place of the subject.
    """

    name: str
    run: Callable[[Subject, Deadline], object]
    applies: Callable[[Subject, Deadline], bool] = _always
    time_share: float = 1.0
    order: Order = Order.RISING
    outlasts_deadline: bool = False  # it is quick, or has something to say, even without any time


@dataclass(frozen=True)
class Taken(Generic[Subject]):
    """The record of one step on one subject."""

    subject: Subject
    name: str
    seconds: float
    successor: Subject


def followed(
    plan: Sequence[PlanStep[Subject]], waiting: Callable[[PlanStep[Subject]], Iterable[Subject]], deadline: Deadline
) -> Iterator[Taken[Subject]]:
    """Run the plan, and yield a record of each step that is taken.

    Each step runs on all subjects that are `waiting` for it before the next step runs on any. The subjects are asked
    for one at a time.
    """
    for step in plan:
        if deadline.passed and not step.outlasts_deadline:
            continue
        for subject in waiting(step):
            if step.applies(subject, deadline):
                yield _taken(step, subject, deadline.share(step.time_share))
            if deadline.passed and not step.outlasts_deadline:
                break


def follow(
    plan: Sequence[PlanStep[Subject]], waiting: Callable[[PlanStep[Subject]], Iterable[Subject]], deadline: Deadline
) -> None:
    """Run the plan to its end, as `followed` does."""
    for _ in followed(plan, waiting, deadline):
        pass


def _taken(step: PlanStep[Subject], subject: Subject, deadline: Deadline) -> Taken[Subject]:
    is_logged = _log.isEnabledFor(logging.INFO)
    before, began = subject.highest_bound if is_logged else 0.0, time.monotonic()
    with np.errstate(all="ignore"):  # a worker process has not been told so
        outcome = step.run(subject, deadline)
    successor = outcome if isinstance(outcome, type(subject)) else subject
    taken = Taken(subject, outcome if isinstance(outcome, str) else step.name, time.monotonic() - began, successor)
    if is_logged:
        figures = taken.seconds, before, successor.highest_bound, successor.highest_attained
        _log.info("%s: %s, %.2f s: about %.4g -> %.4g; attained %.4g", subject.title, taken.name, *figures)
    return taken
