"""How steep some outputs of a network can be, and the kinds of evidence for it.

Each `bounds` gives an upper bound on the Lipschitz constant of every target.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nnverify.arrays import Array, Integers, Table, Vector
from nnverify.certificates.evidence.ranges import require_neurons
from nnverify.certificates.evidence.rows import NamedRowEvidence, RowMultipliers
from nnverify.certificates.schema import Signed
from nnverify.proof.definite import largest_eigenvalue_bound
from nnverify.proof.layers import Affine, Layers, Phases
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.multipliers.ellipsoid import output_shape
from nnverify.proof.norms import absolute_product, norm_product
from nnverify.proof.rounding import Interval, inflate, or_infinity, stack
from nnverify.proof.trees import LEAF, Slopes, children, slope_bounds

if TYPE_CHECKING:
    from nnverify.certificates.evidence.conic import ProblemEvidence
    from nnverify.pop.problem import Problem

_LARGEST_WEIGHT = 1e100
_ALL = slice(None)


@dataclass(frozen=True)
class Steepness:
    """The largest dual norm of the gradient of each output of `layers`; with `joint`, the l2 norm of their Jacobian.

    `bounds` holds the ranges on the region, if there is one. `fixed` are the neurons that a search has put on (1) or
    off (-1). Without `pinned`, neurons that the ranges show to be stable stay free.
    """

    layers: Layers
    inputs: int
    euclidean: bool
    joint: bool
    bounds: NeuronBounds | None = None
    pinned: bool = True
    fixed: tuple[tuple[int, int], ...] = ()

    @property
    def targets(self) -> int:
        return 1 if self.joint else self.layers[-1].size

    def only(self, targets: Array | list[int] | tuple[int, ...]) -> "Steepness":
        if self.joint:
            return self
        return replace(self, layers=[*self.layers[:-1], self.layers[-1][np.array(targets, int)]])

    def proved(self, evidence: "SteepnessEvidence") -> Array:
        with np.errstate(all="ignore"):
            found = or_infinity(np.array(evidence.bounds(self), ndmin=1))
        if len(found) != self.targets:
            raise ValueError("this kind of evidence is for one target")
        return found

    def place(self, neuron: int) -> tuple[int, int]:
        """A neuron's layer, and its index there."""
        ends = np.cumsum([0, *(layer.size for layer in self.layers[:-1])])
        if not 0 <= neuron < ends[-1]:
            raise ValueError(f"there is no neuron {neuron}")
        k = int(np.searchsorted(ends, neuron, "right")) - 1
        return k, int(neuron - ends[k])

    def number(self, k: int, place: int) -> int:
        if not (0 <= k < len(self.layers) - 1 and 0 <= place < self.layers[k].size):
            raise ValueError(f"there is no neuron {place} in layer {k}")
        return sum(layer.size for layer in self.layers[:k]) + place

    @cached_property
    def phases(self) -> Phases:
        phases = self.bounds.phases() if self.bounds and self.pinned else Phases.free(self.layers)
        for neuron, side in self.fixed:
            k, place = self.place(neuron)
            phases.active[k][place] = side > 0
            phases.unstable[k][place] = False
        return phases

    def problem(self, cubic: bool = False) -> "Problem":
        from nnverify.formulations.lipschitz import lipschitz_problem
        from nnverify.proof.condense import ReluSystem

        if self.targets > 1:
            raise ValueError("this kind of evidence is for one target")
        ties = ReluSystem.of(self.bounds, self.layers[-1][np.zeros(0, int)], self.phases) if self.bounds else None
        return lipschitz_problem(self.layers, self.inputs, self.phases, ties, self.euclidean, cubic)

    def parts(self, axis: int, position: float) -> list["Steepness"]:
        """The two sides of a cut, as in `proof/trees.py`."""
        cuts_input = axis < self.inputs
        parts = [self, self]
        if self.bounds is not None:
            tighten = cuts_input or len(self.layers) > 2
            nodes = children(self.bounds[None], np.array([axis]), np.array([position]), tighten)
            parts = [replace(self, bounds=nodes[k]) for k in range(2)]
        if cuts_input:
            return parts
        return [replace(part, fixed=(*self.fixed, (axis - self.inputs, side))) for part, side in zip(parts, (-1, 1))]

    def sign_rows(self) -> Affine:
        """Rows that are all not negative wherever the fixed neurons have their phases."""
        rows = []
        for neuron, side in self.fixed:
            k, place = self.place(neuron)
            rows.append(self.layers[k].signed(np.array([place]), np.array([side])).densified())
        widths = {source: weight.shape[1] for row in rows for source, weight in row.weights.items()}
        weights = {
            source: stack([row.weights.get(source, Interval(np.zeros((1, width)))) for row in rows])
            for source, width in widths.items()
        }
        return Affine(weights, stack([row.bias for row in rows]))


@dataclass(frozen=True)
class ProductEvidence:
    """The product of the layers' norms."""

    KIND: ClassVar = "product"

    def bounds(self, steepness: Steepness) -> Array:
        return norm_product(steepness.layers, steepness.euclidean, steepness.joint)


@dataclass(frozen=True)
class AbsoluteEvidence:
    """The product of the absolute weights of the neurons that can be on."""

    KIND: ClassVar = "absolute"

    def bounds(self, steepness: Steepness) -> Array:
        sums = absolute_product(steepness.layers, steepness.phases, steepness.inputs)
        return inflate(np.sqrt(inflate(sums @ sums, len(sums))), 1) if steepness.joint else sums


@dataclass(frozen=True)
class GateEvidence:
    """The multipliers of `proof/multipliers/ellipsoid.py`. Only the l-inf norm has those of the direction's box."""

    KIND: ClassVar = "gates"
    box: Vector | None
    gates: tuple[Vector, ...]

    def bounds(self, steepness: Steepness) -> Array:
        if self.box is None and not steepness.euclidean:
            raise ValueError("it lacks the multipliers of the box")
        box = None if steepness.euclidean else self.box
        shape = output_shape(steepness.layers, steepness.phases, steepness.inputs, box, self.gates)
        if shape is None:
            return np.full(steepness.targets, np.inf)
        return inflate(np.sqrt(largest_eigenvalue_bound(shape) if steepness.joint else shape.diagonal()))


@dataclass(frozen=True)
class EmptyEvidence:
    """That no input of the region has the fixed phases."""

    KIND: ClassVar = "empty"
    slopes: Slopes

    def bounds(self, steepness: Steepness) -> float:
        if steepness.bounds is None or not steepness.fixed:
            return np.inf
        return 0.0 if slope_bounds(steepness.bounds, steepness.sign_rows(), self.slopes)[0] < 0 else np.inf


@dataclass(frozen=True)
class NamedSteepnessEvidence:
    """For a named relaxation of `Steepness.problem`."""

    KIND: ClassVar = "named"
    cubic: bool
    evidence: "ProblemEvidence"

    @staticmethod
    def late_names() -> dict[str, Any]:
        return NamedRowEvidence.late_names()

    def bounds(self, steepness: Steepness) -> float:
        return np.maximum(self.evidence.bound(steepness.problem(self.cubic)), 0.0)


NodeEvidence = ProductEvidence | AbsoluteEvidence | GateEvidence | EmptyEvidence | NamedSteepnessEvidence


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


@dataclass(frozen=True)
class SteepnessTree:
    """A node's bound is the least of its own and its ancestors'. Node 0 is the root."""

    KIND: ClassVar = "tree"
    nodes: tuple[Node, ...]

    def __post_init__(self) -> None:
        inner = [(number, node) for number, node in enumerate(self.nodes) if node.axis != LEAF]
        claimed = sorted([0, *(node.first_child + k for _, node in inner for k in range(2))])
        if claimed != list(range(len(self.nodes))) or any(n.first_child <= k or n.axis < 0 for k, n in inner):
            raise ValueError("its nodes do not form a tree")

    def bounds(self, steepness: Steepness) -> float:
        highest, pending = 0.0, [(self.nodes[0], steepness, np.inf)]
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
                pending += [(self.nodes[node.first_child + k], side, bound) for k, side in enumerate(sides)]
        return highest


SteepnessEvidence = NodeEvidence | SteepnessTree
