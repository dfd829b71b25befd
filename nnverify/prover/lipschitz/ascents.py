"""The steps that raise the lower bounds of an `Attempt` by gradient ascent, and how much work each gets."""

import copy

import numpy as np

from nnverify.arrays import NEAR_ZERO
from nnverify.deadlines import Deadline
from nnverify.prover.lipschitz import lipsdp
from nnverify.prover.lipschitz.attempt import CLOSED, LEAST_GAIN, Attempt
from nnverify.solvers import costs

_MOST_ASCENTS = 32  # for each target
_FEWEST_STEPS, _SHORT_STEPS, _MOST_STEPS = 6, 20, 300
_ROUNDS = (0.07, 0.14, 0.28)  # shares of the steps of a full round
_LAST_ROUNDS = 3
_WIDE_GAP = 1.6  # a ratio of the two bounds
_SEARCH_WORK, _SHALLOW_SEARCH_WORK = costs.seconds(2.2), costs.seconds(0.8)  # on one layer, sweeps give good starts
_STEPS_PER_SWEEP = 6  # of single points, that take as long as one sweep of the gates


def first_ascent(attempt: Attempt, deadline: Deadline) -> None:
    """Run one short round, which finds a slope that is plainly too steep before any relaxation is solved.

    Unless it does, it leaves no trace. The later search then finds the same slopes as one without a verdict to reach.
    """
    search = attempt.search
    before = list(search.witnesses), search.estimates.copy(), copy.deepcopy(search.random)
    _ascend(attempt, _ROUNDS[0], deadline)
    if not attempt.is_violated:
        search.witnesses, search.estimates, search.random = before


def steep_inputs(attempt: Attempt, deadline: Deadline) -> None:
    """Run ever longer rounds of ascents while they gain, and then a full one if the bounds are still far apart.

    Without a region, short rounds stall far below what a full one finds, so only that runs.
    """
    attempt.has_ascended, is_thorough = True, deadline.is_set or attempt.goal.enough > 0
    has_rounds = attempt.search.region is not None and _point_steps(attempt) >= _SHORT_STEPS / _ROUNDS[0]
    for share in _ROUNDS if has_rounds else ():
        before = np.maximum(attempt.search.slopes, NEAR_ZERO)
        _ascend(attempt, share, deadline)
        if share > _ROUNDS[0] and np.mean(attempt.search.slopes / before) < 1 + LEAST_GAIN:
            break
    if is_thorough or not has_rounds or attempt.highest_bound > _WIDE_GAP * attempt.highest_attained:
        _ascend(attempt, 1.0, deadline)


def last_ascents(attempt: Attempt, deadline: Deadline) -> None:
    """Run some more full rounds from new points, before a verdict is given up."""
    for _ in range(_LAST_ROUNDS):
        _ascend(attempt, 1.0, deadline)


def _targets(attempt: Attempt) -> list[int]:
    """Return the targets whose bounds have not met. A limit drops none, so that it does not change what is found."""
    if attempt.goal.too_steep == np.inf or not attempt.open:
        return attempt.open
    lower = attempt.search.slopes
    lower = np.full(len(lower), lower.max()) if attempt.goal.is_maximum else lower
    return [k for k in attempt.targets if attempt.best[k].upper > lower[k] * (1 + CLOSED)]


def _point_steps(attempt: Attempt) -> float:
    """Return how many steps of single points each open target can have."""
    work = _SEARCH_WORK if attempt.size.depth > 1 else _SHALLOW_SEARCH_WORK
    return _STEPS_PER_SWEEP * work / lipsdp.sweep_work(attempt.problem) / max(1, len(_targets(attempt)))


def _ascend(attempt: Attempt, share: float, deadline: Deadline) -> None:
    """Ascend with this share of the steps: from random points, from those of the sweeps, and from the best."""
    search, targets, point_steps = attempt.search, _targets(attempt), _point_steps(attempt)
    if not targets or deadline.passed:
        return
    if point_steps < 1:
        _ascend_briefly(attempt, int(point_steps * len(targets)), deadline)
        return
    with attempt.timed(targets, "searching for steep inputs"):
        count = int(np.clip(point_steps / _MOST_STEPS, 1, _MOST_ASCENTS))
        steps = int(max(_SHORT_STEPS, share * min(point_steps / count, _MOST_STEPS)))
        search.ascend(np.repeat(targets, count), None, steps, deadline)
        if attempt.starts:
            points, owners = (np.concatenate(parts) for parts in zip(*attempt.starts))
            kept = np.linspace(0, len(owners) - 1, min(len(owners), max(1, count * len(targets) // 3))).astype(int)
            search.ascend(owners[kept], points[kept], steps, deadline)
        search.polish(np.repeat(targets, max(1, count // 3)), steps // 3, deadline, is_brief=share < 1)


def _ascend_briefly(attempt: Attempt, steps: int, deadline: Deadline) -> None:
    """Run one short ascent for each of the few targets with the largest bounds.

    That is all that a large network, or very many targets, leave time for.
    """
    targets = sorted(attempt.open, key=lambda target: -attempt.best[target].upper)[: max(1, steps // _SHORT_STEPS)]
    with attempt.timed(targets, "searching for steep inputs"):
        attempt.search.ascend(np.array(targets), None, int(np.clip(steps, _FEWEST_STEPS, _SHORT_STEPS)), deadline)
