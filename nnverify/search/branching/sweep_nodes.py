"""Branch and bound on neurons, with the range-cut relaxation at each node. A child starts from its parent's rows."""

from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.certificates.evidence.rows import CutEvidence, SemidefiniteEvidence
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.multipliers.range_cuts import CutMultipliers
from nnverify.proof.trees import children
from nnverify.resources import Deadline
from nnverify.search.branching.tree import GrowingTree, Visit
from nnverify.solvers.sweeps.range_cuts import CutSweeps
from nnverify.solvers.sweeps.settling import ROUNDS, Settled, settle_signs

_CHILD_AGE = 10  # a child steps as boldly as a new start does after this many sweeps
_WARM_PADDING = 0.5  # a child needs this share of the padding of a new start
_ROUNDS = tuple(replace(usual, padding=_WARM_PADDING * usual.padding) for usual in ROUNDS)
_QUICK_ROUNDS, _PATIENT_ROUNDS = _ROUNDS[:4], _ROUNDS[4:5]
_USEFUL_GAIN = 0.005  # of the price of padding: while splits gain this much, they are quicker than patient rounds


@dataclass(frozen=True)
class _Node:
    number: int
    bounds: NeuronBounds
    sweeps: CutSweeps


def _gains(parent: _Node, child: _Node) -> bool:
    with np.errstate(all="ignore"):
        return bool(parent.sweeps.estimates[0] - child.sweeps.estimates[0] > _USEFUL_GAIN * child.sweeps.dual(0).price)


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
        while stack:
            node = stack.pop()
            if self.deadline.passed or self.tree.size > most_nodes or self.visit(node.sweeps.mean_inputs()):
                return False
            lower = joined(node.bounds.lower)[self.neurons]
            upper = joined(node.bounds.upper)[self.neurons]
            can_be_cut = (lower < 0) & (upper > 0)
            if not can_be_cut.any():
                return False
            neuron = self.neurons[np.argmax(np.where(can_be_cut, node.sweeps.doubts()[0], -np.inf))]
            stack += sorted(self._open_children(node, neuron), key=lambda child: child.sweeps.estimates[0])
        return True

    def _open_children(self, parent: _Node, neuron: int) -> list[_Node]:
        axes = np.array([len(self.root.domain.lower) + neuron])
        positions = np.zeros(1)
        parts = children(parent.bounds[None], axes, positions, tighten=False)
        numbers = self.tree.cut(np.array([parent.number]), axes, positions).tolist()
        sweeps = parent.sweeps[np.zeros(2, int)]
        sweeps.set_ranges(parts, _CHILD_AGE)

        def prove(item: int, multipliers: CutMultipliers) -> float:
            return self._evidence(multipliers).bound(parts[item], self.rows)

        still_open = []
        for found in settle_signs(sweeps, prove, self.deadline, _QUICK_ROUNDS):
            child = _Node(numbers[found.item], parts[found.item], found.sweeps)
            if found.estimate < 0 <= found.bound and not _gains(parent, child):
                found = self._settled_patiently(child)
            if found.multipliers is not None and found.bound < 0:
                self.tree.close_relaxed(child.number, self._evidence(found.multipliers), found.bound)
            else:
                still_open.append(child)
        return still_open

    def _settled_patiently(self, node: _Node) -> Settled:
        def prove(item: int, multipliers: CutMultipliers) -> float:
            return self._evidence(multipliers).bound(node.bounds, self.rows)

        (found,) = settle_signs(node.sweeps, prove, self.deadline, _PATIENT_ROUNDS)
        return found

    def _evidence(self, multipliers: CutMultipliers) -> SemidefiniteEvidence:
        return SemidefiniteEvidence(self.mixture, CutEvidence(multipliers))
