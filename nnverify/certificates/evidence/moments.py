"""Evidence by a relaxation in which products are entries of the moment matrix."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.network.layers import Affine
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.formulations.product_networks import product_problem
from nnverify.proof.crown import NeuronBounds


@dataclass(frozen=True)
class MomentEvidence:
    """For several rows, only the sign of its bound has a meaning."""

    KIND: ClassVar = "moments"
    evidence: ProblemEvidence

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.evidence.bound(product_problem(bounds, rows), bounds.arithmetic)
