"""Branch and bound for a Lipschitz constant. It splits phases or inputs, at the node with the highest bound first.

Each node is bounded by LipSDP. A linear programme discards a node whose phases no input of the region has. On networks
that are too large for that to pay, each split instead fixes the phases that it implies.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.deadlines import Deadline
from nnverify.network.norms import Norms
from nnverify.proof.lipschitz.contradictions import ContradictionEvidence, as_fractions, has_exact_relus, phase_rows
from nnverify.proof.lipschitz.enclosures import JacobianEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem, NodeEvidence, TargetEvidence
from nnverify.proof.lipschitz.standard_form import StandardFormEvidence, standard_form
from nnverify.proof.lipschitz.tree import EmptyEvidence, LipschitzNode, LipschitzTree, parts_of, sign_rows
from nnverify.prover.bab.loop import BestFirst, branch_and_bound
from nnverify.prover.bab.splits import FEW_INPUTS, cuts_inputs, is_enumerable
from nnverify.prover.lipschitz.attempt import LEAST_GAIN, Attempt, Best
from nnverify.prover.lipschitz.implications import Implications, implication_layer, implication_work
from nnverify.prover.lipschitz.lipsdp import lipsdp_evidence, new_sweeps
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof
from nnverify.prover.threads import each_on_threads, threads
from nnverify.solvers import costs
from nnverify.solvers.linear.programme import solve_leaf
from nnverify.solvers.linear.rational import LinearInequality, alternative
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.gates import Sensitivities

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
_LARGEST_EXACT_LP = 5000  # inputs times neurons
_THIN = 1e-9  # a set of inputs with no more depth may be empty
_FEWEST_NODES = 3  # per target: the root and its two children
_NODES_IN_TIME = 8  # a search starts only if this many nodes fit into the time left
# The budgets without a time limit, for all targets together.
_DEFAULT_NODES = 200
_FIRST_NODES = 7  # after these, and after each doubling, the search stops unless it has gained
_DEFAULT_WORK = costs.seconds(4)
FEW_VARIABLES = 100  # inputs and unstable neurons; with no more, a node is so cheap that more nodes come first
_OVERHEAD_PER_LAYER = costs.calls(5000)  # of a node that cuts an input


def branch(attempt: Attempt, deadline: Deadline) -> None:
    """Run branch and bound on each open target until the deadline.

    Without one, a tiny network gets some hundred nodes, and a small one as many while they gain. A large one starts
    only if a few nodes take less than all earlier steps did.
    """
    problem, size, implications = attempt.problem, attempt.size, None
    has_many_inputs = problem.bounds is not None and problem.bounds.domain.free > _MOST_SPLIT_INPUTS
    implies = has_many_inputs and size.is_piecewise_linear and not is_enumerable(size) and problem.norms.is_standard
    layer = implication_layer(problem) if implies else None
    work = LipSdpProof.dense(problem).work + (0 if layer is None else implication_work(problem, layer) / 2)
    nodes = _default_nodes(attempt, work, has_implications=layer is not None) / max(1, len(attempt.open))
    if not (deadline.is_set or nodes >= _FEWEST_NODES or is_enumerable(size)):
        return
    for target, share in attempt.shares(deadline):
        is_worth_it = deadline.is_set or is_enumerable(size) or attempt.can_gain(target)
        if is_worth_it and _NODES_IN_TIME * work < costs.budget(share, np.inf) and not attempt.best[target].is_shared:
            with attempt.timed([target], "branch and bound"), threads(1 if layer is None else attempt.settings.threads):
                if layer is not None and implications is None:
                    implications = Implications.of(problem.only([target]), attempt.search.passes, layer, share)
                LipschitzBranching(attempt, target, implications, share).run(np.inf if deadline.is_set else nodes)


def _default_nodes(attempt: Attempt, work: float, has_implications: bool) -> int:
    """Return how many nodes all targets may use without a time limit, if one node takes this `work`.

    Input splits pay with smooth activations, since one split narrows every neuron's slopes at once.
    """
    size, bounds = attempt.size, attempt.problem.bounds
    if bounds is not None and not size.is_piecewise_linear and cuts_inputs(bounds.domain):
        return int(_DEFAULT_WORK / (work + costs.linear_ranges(size) + _OVERHEAD_PER_LAYER * len(size.unstable)))
    is_small = size.is_piecewise_linear and size.variables <= FEW_VARIABLES
    if (
        is_small
        or is_enumerable(size)
        or (has_implications and _FIRST_NODES * work * len(attempt.open) < attempt.spent)
    ):
        return min(_DEFAULT_NODES, int(_DEFAULT_WORK * math.sqrt(len(attempt.targets)) / (work + 1)))
    return 0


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
        bound = best.upper if best.after == attempt.range_steps else float(root.proved(best.evidence)[0])
        self.frontier = BestFirst([_OpenNode(bound, 0, root, self._relaxed(root)[1])])
        self.uncut = 0.0  # the bound of the node at which the search has ended
        # Without a region, a node can be shown empty only once the layers before its splits are fixed.
        is_small = attempt.size.inputs * attempt.size.neurons <= _LARGEST_EXACT_LP
        self.is_exact = is_small and has_exact_relus(root.layers)
        self.goes_by_layer = is_small and attempt.has_only_relus and root.bounds is None

    @property
    def bound(self) -> float:
        return max(self.uncut, self.frontier.highest)

    @property
    def goal(self) -> float:
        """The bound that will do."""
        return float(self.attempt.sufficient[self.target])

    def run(self, most_nodes: float) -> None:
        size = self.attempt.size
        node_bytes = _BYTES_PER_NODE + _BYTES_PER_NEURON * (size.inputs + size.neurons)
        most_nodes = min(most_nodes, _MEMORY / node_bytes / (_IMPLICATION_BYTES if self.implications else 1))
        first = _FIRST_NODES * (4 if size.variables <= FEW_VARIABLES else 1)
        nodes = most_nodes if self.deadline.is_set or is_enumerable(size) else min(first, most_nodes)
        while True:
            before = self.bound
            branch_and_bound(self, self.frontier, self.deadline, nodes)
            if self.uncut or nodes >= most_nodes or not self.bound < before * (1 - LEAST_GAIN):
                break
            nodes = min(2 * nodes, most_nodes)
        self.attempt.take(self.target, Best(self.bound, "branch and bound", LipschitzTree(tuple(self.nodes))))

    @property
    def size(self) -> int:
        return len(self.nodes)

    def batch_size(self, waiting: int) -> int:
        return 1

    def children(self, parents: list[list[_OpenNode]]) -> list[list[_OpenNode]] | None:
        """Split the one node of the batch and bound both sides. Return None if the search is over."""
        ((parent,),) = parents
        self.attempt.settings.report(f"branch and bound, near {parent.bound:.5g}")
        if parent.bound <= self.goal or self.attempt.is_violated or (cut := self._cut(parent)) is None:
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
        evidence, sensitivities = self._relaxed(part)
        bound = np.inf if self.deadline.passed else float(part.proved(evidence)[0])
        return _Child(
            part,
            bound,
            LipschitzNode(evidence=evidence, implications=(implication,) if implication else ()),
            sensitivities,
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

    def _relaxed(self, node: LipschitzProblem) -> tuple[NodeEvidence, Sensitivities]:
        """Return evidence for a node, by a few sweeps of LipSDP, and the sensitivities of its neurons."""
        passes, norms = self.attempt.search.passes, node.norms
        if norms.input == "1":  # its standard form has a target for each input, so the sweeps only guide the search
            form = replace(node, norms=Norms("2", norms.output and "2"))
        elif not norms.is_standard:
            passes = Passes((form := standard_form(node)).layers, node.inputs)
        else:
            form = node
        count = min(_SWEEPS_PER_LAYER * len(node.layers), _FEWEST_SWEEPS + _SWEEPS_PER_NEURON * node.phases.count)
        with np.errstate(all="ignore"):
            sweeps = new_sweeps(form, passes, seed=0)
            sweeps.run(count, self.deadline, _MOMENTUM)
        found, neurons = sweeps.sensitivities(), sum(layer.size for layer in node.layers[:-1])
        sensitivities = Sensitivities(found.lengths[:neurons], found.agreements[:neurons])
        # On a linear map, LipSDP is exact only for one output or in l2.
        if norms.input == "1" or (not node.phases.count and norms.output and not norms.input == norms.output == "2"):
            return JacobianEvidence(), sensitivities
        evidence = lipsdp_evidence(sweeps, 0)
        return evidence if form is node else StandardFormEvidence((TargetEvidence((0,), evidence),)), sensitivities

    def _cut(self, parent: _OpenNode) -> tuple[int, float] | None:
        """Choose the axis and position of a split: an input if that pays, else the most sensitive neuron."""
        node = parent.problem
        if (cut := _input_cut(node, self.attempt.has_only_relus)) is not None:
            return cut
        scores = parent.sensitivities.split_gains + (
            self.implications.branching_bonus(parent.sensitivities) if self.implications else 0
        )
        positions = joined(_positions(node, k) for k in range(len(node.layers) - 1))
        if np.isnan(positions).all():
            return None
        if self.goes_by_layer:
            layer = node.place(int(np.isnan(positions).argmin()))[0]
            positions[sum(earlier.size for earlier in node.layers[: layer + 1]) :] = np.nan
        neuron = int(np.argmax(np.where(np.isnan(positions), -1, np.nan_to_num(scores))))
        return node.inputs + neuron, float(positions[neuron])

    def _explored(self, node: LipschitzProblem) -> NodeEvidence | None:
        """Offer a point of the node as a witness, or return the evidence that it has none."""
        search, targets = self.attempt.search, np.array([self.target])
        if node.bounds is None:
            if not self.goes_by_layer:
                return None
            point, weights = _deepest_point(node)
            search.offer(point[None], targets)
            return self._contradiction(node, weights)
        point = node.bounds.domain.enclosure()[0]
        if (
            node.fixed
            and self.attempt.has_only_relus
            and (leaf := solve_leaf(node.bounds, sign_rows(node), self.deadline)) is not None
        ):
            slopes, point = leaf
            if node.proved(EmptyEvidence(slopes))[0] == 0:
                return EmptyEvidence(slopes)
        search.offer(point[None], targets)
        is_last = self.is_exact and node.fixed and not node.phases.count
        return self._contradiction(node, _deepest_point(node)[1]) if is_last else None

    def _contradiction(self, node: LipschitzProblem, weights: Array) -> ContradictionEvidence | None:
        """Find exact weights for Farkas' lemma, on the rows that have one in floating point."""
        if not (self.is_exact and weights.any()):
            return None
        rows = phase_rows(node, as_fractions)[weights > 0]
        inequalities = [LinearInequality(dict(enumerate(row[1:])), row[0], strict=any(row[1:])) for row in rows]
        if (found := alternative(inequalities, self.deadline).weights) is None:
            return None
        exact = as_fractions(np.zeros(len(weights)))
        exact[weights > 0] = found
        evidence = ContradictionEvidence(tuple(exact))
        return evidence if node.proved(evidence)[0] == 0 else None


def _deepest_point(node: LipschitzProblem) -> tuple[Array, Array]:
    """Return an input deep within the fixed phases. If there is none, also weights on the rows that show it."""
    from scipy.optimize import linprog  # it is slow to import

    rows = phase_rows(node)
    slopes = np.abs(rows[:, 1:]).sum(axis=1)
    rows = rows / np.where(slopes > 0, slopes, np.abs(rows[:, 0]) + NEAR_ZERO)[:, None]
    on_depth, limits = np.append(np.zeros(node.inputs), -1), [(None, None)] * node.inputs + [(None, 1)]
    is_flat = (slopes == 0) & (rows[:, 0] >= 0)  # it holds everywhere
    solution = linprog(on_depth, np.column_stack([-rows[:, 1:], ~is_flat]), rows[:, 0], bounds=limits)
    if solution.x is None:
        return np.zeros(node.inputs), np.zeros(len(rows))
    return solution.x[:-1], -solution.ineqlin.marginals * (solution.x[-1] < _THIN)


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
