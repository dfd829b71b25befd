"""The step that bounds the open groups of a query by Shor's relaxation with RLT cuts, by Burer-Monteiro sweeps."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory
from nnverify.network.layers import mixed
from nnverify.proof.max_of_rows import with_max_of_rows
from nnverify.proof.rows import SemidefiniteEvidence
from nnverify.prover.bab.splits import FEW_INPUTS, cuts_inputs
from nnverify.prover.query import Group, Query
from nnverify.prover.steps.attack import attack_near
from nnverify.prover.steps.bounding import bound_by_crown, require_ranges
from nnverify.prover.steps.moments import affords_moments
from nnverify.solvers import costs
from nnverify.solvers.sweeps.dual import Dual
from nnverify.solvers.sweeps.proving import Goal
from nnverify.solvers.sweeps.range_cuts import CutRelaxation, CutSweeps
from nnverify.solvers.sweeps.settling import ROUNDS, Settled, is_hopeless, settle_sign

TOO_LARGE = "the semidefinite bound was left out where it did not fit the time or the memory"
NEEDS_RELUS = (
    "the semidefinite bound on an output needs a network of ReLUs, or a small one with products, so linear bounds "
    "were used alone"
)
MOST_AT_ONCE = 32  # groups whose rows are kept in memory together
_CLEAR_ROOM = 0.03  # of the padding's cost; a group with less margin needs many sweeps, and is proved alone
_JOINT_ROUNDS = ROUNDS[:4]
_LOSS_OF_HALF = 0.5  # one proof for half the rows loses about this share of what one for all does
_DEFAULT_PROOF = costs.seconds(8)  # the most for one, without a time limit
_JOINT_OVERHEAD, _JOINT_SAVING = costs.calls(4000), 3  # it must save several times what it takes to find out
_SLOW_NODE = 1000  # unstable neurons
_FEW_SPLITS = 0.2  # the share of the gap to the best attack that a few splits close


def affords_cut_bound(size: costs.NetworkSize, deadline: Deadline) -> bool:
    """Return whether the relaxation applies, and its proof is likely to fit the time and the memory.

    A proof cannot be stopped half way.
    """
    is_in_time = costs.cut_proof(size) < costs.OVERCOUNT * costs.budget(deadline, _DEFAULT_PROOF)
    return size.is_piecewise_linear and is_in_time and fits_in_memory(costs.cut_proof_bytes(size))


def does_not_apply(query: Query, deadline: Deadline) -> bool:
    """Return whether the relaxation has not been tried on the open groups, although its turn has come."""
    return not any(group.relaxation_failed for group in query.open)


def beats_halving(query: Query, deadline: Deadline) -> bool:
    """Return whether to try the relaxation before a search that has all the time that it needs.

    With few inputs, it pays only where halving the box takes hundreds of slow nodes.
    """
    domain = query.region.outer
    return not cuts_inputs(domain) or (domain.free > FEW_INPUTS / 2 and sum(query.size.unstable) >= _SLOW_NODE)


def is_near_miss(relaxed: float, attained: float) -> bool:
    """Return whether the relaxation fails by so little that a few splits are likely to close the gap."""
    return relaxed < _FEW_SPLITS * (relaxed - attained)


def _joint_proof_pays(size: costs.NetworkSize, rows: int) -> bool:
    """Return whether one proof for the largest of so many rows is worth trying, in place of one for each."""
    trial = costs.USUAL_SWEEPS * costs.cut_sweep(size) + _JOINT_OVERHEAD
    return (rows - 1) * costs.cut_proof(size) > _JOINT_SAVING * trial


def semidefinite(query: Query, deadline: Deadline, cuts: bool = True) -> None:
    """Bound the open groups by the relaxation with range cuts, until it fails on one.

    The others would then be proved in vain.
    """
    require_ranges(query, deadline)
    size = query.size
    if not (size.depth and query.region.outer.free):
        bound_by_crown(query, deadline)  # with nothing to relax, this is exact
    elif query.open and not affords_cut_bound(size, deadline):
        if not affords_moments(query, deadline):
            query.notices.add(TOO_LARGE if size.is_piecewise_linear else NEEDS_RELUS)
    else:
        # A group on which the relaxation has failed before is the likeliest to fail again.
        waiting = sorted(query.open, key=lambda group: -group.relaxed if 0 <= group.relaxed < np.inf else 1)
        for start in range(0, len(waiting), MOST_AT_ONCE):
            group = _first_failure(query, waiting[start : start + MOST_AT_ONCE], deadline, cuts)
            if group is not None:
                if group.failed_sweeps is not None:
                    attack_near(query, group, group.failed_sweeps.mean_inputs(), deadline)
                return


def relaxation_of(query: Query, groups: Sequence[Group], cuts: bool = True) -> CutRelaxation:
    """Return the relaxation on the present pre-activation bounds, with a row for each group."""
    mixtures = np.zeros((len(groups), query.layers[-1].size))
    for mixture, group in zip(mixtures, groups):
        mixture[group.rows] = group.mixture
    return CutRelaxation(query.passes, query.bounds, mixed(query.layers[-1], mixtures), cuts)


def _first_failure(query: Query, groups: list[Group], deadline: Deadline, cuts: bool) -> Group | None:
    """Refute these groups until one fails, and return that one.

    A few sweeps for each group show which to prove first, and which together.
    """
    relaxation = relaxation_of(query, groups, cuts)
    swept, close = dict[Group, CutSweeps](), set[Group]()
    for row, group in enumerate(groups):
        if deadline.passed:
            return group
        swept[group] = sweeps = relaxation.sweeps(row)
        sweeps.run(ROUNDS[0].sweeps, deadline)
        with np.errstate(all="ignore"):
            dual = Dual(sweeps)
        if is_hopeless(dual, ROUNDS[0]):
            group.keep_failure(sweeps, sweeps.estimate)
            return group
        group.relaxed = sweeps.estimate
        if -sweeps.estimate < _CLEAR_ROOM * dual.price or len(group.rows) > 1:
            close.add(group)
    ranked = sorted(groups, key=lambda group: -swept[group].estimate)
    for group in (group for group in ranked if group in close):
        if not settle_group(query, group, swept[group], deadline):
            return group
    _prove_together(query, [group for group in ranked if group not in close], deadline, cuts)
    for group in ranked:
        if not (group.bound < 0 or settle_group(query, group, swept[group], deadline)):
            return group
    return None


def settle_group(query: Query, group: Group, sweeps: CutSweeps, deadline: Deadline) -> bool:
    """Sweep until the sign of the group's bound is settled, and return whether the group is refuted.

    If it is not, it keeps the sweeps.
    """
    found = settle_sign(sweeps, goal_of(query, group), deadline)
    take_settled(query, group, found)
    if found.bound < 0:
        group.relaxed = found.estimate
        group.forget_failure()
    else:
        group.keep_failure(found.sweeps, found.estimate)
    return found.bound < 0


def goal_of(query: Query, group: Group) -> Goal:
    return Goal(query.bounds, mixed(query.rows_of(group), group.mixture[None]))


def take_settled(query: Query, group: Group, found: Settled) -> None:
    if found.multipliers is not None:
        query.take(group, found.bound, SemidefiniteEvidence(group.mixture, found.multipliers))


def _prove_together(query: Query, groups: Sequence[Group], deadline: Deadline, cuts: bool, loss: float = 0.0) -> None:
    """Try one proof for the largest row of these groups, and then for each half of them.

    The groups have one row each, and the hardest is first. `loss` is how much looser such a proof is likely to be.
    """
    if len(groups) < 2 or deadline.passed or not _joint_proof_pays(query.size, len(groups)):
        return
    if groups[0].relaxed + loss < 0:
        if (
            found := refute_max_of_rows(query, groups, partial(settle_sign, rounds=_JOINT_ROUNDS), deadline, cuts)
        ).bound < 0:
            return
        loss = max(found.estimate, 0.0) - groups[0].relaxed
    for half in (groups[: len(groups) // 2], groups[len(groups) // 2 :]):
        _prove_together(query, half, deadline, cuts, _LOSS_OF_HALF * loss)


def refute_max_of_rows(
    query: Query,
    groups: Sequence[Group],
    settle: Callable[[CutSweeps, Goal, Deadline], Settled],
    deadline: Deadline,
    cuts: bool = True,
) -> Settled:
    """Bound the largest row of these groups. If that is negative, it refutes them all."""
    with np.errstate(all="ignore"):
        longer = with_max_of_rows(query.bounds, query.layers[-1][np.concatenate([group.rows for group in groups])])
    *hidden, maximum = longer.layers
    passes = query.passes.continued(len(query.bounds.lower), hidden[len(query.bounds.lower) :], maximum)
    found = settle(CutRelaxation(passes, longer, maximum, cuts).sweeps(0), Goal(longer, maximum), deadline)
    if found.multipliers is not None and found.bound < 0:
        query.take_max_of_rows(groups, found.bound, found.multipliers)
    return found
