"""Branch and bound on the inputs of a network that has only a few, in batches of cells."""

import math
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.cells import CellEvidence, cell_bounds, root_cells
from nnverify.proof.tree import children, joined_nodes
from nnverify.prover.bab.loop import BestFirst, branch_and_bound
from nnverify.prover.bab.tree import GrowingTree
from nnverify.prover.lipschitz.attempt import CLOSED, LEAST_GAIN, Attempt, Best
from nnverify.solvers import costs

_MOST_INPUTS, _MOST_DEFAULT_INPUTS = 6, 3  # with and without a time limit
_DEFAULT_WORK = costs.seconds(6)  # for all targets together
_PASSES_PER_CELL, _FIRST_CELLS = 60, 256
_BATCH, _BATCHES = 32, 4  # cells that stay together in the frontier, and how many such batches are split at once
_MOST_ENTRIES = 2**25  # of the open cells' ranges
_TIME_SHARE = 0.5
_STALLED = 4  # doublings of the cells without any gain
_NARROWEST = 2.0**-40  # of the first cell's width
_REACH = 64  # times the distance of a usual kink from the origin


def has_few_inputs(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether there are few enough inputs, and time for the first cells of each open target."""
    free = _free_inputs(attempt)
    fits = _FIRST_CELLS * _cell_work(attempt) * len(attempt.open) < costs.budget(deadline, _DEFAULT_WORK)
    return 0 < free <= (_MOST_INPUTS if deadline.is_set else _MOST_DEFAULT_INPUTS) and attempt.size.depth > 0 and fits


def _free_inputs(attempt: Attempt) -> int:
    problem = attempt.problem
    return problem.inputs if problem.bounds is None else problem.bounds.domain.free


def _cell_work(attempt: Attempt) -> float:
    rows = attempt.problem.layers[-1].size if attempt.problem.joint else 1
    return _PASSES_PER_CELL * rows * costs.round_trip(attempt.size)


def split_inputs(attempt: Attempt, deadline: Deadline) -> None:
    """Bound each open target on ever smaller cells."""
    if _free_inputs(attempt) > _MOST_DEFAULT_INPUTS and (attempt.is_on_region or attempt.has_only_relus):
        deadline = deadline.share(_TIME_SHARE)  # splits of neurons may do better, so they get the rest
    most = np.inf if deadline.is_set else _DEFAULT_WORK / _cell_work(attempt) / len(attempt.open)
    for target, share in attempt.shares(deadline):
        if deadline.is_set or attempt.can_gain(target):
            with attempt.timed([target], "input splits"):
                _CellSearch(attempt, target, share).run(most)


@dataclass(frozen=True)
class _Batch:
    """Some cells, each with its tree, its number there and its bound."""

    trees: Array
    numbers: Array
    cells: NeuronBounds
    bounds: Array

    @property
    def bound(self) -> float:
        return float(self.bounds.max())

    def __getitem__(self, items: Array) -> "_Batch":
        return _Batch(self.trees[items], self.numbers[items], self.cells[items], self.bounds[items])


class _CellSearch:
    """The search for one target, which always halves the cells with the highest bounds."""

    def __init__(self, attempt: Attempt, target: int, deadline: Deadline) -> None:
        self.attempt, self.target, self.deadline = attempt, target, deadline
        self.problem = problem = attempt.problem.only([target])
        first = problem.layers[0]
        distances = np.abs(first.bias.mid) / (first.reach([np.ones(problem.inputs)]) + NEAR_ZERO)
        self.reach = _REACH * (float(np.median(distances)) or 1.0)
        roots = root_cells(problem, self.reach)
        count = len(roots.domain.lower)
        self.trees = [GrowingTree(tighten=True) for _ in range(count)]
        self.whole = (roots.domain.upper - roots.domain.lower).max(axis=0) + NEAR_ZERO
        self.influence = roots.layers[0].sizes[0].backward(np.ones(first.size))  # of each input, on the first layer
        self.influence = np.maximum(self.influence, LEAST_GAIN * (self.influence @ self.whole) / self.whole + NEAR_ZERO)
        self.closed = 0.0  # the highest bound of a cell that is not split any further
        self.frontier = BestFirst([_Batch(np.arange(count), np.zeros(count, int), roots, cell_bounds(problem, roots))])

    @property
    def bound(self) -> float:
        return max(self.closed, self.frontier.highest)

    @property
    def size(self) -> int:
        return sum(tree.size for tree in self.trees)

    def batch_size(self, waiting: int) -> int:
        return _BATCHES

    def run(self, most_cells: float) -> None:
        """Search in rounds that double the cells, until the bound will do or has stopped falling."""
        size, history = self.attempt.size, [self.bound]
        while self.size < most_cells and len(self.frontier) * _BATCH * (size.inputs + size.neurons) < _MOST_ENTRIES:
            cells = min(max(_FIRST_CELLS, 2 * self.size), most_cells)
            is_over = branch_and_bound(self, self.frontier, self.deadline, cells) or self.size < cells
            history.append(self.bound)
            self._take()
            if is_over or not self._is_promising(history, most_cells):
                break

    def _is_promising(self, history: list[float], most_cells: float) -> bool:
        if len(history) > _STALLED and not history[-1] < history[-1 - _STALLED] * (1 - CLOSED):
            return False
        if self.deadline.is_set:
            return True
        # The gain of a doubling tends to grow, so the bound that is to come is judged by twice the last one.
        rate, best = history[-1] / history[-2], self.attempt.best[self.target].upper
        hoped = history[-1] * rate ** (2 * math.log2(most_cells / self.size))
        return self.attempt.can_gain(self.target) and rate < 1 - LEAST_GAIN and hoped < best * (1 - LEAST_GAIN)

    def _take(self) -> None:
        evidence = CellEvidence(self.reach, tuple(tree.cuts() for tree in self.trees))
        self.attempt.take(self.target, Best(self.bound, "input splits", evidence))

    def children(self, parents: list[list[_Batch]]) -> list[list[_Batch]] | None:
        """Halve the cells whose bounds are too high, and return the halves in batches of like bounds."""
        batch, goal = _joined(parents[0]), self.attempt.sufficient[self.target]
        lower, upper = batch.cells.domain.lower, batch.cells.domain.upper
        axes = ((upper - lower) * self.influence).argmax(axis=1)
        low, high = (end[np.arange(len(axes)), axes] for end in (lower, upper))
        is_cut = (batch.bounds > goal) & (high - low > _NARROWEST * self.whole[axes])
        self.closed = max(self.closed, batch.bounds[~is_cut].max(initial=0))
        if self.closed >= batch.bound or self.attempt.is_violated:
            self.closed = max(self.closed, batch.bound)
            return None
        batch, axes, positions = batch[is_cut], axes[is_cut], (low / 2 + high / 2)[is_cut]
        numbers = np.zeros((len(axes), 2), int)
        for tree in np.unique(batch.trees).tolist():
            of_tree = batch.trees == tree
            cut = self.trees[tree].cut(batch.numbers[of_tree], axes[of_tree], positions[of_tree])
            numbers[of_tree] = cut.reshape(-1, 2)
        cells = children(batch.cells, axes, positions, tighten=True)
        found = _Batch(batch.trees.repeat(2), numbers.ravel(), cells, cell_bounds(self.problem, cells))
        order = np.argsort(-found.bounds)
        self._visit(cells.domain.lower[order] / 2 + cells.domain.upper[order] / 2)
        count = np.count_nonzero(found.bounds > goal)
        self.closed = max(self.closed, found.bounds[order[count:]].max(initial=0))
        return [[found[order[start : min(start + _BATCH, count)]] for start in range(0, count, _BATCH)]]

    def _visit(self, middles: Array) -> None:
        points = middles[:, :-1] / middles[:, -1:] if self.problem.bounds is None else middles
        self.attempt.search.offer(points, np.full(len(points), self.target))
        self.attempt.settings.report(f"input splits, {self.size:,} cells")


def _joined(batches: list[_Batch]) -> _Batch:
    trees, numbers, bounds = (
        np.concatenate([getattr(batch, name) for batch in batches]) for name in ("trees", "numbers", "bounds")
    )
    return _Batch(trees, numbers, joined_nodes([batch.cells for batch in batches]), bounds)
