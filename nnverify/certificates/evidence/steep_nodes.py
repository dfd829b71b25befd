"""The nodes of a search for a Lipschitz bound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Integers, Table, Vector
from nnverify.certificates.evidence.ranges import require_neurons
from nnverify.certificates.evidence.rows import RowMultipliers
from nnverify.certificates.evidence.steepness import NodeEvidence, Steepness
from nnverify.certificates.schema import Signed
from nnverify.network.layers import Affine
from nnverify.proof.trees import LEAF

_LARGEST_WEIGHT = 1e100
_ALL = slice(None)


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

    def rows(self, node: Steepness) -> Affine:
        sides = dict(node.fixed)
        given = [node.number(self.layer, place) for place in self.given.tolist()]
        if not set(given) <= set(sides):
            raise ValueError("an implication leans on a neuron that is not fixed")
        weights = np.clip(np.nan_to_num(self.weights.astype(float)), 0, _LARGEST_WEIGHT)
        own = np.diag(np.where(self.signs > 0, 1.0, -1.0))
        mixtures = np.hstack([own, weights * [sides[neuron] for neuron in given]])
        return (
            node.layers[self.layer][np.concatenate([self.neurons, self.given])].densified().combined(Interval(mixtures))
        )

    def applied(self, node: Steepness) -> Steepness:
        """The same node, with the phases fixed that the multipliers prove."""
        if node.bounds is None:
            raise ValueError("phases can be implied only on a region")
        rows = self.rows(node)
        earlier = node.bounds.first(self.layer)
        pairs = zip(self.multipliers, np.arange(len(self.neurons))[:, None], strict=True)
        return self.assumed(node, np.array([own.bound(earlier, rows[k]) < 0 for own, k in pairs], bool))

    def assumed(self, node: Steepness, proved: Array | slice = _ALL) -> Steepness:
        """The same, for a search that has just proved these rows negative."""
        sides = np.where(self.signs[proved] > 0, -1, 1).tolist()
        numbers = [node.number(self.layer, place) for place in self.neurons[proved].tolist()]
        return replace(node, fixed=(*node.fixed, *zip(numbers, sides)))


@dataclass(frozen=True)
class Node:
    """Its implications apply before its evidence does, and before it is cut."""

    axis: Signed = LEAF
    position: float = 0.0
    first_child: int = 0
    evidence: NodeEvidence | None = None
    implications: tuple[Implication, ...] = ()

    def highest(self, nodes: Sequence["Node"], steepness: Steepness) -> float:
        """Of the leaves below this node."""
        highest, pending = 0.0, [(self, steepness, np.inf)]
        while pending:
            node, part, bound = pending.pop()
            for implication in node.implications:
                part = implication.applied(part)
            if node.evidence is not None:
                bound = min(bound, float(part.proved(node.evidence).max()))
            if node.axis == LEAF:
                highest = max(highest, bound)
            else:
                sides = part.parts(node.axis, node.position)
                pending += [(nodes[node.first_child + k], side, bound) for k, side in enumerate(sides)]
        return highest
