"""`lipschitz`: how steep can a network be?"""

from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.claims.lipschitz import ROOM, LipschitzCertificate, LipschitzClaim, LipschitzProof
from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.errors import InputError, flag
from nnverify.memory import require_memory
from nnverify.network.final import Final
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names, weight_count
from nnverify.network.regions import Region
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.blocks import has_global_constant
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.prover.lipschitz.attempt import Attempt, Goal, SharedRanges
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.prover.lipschitz.timing import logged
from nnverify.prover.plans import lipschitz
from nnverify.prover.poles import slope_notices
from nnverify.prover.runner import run_plan
from nnverify.prover.settings import Settings
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.real_outputs import MOST_STARTS, RealSlopes, score_groups
from nnverify.questions.lipschitz.result import LipschitzBound, LipschitzResult
from nnverify.questions.lipschitz.snapshot import Snapshot, stated_group
from nnverify.questions.lipschitz.targets import Targets, chosen_groups
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.solvers.pools import one_pool
from nnverify.spec.chain_rule import ChainRule
from nnverify.spec.simplification import simplified
from nnverify.spec.targets import Target, TargetGroup, Witness, final_suffix, target_name, target_rows

BUILT_IN_METHODS = ("auto", "product")
STOPPED = "the time limit ended the work: these are the best bounds proved so far"
_EXHAUSTED = "the search ended before the time limit with a gap that it cannot close; a smaller region may"
_UNPROVED_SLOPE = (
    "the steepest slope found is only an estimate: the rounding in so deep a network is too large for it to be proved"
)
_SECONDS_PER_TARGET, _BYTES_PER_ENTRY = 5e-5, 16  # of a first bound, and of its midpoint and radius
_SCORES_TIME = 0.8  # of the time left; after the scores comes any final operator
_FEWEST_FOR_THREADS = 150_000  # weights; below this, starting threads costs more than a product takes


class LipschitzRun:
    """The work on one question. It has a result from the start, by a product of norms, and `work` improves that.

    Runs on one region may have `shared` ranges. `starts` are inputs that are tried as witnesses.
    """

    def __init__(
        self,
        network: Network,
        question: Question,
        settings: Settings,
        deadline: Deadline,
        shared: SharedRanges | None = None,
        starts: Array | None = None,
    ) -> None:
        self.question, self.settings, self.deadline, self.starts = question, settings, deadline, starts
        self.shared = shared or SharedRanges()
        self.final_inside = question.has_final_inside(network)
        with logged("setting up"), self._threads(network):
            _require_region(question.region, network)
            network = with_final_inside(network) if self.final_inside else network
            simple = simplified(network)
            self.is_simplified = simple is not network
            self.network = network = simple if question.shift is None else question.shift.applied(simple)
            _require_constant(network, question, settings)
            self.final = network.final if question.is_after_final(network) else None
            outputs = len(self.final.outputs) if self.final else network.output_size
            self.asked = chosen_groups(network.name, outputs, question.output, question.margin, question.joint)
            self.groups = self.asked
            _require_few(_bound_count(self.asked), network, deadline)
            if self.final:
                self.groups = score_groups(self.final, network.output_size, self.asked, self._has_l2_outputs)
                _require_few(_bound_count(self.groups), network, deadline)
            self.attempts = list(map(self._attempt, self.groups))
        self.real_witnesses = dict[Target | None, Witness]()  # after the final operator; None is the whole vector
        self.real_bounds: list[Array] | None = None  # for each group that was asked for
        self._scores_time = deadline.share(_SCORES_TIME) if self.final else deadline
        self._plan = lipschitz.plan(settings)
        with self._threads(network):
            for attempt in self.attempts:
                run_plan(self._plan[:1], attempt, deadline)

    def _threads(self, network: Network) -> Any:
        is_large = weight_count(network.layers) > _FEWEST_FOR_THREADS
        return one_pool() if is_large and self.settings.threads > 1 else one_thread()

    @property
    def _has_l2_outputs(self) -> bool:
        return (self.question.output_norm or self.question.norm) == "2"

    def _attempt(self, group: Targets) -> Attempt:
        network, question, settings = self.network, self.question, self.settings
        rows, norms = target_rows(group.targets, network.output_size), question.norms(group.joint)
        problem = LipschitzProblem(network.observed(rows), network.input_size, norms, pinned=settings.presolve)
        search = GradientSearch(network, rows, question.region, norms, settings.seed)
        return Attempt(problem, search, settings, self._goal(group), self.shared)

    def _goal(self, group: Targets) -> Goal:
        """Return what settles the question for these scores. After a final operator, no slope of theirs does."""
        if (limit := self.question.at_most) is None:
            return Goal(is_maximum=group.joint)
        if not self.final:
            return Goal(limit, limit, group.joint)
        factor = max(bounds.max() for bounds in self._chained([[1.0] * _bound_count([g]) for g in self.groups], None))
        return Goal(limit / factor * (1 - 2 * ROOM), is_maximum=group.joint)

    def _chained(self, uppers: list[list[float]], ranges: NeuronBounds | None) -> list[Array]:
        """Return the bounds after the final operator, from these bounds on each group of the scores."""
        groups = [TargetGroup(group.targets, group.joint, tuple(upper)) for group, upper in zip(self.groups, uppers)]
        with np.errstate(all="ignore"):
            chain = ChainRule(self.network, self._has_l2_outputs, groups, ranges)
            return [chain.bounds(group.targets, group.joint) for group in self.asked]

    def work(self) -> None:
        self.deadline.held(self._work, give_up=lambda: None)

    def _work(self) -> None:
        with self._threads(self.network), np.errstate(all="ignore"):
            for done, attempt in enumerate(self.attempts):
                if self.starts is not None:
                    attempt.search.offer_everywhere(self.starts, self._scores_time)
                if not any(other.is_violated for other in self.attempts):
                    run_plan(self._plan[1:], attempt, self._scores_time.share(1 / (len(self.attempts) - done)))
            if self.final:
                with logged(f"the slopes after the final {self.final.name}"):
                    self._pass_final(self.final)

    def _pass_final(self, final: Final) -> None:
        """Find the slopes of the final operator on the scores' ranges, and steep inputs of the real outputs."""
        self.settings.report(f"the slopes after the final {final.name}")
        groups = [Snapshot.of(attempt, group).stated for attempt, group in zip(self.attempts, self.groups)]
        ranges = self.shared.ranges
        self.real_bounds = self._chained(
            [list(group.upper) for group in groups], None if ranges is None else ranges.bounds
        )
        steepest = sorted((found for group in groups for found in group.witnesses), key=lambda found: -found.lower)
        starts = [*(() if self.starts is None else self.starts), self.attempts[0].search.start]
        starts += [found.point for found in steepest[:MOST_STARTS]]
        for group in self.asked:
            slopes = RealSlopes(self.network, self.question.region, self.question.norms(group.joint))
            for target in [None] if group.joint else group.targets:
                if self.deadline.passed and self.real_witnesses:
                    return
                self.real_witnesses[target] = slopes.witness(target, np.array(starts), self.deadline)

    @property
    def fallbacks(self) -> list[str]:
        """Notices of where a limit has weakened a bound."""
        found = [notice for attempt in self.attempts for notice in attempt.notices]
        if self.shared.ranges is not None and any(attempt.highest_bound == np.inf for attempt in self.attempts):
            found += slope_notices(self.shared.ranges.bounds)
        is_open = any(attempt.open for attempt in self.attempts) and not any(a.is_violated for a in self.attempts)
        is_stopped = is_open and (self._scores_time.passed or any(attempt.is_cut_short for attempt in self.attempts))
        is_stopped |= self.deadline.passed and bool(self.final) and len(self.real_witnesses) < _bound_count(self.asked)
        is_searched = self.settings.method == "auto" and self.settings.witness and self.deadline.is_set
        if is_open and is_searched and not is_stopped and not found:
            return [_EXHAUSTED]
        return [*found, STOPPED] if is_stopped else found

    def result(self) -> LipschitzResult:
        """Return what is proved at this moment, even while `work` goes on in another thread."""
        network, question = self.network, self.question
        real_bounds = self.real_bounds  # first, since they rest on the scores' bounds and ranges
        limit = None if self.final else question.at_most
        snapshots = [Snapshot.of(attempt, group, limit) for attempt, group in zip(self.attempts, self.groups)]
        ranges = self.shared.ranges
        groups = tuple(snapshot.stated for snapshot in snapshots)
        bounds = [bound for snapshot in snapshots for bound in snapshot.bounds]
        real_groups = tuple[TargetGroup, ...]()
        notices = [*network.notices, *(question.region.notices if question.region else ()), *self.fallbacks]
        if any(bound.slope_estimate is not None for bound in bounds) and not self.final:
            notices.append(_UNPROVED_SLOPE)
        if question.shift is not None:
            bounds = [replace(bound, target=str(question.shift), norm_product=None) for bound in bounds]
        elif self.final:
            bounds, real_groups = self._after_final(groups, bounds, real_bounds)
        elif network.final:
            suffix = final_suffix(network, after_final=False)
            bounds = [replace(bound, target=bound.target + suffix, before=network.final.name) for bound in bounds]
            notices.append(f"these bounds are about the scores; {flag('after_final')} bounds the real outputs")
        claim = LipschitzClaim(
            norm=question.norm,
            region=None if question.region is None else StatedRegion.of(question.region.outer),
            groups=groups,
            before=network.final.name if network.final else "",
            after_final=real_groups,
            normalisation=network.normalisation,
            output_norm=question.output_norm,
            scales=question.scales,
            layer=question.layer,
            final_inside=self.final_inside,
            shift=question.shift,
        )
        pieces = tuple(snapshot.pieces for snapshot in snapshots)
        steps = None if ranges is None else tuple(ranges.steps)
        proof = LipschitzProof(steps, self.settings.presolve, pieces, ("simplification",) if self.is_simplified else ())
        notices += chance_notices(proof)
        certificate = LipschitzCertificate(claim, proof, network.sha256)
        return LipschitzResult(tuple(bounds), notices=tuple(notices), certificate=certificate, at_most=question.at_most)

    def _after_final(
        self, groups: tuple[TargetGroup, ...], on_scores: list[LipschitzBound], proved: list[Array] | None
    ) -> tuple[list[LipschitzBound], tuple[TargetGroup, ...]]:
        """Return the bounds and claims for the outputs after the final operator, by the chain rule."""
        network = self.network
        proved = proved or self._chained([list(group.upper) for group in groups], None)
        on_groups = iter(np.inf if bound.norm_product is None else bound.norm_product for bound in on_scores)
        products = self._chained([[next(on_groups) for _ in group.upper] for group in groups], None)
        unsearched = Witness(0.0, self.attempts[0].search.start)
        method = f"{max(on_scores, key=lambda bound: bound.upper).method} and the chain rule"
        seconds = sum(bound.seconds for bound in on_scores) / _bound_count(self.asked)
        bounds, stated = [], []
        for group, found, by_norms in zip(self.asked, proved, products):
            targets = [None] if group.joint else group.targets
            uppers = found.tolist()
            witnesses = [self.real_witnesses.get(target, unsearched) for target in targets]
            stated.append(stated_group(group, uppers, witnesses, self.question.at_most))
            for target, upper, witness, product in zip(targets, uppers, witnesses, by_norms.tolist()):
                name = ("joint" if target is None else target_name(target)) + final_suffix(network, after_final=True)
                product = product if product < np.inf else None
                bounds.append(
                    LipschitzBound(name, upper, witness.lower, witness.point, method, seconds, norm_product=product)
                )
        return bounds, tuple(stated)


def _bound_count(groups: list[Targets]) -> int:
    return sum(1 if group.joint else len(group.targets) for group in groups)


def _require_few(count: int, network: Network, deadline: Deadline) -> None:
    """Raise if so many targets do not fit the memory or the time. Even their first bounds take some of both."""
    advice = "choose some outputs or margins"
    width = network.input_size + network.layers[-1].fan_in
    require_memory(_BYTES_PER_ENTRY * count * width, f"bounding {count:,} targets", advice)
    if count * _SECONDS_PER_TARGET > deadline.patience:
        raise InputError(
            f"{count:,} targets do not fit into the time limit; {advice}, or give a longer {flag('timeout')}"
        )


def _require_constant(network: Network, question: Question, settings: Settings) -> None:
    if (question.region is None or settings.method == "product") and not has_global_constant(network.layers):
        advice = "give a region" if question.region is None else "take the method auto"
        names = non_lipschitz_names(network.layers)
        raise InputError(f"{network.name} has {names}, whose slope has no bound over all inputs; {advice}")


def _require_region(region: Region | None, network: Network) -> None:
    if region is not None:
        network._require_agreement_at(np.array([region.middle, region.outer.lower, region.outer.upper]))
