"""The record of a search: its cuts, and the proofs of its closed leaves."""

from collections.abc import Callable

import numpy as np

from nnverify.arrays import Array
from nnverify.progress import Progress
from nnverify.proof.alpha_crown import Slopes
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.rows import SemidefiniteEvidence
from nnverify.proof.tree import LEAF, Tree, TreeEvidence
from nnverify.spec.ties import TieEvidence

# Gets inputs that the bounds point to, and returns True to end the search.
Visit = Callable[[Array], bool]
# Gets one node with nothing left to split, and may prove it exactly.
Settle = Callable[[NeuronBounds], TieEvidence | None]
_MOST_BYTES = 2**29
_CUT_BYTES = 32


class GrowingTree:
    """The tree of a running search.

    `highest` is the largest bound of a closed leaf; past a memory limit, only it is kept.
    """

    def __init__(self, tighten: bool, by_zonotopes: bool = False) -> None:
        self.tighten = tighten
        self.by_zonotopes = by_zonotopes
        self.report: Progress = lambda detail: None
        self.size = 1
        self.highest = -np.inf
        self._bytes = 0
        self._cuts: list[tuple[Array, Array, Array, Array]] = []
        self._linear: list[tuple[Array, Slopes]] = []
        self._relaxed: list[tuple[int, SemidefiniteEvidence]] = []
        self._ties: list[tuple[int, TieEvidence]] = []

    def _has_room(self, size: int) -> bool:
        self._bytes += size
        return self._bytes <= _MOST_BYTES

    def cut(self, numbers: Array, axes: Array, positions: Array) -> Array:
        """Record the splits of these nodes, and return the numbers of their children."""
        new = self.size + np.arange(2 * len(numbers))
        self.size += len(new)
        self.report(f", {self.size:,} nodes")
        if self._has_room(_CUT_BYTES * len(numbers)):
            self._cuts.append((numbers, axes, positions, new[::2]))
        return new

    def close_linear(self, numbers: Array, slopes: Slopes, bounds: Array) -> None:
        self.highest = max(self.highest, bounds.max(initial=-np.inf))
        if self._has_room(slopes.below.nbytes + slopes.extra.nbytes):
            self._linear.append((numbers, slopes))

    def close_relaxed(self, number: int, evidence: SemidefiniteEvidence, bound: float) -> None:
        self.highest = max(self.highest, bound)
        self._relaxed.append((number, evidence))

    def close_exactly(self, number: int, evidence: TieEvidence) -> None:
        self._ties.append((number, evidence))

    def cuts(self) -> Tree:
        axes = np.full(self.size, LEAF)
        positions = np.zeros(self.size)
        first_children = np.zeros(self.size, int)
        for numbers, cut_axes, cut_positions, firsts in self._cuts:
            axes[numbers] = cut_axes
            positions[numbers] = cut_positions
            first_children[numbers] = firsts
        return Tree(axes, positions, first_children, self.tighten, self.by_zonotopes)

    def evidence(self) -> TreeEvidence | None:
        """Return the tree with the proofs of its leaves, or None if it was too large to keep."""
        if not self._has_room(0):
            return None
        return TreeEvidence(
            tree=self.cuts(),
            leaves=np.concatenate([np.zeros(0, int), *(numbers for numbers, _ in self._linear)]),
            slopes=Slopes.joined([slopes for _, slopes in self._linear]) if self._linear else None,
            relaxations=tuple(self._relaxed),
            ties=tuple(self._ties),
        )
