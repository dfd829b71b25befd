"""The steps that look for a witness."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.prover.attacks import pgd
from nnverify.prover.attacks.moves import random_points
from nnverify.prover.attacks.pgd import Attack
from nnverify.prover.query import Group, Query

_JUDGED = 3  # of the best points of a climb
_NEAR_ZERO = 1e-6  # relative to the rows' constants: so close a miss may be the search's own rounding
_LEAST_CONSTANT = 1e-3
_FOLLOW_UP_STARTS = 4
_FOLLOW_UP_STEPS = 25
_FOLLOW_UP_SCATTER = 0.3
_CHANCE_OF_FOLLOW_UP = 0.05  # for a point that is no better than the best so far
_POLISHING_STEPS = (0.01, 0.2)  # the range of first steps from a point that a bound has given


def attack(query: Query, settings: Attack, deadline: Deadline) -> None:
    if groups := query.open[: settings.groups]:
        starts = pgd.starting_points(query.passes, query.region, _members(query, groups), settings, query.random)
        owners = [group for group in groups for _ in range(settings.restarts)]
        _climb(query, owners, starts, pgd.step_lengths(settings.steps), deadline)


def attack_near(query: Query, group: Group, point: Array, deadline: Deadline) -> None:
    """From the mean input of a relaxation."""
    scatter = random_points(query.region, _FOLLOW_UP_STARTS, query.random) - query.region.middle
    lengths = pgd.step_lengths(_FOLLOW_UP_STEPS, _FOLLOW_UP_SCATTER)
    _climb(query, [group] * _FOLLOW_UP_STARTS, point + _FOLLOW_UP_SCATTER * scatter, lengths, deadline)


def visit(query: Query, group: Group, deadline: Deadline, points: Array) -> bool:
    """Try inputs that a bound points to, and climb from them if they are the best so far. True ends the search."""
    points = query.region.project(np.nan_to_num(points))
    values = query.passes.forward(points)[-1][:, group.rows].min(axis=1)
    _judge(query, points, values)
    if query.witness is None and (values.max() > group.attained or query.random.random() < _CHANCE_OF_FOLLOW_UP):
        best = np.argsort(-values)[:_FOLLOW_UP_STARTS]
        first = np.exp(query.random.uniform(*np.log(_POLISHING_STEPS)))
        _climb(query, [group] * len(best), points[best], pgd.step_lengths(_FOLLOW_UP_STEPS, first), deadline)
    return query.witness is not None


def _members(query: Query, groups: Sequence[Group]) -> Array:
    members = np.zeros((len(groups), query.layers[-1].size), bool)
    for mask, group in zip(members, groups):
        mask[group.rows] = True
    return members


def _climb(query: Query, owners: Sequence[Group], starts: Array, lengths: Array, deadline: Deadline) -> None:
    points, values = pgd.run_pgd(query.passes, query.region, _members(query, owners), starts, lengths, deadline)
    for group, value in zip(owners, values.tolist()):
        group.attained = max(group.attained, value)
    _judge(query, points, values)


def _judge(query: Query, points: Array, values: Array) -> None:
    slack = _NEAR_ZERO * (np.abs(query.layers[-1].bias.mid).max(initial=0) + _LEAST_CONSTANT)
    for k in np.argsort(-values)[:_JUDGED]:
        if query.witness is None and values[k] >= -slack:
            query.witness = query.judge(points[k])
