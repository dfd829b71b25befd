"""Solve a hierarchy level by level, each from the one below ("A multilevel analysis of the Lasserre hierarchy")."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.pop.moments import Localiser, Relaxed
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.proof.conic.program import Blocks, Solution, Status
from nnverify.prover.polynomial.feasible import PointSearch, sampled_points
from nnverify.prover.polynomial.relaxing import Outcome, bound_problem

_MET = 1e-6


@dataclass(frozen=True)
class Multilevel:
    """Solve the lower orders or levels of `relaxation` first, and stop as soon as a feasible point meets the bound.

    With `warm`, each solve starts from the prolongated solution of the one before. Its point is the best that a
    local search has found or, without `searched`, the rounded mean as in the paper.
    """

    relaxation: Lasserre | Sublevel
    warm: bool = True
    searched: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.relaxation, Lasserre | Sublevel) or getattr(self.relaxation, "rule", "") == "adaptive":
            raise InputError("only lasserre, and sublevel with a fixed rule, have levels to climb")

    def levels(self, problem: Problem) -> list[Relaxation]:
        top = self.relaxation
        if isinstance(top, Lasserre):
            return [replace(top, order=order) for order in range(problem.least_order, top.order + 1)]
        return [replace(top, level=level) for level in dict.fromkeys([0, *range(4, top.level, 2), top.level])]

    def best_level(self, problem: Problem, solver: str, deadline: Deadline, search: PointSearch) -> Outcome:
        """Solve the levels from the lowest up, and return the outcome with the least bound."""
        self.relaxation.require_room(problem)
        outcomes: list[Outcome] = []
        start = None
        for relaxation in self.levels(problem):
            outcomes.append(last := bound_problem(problem, relaxation, solver, deadline, start=start))
            mean = sampled_points(problem, last.relaxed, last.solution, 1, 0)[0]
            search.improve([mean], deadline, searches=1 if self.searched else 0)
            if deadline.passed or search.value >= last.bound - _MET * max(1.0, abs(search.value)):
                break
            point = search.point if self.searched and len(search.point) else search.rounded(mean)
            start = partial(prolongated, last, point) if self.warm else None
        return min(reversed(outcomes), key=lambda outcome: outcome.bound)


def prolongated(coarse: Outcome, point: Array, fine: Relaxed) -> Solution:
    """Return a feasible warm start: the moments of a feasible point, and the coarse multipliers padded with zeros."""
    moments = fine.problem.atoms_at(point)[fine.monomials].prod(axis=1)
    factor = np.concatenate([[1.0], point])[: fine.program.order, None]
    return Solution(Status.INACCURATE, _padded_multipliers(coarse, fine), coarse.solution.estimate, moments, factor)


def _key(monomial: list[int]) -> tuple[int, ...]:
    return tuple(filter(None, monomial))


def _padded_multipliers(coarse: Outcome, fine: Relaxed) -> Array:
    old = coarse.solution.multipliers
    program = coarse.relaxed.program
    new = np.eye(1, fine.program.rows)[0]
    pieces = [(block, Blocks(start, 1, len(block.basis)).matrices(old)[0]) for start, block in coarse.relaxed.blocks]
    for label, row in coarse.relaxed.rows.items():
        if label in fine.rows:
            new[fine.rows[label]] = old[row]
        elif row > program.equalities:
            pieces.append((Localiser(label[0], np.zeros((1, 1), int)), old[row : row + 1, None]))
    if program.order and not fine.program.order:
        gram = -program.quadratic((old @ program.matrix)[program.moments :])
        atoms = np.arange(program.order)
        for part in np.split(atoms, [1]) if fine.problem.is_even else [atoms]:
            pieces.append((Localiser(0, part[:, None]), gram[np.ix_(part, part)]))
    holders: dict[tuple[int, tuple[int, ...]], list[tuple[int, dict[tuple[int, ...], int]]]] = {}
    for start, block in fine.blocks:
        places = {_key(monomial): k for k, monomial in enumerate(block.basis.tolist())}
        for monomial in places:
            holders.setdefault((block.tag, monomial), []).append((start, places))
    for block, gram in pieces:
        monomials = list(map(_key, block.basis.tolist()))
        for start, places in holders.get((block.tag, monomials[-1]), []):
            if all(monomial in places for monomial in monomials):
                below, beside = np.tril_indices(len(monomials))
                index = np.array([places[monomial] for monomial in monomials])
                new[start + index[below] * (index[below] + 1) // 2 + index[beside]] += gram[below, beside]
                break
    return new
