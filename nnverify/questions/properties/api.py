"""The public functions `prove`, `monotone`, `fair` and `equivalent`."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.progress import Progress
from nnverify.prover.settings import Settings
from nnverify.questions.calls import quiet
from nnverify.questions.properties.expressions import Condition
from nnverify.questions.properties.largest_gap import LargestGap
from nnverify.questions.properties.monotonicity import Monotonicity
from nnverify.questions.properties.plans import PropertyQuestion, Rule
from nnverify.questions.properties.result import PropertyResult
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.two_runs import Agreement
from nnverify.questions.properties.writing import Statement
from nnverify.readers.models.classes import REGRESSOR
from nnverify.readers.models.load import InputShape


@quiet
def prove(
    condition: Condition,
    *,
    timeout: float | None = 300,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> PropertyResult:
    """Prove that a condition holds for all inputs of its runs, or find a counterexample.

    Args:
        condition: what should hold, written with the terms of one or more `Run`s.
        timeout: in seconds.
        seed: of the attacks' starting points.
        jobs: threads; by default one per core.
        progress: is called with a short text at each step.
    """
    if not isinstance(condition, Condition):
        raise InputError(f"a property is a condition on the terms of a Run, not a {type(condition).__name__}")
    settings = Settings(seed=seed, jobs=jobs, progress=progress, timeout=timeout)
    return _answered(lambda: Rule(Statement(condition.failure), settings), settings)


@quiet
def monotone(
    model: Any,
    features: Any,
    feature: str,
    *,
    output: int | str | None = None,
    increasing: bool | None = None,
    timeout: float | None = 300,
    seed: int = 0,
    jobs: int | None = None,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
) -> PropertyResult:
    """Prove that an output never falls, or never rises, as one feature rises and the others stay.

    Args:
        model, features, input_shape: as in `Run`.
        feature: the name of the one that rises.
        output: as in `Run.output`; by default the only output, or that of the second of two classes.
        increasing: the direction; by default whichever fits. The result's `statement` says which.
        timeout, seed, jobs, progress: as in `prove`.
    """
    settings = Settings(seed=seed, jobs=jobs, progress=progress, timeout=timeout)

    def ask() -> Monotonicity:
        return Monotonicity(Run(model, features, input_shape=input_shape), feature, output, increasing, settings)

    return _answered(ask, settings)


@quiet
def fair(
    model: Any,
    features: Any,
    changed: str | Sequence[str],
    *,
    tolerance: float | str | None = None,
    timeout: float | None = 300,
    seed: int = 0,
    jobs: int | None = None,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
) -> PropertyResult:
    """Prove that changing only some features never changes the class, or no output by more than a tolerance.

    Args:
        model, features, input_shape: as in `Run`.
        changed: the names of the features that may change, within their ranges.
        tolerance: for each real output, such as a probability. Without one, the class must stay. "max" finds the
            least tolerance that can be proved, as the result's `gap`; that is the default for a regressor.
        timeout, seed, jobs, progress: as in `prove`.
    """
    names = [changed] if isinstance(changed, str) else list(changed)
    if not names:
        raise InputError("name at least one feature that may change")

    def ask() -> PropertyQuestion:
        first = Run(model, features, input_shape=input_shape)
        second, subject = first.changed(*names), f"inputs that differ only in {', '.join(names)}"
        is_regressor = tolerance is None and first.network.not_a_classifier == REGRESSOR
        return _comparison(first, second, "max" if is_regressor else tolerance, subject, settings)

    settings = Settings(seed=seed, jobs=jobs, progress=progress, timeout=timeout)
    return _answered(ask, settings)


@quiet
def equivalent(
    model: Any,
    other: Any,
    features: Any,
    *,
    tolerance: float | str | None = None,
    timeout: float | None = 300,
    seed: int = 0,
    jobs: int | None = None,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
) -> PropertyResult:
    """Prove that two models give each input the same class, or outputs within a tolerance of each other.

    `other` is the second model. The remaining arguments are those of `fair`, except that a regressor needs a
    `tolerance`. A certificate is checked with `networks={"run2": other}`.
    """

    def ask() -> PropertyQuestion:
        first = Run(model, features, input_shape=input_shape)
        second = first.through(other, input_shape=input_shape)
        subject = f"on each input, {first.network.name} and {second.network.name}"
        return _comparison(first, second, tolerance, subject, settings)

    settings = Settings(seed=seed, jobs=jobs, progress=progress, timeout=timeout)
    return _answered(ask, settings)


def _comparison(first: Run, second: Run, tolerance: Any, subject: str, settings: Settings) -> PropertyQuestion:
    if isinstance(tolerance, str) and tolerance == "max":
        return LargestGap(first, second, subject, settings)
    return Agreement(first, second, tolerance, subject, settings)


def _answered(ask: Callable[[], PropertyQuestion], settings: Settings) -> PropertyResult:
    """Read the question and decide it, both within the time limit."""
    began, deadline, asked = time.monotonic(), Deadline(settings.timeout), list[PropertyQuestion]()

    def work() -> PropertyResult:
        asked.append(question := ask())
        question.require_agreement()
        return PropertyResult("timeout") if deadline.passed else question.decided(deadline)

    def so_far() -> PropertyResult:
        return next((question.result for question in asked if question.result is not None), PropertyResult("timeout"))

    found = deadline.held(work, give_up=so_far)
    for question in asked[:1]:
        runs = question.runs
        notices = [*(notice for run in runs for notice in (*run.network.notices, *run.placement())), *found.notices]
        columns = tuple(run.columns for run in runs)
        found = replace(found, statement=question.title, notices=tuple(notices), columns=columns)
    return found.finished(began)
