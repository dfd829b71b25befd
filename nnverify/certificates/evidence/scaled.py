"""Evidence by a product of scaled norms."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.arrays import Array, Vector
from nnverify.proof.lipschitz.problem import Steepness
from nnverify.proof.lipschitz.scaled_norms import scaled_product


@dataclass(frozen=True)
class ScaledEvidence:
    """The product of the layers' l2 norms, under these scales for each source."""

    KIND: ClassVar = "scaled"
    scales: tuple[Vector, ...]

    def bounds(self, steepness: Steepness) -> Array:
        if len(self.scales[0]) != steepness.inputs:
            raise ValueError("its scales are for another number of inputs")
        gains = steepness.sectors.gains
        return scaled_product(
            steepness.layers, gains, self.scales, steepness.euclidean, steepness.joint, steepness.arithmetic
        )
