"""Decide one input at every radius, each by the cheapest step that can. This is what workers run."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.analyses.polynomial.methods import Method
from nnverify.analyses.robustness.query import Query
from nnverify.arrays import Array
from nnverify.certificates.archive import packed
from nnverify.certificates.claims.robustness import region_around, rival_layers
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, Region
from nnverify.pop.relaxations.shor import Shor
from nnverify.proof.layers import Affine
from nnverify.proof.margins import within_radius
from nnverify.resources import Deadline, one_thread
from nnverify.solvers.passes import Passes

VERDICTS = CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED = ("certified", "falsified", "misclassified", "undecided")
_SECOND_EFFORT = 2e10  # on tighter ranges, after a near miss


@dataclass
class Verdict:
    """`margin_bound` is a proved lower bound, over the region, on the label's score minus every other."""

    verdict: str = UNDECIDED
    method: str = ""
    margin_bound: float | None = None
    seconds: float = 0.0


@dataclass
class Record:
    """One verdict per radius. `witness` is for the least falsified radius, and `proof` for the largest certified."""

    index: int
    verdicts: list[Verdict]
    witness: Array | None = None
    proof: tuple[Any, bytes] | None = None


@dataclass(frozen=True)
class Task:
    index: int
    point: Array
    label: int
    rivals: Array  # upper bounds on each rival's lead at the point


@dataclass(frozen=True)
class Certifier:
    """All that is the same for every input. `radii` rise."""

    network: Network
    radii: tuple[float, ...]
    euclidean: bool
    clip: Clip | None
    constants: Array
    method: Method | str
    solver: str
    timeout: float | None
    seed: int
    branches: bool = True  # whether the rest of a timeout goes to branch and bound
    _by_label: dict[int, tuple[list[Affine], Passes]] = field(default_factory=dict, compare=False)

    def limits(self, task: Task) -> Array:
        """Per radius and rival, an upper bound on its lead, by the Lipschitz constants."""
        return within_radius(
            task.rivals, np.delete(self.constants[task.label], task.label), np.array(self.radii)[:, None]
        )

    def by_constants(self, task: Task) -> Record:
        margins = (-self.limits(task).max(axis=1)).tolist()
        found = [
            Verdict(CERTIFIED, "lipschitz", m) if m > 0 else Verdict(margin_bound=m if m > -np.inf else None)
            for m in margins
        ]
        return Record(task.index, found)

    def for_label(self, label: int) -> tuple[list[Affine], Passes]:
        if label not in self._by_label:
            layers = rival_layers(self.network, label)
            self._by_label[label] = layers, self._passes.with_output(layers[-1])
        return self._by_label[label]

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self.network.layers, self.network.input_size)

    def __call__(self, task: Task) -> Record:
        with one_thread():
            return _Decision(self, task).run()


class _Decision:
    def __init__(self, certifier: Certifier, task: Task) -> None:
        self.certifier, self.task, self.deadline = certifier, task, Deadline(certifier.timeout)
        self.record, self.queries = certifier.by_constants(task), dict[int, Query]()

    def run(self) -> Record:
        method, deadline = self.certifier.method, self.deadline
        if method in ("auto", "linear"):
            self._rising("linear", lambda query: query.linear(deadline))
        if method == "auto":
            self._falling("attack", lambda query: query.attack(deadline, 1, 10, most=3), while_falsified=True)
            self._falling("shor", self._optimised_then_semidefinite)
            self._falling("attack", lambda query: query.attack(deadline, 6, 40, most=2), while_falsified=True)
        elif method == "linear":
            self._rising("linear", lambda query: self._bounded(query).optimised(deadline, 30))
        elif method == Shor() and self.certifier.solver == "auto":
            self._falling("shor", self._semidefinite)
        elif not isinstance(method, str):
            self._falling("", lambda query: self._bounded(query, False).named(method, self.certifier.solver, deadline))
        if method == "auto" and deadline.is_set and self.certifier.branches:
            self._rising("branch and bound", self._branch)
        return self.record

    def _bounded(self, query: Query, decide: bool = True) -> Query:
        if not query.presolves:
            query.linear(self.deadline, decide=decide)
        return query

    def _semidefinite(self, query: Query) -> None:
        self._bounded(query).semidefinite(self.deadline, until_failure=True)

    def _optimised_then_semidefinite(self, query: Query) -> str:
        """Returns the name of the one that settled it. Slopes are tuned only while that costs less than a
        relaxation.
        """
        deep = self._bounded(query).bounds.phases().is_deep
        if query.open and (deep or query.bounds.phases().count < 100):
            query.optimised(self.deadline, 12)
        if query.refuted:
            return "linear"
        self._semidefinite(query)
        if deep and query.is_close:
            query.linear(self.deadline, _SECOND_EFFORT)
            self._semidefinite(query)
        return "shor"

    def _branch(self, query: Query) -> None:
        self._bounded(query).attack(self.deadline.share(0.1), 30, 100)
        if query.open and len(query.layers) > 2:
            query.linear(self.deadline.share(0.3), 3e10 * self.deadline.remaining)
        query.optimised(self.deadline, 40)
        query.semidefinite(self.deadline.share(0.5), until_failure=False)
        for group in query.open:
            if query.witness is None and not self.deadline.passed:
                query.branch(group, self.deadline)

    def _open(self) -> list[int]:
        return [k for k, entry in enumerate(self.record.verdicts) if entry.verdict == UNDECIDED]

    def _rising(self, name: str, step: Callable[[Query], Any]) -> None:
        """From the least open radius up, while the step certifies."""
        while (open_ := self._open()) and self._apply(open_[0], name, step) == CERTIFIED:
            pass

    def _falling(self, name: str, step: Callable[[Query], Any], while_falsified: bool = False) -> None:
        """From the largest open radius down, since one proof serves all smaller ones."""
        for k in reversed(self._open()):
            if k in self._open() and self._apply(k, name, step) != FALSIFIED and while_falsified:
                return

    def _query(self, k: int) -> Query:
        if k not in self.queries:
            certifier, task = self.certifier, self.task
            region = region_around(task.point, certifier.radii[k], certifier.euclidean, certifier.clip)
            layers, passes = certifier.for_label(task.label)
            groups, seed = np.arange(len(task.rivals))[:, None], certifier.seed * 1_000_003 + task.index
            self.queries[k] = Query(
                layers, passes, region, list(groups), lambda point: self._judge(region, point), seed
            )
            self.queries[k].limits = certifier.limits(task)[k]
        return self.queries[k]

    def _judge(self, region: Region, point: Array) -> Array | None:
        network = self.certifier.network
        witness = region.representable(point, network.input_type)
        return witness if witness is not None and predicted(network(witness))[0] != self.task.label else None

    def _apply(self, k: int, name: str, step: Callable[[Query], Any]) -> str:
        if self.deadline.passed:
            return UNDECIDED
        began, query, verdicts = time.monotonic(), self._query(k), self.record.verdicts
        name = step(query) or name
        verdicts[k].seconds += time.monotonic() - began
        margin = -float(query.limits.max())
        for entry in verdicts[: k + 1] if margin > -np.inf else ():
            entry.margin_bound = max(margin, -np.inf if entry.margin_bound is None else entry.margin_bound)
        if query.witness is not None:
            self.record.witness = query.witness.astype(self.certifier.network.input_type)
        elif query.refuted:
            self.record.proof = packed(
                {"presolves": query.presolves, "groups": [query.evidence.get(g) for g in range(len(query.groups))]}
            )
        else:
            return UNDECIDED
        for entry in verdicts[: k + 1] if query.refuted else verdicts[k:]:
            if entry.verdict == UNDECIDED:
                entry.verdict, entry.method = (CERTIFIED, name) if query.refuted else (FALSIFIED, "attack")
        return verdicts[k].verdict


def predicted(outputs: Array) -> Array:
    return (outputs[:, 0] > 0).astype(int) if outputs.shape[1] == 1 else outputs.argmax(axis=1)
