"""Bound the minimum and the maximum of some outputs on one region, and find inputs that come near them.

An "end" is the maximum of an output or of its negative, and its "limit" is a proved upper bound on that. The plan is
PGD, CROWN, alpha-CROWN, semidefinite relaxations with RLT cuts, a moment relaxation, and branch and bound.
"""

from functools import partial

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.claims.output_ranges import above, end_rows
from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory
from nnverify.network.graph import Network
from nnverify.network.layers import Layers, mixed
from nnverify.network.regions import Region
from nnverify.progress import Progress
from nnverify.proof.alpha_crown import AlphaCrownEvidence, Slopes
from nnverify.proof.refutation import GroupProof, Refutation
from nnverify.proof.rows import CrownEvidence, RowEvidence, SemidefiniteEvidence
from nnverify.prover.attacks import pgd
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.bab.splits import cuts_inputs
from nnverify.prover.plans.rows import trial_plan
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep, run_plan
from nnverify.prover.settings import Settings
from nnverify.prover.steps import bab, bounding
from nnverify.prover.steps.moments import affords_moments, moment_bound
from nnverify.prover.steps.sdp import affords_cut_bound, beats_halving, relaxation_of
from nnverify.prover.threads import each_on_threads, thread_count
from nnverify.solvers import costs
from nnverify.solvers.linear.slopes import alpha_crown, crown_slopes
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork
from nnverify.solvers.sweeps.pairing import settle_value_with_pairs
from nnverify.solvers.sweeps.proving import Goal
from nnverify.solvers.sweeps.settling import settle_value_closely

_SPARE = 1e-9  # of an end's size; a limit is stated this much higher, since another machine may round differently
TOLERANCE, _FINEST = 1e-5, 1e-7  # by default, of the attained width; and at least, of an end's size
_ATTACK, _ATTACK_WORK, _SAMPLES = Attack(restarts=8, steps=60), costs.seconds(1.0), 2000
_POLISHING = pgd.step_lengths(40, first=0.02)
_TRIAL_SLOPES = 10
_RELU_NODE, _CURVED_NODE = costs.calls(100), costs.calls(600)  # beside its passes; a curve is costly to relax
# A trial tries to prove a limit that leaves only a share of an end's gap.
# A success squares that share for the next trial, and a failure takes its square root.
_FIRST_SHARE, _LARGEST_SHARE = 0.1, 0.8
_FIRST_GAP = 10  # times an end's size, where a pole leaves it no limit yet
_DEFAULT_ROUNDS = 4  # so many successes reach the default tolerance
_TRIAL_TIME = 0.5  # of an end's part of the time that is left


def stated(limits: Array, sizes: Array) -> Array:
    """Raise the limits slightly, so that a check still passes on a machine that rounds differently."""
    return limits + _SPARE * (np.abs(limits) + sizes) + NEAR_ZERO


def end_sizes(values: Array) -> Array:
    """Return for each end the larger magnitude of its quantity's two ends, along the last axis."""
    return np.tile(np.abs(values).reshape(*values.shape[:-1], 2, -1).max(axis=-2), 2)


def allowed_gaps(attained: Array, tolerance: float | None) -> Array:
    """Return how far each limit may lie above its attained value, for ends along the last axis."""
    widths = np.tile(attained.reshape(*attained.shape[:-1], 2, -1).sum(axis=-2), 2)
    wanted = TOLERANCE * widths if tolerance is None else tolerance
    return np.maximum(wanted, _FINEST * end_sizes(attained) + 2 * NEAR_ZERO)


def values_at(layers: Layers, points: Array) -> Array:
    return Network(tuple(layers), points.shape[1:]).pre_activations(points)[-1]


class Extremes:
    """The limits and attained values of all ends on one region, with the steps that improve them.

    Without a `tolerance`, an end is done once its gap is a small part of its range.
    """

    def __init__(self, layers: Layers, region: Region, tolerance: float | None, settings: Settings, title: str) -> None:
        self.layers = [*layers[:-1], end_rows(layers[-1])]
        self.count = count = self.layers[-1].size
        self.region, self.tolerance, self.settings, self.title = region, tolerance, settings, title
        groups = list(np.arange(count)[:, None])
        self.query = Query(
            self.layers, Passes(self.layers, region.size), region, groups, lambda point: None, settings.seed
        )
        self.limits, self.attained = np.full(count, np.inf), np.full(count, -np.inf)
        self.points = np.tile(region.middle, (count, 1))
        self._proofs: list[GroupProof | None] = [None] * count
        self._shares = np.full(count, _FIRST_SHARE)
        self.progress: Progress = lambda text: None
        self._visit(self.points[:1])

    @property
    def highest_bound(self) -> float:
        return float(self.limits.max())

    @property
    def highest_attained(self) -> float:
        return float(self.attained.max())

    @property
    def is_done(self) -> bool:
        return not self.open

    @property
    def sizes(self) -> Array:
        return end_sizes(self.attained)

    @property
    def allowed(self) -> Array:
        return allowed_gaps(self.attained, self.tolerance)

    @property
    def open(self) -> list[int]:
        """The ends whose gap is still too wide, the widest first."""
        excess = (self.limits - self.attained) / self.allowed
        return [end for end in np.argsort(-excess, kind="stable").tolist() if excess[end] > 1]

    def proved(self) -> tuple[Array, Refutation]:
        """Return the limits and their proof, even while a step goes on in another thread."""
        limits, proofs = self.limits.copy(), tuple(self._proofs)  # in this order, since `_keep` writes in the other
        used = max((proof.after for proof in proofs if proof), default=0)
        return limits, Refutation(self.query.steps[:used], proofs)

    def report(self, step: str) -> None:
        self.progress(f"{step}; the widest gap is {(self.limits - self.attained).max():.3g}")

    def _keep(self, end: int, limit: float, proof: GroupProof) -> None:
        self._proofs[end] = proof
        self.limits[end] = limit

    def _take(self, end: int, bound: float, evidence: RowEvidence) -> None:
        if (limit := float(stated(np.array(bound), self.sizes[end]))) < self.limits[end]:
            self._keep(end, limit, GroupProof(len(self.query.steps), evidence))

    def _visit(self, points: Array) -> None:
        """Evaluate the network at these points, and keep the best for each end."""
        values = np.nan_to_num(values_at(self.layers, points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        is_better = values.max(axis=0) > self.attained
        self.points[is_better] = points[values.argmax(axis=0)][is_better]
        self.attained = np.maximum(self.attained, values.max(axis=0))

    def _pgd(self, ends: Array, starts: Array, lengths: Array, deadline: Deadline) -> None:
        members = ends[:, None] == np.arange(self.count)
        points, _ = pgd.run_pgd(
            self.query.passes, self.region, members, starts, lengths, deadline, stops_at_violation=False
        )
        self._visit(points)

    def attack(self, deadline: Deadline) -> None:
        """Raise the attained values by PGD."""
        query, samples = self.query, _SAMPLES if cuts_inputs(self.region.outer) else 0
        settings = Attack(_ATTACK.restarts, _ATTACK.steps, self.count, samples)
        settings = settings.within(costs.attack_points(query.size, _ATTACK_WORK))
        starts = pgd.starting_points(query.passes, self.region, np.eye(self.count, dtype=bool), settings, query.random)
        self._pgd(np.arange(self.count).repeat(settings.restarts), starts, pgd.step_lengths(settings.steps), deadline)

    def linear(self, deadline: Deadline) -> None:
        """Bound every end by CROWN."""
        self.query.ranges.by_crown_from(0, deadline)
        for end, bound in enumerate(self.query.bounds.maximum(self.layers[-1]).tolist()):
            self._take(end, bound, CrownEvidence())

    def run_alpha_crown(self, deadline: Deadline) -> None:
        """Bound the open ends by alpha-CROWN."""
        bounds = self.query.bounds
        network = ReducedNetwork(self.query.passes, bounds, with_outputs=True)
        tuned = alpha_crown(
            network, bounds, crown_slopes(bounds, np.eye(self.count)), self.settings.alpha_crown_steps, deadline
        )
        self._visit(self.region.project(np.nan_to_num(tuned.points)))
        for end in (end for end in self.open if not deadline.passed):
            evidence = AlphaCrownEvidence(Slopes(np.ones((1, 1)), tuned.slopes.below[[end]], tuned.slopes.extra[[end]]))
            self._take(end, evidence.bound(bounds, self.query.rows_of(self.query.groups[end])), evidence)

    def affords(self, cost: float, deadline: Deadline) -> bool:
        """Return whether the semidefinite relaxation applies, and each open end can be given this cost."""
        by_default = costs.seconds(self.settings.range_relaxation_seconds)
        size, budget = self.query.size, costs.budget(deadline, by_default / thread_count()) * thread_count()
        has_relaxation = size.depth > 0 and beats_halving(self.query, deadline) and affords_cut_bound(size, deadline)
        return has_relaxation and len(self.open) * cost < budget

    def cuts(self, takes_pairs: bool, deadline: Deadline) -> None:
        """Bound the open ends by Burer-Monteiro sweeps with RLT cuts, and start PGD from the relaxation's solutions."""
        query, ends = self.query, self.open
        relaxation = relaxation_of(query, [query.groups[end] for end in ends])
        settle = settle_value_with_pairs if takes_pairs else settle_value_closely

        def bound(row: int) -> Array:
            goal = Goal(query.bounds, mixed(query.rows_of(query.groups[ends[row]]), np.ones((1, 1))))
            found = settle(relaxation.sweeps(row), goal, deadline, self.limits[ends[row]])
            if found.multipliers is not None:
                self._take(ends[row], found.bound, SemidefiniteEvidence(np.ones(1), found.multipliers))
            return found.sweeps.mean_inputs()

        means = np.nan_to_num(each_on_threads(bound, range(len(ends))))
        self._pgd(np.array(ends), means, pgd.step_lengths(_ATTACK.steps), deadline)

    def moments(self, deadline: Deadline) -> None:
        for end in (end for end in self.open if not deadline.passed):
            self._take(end, *moment_bound(self.query, self.query.groups[end], deadline))

    def search(self, deadline: Deadline) -> None:
        """Narrow the gaps by trials on the open ends in turn. Without a time limit, run few trials with few nodes."""
        steps = trial_plan(self.settings)
        rounds, largest_share = np.inf, _LARGEST_SHARE
        if not deadline.is_set:
            size, rounds, largest_share = self.query.size, _DEFAULT_ROUNDS, _FIRST_SHARE
            per_node = size.neurons * costs.round_trip(size) + (
                _RELU_NODE if size.is_piecewise_linear else _CURVED_NODE
            )
            nodes = costs.seconds(self.settings.range_splitting_seconds) / len(self.open) / per_node
            steps = [PlanStep("a few splits", partial(_few_nodes, nodes))]
        while (ends := [end for end in self.open if self._shares[end] <= largest_share]) and rounds > 0:
            rounds -= 1
            for done, end in enumerate(ends):
                if deadline.passed:
                    return
                self.report("branch and bound")
                self._try(end, steps, deadline.share(_TRIAL_TIME / (len(ends) - done)))

    def _try(self, end: int, steps: list[PlanStep[Query]], deadline: Deadline) -> None:
        """Pick a value within the end's gap, and try to prove it as a limit or to find an input that exceeds it."""
        gap, limits = self.limits[end] - self.attained[end], np.full(self.count, np.inf)
        gap = gap if gap < np.inf else _FIRST_GAP * (self.sizes[end] + NEAR_ZERO)
        limits[end] = self.attained[end] + max(self._shares[end] * gap, self.allowed[end] / 2)

        def judge(point: Array) -> Array | None:
            self._visit(self.region.project(point)[None])
            return point if self.attained[end] >= limits[end] else None

        trial = self.query.about(above(self.layers[-1], limits), [np.array([end])], judge)
        trial.title, (group,) = f"{self.title}, end {end}", trial.groups
        group.attained = self.attained[end] - limits[end]
        first = PlanStep("alpha-CROWN of a trial", partial(bounding.run_alpha_crown, _TRIAL_SLOPES))
        run_plan([first, *steps], trial, deadline)
        if group.proof is not None and limits[end] < self.limits[end]:
            self._keep(end, limits[end], group.proof)
            self._shares[end] **= 2
        elif trial.witness is not None:
            self._pgd(np.array([end]), self.points[[end]], _POLISHING, deadline)
        else:
            self._shares[end] = np.sqrt(max(self._shares[end], self.allowed[end] / gap))


def _few_nodes(most_nodes: float, query: Query, deadline: Deadline) -> None:
    bab.branch_linearly(query, query.open[0], deadline, most_nodes=most_nodes)


def _affords_pairs(extremes: Extremes, deadline: Deadline) -> bool:
    size = extremes.query.size
    return extremes.affords(costs.pair_bound(size), deadline) and fits_in_memory(
        thread_count() * costs.pair_proof_bytes(size)
    )


def _affords_only_cuts(extremes: Extremes, deadline: Deadline) -> bool:
    """Return whether to run range cuts. Under a time limit, as many ends get them as there is time for."""
    if deadline.is_set:
        return extremes.affords(0.0, deadline)
    return not _affords_pairs(extremes, deadline) and extremes.affords(costs.cut_bound(extremes.query.size), deadline)


PLAN: list[PlanStep[Extremes]] = [
    PlanStep("PGD", Extremes.attack, time_share=Settings.attack_time_share),
    PlanStep("CROWN", Extremes.linear, outlasts_deadline=True),
    PlanStep("alpha-CROWN", Extremes.run_alpha_crown),
    PlanStep("range cuts", lambda ends, deadline: ends.cuts(False, deadline), _affords_only_cuts),
    PlanStep("pair cuts", lambda ends, deadline: ends.cuts(True, deadline), _affords_pairs),
    PlanStep(
        "moment matrix", Extremes.moments, lambda ends, deadline: affords_moments(ends.query, deadline), time_share=0.5
    ),
    PlanStep(
        "branch and bound", Extremes.search, lambda ends, deadline: deadline.is_set or cuts_inputs(ends.region.outer)
    ),
]
