"""One region and some groups of rows: is there an input at which all rows of a group are non-negative?

`certify` and `verify` both ask this. A `Query` holds what is known so far, and the steps add to it.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers
from nnverify.network.regions import Region
from nnverify.progress import Progress
from nnverify.proof.alpha_crown import Slopes
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.max_of_rows import MaxOfRowsProof
from nnverify.proof.refutation import GroupProof, Refutation, RefutationStep
from nnverify.proof.rows import RowEvidence, RowMultipliers
from nnverify.prover.ranges import Ranges
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.range_cuts import CutSweeps

# Takes a promising input, and returns the witness that it leads to, or None.
Judge = Callable[[Array], Array | None]
# The same for the ends of a segment that may hold one.
SegmentJudge = Callable[[Sequence[Fraction], Sequence[Fraction]], Array | None]


@dataclass(eq=False)
class Group:
    """A conjunction of rows, and what the steps have found out about it.

    `bound` is proved, and refutes the group if it is negative. The other numbers are estimates.
    """

    rows: Array
    bound: float = np.inf
    proof: GroupProof | None = None
    attained: float = -np.inf  # by the best attack
    linear: float = np.inf  # by alpha-CROWN
    relaxed: float = np.inf  # by the last Burer-Monteiro sweeps
    slopes: Slopes | None = None  # alpha-CROWN's, from which branch and bound starts
    # The sweeps of a semidefinite relaxation that has failed to refute the group on the present pre-activation bounds.
    # Tightening reads their sensitivities, and branch and bound takes them as its warm start.
    failed_sweeps: CutSweeps | None = None

    @property
    def relaxation_failed(self) -> bool:
        """Whether the semidefinite relaxation has been tried in vain on the present pre-activation bounds."""
        return self.failed_sweeps is not None

    def keep_failure(self, sweeps: CutSweeps, estimate: float) -> None:
        """Record that these sweeps, with this estimate of the relaxation's value, have not refuted the group."""
        self.relaxed, self.failed_sweeps = max(estimate, 0.0), sweeps

    def forget_failure(self) -> None:
        """Drop the failed sweeps, since the group is refuted or the pre-activation bounds have changed."""
        self.failed_sweeps = None

    @property
    def mixture(self) -> Array:
        """The weights of its rows that have served best."""
        return np.full(len(self.rows), 1 / len(self.rows)) if self.slopes is None else self.slopes.mixtures[0]


class Query:
    """The state of the search on one region.

    The rows are those of the last of `layers`, which `passes` computes too.
    """

    def __init__(
        self,
        layers: Layers,
        passes: Passes,
        region: Region,
        groups: Sequence[Array],
        judge: Judge,
        seed: int,
        judge_segment: SegmentJudge = lambda start, end: None,
    ) -> None:
        self.layers = layers
        self.passes = passes
        self.region = region
        self.judge = judge
        self.judge_segment = judge_segment
        self.title = ""
        self.report: Progress = lambda detail: None
        self.groups = [Group(rows) for rows in groups]
        self.ranges = Ranges(NeuronBounds(layers, region.outer), passes)
        self.earlier_steps: tuple[RefutationStep, ...] = ()  # up to the last rewriting of the network
        self.random = np.random.default_rng(seed)
        self.witness: Array | None = None
        self.notices: set[str] = set()
        self.joint_proofs: tuple[MaxOfRowsProof, ...] = ()
        self._steps_at_last_crown = -1
        self.lost_a_proof = False

    @property
    def open(self) -> list[Group]:
        """The groups still in doubt, the likeliest to hold first. The list is empty once there is a witness."""
        groups = [group for group in self.groups if not group.bound < 0] if self.witness is None else []
        return sorted(groups, key=lambda group: (-group.attained, -group.bound))

    @property
    def highest_bound(self) -> float:
        return max((group.bound for group in self.groups), default=-np.inf)

    @property
    def highest_attained(self) -> float:
        return max((group.attained for group in self.groups), default=-np.inf)

    @property
    def is_done(self) -> bool:
        return not self.open

    @property
    def has_current_crown_bounds(self) -> bool:
        """Whether CROWN has bounded the groups since the pre-activation bounds last changed."""
        return self._steps_at_last_crown == len(self.steps)

    def note_crown_bounds(self) -> None:
        """Record that CROWN has bounded the groups on new pre-activation bounds. Earlier failures no longer count."""
        self._steps_at_last_crown = len(self.steps)
        for group in self.open:
            group.forget_failure()

    @property
    def is_refuted(self) -> bool:
        return all(group.bound < 0 for group in self.groups)

    @property
    def steps(self) -> tuple[RefutationStep, ...]:
        return (*self.earlier_steps, *self.ranges.steps)

    @property
    def bounds(self) -> NeuronBounds:
        return self.ranges.bounds

    @property
    def size(self) -> costs.NetworkSize:
        """The network's size for the cost model, with only the neurons that matter on the present bounds."""
        if not self.bounds.lower:
            return costs.NetworkSize.of(self.layers[:-1], self.region.size)
        return costs.NetworkSize.of(self.layers[:-1], self.region.size, self.ranges.open_phases())

    def rows_of(self, group: Group) -> Affine:
        return self.layers[-1][group.rows]

    def take(self, group: Group, bound: float, evidence: RowEvidence | None) -> None:
        """Keep a bound on the group if it is better, and its proof if it refutes the group.

        It must hold on the present pre-activation bounds. Its evidence is None if it was too large to keep.
        """
        if bound < group.bound:
            group.bound = float(bound)
            if bound < 0 and evidence is None:
                self.lost_a_proof = True
            elif bound < 0 and evidence is not None:
                group.proof = GroupProof(len(self.steps), evidence)
                group.forget_failure()

    def take_max_of_rows(self, groups: Sequence[Group], bound: float, evidence: RowMultipliers) -> None:
        """Refute these groups together, by a negative bound on the largest of their rows."""
        self.joint_proofs += (
            MaxOfRowsProof(len(self.steps), np.concatenate([group.rows for group in groups]), evidence),
        )
        for group in groups:
            group.bound = float(bound)
            group.forget_failure()

    def rewritten(self, step: RefutationStep, bounds: NeuronBounds) -> "Query":
        """Return a query about the network that the step has made, with its `bounds` and this query's proofs."""
        other = copy.copy(self)
        other.earlier_steps, other.layers = (*self.steps, step), bounds.layers
        other.passes = Passes(bounds.layers, self.region.size)
        other.ranges = Ranges(bounds, other.passes)
        other.groups = [Group(group.rows, group.bound, group.proof, group.attained) for group in self.groups]
        return other

    def about(self, rows: Affine, groups: Sequence[Array], judge: Judge) -> "Query":
        """Return a query with other rows on the same neurons. The two go on sharing their pre-activation bounds."""
        other = Query([*self.layers[:-1], rows], self.passes.with_output(rows), self.region, groups, judge, seed=0)
        other.ranges, other.random = self.ranges, self.random
        return other

    @property
    def evidence(self) -> Refutation:
        """All that has been kept of its proofs, with the steps that those need."""
        proofs = tuple(group.proof for group in self.groups)
        used = max([0, *(proof.after for proof in proofs if proof), *(joint.after for joint in self.joint_proofs)])
        return Refutation(self.steps if self.lost_a_proof else self.steps[:used], proofs, self.joint_proofs)

    def refutation(self) -> Refutation | None:
        """Return the evidence, or None if a proof was too large to keep."""
        return None if self.lost_a_proof else self.evidence
