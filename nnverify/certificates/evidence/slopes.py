"""Evidence by linear bounds with tuned slopes."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arrays import ByteTable, Integers
from nnverify.network.layers import Affine
from nnverify.proof.alpha_crown import Slopes, slope_bounds
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import require_neurons


@dataclass(frozen=True)
class SlopeEvidence:
    KIND: ClassVar = "slopes"
    slopes: Slopes

    def __post_init__(self) -> None:
        if len(self.slopes) != 1:
            raise ValueError("it must hold one item of slopes")

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return float(slope_bounds(bounds, rows, self.slopes)[0])


@dataclass(frozen=True)
class SlopeStep:
    """One end of some neurons, each by a backward pass with its own lower slopes."""

    KIND: ClassVar = "slopes"
    layer: int
    neurons: Integers
    sign: float
    below: ByteTable

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.below)

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        slopes = Slopes(np.zeros((len(self.below), 0)), self.below, np.zeros(self.below.shape, np.float32))
        signs, choice = np.full(len(self.neurons), self.sign), slopes.choice(bounds.first(self.layer))
        bounds.narrow(self.layer, (self.neurons,), signs, bounds.live(), choice)
        return bounds
