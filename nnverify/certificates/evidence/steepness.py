"""How steep some outputs of a network can be, and the kinds of evidence for it.

Each `bounds` gives an upper bound on the Lipschitz constant of every target.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nnverify.arithmetic.definite import largest_eigenvalue_bound
from nnverify.arithmetic.rounding import Interval, inflate, or_infinity, stack
from nnverify.arrays import Array, Vector
from nnverify.certificates.evidence.rows import NamedRowEvidence
from nnverify.network.layers import Affine, Layers, Phases
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.lipschitz.ellipsoid import output_shape
from nnverify.proof.lipschitz.norms import absolute_product, norm_product
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.trees import LEAF, Slopes, children, slope_bounds

if TYPE_CHECKING:
    from nnverify.certificates.evidence.conic import ProblemEvidence
    from nnverify.certificates.evidence.steep_nodes import Node
    from nnverify.pop.problem import Problem
    from nnverify.proof.lipschitz.tied import TiedMultipliers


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
        if (
            not (0 <= k < len(self.layers) - 1 and 0 <= place < self.layers[k].size)
            or not self.layers[k].activation.has_phases
        ):
            raise ValueError(f"there is no ReLU {place} in layer {k}")
        return sum(layer.size for layer in self.layers[:k]) + place

    @cached_property
    def phases(self) -> Phases:
        phases = self.bounds.phases() if self.bounds and self.pinned else Phases.free(self.layers)
        for neuron, side in self.fixed:
            k, place = self.place(neuron)
            phases.active[k][place] = side > 0
            phases.unstable[k][place] = False
        return phases

    @cached_property
    def sectors(self) -> Sectors:
        return Sectors.of(self.layers, self.phases, self.bounds)

    def problem(self, cubic: bool = False) -> "Problem":
        from nnverify.formulations.lipschitz import lipschitz_problem
        from nnverify.proof.condense import ReluSystem

        if self.targets > 1:
            raise ValueError("this kind of evidence is for one target")
        ties = ReluSystem.of(self.bounds, self.layers[-1][np.zeros(0, int)], self.phases) if self.bounds else None
        return lipschitz_problem(self.layers, self.inputs, self.phases, ties, self.euclidean, cubic)

    def parts(self, axis: int, position: float) -> list["Steepness"]:
        """The two sides of a cut, as in `proof/trees.py`."""
        cuts_range = axis < self.inputs or not self.layers[self.place(axis - self.inputs)[0]].activation.has_phases
        parts = [self, self]
        if self.bounds is not None:
            tighten = cuts_range or len(self.layers) > 2
            nodes = children(self.bounds[None], np.array([axis]), np.array([position]), tighten)
            parts = [replace(self, bounds=nodes[k]) for k in range(2)]
        if cuts_range:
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
    most_filters: int | None = None  # a wider convolution gets a quicker and rougher norm

    def bounds(self, steepness: Steepness) -> Array:
        return norm_product(steepness.layers, steepness.euclidean, steepness.joint, self.most_filters)


@dataclass(frozen=True)
class AbsoluteEvidence:
    """The product of the absolute weights of the neurons that can be on."""

    KIND: ClassVar = "absolute"

    def bounds(self, steepness: Steepness) -> Array:
        sums = absolute_product(steepness.layers, steepness.sectors.gains, steepness.inputs)
        return inflate(np.sqrt(inflate(sums @ sums, len(sums))), 1) if steepness.joint else sums


@dataclass(frozen=True)
class GateEvidence:
    """The multipliers of `proof/lipschitz/ellipsoid.py`. Only the l-inf norm has those of the direction's box."""

    KIND: ClassVar = "gates"
    box: Vector | None
    gates: tuple[Vector, ...]
    is_sparse: bool = False  # whether `proof/lipschitz/sparse_gates.py` takes them instead
    down_to_zero: bool = False  # whether they are for those wider sectors

    def bounds(self, steepness: Steepness) -> Array:
        if self.box is None and not steepness.euclidean:
            raise ValueError("it lacks the multipliers of the box")
        box = None if steepness.euclidean else self.box
        sectors = steepness.sectors.down_to_zero() if self.down_to_zero else steepness.sectors
        if self.is_sparse:
            from nnverify.proof.lipschitz.sparse_gates import GateMatrix

            shape = GateMatrix(steepness.layers, sectors, steepness.inputs).output_shape(box, self.gates)
        else:
            shape = output_shape(steepness.layers, sectors, steepness.inputs, box, self.gates)
        if shape is None:
            return np.full(steepness.targets, np.inf)
        return inflate(np.sqrt(largest_eigenvalue_bound(shape) if steepness.joint else shape.diagonal()))


@dataclass(frozen=True)
class ScaledEvidence:
    """The product of the layers' l2 norms, under these scales for each source."""

    KIND: ClassVar = "scaled"
    scales: tuple[Vector, ...]

    def bounds(self, steepness: Steepness) -> Array:
        from nnverify.proof.lipschitz.scaled import scaled_product

        if len(self.scales[0]) != steepness.inputs:
            raise ValueError("its scales are for another number of inputs")
        gains = steepness.sectors.gains
        return scaled_product(steepness.layers, gains, self.scales, steepness.euclidean, steepness.joint)


@dataclass(frozen=True)
class TiedEvidence:
    KIND: ClassVar = "tied"
    multipliers: "TiedMultipliers"

    @staticmethod
    def late_names() -> dict[str, Any]:
        from nnverify.proof.lipschitz.tied import TiedMultipliers

        return {"TiedMultipliers": TiedMultipliers}

    def bounds(self, steepness: Steepness) -> float:
        from nnverify.proof.lipschitz.tied import tied_bound

        if steepness.bounds is None or steepness.layers[-1].size > 1:
            raise ValueError("this kind of evidence is for one output on a region")
        return tied_bound(steepness.layers, steepness.bounds, steepness.euclidean, self.multipliers)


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


NodeEvidence = (
    ProductEvidence
    | AbsoluteEvidence
    | GateEvidence
    | ScaledEvidence
    | TiedEvidence
    | EmptyEvidence
    | NamedSteepnessEvidence
)


@dataclass(frozen=True)
class SteepnessTree:
    """A node's bound is the least of its own and its ancestors'. Node 0 is the root."""

    KIND: ClassVar = "tree"
    nodes: tuple["Node", ...]

    @staticmethod
    def late_names() -> dict[str, Any]:
        from nnverify.certificates.evidence.steep_nodes import Node

        return {"Node": Node}

    def __post_init__(self) -> None:
        inner = [(number, node) for number, node in enumerate(self.nodes) if node.axis != LEAF]
        claimed = sorted([0, *(node.first_child + k for _, node in inner for k in range(2))])
        if claimed != list(range(len(self.nodes))) or any(n.first_child <= k or n.axis < 0 for k, n in inner):
            raise ValueError("its nodes do not form a tree")

    def bounds(self, steepness: Steepness) -> float:
        return self.nodes[0].highest(self.nodes, steepness)


SteepnessEvidence = NodeEvidence | SteepnessTree
