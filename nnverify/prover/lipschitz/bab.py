"""Branch and bound for a Lipschitz constant. It splits phases or inputs, at the node with the highest bound first.

Each node is bounded by LipSDP. A linear programme discards a node whose phases no input of the region has. On networks
that are too large for that to pay, each split instead fixes the phases that it implies.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.deadlines import Deadline
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.tree import EmptyEvidence, LipschitzNode, LipschitzTree, parts_of, sign_rows
from nnverify.prover.bab.loop import BestFirst, branch_and_bound
from nnverify.prover.bab.splits import FEW_INPUTS, cuts_inputs, is_enumerable
from nnverify.prover.lipschitz.attempt import CLOSED, Attempt, Best
from nnverify.prover.lipschitz.implications import Implications, implication_layer, implication_work
from nnverify.prover.lipschitz.lipsdp import lipsdp_evidence, new_sweeps
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof
from nnverify.prover.threads import each_on_threads, threads
from nnverify.solvers import costs
from nnverify.solvers.linear.programme import solve_leaf
from nnverify.solvers.sweeps.gates import LipSdpSweeps, Sensitivities

_MEMORY = 2**29
_BYTES_PER_NODE = 3000
_BYTES_PER_NEURON = 40
_IMPLICATION_BYTES = 4  # times those of a node without implications
_SWEEPS_PER_LAYER = 20
_SWEEPS_PER_NEURON = 3
_FEWEST_SWEEPS = 4
_MOMENTUM = 0.6
_NEURONS_PER_INPUT = 4  # with fewer unstable neurons than this, cutting them is quicker than cutting inputs
_MOST_SPLIT_INPUTS = 6  # inputs are cut only if there are at most so many
_MOST_UNSTABLE_FOR_LP = 40  # unstable neurons; with more, a linear programme at each node discards too few
_FEWEST_NODES = 3  # per target: the root and its two children
_NODES_IN_TIME = 8  # a search starts only if this many nodes fit into the time left
# The budgets without a time limit, for all targets together.
_DEFAULT_NODES = 200
_IMPLICATIONS, _INPUT_CUTS = costs.seconds(3.2), costs.seconds(4)
_OVERHEAD_PER_LAYER = costs.calls(5000)  # of a node that cuts an input


def branch(attempt: Attempt, deadline: Deadline) -> None:
    """Run branch and bound on each open target until the deadline. Without one, try a few nodes where they pay."""
    problem, size, implications = attempt.problem, attempt.size, None
    has_many_inputs = problem.bounds is not None and problem.bounds.domain.free > _MOST_SPLIT_INPUTS
    implies = has_many_inputs and size.is_piecewise_linear and not is_enumerable(size)
    layer = implication_layer(problem) if implies else None
    work = LipSdpProof.dense(problem).work + (0 if layer is None else implication_work(problem, layer) / 2)
    nodes = _default_nodes(attempt, work, has_implications=layer is not None) / max(1, len(attempt.open))
    if not (deadline.is_set or nodes >= _FEWEST_NODES or is_enumerable(size)):
        return
    for target, share in attempt.shares(deadline):
        if _NODES_IN_TIME * work < costs.budget(share, np.inf) and not attempt.best[target].is_shared:
            with attempt.timed([target], "branch and bound"), threads(attempt.threads if layer is not None else 1):
                if layer is not None and implications is None:
                    implications = Implications.of(problem.only([target]), attempt.search.passes, layer, share)
                LipschitzBranching(attempt, target, implications, share).run(np.inf if deadline.is_set else nodes)


def _default_nodes(attempt: Attempt, work: float, has_implications: bool) -> int:
    """Return how many nodes all targets may use without a time limit, if one node takes this `work`.

    Input splits pay with smooth activations, since one split narrows every neuron's slopes at once.
    """
    size, bounds = attempt.size, attempt.problem.bounds
    if has_implications:
        return min(_DEFAULT_NODES, int(_IMPLICATIONS * math.sqrt(len(attempt.targets)) / work))
    if bounds is not None and not size.is_piecewise_linear and cuts_inputs(bounds.domain):
        return int(_INPUT_CUTS / (work + costs.linear_ranges(size) + _OVERHEAD_PER_LAYER * len(size.unstable)))
    return _DEFAULT_NODES if is_enumerable(size) else 0


@dataclass(frozen=True)
class _OpenNode:
    bound: float
    number: int
    problem: LipschitzProblem
    sensitivities: Sensitivities


@dataclass(frozen=True)
class _Child:
    problem: LipschitzProblem
    bound: float
    node: LipschitzNode
    sensitivities: Sensitivities


class LipschitzBranching:
    """The search tree for the Lipschitz constant of one target."""

    def __init__(self, attempt: Attempt, target: int, implications: Implications | None, deadline: Deadline) -> None:
        self.attempt = attempt
        self.target = target
        self.implications = implications
        self.deadline = deadline
        root = attempt.problem.only([target])
        best = attempt.best[target]
        assert not isinstance(best.evidence, LipschitzTree)
        self.nodes = [LipschitzNode(evidence=best.evidence)]
        self.frontier = BestFirst([_OpenNode(best.upper, 0, root, self._swept(root).sensitivities())])
        self.uncut = 0.0  # the bound of the node at which the search has ended

    @property
    def bound(self) -> float:
        return max(self.uncut, self.frontier.highest)

    @property
    def goal(self) -> float:
        """The bound at which the gap to the best witness counts as closed."""
        return float(self.attempt.search.slopes[self.target] * (1 + CLOSED))

    def run(self, most_nodes: float) -> None:
        size = self.attempt.size
        node_bytes = _BYTES_PER_NODE + _BYTES_PER_NEURON * (size.inputs + size.neurons)
        most_nodes = min(most_nodes, _MEMORY / node_bytes / (_IMPLICATION_BYTES if self.implications else 1))
        branch_and_bound(self, self.frontier, self.deadline, most_nodes)
        self.attempt.take(self.target, Best(self.bound, "branch and bound", LipschitzTree(tuple(self.nodes))))

    @property
    def size(self) -> int:
        return len(self.nodes)

    def batch_size(self, waiting: int) -> int:
        return 1

    def children(self, parents: list[list[_OpenNode]]) -> list[list[_OpenNode]] | None:
        """Split the one node of the batch and bound both sides. Return None if the search is over."""
        ((parent,),) = parents
        self.attempt.progress(f"branch and bound, near {parent.bound:.5g}")
        if parent.bound <= self.goal or (cut := self._cut(parent)) is None:
            self.uncut = parent.bound  # no other node is higher, so the bound can fall no further
            return None
        axis, position = cut
        self.nodes[parent.number] = replace(
            self.nodes[parent.number], axis=axis, position=position, first_child=self.size
        )
        sides = each_on_threads(partial(self._bounded, parent), parts_of(parent.problem, axis, position))
        return [[self._added(side, parent) for side in sides]]

    def _bounded(self, parent: _OpenNode, part: LipschitzProblem) -> _Child:
        """Bound one side of a split by LipSDP. This changes no state, so several threads may run it."""
        implication = self.implications and self.implications.at(part, parent.sensitivities, self.deadline)
        part = implication.assumed(part) if implication else part
        sweeps = self._swept(part)
        evidence = lipsdp_evidence(sweeps, 0)
        bound = np.inf if self.deadline.passed else float(part.proved(evidence)[0])
        return _Child(
            part,
            bound,
            LipschitzNode(evidence=evidence, implications=(implication,) if implication else ()),
            sweeps.sensitivities(),
        )

    def _added(self, child: _Child, parent: _OpenNode) -> _OpenNode:
        """Store a child in the tree.

        It inherits its parent's bound, unless it has a lower one or is shown to be empty.
        """
        part, bound, node = child.problem, child.bound, child.node
        inherited = parent.bound
        solves_lp = not self.implications or (self.deadline.is_set and part.phases.count <= _MOST_UNSTABLE_FOR_LP)
        if solves_lp and min(bound, inherited) > self.goal and (empty := self._explored(part)):
            bound, node = 0.0, replace(node, evidence=empty)
        self.nodes.append(node if bound < inherited else replace(node, evidence=None))
        return _OpenNode(min(bound, inherited), len(self.nodes) - 1, part, child.sensitivities)

    def _swept(self, node: LipschitzProblem) -> LipSdpSweeps:
        count = min(_SWEEPS_PER_LAYER * len(node.layers), _FEWEST_SWEEPS + _SWEEPS_PER_NEURON * node.phases.count)
        with np.errstate(all="ignore"):
            sweeps = new_sweeps(node, self.attempt.search.passes, seed=0)
            sweeps.run(count, self.deadline, _MOMENTUM)
        return sweeps

    def _cut(self, parent: _OpenNode) -> tuple[int, float] | None:
        """Choose the axis and position of a split: an input if that pays, else the most sensitive neuron."""
        node = parent.problem
        if (cut := _input_cut(node, self.attempt.has_only_relus)) is not None:
            return cut
        scores = parent.sensitivities.doubts + (
            self.implications.promise(parent.sensitivities) if self.implications else 0
        )
        positions = joined(_positions(node, k) for k in range(len(node.layers) - 1))
        if np.isnan(positions).all():
            return None
        neuron = int(np.argmax(np.where(np.isnan(positions), -1, np.nan_to_num(scores))))
        return node.inputs + neuron, float(positions[neuron])

    def _explored(self, node: LipschitzProblem) -> EmptyEvidence | None:
        """Offer a point of the node as a witness, or return the evidence that it has none."""
        search = self.attempt.search
        targets = np.array([self.target])
        if node.bounds is None:
            if not node.phases.count:
                search.realise(node.phases.active[0][None], targets)
            return None
        point: Array = node.bounds.domain.enclosure()[0]
        if (
            node.fixed
            and self.attempt.has_only_relus
            and (leaf := solve_leaf(node.bounds, sign_rows(node), self.deadline)) is not None
        ):
            slopes, point = leaf
            if node.proved(EmptyEvidence(slopes))[0] == 0:
                return EmptyEvidence(slopes)
        search.offer(point[None], targets)
        return None


def _positions(node: LipschitzProblem, k: int) -> Array:
    """Return where each neuron of layer k would be split, or NaN for one that cannot be."""
    activation = node.layers[k].activation
    if activation.has_phases:
        return np.where(node.phases.unstable[k], 0, np.nan)
    if node.bounds is None:
        return np.full(node.layers[k].size, np.nan)
    return activation.best_split(node.bounds.lower[k], node.bounds.upper[k])


def _input_cut(node: LipschitzProblem, has_only_relus: bool) -> tuple[int, float] | None:
    """Return a split in the middle of the input that moves the first layer most.

    Return None if the box has too many inputs, or if splitting neurons is quicker.
    """
    if node.bounds is None or node.bounds.domain.center is not None or node.fixed:
        return None
    domain = node.bounds.domain
    first = node.layers[0].weights.get(0)
    has_few_neurons = node.phases.count <= _NEURONS_PER_INPUT * _MOST_SPLIT_INPUTS
    most_inputs = _MOST_SPLIT_INPUTS if has_only_relus else FEW_INPUTS
    if (has_few_neurons and has_only_relus) or not 0 < domain.free <= most_inputs:
        return None
    weights = 1.0 if first is None else abs(first.mid).sum(axis=0) + 1e-300
    axis = int(np.argmax((domain.upper - domain.lower) * weights))
    middle = float(domain.lower[axis] / 2 + domain.upper[axis] / 2)
    return (axis, middle) if domain.lower[axis] < middle < domain.upper[axis] else None
