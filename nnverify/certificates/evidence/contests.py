"""One proof for several rows."""

from dataclasses import dataclass

from nnverify.arrays import Integers
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.max_of_rows import with_contest
from nnverify.proof.refutation import require_neurons
from nnverify.proof.rows import RowMultipliers


@dataclass(frozen=True)
class Contest:
    """A `JointProof`, by a bound on the largest of the rows."""

    after: int
    rows: Integers
    evidence: RowMultipliers

    def __post_init__(self) -> None:
        require_neurons(self.rows)

    def bound(self, bounds: NeuronBounds) -> float:
        longer = with_contest(bounds, bounds.layers[-1][self.rows])
        return self.evidence.bound(longer, longer.layers[-1])
