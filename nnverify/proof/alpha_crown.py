"""The proof side of alpha-CROWN and beta-CROWN: a backward pass with the slopes that a search has chosen.

See Xu et al., "Fast and Complete: Enabling Complete Neural Network Verification with Rapid and Massively Parallel
Incomplete Verifiers".
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nnverify.arrays import Array, ByteTable, Integers, Table
from nnverify.network.layers import Affine, mixed
from nnverify.network.weights.patches import Patch
from nnverify.proof.crown import Choice, NeuronBounds
from nnverify.proof.refutation import require_neurons

SLOPE_LEVELS = 255  # a stored slope is a byte, divided by this


@dataclass(frozen=True)
class Slopes:
    """The parameters of some alpha-CROWN passes, one row for each.

    `mixtures` weigh the objective's rows, and `below` has each neuron's alpha. `extra` is added to the neuron's g, as a
    split multiplier is in beta-CROWN.
    """

    mixtures: Table
    below: ByteTable
    extra: Table

    def __post_init__(self) -> None:
        if self.below.shape != self.extra.shape or len(self.mixtures) != len(self.below):
            raise ValueError("its slopes, additions and mixtures differ in shape")

    def __len__(self) -> int:
        return len(self.mixtures)

    def __getitem__(self, items: Any) -> "Slopes":
        return Slopes(self.mixtures[items], self.below[items], self.extra[items])

    @staticmethod
    def joined(parts: list["Slopes"]) -> "Slopes":
        return Slopes(
            np.concatenate([part.mixtures for part in parts]),
            np.concatenate([part.below for part in parts]),
            np.concatenate([part.extra for part in parts]),
        )

    def choice(self, bounds: NeuronBounds) -> Choice:
        spans = neuron_spans(bounds)
        if self.below.shape[1] != sum(end.shape[-1] for end in bounds.lower):
            raise ValueError("its slopes are for another number of neurons")

        def choose(k: int, patch: Patch, lower: Array, upper: Array) -> Array:
            shares = patch.of(self.below[:, spans[k]]) / SLOPE_LEVELS
            slopes = bounds.layers[k].activation.line_slopes(patch.values, shares, lower, upper)
            return patch.values * slopes + patch.of(self.extra[:, spans[k]])

        return choose


def neuron_spans(bounds: NeuronBounds) -> list[slice]:
    ends = np.cumsum([0, *(end.shape[-1] for end in bounds.lower)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def alpha_crown_bounds(bounds: NeuronBounds, objective: Affine, slopes: Slopes, choice: Choice | None = None) -> Array:
    """Return upper bounds on the mixtures of the objective's rows, one per node."""
    # A split reaches the bound only through its own neuron's coefficient, even if the objective does not read that.
    may_add = np.asarray(slopes.extra.any(axis=0) | (choice is not None))
    visited = {k + 1: may_add[span] for k, span in enumerate(neuron_spans(bounds)) if may_add[span].any()}
    with np.errstate(all="ignore"):
        return bounds.maximum(mixed(objective, slopes.mixtures), choice or slopes.choice(bounds), visited)


@dataclass(frozen=True)
class AlphaCrownEvidence:
    KIND: ClassVar = "slopes"
    slopes: Slopes

    def __post_init__(self) -> None:
        if len(self.slopes) != 1:
            raise ValueError("it must hold one item of slopes")

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return float(alpha_crown_bounds(bounds, rows, self.slopes)[0])


@dataclass(frozen=True)
class AlphaCrownStep:
    """A step that tightens one bound of some neurons, each by an alpha-CROWN pass with its own lower slopes."""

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
