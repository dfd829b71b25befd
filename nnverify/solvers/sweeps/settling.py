"""How long to sweep, and when a proof is worth trying. A proof costs as much as a hundred sweeps or more."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import NEAR_ZERO
from nnverify.certificates.evidence.rows import RowMultipliers
from nnverify.deadlines import Deadline
from nnverify.solvers.sweeps.dual import Dual
from nnverify.solvers.sweeps.range_cuts import CutSweeps

# Given multipliers: the bound that they prove.
Prover = Callable[[RowMultipliers], float]


@dataclass(frozen=True)
class Round:
    """After this many sweeps, a probe seldom finds less than `padding`. The estimate may be `doubt` prices too high."""

    sweeps: int
    padding: float
    doubt: float = 0.0


ROUNDS = (
    Round(sweeps=12, padding=0.15, doubt=0.01),
    Round(sweeps=24, padding=0.04),
    Round(sweeps=48, padding=0.012),
    Round(sweeps=100, padding=0.004),
    Round(sweeps=200, padding=0.0015),
    Round(sweeps=400, padding=0.0005),
    Round(sweeps=800, padding=0.0001),
)
_MOST_PADDING = 0.35
_AMPLE, _FEW_NEURONS = 5, 2000  # with so many times a round's padding, a small proof seldom fails, and gets no probe
_AS_CHEAP_AS_A_PROBE = 500  # neurons of a proof
_PROBE_MARGIN = 1.25  # a probe finds a little less than is needed, and a barely concave Lagrangian peaks high
# Shares of the room below zero. A padding usually costs half its price, so the last round may take more than all.
_PADDING_SHARE, _LAST_PADDING_SHARE = 0.7, 1.6
_STRAIGHTENING_SHARE = 0.25
_STALLED = 0.8  # twice the sweeps should halve the padding; if this share of it is left, the rank is too low
_SETTLED_SWEEPS, _MOST_RANK = 100, 64
_VALUE_SWEEPS, _VALUE_PADDINGS = 60, (0.008, 0.05, 0.4)
_VALUE_STRAIGHTENING = 0.004  # of the price
_CLOSE_ROUNDS = ROUNDS[3:]  # earlier ones seldom need as little padding as the next line asks
_CLOSE_PADDING, _SLOW_PADDING = 0.004, 0.03  # below the first it is done; above the second, the rank rises
_SECOND_MARGIN = 4.0  # on a probe whose padding has failed


@dataclass(frozen=True)
class Settled:
    """`bound` is proved by `multipliers`, or infinite. `sweeps` are as they were left."""

    bound: float
    multipliers: RowMultipliers | None
    sweeps: CutSweeps

    @property
    def estimate(self) -> float:
        return self.sweeps.estimate


def is_hopeless(estimate: float, price: float, current: Round, last: Round = ROUNDS[-1]) -> bool:
    return not -estimate * _LAST_PADDING_SHARE > (last.padding - current.doubt) * price


def settle_sign(sweeps: CutSweeps, prove: Prover, deadline: Deadline, rounds: tuple[Round, ...] = ROUNDS) -> Settled:
    """Work until the row is proved negative or plainly cannot be. Rounds that the sweeps are past are left out."""
    found = Settled(np.inf, None, sweeps)
    error = 0.0  # by how much the estimate has turned out too low
    needed = np.inf
    for current in [own for own in rounds if own.sweeps >= sweeps.count] or rounds[-1:]:
        if sweeps.count < current.sweeps:
            sweeps.run(current.sweeps, deadline)
        with np.errstate(all="ignore"):
            dual, room = Dual(sweeps), -(sweeps.estimate + error)
            if deadline.passed or is_hopeless(-room, dual.price, current, rounds[-1]):
                break
            share = _LAST_PADDING_SHARE if current is rounds[-1] else _PADDING_SHARE
            padding = min(share * room / (dual.price + NEAR_ZERO), _MOST_PADDING)
            if padding < current.padding:
                continue
            neurons = len(sweeps.network.columns)
            is_safe = neurons <= (_FEW_NEURONS if padding >= _AMPLE * current.padding else _AS_CHEAP_AS_A_PROBE)
            if not is_safe or sweeps.pairs or found.multipliers is not None:
                earlier, needed = needed, _PROBE_MARGIN * dual.least_padding(padding / _PROBE_MARGIN)
                if not needed < padding:
                    if needed > _STALLED * earlier and sweeps.count >= _SETTLED_SWEEPS and sweeps.rank < _MOST_RANK:
                        sweeps.raise_rank()
                    continue
                padding = min(padding, max(needed, _PADDING_SHARE * padding / share))
            allowance = (_PADDING_SHARE + _STRAIGHTENING_SHARE) * room - padding * dual.price
            multipliers = dual.evidence(padding, allowance)
        found = Settled(prove(multipliers), multipliers, sweeps)
        if found.bound < 0:
            break
        error += room / 2 if found.bound < np.inf else 0.0
    return found


def settle_value(sweeps: CutSweeps, prove: Prover, deadline: Deadline, known: float) -> Settled:
    """A bound near the row's value. None is proved unless it is likely to be less than the `known` one."""
    sweeps.run(_VALUE_SWEEPS, deadline)
    with np.errstate(all="ignore"):
        dual = Dual(sweeps)
        for padding in _VALUE_PADDINGS:
            if deadline.passed or not sweeps.estimate + padding * dual.price < known:
                break
            multipliers = dual.evidence(padding, _VALUE_STRAIGHTENING * dual.price)
            if (bound := prove(multipliers)) < np.inf:
                return Settled(bound, multipliers, sweeps)
    return Settled(np.inf, None, sweeps)


def settle_value_closely(sweeps: CutSweeps, prove: Prover, deadline: Deadline, known: float) -> Settled:
    """As `settle_value`, with as many sweeps as it takes for a probe to find little padding."""
    with np.errstate(all="ignore"):
        for current in _CLOSE_ROUNDS:
            sweeps.run(current.sweeps, deadline)
            needed = (dual := Dual(sweeps)).least_padding(_MOST_PADDING)
            if needed < _CLOSE_PADDING or current is _CLOSE_ROUNDS[-1] or deadline.passed:
                break
            if needed > _SLOW_PADDING and sweeps.rank < _MOST_RANK:
                sweeps.raise_rank()
        for padding in (margin * max(needed, current.padding) for margin in (_PROBE_MARGIN, _SECOND_MARGIN)):
            if deadline.passed or not sweeps.estimate < known:
                break
            multipliers = dual.evidence(padding, _CLOSE_PADDING * dual.price)
            if (bound := prove(multipliers)) < np.inf:
                return Settled(bound, multipliers, sweeps)
    return Settled(np.inf, None, sweeps)
