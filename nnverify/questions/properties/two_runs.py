"""Decide whether two runs give the same class, or outputs within a tolerance, for `fair` and `equivalent`."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.properties import PropertyCertificate, PropertyProof
from nnverify.deadlines import Deadline
from nnverify.errors import InputError, TooLargeError, flag
from nnverify.network.graph import Network
from nnverify.prover.settings import Settings
from nnverify.questions.properties.deciding import decide, undefined_nodes, violation_within
from nnverify.questions.properties.expressions import Condition, all_of, any_of
from nnverify.questions.properties.formulas import exact
from nnverify.questions.properties.plans import PropertyQuestion, step
from nnverify.questions.properties.result import PropertyResult
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.sampling import Rows, best_row, outputs_at, pieces_at, sampled
from nnverify.questions.properties.writing import Statement
from nnverify.readers.models.classes import MultiLabel, require_classifier
from nnverify.readers.properties.vnnlib import MAX_DISJUNCTS
from nnverify.spec.two_runs import are_one_function

_STRONGER_CLAIM_TIME = 0.3  # share of the time for a stronger claim that the samples suggest, and is easier to prove
_ROUNDING, _SAMPLES = 1e-9, 256
_MOST_DIFFERING = 32  # categories, up to which the property says that the two inputs differ


class Agreement(PropertyQuestion):
    """The question whether two runs agree. `subject` is the start of the sentence that states it."""

    def __init__(self, first: Run, second: Run, tolerance: float | None, subject: str, settings: Settings) -> None:
        super().__init__([first, second], settings)
        self.tolerance = tolerance
        ours, theirs = first.network, second.network
        self.count = ours._real_output_size
        if self.count != theirs._real_output_size or (
            ours.classes and theirs.classes and ours.classes != theirs.classes
        ):
            raise InputError(f"{theirs.name} does not have the same outputs as {ours.name}, in the same order")
        is_multi_label = any(isinstance(network.final, MultiLabel) for network in (ours, theirs))
        self.is_by_label = self.count == 1 or is_multi_label
        if tolerance is None:
            for network in (ours, theirs):
                _require_one_reading(network, is_multi_label)
            self.title = f"{subject} have the same {'labels' if is_multi_label else 'class'}"
        elif exact(tolerance, "the tolerance") < 0:
            raise InputError(f"the tolerance must not be negative, not {tolerance}")
        else:
            self.title = f"{subject} have outputs within {tolerance} of each other"

    @cached_property
    def _samples(self) -> list[Array]:
        """The outputs of each run on some random rows."""
        rows = sampled(self.runs, self.random, _SAMPLES)
        return [outputs_at(run, rows) for run in self.runs]

    def _look_equal(self) -> bool:
        first, second = self._samples
        return np.allclose(first, second, _ROUNDING, _ROUNDING)

    def _may_be_one_function(self) -> bool:
        is_ranked = self.tolerance is None and not self.is_by_label and not self._has_many_classes()
        return self._look_equal() or (is_ranked and np.array_equal(*np.argmax(self._samples, axis=2)))

    def _may_have_equal_outputs(self) -> bool:
        first, second = (run.network.final for run in self.runs)
        return (
            self.tolerance is None and (first and first.outputs) == (second and second.outputs) and self._look_equal()
        )

    def _has_many_classes(self) -> bool:
        """Return whether the classes are too many to compare in pairs."""
        pairs = self.count * (self.count - 1) * self._premise()[1]
        return self.tolerance is None and not self.is_by_label and pairs > MAX_DISJUNCTS // 2

    def _by_sampling(self, deadline: Deadline) -> PropertyResult | None:
        row, excess = best_row(self.runs, lambda rows: self._excesses(rows).max(axis=1), self.random, deadline)
        return violation_within(self._failing_at(row), pieces_at(row), self.settings, deadline) if excess > 0 else None

    def _by_equal_outputs(self, deadline: Deadline) -> PropertyResult | None:
        """Try the stronger claim that the outputs are equal, since their difference cancels in one linear constraint.

        The claim about classes has a margin of zero all along the decision boundary.
        """
        found = decide(self._written(self._near(0, range(self.count))), self.settings, deadline)
        return found if found.holds else None

    def _by_one_class(self, deadline: Deadline) -> PropertyResult:
        """Prove that both runs always give the class of all samples, or refuse the question."""
        classes = np.unique(np.argmax(self._samples, axis=2)).tolist()
        if len(classes) == 1:
            statement = Statement(all_of(run.leads(classes[0]) for run in self.runs).failure)
            if (found := decide(statement, self.settings, deadline)).verdict != "violated":
                return found
        raise TooLargeError(
            f"{self.runs[0].network.name} has {self.count} classes, which are too many to compare in pairs, and no "
            f"sample changes its class; give a {flag('tolerance')}, or ranges on which the class is always the same"
        )

    def _by_verify(self, deadline: Deadline) -> PropertyResult:
        condition = (
            all_of(map(self._keeps, range(self.count))) if self.tolerance is None else self._near(self.tolerance)
        )
        return decide(self._written(condition), self.settings, deadline)

    def _by_weights(self, deadline: Deadline) -> PropertyResult | None:
        """Try a proof from the weights alone: the models are the same, and no changed input reaches an output."""
        of_classes = not self._look_equal()
        (first, second), network = self.runs, self.runs[0].network
        changed = [name for name, cell in first.cells.items() if cell is not second.cells[name]]
        differing = [k for name in changed for k in first.columns[name]]
        is_same = partial(are_one_function, network, second.network, differing, of_classes=of_classes)
        coded = [] if is_same([]) else [name for name in changed if first.cells[name].feature.categories]
        if first.columns != second.columns or not is_same([first.columns[name] for name in coded]):
            return None
        if undefined_nodes(self.runs):
            return None
        outputs = range(self.count)
        statement = Statement((all_of(map(self._keeps, outputs)) if of_classes else self._near(0, outputs)).failure)
        summed = {run.cells[name] for run in self.runs for name in coded}
        claim = statement.claim(
            {cell: [cell.hull._replace(adds_up=cell in summed)] for cell in statement.cells}, "unsat"
        )
        certificate = PropertyCertificate(network.sha256, claim, PropertyProof(is_one_function=True))
        return PropertyResult("holds", certificate=certificate)

    def _excesses(self, rows: Rows) -> Array:
        """Return a number for each row and output, which is positive if that output shows a violation."""
        first, second = (outputs_at(run, rows) for run in self.runs)
        if self.tolerance is not None:
            return np.abs(first - second) - float(self.tolerance)
        if self.is_by_label:
            first, second = first - 0.5, second - 0.5
            return np.maximum(np.minimum(first, -second), np.minimum(-first, second))
        return np.minimum(_class_margins(first), -_class_margins(second))

    def _failing_at(self, row: Rows) -> Statement:
        """Return the part of the property that this row violates."""
        k = int(self._excesses(row).argmax())
        return Statement((self._keeps(k) if self.tolerance is None else self._near(self.tolerance, [k])).failure)

    def _keeps(self, k: int) -> Condition:
        """Return the condition that the second run predicts class k if the first does. A label must agree both ways."""
        first, second = self.runs
        if self.is_by_label:
            return first.is_on(k).implies(second.is_on(k)) & second.is_on(k).implies(first.is_on(k))
        return first.leads(k).implies(second.leads(k))

    def _near(self, tolerance: float | Fraction, outputs: Sequence[int] | None = None) -> Condition:
        """Return the condition that the outputs of the two runs differ by at most the tolerance."""
        first, second = self.runs
        if outputs is None:
            outputs = [1] if all(_has_complementary_outputs(run.network) for run in self.runs) else range(self.count)
        return all_of(abs(first.output_at(k) - second.output_at(k)) <= tolerance for k in outputs)

    def _premise(self) -> tuple[Condition | None, int]:
        """Return the premise that a changed category differs, and the number of ways in which it can.

        Without the premise, equal inputs would give a margin of exactly zero. It is None if a changed feature is
        numeric, or if there are too many categories.
        """
        first, second = self.runs
        changed = {name: cell for name, cell in first.cells.items() if cell is not second.cells[name]}
        ways = sum(cell.width for cell in changed.values())
        if not (all(cell.feature.categories for cell in changed.values()) and 0 < ways <= _MOST_DIFFERING):
            return None, 1
        return any_of(first[name] != second[name] for name in changed), ways

    def _written(self, condition: Condition) -> Statement:
        premise, _ = self._premise()
        return Statement((condition if premise is None else premise.implies(condition)).failure)

    PLAN = (
        step("weights", _by_weights, _may_be_one_function),
        step("sampling", _by_sampling),
        step("equal outputs", _by_equal_outputs, _may_have_equal_outputs, _STRONGER_CLAIM_TIME),
        step("one class", _by_one_class, _has_many_classes),
        step("verify", _by_verify),
    )


def _require_one_reading(network: Network, is_multi_label: bool) -> None:
    """Raise unless the outputs clearly stand either for one class or for several labels."""
    require_classifier(network)
    count = network.output_size
    has_sigmoids = network.final is not None and network.final.is_on_each("Sigmoid", count)
    if is_multi_label and not has_sigmoids:
        raise InputError(f"{network.name} is compared with a multi-label model, but has no Sigmoid on each output")
    if count > 1 and has_sigmoids and not (is_multi_label or network.classes):
        raise InputError(
            f"each output of {network.name} has its own Sigmoid, so it may give one class or several labels; give a "
            f"{flag('tolerance')}, or state the property with `prove`"
        )


def _class_margins(outputs: Array) -> Array:
    """Return the margin of each output over the largest of the others."""
    runner_up, best = np.partition(outputs, -2, axis=1)[:, -2:].T[:, :, None]
    return outputs - np.where(outputs == best, runner_up, best)


def _has_complementary_outputs(network: Network) -> bool:
    """Return whether the model's two outputs are p and 1 - p."""
    if network.final is None or len(network.final.outputs) != 2:
        return False
    first, second = network.final.outputs
    is_softmax = first.operator == "Softmax" and set(first.group) == {first.score, second.score} == set(second.group)
    return is_softmax or (first.operator == "Sigmoid" and replace(first, sign=-first.sign) == second)
