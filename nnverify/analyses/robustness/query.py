"""One region and some groups of rows: is there an input at which all rows of a group are non-negative?

`certify` and `verify` both ask this. A `Query` holds what is known so far, and the steps add to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nnverify import costs
from nnverify.arrays import Array
from nnverify.certificates.evidence.ranges import GroupProof, Refutation
from nnverify.certificates.evidence.rows import RowEvidence
from nnverify.network.regions import Region
from nnverify.proof.layers import Affine, Layers
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.trees import Slopes
from nnverify.search.ranges import Ranges
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.range_cuts import CutSweeps

# Given a promising input: the witness that it leads to, or None if it is none.
Judge = Callable[[Array], Array | None]


@dataclass(eq=False)
class Group:
    """`bound` is proved, and refutes the group if it is negative. The other numbers are estimates."""

    rows: Array
    bound: float = np.inf
    proof: GroupProof | None = None
    attained: float = -np.inf  # by the best attack
    linear: float = np.inf  # by optimised slopes
    relaxed: float = np.inf  # by the last sweeps
    slopes: Slopes | None = None
    sweeps: CutSweeps | None = None  # on the present ranges

    @property
    def mixture(self) -> Array:
        """The weights of its rows that have served best."""
        return np.full(len(self.rows), 1 / len(self.rows)) if self.slopes is None else self.slopes.mixtures[0]


class Query:
    """The rows are those of the last of `layers`, which `passes` computes too."""

    def __init__(
        self, layers: Layers, passes: Passes, region: Region, groups: Sequence[Array], judge: Judge, seed: int
    ) -> None:
        self.layers = layers
        self.passes = passes
        self.region = region
        self.judge = judge
        self.groups = [Group(rows) for rows in groups]
        self.ranges = Ranges(layers, region.outer, passes)
        self.random = np.random.default_rng(seed)
        self.witness: Array | None = None
        self.notices: set[str] = set()
        self.lost_a_proof = False

    @property
    def open(self) -> list[Group]:
        """The groups still in doubt, the likeliest to hold first. None once there is a witness."""
        groups = [group for group in self.groups if not group.bound < 0] if self.witness is None else []
        return sorted(groups, key=lambda group: (-group.attained, -group.bound))

    @property
    def is_refuted(self) -> bool:
        return all(group.bound < 0 for group in self.groups)

    @property
    def bounds(self) -> NeuronBounds:
        return self.ranges.bounds

    @property
    def size(self) -> costs.Size:
        if self.ranges.steps:
            return costs.Size.of_ranges(self.bounds)
        return costs.Size.of(self.layers[:-1], self.region.size)

    def rows_of(self, group: Group) -> Affine:
        return self.layers[-1][group.rows]

    def take(self, group: Group, bound: float, evidence: RowEvidence | None) -> None:
        """A bound that holds on the present ranges. Its evidence is None if it was too large to keep."""
        if bound < group.bound:
            group.bound = float(bound)
            if bound < 0 and evidence is None:
                self.lost_a_proof = True
            elif bound < 0 and evidence is not None:
                group.proof = GroupProof(len(self.ranges.steps), evidence)
                group.sweeps = None

    def refutation(self) -> Refutation | None:
        if self.lost_a_proof:
            return None
        used = max((group.proof.after for group in self.groups if group.proof), default=0)
        return Refutation(tuple(self.ranges.steps[:used]), tuple(group.proof for group in self.groups))
