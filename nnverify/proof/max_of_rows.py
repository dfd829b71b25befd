"""The largest of several rows as one row, so that one proof bounds them all.

It is a tournament of a few more layers, in which max(a, b) = a + relu(b - a).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Integers
from nnverify.network.layers import Affine
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import require_neurons
from nnverify.proof.rows import RowMultipliers


def with_max_of_rows(bounds: NeuronBounds, rows: Affine) -> NeuronBounds:
    """Return the bounds of a longer network, whose one output is the largest of the rows."""
    if not rows.size:
        raise ValueError("a maximum of rows needs a row")
    first = len(bounds.lower)
    layers, candidates = list(bounds.layers[:first]), rows.densified()
    while (half := candidates.size // 2) > 0:
        picks = sparse.eye_array(candidates.size, format="csr")
        layers.append(candidates.combined(Interval(picks[half : 2 * half] - picks[:half])))
        kept = candidates[np.r_[:half, 2 * half : candidates.size]]
        candidates = Affine(kept.weights | {len(layers): Interval(np.eye(kept.size, half))}, kept.bias)
    longer = replace(bounds.first(first), layers=[*layers, candidates])
    for k in range(first, len(layers)):
        longer.bound_by_ibp(k)
        longer.tighten(k, longer.improvable(k))
    return longer


@dataclass(frozen=True)
class MaxOfRowsProof:
    """A `JointProof`, by a bound on the largest of the rows."""

    after: int
    rows: Integers
    evidence: RowMultipliers

    def __post_init__(self) -> None:
        require_neurons(self.rows)

    def bound(self, bounds: NeuronBounds) -> float:
        longer = with_max_of_rows(bounds, bounds.layers[-1][self.rows])
        return self.evidence.bound(longer, longer.layers[-1])
