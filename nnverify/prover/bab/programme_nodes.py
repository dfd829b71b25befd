"""Branch and bound with the whole linear programme at each node, for small networks under several constraints.

Where a bound stays at a tie, no split improves it, and only contradictions close nodes. So this search works as
satisfiability solvers do. It prefers the neurons that bear on many others, and then those that recent proofs have
needed. It drops a split that the proofs below it have not needed.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine
from nnverify.proof.alpha_crown import alpha_crown_bounds
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.tree import children
from nnverify.prover.bab.loop import DepthFirst, branch_and_bound
from nnverify.prover.bab.tree import GrowingTree, Settle, Visit
from nnverify.solvers.linear.programme import OFF, ON, OPEN, LpSolution, NodeProgramme
from nnverify.spec.ties import TieEvidence

_CLEAR = 1e-7  # a value further below zero survives the rounding of its proof
_LEAST_EXCESS = 1e-7  # relative to a neuron's range
_FORGETTING = 0.98  # of the activities, at each closed node
_LOOSENESS_WEIGHT = 0.01  # beside a neuron's influence
_TRIED = 3  # splits whose children are solved before one is chosen
_VISIT_PERIOD = 50  # nodes between two visits of points that the network itself does not attain


@dataclass(frozen=True)
class _Proof:
    """The proof of a node: by a split with two `parts`, by the `solution` of its programme, or by a `tie`."""

    is_needed: Array
    neuron: int = 0
    parts: tuple["_Proof", ...] = ()
    solution: LpSolution | None = None
    tie: TieEvidence | None = None


@dataclass(frozen=True)
class _Node:
    solution: LpSolution
    phases: Array
    above: "_Split | None" = None


@dataclass
class _Split:
    """A split of a node. `parts` has the proofs of its sides so far, by their phase."""

    node: _Node
    neuron: int
    parts: dict[int, _Proof] = field(default_factory=dict)
    is_closed: bool = False


class ProgrammeBranching:
    def __init__(self, root: NeuronBounds, rows: Affine, visit: Visit, settle: Settle, deadline: Deadline) -> None:
        self.root = root
        self.rows = rows
        self.visit = visit
        self.settle = settle
        self.deadline = deadline
        self.programme = NodeProgramme(root, rows, deadline)
        self.tree = GrowingTree(tighten=False)
        self.activities = np.zeros(len(self.programme.neurons))
        self.reads = sparse.csr_array(np.abs(self.programme.z[:, : self.programme.inputs]))
        self.size = 0
        self.proof: _Proof | None = None

    def run(self) -> bool:
        """Search, and return whether every leaf was closed."""
        root = _Node(self._solved(), self.programme.phases.copy())
        branch_and_bound(self, DepthFirst([[root]]), self.deadline, math.inf)
        return self.proof is not None and self._recorded(self.proof)

    def batch_size(self, waiting: int) -> int:
        return 1

    def _solved(self) -> LpSolution:
        solution = self.programme.solve()
        if solution.value < -_CLEAR:
            self.activities *= _FORGETTING
            self.activities[solution.is_needed] += 1
        return solution

    def children(self, parents: list[list[_Node]]) -> list[list[_Node]] | None:
        ((node,),) = parents
        solution, programme = node.solution, self.programme
        if node.above and node.above.is_closed:  # its sibling's proof has not needed the split
            return []
        if solution.value < -_CLEAR:
            self._close(node, _Proof(solution.is_needed, solution=solution))
            return []
        for neuron in np.flatnonzero(programme.phases != node.phases).tolist():
            programme.set_phase(neuron, node.phases[neuron])
        is_open = node.phases == OPEN
        is_loose = is_open & programme.can_exceed & (solution.excess > _LEAST_EXCESS * programme.tops)
        is_due = not is_loose.any() or self.size % _VISIT_PERIOD == 0
        if np.isnan(solution.value) or (is_due and self.visit(solution.inputs[None])):
            return None
        if is_open.any():
            return [self._split(node, is_open & programme.can_exceed if is_loose.any() else is_open)]
        if (tie := self.settle(self._present_node())) is None:
            return None
        self._close(node, _Proof(~is_open, tie=tie))
        return []

    def _split(self, node: _Node, is_candidate: Array) -> list[_Node]:
        """Return the children of a split. The lesser value is taken first, since its proof may not need the split."""
        self.size += 1
        self.tree.report(f", {self.size:,} nodes")
        neuron, solutions = self._chosen_split(node.solution, is_candidate)
        split, is_split = _Split(node, neuron), np.arange(len(node.phases)) == neuron
        sides = [
            _Node(solution, np.where(is_split, phase, node.phases), split) for phase, solution in solutions.items()
        ]
        return sorted(sides, key=lambda side: side.solution.value)[::-1]

    def _close(self, node: _Node, proof: _Proof) -> None:
        """Hand the proof upward, past each split that it does not need or whose other side is proved."""
        while split := node.above:
            if proof.is_needed[split.neuron]:
                split.parts[node.phases[split.neuron]] = proof
                if split.parts.keys() != {OFF, ON}:
                    return
                is_needed = split.parts[OFF].is_needed | split.parts[ON].is_needed
                is_needed[split.neuron] = False
                proof = _Proof(is_needed, split.neuron, (split.parts[OFF], split.parts[ON]))
            split.is_closed, node = True, split.node
        self.proof = proof

    def _chosen_split(self, solution: LpSolution, is_candidate: Array) -> tuple[int, dict[int, LpSolution]]:
        """Choose among a few likely neurons the first that closes a child, or the one that gains most on both sides."""
        candidates = np.flatnonzero(is_candidate)
        shares = solution.excess / np.maximum(self.programme.tops, _LEAST_EXCESS)
        scores = self._influences(solution) + _LOOSENESS_WEIGHT * shares * (1 + self.activities)
        likely = candidates[np.argsort(-scores[candidates])[:_TRIED]]
        best, most = None, -np.inf
        for neuron in likely.tolist():
            solutions = {}
            for phase in (OFF, ON):
                self.programme.set_phase(neuron, phase)
                solutions[phase] = self._solved()
            self.programme.set_phase(neuron, OPEN)
            if any(child.value < -_CLEAR for child in solutions.values()):
                return neuron, solutions
            gain = math.prod(max(solution.value - child.value, _CLEAR) for child in solutions.values())
            if best is None or gain > most:
                best, most = (neuron, solutions), gain
        assert best is not None
        return best

    def _influences(self, solution: LpSolution) -> Array:
        """Return how much each neuron's inputs feed the undecided neurons. Inputs that a split reads count as fixed."""
        programme, domain = self.programme, self.root.domain
        is_settled = self.reads[programme.phases != OPEN].sum(axis=0) > 0
        halves = np.where(is_settled, 0, domain.upper - domain.lower) / 2
        middle = np.where(is_settled, solution.inputs, domain.lower + halves)
        centres = programme.z[:, : programme.inputs] @ middle + programme.constants
        spreads = self.reads @ halves + NEAR_ZERO
        nearness = np.maximum(1 - np.abs(centres) / spreads, 0) / spreads
        return self.reads @ (halves * halves * (nearness @ self.reads)) / spreads

    def _present_node(self) -> NeuronBounds:
        node = self.root[None]
        for neuron, phase in enumerate(self.programme.phases.tolist()):
            node = children(node, self._axes([neuron]), np.zeros(1), tighten=False)[[0 if phase == OFF else 1]]
        return node

    def _axes(self, neurons: list[int]) -> Array:
        return self.programme.inputs + self.programme.neurons[neurons]

    def _recorded(self, proof: _Proof) -> bool:
        """Prove the leaves that are left, a level at a time."""
        proofs, numbers, nodes = [proof], np.zeros(1, int), self.root[None]
        while proofs:
            solved = {k: node_proof.solution for k, node_proof in enumerate(proofs) if node_proof.solution is not None}
            if solved and not self._closed(numbers[list(solved)], nodes[list(solved)], list(solved.values())):
                return False
            for number, node_proof in zip(numbers.tolist(), proofs):
                if node_proof.tie is not None:
                    self.tree.close_exactly(number, node_proof.tie)
            split = [k for k, node_proof in enumerate(proofs) if node_proof.parts]
            axes, positions = self._axes([proofs[k].neuron for k in split]), np.zeros(len(split))
            nodes = children(nodes[split], axes, positions, tighten=False)
            numbers = self.tree.cut(numbers[split], axes, positions)
            proofs = [part for k in split for part in proofs[k].parts]
        return True

    def _closed(self, numbers: Array, nodes: NeuronBounds, solutions: list[LpSolution]) -> bool:
        slopes = self.programme.slopes(nodes, self.rows, solutions)
        bounds = alpha_crown_bounds(nodes, self.rows, slopes)
        self.tree.close_linear(numbers, slopes, bounds)
        return bool(np.all(bounds < 0))
