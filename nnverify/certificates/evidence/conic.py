"""What proves a bound on a problem, as plain data, and how to prove it again without a solver."""

import itertools
from dataclasses import asdict
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import CONTINUOUS, Constraints, Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.pop.relaxations.handelman import Handelman
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.polya import Polya
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import OnSubsets
from nnverify.proof.multipliers.conic import conic_bound

Evidence = dict[str, Any]  # JSON values and NumPy arrays
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Shor, Lasserre, Heuristic, OnSubsets, Polya, Handelman)}


def conic_evidence(relaxation: Any, multipliers: Array) -> Evidence:
    return {
        "kind": "conic",
        "relaxation": type(relaxation).__name__,
        "settings": asdict(relaxation),
        "multipliers": multipliers,
    }


def pieces(problem: Problem, variable: int, edges: list[float]) -> list[Problem]:
    """Problems that cover this one: a discrete variable at each value, or a continuous one between the edges."""
    lower, upper = problem.lower[variable], problem.upper[variable]
    if not (variable >= 0 and np.isfinite([lower, *edges, upper]).all()):
        raise InputError("a split needs a variable with a finite range")
    x, ends = Polynomials.monomials([variable + 1]), sorted([lower, *edges, upper])
    if problem.kinds[variable] != CONTINUOUS:
        rows = [(x - lower) * (lower - x), (x - upper) * (upper - x)]
    else:
        rows = [(x - low) * (high - x) for low, high in itertools.pairwise(ends)]
    return [problem.with_constraints(Constraints("piece", row.merged())) for row in rows]


def proved_maximum(problem: Problem, evidence: Evidence) -> float:
    if evidence["kind"] == "split":
        parts = zip(pieces(problem, int(evidence["variable"]), evidence["edges"]), evidence["parts"], strict=True)
        return min(proved_maximum(problem, evidence["whole"]), max(proved_maximum(*part) for part in parts))
    relaxation: Relaxation = _KINDS[evidence["relaxation"]](**evidence["settings"])
    return conic_bound(relaxation.relax(problem).program, evidence["multipliers"]) if relaxation.is_sound else np.inf
