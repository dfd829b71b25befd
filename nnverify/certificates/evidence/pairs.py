"""Multipliers of the relaxation with pair cuts."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.network.layers import Affine
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.sdp.pair_cuts import PairMultipliers, pair_bound
from nnverify.proof.sdp.range_cuts import CutMultipliers


@dataclass(frozen=True)
class PairEvidence:
    KIND: ClassVar = "pairs"
    multipliers: PairMultipliers

    @property
    def values(self) -> CutMultipliers:
        """The multipliers of all but the pair cuts."""
        return self.multipliers.values

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return pair_bound(bounds, rows, self.multipliers)
