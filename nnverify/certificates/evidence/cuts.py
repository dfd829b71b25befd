"""Multipliers of the relaxation with range cuts."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.network.layers import Affine
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.sdp.range_cuts import CutMultipliers, cut_bound


@dataclass(frozen=True)
class CutEvidence:
    """Multipliers of the semidefinite relaxation, with or without range cuts."""

    KIND: ClassVar = "cuts"
    multipliers: CutMultipliers

    @property
    def values(self) -> CutMultipliers:
        return self.multipliers

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        return cut_bound(bounds, row, self.multipliers)
