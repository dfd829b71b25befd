"""Evidence for a Lipschitz bound that needs no multipliers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import inflate
from nnverify.arrays import Array
from nnverify.proof.lipschitz.norm_products import absolute_product, norm_product
from nnverify.proof.lipschitz.problem import Steepness


@dataclass(frozen=True)
class ProductEvidence:
    """The product of the layers' norms."""

    KIND: ClassVar = "product"
    most_filters: int | None = None  # a wider convolution gets a quicker and rougher norm

    def bounds(self, steepness: Steepness) -> Array:
        return norm_product(
            steepness.layers, steepness.euclidean, steepness.joint, self.most_filters, steepness.arithmetic
        )


@dataclass(frozen=True)
class AbsoluteEvidence:
    """The product of the absolute weights of the neurons that can be on."""

    KIND: ClassVar = "absolute"

    def bounds(self, steepness: Steepness) -> Array:
        sums = steepness.arithmetic.run(absolute_product, steepness.layers, steepness.sectors.gains, steepness.inputs)
        return inflate(np.sqrt(inflate(sums @ sums, len(sums))), 1) if steepness.joint else sums
