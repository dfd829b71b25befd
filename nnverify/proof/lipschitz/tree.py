"""The nodes of branch and bound for a Lipschitz constant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, stack
from nnverify.arrays import Array, Integers, Signed, Table, Vector
from nnverify.network.layers import Affine
from nnverify.proof.alpha_crown import Slopes, alpha_crown_bounds
from nnverify.proof.lipschitz.problem import LipschitzProblem, NodeEvidence
from nnverify.proof.refutation import require_neurons
from nnverify.proof.rows import RowMultipliers
from nnverify.proof.tree import LEAF, children

_LARGEST_WEIGHT = 1e100
_ALL = slice(None)


def parts_of(node: LipschitzProblem, axis: int, position: float) -> list["LipschitzProblem"]:
    """Return the two sides of a cut, as in `proof/tree.py`."""
    cuts_range = axis < node.inputs or not node.layers[node.place(axis - node.inputs)[0]].activation.has_phases
    parts = [node, node]
    if node.bounds is not None:
        tighten = cuts_range or len(node.layers) > 2
        nodes = children(node.bounds[None], np.array([axis]), np.array([position]), tighten)
        parts = [replace(node, bounds=nodes[k]) for k in range(2)]
    if cuts_range:
        return parts
    return [replace(part, fixed=(*node.fixed, (axis - node.inputs, side))) for part, side in zip(parts, (-1, 1))]


def sign_rows(node: LipschitzProblem) -> Affine:
    """Return rows that are all non-negative wherever the fixed neurons have their phases."""
    rows = []
    for neuron, side in node.fixed:
        k, place = node.place(neuron)
        rows.append(node.layers[k].signed(np.array([place]), np.array([side])).densified())
    widths = {source: weight.shape[1] for row in rows for source, weight in row.weights.items()}
    weights = {
        source: stack([row.weights.get(source, Interval(np.zeros((1, width)))) for row in rows])
        for source, width in widths.items()
    }
    return Affine(weights, stack([row.bias for row in rows]))


def relu_number(node: LipschitzProblem, k: int, place: int) -> int:
    if (
        not (0 <= k < len(node.layers) - 1 and 0 <= place < node.layers[k].size)
        or not node.layers[k].activation.has_phases
    ):
        raise ValueError(f"there is no ReLU {place} in layer {k}")
    return sum(layer.size for layer in node.layers[:k]) + place


@dataclass(frozen=True)
class Implication:
    """Phases of `neurons` that follow from those which a node has fixed for the `given` neurons of the same layer.

    Each neuron has a row: its pre-activation times its sign, plus `weights` times those of the given neurons. The
    latter are signed to be not negative at the node, so a negative row leaves its neuron only the other sign.
    """

    layer: int
    given: Integers
    neurons: Integers
    signs: Vector
    weights: Table
    multipliers: tuple[RowMultipliers, ...]

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.signs, self.weights)
        require_neurons(self.given, self.weights.T)

    def rows(self, node: LipschitzProblem) -> Affine:
        sides = dict(node.fixed)
        given = [relu_number(node, self.layer, place) for place in self.given.tolist()]
        if not set(given) <= set(sides):
            raise ValueError("an implication leans on a neuron that is not fixed")
        weights = np.clip(np.nan_to_num(self.weights.astype(float)), 0, _LARGEST_WEIGHT)
        on_neurons = np.diag(np.where(self.signs > 0, 1.0, -1.0))
        mixtures = np.hstack([on_neurons, weights * [sides[neuron] for neuron in given]])
        return (
            node.layers[self.layer][np.concatenate([self.neurons, self.given])].densified().combined(Interval(mixtures))
        )

    def applied(self, node: LipschitzProblem) -> LipschitzProblem:
        """Return the same node, with the phases fixed that the multipliers prove."""
        if node.bounds is None:
            raise ValueError("phases can be implied only on a region")
        rows = self.rows(node)
        earlier = node.bounds.first(self.layer)
        pairs = zip(self.multipliers, np.arange(len(self.neurons))[:, None], strict=True)
        return self.assumed(node, np.array([multipliers.bound(earlier, rows[k]) < 0 for multipliers, k in pairs], bool))

    def assumed(self, node: LipschitzProblem, proved: Array | slice = _ALL) -> LipschitzProblem:
        """Fix the phases as `applied` does, but unchecked, for a search that has just proved these rows negative."""
        sides = np.where(self.signs[proved] > 0, -1, 1).tolist()
        numbers = [relu_number(node, self.layer, place) for place in self.neurons[proved].tolist()]
        return replace(node, fixed=(*node.fixed, *zip(numbers, sides)))


@dataclass(frozen=True)
class LipschitzNode:
    """A node of a stored tree. Its implications apply before its evidence does, and before it is cut."""

    axis: Signed = LEAF
    position: float = 0.0
    first_child: int = 0
    evidence: NodeEvidence | None = None
    implications: tuple[Implication, ...] = ()

    def highest(self, nodes: Sequence["LipschitzNode"], problem: LipschitzProblem) -> float:
        """Return the highest bound of the leaves below this node."""
        highest, pending = 0.0, [(self, problem, np.inf)]
        while pending:
            node, part, bound = pending.pop()
            for implication in node.implications:
                part = implication.applied(part)
            if node.evidence is not None:
                bound = min(bound, float(part.proved(node.evidence).max()))
            if node.axis == LEAF:
                highest = max(highest, bound)
            else:
                sides = parts_of(part, node.axis, node.position)
                pending += [(nodes[node.first_child + k], side, bound) for k, side in enumerate(sides)]
        return highest


@dataclass(frozen=True)
class EmptyEvidence:
    """Evidence that no input of the region has the fixed phases."""

    KIND: ClassVar = "empty"
    slopes: Slopes

    def bounds(self, problem: LipschitzProblem) -> float:
        if problem.bounds is None or not problem.fixed:
            return np.inf
        return 0.0 if alpha_crown_bounds(problem.bounds, sign_rows(problem), self.slopes)[0] < 0 else np.inf


@dataclass(frozen=True)
class LipschitzTree:
    """A proof by branch and bound. A node's bound is the least of its own and its ancestors'. Node 0 is the root."""

    KIND: ClassVar = "tree"
    nodes: tuple[LipschitzNode, ...]

    def __post_init__(self) -> None:
        inner = [(number, node) for number, node in enumerate(self.nodes) if node.axis != LEAF]
        claimed = sorted([0, *(node.first_child + k for _, node in inner for k in range(2))])
        if claimed != list(range(len(self.nodes))) or any(n.first_child <= k or n.axis < 0 for k, n in inner):
            raise ValueError("its nodes do not form a tree")

    def bounds(self, problem: LipschitzProblem) -> float:
        return self.nodes[0].highest(self.nodes, problem)
