"""Does any input satisfy a VNN-LIB property?"""

import time
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.claims.properties import PropertyCertificate, PropertyClaim, PropertyProof, Segment
from nnverify.deadlines import Deadline
from nnverify.memory import without_collection
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names, require_relus
from nnverify.progress import counted
from nnverify.prover.attacks.moves import representable
from nnverify.prover.bab.cases import CaseSearch
from nnverify.prover.plans.rows import first_look, verify_plan
from nnverify.prover.poles import pole_notices
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep, run_on_queries
from nnverify.prover.settings import Settings
from nnverify.prover.steps.bounding import is_large
from nnverify.prover.threads import each_on_threads, threads
from nnverify.questions.verify.result import VerifyResult
from nnverify.readers.properties.binding import bound_network
from nnverify.readers.properties.vnnlib import Property
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.spec.batches import HalvedCases, alike_batches, batch_bounds, batches
from nnverify.spec.cases import Case, Question
from nnverify.spec.witnesses import holds_between, is_witness

_REPORT_SECONDS = 0.2
_FEWEST_BATCHED, _MOST_BATCHED_WEIGHTS = 16, 1_000_000  # one by one, a case costs a few hundred calls for each layer
_MOST_HALVED_INPUTS, _NO_WIDTH = 4, 1e-12
_LEAST_HALVED_SHARE = 0.5
THIN_WITNESS = (
    "the input that is proved to satisfy the property is a real one, and the one shown is its rounding; there the "
    "model's runtime meets an equality or a tie only up to rounding"
)
TOO_CLOSE = "the property is too close to call: a tie is left that exact arithmetic could not settle"
_WIDENED_TIME = 0.6  # the rest is left for the property itself
_ROUNDING = 1e-9
_CORNERS = 3  # of an input box, at which the runtime is compared
_NOT_PROVED = "the method has neither proved the property nor found a witness; the method auto goes on to branch"


def decided(
    stated: Property, first: Network, others: dict[str, Network], settings: Settings, deadline: Deadline
) -> VerifyResult:
    """Decide a parsed property of loaded networks."""
    method = settings.method
    network = bound_network(stated, first, others)
    if not isinstance(method, str):
        require_relus(network.layers, "every method but auto and linear")
    with threads(settings.threads):
        search = _searched(stated, network, settings, deadline)
    if search.is_refuted and search.question.cases:
        network._require_agreement_at(search.samples())

    witness = search.witness
    notices = list(stated.declared.notices)
    if witness is not None:
        verdict = "sat"
        notices += [THIN_WITNESS] if search.segment else []
    elif search.is_refuted:
        verdict = "unsat"
        notices += chance_notices([query.evidence for query in search.queries])
    else:
        verdict = "timeout" if deadline.passed else "unknown"
        notices += sorted({notice for query in search.queries for notice in query.notices})
        poles = [notice for query in search.queries if query.open for notice in pole_notices(query.bounds)]
        notices += [notice for notice in dict.fromkeys(poles) if notice not in notices]
        if verdict == "unknown" and not poles:
            notices.append(TOO_CLOSE if isinstance(method, str) else _NOT_PROVED)
    certificate = None
    if (proof := search.proof()) is not None:
        hashes = tuple((name, other.sha256) for name, other in others.items())
        claim = PropertyClaim(stated.text, "unsat" if witness is None else "sat", hashes)
        certificate = PropertyCertificate(network.sha256, claim, proof)
    outputs, assignment = None, ""
    if witness is not None:
        outputs = network.real_outputs(witness[None])[0]
        assignment = stated.declared.assignment(witness, outputs)
    return VerifyResult(
        verdict,
        witness,
        outputs,
        assignment,
        tuple(notices),
        notices=(*network.notices, *notices),
        certificate=certificate,
    )


class _TooWide(Exception):
    """An input meets the widened property and not the true one, so the widened one cannot be refuted."""


def _searched(stated: Property, network: Network, settings: Settings, deadline: Deadline) -> "_Search":
    """Run the plan on the property, and return the finished search.

    Differences of probabilities are first tried on the scores, where a network of ReLUs gets all its steps.
    """
    steps, question = verify_plan(settings), Question(stated, network, links_inputs=True)
    if question.network is not network:
        widened = Question(stated, network, links_inputs=True, widens=True)
        search = _Search(widened, settings, deadline.share(_WIDENED_TIME))
        with suppress(_TooWide):
            if widened.network is network:
                search.run(steps)
                if search.is_refuted or search.witness is not None:
                    return search
        if not isinstance(settings.method, str):
            require_relus(question.network_layers, "every method but auto and linear")
    search = _Search(question, settings, deadline)
    search.run(steps)
    return search


def _suits_halving(question: Question) -> bool:
    """Return whether to halve the boxes in batches, which suits many boxes that are nearly segments.

    It is for networks with products, where CROWN's pre-activation bounds are slow.
    """
    if len(question.cases) < _FEWEST_BATCHED or question.hinges or not non_lipschitz_names(question.network_layers):
        return False
    widths = (case.region.outer.upper - case.region.outer.lower for case in question.cases[:_FEWEST_BATCHED])
    return bool(np.mean([np.count_nonzero(width > _NO_WIDTH) for width in widths]) <= _MOST_HALVED_INPUTS)


class _Search:
    """One query for each case that the batches leave, as far as the time and the first witness let it come."""

    def __init__(self, question: Question, settings: Settings, deadline: Deadline) -> None:
        self.question = question
        self.settings = settings
        self.deadline = deadline
        self.passes = Passes(question.network_layers, question.network.input_size)
        self.bounds = np.full(len(question.cases), np.inf)  # by the batches
        self.halves, self._has_stalled = _suits_halving(question), False
        self.halved = list[HalvedCases]()
        self.by_case = dict[int, Query]()
        self.segment: Segment | None = None
        self._next_report, self._reported_step = 0.0, ""

    @property
    def queries(self) -> list[Query]:
        return [self.by_case[number] for number in sorted(self.by_case)]

    @property
    def witness(self) -> Array | None:
        return next((query.witness for query in self.by_case.values() if query.witness is not None), None)

    @property
    def is_refuted(self) -> bool:
        has_all = len(self.by_case) + np.count_nonzero(self.bounds < 0) == len(self.bounds)
        return has_all and all(query.is_refuted for query in self.by_case.values())

    def samples(self) -> Array:
        """Return the middle and some corners of the first input box."""
        region = (self.queries or [self._query(self.question.cases[0])])[0].region
        is_low = np.random.default_rng(self.settings.seed).integers(2, size=(_CORNERS, region.size), dtype=bool)
        return np.array([region.middle, *np.where(is_low, region.outer.lower, region.outer.upper)])

    def proof(self) -> PropertyProof | None:
        if self.witness is not None:
            return PropertyProof(segment=self.segment) if self.segment else PropertyProof(witness=self.witness)
        refutations = [query.refutation() for query in self.queries]
        if not (self.is_refuted and all(refutations)):
            return None
        batched = np.flatnonzero(self.bounds < 0)
        cases = tuple(filter(None, refutations))
        return PropertyProof(
            cases=cases,
            batched=batched if len(batched) else None,
            links_inputs=True,
            widens=self.question.widens,
            halved=tuple(sorted(self.halved, key=lambda batch: batch.cases[0])),
        )

    def run(self, steps: list[PlanStep[Query]]) -> None:
        question = self.question
        size = costs.NetworkSize.of(question.network_layers[:-1], self.passes.inputs)
        is_small = size.weights < _MOST_BATCHED_WEIGHTS and not is_large(size)
        if self.halves or (len(question.cases) >= _FEWEST_BATCHED and is_small):
            self.settings.report(f"linear bounds on {len(question.cases):,} input boxes")
            with without_collection():
                if self.halves:
                    each_on_threads(self._halve_batch, alike_batches(question, range(len(question.cases))))
                else:
                    each_on_threads(self._bound_batch, batches(question))
        for number in np.argsort(-self.bounds, kind="stable").tolist():
            if self.deadline.passed or self.bounds[number] < 0:
                break
            self.by_case[number] = self._query(question.cases[number])
            self.by_case[number].title = f"input box {number}"
            if not self._run_plan(first_look(self.settings), [number]):
                return
        self._run_plan(steps, sorted(self.by_case))

    def _bound_batch(self, span: slice) -> None:
        if not self.deadline.passed:
            with np.errstate(all="ignore"):
                self.bounds[span] = batch_bounds(self.question, self.question.cases[span])

    def _halve_batch(self, numbers: Array) -> None:
        """Bound a batch of cases by halving their boxes.

        Where that leaves most of a batch open, witnesses are likely, and the attacks take over.
        """
        if not (self.deadline.passed or self._has_stalled):
            with np.errstate(all="ignore"):
                if (search := CaseSearch(self.question, numbers)).run(self.deadline):
                    self.bounds[numbers] = search.highest
                    self.halved.append(HalvedCases(numbers, search.evidence().tree))
            self._has_stalled |= bool(np.mean(self.bounds[numbers] < 0) < _LEAST_HALVED_SHARE and len(numbers) > 1)

    def _run_plan(self, steps: list[PlanStep[Query]], cases: list[int]) -> bool:
        """Run the steps on these cases. Return False if a witness or the deadline has ended the plan."""
        for number, taken in run_on_queries(steps, cases, self.by_case.__getitem__, self.deadline, self._announce):
            self.by_case[number] = taken.subject
            if taken.subject.witness is not None:
                return False
        return not self.deadline.passed

    def _announce(self, query: Query, step: str) -> None:
        query.report = partial(self._report, step)
        query.report("")

    def _report(self, step: str, detail: str) -> None:
        """Show how many disjuncts ("parts") are refuted, at each new step and now and then within one."""
        if time.monotonic() < self._next_report and step == self._reported_step:
            return
        self._next_report, self._reported_step = time.monotonic() + _REPORT_SECONDS, step
        cases = self.question.cases
        refuted = sum(len(cases[number].groups) for number in np.flatnonzero(self.bounds < 0))
        refuted += sum(len(query.groups) - len(query.open) for query in self.by_case.values())
        total = sum(len(case.groups) for case in cases)
        self.settings.report(counted(f"{refuted}/{total} parts refuted; {step}{detail}", refuted, total))

    def _query(self, case: Case) -> Query:
        question = self.question

        def meets_clearly(point: Array) -> bool:
            """Return whether some group holds by more than rounding. Two runs of one function tie up to rounding."""
            rows = Network(tuple(layers), (len(point),)).scores(point[None])[0]
            return any(rows[group].min() > _ROUNDING for group in case.groups)

        def judge(point: Array) -> Array | None:
            candidates = representable(case.region, point, question.network.input_type), case.region.project(point)
            inputs = (np.array(self._inputs(found.tolist())) for found in candidates if found is not None)
            witness = next((found for found in inputs if is_witness(question, found)), None)
            if witness is None and question.widens and meets_clearly(point):
                raise _TooWide
            return witness

        layers = question.layers(case)
        has_hinges = len(layers) > len(self.passes.layers)
        passes = Passes(layers, self.passes.inputs) if has_hinges else self.passes.with_output(layers[-1])
        return Query(layers, passes, case.region, case.groups, judge, self.settings.seed, self._judge_segment)

    def _inputs(self, variables: Sequence[Any]) -> Sequence[Any]:
        return variables if self.question.links is None else self.question.links.inputs(variables)

    def _judge_segment(self, start: Sequence[Fraction], end: Sequence[Fraction]) -> Array | None:
        segment = Segment(tuple(self._inputs(start)), tuple(self._inputs(end)))
        rounded = np.array([float((first + last) / 2) for first, last in zip(segment.start, segment.end)])
        if is_witness(self.question, rounded):
            return rounded
        # Half precision would round a clear miss to a tie.
        is_coarse = np.dtype(self.question.network.input_type).itemsize < np.dtype(np.float32).itemsize
        if is_coarse or not holds_between(self.question, segment.start, segment.end):
            return None
        self.segment = segment
        return rounded
