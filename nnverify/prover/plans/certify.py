"""The steps that decide one input of `certify`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from nnverify.arrays import NEAR_ZERO
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine
from nnverify.pop.relaxations.shor import Shor
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.query import Query
from nnverify.prover.runner import Order, PlanStep, StepOutcome
from nnverify.prover.settings import Settings
from nnverify.prover.steps import bab, bounding, boxes, sdp
from nnverify.prover.steps.attack import attack
from nnverify.prover.steps.bounding import affords_crown_ranges
from nnverify.prover.steps.moments import affords_moments, moments
from nnverify.prover.steps.pair_cuts import affords_pair_cuts, pair_cuts
from nnverify.prover.steps.tighten import all_tighter_ranges, tighter_ranges
from nnverify.solvers import costs
from nnverify.solvers.sweeps.pairing import PATIENT, QUICK
from nnverify.solvers.sweeps.settling import ROUNDS

QUICK_ATTACK = Attack(restarts=1, steps=10, groups=3)
THOROUGH_ATTACK = Attack(restarts=6, steps=40, groups=2)
STRONG_ATTACK = Attack(restarts=20, steps=100, groups=3)
_ATTACK_TIME = 0.1  # of the time left, for the strong attack
_QUICK_SLOPES, _THOROUGH_SLOPES = 12, 30  # steps
_NARROW_LAYER = 100  # unstable neurons
_ATTACK_OVERHEAD, _ATTACKED_SHARE = costs.calls(600), 0.25
_DENSE_GAIN = 4  # CROWN bounds for the dense layers alone seldom shrink a gap by more than this factor
# The gap between IBP's bound and the best attack, over the room that the attack leaves. CROWN usually closes one below
# the first, and the relaxation on IBP's ranges seldom closes one above the second.
_CROWN_GAIN, _RELAXATION_GAIN = 8, 60
_CALLS_PER_PASS, _ROUNDS_ON_IBP = costs.calls(800), ROUNDS[:3]
_SLOPES_GAIN = 0.6  # the most of CROWN's gap to the best attack that alpha-CROWN closes
_DENSE_TRIAL = costs.seconds(0.05)  # past this, they cost more than those of the convolutions would add
_ATTACK_WORK = costs.seconds(8)  # the most for one attack; only a very large network comes near it
_DEFAULT_TIGHTENING, _DEFAULT_PAIRS = costs.seconds(1.0), costs.seconds(5)  # per input, without a time limit
_NO_CROWN = (
    "some inputs stay undecided because the network is too large: linear bounds on its neurons would take too long, so "
    "only intervals and attacks were tried"
)


def plan(settings: Settings, size: costs.NetworkSize) -> list[PlanStep[Query]]:
    """Return the steps for this method. A time limit only adds steps at the end, so more time loses no result."""
    method, solver = settings.method, settings.solver
    if method == "lipschitz":
        return []
    if method == Shor() and solver == "auto":
        return [_TOO_LARGE, _on_crown("shor", partial(sdp.semidefinite, cuts=False), order=Order.FALLING)]
    if not isinstance(method, str):
        return [_TOO_LARGE, _on_crown("relaxation", partial(bounding.named, method, solver), order=Order.FALLING)]
    rough = [
        PlanStep("IBP", bounding.ibp, order=Order.ALL, method="linear"),
        _TOO_LARGE,
        _linear("CROWN on dense layers", partial(bounding.partly_linear, _is_dense), _dense_layers_may_suffice),
    ]
    crown = [
        _linear("CROWN before the last pooling", _all_but_last_pooling, _has_pooling),
        _linear("CROWN", bounding.linear),
    ]
    if method == "linear":
        return [*rough, *crown, _linear("alpha-CROWN", _thorough_alpha_crown)]
    quick_attack = attack_step("quick PGD", QUICK_ATTACK)
    if not affords_crown_ranges(size, Deadline()):
        cheap = [quick_attack, *rough, *crown]
    elif _attacks_first(size):
        on_ibp = partial(sdp.semidefinite, rounds=_ROUNDS_ON_IBP)
        cheap = [
            *rough,
            quick_attack,
            replace(_on_crown("range cuts on IBP", on_ibp, _ibp_may_suffice), method="range cuts"),
            *crown,
        ]
    else:
        cheap = [*rough, *crown, quick_attack]
    steps = [
        *cheap,
        PlanStep("input splitting", boxes.split_inputs, boxes.suits_forms, order=Order.RISING),
        _linear("alpha-CROWN", partial(bounding.run_alpha_crown, _QUICK_SLOPES), _alpha_crown_may_suffice),
        _on_crown("range cuts", sdp.semidefinite),
        attack_step("PGD", THOROUGH_ATTACK),
        PlanStep("moment matrix", moments, affords_moments, order=Order.RISING),
        _on_crown("tighter ranges", _default_tightening),
        replace(_on_crown("a few splits", bab.branch_on_near_misses), method="branch and bound"),
        _on_crown(
            "pair cuts",
            partial(pair_cuts, QUICK, most_work=_DEFAULT_PAIRS),
            lambda query: affords_pair_cuts(query, Deadline()),
        ),
    ]
    timed = [
        attack_step("long PGD", STRONG_ATTACK, _ATTACK_TIME),
        PlanStep(
            "more pair cuts", partial(pair_cuts, PATIENT), affords_pair_cuts, order=Order.RISING, method="pair cuts"
        ),
        replace(
            _on_crown("all tighter ranges", lambda query, deadline: all_tighter_ranges(query, deadline, deadline)),
            method="tighter ranges",
        ),
        _on_crown("branch and bound", _branch),
    ]
    return steps if settings.timeout is None else [*steps, *timed]


def _lacks_crown(query: Query, deadline: Deadline) -> bool:
    """Return whether CROWN's pre-activation bounds cost too much.

    That is known only after IBP, which shows how many neurons are unstable.
    """
    return bool(query.bounds.lower) and not affords_crown_ranges(query.size, deadline)


_TOO_LARGE = PlanStep[Query]("giving up", lambda query, _: query.notices.add(_NO_CROWN), _lacks_crown, order=Order.ALL)


def _on_crown(
    name: str,
    run: Callable[[Query, Deadline], StepOutcome[Query] | None],
    pays: Callable[[Query], bool] = lambda query: True,
    order: Order = Order.RISING,
) -> PlanStep[Query]:
    """Return a step that runs where it `pays` and CROWN's pre-activation bounds are affordable."""
    return PlanStep(name, run, lambda query, deadline: not _lacks_crown(query, deadline) and pays(query), order=order)


def _linear(
    name: str, run: Callable[[Query, Deadline], None], pays: Callable[[Query], bool] = lambda query: True
) -> PlanStep[Query]:
    return replace(_on_crown(name, run, pays), method="linear")


def _attacks_first(size: costs.NetworkSize) -> bool:
    """Return whether a quick attack costs less than the CROWN bounds that it saves where it succeeds."""
    points = QUICK_ATTACK.steps * (QUICK_ATTACK.groups or 1)
    return points * costs.round_trip(size) + _ATTACK_OVERHEAD < _ATTACKED_SHARE * costs.linear_ranges(size)


def _dense_layers_may_suffice(query: Query) -> bool:
    """Return whether to try CROWN on the dense layers alone.

    In a small image network, they have few neurons, and account for most of the gap that IBP leaves.
    """
    size = query.size
    rows = sum(count for count, layer in zip(size.unstable, query.layers) if _is_dense(layer))
    is_near = all(group.bound - group.attained < -_DENSE_GAIN * group.attained for group in query.open)
    return size.is_convolutional and is_near and rows * costs.round_trip(size) < _DENSE_TRIAL


def _ibp_may_suffice(query: Query) -> bool:
    """Return whether to try the relaxation on IBP's bounds, before CROWN's are found.

    It depends little on the bounds, unless the network is deep. That pays where sweeps are cheap beside CROWN's passes
    through many thin layers, as those of a max pooling are.
    """
    size, hardest = query.size, query.open[0]
    gap = (hardest.bound - hardest.attained) / -min(hardest.attained, -NEAR_ZERO)
    is_cheap = size.is_piecewise_linear and costs.cut_bound(size) < _CALLS_PER_PASS * len(size.unstable) ** 2
    return is_cheap and _CROWN_GAIN < gap < _RELAXATION_GAIN


def _is_dense(layer: Affine) -> bool:
    return not layer.is_sparse


def _has_pooling(query: Query) -> bool:
    return any(layer.selection for layer in query.layers)


def _all_but_last_pooling(query: Query, deadline: Deadline) -> None:
    """Bound by CROWN, with only IBP for the layers of the last max pooling.

    Good bounds on a pooling's inputs give fair ones on its outputs for nothing, unless a convolution follows.
    """
    last = max(layer.selection.source for layer in query.layers if layer.selection)
    bounding.partly_linear(lambda other: not other.selection or other.selection.source < last, query, deadline)


def _alpha_crown_may_suffice(query: Query) -> bool:
    """Return whether alpha-CROWN may decide a class. With one wide layer of unstable neurons, it decides too few."""
    size = query.size
    is_near = any(group.bound < _SLOPES_GAIN * (group.bound - group.attained) for group in query.open)
    return not size.is_piecewise_linear or (is_near and (size.depth > 1 or sum(size.unstable) < _NARROW_LAYER))


def attack_step(name: str, settings: Attack, time_share: float = 1.0) -> PlanStep[Query]:
    """Return a step of PGD with these settings, scaled down on a very large network."""

    def run(query: Query, deadline: Deadline) -> None:
        attack(query, settings.within(costs.attack_points(query.size, _ATTACK_WORK)), deadline)

    return PlanStep(name, run, time_share=time_share, order=Order.WHILE_FALSIFIED)


def _thorough_alpha_crown(query: Query, deadline: Deadline) -> None:
    bounding.run_alpha_crown(_THOROUGH_SLOPES, query, deadline)


def _default_tightening(query: Query, deadline: Deadline) -> None:
    tighter_ranges(query, _DEFAULT_TIGHTENING, deadline)
    if not query.size.is_piecewise_linear:
        _thorough_alpha_crown(query, deadline)


def _branch(query: Query, deadline: Deadline) -> None:
    _thorough_alpha_crown(query, deadline)
    for group in sorted(query.open, key=lambda group: not group.relaxation_failed):
        if query.witness is None and not deadline.passed:
            bab.branch(query, group, deadline)
