"""Decide monotonicity: whether an output only rises, or only falls, with a feature.

Bounds on the derivative mostly prove its sign. Otherwise `verify` compares two runs that differ in that feature.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.claims.jacobians import JacobianCertificate, JacobianClaim, JacobianProof
from nnverify.deadlines import Deadline
from nnverify.errors import InputError, flag
from nnverify.network.domain import Domain
from nnverify.network.final import GROUPED
from nnverify.network.graph import Network
from nnverify.progress import counted
from nnverify.prover.bab.derivatives import Derivatives, Wanted
from nnverify.prover.settings import Settings
from nnverify.prover.threads import threads
from nnverify.questions.properties.deciding import (
    decide,
    first_pieces,
    region_of_run,
    undefined_nodes,
    violation_within,
)
from nnverify.questions.properties.plans import PropertyQuestion, step
from nnverify.questions.properties.result import PropertyResult
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.sampling import Rows, best_row, inputs_at, pieces_at
from nnverify.questions.properties.writing import Pieces, Statement
from nnverify.questions.ranges.regions import stacked
from nnverify.readers.models.classes import output_number
from nnverify.spec.quantities import Quantities

_DERIVATIVE_TIME, _SAMPLING_TIME = 0.6, 0.2
_HULL_TIME = 0.2  # of the derivatives' time, before all categories are listed
_MOST_BOXES, _MOST_ENTRIES = 10_000, 2**22
_RESTARTS = 2  # of the sampling
_STEP = 1e-3  # of the feature's range, between the two inputs of a sample
_FLAT = 1e-9  # of the steepest slope; a node this near to its sign may be flat, which no branching would show
_PREVAILING = "no direction was given, so the one that prevails at some samples was taken"


class Monotonicity(PropertyQuestion):
    """The question whether an output is monotone in one feature. Without a direction, samples choose one."""

    def __init__(self, run: Run, feature: str, output: Any, is_increasing: bool | None, settings: Settings) -> None:
        super().__init__([run, run.changed(feature)], settings)
        self.feature, network = feature, run.network
        self.cell, count = run.cell(feature), network._real_output_size
        if self.cell.feature.categories or self.cell.labels:
            raise InputError(f"{feature} has categories, which have no order; `fair` compares them")
        if output is None and not (count == 1 or (count == 2 and (network.classes or _is_softmax(network)))):
            raise InputError(f"{network.name} has {count} outputs; say which one is meant with {flag('output')}")
        self.output = count - 1 if output is None else output_number(network, output, count)
        self.quantities, self.inputs = Quantities(np.array([self.output]), None, False), np.array(run.columns[feature])
        self.layers = self.quantities.observed(network).layers
        self.pieces = first_pieces(list(run.cells.values()))
        self._ask(0 if is_increasing is None else 1 if is_increasing else -1)

    def _ask(self, sign: int) -> None:
        """Set the direction: 1 for rising, -1 for falling, and 0 while it is open."""
        (name,) = self.quantities.names(self.runs[0].network)
        way = {1: "never falls", -1: "never rises", 0: "only rises, or only falls,"}[sign]
        self.sign, self.title = sign, f"{name} {way} as {self.feature} rises"

    def decided(self, deadline: Deadline) -> PropertyResult:
        (first, second), feature, is_guessed = self.runs, self.feature, not self.sign
        with threads(self.settings.threads):
            searches = list(self._searches(self.pieces))
        if is_guessed:
            self._ask(1 if sum(_worst(search, 1) - _worst(search, -1) for search in searches) >= 0 else -1)
        gain = self.sign * (second.output_at(self.output) - first.output_at(self.output))
        self.statement = Statement((first[feature] <= second[feature]).implies(gain >= 0).failure)
        self.searches = sorted(searches, key=lambda search: _worst(search, self.sign))
        found = super().decided(deadline)
        return replace(found, notices=(*found.notices, _PREVAILING)) if is_guessed and not found.holds else found

    def _by_sampling(self, deadline: Deadline) -> PropertyResult | None:
        """Return a violation between two nearby rows, if sampling finds one."""
        (first, second), limit = self.runs, deadline.share(_SAMPLING_TIME)
        for _ in range(_RESTARTS):
            row, loss = best_row([first], self._losses, self.random, limit)
            if loss > 0:
                low, high = self._around(row[self.cell])
                pair = pieces_at({**row, self.cell: low, second.cell(self.feature): high})
                if (found := violation_within(self.statement, pair, self.settings, deadline)) is not None:
                    return found
                # The step may be too short to show in the model's own precision, so the feature gets its whole range.
                line = {cell: [cell.hull] for cell in (self.cell, second.cell(self.feature))}
                return violation_within(self.statement, pair | line, self.settings, deadline)
            if limit.passed:
                break
        return None

    def _is_defined(self) -> bool:
        """Return whether the model has no pole in the ranges. A derivative has no sign there."""
        return not undefined_nodes(self.runs[:1])

    def _by_derivatives(self, deadline: Deadline) -> PropertyResult | None:
        limit = deadline.share(_HULL_TIME) if self._fully_listed() else deadline
        with threads(self.settings.threads):
            return self._with_sign(self.searches, len(self.searches), limit)

    def _by_categories(self, deadline: Deadline) -> PropertyResult | None:
        """Bound the derivative for each category, since its sign may be wrong only between them."""
        pieces = self._fully_listed()
        with threads(self.settings.threads):
            return self._with_sign(self._searches(pieces), math.prod(map(len, pieces.values())), deadline)

    def _by_verify(self, deadline: Deadline) -> PropertyResult:
        return decide(self.statement, self.settings, deadline)

    PLAN = (
        step("sampling", _by_sampling),
        step("derivatives", _by_derivatives, _is_defined, _DERIVATIVE_TIME),
        step(
            "categories", _by_categories, lambda asked: asked._fully_listed() and asked._is_defined(), _DERIVATIVE_TIME
        ),
        step("verify", _by_verify),
    )

    def _around(self, values: Array) -> tuple[Array, Array]:
        """Return two nearby values of the feature, the lower first."""
        low, high = float(self.cell.hull.lower[0]), float(self.cell.hull.upper[0])
        step = np.ceil(_STEP * (high - low)) if self.cell.feature.is_integer else _STEP * (high - low)
        return np.minimum(values, high - step), np.minimum(values + step, high)

    def _losses(self, rows: Rows) -> Array:
        """Return how far the output moves the wrong way at each row.

        Where it does not, the change of the score is returned, since a score never saturates and so can guide the
        search.
        """
        run, sign = self.runs[0], self.sign
        before, after = (inputs_at(run, {**rows, self.cell: end}) for end in self._around(rows[self.cell]))
        observed = Network(tuple(self.layers), (run.network.input_size,))
        losses, sizes = sign * ((scores := observed(before)) - observed(after))[:, 0], np.abs(scores[:, 0])
        losses -= _FLAT * sizes  # rounding is no violation
        if (is_wrong := losses > 0).any():
            change = run.network(before[is_wrong]) - run.network(after[is_wrong])
            losses[is_wrong] = sign * change[:, self.output]
        return losses

    def _fully_listed(self) -> Pieces:
        """Return the pieces with all categories enumerated, or none if they already are or if there are too many."""
        cells = [cell for cell in self.pieces if cell.feature.categories]
        boxes, inputs = math.prod(cell.count for cell in cells), self.runs[0].network.input_size
        if boxes == math.prod(map(len, self.pieces.values())) or boxes > min(_MOST_BOXES, _MOST_ENTRIES / inputs):
            return {}
        return self.pieces | {cell: cell.exact_pieces() for cell in cells}

    def _searches(self, pieces: Pieces) -> Iterator[Derivatives]:
        for box in itertools.product(*pieces.values()):
            region = region_of_run(self.runs[0], dict(zip(pieces, box)))
            yield Derivatives(self.layers, region, self.inputs, self.settings.seed)

    def _with_sign(self, searches: Iterable[Derivatives], count: int, deadline: Deadline) -> PropertyResult | None:
        """Prove that the derivative has the sign on each of `count` boxes, or return None."""
        domains, proofs, sign = list[Domain](), list[JacobianProof](), self.sign
        for done, search in enumerate(searches):
            self.settings.report(counted(f"{done}/{count} boxes have a derivative of that sign", done, count))
            search.run(partial(_wanted, search, sign), deadline, np.inf)
            bounds = search.ranges.bounds
            may_jump = any(
                layer.activation.may_jump(*ends) for layer, *ends in zip(self.layers, bounds.lower, bounds.upper)
            )
            has_sign = (search.lower >= 0 if sign > 0 else search.upper <= 0).all()
            is_late = deadline.passed and len(proofs) + 1 < count
            if may_jump or is_late or not has_sign:
                return None
            domains.append(search.region.outer)
            proofs.append(search.proof())
        signs = _signed(sign, np.zeros((1, 1)))
        claim = JacobianClaim(stacked(domains), self.quantities, self.inputs, *signs, is_of_signs=True)
        certificate = JacobianCertificate(self.runs[0].network.sha256, claim, tuple(proofs))
        return PropertyResult("holds", notices=tuple(chance_notices(proofs)), certificate=certificate)


def _is_softmax(network: Network) -> bool:
    return network.final is not None and network.final.name in GROUPED


def _worst(search: Derivatives, sign: int) -> float:
    """Return the least value of `sign` times the derivative that the search has seen."""
    return float((search.least if sign > 0 else -search.most).item())


def _wanted(search: Derivatives, sign: int) -> Wanted | None:
    """Return the bounds that would prove this sign, or None once a derivative of the other sign has been seen."""
    unit = np.maximum(-search.least, search.most) + NEAR_ZERO
    return None if _worst(search, sign) < 0 else Wanted(*_signed(sign, _FLAT * unit), unit)


def _signed(sign: int, slack: Array) -> tuple[Array, Array]:
    """Return the range of a derivative of this sign, widened by the slack."""
    return (0.0 - slack, slack + np.inf) if sign > 0 else (slack - np.inf, slack)
