"""How long to sweep, and when a proof is worth trying. A proof costs as much as a hundred sweeps."""

from dataclasses import dataclass

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.proof.rows import RowMultipliers
from nnverify.solvers.sweeps.dual import Dual, Padding
from nnverify.solvers.sweeps.proving import Goal, attempt
from nnverify.solvers.sweeps.range_cuts import CutSweeps


@dataclass(frozen=True)
class SweepRound:
    """After this many sweeps, a proof seldom passes with less than `padding`.

    The estimate may then still exceed the relaxation's value by `doubt` times the price of the padding.
    """

    sweeps: int
    padding: float
    doubt: float = 0.0


ROUNDS = (
    SweepRound(sweeps=12, padding=0.1, doubt=0.01),
    SweepRound(sweeps=24, padding=0.03),
    SweepRound(sweeps=48, padding=0.01),
    SweepRound(sweeps=100, padding=0.003),
    SweepRound(sweeps=200, padding=0.001),
    SweepRound(sweeps=400, padding=0.0004),
    SweepRound(sweeps=800, padding=0.0001),
)
_MOST_GROWTH = 0.5  # the padding times the depth; past this, its price rises much faster than it does
# Shares of the room below zero. The price is only a guess, so the last round takes nearly all.
_PADDING_SHARE, _LAST_PADDING_SHARE, _STRAIGHTENING_SHARE = 0.6, 0.9, 0.2
# Shares of a padding's cost. The second is for an even padding that is cheaper than grading, or after a failure not
# many times dearer.
_EVEN_SHARE, _LARGE_EVEN_SHARE, _CHEAP_AFTER_A_FAILURE = 0.1, 0.5, 5
_MOST_EVEN = 0.35
_SETTLED_SWEEPS, _MOST_RANK = 100, 64  # a second failure after so many sweeps suggests that the rank is too low
_VALUE_SWEEPS, _VALUE_PADDINGS = 60, (0.008, 0.03, 0.15)
_VALUE_STRAIGHTENING = 0.5  # of what the padding costs
_WORTH_ANOTHER = 2  # another padding is tried if one that has passed cost so many times as much
_CLOSE_ROUNDS, _CLOSE_PADDINGS = ROUNDS[3:], (0.003, 0.012, 0.05, 0.2)


@dataclass(frozen=True)
class Settled:
    """The result of solving one row.

    `bound` is proved by `multipliers`, or infinite. `sweeps` are as they were left.
    """

    bound: float
    multipliers: RowMultipliers | None
    sweeps: CutSweeps

    @property
    def estimate(self) -> float:
        return self.sweeps.estimate


def is_hopeless(dual: Dual, current: SweepRound, last: SweepRound = ROUNDS[-1]) -> bool:
    """Return whether even the last padding would cost more than the margin that the estimate is likely to leave."""
    return not -dual.sweeps.estimate * _LAST_PADDING_SHARE > (last.padding - current.doubt) * dual.price


def _padding_within(budget: float, dual: Dual, even_share: float) -> Padding:
    """Return the padding that costs this much. What the grading cannot use goes to the even padding."""
    graded = min((1 - even_share) * budget / dual.price, _MOST_GROWTH / max(1, dual.depth))
    return Padding(graded, min((budget - graded * dual.price) / dual.even_price, _MOST_EVEN))


def settle_sign(sweeps: CutSweeps, goal: Goal, deadline: Deadline, rounds: tuple[SweepRound, ...] = ROUNDS) -> Settled:
    """Work until the row is proved negative or plainly cannot be. Rounds that the sweeps are past are left out."""
    surcharge, failures = 1.0, 0  # how many times its price the grading has turned out to cost
    for current in [later for later in rounds if later.sweeps >= sweeps.count] or rounds[-1:]:
        if sweeps.count < current.sweeps:
            sweeps.run(current.sweeps, deadline)
        with np.errstate(all="ignore"):
            dual, room = Dual(sweeps), -sweeps.estimate
            dual.price *= surcharge
            if deadline.passed or is_hopeless(dual, current, rounds[-1]):
                break
            share = _LAST_PADDING_SHARE if current is rounds[-1] else _PADDING_SHARE
            for _ in range(2):
                is_even_cheap = dual.even_price < (_CHEAP_AFTER_A_FAILURE if failures else 1) * dual.price
                padding = _padding_within(share * room, dual, _LARGE_EVEN_SHARE if is_even_cheap else _EVEN_SHARE)
                if not padding.graded + padding.even >= current.padding:
                    break
                found = attempt(dual, goal, padding, min(_STRAIGHTENING_SHARE, 1 - share) * room, 0.0, deadline)
                if found.bound < 0:
                    return Settled(found.bound, found.multipliers, sweeps)
                if found.peak < 0 or not found.peak < np.inf:
                    failures += 1
                    if failures > 1 and sweeps.count >= _SETTLED_SWEEPS and sweeps.rank < _MOST_RANK:
                        sweeps.raise_rank()
                    break
                excess = (found.peak + room) / (padding.graded * dual.price)
                surcharge, dual.price = surcharge * excess, dual.price * excess
    return Settled(np.inf, None, sweeps)


def settle_value(sweeps: CutSweeps, goal: Goal, deadline: Deadline, known: float) -> Settled:
    """Prove a bound near the row's value, if it is likely to be less than the `known` one."""
    sweeps.run(_VALUE_SWEEPS, deadline)
    return _least_padded(sweeps, goal, _VALUE_PADDINGS, deadline, known)


def settle_value_closely(sweeps: CutSweeps, goal: Goal, deadline: Deadline, known: float) -> Settled:
    """Do as `settle_value`, with as many sweeps as it takes for little padding to suffice."""
    for number, current in enumerate(_CLOSE_ROUNDS):
        sweeps.run(current.sweeps, deadline)
        is_last = current is _CLOSE_ROUNDS[-1]
        found = _least_padded(sweeps, goal, _CLOSE_PADDINGS if is_last else _CLOSE_PADDINGS[:1], deadline, known)
        if found.multipliers is not None or not sweeps.estimate < known or deadline.passed:
            break
        if number and not is_last and sweeps.rank < _MOST_RANK:
            sweeps.raise_rank()
    return found


def _least_padded(
    sweeps: CutSweeps, goal: Goal, paddings: tuple[float, ...], deadline: Deadline, known: float
) -> Settled:
    """Return the least bound from paddings of these sizes. Each is tried as a grading and as an even padding."""
    best = Settled(np.inf, None, sweeps)
    with np.errstate(all="ignore"):
        dual = Dual(sweeps)
        little = min(1.0, _EVEN_SHARE * dual.price / dual.even_price)
        kinds = [[Padding(size, little * size) for size in paddings], [Padding(0.0, size) for size in paddings]]
        while kinds and not deadline.passed:
            kinds.sort(key=lambda kind: dual.cost(kind[0]))
            cost = dual.cost(padding := kinds[0].pop(0))
            if not sweeps.estimate + cost * (1 if best.multipliers is None else _WORTH_ANOTHER) < known:
                break
            found = attempt(dual, goal, padding, _VALUE_STRAIGHTENING * cost, known, deadline)
            if found.bound < known:
                best, known = Settled(found.bound, found.multipliers, sweeps), found.bound
            if found.peak < np.inf or not kinds[0]:  # more of the same kind would only cost more
                kinds.pop(0)
    return best
