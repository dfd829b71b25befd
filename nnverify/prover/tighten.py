"""The one loop that tightens ranges, layer by layer. A policy says which ends are worth which bounder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.prover.ranges import SLOPE_STEPS, Ranges
from nnverify.solvers import costs


@dataclass(frozen=True)
class EndBounder:
    """`narrow` takes a layer's number, some neurons, and a sign for each. `cost` is that of one end."""

    narrow: Callable[[Ranges, int, Array, Array, Deadline], object]
    cost: Callable[[costs.NetworkSize], float]


BY_SLOPES = EndBounder(Ranges.by_slopes, lambda earlier: costs.slopes(earlier, SLOPE_STEPS))
BY_SWEEPS = EndBounder(Ranges.by_sweeps, costs.cut_bound)


@dataclass(frozen=True)
class Ends:
    """Of some neurons of one layer. A sign is 1 for the upper end."""

    bounder: EndBounder
    neurons: Array
    signs: Array

    @classmethod
    def both(cls, bounder: EndBounder, neurons: Array) -> "Ends":
        return cls(bounder, np.tile(neurons, 2), np.repeat([1.0, -1.0], len(neurons)))


class Policy(ABC):
    @property
    def is_satisfied(self) -> bool:
        return False

    def prepare(self, layer: int) -> None:  # noqa: B027
        """Before any end of the layer is chosen, even past the deadline."""

    @abstractmethod
    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        """Within these operations. Each lot is narrowed before the next is asked for."""

    def follow_up(self, layer: int) -> float:
        """Once some of its ends are narrowed. Returns the operations that this takes."""
        return 0.0


def tighten(ranges: Ranges, policy: Policy, operations: float, deadline: Deadline) -> None:
    for layer in range(len(ranges.bounds.layers) - 1):
        if policy.is_satisfied:
            return
        policy.prepare(layer)
        earlier, spent = costs.NetworkSize.of_ranges(ranges.bounds.first(layer)), 0.0
        if deadline.passed or not earlier.depth:  # lines are exact where all before them is linear
            continue
        for ends in policy.chosen(layer, earlier, operations):
            ends.bounder.narrow(ranges, layer, ends.neurons, ends.signs, deadline)
            spent += len(ends.neurons) * ends.bounder.cost(earlier)
        if spent:
            operations -= spent + policy.follow_up(layer)


def in_turn(ranges: Ranges, layer: int, first_signs: Array) -> Iterator[Ends]:
    """One end of each unstable neuron by sweeps, and then the other end of those that are still unstable."""
    for signs in (first_signs, -first_signs):
        (neurons,) = ranges.bounds.improvable(layer)
        yield Ends(BY_SWEEPS, neurons, signs[neurons])
