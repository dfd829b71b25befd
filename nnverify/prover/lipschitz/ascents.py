"""The steps that raise the lower bounds of an `Attempt` by gradient ascent, and how much work each gets."""

import numpy as np

from nnverify.arrays import NEAR_ZERO
from nnverify.deadlines import Deadline
from nnverify.prover.lipschitz import lipsdp
from nnverify.prover.lipschitz.attempt import LEAST_GAIN, Attempt
from nnverify.solvers import costs

_MOST_ASCENTS = 32  # for each target
_FEWEST_STEPS, _SHORT_STEPS, _MOST_STEPS = 6, 20, 300
_ROUNDS = (0.07, 0.14, 0.3, 1.0)  # shares of the steps
_SEARCH_WORK, _SHALLOW_SEARCH_WORK = costs.seconds(2.2), costs.seconds(0.8)  # on one layer, sweeps give good starts
_STEPS_PER_SWEEP = 6  # of single points, that take as long as one sweep of the gates


def first_ascent(attempt: Attempt, deadline: Deadline) -> None:
    """Run one short round, which finds a slope that is plainly too steep before any relaxation is solved."""
    _ascend(attempt, _ROUNDS[0], deadline)


def steep_inputs(attempt: Attempt, deadline: Deadline) -> None:
    """Run ever longer rounds of ascents. Without a time limit or a verdict to reach, stop when they gain little."""
    attempt.has_ascended = True
    for share in _ROUNDS if _point_steps(attempt) >= _SHORT_STEPS / _ROUNDS[0] else _ROUNDS[-1:]:
        before = attempt.search.slopes
        _ascend(attempt, share, deadline)
        gain = np.mean(attempt.search.slopes / np.maximum(before, NEAR_ZERO)) - 1
        is_thorough = deadline.is_set or attempt.goal.enough > 0
        if deadline.passed or not attempt.open or (gain < LEAST_GAIN and share > _ROUNDS[0] and not is_thorough):
            return


def _point_steps(attempt: Attempt) -> float:
    """Return how many steps of single points each open target can have."""
    work = _SEARCH_WORK if attempt.size.depth > 1 else _SHALLOW_SEARCH_WORK
    return _STEPS_PER_SWEEP * work / lipsdp.sweep_work(attempt.problem) / max(1, len(attempt.open))


def _ascend(attempt: Attempt, share: float, deadline: Deadline) -> None:
    """Ascend with this share of the steps: from random points, from those of the sweeps, and from the best."""
    search, targets, point_steps = attempt.search, attempt.open, _point_steps(attempt)
    if not targets:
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
        search.polish(np.repeat(targets, max(1, count // 3)), steps // 3, deadline)


def _ascend_briefly(attempt: Attempt, steps: int, deadline: Deadline) -> None:
    """Run one short ascent for each of the few targets with the largest bounds.

    That is all that a large network, or very many targets, leave time for.
    """
    targets = sorted(attempt.open, key=lambda target: -attempt.best[target].upper)[: max(1, steps // _SHORT_STEPS)]
    with attempt.timed(targets, "searching for steep inputs"):
        attempt.search.ascend(np.array(targets), None, int(np.clip(steps, _FEWEST_STEPS, _SHORT_STEPS)), deadline)
