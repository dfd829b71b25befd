"""How long to sweep, and when a proof is worth trying. A proof that fails costs as much as dozens of sweeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.proof.multipliers.range_cuts import CutMultipliers
from nnverify.resources import Deadline
from nnverify.solvers.sweeps.range_cuts import CutSweeps

# Given an item's number and multipliers: the bound that they prove.
Prover = Callable[[int, CutMultipliers], float]


@dataclass(frozen=True)
class Round:
    """After this many sweeps, a proof usually needs this padding. The estimate may still be `doubt` prices too high."""

    sweeps: int
    padding: float
    doubt: float = 0.0


ROUNDS = (
    Round(sweeps=12, padding=0.15, doubt=0.01),
    Round(sweeps=24, padding=0.05),
    Round(sweeps=48, padding=0.015),
    Round(sweeps=100, padding=0.004),
    Round(sweeps=200, padding=0.0015),
    Round(sweeps=400, padding=0.0005),
)
_MOST_PADDING = 0.35
_LAST_PADDINGS = (1.0, 2.2, 3.5)  # the price is an upper bound, so in the end more padding may still fit
# Shares of the room below zero. The rest is for the estimate's error.
_PADDING_SHARE = 0.6
_STRAIGHTENING_SHARE = 0.25
_RANGE_SWEEPS = 26
_RANGE_PADDINGS = (0.015, 0.08, 0.4)
_RANGE_STRAIGHTENING = 0.004  # of the price
_SMALL = 1e-300


@dataclass(frozen=True)
class Settled:
    """`bound` is proved by `multipliers`, or infinite. `sweeps` holds this one item, as it was left."""

    item: int
    bound: float
    multipliers: CutMultipliers | None
    sweeps: CutSweeps

    @property
    def estimate(self) -> float:
        return float(self.sweeps.estimates[0])


def settle_signs(
    sweeps: CutSweeps, prove: Prover, deadline: Deadline, rounds: tuple[Round, ...] = ROUNDS
) -> Iterator[Settled]:
    """Work on each item until it is proved negative or plainly cannot be. In each round, the hardest come first."""
    items = np.arange(len(sweeps))
    errors = np.zeros(len(sweeps))  # by how much each item's estimate has turned out too low
    for current in rounds:
        sweeps.run(current.sweeps, deadline)
        going = []
        for k in np.argsort(-sweeps.estimates).tolist():
            item = int(items[k])
            estimate = float(sweeps.estimates[k])
            bound, multipliers = np.inf, None
            with np.errstate(all="ignore"):
                dual = sweeps.dual(k)
                room = -(estimate + errors[item])
                padding = min(_PADDING_SHARE * room / (dual.price + _SMALL), _MOST_PADDING)
                if padding > current.padding and not deadline.passed:
                    allowance = (_PADDING_SHARE + _STRAIGHTENING_SHARE) * room - padding * dual.price
                    for factor in _LAST_PADDINGS if current is ROUNDS[-1] else (1.0,):
                        multipliers = dual.multipliers(factor * padding, allowance if factor == 1 else 0.0)
                        if (bound := prove(item, multipliers)) < np.inf or deadline.passed:
                            break
                    if 0 <= bound < np.inf:
                        errors[item] += room / 2
                is_hopeless = not room > (rounds[-1].padding - current.doubt) * dual.price
            if bound < 0 or is_hopeless or current is rounds[-1] or deadline.passed:
                yield Settled(item, bound, multipliers, sweeps[np.array([k])])
            else:
                going.append(k)
        if not going:
            return
        items = items[going]
        sweeps = sweeps[np.array(going)]


def settle_values(sweeps: CutSweeps, prove: Prover, deadline: Deadline) -> Iterator[tuple[int, float, CutMultipliers]]:
    """A bound near each item's value, with its multipliers. An item that gets no finite bound is left out."""
    sweeps.run(_RANGE_SWEEPS, deadline)
    for item in range(len(sweeps)):
        for padding in _RANGE_PADDINGS:
            if deadline.passed:
                return
            with np.errstate(all="ignore"):
                dual = sweeps.dual(item)
                multipliers = dual.multipliers(padding, _RANGE_STRAIGHTENING * dual.price)
            if (bound := prove(item, multipliers)) < np.inf:
                yield item, bound, multipliers
                break
