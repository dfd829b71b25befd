"""The step that adds RLT cuts of two neurons (pair cuts), for the groups that the range cuts leave open."""

import math

from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.query import Group, Query
from nnverify.prover.steps.attack import attack, attack_near
from nnverify.prover.steps.sdp import (
    MOST_AT_ONCE,
    affords_cut_bound,
    goal_of,
    refute_max_of_rows,
    relaxation_of,
    settle_group,
    take_settled,
)
from nnverify.solvers import costs
from nnverify.solvers.sweeps.pairing import QUICK, Effort, settle_pairs, with_pairs
from nnverify.solvers.sweeps.proving import Goal
from nnverify.solvers.sweeps.range_cuts import CutSweeps
from nnverify.solvers.sweeps.settling import ROUNDS, Settled

_DEFAULT_WORK = costs.seconds(1.5)  # the most for one group, without a time limit
_SHALLOW = 4  # layers; in a deeper network the rows' ranges are so wide that one proof for several seldom holds
_RANKING_ATTACK = Attack(restarts=1, steps=15, groups=MOST_AT_ONCE)
_GAP_LEFT = 0.1  # of that between the range cuts and an attack; it predicts which group is the hardest


def affords_pair_cuts(query: Query, deadline: Deadline) -> bool:
    size = query.size
    is_in_time = costs.pair_bound(size) < costs.budget(deadline, _DEFAULT_WORK)
    has_relaxation = size.depth > 0 and query.region.outer.free > 0 and affords_cut_bound(size, deadline)
    return has_relaxation and is_in_time and fits_in_memory(costs.pair_proof_bytes(size))


def pair_cuts(effort: Effort, query: Query, deadline: Deadline, most_work: float = math.inf) -> None:
    """Refute the open groups with pair cuts, the hardest first, until one fails.

    None is tried if those that need the cuts would take more than `most_work` operations together.
    """
    attack(query, _RANKING_ATTACK, deadline)
    if not (groups := query.open[:MOST_AT_ONCE]):
        return
    relaxation = relaxation_of(query, groups)
    plain = {group: relaxation.sweeps(row) for row, group in enumerate(groups)}
    for sweeps in plain.values():
        sweeps.run(ROUNDS[0].sweeps, deadline)
    if sum(sweeps.estimate > 0 for sweeps in plain.values()) * costs.pair_bound(query.size) > most_work:
        return
    waiting = sorted(groups, key=lambda group: -(_GAP_LEFT * plain[group].estimate + (1 - _GAP_LEFT) * group.attained))
    for done, group in enumerate(waiting):
        if deadline.passed:
            return
        if group.bound < 0 or settle_group(query, group, plain[group], deadline):
            continue
        if not refuted_with_pairs(query, group, with_pairs(plain[group]), effort, deadline):
            return
        if not done and query.size.depth <= _SHALLOW:
            others = [other for other in waiting[1:] if len(other.rows) == 1 and plain[other].estimate > 0]
            _prove_together(query, others, deadline)
    if query.open:
        pair_cuts(effort, query, deadline, most_work)


def refuted_with_pairs(query: Query, group: Group, sweeps: CutSweeps, effort: Effort, deadline: Deadline) -> bool:
    """Try to refute a group with pair cuts, and return whether that worked. If not, it keeps the sweeps and cuts."""
    found = settle_pairs(sweeps, goal_of(query, group), deadline, effort)
    take_settled(query, group, found)
    if not found.bound < 0:
        group.keep_failure(sweeps, found.estimate)
        attack_near(query, group, sweeps.mean_inputs(), deadline)
    return found.bound < 0


def _prove_together(query: Query, groups: list[Group], deadline: Deadline) -> None:
    """Refute all these groups by one proof, or else all but the hardest, and so on."""
    for first in range(len(groups) - 1):
        if deadline.passed or refute_max_of_rows(query, groups[first:], _settle_from_the_start, deadline).bound < 0:
            return


def _settle_from_the_start(sweeps: CutSweeps, goal: Goal, deadline: Deadline) -> Settled:
    sweeps.run(ROUNDS[1].sweeps, deadline)
    return settle_pairs(with_pairs(sweeps), goal, deadline, QUICK)
