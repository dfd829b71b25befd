"""Evidence by branching."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arrays import Integers
from nnverify.network.layers import Affine
from nnverify.proof.alpha_crown import Slopes, slope_bounds
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import unit_sign
from nnverify.proof.rows import RowEvidence, SemidefiniteEvidence
from nnverify.proof.tree import Tree


@dataclass(frozen=True)
class TreeEvidence:
    """A leaf is either one of `leaves`, with that item of the `slopes`, or has an entry in `relaxations` or `ties`."""

    KIND: ClassVar = "tree"
    tree: Tree
    leaves: Integers
    slopes: Slopes | None
    relaxations: tuple[tuple[int, SemidefiniteEvidence], ...]
    ties: tuple[tuple[int, RowEvidence], ...] = ()

    def __post_init__(self) -> None:
        if len(self.leaves) != len(self.slopes or ()) or np.any(self.leaves < 0):
            raise ValueError("its leaves do not match its slopes")

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        items = np.full(len(self.tree.axes), -1)
        items[self.leaves] = np.arange(len(self.leaves))
        others = dict[int, RowEvidence]([*self.relaxations, *self.ties])
        found = []
        for numbers, nodes in self.tree.leaves(bounds):
            is_linear = items[numbers] >= 0
            if self.slopes is not None and is_linear.any():
                found += slope_bounds(nodes[is_linear], rows, self.slopes[items[numbers[is_linear]]]).tolist()
            for k in np.flatnonzero(~is_linear):
                if numbers[k] not in others:
                    raise ValueError(f"leaf {numbers[k]} of its tree has no proof")
                found.append(others[numbers[k]].bound(nodes[k], rows))
        return float(np.max(found))


@dataclass(frozen=True)
class SearchStep:
    """A tree that shows sign * z to be negative. A leaf may scale the row, so only the sign of its bound counts."""

    KIND: ClassVar = "search"
    layer: int
    neuron: int
    sign: float
    tree: TreeEvidence

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        row = bounds.layers[self.layer].signed(np.array([self.neuron]), np.array([self.sign]))
        if self.tree.bound(bounds.first(self.layer), row) < 0:
            self.record(bounds)
        return bounds

    def record(self, bounds: NeuronBounds) -> None:
        """Take in what the tree has proved."""
        bounds.restrict(self.layer, self.neuron, unit_sign(self.sign), 0.0)
        if bounds.layers[self.layer].activation.has_phases:
            bounds.strict = [*bounds.strict, (self.layer, self.neuron)]
