"""Decide whether two runs give the same class, or outputs within a tolerance, for `fair` and `equivalent`."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.properties import PropertyCertificate, PropertyClaim, PropertyProof
from nnverify.deadlines import Deadline
from nnverify.errors import InputError, TooLargeError
from nnverify.network.graph import Network
from nnverify.prover.settings import Settings
from nnverify.questions.properties.deciding import decide, undefined_nodes, violation_within
from nnverify.questions.properties.expressions import Condition, all_of, any_of
from nnverify.questions.properties.formulas import exact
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


class Agreement:
    """The question whether two runs agree. `subject` is the start of the sentence that states it."""

    def __init__(self, first: Run, second: Run, tolerance: float | None, subject: str, settings: Settings) -> None:
        self.runs, self.tolerance, self.settings = [first, second], tolerance, settings
        ours, theirs = first._network, second._network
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
            self.statement = f"{subject} have the same {'labels' if is_multi_label else 'class'}"
        elif exact(tolerance, "the tolerance") < 0:
            raise InputError(f"the tolerance must not be negative, not {tolerance}")
        else:
            self.statement = f"{subject} have outputs within {tolerance} of each other"

    def decided(self, deadline: Deadline) -> PropertyResult:
        """Decide the question: from the weights alone, then by sampling for a violation, and then with `verify`."""
        settings, random = self.settings, np.random.default_rng(self.settings.seed)
        rows = sampled(self.runs, random, _SAMPLES)
        first, second = (outputs_at(run, rows) for run in self.runs)
        look_equal = np.allclose(first, second, _ROUNDING, _ROUNDING)
        is_ranked = self.tolerance is None and not self.is_by_label
        has_few_classes = self.count * (self.count - 1) * self._premise()[1] <= MAX_DISJUNCTS // 2
        keeps_classes = is_ranked and has_few_classes and np.array_equal(first.argmax(axis=1), second.argmax(axis=1))
        if (look_equal or keeps_classes) and (found := self._as_one_function(of_classes=not look_equal)) is not None:
            return found
        row, excess = best_row(self.runs, self._margins, random, deadline)
        found = violation_within(self._failing_at(row), pieces_at(row), settings, deadline) if excess > 0 else None
        if found is not None:
            return found
        if look_equal and self.tolerance is None and self._have_same_final_operator():
            # Try the stronger claim that the outputs are equal, since their difference cancels in one linear
            # constraint. The claim about classes has a margin of zero all along the decision boundary.
            found = decide(
                self._written(self._near(0, range(self.count))), settings, deadline.share(_STRONGER_CLAIM_TIME)
            )
            if found.holds:
                return found
        if self.tolerance is not None:
            return decide(self._written(self._near(self.tolerance)), settings, deadline)
        if self.is_by_label or has_few_classes:
            return decide(self._written(all_of(map(self._keeps, range(self.count)))), settings, deadline)
        classes = np.unique([first.argmax(axis=1), second.argmax(axis=1)]).tolist()
        if len(classes) == 1:
            found = decide(Statement(all_of(run._leads(classes[0]) for run in self.runs)._fails), settings, deadline)
            if found.verdict != "violated":
                return found
        raise TooLargeError(
            f"{self.runs[0]._network.name} has {self.count} classes, which are too many to compare in pairs, and no "
            "sample changes its class; give a --tolerance, or ranges on which the class is always the same"
        )

    def _as_one_function(self, of_classes: bool) -> PropertyResult | None:
        """Try a proof from the weights alone: the models are the same, and no changed input reaches an output."""
        (first, second), network = self.runs, self.runs[0]._network
        changed = [name for name, cell in first._cells.items() if cell is not second._cells[name]]
        differing = [k for name in changed for k in first._columns[name]]
        is_same = partial(are_one_function, network, second._network, differing, of_classes=of_classes)
        coded = [] if is_same([]) else [name for name in changed if first._cells[name].feature.categories]
        if first._columns != second._columns or not is_same([first._columns[name] for name in coded]):
            return None
        if undefined_nodes(self.runs):
            return None
        outputs = range(self.count)
        statement = Statement((all_of(map(self._keeps, outputs)) if of_classes else self._near(0, outputs))._fails)
        summed = {run._cells[name] for run in self.runs for name in coded}
        text = statement.text({cell: [cell.hull._replace(adds_up=cell in summed)] for cell in statement.cells})
        hashes = tuple((name, other.sha256) for name, other in statement.further_networks.items())
        claim = PropertyClaim(text, "unsat", hashes, statement.features)
        certificate = PropertyCertificate(network.sha256, claim, PropertyProof(is_one_function=True))
        return PropertyResult("holds", certificate=certificate)

    def _have_same_final_operator(self) -> bool:
        first, second = (run._network.final for run in self.runs)
        return (first and first.outputs) == (second and second.outputs)

    def _excesses(self, rows: Rows) -> Array:
        """Return a number for each row and output, which is positive if that output shows a violation."""
        first, second = (outputs_at(run, rows) for run in self.runs)
        if self.tolerance is not None:
            return np.abs(first - second) - float(self.tolerance)
        if self.is_by_label:
            first, second = first - 0.5, second - 0.5
            return np.maximum(np.minimum(first, -second), np.minimum(-first, second))
        return np.minimum(_class_margins(first), -_class_margins(second))

    def _margins(self, rows: Rows) -> Array:
        return self._excesses(rows).max(axis=1)

    def _failing_at(self, row: Rows) -> Statement:
        """Return the part of the property that this row violates."""
        k = int(self._excesses(row).argmax())
        return Statement((self._keeps(k) if self.tolerance is None else self._near(self.tolerance, [k]))._fails)

    def _keeps(self, k: int) -> Condition:
        """Return the condition that the second run predicts class k if the first does. A label must agree both ways."""
        first, second = self.runs
        if self.is_by_label:
            return first._is_on(k).implies(second._is_on(k)) & second._is_on(k).implies(first._is_on(k))
        return first._leads(k).implies(second._leads(k))

    def _near(self, tolerance: float | Fraction, outputs: Sequence[int] | None = None) -> Condition:
        """Return the condition that the outputs of the two runs differ by at most the tolerance."""
        first, second = self.runs
        if outputs is None:
            outputs = [1] if all(_has_complementary_outputs(run._network) for run in self.runs) else range(self.count)
        return all_of(abs(first._output_at(k) - second._output_at(k)) <= tolerance for k in outputs)

    def _premise(self) -> tuple[Condition | None, int]:
        """Return the premise that a changed category differs, and the number of ways in which it can.

        Without the premise, equal inputs would give a margin of exactly zero. It is None if a changed feature is
        numeric, or if there are too many categories.
        """
        first, second = self.runs
        changed = {name: cell for name, cell in first._cells.items() if cell is not second._cells[name]}
        ways = sum(cell.width for cell in changed.values())
        if not (all(cell.feature.categories for cell in changed.values()) and 0 < ways <= _MOST_DIFFERING):
            return None, 1
        return any_of(first[name] != second[name] for name in changed), ways

    def _written(self, condition: Condition) -> Statement:
        premise, _ = self._premise()
        return Statement((condition if premise is None else premise.implies(condition))._fails)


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
            "--tolerance, or state the property with `prove`"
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
