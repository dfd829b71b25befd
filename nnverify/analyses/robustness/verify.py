"""`verify`: does any input satisfy a VNN-LIB property?"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnverify.analyses.robustness.query import Query
from nnverify.arrays import Array
from nnverify.certificates.archive import Certificate
from nnverify.certificates.claims.cases import Case, cases_of
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.proof.layers import weight_count
from nnverify.readers.models.load import load
from nnverify.readers.properties.vnnlib import Property, read_property
from nnverify.resources import Deadline, checked_seed, one_pool, one_thread
from nnverify.search.branching.linear_nodes import FEW_INPUTS
from nnverify.solvers.passes import Passes
from nnverify.storage import PathLike


@dataclass(frozen=True, repr=False)
class VerifyResult:
    """`verdict` is "sat" (`witness` is a counterexample, with the model's `outputs` there), "unsat" (proved: there is
    none), "timeout" or "unknown" (the property is too close to call in floating point)."""

    verdict: str
    witness: Array | None
    outputs: Array | None
    seconds: float
    _certificate: Certificate | None = field(compare=False)

    def save(self, path: PathLike) -> None:
        """Write a certificate of "sat" or "unsat", for `nnverify check`."""
        if self._certificate is None:
            reason = (
                "the search tree was too large to keep" if self.verdict == "unsat" else f"the verdict is {self.verdict}"
            )
            raise InputError(f"there is no certificate: {reason}")
        self._certificate.save(path)

    def __repr__(self) -> str:
        return f"VerifyResult({self.verdict}, {self.seconds:.2f} s)"


def verify(
    model: Any,
    spec: PathLike,
    *,
    timeout: float | None = 300,
    seed: int = 0,
    input_shape: Sequence[int] | None = None,
    progress: Callable[[str], None] | None = None,
) -> VerifyResult:
    """Decide whether an input satisfies the VNN-LIB 1.0 file `spec`, within `timeout` seconds.

    `model` is a path, a `Network` or a `torch.nn.Module`. `input_shape` is as in `load`.
    `progress` is called with a short text at each stage.
    """
    began, deadline, seed = time.monotonic(), Deadline(timeout), checked_seed(seed)
    network, stated = load(model, input_shape), read_property(spec)
    cases, queries = cases_of(stated, network), list[Query]()
    with one_thread() if weight_count(network.layers) < 100_000 else one_pool():
        for case in cases:
            if deadline.passed or any(query.witness is not None for query in queries[-1:]):
                break
            queries.append(_first_look(network, stated, case, deadline, seed))
        _decide(queries, deadline, progress or (lambda text: None))
    witness = next((query.witness for query in queries if query.witness is not None), None)
    proof: dict[str, Any] | None = None
    if witness is not None:
        verdict, proof = "sat", {"witness": witness}
    elif len(queries) == len(cases) and all(query.refuted for query in queries):
        verdict = "unsat"
        if not any(piece["kind"] == "too large" for query in queries for piece in query.evidence.values()):
            proof = {
                "cases": [
                    {"presolves": q.presolves, "groups": [q.evidence[g] for g in range(len(q.groups))]} for q in queries
                ]
            }
    else:
        verdict = "timeout" if deadline.passed else "unknown"
    certificate = (
        None
        if proof is None
        else Certificate("verify", network.sha256, {"property": stated.text, "verdict": verdict}, proof)
    )
    outputs = None if witness is None else network.replay(witness[None])[0]
    return VerifyResult(verdict, witness, outputs, time.monotonic() - began, certificate)


def _first_look(network: Network, stated: Property, case: Case, deadline: Deadline, seed: int) -> Query:
    def judge(point: Array) -> Array | None:
        for witness in (case.region.representable(point, network.input_type), case.region.project(point)):
            if witness is not None and stated.satisfied_by(
                witness, network.replay(witness[None])[0], network(witness)[0]
            ):
                return witness
        return None

    layers = case.layers(network)
    query = Query(layers, Passes(layers, network.input_size), case.region, case.groups, judge, seed)
    query.linear(deadline, backward=False)
    _attack(query, deadline, 1e9)
    return query


def _attack(query: Query, deadline: Deadline, work: float) -> None:
    """With about this many multiplications."""
    points = work / (weight_count(query.layers) + 100 * (query.region.size + sum(layer.size for layer in query.layers)))
    samples = int(min(points / 3, 20_000)) if query.region.outer.free <= 3 * FEW_INPUTS else 0
    query.attack(
        deadline, int(np.clip(points / 100 / max(1, len(query.open)), 1, 200)), 50 if points > 500 else 15, samples
    )


def _decide(queries: list[Query], deadline: Deadline, progress: Callable[[str], None]) -> None:
    def wide(query: Query) -> bool:
        return query.region.outer.free > FEW_INPUTS

    horizon = min(deadline.remaining, 300)
    stages: list[tuple[str, Callable[[Query], None]]] = [
        ("linear bounds", lambda query: query.optimised(deadline, 10)),
        ("linear bounds", lambda query: query.linear(deadline.share(0.5))),
        ("optimised linear bounds", lambda query: query.optimised(deadline, 25)),
        ("attack", lambda query: _attack(query, deadline.share(0.1), 5e9)),
        ("tighter ranges", lambda query: query.linear(deadline.share(0.4), 3e9 * horizon) if wide(query) else None),
        ("optimised linear bounds", lambda query: query.optimised(deadline, 60) if wide(query) else None),
        ("semidefinite bounds", lambda query: query.semidefinite(deadline.share(0.6), False) if wide(query) else None),
    ]
    for text, stage in stages:
        for query in queries:
            if deadline.passed or any(other.witness is not None for other in queries):
                return
            if query.open:
                progress(text)
                stage(query)
    pending = sorted(
        ((query, group) for query in queries for group in query.open), key=lambda item: -item[0].attained[item[1]]
    )
    for done, (query, group) in enumerate(pending):
        progress(f"branching, part {done + 1} of {len(pending)}")
        query.branch(group, deadline)
        if deadline.passed or query.witness is not None:
            return
