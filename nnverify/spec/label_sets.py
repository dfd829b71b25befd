"""The goal of a multi-label model: each score stays on its label's side of zero."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arrays import Array
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.proof.points import PointOutputs


@dataclass(frozen=True, eq=False)
class LabelSet:
    """The labels that a multi-label model should give. A label is on where its score is positive."""

    is_on: Array

    def layers(self, network: Network) -> list[Affine]:
        """Return layers whose outputs are all negative where the goal is met."""
        return network.observed(sparse.diags_array(np.where(self.is_on, -1.0, 1.0), format="csr"))

    def is_missed_by(self, lower: Array, upper: Array) -> bool:
        """Return whether all scores between these bounds miss the goal."""
        return bool(np.any(np.where(self.is_on, upper <= 0, lower > 0)))

    def is_missed_at(self, network: Network, point: Array, arithmetic: Arithmetic = FLOATS) -> bool:
        outputs = PointOutputs(network.layers, point, arithmetic=arithmetic)
        enclosures = (outputs.rounded, outputs.exact) if outputs.is_finite else ()
        ends = (np.array(list(enclose(range(network.output_size)).values()), object).T for enclose in enclosures)
        return any(self.is_missed_by(lower, upper) for lower, upper in ends)


def label_set_goals(network: Network, targets: Array) -> list[LabelSet]:
    if targets.shape[1:] != (network.output_size,) or not np.isin(targets, (0, 1)).all():
        raise ValueError("it does not have a label of 0 or 1 for each output")
    return [LabelSet(row == 1) for row in targets]
