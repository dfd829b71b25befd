"""How long to add pair cuts, and when to freeze them for a proof."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.solvers.sweeps.dual import Dual
from nnverify.solvers.sweeps.proving import Goal
from nnverify.solvers.sweeps.range_cuts import CutSweeps
from nnverify.solvers.sweeps.settling import ROUNDS, Settled, SweepRound, settle_sign, settle_value_closely

_SWEEPS_PER_ROUND = 30
_AGE = 15  # the sweeps step as boldly as after so many, once the cuts come and again once they are frozen
_AMPLE_ROOM = 0.02  # of the price; with so much, the frozen sweeps soon need less padding
_WORTH_A_ROUND = 0.12  # a round that adds this share to the room saves more frozen sweeps than it takes
_LOOK_BACK = 2  # rounds whose gain predicts the rest
_RANK_PER_ROOT, _MOST_RANK = 0.24, 32  # of the number of variables
_VALUE_ROUNDS = 6
_FROZEN_ROUNDS = (
    SweepRound(50, 0.015),
    SweepRound(100, 0.006),
    SweepRound(200, 0.002),
    SweepRound(400, 0.0007),
    SweepRound(800, 0.0003),
    SweepRound(1600, 0.0001),
)


@dataclass(frozen=True)
class Effort:
    """A limit on the rounds of cuts. They also end once the estimate exceeds `patience` times their recent gain."""

    rounds: int
    patience: float


QUICK, PATIENT, AT_A_NODE = Effort(12, 2.5), Effort(60, 12.0), Effort(6, 1.0)


def with_pairs(sweeps: CutSweeps) -> CutSweeps:
    """Return a copy of high enough rank to add cuts to. Cuts that are found at too low a rank hold only there."""
    other = sweeps.copy(_AGE)
    while other.rank < min(_MOST_RANK, math.sqrt(sweeps.network.neurons.stop) * _RANK_PER_ROOT):
        other.raise_rank()
    return other


def settle_pairs(sweeps: CutSweeps, goal: Goal, deadline: Deadline, effort: Effort) -> Settled:
    """Add cuts until the row is proved negative or its estimate stalls. The sweeps are left free to go on."""
    estimates, needed_room = [sweeps.estimate], 0.0
    for count in range(1, effort.rounds + 1):
        with np.errstate(all="ignore"):
            sweeps.run_with_new_pairs(_SWEEPS_PER_ROUND, deadline)
            room, price = -sweeps.estimate, Dual(sweeps).price
        if deadline.passed:
            break
        gain, recent = estimates[-1] + room, max(estimates[-_LOOK_BACK:]) + room
        estimates.append(sweeps.estimate)
        is_ripe = room > _AMPLE_ROOM * price or gain < _WORTH_A_ROUND * room or count == effort.rounds
        if room > needed_room and is_ripe:
            found = settle_sign(_calmed(sweeps), goal, deadline, _FROZEN_ROUNDS)
            if found.bound < 0:
                return replace(found, sweeps=sweeps)
            needed_room = 2 * room
        if count > 1 and not needed_room - room < effort.patience * recent:
            break
    return Settled(np.inf, None, sweeps)


def settle_value_with_pairs(sweeps: CutSweeps, goal: Goal, deadline: Deadline, known: float) -> Settled:
    """Prove a bound near the row's value with pair cuts, if it is likely to be less than `known`."""
    sweeps.run(ROUNDS[1].sweeps, deadline)
    sweeps = with_pairs(sweeps)
    with np.errstate(all="ignore"):
        for _ in range(_VALUE_ROUNDS):
            sweeps.run_with_new_pairs(_SWEEPS_PER_ROUND, deadline)
    return settle_value_closely(_calmed(sweeps), goal, deadline, known)


def _calmed(sweeps: CutSweeps) -> CutSweeps:
    calm = sweeps.copy(_AGE)
    calm.pairs = calm.pairs and calm.pairs.frozen()
    return calm
