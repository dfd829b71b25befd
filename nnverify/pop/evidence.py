"""Evidence for an upper bound on a polynomial problem: a relaxation to rebuild, and its multipliers."""

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arrays import Integers, Vector
from nnverify.pop.bernstein import BernsteinBox
from nnverify.pop.frames import Frame
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import CONTINUOUS, Constraints, Problem
from nnverify.pop.relaxations.handelman import Handelman
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.lipopt import LipOpt
from nnverify.pop.relaxations.polya import Polya
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import OnSubsets
from nnverify.pop.relaxations.term_sparse import TermSparse
from nnverify.proof.conic.duality import conic_bound, term_bound

UNCUT = -1
FixedRelaxation = Shor | Lasserre | Heuristic | OnSubsets | Polya | Handelman | TermSparse | LipOpt


@dataclass(frozen=True)
class ConicEvidence:
    """One multiplier per row of the relaxation's program."""

    KIND: ClassVar = "conic"
    relaxation: FixedRelaxation
    multipliers: Vector

    def bound(self, problem: Problem, arithmetic: Arithmetic = FLOATS) -> float:
        if not self.relaxation.is_sound:
            return np.inf
        return arithmetic.run(conic_bound, self.relaxation.relax(problem).program, self.multipliers)


@dataclass(frozen=True)
class TermwiseEvidence:
    """Each term of the objective is at most its coefficient times the limits of its atoms."""

    KIND: ClassVar = "ranges"

    def bound(self, problem: Problem, arithmetic: Arithmetic = FLOATS) -> float:
        terms = problem.objective
        return term_bound(terms.value, terms.error, problem.limits[terms.atoms], terms.term_degrees == 0)


@dataclass(frozen=True)
class SplitEvidence:
    """Evidence for the `whole` problem, and for each of its `pieces`. The better of the two bounds counts."""

    KIND: ClassVar = "split"
    whole: ConicEvidence
    variable: int
    edges: tuple[float, ...]
    parts: tuple["ProblemEvidence", ...]

    def bound(self, problem: Problem, arithmetic: Arithmetic = FLOATS) -> float:
        parts = zip(self.parts, pieces(problem, self.variable, self.edges), strict=True)
        return min(
            self.whole.bound(problem, arithmetic), max(evidence.bound(piece, arithmetic) for evidence, piece in parts)
        )


@dataclass(frozen=True)
class FramedEvidence:
    """Evidence for the problem in other coordinates.

    There the box is wide, so a leftover on a moment may cost less if the Gram matrices take it up, as they must for
    unbounded variables.
    """

    KIND: ClassVar = "framed"
    frame: Frame
    inside: ConicEvidence

    def bound(self, problem: Problem, arithmetic: Arithmetic = FLOATS) -> float:
        if not self.inside.relaxation.is_sound:
            return np.inf
        return arithmetic.run(FramedEvidence._bound_in_other_coordinates, self, problem, arithmetic)

    def _bound_in_other_coordinates(self, problem: Problem, arithmetic: Arithmetic) -> float:
        program = self.inside.relaxation.relax(self.frame.applied(problem)).program
        unlimited = replace(program, limits=np.where(program.limits > 1, np.inf, program.limits))
        return min(arithmetic.run(conic_bound, choice, self.inside.multipliers) for choice in (program, unlimited))


@dataclass(frozen=True)
class InfeasibilityEvidence:
    """Evidence that no point is feasible: a range is empty, or zero is negative at every feasible point."""

    KIND: ClassVar = "empty"
    zero: ConicEvidence

    def bound(self, problem: Problem, arithmetic: Arithmetic = FLOATS) -> float:
        is_empty = np.any(problem.lower > problem.upper) or self.zero.bound(without_objective(problem), arithmetic) < 0
        return -np.inf if is_empty else np.inf


@dataclass(frozen=True)
class BernsteinEvidence:
    """A tree that halves the box. `axes` has each piece's variable, or `UNCUT`, before those of its two halves."""

    KIND: ClassVar = "bernstein"
    axes: Integers

    def bound(self, problem: Problem, arithmetic: Arithmetic = FLOATS) -> float:
        """Return the highest bound of a leaf. It is computed in integers, whatever the arithmetic."""
        pending, highest = [BernsteinBox.whole(problem)], -np.inf
        for axis in self.axes.tolist():
            if not (pending and UNCUT <= axis < problem.size):
                raise ValueError("its cuts do not form a tree")
            if axis == UNCUT:
                highest = max(highest, pending.pop().bound())
            else:
                pending.extend(pending.pop().halves(axis)[::-1])
        return np.inf if pending else highest


ProblemEvidence = (
    TermwiseEvidence | ConicEvidence | SplitEvidence | FramedEvidence | InfeasibilityEvidence | BernsteinEvidence
)


def without_objective(problem: Problem) -> Problem:
    return replace(problem, objective=Polynomials.constants(0.0))


def pieces(problem: Problem, variable: int, edges: tuple[float, ...]) -> list[Problem]:
    """Return problems that cover this one: a discrete variable at each value, or a continuous one between the edges."""
    lower, upper = problem.lower[variable], problem.upper[variable]
    if not np.isfinite([lower, *edges, upper]).all():
        raise ValueError("a split needs a variable with a finite range")
    x = Polynomials.monomials([variable + 1])
    ends = sorted([lower, *edges, upper])
    if problem.kinds[variable] != CONTINUOUS:
        rows = [(x - lower) * (lower - x), (x - upper) * (upper - x)]
    else:
        rows = [(x - low) * (high - x) for low, high in itertools.pairwise(ends)]
    return [problem.with_constraints(Constraints("piece", row.merged())) for row in rows]
