"""The steps that branch on an open group of a query."""

from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.prover.bab.linear_nodes import LinearBranching
from nnverify.prover.bab.programme_nodes import ProgrammeBranching
from nnverify.prover.bab.sdp_nodes import SweepBranching
from nnverify.prover.bab.splits import cuts_inputs, is_enumerable
from nnverify.prover.poles import first_pole
from nnverify.prover.query import Group, Query
from nnverify.prover.settings import Settings
from nnverify.prover.steps import exactness
from nnverify.prover.steps.attack import visit
from nnverify.prover.steps.bounding import require_ranges
from nnverify.prover.steps.boxes import PoleSearch
from nnverify.prover.steps.pair_cuts import affords_pair_cuts, refuted_with_pairs
from nnverify.prover.steps.sdp import affords_cut_bound, is_near_miss, relaxation_of, settle_group
from nnverify.solvers import costs
from nnverify.solvers.linear.slopes import crown_slopes
from nnverify.solvers.sweeps.pairing import QUICK, with_pairs
from nnverify.solvers.sweeps.range_cuts import CutSweeps

_PROGRAMME_TRIAL = 0.9
_NEWTON_CHANCE = 0.1  # that the best point of a visit gets Newton steps, if its group has several rows
_FEWEST_PAIRED_LEAVES = 4  # that must fit into the time left, for a search to take pair cuts
_NODE_SLOPES, _NODE_OVERHEAD = 12, costs.calls(100)  # steps and calls of a linear node
_MOST_IN_PROGRAMME, _MOST_PROGRAMME_CELLS = 600, 500_000  # neurons and cells, to be solved again within milliseconds
# A node with sweeps costs about as much as a hundred with linear bounds, which is seven more levels of splits. Those
# can compete only if the sweeps leave much of the linear bound's gap. Each pair below is such a share of the gap, and
# the share of the time that linear nodes then get first. The second is for dense layers, where they are cheaper still.
_MUCH_LEFT, _LONG_TRIAL = 0.6, 0.5
_SOME_LEFT, _SHORT_TRIAL = 0.35, 0.25


def _affords_programmes(query: Query) -> bool:
    size, neurons = query.size, sum(query.size.unstable)
    is_small = neurons <= _MOST_IN_PROGRAMME and neurons * size.variables < _MOST_PROGRAMME_CELLS
    return is_small and size.is_piecewise_linear and query.region.outer.center is None


def _linear_trial(query: Query, group: Group) -> float:
    """Return the share of the time for branching with linear bounds, before that with sweeps."""
    floor = group.attained if group.attained > -np.inf else min(group.relaxed, 0.0)
    left, linear = group.relaxed - floor, group.linear - floor
    if left > _MUCH_LEFT * linear:
        return _LONG_TRIAL
    return _SHORT_TRIAL if left > _SOME_LEFT * linear and not query.size.is_convolutional else 0.0


def branch(query: Query, group: Group, deadline: Deadline, uses_sweeps: bool = True) -> None:
    """Run branch and bound on a group, with whichever bound is likely to close the gap sooner, and then the other."""
    require_ranges(query, deadline)
    is_tied = exactness.is_tied(query, group)
    is_small = is_enumerable(query.size) and not cuts_inputs(query.region.outer)
    if (is_tied or is_small) and _affords_programmes(query):
        _branch_by_programmes(query, group, deadline.share(_PROGRAMME_TRIAL))
        if group not in query.open:
            return
    has_relaxation = uses_sweeps and not is_tied and not cuts_inputs(query.region.outer) and query.size.depth > 0
    if not (has_relaxation and affords_cut_bound(query.size, deadline)):
        branch_linearly(query, group, deadline, is_tied)
        return
    start = _swept(query, group, deadline)
    if start is not None and affords_pair_cuts(query, deadline.share(1 / _FEWEST_PAIRED_LEAVES)):
        refuted_with_pairs(query, group, start := with_pairs(start), QUICK, deadline)
    if group not in query.open:
        return
    if share := _linear_trial(query, group):
        branch_linearly(query, group, deadline.share(share))
    if group in query.open and start is not None:
        _branch_by_sweeps(query, group, start, deadline)
    if group in query.open:
        branch_linearly(query, group, deadline)


def branch_on_all(query: Query, deadline: Deadline, uses_sweeps: bool = True) -> None:
    """Run branch and bound on each open group, first on those where the relaxation has failed."""
    for group in sorted(query.open, key=lambda group: not group.relaxation_failed):
        if query.witness is None and not deadline.passed:
            branch(query, group, deadline, uses_sweeps)


def branch_briefly(settings: Settings, query: Query, deadline: Deadline) -> None:
    """Run branch and bound for a few nodes: with few inputs, at a pole, or where alpha-CROWN has only just failed."""
    size, has_few_inputs = query.size, cuts_inputs(query.region.outer)
    new_ranges = size.variables * costs.round_trip(size) if has_few_inputs else 0
    nodes = costs.seconds(settings.splitting_seconds) / (costs.slopes(size, _NODE_SLOPES) + new_ranges + _NODE_OVERHEAD)
    for group in query.open:
        if has_few_inputs or is_near_miss(group.linear, group.attained) or first_pole(query.bounds) is not None:
            branch_linearly(query, group, deadline, most_nodes=nodes)
        if not group.bound < 0:
            return


def _branch_by_sweeps(query: Query, group: Group, start: CutSweeps, deadline: Deadline) -> None:
    visitor = partial(visit, query, group, deadline)
    search = SweepBranching(query.bounds, query.rows_of(group), group.mixture, visitor, deadline)
    search.tree.report = query.report
    if search.run(start):
        query.take(group, search.tree.highest, search.tree.evidence())


def _swept(query: Query, group: Group, deadline: Deadline) -> CutSweeps | None:
    """Return the group's failed sweeps, and run them first if need be. Return None if they refute the group."""
    if not group.relaxation_failed:
        settle_group(query, group, relaxation_of(query, [group]).sweeps(0), deadline)
    return group.failed_sweeps


def branch_linearly(
    query: Query, group: Group, deadline: Deadline, is_tied: bool = False, most_nodes: float = np.inf
) -> None:
    """Run branch and bound on a group with beta-CROWN's bounds, or halve the region first if it may hold a pole."""
    if deadline.passed:
        return
    if first_pole(query.bounds) is not None:
        PoleSearch(query, group, partial(branch_linearly, most_nodes=most_nodes), deadline).refute()
        return
    search = LinearBranching(
        query.passes.with_output(query.rows_of(group)),
        query.bounds,
        visit=partial(_visit, query, group, deadline),
        settle=partial(exactness.settle_leaf, query, group, deadline),
        deadline=deadline,
        is_tied=is_tied,
    )
    search.tree.report = query.report
    if search.run(group.slopes or crown_slopes(query.bounds, group.mixture[None]), most_nodes):
        query.take(group, search.tree.highest, search.tree.evidence())


def _branch_by_programmes(query: Query, group: Group, deadline: Deadline) -> None:
    visitor = partial(_visit, query, group, deadline)
    settle = partial(exactness.settle_leaf, query, group, deadline)
    search = ProgrammeBranching(query.bounds, query.rows_of(group), visitor, settle, deadline)
    search.tree.report = query.report
    if search.run():
        query.take(group, search.tree.highest, search.tree.evidence())


def _visit(query: Query, group: Group, deadline: Deadline, points: Array) -> bool:
    if not visit(query, group, deadline, points) and len(group.rows) > 1 and query.random.random() < _NEWTON_CHANCE:
        exactness.solve_from_best(query, group, points, deadline)
    return query.witness is not None
