"""Branch and bound with beta-CROWN bounds: show that some row is negative everywhere on a region."""

import time
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.deadlines import Deadline
from nnverify.network.layers import curved_names
from nnverify.proof.alpha_crown import Slopes, alpha_crown_bounds
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.tree import LEAF, children, joined_nodes
from nnverify.prover.bab.loop import DepthFirst, branch_and_bound
from nnverify.prover.bab.splits import Splitter, cuts_inputs
from nnverify.prover.bab.tree import GrowingTree, Settle, Visit
from nnverify.prover.threads import each_on_threads, thread_count
from nnverify.solvers import costs
from nnverify.solvers.linear.programme import solve_leaf
from nnverify.solvers.linear.slopes import OptimisedSlopes, alpha_crown, crown_slopes
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork

_BATCH_GROWTH = 4
_COUNTED_BATCH = 16
_LEAST_BATCH_SECONDS, _MOST_BATCH_SECONDS = 0.1, 0.6
_BATCH_TIME = 0.05  # of the time left, within those limits
_BATCH_ENTRIES = 2**17
_SHARE_ENTRIES = 2**13  # with fewer for each thread, they would only wait for Python's lock
_STACK_BYTES = 2**30
_BYTES_PER_INPUT, _BYTES_PER_NEURON = 16, 21  # of a node on the stack
_INPUT_CUT_STEPS, _NEURON_CUT_STEPS, _MIXTURE_STEPS = 6, 4, 12  # of alpha-CROWN at each node, which starts warm
_FEWEST_FOR_ZONOTOPES = 800  # neurons; zonotopes cost a quarter as much as CROWN, and are a little looser
_HUGE_MULTIPLIER = 1e9
# Neurons times variables. Up to this, new pre-activation bounds cost a node no more than a few runs of alpha-CROWN.
_MOST_TIGHTENED = 200_000


@dataclass(frozen=True)
class _Batch:
    """Open nodes, each with the slopes to start from and the cut that it is to get."""

    numbers: Array
    nodes: NeuronBounds
    slopes: Slopes
    axes: Array
    positions: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, items: Array | slice) -> "_Batch":
        return _Batch(
            self.numbers[items], self.nodes[items], self.slopes[items], self.axes[items], self.positions[items]
        )

    @staticmethod
    def joined(parts: list["_Batch"]) -> "_Batch":
        return _Batch(
            numbers=np.concatenate([part.numbers for part in parts]),
            nodes=joined_nodes([part.nodes for part in parts]),
            slopes=Slopes.joined([part.slopes for part in parts]),
            axes=np.concatenate([part.axes for part in parts]),
            positions=np.concatenate([part.positions for part in parts]),
        )


@dataclass(frozen=True)
class _Outcome:
    """The result of bounding nodes: the closed ones with their proofs, and the others with the highest bound last."""

    closed: Array
    slopes: Slopes
    bounds: Array
    rest: _Batch
    points: Array


def _tightens_each_node(size: costs.NetworkSize) -> bool:
    return len(size.unstable) > 1 and size.neurons * (size.inputs + size.neurons) <= _MOST_TIGHTENED


def _with_contradictions(tuned: OptimisedSlopes, nodes: NeuronBounds) -> OptimisedSlopes:
    """Return slopes that close the nodes with a contradictory split.

    A neuron that is split off, and whose z is then found positive, is left with the range from zero to zero.
    Its node is empty, which CROWN shows again under a huge multiplier of that split.
    """
    leading = (len(tuned.values),)
    is_contradicted = (joined(nodes.lower, leading) == 0) & (joined(nodes.upper, leading) == 0)
    if not (is_empty := is_contradicted.any(axis=1)).any():
        return tuned
    below = np.where(is_empty[:, None], crown_slopes(nodes, tuned.slopes.mixtures).below, tuned.slopes.below)
    extra = np.where(is_empty[:, None], np.where(is_contradicted, -_HUGE_MULTIPLIER, 0), tuned.slopes.extra)
    slopes = Slopes(tuned.slopes.mixtures, below, extra.astype(np.float32))
    return replace(tuned, slopes=slopes, values=np.where(is_empty, -np.inf, tuned.values))


class LinearBranching:
    """The search on the outputs of `passes`. If they are `is_tied` at zero, splitting inputs would never end."""

    def __init__(
        self,
        passes: Passes,
        root: NeuronBounds,
        visit: Visit,
        settle: Settle,
        deadline: Deadline,
        is_tied: bool = False,
    ) -> None:
        self.network = ReducedNetwork(passes, root, with_outputs=True)
        self.root = root
        self.rows = passes.layers[-1].layer
        self.visit = visit
        self.settle = settle
        self.deadline = deadline
        self.inputs = len(root.domain.lower)
        self.neurons = sum(end.size for end in root.lower)
        size = costs.NetworkSize.of_ranges(root)
        self.cuts_inputs = cuts_inputs(root.domain)
        self.steps = _NEURON_CUT_STEPS if self.rows.size == 1 else _MIXTURE_STEPS
        if self.cuts_inputs:
            self.steps = _INPUT_CUT_STEPS
        self.splitter = Splitter(self.network, root, self.cuts_inputs, is_tied)
        tighten = self.cuts_inputs or _tightens_each_node(size)
        self.tree = GrowingTree(tighten, by_zonotopes=self.cuts_inputs and size.neurons > _FEWEST_FOR_ZONOTOPES)
        self.is_stopped = self.is_stuck = self._is_counted = False
        self._batch = 1  # parents for each thread

    def run(self, start: Slopes, most_nodes: float = np.inf) -> bool:
        """Search, and return whether every leaf was closed."""
        self._is_counted = most_nodes < np.inf
        frontier = DepthFirst(self._recorded([self._bounded(np.zeros(1, int), self.root[None], start)]))
        is_done = not self.is_stopped and branch_and_bound(self, frontier, self.deadline, most_nodes)
        return is_done and not self.is_stuck

    @property
    def size(self) -> int:
        return self.tree.size

    def batch_size(self, waiting: int) -> int:
        """Return how many parents to split next. With a long stack, single nodes go deep at once so that it shrinks."""
        if waiting * (_BYTES_PER_INPUT * self.inputs + _BYTES_PER_NEURON * self.neurons) > _STACK_BYTES:
            self._batch = 1
        return self._batch * thread_count()

    def children(self, parents: list[_Batch]) -> list[_Batch] | None:
        began, batch = time.monotonic(), _Batch.joined(parents)
        numbers = self.tree.cut(batch.numbers, batch.axes, batch.positions).reshape(-1, 2)
        shares = np.array_split(np.arange(len(batch)), self._share_count(len(batch)))
        still_open = self._recorded(each_on_threads(self._split, [(batch[share], numbers[share]) for share in shares]))
        self._adapt_batch(len(shares[0]) / (time.monotonic() - began + NEAR_ZERO))
        return None if self.is_stopped else still_open

    def _adapt_batch(self, parents_per_second: float) -> None:
        """Fit the batch to the speed.

        With a limit on nodes, ignore the clock, so that every run makes the same tree.
        """
        seconds = np.clip(_BATCH_TIME * self.deadline.remaining, _LEAST_BATCH_SECONDS, _MOST_BATCH_SECONDS)
        in_time = _COUNTED_BATCH if self._is_counted else int(parents_per_second * seconds)
        self._batch = max(1, min(in_time, _BATCH_GROWTH * self._batch, _BATCH_ENTRIES // (self.inputs + self.neurons)))

    def _share_count(self, parents: int) -> int:
        return max(1, min(parents, thread_count(), parents * (self.inputs + self.neurons) // _SHARE_ENTRIES))

    def _split(self, task: tuple[_Batch, Array]) -> _Outcome:
        """Split parents and bound their children, given with their numbers.

        It changes nothing, so threads may run it.
        """
        parents, numbers = task
        with np.errstate(all="ignore"):
            nodes = children(parents.nodes, parents.axes, parents.positions, self.tree.tighten, self.tree.by_zonotopes)
        return self._bounded(numbers.ravel(), nodes, parents.slopes[np.arange(len(parents)).repeat(2)])

    def _bounded(self, numbers: Array, nodes: NeuronBounds, start: Slopes) -> _Outcome:
        tuned = alpha_crown(self.network, nodes, start, self.steps, self.deadline, goal=0.0)
        tried = _with_contradictions(tuned, nodes) if self.tree.tighten else tuned
        bounds = np.full(len(numbers), np.inf)
        if np.any(is_promising := tried.values < 0):
            bounds[is_promising] = alpha_crown_bounds(nodes[is_promising], self.rows, tried.slopes[is_promising])
        is_closed = bounds < 0
        order = np.flatnonzero(~is_closed)[np.argsort(tuned.values[~is_closed])]
        nodes, rest = nodes[order], tuned[order]
        points = np.concatenate([rest.points, nodes.domain.enclosure()[0]]) if self.cuts_inputs else rest.points
        batch = _Batch(numbers[order], nodes, rest.slopes, *self.splitter.cuts(nodes, rest))
        return _Outcome(numbers[is_closed], tried.slopes[is_closed], bounds[is_closed], batch, points)

    def _recorded(self, outcomes: list[_Outcome]) -> list[_Batch]:
        """Record the closed nodes, solve the leaves, and return the nodes that are still to be split."""
        for outcome in outcomes:
            if len(outcome.closed):
                self.tree.close_linear(outcome.closed, outcome.slopes, outcome.bounds)
        if len(points := np.concatenate([outcome.points for outcome in outcomes])):
            self.is_stopped = self.visit(points)
        rests = [outcome.rest for outcome in outcomes]
        for rest in rests:
            for k in np.flatnonzero(rest.axes == LEAF):
                if self.is_stopped or not self._is_solved(rest.numbers[k : k + 1], rest.nodes[[k]]):
                    self.is_stuck = True
        return [rest[rest.axes != LEAF] for rest in rests if np.any(rest.axes != LEAF)]

    def _is_solved(self, number: Array, node: NeuronBounds) -> bool:
        """Try to close a node that has nothing left to split: by its linear programme, and at a tie exactly."""
        if self.deadline.passed or curved_names(node.layers):
            return False
        if (leaf := solve_leaf(node[0], self.rows, self.deadline)) is None:
            return False
        slopes, point = leaf
        bounds = alpha_crown_bounds(node, self.rows, slopes)
        if bounds[0] < 0:
            self.tree.close_linear(number, slopes, bounds)
            return True
        if not self.visit(point[None]) and (tie := self.settle(node)) is not None:
            self.tree.close_exactly(int(number[0]), tie)
            return True
        self.is_stopped = self.visit(point[None])
        return False
