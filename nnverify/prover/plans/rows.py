"""The plans that refute the groups of a `Query`, or find a witness.

Both take the same methods, the cheapest first: IBP, PGD, CROWN, alpha-CROWN, the semidefinite relaxation with range
cuts and then pair cuts, tighter ranges, and branch and bound. `certify` has many inputs, so without a time limit it
stops after a few pair cuts. `verify` goes on until it is done, and has more steps for what else a property may hold.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from nnverify.deadlines import Deadline
from nnverify.pop.relaxations.shor import Shor
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.bab.splits import cuts_inputs
from nnverify.prover.query import Query
from nnverify.prover.runner import Order, PlanStep
from nnverify.prover.settings import Settings
from nnverify.prover.steps import attack, bab, bounding, boxes, exactness, rewrites, sdp, tighten
from nnverify.prover.steps.moments import affords_moments, moments
from nnverify.prover.steps.pair_cuts import affords_pair_cuts, pair_cuts
from nnverify.solvers import costs
from nnverify.solvers.sweeps.pairing import PATIENT, QUICK

Step = PlanStep[Query]
_NO_CROWN = (
    "some inputs stay undecided because the network is too large: linear bounds on its neurons would take too long, so "
    "only intervals and attacks were tried"
)

_IBP = Step("IBP", bounding.ibp, method="linear")
_CROWN = Step("CROWN", bounding.linear, time_share=0.9, method="linear")
_INPUT_SPLITTING = Step("input splitting", boxes.split_inputs, boxes.suits_forms, time_share=0.3)
_RANGE_CUTS = Step("range cuts", sdp.semidefinite)
_MOMENTS = Step("moment matrix", moments, affords_moments, time_share=0.3)
_BRANCHING = Step("branch and bound", bab.branch_on_all)


def _alpha_crown(settings: Settings) -> Step:
    return Step("alpha-CROWN", partial(bounding.run_alpha_crown, settings.alpha_crown_steps), method="linear")


def _only(step: Step, condition: Callable[[Query, Deadline], bool]) -> Step:
    """Return the step with one more condition."""
    return replace(step, applies=lambda query, deadline: condition(query, deadline) and step.applies(query, deadline))


def _chosen_relaxation(settings: Settings) -> Step:
    """Return the step of a relaxation that the user has named."""
    assert not isinstance(settings.method, str)
    if settings.method == Shor() and settings.solver == "auto":
        return Step("shor", partial(sdp.semidefinite, cuts=False))
    return Step("relaxation", partial(bounding.named, settings.method, settings.solver))


def _exhaustive(settings: Settings) -> list[Step]:
    """Return the steps before branch and bound that use as much time as they are given."""

    def until_horizon(deadline: Deadline) -> Deadline:
        return Deadline(min(deadline.remaining, settings.horizon_seconds))

    def tighten_all(query: Query, deadline: Deadline) -> None:
        tighten.all_tighter_ranges(query, until_horizon(deadline), deadline)
        bounding.run_alpha_crown(settings.alpha_crown_steps, query, deadline)

    def affords_pairs(query: Query, deadline: Deadline) -> bool:
        return sdp.beats_halving(query, deadline) and affords_pair_cuts(query, until_horizon(deadline))

    return [
        Step("more pair cuts", partial(pair_cuts, PATIENT), affords_pairs, time_share=0.5, method="pair cuts"),
        # A search that halves the box finds new ranges at each node.
        Step("tighter ranges", tighten_all, lambda query, _: not cuts_inputs(query.region.outer)),
    ]


def certify_plan(settings: Settings, size: costs.NetworkSize) -> list[Step]:
    """Return the steps for the radii of one input. A time limit only adds steps, so more time loses no result."""
    give_up = Step("giving up", lambda query, _: query.notices.add(_NO_CROWN), bounding.lacks_crown, order=Order.ALL)
    if settings.method == "lipschitz":
        return []
    if not isinstance(settings.method, str):
        return [give_up, replace(_on_radii(_chosen_relaxation(settings)), order=Order.FALLING)]
    dense = Step("CROWN on dense layers", bounding.crown_on_dense, bounding.dense_may_suffice, method="linear")
    rough, crown = [replace(_IBP, order=Order.ALL), give_up, _on_radii(dense)], _on_radii(_CROWN)
    if settings.method == "linear":
        return [*rough, crown, _on_radii(_alpha_crown(settings))]
    quick = attack_on_radii("quick PGD", settings.quick_attack, settings)
    is_huge = not bounding.affords_crown_ranges(size, Deadline())
    few_pairs = partial(pair_cuts, QUICK, most_work=costs.seconds(settings.pair_cut_seconds))
    # The relaxation outdoes these steps wherever it applies, and its solution starts an attack of its own.
    without_relaxation = [
        _on_radii(_alpha_crown(settings)),
        attack_on_radii("PGD", settings.attack, settings),
        _on_radii(_MOMENTS),
        _on_radii(Step("alpha-CROWN ranges", partial(tighten.alpha_crown_ranges, settings), method="tighter ranges")),
    ]
    steps = [
        *([quick, *rough, crown] if is_huge else [*rough, quick, crown]),
        _on_radii(_INPUT_SPLITTING),
        _on_radii(_RANGE_CUTS),
        *(_only(step, sdp.does_not_apply) for step in without_relaxation),
        _on_radii(Step("a few splits", partial(bab.branch_briefly, settings), method="branch and bound")),
        _on_radii(Step("pair cuts", few_pairs, lambda query, _: affords_pair_cuts(query, Deadline()))),
    ]
    if settings.timeout is None:
        return steps
    long = replace(attack_on_radii("long PGD", settings.long_attack, settings), time_share=settings.attack_time_share)
    return [*steps, long, *map(_on_radii, [*_exhaustive(settings), _BRANCHING])]


def _on_radii(step: Step) -> Step:
    """Adapt a step to `certify`: it takes the radii from the least on, and only where CROWN is affordable."""
    step = _only(step, lambda query, deadline: not bounding.lacks_crown(query, deadline))
    return replace(step, order=Order.RISING, time_share=1.0)


def attack_on_radii(name: str, effort: Attack, settings: Settings) -> Step:
    """Return a step of PGD that takes the radii from the largest on."""
    run = partial(attack.attack_within, effort, costs.seconds(settings.longest_attack_seconds))
    return Step(name, run, order=Order.WHILE_FALSIFIED)


def first_look(settings: Settings) -> list[Step]:
    """Return the steps that every case of a property gets, before any gets those of `verify_plan`."""
    return [_IBP, Step("quick PGD", partial(attack.attack_for, costs.seconds(settings.quick_attack_seconds)))]


def verify_plan(settings: Settings) -> list[Step]:
    """Return the steps for the cases of a property that `first_look` has left open."""
    work, share = costs.seconds(settings.attack_seconds), settings.attack_time_share
    attacks = [
        Step("PGD", partial(attack.attack_for, work), time_share=share),
        Step("Newton attack", partial(exactness.attack_conjunctions, work), time_share=share),
    ]
    if not isinstance(settings.method, str):
        return [*attacks, _chosen_relaxation(settings)]
    linear = [_CROWN, _alpha_crown(settings), Step("ties", exactness.settle_ties, time_share=0.3)]
    if settings.method == "auto":
        cuts, search = [_only(_RANGE_CUTS, sdp.beats_halving), _MOMENTS, *_exhaustive(settings)], _BRANCHING
    else:
        cuts, search = [], replace(_BRANCHING, run=partial(bab.branch_on_all, uses_sweeps=False))
    paired = partial(rewrites.pair_neurons, [*linear, *cuts], search)
    return [
        *linear,
        *attacks,
        _INPUT_SPLITTING,
        Step("paired neurons", paired, lambda query, _: query.size.is_piecewise_linear, time_share=0.6),
        *cuts,
        Step("reduction", rewrites.reduce, rewrites.shrinks_by_reduction),
        search,
    ]


def trial_plan(settings: Settings) -> list[Step]:
    """Return the steps that try to prove one value as a bound on an output, until the deadline."""
    return [_only(_RANGE_CUTS, sdp.beats_halving), *_exhaustive(settings), _BRANCHING]
