"""The steps that bound the targets of an `Attempt`. Each is named as in the column `method`."""

from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.memory import require_memory
from nnverify.network.layers import non_lipschitz_names, require_relus, weight_count
from nnverify.pop.formulations.lipschitz import NamedLipschitzEvidence, gradient_problem, region_variables
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.lipopt import LipOpt
from nnverify.pop.relaxations.shor import Shor
from nnverify.proof.conic.program import Status
from nnverify.proof.lipschitz.enclosures import JacobianEvidence
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence, NormProductEvidence
from nnverify.prover.attacks.moves import unscaled
from nnverify.prover.bab.splits import is_enumerable
from nnverify.prover.lipschitz import ascents, cells, presolve, sweeping
from nnverify.prover.lipschitz.attempt import Attempt, Best
from nnverify.prover.lipschitz.bab import FEW_VARIABLES, branch
from nnverify.prover.lipschitz.gradient_search import MOST_QUICK_WEIGHTS
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof
from nnverify.prover.lipschitz.sweeping import QUICK_NORMS
from nnverify.prover.poles import slope_notices
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Method, base_relaxation, run_method
from nnverify.prover.runner import PlanStep
from nnverify.prover.settings import Settings
from nnverify.prover.threads import each_on_threads, threads
from nnverify.solvers import costs

_SHARED_TEST = costs.seconds(0.5), costs.seconds(8)  # beside a longer test, the search takes no time to speak of
_DOUBTFUL_SHARE = 0.1  # of the unstable neurons
_MOST_EXACT_FILTERS = 128
_SAMPLED_STEPS = 100
_MOST_DEEP_TIED_VARIABLES = 1000  # past this, no solver ties the phases of several layers to a region
# Shares of the time left.
_SEARCH_TIME, _NORMS_TIME, _RANGES_TIME = 0.4, 0.5, 0.5
_ENUMERATION_TIME = 0.5  # where input splits may follow
_NAMED_SOLVER_TIME = 0.9
_FOLLOW_UP_TIME = 0.2
_CHEAPER = "use the method auto or product"


def plan(settings: Settings) -> list[PlanStep[Attempt]]:
    """Return all steps, the cheapest first. The first gives every target a bound, and needs no time to speak of."""
    method, solver = settings.method, settings.solver
    start = [
        PlanStep("first bound", first_bound, outlasts_deadline=True),
        PlanStep("norm product", norm_product, lambda attempt, _: _starts_crudely(attempt)),
        PlanStep("first slope", lambda attempt, limit: attempt.search.offer_start(limit), outlasts_deadline=True),
    ]
    ascent = PlanStep("steep inputs", ascents.steep_inputs, _has_slopes_to_find, _SEARCH_TIME)
    if method == "product":
        return [*start, ascent]
    ranges = PlanStep("linear ranges", presolve.linear_ranges, _has_region, _RANGES_TIME, outlasts_deadline=True)
    if not isinstance(method, str):
        relaxation = PlanStep(
            "relaxation", partial(named, method=method, solver=solver), _has_sectors, outlasts_deadline=True
        )
        return [*start, ranges, relaxation, ascent]
    return [
        *start,
        ranges,
        PlanStep("absolute product", absolute_product, _has_sectors, outlasts_deadline=True),
        PlanStep("first ascent", ascents.first_ascent, _wants_slopes_for_verdict, _SEARCH_TIME),
        PlanStep("first shor", sweeping.shor, _wants_early_bound, _RANGES_TIME),
        PlanStep("stable neurons", presolve.stable_neurons, _can_tighten, _RANGES_TIME),
        PlanStep("shor and steep inputs", shor_beside_ascent, _has_idle_core),
        PlanStep("shor", sweeping.shor, _has_new_sectors),
        ascent,
        PlanStep("tighter ranges", presolve.tighter_ranges, _wants_tighter_ranges, _RANGES_TIME),
        PlanStep("second shor", sweeping.shor, _has_tighter_sectors),
        PlanStep("tied gates", sweeping.tied_gates, _ties_gates),
        PlanStep("enumeration", _enumerate, _is_tiny),
        PlanStep("input splits", cells.split_inputs, _splits_inputs),
        PlanStep("branch and bound", branch, _branches),
        PlanStep("last ascents", ascents.last_ascents, _wants_slopes_for_verdict),
    ]


def _starts_crudely(attempt: Attempt) -> bool:
    """Return whether a cruder bound comes first, since the l2 norms of a large network's layers take long."""
    problem = attempt.problem
    is_slow = problem.euclidean and problem.norms.is_standard and weight_count(problem.layers) > MOST_QUICK_WEIGHTS
    return is_slow and attempt.settings.method == "auto"


def _has_region(attempt: Attempt, deadline: Deadline) -> bool:
    return attempt.search.given_region is not None


def _has_sectors(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether every neuron's slope has finite bounds, which all relaxations need."""
    bounds = attempt.problem.bounds
    return not non_lipschitz_names(attempt.problem.layers) or (bounds is not None and not slope_notices(bounds))


def _can_relax(attempt: Attempt, deadline: Deadline) -> bool:
    return bool(attempt.open) and _has_sectors(attempt, deadline)


def _has_a_gap(attempt: Attempt, deadline: Deadline) -> bool:
    return attempt.settings.witness and _can_relax(attempt, deadline)


def _has_slopes_to_find(attempt: Attempt, deadline: Deadline) -> bool:
    return not attempt.has_ascended and _can_ascend(attempt, deadline)


def _can_ascend(attempt: Attempt, deadline: Deadline) -> bool:
    is_bounded = attempt.highest_bound < np.inf or _has_sectors(attempt, deadline)
    return attempt.settings.witness and bool(attempt.open) and attempt.problem.phases.count > 0 and is_bounded


def _wants_slopes_for_verdict(attempt: Attempt, deadline: Deadline) -> bool:
    return attempt.goal.too_steep < np.inf and _can_ascend(attempt, deadline)


def _wants_early_bound(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether a verdict is wanted, which LipSDP may give on CROWN's ranges alone."""
    return attempt.goal.enough > 0 and _can_tighten(attempt, deadline)


def _can_tighten(attempt: Attempt, deadline: Deadline) -> bool:
    return presolve.can_tighten(attempt) and bool(attempt.open)


def _has_new_sectors(attempt: Attempt, deadline: Deadline) -> bool:
    return _can_relax(attempt, deadline) and sweeping.sector_width(attempt) < attempt.relaxed_width


def _has_idle_core(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether one target's LipSDP takes some seconds on one core, and gives the search no starting points."""
    if attempt.settings.threads < 2 or len(attempt.targets) > 1 or attempt.search.realises:
        return False
    if not (
        attempt.problem.norms.is_standard
        and _has_new_sectors(attempt, deadline)
        and _has_slopes_to_find(attempt, deadline)
    ):
        return False
    work = costs.gate_test(costs.NetworkSize.of(attempt.problem.layers, attempt.problem.inputs))
    return _SHARED_TEST[0] < work < _SHARED_TEST[1]


def _has_tighter_sectors(attempt: Attempt, deadline: Deadline) -> bool:
    return attempt.is_on_region and _has_new_sectors(attempt, deadline)


def _wants_tighter_ranges(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether there is time to use, or else whether many unstable neurons may in truth be stable."""
    if not (_can_tighten(attempt, deadline) and attempt.has_only_relus) or _splits_inputs(attempt, deadline):
        return False
    is_doubtful = attempt.shared.doubtful > _DOUBTFUL_SHARE * attempt.problem.phases.count
    return deadline.is_set or (is_doubtful and any(map(attempt.can_gain, attempt.open)))


def _ties_gates(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether to tie the phases to the region. With several unstable layers it gains too little by default."""
    problem, depth = attempt.problem, attempt.size.depth
    if problem.bounds is None or problem.joint or not (problem.pinned and problem.norms.is_standard and attempt.open):
        return False
    if attempt.settings.witness and attempt.size.variables <= FEW_VARIABLES:  # branching gains more in that time
        return False
    return attempt.has_only_relus and problem.bounds.domain.free > 0 and (depth == 1 or (depth > 1 and deadline.is_set))


def _is_tiny(attempt: Attempt, deadline: Deadline) -> bool:
    return is_enumerable(attempt.size) and _has_a_gap(attempt, deadline)


def _splits_inputs(attempt: Attempt, deadline: Deadline) -> bool:
    return _has_a_gap(attempt, deadline) and cells.has_few_inputs(attempt, deadline)


def _branches(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether to split neurons. Without a time limit, splits of few inputs have gained all that it would."""
    is_wanted = deadline.is_set or not cells.has_few_inputs(attempt, deadline)
    return is_wanted and not is_enumerable(attempt.size) and _has_a_gap(attempt, deadline)


def _is_too_deep_to_tie(size: costs.NetworkSize) -> bool:
    return size.depth > 1 and costs.lipschitz_variables(size, True) > _MOST_DEEP_TIED_VARIABLES


def _enumerate(attempt: Attempt, deadline: Deadline) -> None:
    branch(attempt, deadline.share(_ENUMERATION_TIME if cells.has_few_inputs(attempt, deadline) else 1))


def shor_beside_ascent(attempt: Attempt, deadline: Deadline) -> None:
    """Run LipSDP and the search for steep inputs at once, since the Lanczos test leaves the other cores idle."""
    jobs = (
        partial(sweeping.shor, attempt, deadline),
        partial(ascents.steep_inputs, attempt, deadline.share(_SEARCH_TIME)),
    )
    with threads(len(jobs)):
        each_on_threads(lambda job: job(), jobs)


def first_bound(attempt: Attempt, deadline: Deadline) -> None:
    """Bound every target by the product of the layers' norms, or on a large network by that of the absolute weights."""
    if _starts_crudely(attempt):
        absolute_product(attempt, deadline)
    else:
        attempt.norm_products = attempt.take_all("product", NormProductEvidence())


def norm_product(attempt: Attempt, deadline: Deadline) -> None:
    """Bound a large network by the product of its layers' norms.

    The norms of its widest convolutions are rough, unless there is time for better ones.
    """
    exact = costs.kernel_norms(attempt.problem.layers)
    tries = [NormProductEvidence()] if exact < QUICK_NORMS else [NormProductEvidence(_MOST_EXACT_FILTERS)]
    if exact >= QUICK_NORMS and exact < costs.budget(deadline.share(_NORMS_TIME), 0):
        tries.append(NormProductEvidence())
    elif exact >= QUICK_NORMS:
        attempt.postpone("the exact norm of the widest convolutions", exact)
    for evidence in tries:
        if not deadline.passed:
            with attempt.timed(attempt.targets, "norm product"):
                attempt.norm_products = attempt.take_all("product", evidence)


def absolute_product(attempt: Attempt, deadline: Deadline) -> None:
    """Bound each target by the product of the weights' absolute values. With every slope fixed, take the Jacobian."""
    problem = attempt.problem
    if problem.norms.is_standard:
        attempt.take_all("absolute product", AbsoluteEvidence())
    is_inexact = not problem.norms.is_standard or (problem.joint and not problem.euclidean)  # LipSDP, on a linear map
    if is_inexact and not problem.phases.count and sweeping.enclosure_work(problem) < sweeping.QUICK_ENCLOSURE:
        attempt.take_all("jacobian", JacobianEvidence())


def named(attempt: Attempt, deadline: Deadline, method: Method, solver: str) -> None:
    """Bound every target by the relaxation that the user has named."""
    by_sweeps = not (attempt.is_on_region and attempt.has_only_relus) or _is_too_deep_to_tie(attempt.size)
    if not attempt.problem.norms.is_standard:
        if method != Shor() or solver != "auto":
            raise InputError("scales and the l1 norm take only the methods auto, product and shor with its own solver")
        sweeping.shor(attempt, deadline)
        return
    if method == Shor() and solver == "auto" and by_sweeps:
        _named_shor(attempt, deadline)
        return
    require_relus(attempt.problem.layers, "every method but auto, product and shor with its own solver")
    variables = costs.lipschitz_variables(attempt.size, attempt.is_on_region)
    require_memory(
        costs.lipschitz_problem_bytes(variables), f"a relaxation with a block of size {variables:,}", _CHEAPER
    )
    relaxation = base_relaxation(method)
    cubic = isinstance(method, Heuristic | LipOpt)
    for target in attempt.targets:
        share = deadline.share(1 / (len(attempt.targets) - target))
        problem = gradient_problem(attempt.problem.only([target]), cubic)
        relaxation.require_room(problem)
        if deadline.passed:
            return
        with attempt.timed([target], relaxation.name):
            points = PointSearch(problem)
            answer = run_method(
                problem, method, solver, share.share(_NAMED_SOLVER_TIME), seed=attempt.settings.seed, search=points
            )
            evidence = NamedLipschitzEvidence(cubic, answer.evidence)
            found = Best(max(answer.bound, 0.0), answer.name, evidence, after=attempt.range_steps)
            if answer.outcome.solution.status == Status.SOLVED and answer.bound < np.inf:
                attempt.best[target] = found  # even if the norm product is lower, since this is what was asked for
            attempt.take(target, found)
            if attempt.best[target].evidence is not evidence:
                attempt.notices.append(
                    f"{answer.name} ended as {answer.outcome.solution.status.value!r}, so a cheaper bound is reported"
                )
            attempt.estimates[target] = answer.estimate
            if len(points.point):
                _ascend_from(attempt, target, problem, points.point[None], deadline)


def _named_shor(attempt: Attempt, deadline: Deadline) -> None:
    proof = LipSdpProof.cheapest(attempt.problem, np.inf)
    require_memory(proof.memory, "Shor's relaxation of this network", _CHEAPER)
    if attempt.is_on_region and attempt.has_only_relus:
        attempt.notices.append("at this size, Shor's relaxation is solved without tying the phases to the region")
    if proof.work > costs.budget(deadline, np.inf):
        sweeping.note_too_large(attempt, proof)
    else:
        sweeping.shor_each(attempt, attempt.targets, proof, deadline)


def _ascend_from(attempt: Attempt, target: int, problem: Problem, points: Array, deadline: Deadline) -> None:
    """Turn points of the polynomial problem into inputs, and run gradient ascent from them."""
    if attempt.settings.witness and attempt.problem.bounds is not None and not deadline.passed:
        inputs = unscaled(attempt.problem.bounds.domain, points[:, region_variables(problem)])
        attempt.search.ascend(np.full(len(points), target), inputs, _SAMPLED_STEPS, deadline.share(_FOLLOW_UP_TIME))
