"""The sound form of Christoffel strengthening: bound every side of a cut, and report the weakest.

A cut on all variables at once gains nothing, since the old moments meet one of its sides. The sublevel set of a
single variable is an interval, and the product of the ends of each piece excludes them from all three.
"""

from dataclasses import dataclass, field

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.pop.evidence import ProblemEvidence, SplitEvidence, pieces
from nnverify.pop.problem import CONTINUOUS, Problem
from nnverify.prover.polynomial.relaxing import Outcome, bound_problem

_HALF_WIDTH = 0.4  # in standard deviations: the sublevel set 1 + (x - mean)^2 / variance <= 1.16
_LEAST_SPREAD = 1e-3  # of a variable's range
_NARROWEST = 1e-9


@dataclass
class _Piece:
    problem: Problem
    outcome: Outcome
    bound: float
    cut: tuple[int, tuple[float, ...]] = (0, ())
    parts: list["_Piece"] = field(default_factory=list)

    def evidence(self) -> ProblemEvidence:
        if not self.parts:
            return self.outcome.evidence
        return SplitEvidence(self.outcome.evidence, *self.cut, tuple(part.evidence() for part in self.parts))


def bound_by_splitting(
    problem: Problem, first: Outcome, rounds: int, solver: str, deadline: Deadline
) -> tuple[float, ProblemEvidence]:
    """Split the piece with the highest bound, up to `rounds` times. Return the highest bound and its evidence."""
    root = _Piece(problem, first, first.bound)
    leaves = [root]
    for _ in range(rounds):
        weakest = max(leaves, key=lambda piece: piece.bound)
        if deadline.passed or (cut := _cut(weakest)) is None:
            break
        weakest.cut = cut
        for part in pieces(weakest.problem, *cut):
            outcome = bound_problem(part, first.relaxation, solver, deadline)
            weakest.parts.append(_Piece(part, outcome, min(outcome.bound, weakest.bound)))
        leaves = [piece for piece in leaves if piece is not weakest] + weakest.parts
    return max(piece.bound for piece in leaves), root.evidence()


def _cut(piece: _Piece) -> tuple[int, tuple[float, ...]] | None:
    """Return a cut on the variable whose variance is largest for its range, or None if all variances are small."""
    problem, outcome = piece.problem, piece.outcome
    moments = outcome.relaxed.second_moments(outcome.solution, np.arange(problem.size + 1))
    spread = np.sqrt(np.maximum(moments.diagonal()[1:] - moments[0, 1:] ** 2, 0))
    shares = spread / np.maximum(problem.upper - problem.lower, _NARROWEST)
    k = int(np.argmax(shares)) if problem.size else 0
    if not problem.size or not shares[k] > _LEAST_SPREAD:
        return None
    if problem.kinds[k] != CONTINUOUS:
        return k, ()
    edges = moments[0, k + 1] + _HALF_WIDTH * spread[k] * np.array([-1, 1])
    return k, tuple(np.clip(edges, problem.lower[k], problem.upper[k]).tolist())
