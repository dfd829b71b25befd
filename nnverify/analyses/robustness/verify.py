"""`verify`: does any input satisfy a VNN-LIB property?"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from nnverify import costs
from nnverify.analyses.robustness import bounding
from nnverify.analyses.robustness.attacking import attack
from nnverify.analyses.robustness.query import Query
from nnverify.analyses.robustness.tightening import tighter_ranges, tighter_ranges_by_slopes
from nnverify.arrays import Array
from nnverify.certificates.check import save_certificate
from nnverify.certificates.claims.cases import Case, Question
from nnverify.certificates.claims.properties import PropertyCertificate, PropertyClaim, PropertyProof
from nnverify.errors import InputError
from nnverify.readers.models.load import load
from nnverify.readers.properties.vnnlib import read_property
from nnverify.resources import Deadline, Progress, checked_seed, one_pool, one_thread
from nnverify.search.attacks import Attack
from nnverify.solvers.passes import Passes
from nnverify.storage import PathLike

_QUICK_ATTACK = costs.seconds(0.05)
_THOROUGH_ATTACK = costs.seconds(0.25)
_ATTACK_STEPS = 50
_SHORT_ATTACK_STEPS = 15
_POINTS_FOR_LONG_CLIMBS = 500
_FIRST_SLOPES, _SECOND_SLOPES, _LAST_SLOPES = 10, 25, 60  # steps
_SLOPES_TIME = 0.4  # of the time left, for tightening by slopes
_MOST_RESTARTS = 200
_MOST_SAMPLES = 20_000
_HORIZON = 300  # seconds that the plan counts on, if there is no time limit


@dataclass(frozen=True, repr=False)
class VerifyResult:
    """`verdict` is "sat" (`witness` is a counterexample, with the model's real `outputs` there), "unsat" (proved: there
    is none), "timeout" or "unknown" (the property is too close to call in floating point)."""

    verdict: str
    witness: Array | None
    outputs: Array | None
    seconds: float
    notices: tuple[str, ...]
    _certificate: PropertyCertificate | None = field(compare=False)

    def save(self, path: PathLike) -> None:
        """Write a certificate of "sat" or "unsat", for `nnverify check`."""
        if self._certificate is not None:
            save_certificate(self._certificate, path)
        elif self.verdict == "unsat":
            raise InputError("there is no certificate: the search tree was too large to keep")
        else:
            raise InputError(f"there is no certificate: the verdict is {self.verdict}")

    def __repr__(self) -> str:
        return f"VerifyResult({self.verdict}, {self.seconds:.2f} s)"


@dataclass(frozen=True)
class Step:
    """It gets this share of the time that is left."""

    name: str
    run: Callable[[Query, Deadline], None]
    time_share: float = 1.0


def _intervals(query: Query, deadline: Deadline) -> None:
    bounding.linear(query, Deadline(0))


def _slopes(steps: int, query: Query, deadline: Deadline) -> None:
    bounding.optimised_slopes(query, steps, deadline)


def _attack(operations: float, query: Query, deadline: Deadline) -> None:
    points = costs.attack_points(query.size, operations)
    steps = _ATTACK_STEPS if points > _POINTS_FOR_LONG_CLIMBS else _SHORT_ATTACK_STEPS
    settings = Attack(
        restarts=max(1, min(int(points / (2 * _ATTACK_STEPS * len(query.open))), _MOST_RESTARTS)),
        steps=steps,
        samples=min(int(points / 3), _MOST_SAMPLES) if query.region.outer.free <= costs.SAMPLED_INPUTS else 0,
    )
    attack(query, settings, deadline)


def _range_cuts(query: Query, deadline: Deadline) -> None:
    if not costs.cuts_inputs(query.region.outer):
        bounding.semidefinite(query, deadline)


def _tighter_ranges(query: Query, deadline: Deadline) -> None:
    if costs.cuts_inputs(query.region.outer):
        return
    operations = costs.tightening_budget(Deadline(min(deadline.remaining, _HORIZON)))
    if costs.affords_cut_bound(query.size, deadline):
        tighter_ranges(query, operations, deadline)
    else:
        tighter_ranges_by_slopes(query, operations / 2, deadline.share(_SLOPES_TIME))
    bounding.optimised_slopes(query, _LAST_SLOPES, deadline)


FIRST_LOOK = [Step("intervals", _intervals), Step("attack", partial(_attack, _QUICK_ATTACK))]
PLAN = [
    Step("linear", partial(_slopes, _FIRST_SLOPES)),
    Step("linear", bounding.linear, time_share=0.5),
    Step("linear", partial(_slopes, _SECOND_SLOPES)),
    Step("attack", partial(_attack, _THOROUGH_ATTACK), time_share=0.1),
    Step("range cuts", _range_cuts),
    Step("tighter ranges", _tighter_ranges),
]  # and then branch and bound


def verify(
    model: Any,
    spec: PathLike,
    *,
    timeout: float | None = 300,
    seed: int = 0,
    input_shape: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> VerifyResult:
    """Decide whether an input satisfies the VNN-LIB file `spec`, within `timeout` seconds.

    `model` is a path, a `Network` or a `torch.nn.Module`; the property is about its real outputs. `input_shape` is as
    in `load`. `progress` is called with a short text at each step.
    """
    began = time.monotonic()
    deadline = Deadline(timeout)
    seed = checked_seed(seed)
    network = load(model, input_shape)
    question = Question(read_property(spec), network)
    network = question.network
    with one_pool() if costs.uses_all_cores(costs.Size.of(network.layers, network.input_size)) else one_thread():
        queries = _decided(question, deadline, seed, progress or (lambda text: None))
    witness = next((query.witness for query in queries if query.witness is not None), None)
    notices, proof = [*network.notices, *question.spec.declared.notices], None
    if witness is not None:
        verdict = "sat"
        proof = PropertyProof(witness=witness)
    elif len(queries) == len(question.cases) and all(query.is_refuted for query in queries):
        verdict = "unsat"
        refutations = [query.refutation() for query in queries]
        proof = PropertyProof(cases=tuple(filter(None, refutations))) if all(refutations) else None
    else:
        verdict = "timeout" if deadline.passed else "unknown"
        notices += sorted({notice for query in queries for notice in query.notices})
    certificate = None
    if proof is not None:
        claim = PropertyClaim(question.spec.text, "unsat" if witness is None else "sat")
        certificate = PropertyCertificate(network.sha256, claim, proof)
    outputs = None if witness is None else question.runtime_outputs(witness)
    return VerifyResult(verdict, witness, outputs, time.monotonic() - began, tuple(notices), certificate)


def _decided(question: Question, deadline: Deadline, seed: int, progress: Progress) -> list[Query]:
    """One query per case, as far as the time and the first witness let it come."""
    queries: list[Query] = []
    hidden = Passes(question.network.layers, question.network.input_size)
    for case in question.cases:
        if deadline.passed:
            return queries
        queries.append(_query(question, case, hidden, seed))
        if not _followed(FIRST_LOOK, queries[-1:], deadline, progress):
            return queries
    if _followed(PLAN, queries, deadline, progress):
        pending = sorted(
            ((query, group) for query in queries for group in query.open), key=lambda pair: -pair[1].attained
        )
        for done, (query, group) in enumerate(pending):
            progress(f"branch and bound, part {done + 1} of {len(pending)}")
            bounding.branch(query, group, deadline)
            if deadline.passed or query.witness is not None:
                break
    return queries


def _followed(plan: list[Step], queries: list[Query], deadline: Deadline, progress: Progress) -> bool:
    """False if a witness or the deadline ended the plan."""
    for step in plan:
        for query in queries:
            if query.open:
                progress(step.name)
                step.run(query, deadline.share(step.time_share))
            if deadline.passed or query.witness is not None:
                return False
    return True


def _query(question: Question, case: Case, hidden: Passes, seed: int) -> Query:
    def judge(point: Array) -> Array | None:
        candidates = case.region.representable(point, question.network.input_type), case.region.project(point)
        return next((one for one in candidates if one is not None and question.is_satisfied_by(one)), None)

    layers = question.layers(case)
    has_hinges = len(layers) > len(hidden.layers)
    passes = Passes(layers, hidden.inputs) if has_hinges else hidden.with_output(layers[-1])
    return Query(layers, passes, case.region, case.groups, judge, seed)
