"""Branch and bound on neurons, with the semidefinite relaxation at each node.

A child starts from its parent's rows,
and from its pair cuts if it has any. A split neuron's z is then a factor, as its h or its h - z.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine, mixed
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.rows import RowMultipliers, SemidefiniteEvidence
from nnverify.proof.tree import children, joined_nodes
from nnverify.prover.bab.loop import DepthFirst, branch_and_bound
from nnverify.prover.bab.tree import GrowingTree, Visit
from nnverify.prover.threads import each_on_threads, thread_count
from nnverify.solvers.sweeps.pairing import AT_A_NODE, settle_pairs
from nnverify.solvers.sweeps.proving import Goal
from nnverify.solvers.sweeps.range_cuts import CutSweeps
from nnverify.solvers.sweeps.settling import ROUNDS, Settled, settle_sign

_CHILD_AGE = 10  # a child steps as boldly as a new start does after this many sweeps
_WARM_PADDING = 0.5  # a child needs this share of the padding of a new start
_ROUNDS = tuple(replace(usual, padding=_WARM_PADDING * usual.padding) for usual in ROUNDS)
_QUICK_ROUNDS, _PATIENT_ROUNDS = _ROUNDS[:5], _ROUNDS[:6]
_PARENTS_PER_THREAD = 3  # that are split between two visits of their mean inputs


@dataclass(frozen=True)
class _Node:
    number: int
    bounds: NeuronBounds
    sweeps: CutSweeps


class SweepBranching:
    """A search that shows that the `mixture` of the rows is negative on the region of `root`."""

    def __init__(self, root: NeuronBounds, rows: Affine, mixture: Array, visit: Visit, deadline: Deadline) -> None:
        self.root = root
        self.rows = rows
        self.mixture = mixture
        self.visit = visit
        self.deadline = deadline
        self.tree = GrowingTree(tighten=False)

    def run(self, start: CutSweeps, most_nodes: float = np.inf) -> bool:
        """Search from the root's sweeps in `start`, and return whether every leaf was closed."""
        return branch_and_bound(self, DepthFirst([[_Node(0, self.root, start)]]), self.deadline, most_nodes + 1)

    @property
    def size(self) -> int:
        return self.tree.size

    def batch_size(self, waiting: int) -> int:
        return _PARENTS_PER_THREAD * thread_count()

    def children(self, parents: list[list[_Node]]) -> list[list[_Node]] | None:
        nodes = list(itertools.chain(*parents))
        neurons = [_neuron_to_split(node.sweeps) for node in nodes]
        if self.visit(np.array([node.sweeps.mean_inputs() for node in nodes])) or None in neurons:
            return None
        return [sorted(self._open_children(nodes, np.array(neurons)), key=lambda child: child.sweeps.estimate)]

    def _open_children(self, parents: list[_Node], neurons: Array) -> list[_Node]:
        axes = len(self.root.domain.lower) + neurons
        positions = np.zeros(len(parents))
        parts = children(joined_nodes([parent.bounds[None] for parent in parents]), axes, positions, tighten=False)
        numbers = self.tree.cut(np.array([parent.number for parent in parents]), axes, positions).tolist()

        def settled(place: int) -> tuple[NeuronBounds, Settled]:
            start, bounds = parents[place // 2].sweeps, parts[place]
            # Where the estimate was negative already, it is the proof that needs more time.
            rounds = _PATIENT_ROUNDS if start.estimate < 0 else _QUICK_ROUNDS
            sweeps = start.on_node(bounds, _CHILD_AGE)
            goal = Goal(bounds, mixed(self.rows, self.mixture[None]))
            if sweeps.pairs:
                return bounds, settle_pairs(sweeps, goal, self.deadline, AT_A_NODE)
            return bounds, settle_sign(sweeps, goal, self.deadline, rounds)

        still_open = []
        for number, (bounds, found) in zip(numbers, each_on_threads(settled, range(len(numbers)))):
            if found.multipliers is not None and found.bound < 0:
                self.tree.close_relaxed(number, self._evidence(found.multipliers), found.bound)
            else:
                still_open.append(_Node(number, bounds, found.sweeps))
        return still_open

    def _evidence(self, multipliers: RowMultipliers) -> SemidefiniteEvidence:
        return SemidefiniteEvidence(self.mixture, multipliers)


def _neuron_to_split(sweeps: CutSweeps) -> int | None:
    """Return the neuron whose split is likely to gain most, or None. Split neurons keep their rows, and are skipped."""
    can_be_cut = sweeps.sides.is_split == 0
    if not can_be_cut.any():
        return None
    return int(sweeps.network.columns[np.argmax(np.where(can_be_cut, sweeps.split_gains(), -np.inf))])
