"""Branch and bound on Bernstein coefficients, where rounding keeps the moment relaxations from closing the gap."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.pop.bernstein import BernsteinBox
from nnverify.pop.evidence import UNCUT, BernsteinEvidence
from nnverify.pop.problem import Problem
from nnverify.prover.bab.loop import BestFirst, branch_and_bound
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Answer
from nnverify.prover.polynomial.zooming import CLOSED

_MOST_CUTS, _MOST_COEFFICIENTS = 20_000, 4_000_000  # the second bounds the memory of the pieces that wait
_DEEPEST = 60  # halvings of one variable, after which floats cannot tell the pieces apart
_LEAST_GAP = 1e-9  # of the objective's size or of 1, where the optimum is zero


class _Piece(NamedTuple):
    bound: float
    number: int
    depth: int
    box: BernsteinBox


class _Subdivision:
    """The bounder of the search. It halves the free variables in turn, until the highest bound is attained."""

    def __init__(self, problem: Problem, search: PointSearch, deadline: Deadline) -> None:
        self.whole, self.search, self.deadline = BernsteinBox.whole(problem), search, deadline
        self.free = np.flatnonzero(problem.lower < problem.upper).tolist()
        self.least_gap = _LEAST_GAP * min(1.0, np.abs(problem.objective.value).sum())
        self.cuts = dict[int, tuple[int, list[int]]]()  # by a piece's number: its axis, and the numbers of its halves
        self.last_bound = -np.inf  # of the piece at which the search has ended

    @property
    def size(self) -> int:
        return len(self.cuts)

    def batch_size(self, waiting: int) -> int:
        return 1

    def children(self, parents: list[list[_Piece]]) -> list[list[_Piece]] | None:
        (((bound, number, depth, box),),), search = parents, self.search
        if self.size.bit_count() == 1:  # a local search is costly, so it runs only at powers of two
            search.improve([(np.array(box.lower, float) + np.array(box.upper, float)) / 2], self.deadline, searches=1)
        is_closed = search.value > -np.inf and bound - search.value <= CLOSED * abs(search.value) + self.least_gap
        if is_closed or bound == self.whole.beyond or depth >= _DEEPEST * len(self.free):
            self.last_bound = bound
            return None
        axis, numbers = self.free[depth % len(self.free)], [2 * self.size + 1, 2 * self.size + 2]
        self.cuts[number] = axis, numbers
        return [[_Piece(half.bound(), child, depth + 1, half) for child, half in zip(numbers, box.halves(axis))]]


def subdivided(problem: Problem, answer: Answer, search: PointSearch, deadline: Deadline) -> Answer:
    """Return the answer with a better bound, if halving the box gives one. The points that turn up go to `search`."""
    bounder = _Subdivision(problem, search, deadline)
    whole = bounder.whole
    size = sum(form.numerators.size for form in (whole.objective, *whole.constraints))
    frontier = BestFirst([_Piece(whole.bound(), 0, 0, whole)])
    branch_and_bound(bounder, frontier, deadline, min(_MOST_CUTS, _MOST_COEFFICIENTS // size))
    if not (bound := max(bounder.last_bound, frontier.highest)) < answer.bound:
        return answer
    evidence = BernsteinEvidence(np.fromiter(_in_preorder(bounder.cuts), int))
    return replace(answer, bound=bound, evidence=evidence, name="bernstein")


def _in_preorder(cuts: dict[int, tuple[int, list[int]]]) -> Iterator[int]:
    pending = [0]
    while pending:
        axis, halves = cuts.get(pending.pop(), (UNCUT, []))
        pending += halves[::-1]
        yield axis
