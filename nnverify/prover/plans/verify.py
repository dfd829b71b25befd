"""The steps that decide the cases of a property."""

from functools import partial

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.network.layers import non_lipschitz_names
from nnverify.pop.relaxations.shor import Shor
from nnverify.proof.pairing import Pairing
from nnverify.proof.zonotope import Reduction, reduced
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.bab.splits import FEW_INPUTS, cuts_inputs
from nnverify.prover.pairing import paired_neurons
from nnverify.prover.polynomial.methods import Method
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep, StepOutcome, run_plan
from nnverify.prover.steps import bab, bounding, boxes, exactness, sdp
from nnverify.prover.steps.attack import attack
from nnverify.prover.steps.bounding import is_large
from nnverify.prover.steps.moments import affords_moments, moments
from nnverify.prover.steps.pair_cuts import affords_pair_cuts, pair_cuts
from nnverify.prover.steps.tighten import all_tighter_ranges
from nnverify.prover.threads import each_on_threads
from nnverify.solvers import costs
from nnverify.solvers.sweeps.pairing import PATIENT

_QUICK_ATTACK = costs.seconds(0.05)
_THOROUGH_ATTACK = costs.seconds(0.25)
_ATTACK_STEPS = 50
_SHORT_ATTACK_STEPS = 15
_POINTS_FOR_LONG_ATTACKS = 500
_FIRST_SLOPES, _SECOND_SLOPES, _LAST_SLOPES = 10, 25, 60  # steps
_SLOW_NODE = 1000  # unstable neurons
_MOST_SAMPLED_INPUTS = 48  # up to so many, random samples still come near the optimum
_PLAIN_SEARCH_TIME = 0.3
_MOST_RESTARTS = 200
_MOST_SAMPLES = 20_000
_HORIZON = 300  # seconds that the plan counts on, if there is no time limit


def _attack(operations: float, query: Query, deadline: Deadline) -> None:
    points = costs.attack_points(query.size, operations)
    steps = _ATTACK_STEPS if points > _POINTS_FOR_LONG_ATTACKS else _SHORT_ATTACK_STEPS
    settings = Attack(
        restarts=max(1, min(int(points / (2 * _ATTACK_STEPS * len(query.open))), _MOST_RESTARTS)),
        steps=steps,
        samples=min(int(points / 3), _MOST_SAMPLES) if query.region.outer.free <= _MOST_SAMPLED_INPUTS else 0,
    )
    attack(query, settings, deadline)


def _conjunctions(query: Query, deadline: Deadline) -> None:
    exactness.attack_conjunctions(query, _THOROUGH_ATTACK, deadline)


def _reduction(query: Query, deadline: Deadline) -> StepOutcome[Query]:
    """Go on with an equivalent network of only the unstable neurons, and bound it by CROWN."""
    with np.errstate(all="ignore"):
        smaller = query.rewritten(Reduction(), reduced(query.bounds, each_on_threads))
    bounding.linear(smaller, deadline)
    return StepOutcome(successor=smaller)


def _shrinks_by_reduction(query: Query, deadline: Deadline) -> bool:
    """Return whether the dense matrices of the unstable neurons alone are smaller than the network."""
    size = query.size
    count = sum(size.unstable)
    is_smaller = count * (size.inputs + count / 2) < size.weights
    return is_large(size) and is_smaller and not non_lipschitz_names(query.layers)


def tries_cuts(query: Query, deadline: Deadline) -> bool:
    """Return whether to try the semidefinite relaxation.

    With few inputs, it pays only where halving the box takes hundreds of slow nodes.
    """
    domain = query.region.outer
    return not cuts_inputs(domain) or (domain.free > FEW_INPUTS / 2 and sum(query.size.unstable) >= _SLOW_NODE)


def _tries_pairs(query: Query, deadline: Deadline) -> bool:
    return tries_cuts(query, deadline) and affords_pair_cuts(query, Deadline(min(deadline.remaining, _HORIZON)))


def _splits_neurons(query: Query, deadline: Deadline) -> bool:
    """Return whether branch and bound will split neurons. If it halves the box, it finds new bounds at each node."""
    return not cuts_inputs(query.region.outer)


def _has_only_relus(query: Query, deadline: Deadline) -> bool:
    return query.size.is_piecewise_linear


def _tighter_ranges(query: Query, deadline: Deadline) -> None:
    all_tighter_ranges(query, Deadline(min(deadline.remaining, _HORIZON)), deadline)
    bounding.run_alpha_crown(_LAST_SLOPES, query, deadline)


def _branch(uses_sweeps: bool, query: Query, deadline: Deadline) -> None:
    for group in query.open:
        if query.witness is None and not deadline.passed:
            bab.branch(query, group, deadline, uses_sweeps)


def _pairs(
    bounds: list[PlanStep[Query]], search: PlanStep[Query], query: Query, deadline: Deadline
) -> StepOutcome[Query]:
    """Try the network as rewritten with paired neurons, and go on with it only if that decides the query.

    Its bounds are far tighter, but it has more neurons to split. So the network itself gets the first search.
    """
    if not (pairs := paired_neurons(query.bounds, query.passes, query.region, query.random)):
        return StepOutcome()
    pairing = Pairing(tuple(pairs))
    paired = query.rewritten(pairing, pairing.applied(query.bounds))
    paired.title = f"{query.title}, paired"
    run_plan(bounds, paired, deadline)
    if paired.open:
        search.run(query, deadline.share(_PLAIN_SEARCH_TIME))
    if paired.open and query.open:
        search.run(paired, deadline)
    return StepOutcome(successor=paired if query.open and not paired.open else None)


FIRST_LOOK: list[PlanStep[Query]] = [
    PlanStep("IBP", bounding.ibp),
    PlanStep("quick PGD", partial(_attack, _QUICK_ATTACK)),
]
MOMENTS: PlanStep[Query] = PlanStep("moment matrix", moments, affords_moments, time_share=0.3)
CUT_STEPS: list[PlanStep[Query]] = [
    PlanStep("range cuts", sdp.semidefinite, tries_cuts),
    MOMENTS,
    PlanStep("pair cuts", partial(pair_cuts, PATIENT), _tries_pairs, time_share=0.5),
    PlanStep("tighter ranges", _tighter_ranges, _splits_neurons),
]
SEARCH: PlanStep[Query] = PlanStep("branch and bound", partial(_branch, True))


def plan(method: Method | str, solver: str) -> list[PlanStep[Query]]:
    """Return the steps that follow `FIRST_LOOK`, which every case gets first."""
    attacks = [
        PlanStep("PGD", partial(_attack, _THOROUGH_ATTACK), time_share=0.1),
        PlanStep("Newton attack", _conjunctions, time_share=0.1),
    ]
    if method == Shor() and solver == "auto":
        return [*attacks, PlanStep("shor", partial(sdp.semidefinite, cuts=False))]
    if not isinstance(method, str):
        return [*attacks, PlanStep("relaxation", partial(bounding.named, method, solver))]
    crown = [
        PlanStep("CROWN", bounding.linear, time_share=0.9),
        PlanStep("alpha-CROWN", partial(bounding.run_alpha_crown, _SECOND_SLOPES)),
    ]
    ties = PlanStep("ties", exactness.settle_ties, time_share=0.3)
    cuts, search = (
        (CUT_STEPS, SEARCH) if method == "auto" else ([], PlanStep("branch and bound", partial(_branch, False)))
    )
    return [
        PlanStep("alpha-CROWN on IBP", partial(bounding.run_alpha_crown, _FIRST_SLOPES)),
        *crown,
        ties,
        *attacks,
        PlanStep("input splitting", boxes.split_inputs, boxes.suits_forms, time_share=0.3),
        PlanStep("paired neurons", partial(_pairs, [*crown, ties, *cuts], search), _has_only_relus, time_share=0.6),
        PlanStep("reduction", _reduction, _shrinks_by_reduction),
        *cuts,
        search,
    ]
