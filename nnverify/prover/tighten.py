"""The loop that tightens pre-activation bounds, layer by layer. A policy says which bounds get which method."""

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
    """A method that tightens lower or upper bounds, with its `cost` for one of them.

    `narrow` takes a layer's number, some neurons, and a sign for each.
    """

    narrow: Callable[[Ranges, int, Array, Array, Deadline], object]
    cost: Callable[[costs.NetworkSize], float]


BY_ALPHA_CROWN = EndBounder(Ranges.by_alpha_crown, lambda earlier: costs.slopes(earlier, SLOPE_STEPS))
BY_SWEEPS = EndBounder(Ranges.by_sweeps, costs.cut_bound)


@dataclass(frozen=True)
class Ends:
    """The bounds to tighten in one layer, and the method for them. A sign is 1 for an upper bound, -1 for a lower."""

    bounder: EndBounder
    neurons: Array
    signs: Array

    @classmethod
    def both(cls, bounder: EndBounder, neurons: Array) -> "Ends":
        return cls(bounder, np.tile(neurons, 2), np.repeat([1.0, -1.0], len(neurons)))


class Policy(ABC):
    """The choice of which bounds `tighten` works on, and of when it stops."""

    @property
    def is_satisfied(self) -> bool:
        return False

    def prepare(self, layer: int) -> None:  # noqa: B027
        """Do what the layer needs before any of its ends is chosen. This is called even past the deadline."""

    @abstractmethod
    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        """Yield batches of ends that fit into these operations. Each is tightened before the next is asked for."""

    def follow_up(self, layer: int) -> float:
        """React once some of the layer's ends have been tightened. Return the operations that this takes."""
        return 0.0


def tighten(ranges: Ranges, policy: Policy, operations: float, deadline: Deadline) -> None:
    for layer in range(len(ranges.bounds.layers) - 1):
        if policy.is_satisfied:
            return
        policy.prepare(layer)
        earlier, spent = costs.NetworkSize.of_ranges(ranges.bounds.first(layer)), 0.0
        if deadline.passed or not earlier.depth:  # CROWN is exact if all earlier layers are linear
            continue
        for ends in policy.chosen(layer, earlier, operations):
            ends.bounder.narrow(ranges, layer, ends.neurons, ends.signs, deadline)
            spent += len(ends.neurons) * ends.bounder.cost(earlier)
        if spent:
            operations -= spent + policy.follow_up(layer)


def in_turn(ranges: Ranges, layer: int, first_signs: Array) -> Iterator[Ends]:
    """Yield one end of each unstable neuron for the sweeps, and then the other end of those that are still unstable."""
    for signs in (first_signs, -first_signs):
        (neurons,) = ranges.bounds.improvable(layer)
        yield Ends(BY_SWEEPS, neurons, signs[neurons])
