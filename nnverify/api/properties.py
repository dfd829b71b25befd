"""`prove`, and the usual properties."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nnverify.analyses.properties.deciding import decide, require_inputs
from nnverify.analyses.properties.expressions import Condition, all_of, any_of
from nnverify.analyses.properties.formulas import exact
from nnverify.analyses.properties.monotony import Monotony
from nnverify.analyses.properties.results import PropertyResult
from nnverify.analyses.properties.runs import Run
from nnverify.analyses.properties.writing import Statement
from nnverify.analyses.robustness.verify import Settings
from nnverify.api.calls import quiet
from nnverify.deadlines import Deadline, Progress, checked_seed
from nnverify.errors import InputError, worded
from nnverify.network.graph import Network
from nnverify.readers.models.load import InputShape
from nnverify.runs.workers import check_jobs, core_count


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
    statement, settings = Statement(condition._fails), _settings(seed, jobs, progress)
    require_inputs(statement)
    return _in_time(lambda deadline: decide(statement, settings, deadline), timeout)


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
        output: its number or its class; by default the only output, or the probability of the second of two classes.
        increasing: the direction; by default whichever fits. The result's `statement` says which.
        timeout, seed, jobs, progress: as in `prove`.
    """
    monotony = Monotony(Run(model, features, input_shape=input_shape), feature, output, _settings(seed, jobs, progress))
    return _in_time(lambda deadline: monotony.decided(increasing, deadline), timeout)


@quiet
def fair(
    model: Any,
    features: Any,
    changed: str | Sequence[str],
    *,
    tolerance: float | None = None,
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
        tolerance: for each real output, such as a probability. Without one, the class must stay.
        timeout, seed, jobs, progress: as in `prove`.
    """
    names = [changed] if isinstance(changed, str) else list(changed)
    if not names:
        raise InputError("name at least one feature that may change")
    first = Run(model, features, input_shape=input_shape)
    second = first.changed(*names)
    condition, text = _alike(first, second, tolerance)
    if all(first._cell(name).feature.categories for name in names):  # equal inputs would only make a tie
        condition = any_of(first[name] != second[name] for name in names).implies(condition)
    found = prove(condition, timeout=timeout, seed=seed, jobs=jobs, progress=progress)
    return replace(found, statement=f"inputs that differ only in {', '.join(names)} {text}")


@quiet
def equivalent(
    model: Any,
    other: Any,
    features: Any,
    *,
    tolerance: float | None = None,
    timeout: float | None = 300,
    seed: int = 0,
    jobs: int | None = None,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
) -> PropertyResult:
    """Prove that two models give each input the same class, or outputs within a tolerance of each other.

    The arguments are those of `fair`. A certificate is checked with `networks={"run2": other}`.
    """
    first = Run(model, features, input_shape=input_shape)
    second = first.through(other, input_shape=input_shape)
    ours, theirs = first._network, second._network
    has_other_classes = ours.classes and theirs.classes and ours.classes != theirs.classes
    if ours._real_output_size != theirs._real_output_size or has_other_classes:
        raise InputError(f"{theirs.name} does not have the same outputs as {ours.name}, in the same order")
    condition, text = _alike(first, second, tolerance)
    if tolerance is None:  # the first may have a tie where the second has a class
        condition &= _alike(second, first, None)[0]
    found = prove(condition, timeout=timeout, seed=seed, jobs=jobs, progress=progress)
    return replace(found, statement=f"on each input, {ours.name} and {theirs.name} {text}")


def _alike(first: Run, second: Run, tolerance: float | None) -> tuple[Condition, str]:
    count = first._network._real_output_size
    if tolerance is None:
        same = (first.predicts(k).implies(second.predicts(k)) for k in range(max(count, 2)))
        return all_of(same), "have the same class" + (", which is the side of the one output" if count == 1 else "")
    if exact(tolerance, "the tolerance") < 0:
        raise InputError(f"the tolerance must not be negative, not {tolerance}")
    outputs = [1] if _has_two_shares(first._network) and _has_two_shares(second._network) else range(count)
    near = (abs(first.output(k) - second.output(k)) <= tolerance for k in outputs)
    return all_of(near), f"have outputs within {tolerance} of each other"


def _has_two_shares(network: Network) -> bool:
    """Whether its outputs are p and 1 - p."""
    if network.final is None or len(network.final.outputs) != 2:
        return False
    first, second = network.final.outputs
    is_softmax = first.operator == "Softmax" and set(first.group) == {first.score, second.score} == set(second.group)
    return is_softmax or (first.operator == "Sigmoid" and replace(first, sign=-first.sign) == second)


def _settings(seed: int, jobs: int | None, progress: Progress | None) -> Settings:
    check_jobs(jobs)
    return Settings("auto", "auto", checked_seed(seed), jobs or core_count(), progress or (lambda text: None))


def _in_time(work: Callable[[Deadline], PropertyResult], timeout: float | None) -> PropertyResult:
    began, deadline = time.monotonic(), Deadline(timeout)
    found = deadline.held(lambda: work(deadline), give_up=lambda: PropertyResult("timeout"))
    return replace(found, seconds=time.monotonic() - began, notices=tuple(map(worded, found.notices)))
