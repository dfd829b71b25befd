"""The one search that halves boxes, in batches. Each box is bounded afresh, so its proof is only its place in the tree.

Its users say how a batch is bounded, and where an open box is cut.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.progress import Progress
from nnverify.proof.boxes import Boxes, BoxEvidence, BoxTree
from nnverify.proof.refutation import Refutation
from nnverify.prover.bab.loop import DepthFirst, Frontier, branch_and_bound
from nnverify.prover.threads import each_on_threads, thread_count

_MOST_BOXES = 2**24  # their cuts fill 200 MB


class Findings(NamedTuple):
    """What bounding has shown of each box. A negative bound closes it.

    `scores` say how much halving each side would help, and `points` are where the bounds are attained.
    """

    bounds: Array
    scores: Array
    points: Array


class BoxSearch(ABC):
    """A search below some `roots`. `highest` has, for each root, the largest bound of a box that was not cut."""

    def __init__(self, roots: Boxes, batch: int, frontier: Frontier[Boxes] | None = None) -> None:
        self.roots, self.batch, self.size = roots, batch, len(roots)
        self.frontier = DepthFirst([]) if frontier is None else frontier
        self.frontier.add(roots)
        self.highest = np.full(len(roots), -np.inf)
        self.refutations = list[tuple[int, Refutation]]()  # of the leaves that `reviewed` has closed
        self.report: Progress = lambda detail: None
        self._cuts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

    @abstractmethod
    def bounded(self, boxes: Boxes) -> Findings:
        """Bound a batch. Several threads may call it at once."""

    @abstractmethod
    def reviewed(self, boxes: Boxes, found: Findings) -> Findings | None:
        """Look at the boxes that are still open, such as for a witness. Return None to end the search.

        The findings may be changed. A box whose scores are all zero is given up.
        """

    def positions(self, boxes: Boxes) -> Array:
        """Return where each side would be cut."""
        return boxes.middles

    def run(self, deadline: Deadline, most_boxes: float = np.inf) -> bool:
        """Search, and return whether no box is left waiting. If a limit has stopped it, it can be run again."""
        return branch_and_bound(self, self.frontier, deadline, min(most_boxes, _MOST_BOXES))

    def batch_size(self, waiting: int) -> int:
        return self.batch * thread_count()

    def children(self, parents: list[Boxes]) -> list[Boxes] | None:
        """Bound some boxes, and return the halves of those that stay open."""
        boxes = Boxes.joined(parents)
        shares = [boxes[start : start + self.batch] for start in range(0, len(boxes), self.batch)]
        found = Findings(*map(np.concatenate, zip(*each_on_threads(self.bounded, shares))))
        is_closed = found.bounds < 0
        np.maximum.at(self.highest, boxes.roots[is_closed], found.bounds[is_closed])
        if is_closed.all():
            return []
        order = np.flatnonzero(~is_closed)[np.argsort(found.bounds[~is_closed])]
        boxes = boxes[order]
        if (left := self.reviewed(boxes, Findings(*(part[order] for part in found)))) is None:
            self.highest[boxes.roots] = np.inf
            return None
        positions = self.positions(boxes)
        scores = np.where((boxes.lower < positions) & (positions < boxes.upper), left.scores, 0)
        is_cut = ~(left.bounds < 0) & (scores.max(axis=1, initial=0) > 0)
        self.left_uncut(boxes[~is_cut], np.where(left.bounds < 0, left.bounds, np.inf)[~is_cut])
        return [self._halves(boxes[is_cut], scores[is_cut], positions[is_cut])] if is_cut.any() else []

    def left_uncut(self, boxes: Boxes, bounds: Array) -> None:
        """Record the boxes that `reviewed` has closed or given up. The bounds of the latter are infinite."""
        np.maximum.at(self.highest, boxes.roots, bounds)

    def _halves(self, boxes: Boxes, scores: Array, positions: Array) -> Boxes:
        axes, each = scores.argmax(axis=1), np.arange(len(boxes))
        self._cuts.append((boxes.numbers, axes, positions[each, axes]))
        halves = boxes.halves(axes, positions[each, axes], self.size + 2 * each)
        self.size += len(halves)
        self.report(f", {self.size:,} boxes")
        return halves

    def evidence(self) -> BoxEvidence:
        return BoxEvidence(BoxTree(*map(np.concatenate, zip(*self._cuts))), tuple(self.refutations))
