"""Evidence that no input of a region makes all of some rows non-negative. A row is an affine map of the sources.

Each `bound` is an upper bound on a sum of the rows with weights that are not negative, so a negative one refutes them.
For a single row with weight 1, it bounds that row.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from nnverify.arrays import Vector
from nnverify.network.layers import Affine, mixed
from nnverify.proof.crown import NeuronBounds


class RowEvidence(Protocol):
    def bound(self, bounds: NeuronBounds, rows: Affine) -> float: ...


class RowMultipliers(RowEvidence, Protocol):
    """The multipliers of a semidefinite relaxation, for one row."""


@dataclass(frozen=True)
class CrownEvidence:
    """Evidence that plain CROWN suffices. It has nothing to store."""

    KIND: ClassVar = "linear"

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return float(bounds.maximum(rows).min())


@dataclass(frozen=True)
class SemidefiniteEvidence:
    KIND: ClassVar = "semidefinite"
    mixture: Vector
    multipliers: RowMultipliers

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.multipliers.bound(bounds, mixed(rows, self.mixture[None]))
