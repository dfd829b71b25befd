"""Branch and bound on neurons, with the range-cut relaxation at each node. A child starts from its parent's rows."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.certificates.evidence.rows import CutEvidence, SemidefiniteEvidence
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.multipliers.range_cuts import CutMultipliers
from nnverify.proof.trees import children, joined_nodes
from nnverify.resources import Deadline
from nnverify.search.branching.tree import GrowingTree, Visit
from nnverify.search.threads import each_on_threads, thread_count
from nnverify.solvers.sweeps.range_cuts import CutSweeps, batch_size
from nnverify.solvers.sweeps.settling import ROUNDS, Settled, settle_signs

_CHILD_AGE = 10  # a child steps as boldly as a new start does after this many sweeps
_WARM_PADDING = 0.5  # a child needs this share of the padding of a new start
_ROUNDS = tuple(replace(usual, padding=_WARM_PADDING * usual.padding) for usual in ROUNDS)
_QUICK_ROUNDS, _PATIENT_ROUNDS = _ROUNDS[:4], _ROUNDS[:5]
_MOST_PARENTS = 6  # that are split at once


@dataclass(frozen=True)
class _Node:
    number: int
    bounds: NeuronBounds
    sweeps: CutSweeps

    @property
    def estimate(self) -> float:
        return float(self.sweeps.estimates[0])


class SweepBranching:
    """Shows that the `mixture` of the rows is negative on the region of `root`."""

    def __init__(self, root: NeuronBounds, rows: Affine, mixture: Array, visit: Visit, deadline: Deadline) -> None:
        self.root = root
        self.rows = rows
        self.mixture = mixture
        self.visit = visit
        self.deadline = deadline
        self.tree = GrowingTree(tighten=False)
        self.neurons = np.flatnonzero(joined(root.phases().unstable))  # a neuron that is cut keeps its rows

    def run(self, start: CutSweeps, most_nodes: float = np.inf) -> bool:
        """Whether every leaf was closed. `start` has the root's sweeps, as its one item."""
        stack = [_Node(0, self.root, start)]
        batch = min(_MOST_PARENTS, batch_size(self.root) // 2) * thread_count()
        while stack:
            parents, stack = stack[-batch:], stack[:-batch]
            means = np.concatenate([parent.sweeps.mean_inputs() for parent in parents])
            if self.deadline.passed or self.tree.size > most_nodes or self.visit(means):
                return False
            neurons = [self._neuron_to_split(parent) for parent in parents]
            if None in neurons:
                return False
            stack += sorted(self._open_children(parents, np.array(neurons)), key=lambda child: child.estimate)
        return True

    def _neuron_to_split(self, node: _Node) -> int | None:
        lower, upper = joined(node.bounds.lower)[self.neurons], joined(node.bounds.upper)[self.neurons]
        can_be_cut = (lower < 0) & (upper > 0)
        if not can_be_cut.any():
            return None
        return int(self.neurons[np.argmax(np.where(can_be_cut, node.sweeps.doubts()[0], -np.inf))])

    def _open_children(self, parents: list[_Node], neurons: Array) -> list[_Node]:
        axes = len(self.root.domain.lower) + neurons
        positions = np.zeros(len(parents))
        parts = children(joined_nodes([parent.bounds[None] for parent in parents]), axes, positions, tighten=False)
        numbers = self.tree.cut(np.array([parent.number for parent in parents]), axes, positions).tolist()
        # Where the estimate was negative already, it is the proof that needs more time.
        rounds = _PATIENT_ROUNDS if any(parent.estimate < 0 for parent in parents) else _QUICK_ROUNDS

        def settled(share: Array) -> list[tuple[int, Settled]]:
            """The children of these parents, each with its place among all."""
            places = (2 * share[:, None] + np.arange(2)).ravel().tolist()
            first, *others = (parents[k].sweeps for k in share)
            sweeps = first.followed_by(others)[np.arange(len(share)).repeat(2)]
            sweeps.set_ranges(parts[places], _CHILD_AGE)

            def prove(item: int, multipliers: CutMultipliers) -> float:
                return self._evidence(multipliers).bound(parts[places[item]], self.rows)

            return [(places[found.item], found) for found in settle_signs(sweeps, prove, self.deadline, rounds)]

        still_open = []
        shares = np.array_split(np.arange(len(parents)), min(len(parents), thread_count()))
        for place, found in itertools.chain(*each_on_threads(settled, shares)):
            if found.multipliers is not None and found.bound < 0:
                self.tree.close_relaxed(numbers[place], self._evidence(found.multipliers), found.bound)
            else:
                still_open.append(_Node(numbers[place], parts[place], found.sweeps))
        return still_open

    def _evidence(self, multipliers: CutMultipliers) -> SemidefiniteEvidence:
        return SemidefiniteEvidence(self.mixture, CutEvidence(multipliers))
