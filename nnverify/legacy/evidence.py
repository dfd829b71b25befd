"""Evidence that only earlier formats hold."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arrays import Integers, Vector
from nnverify.legacy.shor import relu_bound
from nnverify.network.layers import Affine
from nnverify.proof.boxes import BoxEvidence, BoxTree
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import Refutation, require_neurons


@dataclass(frozen=True)
class ShorEvidence:
    """Multipliers of the semidefinite relaxation as format 1 holds them."""

    KIND: ClassVar = "shor"
    packed: Vector

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        return relu_bound(bounds, row, self.packed)


@dataclass(frozen=True)
class Restart:
    """A step that forgets all ranges."""

    KIND: ClassVar = "restart"

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        return bounds.first(0)


@dataclass(frozen=True)
class PatchStep:
    """`CrownEndsStep` as format 2 holds it: upper ends have the sign 1, and lower ends -1. `breaks` has no effect."""

    KIND: ClassVar = "patches"
    layer: int
    neurons: Integers
    signs: Vector
    breaks: Integers

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.signs)

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        bounds.narrow_ends(self.layer, (self.neurons,), self.signs)
        return bounds


@dataclass(frozen=True)
class HalvesEvidence:
    """Refutations of both halves of a region. It is a tree of boxes with one cut."""

    KIND: ClassVar = "halves"
    axis: int
    position: float
    below: Refutation
    above: Refutation

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        tree = BoxTree(np.zeros(1, int), np.array([self.axis]), np.array([self.position]))
        return BoxEvidence(tree, ((1, self.below), (2, self.above))).bound(bounds, rows)
