"""`lipschitz`: how steep can a network be?"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.claims.lipschitz import LipschitzCertificate, LipschitzClaim, LipschitzProof
from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.memory import require_memory
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names, weight_count
from nnverify.network.norms import Norms
from nnverify.network.regions import Region, norm_name
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence, NormProductEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.prover.lipschitz.attempt import Attempt
from nnverify.prover.lipschitz.gradient_search import MOST_QUICK_WEIGHTS, GradientSearch
from nnverify.prover.lipschitz.presolve import presolve as presolve_ranges
from nnverify.prover.plans import lipschitz
from nnverify.prover.poles import slope_notices
from nnverify.prover.ranges import Ranges
from nnverify.prover.runner import PlanStep, run_plan
from nnverify.prover.settings import Settings
from nnverify.prover.threads import threads
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.real_outputs import MOST_STARTS, RealSlopes, score_groups
from nnverify.questions.lipschitz.result import LipschitzBound, LipschitzResult
from nnverify.questions.lipschitz.snapshot import Snapshot, stated_group
from nnverify.questions.lipschitz.targets import Targets, chosen_groups
from nnverify.solvers.passes import Passes
from nnverify.solvers.pools import one_pool
from nnverify.spec.chain_rule import ChainRule
from nnverify.spec.targets import Target, TargetGroup, Witness, final_suffix, target_name, target_rows

BUILT_IN_METHODS = ("auto", "product")
STOPPED = "the time limit ended the work: these are the best bounds proved so far"
_UNPROVED_SLOPE = (
    "the steepest slope found is only an estimate: the rounding in so deep a network is too large for it to be proved"
)
_SECONDS_PER_TARGET, _BYTES_PER_ENTRY = 5e-5, 16  # of a first bound, and of its midpoint and radius
_RANGES_TIME, _SCORES_TIME = 0.5, 0.8  # of the time left; after the scores comes any final operator
_FEWEST_FOR_THREADS = 150_000  # weights; below this, starting threads costs more than a product takes


class LipschitzRun:
    """The work on one question. It has a result from the start, by a product of norms, and `work` improves that."""

    def __init__(self, network: Network, request: Question, settings: Settings, deadline: Deadline) -> None:
        self.settings = settings
        _require_region(request.region, network)
        if (names := non_lipschitz_names(network.layers)) and (
            request.region is None or self.settings.method == "product"
        ):
            advice = "give a region" if request.region is None else "take the method auto"
            raise InputError(f"{network.name} has {names}, whose slope has no bound over all inputs; {advice}")
        self.network = network
        self.request = request
        self.deadline = deadline
        self.progress = settings.report
        self.threads = settings.threads
        final, wanted = network.final, request.after_final
        if wanted is None:
            wanted = final is not None and final.name == "Tanh"
        self.final = final if wanted else None
        outputs = len(self.final.outputs) if self.final else network.output_size
        self.asked = self.groups = chosen_groups(network.name, outputs, request.output, request.margin, request.joint)
        _require_few(_bound_count(self.asked), network, deadline)
        if self.final:
            self.groups = score_groups(self.final, network.output_size, self.asked, request.euclidean)
            _require_few(_bound_count(self.groups), network, deadline)
        self.real_witnesses = dict[Target | None, Witness]()  # after the final operator; None is the whole vector
        self.real_bounds: list[Array] | None = None  # for each group that was asked for
        self._scores_time = deadline.share(_SCORES_TIME) if self.final else deadline
        self.ranges: Ranges | None = None
        self.notices: list[str] = []
        self.overhead = 0.0  # seconds for the ranges, per bound
        with self._threads():
            self.attempts = [self._attempt(group) for group in self.groups]

    def _threads(self) -> Any:
        return one_pool() if weight_count(self.network.layers) > _FEWEST_FOR_THREADS else one_thread()

    def _attempt(self, group: Targets) -> Attempt:
        network, request = self.network, self.request
        rows = target_rows(group.targets, network.output_size)
        # In the l-inf norm, the constant of a vector is the largest of its entries'.
        is_joint = group.joint and request.euclidean
        problem = LipschitzProblem(
            network.observed(rows),
            network.input_size,
            Norms(request.norm, "2" if is_joint else None),
            pinned=self.settings.presolve,
        )
        search = GradientSearch(
            network, rows, request.region, euclidean=request.euclidean, joint=is_joint, seed=self.settings.seed
        )
        attempt = Attempt(problem, search, self.settings.witness, self.settings.seed, self.threads, self.progress)
        if self._starts_quickly:
            attempt.start("absolute product", AbsoluteEvidence())
        else:
            attempt.start("product", NormProductEvidence())
        return attempt

    @property
    def _starts_quickly(self) -> bool:
        """Whether a cruder bound comes first, since the l2 norms of a large network's layers take long."""
        is_large = weight_count(self.network.layers) > MOST_QUICK_WEIGHTS
        return self.settings.method == "auto" and self.request.euclidean and is_large

    def work(self) -> None:
        self.deadline.held(self._work, give_up=lambda: None)

    def _work(self) -> None:
        self._bound_scores(self._scores_time)
        if self.final:
            with self._threads(), np.errstate(all="ignore"):
                self._pass_final()

    def _pass_final(self) -> None:
        """Find the slopes of the final operator on the scores' ranges, and steep inputs of the real outputs."""
        network, request = self.network, self.request
        self.progress(f"the slopes after the final {network.final and network.final.name}")
        groups = [Snapshot.of(attempt, group, 0.0).stated for attempt, group in zip(self.attempts, self.groups)]
        chain = ChainRule(network, request.euclidean, groups, None if self.ranges is None else self.ranges.bounds)
        self.real_bounds = [chain.bounds(group.targets, group.joint) for group in self.asked]
        slopes = RealSlopes(network, request.region, request.euclidean)
        steepest = sorted((found for group in groups for found in group.witnesses), key=lambda found: -found.lower)
        starts = np.array([self.attempts[0].search.start, *(found.point for found in steepest[:MOST_STARTS])])
        for target in (asked for group in self.asked for asked in ([None] if group.joint else group.targets)):
            if self.deadline.passed and self.real_witnesses:
                return
            self.real_witnesses[target] = slopes.witness(target, starts, self.deadline)

    def _bound_scores(self, whole: Deadline) -> None:
        request = self.request
        with self._threads():
            for attempt in self.attempts:
                if self._starts_quickly:
                    run_plan([PlanStep("norm product", lipschitz.norm_product)], attempt, whole)
                attempt.search.offer_start(whole)
            if request.region is not None and self.settings.method != "product":
                self._find_ranges(request.region)
            if self.ranges is not None and (unbounded := slope_notices(self.ranges.bounds)):
                self.notices += unbounded
                return
            for done, attempt in enumerate(self.attempts):
                deadline = whole.share(1 / (len(self.attempts) - done))
                run_plan(lipschitz.plan(self.settings.method, self.settings.solver), attempt, deadline)

    def _find_ranges(self, region: Region) -> None:
        self.progress("bounding the neurons")
        began = time.monotonic()
        network = self.network
        ranges = Ranges(NeuronBounds(network.layers, region.outer), Passes(network.layers, network.input_size))
        tightens = self.settings.method == "auto" and self.settings.presolve
        with threads(self.threads):
            self.notices += presolve_ranges(ranges, tightens, self.deadline.share(_RANGES_TIME))
        self.ranges = ranges
        for attempt in self.attempts:
            attempt.problem = replace(attempt.problem, bounds=ranges.bounds)
        self.overhead = (time.monotonic() - began) / _bound_count(self.groups)

    @property
    def fallbacks(self) -> list[str]:
        """Notices of where a limit has weakened a bound."""
        found = [*self.notices, *(notice for attempt in self.attempts for notice in attempt.notices)]
        is_stopped = self._scores_time.passed and any(attempt.open for attempt in self.attempts)
        is_stopped |= self.deadline.passed and bool(self.final) and len(self.real_witnesses) < _bound_count(self.asked)
        return [*found, STOPPED] if is_stopped else found

    def result(self) -> LipschitzResult:
        """Return what is proved at this moment, even while `work` goes on in another thread."""
        network, request = self.network, self.request
        real_bounds = self.real_bounds  # first, since they rest on the scores' bounds and ranges
        snapshots = [Snapshot.of(attempt, group, self.overhead) for attempt, group in zip(self.attempts, self.groups)]
        ranges = self.ranges
        groups = tuple(snapshot.stated for snapshot in snapshots)
        bounds = [bound for snapshot in snapshots for bound in snapshot.bounds]
        real_groups = tuple[TargetGroup, ...]()
        notices = [*network.notices, *(request.region.notices if request.region else ()), *self.fallbacks]
        if any(bound.slope_estimate is not None for bound in bounds) and not self.final:
            notices.append(_UNPROVED_SLOPE)
        if self.final:
            bounds, real_groups = self._after_final(groups, bounds, real_bounds)
        elif network.final:
            suffix = final_suffix(network, after_final=False)
            bounds = [replace(bound, target=bound.target + suffix, before=network.final.name) for bound in bounds]
            notices.append("these bounds are about the scores; --after-final bounds the real outputs")
        claim = LipschitzClaim(
            norm=norm_name(request.euclidean),
            region=None if request.region is None else StatedRegion.of(request.region.outer),
            groups=groups,
            before=network.final.name if network.final else "",
            after_final=real_groups,
            normalisation=network.normalisation,
        )
        pieces = tuple(snapshot.pieces for snapshot in snapshots)
        proof = LipschitzProof(None if ranges is None else tuple(ranges.steps), self.settings.presolve, pieces)
        notices += chance_notices(proof)
        return LipschitzResult(
            tuple(bounds),
            notices=tuple(dict.fromkeys(notices)),
            certificate=LipschitzCertificate(claim, proof, network.sha256),
        )

    def _after_final(
        self, groups: tuple[TargetGroup, ...], on_scores: list[LipschitzBound], proved: list[Array] | None
    ) -> tuple[list[LipschitzBound], tuple[TargetGroup, ...]]:
        """Return the bounds and claims for the outputs after the final operator, by the chain rule."""
        network = self.network
        if proved is None:
            with np.errstate(all="ignore"):
                chain = ChainRule(network, self.request.euclidean, groups, None)
                proved = [chain.bounds(group.targets, group.joint) for group in self.asked]
        unsearched = Witness(0.0, self.attempts[0].search.start)
        method = f"{max(on_scores, key=lambda bound: bound.upper).method} and the chain rule"
        seconds = sum(bound.seconds for bound in on_scores) / _bound_count(self.asked)
        bounds, stated = [], []
        for group, found in zip(self.asked, proved):
            targets = [None] if group.joint else group.targets
            uppers = found.tolist()
            witnesses = [self.real_witnesses.get(target, unsearched) for target in targets]
            stated.append(stated_group(group, uppers, witnesses))
            for target, upper, witness in zip(targets, uppers, witnesses):
                name = ("joint" if target is None else target_name(target)) + final_suffix(network, after_final=True)
                bounds.append(LipschitzBound(name, upper, witness.lower, witness.point, method, seconds))
        return bounds, tuple(stated)


def _bound_count(groups: list[Targets]) -> int:
    return sum(1 if group.joint else len(group.targets) for group in groups)


def _require_few(count: int, network: Network, deadline: Deadline) -> None:
    """Raise if so many targets do not fit the memory or the time. Even their first bounds take some of both."""
    advice = "choose some outputs or margins"
    width = network.input_size + network.layers[-1].fan_in
    require_memory(_BYTES_PER_ENTRY * count * width, f"bounding {count:,} targets", advice)
    if count * _SECONDS_PER_TARGET > deadline.patience:
        raise InputError(f"{count:,} targets do not fit into the time limit; {advice}, or give a longer --timeout")


def _require_region(region: Region | None, network: Network) -> None:
    if region is not None:
        network._require_agreement_at(np.array([region.middle, region.outer.lower, region.outer.upper]))
