"""The slopes that each neuron can have."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnverify.arithmetic.rounding import add_up
from nnverify.arrays import Array
from nnverify.network.layers import Layers, Phases
from nnverify.proof.crown import NeuronBounds


@dataclass(frozen=True)
class Sectors:
    """Slope bounds per hidden layer. A neuron turns its tangent z into `low` z plus some share of `width` z."""

    low: list[Array]
    high: list[Array]

    @classmethod
    def of(cls, layers: Layers, phases: Phases, bounds: NeuronBounds | None) -> "Sectors":
        ends = []
        for k, (layer, on, unstable) in enumerate(zip(layers, phases.active, phases.unstable)):
            if layer.activation.has_phases:
                ends.append((on.astype(float), (on | unstable).astype(float)))
            elif bounds is None:
                ends.append(layer.activation.slopes(np.full(layer.size, -np.inf), np.full(layer.size, np.inf)))
            else:
                ends.append(layer.activation.slopes(bounds.lower[k], bounds.upper[k]))
        return cls([low for low, _ in ends], [high for _, high in ends])

    @cached_property
    def widths(self) -> list[Array]:
        return [add_up(high, -low) for low, high in zip(self.low, self.high)]

    @property
    def gains(self) -> list[Array]:
        return [np.maximum(-low, high) for low, high in zip(self.low, self.high)]

    @property
    def phases(self) -> Phases:
        """The neurons whose slope is always 1, and as unstable all others whose slope is not always 0."""
        active, dead = ([(low == c) & (high == c) for low, high in zip(self.low, self.high)] for c in (1, 0))
        return Phases(active, [~(on | off) for on, off in zip(active, dead)])

    def down_to_zero(self) -> "Sectors":
        """Return wider sectors, in which no neuron has a fixed share to pass on, unless its slope can be negative."""
        return Sectors([np.minimum(low, 0) for low in self.low], [np.maximum(high, 0) for high in self.high])
