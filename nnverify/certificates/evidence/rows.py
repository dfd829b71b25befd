"""Evidence that no input of a region makes all of some rows non-negative. A row is an affine map of the sources.

Each `bound` is an upper bound on a sum of the rows with weights that are not negative, so a negative one refutes them.
For a single row with weight 1, it bounds that row.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nnverify.arrays import Integers, Vector
from nnverify.network.layers import Affine
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.trees import Slopes, Tree, mixed, slope_bounds

if TYPE_CHECKING:
    from nnverify.certificates.evidence.conic import ProblemEvidence
    from nnverify.pop.problem import Problem
    from nnverify.proof.multipliers.range_cuts import CutMultipliers


@dataclass(frozen=True)
class CutEvidence:
    """Multipliers of the semidefinite relaxation, with or without range cuts."""

    KIND: ClassVar = "cuts"
    multipliers: "CutMultipliers"

    @staticmethod
    def late_names() -> dict[str, Any]:
        from nnverify.proof.multipliers.range_cuts import CutMultipliers

        return {"CutMultipliers": CutMultipliers}

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        from nnverify.proof.multipliers.range_cuts import cut_bound

        return cut_bound(bounds, row, self.multipliers)


@dataclass(frozen=True)
class ShorEvidence:
    """Multipliers of the semidefinite relaxation as format 1 holds them."""

    KIND: ClassVar = "shor"
    packed: Vector

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        from nnverify.proof.multipliers.relu_quadratic import relu_bound

        return relu_bound(bounds, row, self.packed)


RowMultipliers = CutEvidence | ShorEvidence


@dataclass(frozen=True)
class LinearEvidence:
    """The usual backward pass needs nothing."""

    KIND: ClassVar = "linear"

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return float(bounds.maximum(rows).min())


@dataclass(frozen=True)
class SlopeEvidence:
    KIND: ClassVar = "slopes"
    slopes: Slopes

    def __post_init__(self) -> None:
        if len(self.slopes) != 1:
            raise ValueError("it must hold one item of slopes")

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return float(slope_bounds(bounds, rows, self.slopes)[0])


@dataclass(frozen=True)
class SemidefiniteEvidence:
    KIND: ClassVar = "semidefinite"
    mixture: Vector
    multipliers: RowMultipliers

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.multipliers.bound(bounds, mixed(rows, self.mixture[None]))


@dataclass(frozen=True)
class NamedRowEvidence:
    """For a named relaxation of the mixture's `row_problem`."""

    KIND: ClassVar = "named"
    mixture: Vector
    evidence: "ProblemEvidence"

    @staticmethod
    def late_names() -> dict[str, Any]:
        from nnverify.certificates.evidence.conic import ProblemEvidence

        return {"ProblemEvidence": ProblemEvidence}

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.evidence.bound(row_problem(bounds, rows, self.mixture))


def row_problem(bounds: NeuronBounds, rows: Affine, mixture: Vector) -> "Problem":
    from nnverify.formulations.robustness import robustness_problem
    from nnverify.proof.condense import ReluSystem

    return robustness_problem(ReluSystem.of(bounds, mixed(rows, mixture[None])))


@dataclass(frozen=True)
class TieEvidence:
    """Rational multipliers for the rows of a property. `extra` has a layer, a neuron and an addition to its g."""

    KIND: ClassVar = "tie"
    mixture: tuple[Fraction, ...]
    extra: tuple[tuple[int, int, Fraction], ...] = ()
    by_intervals: bool = False

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        """Minus infinity if no input is left."""
        from nnverify.certificates.claims.cases import StatedRows
        from nnverify.certificates.evidence.ties import ExactNode

        if not isinstance(rows, StatedRows):
            raise ValueError("only the rows of a property can be bounded exactly")
        extra = {(layer, neuron): value for layer, neuron, value in self.extra}
        return -np.inf if ExactNode(bounds, rows, self.by_intervals).is_refuted_by(self.mixture, extra) else np.inf


@dataclass(frozen=True)
class TreeEvidence:
    """A leaf is either one of `leaves`, with that item of the `slopes`, or has an entry in `relaxations` or `ties`."""

    KIND: ClassVar = "tree"
    tree: Tree
    leaves: Integers
    slopes: Slopes | None
    relaxations: tuple[tuple[int, SemidefiniteEvidence], ...]
    ties: tuple[tuple[int, TieEvidence], ...] = ()

    def __post_init__(self) -> None:
        if len(self.leaves) != len(self.slopes or ()) or np.any(self.leaves < 0):
            raise ValueError("its leaves do not match its slopes")

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        items = np.full(len(self.tree.axes), -1)
        items[self.leaves] = np.arange(len(self.leaves))
        others = dict[int, SemidefiniteEvidence | TieEvidence]([*self.relaxations, *self.ties])
        found = []
        for numbers, nodes in self.tree.leaves(bounds):
            is_linear = items[numbers] >= 0
            if self.slopes is not None and is_linear.any():
                found += slope_bounds(nodes[is_linear], rows, self.slopes[items[numbers[is_linear]]]).tolist()
            for k in np.flatnonzero(~is_linear):
                if numbers[k] not in others:
                    raise ValueError(f"leaf {numbers[k]} of its tree has no proof")
                found.append(others[numbers[k]].bound(nodes[k], rows))
        return float(np.max(found))


RowEvidence = LinearEvidence | SlopeEvidence | SemidefiniteEvidence | NamedRowEvidence | TieEvidence | TreeEvidence
