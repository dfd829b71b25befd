"""The steps that look for a witness, by PGD."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.prover.attacks import pgd
from nnverify.prover.attacks.moves import random_points
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.query import Group, Query
from nnverify.solvers import costs

_JUDGED = 3  # so many of the best points of a PGD run are tested as witnesses
_NEAR_ZERO = 1e-6  # relative to the rows' constants: so close a miss may be the search's own rounding
_LEAST_CONSTANT = 1e-3
_FOLLOW_UP_STARTS = 4
_FOLLOW_UP_STEPS = 25
_FOLLOW_UP_SCATTER = 0.3
_CHANCE_OF_FOLLOW_UP = 0.05  # for a point that is no better than the best so far
_POLISHING_STEPS = (0.01, 0.2)  # the range of first steps from a point that a bound has given
_STEPS, _STEPS_IF_FEW, _POINTS_FOR_LONG_ATTACKS = 50, 15, 500
_MOST_RESTARTS, _MOST_SAMPLES = 200, 20_000
_MOST_SAMPLED_INPUTS = 48  # up to so many, random samples still come near the optimum


def attack(query: Query, settings: Attack, deadline: Deadline) -> None:
    """Run PGD on the first open groups, with as many groups, restarts and steps as the settings give."""
    if groups := query.open[: settings.groups]:
        starts = pgd.starting_points(query.passes, query.region, _members(query, groups), settings, query.random)
        owners = [group for group in groups for _ in range(settings.restarts)]
        _run_pgd(query, owners, starts, pgd.step_lengths(settings.steps), deadline)


def attack_within(settings: Attack, operations: float, query: Query, deadline: Deadline) -> None:
    """Run PGD with these settings, or with fewer restarts and steps if they would take more than so many operations."""
    attack(query, settings.within(costs.attack_points(query.size, operations)), deadline)


def attack_for(operations: float, query: Query, deadline: Deadline) -> None:
    """Run PGD on all open groups, with as many restarts and random samples as fit into so many operations."""
    points = costs.attack_points(query.size, operations)
    steps = _STEPS if points > _POINTS_FOR_LONG_ATTACKS else _STEPS_IF_FEW
    settings = Attack(
        restarts=max(1, min(int(points / (2 * _STEPS * len(query.open))), _MOST_RESTARTS)),
        steps=steps,
        samples=min(int(points / 3), _MOST_SAMPLES) if query.region.outer.free <= _MOST_SAMPLED_INPUTS else 0,
    )
    attack(query, settings, deadline)


def attack_near(query: Query, group: Group, point: Array, deadline: Deadline) -> None:
    """Run a short PGD from starts scattered around a point, such as the mean input of a relaxation."""
    scatter = random_points(query.region, _FOLLOW_UP_STARTS, query.random) - query.region.middle
    lengths = pgd.step_lengths(_FOLLOW_UP_STEPS, _FOLLOW_UP_SCATTER)
    _run_pgd(query, [group] * _FOLLOW_UP_STARTS, point + _FOLLOW_UP_SCATTER * scatter, lengths, deadline)


def visit(query: Query, group: Group, deadline: Deadline, points: Array) -> bool:
    """Try inputs that a bound points to, and return whether the query now has a witness.

    PGD starts from them if they are the best so far, and now and then otherwise.
    """
    points = query.region.project(np.nan_to_num(points))
    values = query.passes.forward(points)[-1][:, group.rows].min(axis=1)
    _judge(query, points, values)
    if query.witness is None and (values.max() > group.attained or query.random.random() < _CHANCE_OF_FOLLOW_UP):
        best = np.argsort(-values)[:_FOLLOW_UP_STARTS]
        first = np.exp(query.random.uniform(*np.log(_POLISHING_STEPS)))
        _run_pgd(query, [group] * len(best), points[best], pgd.step_lengths(_FOLLOW_UP_STEPS, first), deadline)
    return query.witness is not None


def _members(query: Query, groups: Sequence[Group]) -> Array:
    """Return a mask of the rows of each group."""
    members = np.zeros((len(groups), query.layers[-1].size), bool)
    for mask, group in zip(members, groups):
        mask[group.rows] = True
    return members


def _run_pgd(query: Query, owners: Sequence[Group], starts: Array, lengths: Array, deadline: Deadline) -> None:
    points, values = pgd.run_pgd(query.passes, query.region, _members(query, owners), starts, lengths, deadline)
    for group, value in zip(owners, values.tolist()):
        group.attained = max(group.attained, value)
    _judge(query, points, values)


def _judge(query: Query, points: Array, values: Array) -> None:
    """Test the best few points as witnesses, if their values are above or near zero."""
    slack = _NEAR_ZERO * (np.abs(query.layers[-1].bias.mid).max(initial=0) + _LEAST_CONSTANT)
    for k in np.argsort(-values)[:_JUDGED]:
        if query.witness is None and values[k] >= -slack:
            query.witness = query.judge(points[k])
