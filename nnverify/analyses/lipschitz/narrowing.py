"""Narrow a Lipschitz interval by branching on phases or inputs, steepest node first.

A node whose phases no input of the region has is discarded, by a linear programme. On networks that are too
large for that to pay, each cut instead fixes the phases that it implies.
"""

import heapq
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nnverify import costs
from nnverify.analyses.lipschitz.attempt import CLOSED, Attempt, Best
from nnverify.analyses.lipschitz.free_patterns import gate_evidence, new_sweeps
from nnverify.analyses.lipschitz.implications import Implications
from nnverify.arrays import Array, joined
from nnverify.certificates.evidence.steep_nodes import EmptyEvidence, Node, SteepnessTree, parts_of, sign_rows
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.deadlines import Deadline
from nnverify.search.threads import each_on_threads
from nnverify.solvers.linear.programme import solve_leaf
from nnverify.solvers.sweeps.gates import GateSweeps, Stakes

_MEMORY = 2**29
_BYTES_PER_NODE = 3000
_BYTES_PER_NEURON = 40
_IMPLICATION_BYTES = 4  # times those of a node without implications
_SWEEPS_PER_LAYER = 20
_SWEEPS_PER_NEURON = 3
_FEWEST_SWEEPS = 4
_MOMENTUM = 0.6
_NEURONS_PER_INPUT = 4  # with fewer unstable neurons than this, cutting them is quicker than cutting inputs


@dataclass(frozen=True, order=True)
class _Open:
    """In a heap, the node with the highest bound comes first."""

    negated_bound: float
    number: int
    steepness: Steepness = field(compare=False)
    stakes: Stakes = field(compare=False)


@dataclass(frozen=True)
class _Child:
    steepness: Steepness
    bound: float
    node: Node
    stakes: Stakes


class Narrowing:
    def __init__(self, attempt: Attempt, target: int, implications: Implications | None, deadline: Deadline) -> None:
        self.attempt = attempt
        self.target = target
        self.implications = implications
        self.deadline = deadline
        root = attempt.steepness.only([target])
        best = attempt.best[target]
        assert not isinstance(best.evidence, SteepnessTree)
        self.nodes = [Node(evidence=best.evidence)]
        self.queue = [_Open(-best.upper, 0, root, self._swept(root).stakes())]
        self.uncut = 0.0  # the highest bound of a node that has nothing left to cut

    @property
    def bound(self) -> float:
        return max(self.uncut, -self.queue[0].negated_bound) if self.queue else self.uncut

    @property
    def goal(self) -> float:
        return float(self.attempt.search.slopes[self.target] * (1 + CLOSED))

    def run(self, most_nodes: float) -> None:
        size = self.attempt.size
        node_bytes = _BYTES_PER_NODE + _BYTES_PER_NEURON * (size.inputs + size.neurons)
        most_nodes = min(most_nodes, _MEMORY / node_bytes / (_IMPLICATION_BYTES if self.implications else 1))
        while self.bound > max(self.uncut, self.goal) and len(self.nodes) < most_nodes and not self.deadline.passed:
            parent = heapq.heappop(self.queue)
            if (cut := self._cut(parent)) is None:
                self.uncut = max(self.uncut, -parent.negated_bound)
                continue
            axis, position = cut
            self.nodes[parent.number] = replace(
                self.nodes[parent.number], axis=axis, position=position, first_child=len(self.nodes)
            )
            for child in each_on_threads(partial(self._bounded, parent), parts_of(parent.steepness, axis, position)):
                self._add(child, parent)
            self.attempt.progress(f"branch and bound, near {self.bound:.5g}")
        self.attempt.take(self.target, Best(self.bound, "branch and bound", SteepnessTree(tuple(self.nodes))))

    def _bounded(self, parent: _Open, part: Steepness) -> _Child:
        """It changes nothing, so several threads may run it."""
        implication = self.implications and self.implications.at(part, parent.stakes, self.deadline)
        part = implication.assumed(part) if implication else part
        sweeps = self._swept(part)
        evidence = gate_evidence(sweeps, 0)
        bound = np.inf if self.deadline.passed else float(part.proved(evidence)[0])
        return _Child(
            part, bound, Node(evidence=evidence, implications=(implication,) if implication else ()), sweeps.stakes()
        )

    def _add(self, child: _Child, parent: _Open) -> None:
        part, bound, node = child.steepness, child.bound, child.node
        inherited = -parent.negated_bound
        explores = not self.implications or (self.deadline.is_set and part.phases.count <= costs.FEW_STEEP_NEURONS)
        if explores and min(bound, inherited) > self.goal and (empty := self._explored(part)):
            bound, node = 0.0, replace(node, evidence=empty)
        heapq.heappush(self.queue, _Open(-min(bound, inherited), len(self.nodes), part, child.stakes))
        self.nodes.append(node if bound < inherited else replace(node, evidence=None))

    def _swept(self, node: Steepness) -> GateSweeps:
        count = min(_SWEEPS_PER_LAYER * len(node.layers), _FEWEST_SWEEPS + _SWEEPS_PER_NEURON * node.phases.count)
        with np.errstate(all="ignore"):
            sweeps = new_sweeps(node, self.attempt.search.passes, seed=0)
            sweeps.run(count, self.deadline, _MOMENTUM)
        return sweeps

    def _cut(self, parent: _Open) -> tuple[int, float] | None:
        node = parent.steepness
        if (cut := _input_cut(node, self.attempt.has_only_relus)) is not None:
            return cut
        doubts = parent.stakes.doubts + (self.implications.promise(parent.stakes) if self.implications else 0)
        positions = joined(_positions(node, k) for k in range(len(node.layers) - 1))
        if np.isnan(positions).all():
            return None
        neuron = int(np.argmax(np.where(np.isnan(positions), -1, np.nan_to_num(doubts))))
        return node.inputs + neuron, float(positions[neuron])

    def _explored(self, node: Steepness) -> EmptyEvidence | None:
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


def _positions(node: Steepness, k: int) -> Array:
    """Where each neuron of layer k would be cut; NaN for one that cannot be."""
    activation = node.layers[k].activation
    if activation.has_phases:
        return np.where(node.phases.unstable[k], 0, np.nan)
    if node.bounds is None:
        return np.full(node.layers[k].size, np.nan)
    return activation.best_split(node.bounds.lower[k], node.bounds.upper[k])


def _input_cut(node: Steepness, has_only_relus: bool) -> tuple[int, float] | None:
    """In the middle of the input that moves the first layer most, if the box has few inputs."""
    if node.bounds is None or node.bounds.domain.center is not None or node.fixed:
        return None
    domain = node.bounds.domain
    first = node.layers[0].weights.get(0)
    has_few_neurons = node.phases.count <= _NEURONS_PER_INPUT * costs.FEW_STEEP_INPUTS
    most_inputs = costs.FEW_STEEP_INPUTS if has_only_relus else costs.FEW_INPUTS
    if (has_few_neurons and has_only_relus) or not 0 < domain.free <= most_inputs:
        return None
    weights = 1.0 if first is None else abs(first.mid).sum(axis=0) + 1e-300
    axis = int(np.argmax((domain.upper - domain.lower) * weights))
    middle = float(domain.lower[axis] / 2 + domain.upper[axis] / 2)
    return (axis, middle) if domain.lower[axis] < middle < domain.upper[axis] else None
