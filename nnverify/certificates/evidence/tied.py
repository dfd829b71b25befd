"""Evidence with the last gates tied to the region."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.proof.lipschitz.problem import Steepness
from nnverify.proof.lipschitz.tied import TiedMultipliers, tied_bound


@dataclass(frozen=True)
class TiedEvidence:
    KIND: ClassVar = "tied"
    multipliers: TiedMultipliers

    def bounds(self, steepness: Steepness) -> float:
        if steepness.bounds is None or steepness.layers[-1].size > 1:
            raise ValueError("this kind of evidence is for one output on a region")
        return steepness.arithmetic.run(
            tied_bound, steepness.layers, steepness.bounds, steepness.euclidean, self.multipliers
        )
