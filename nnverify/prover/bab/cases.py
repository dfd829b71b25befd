"""Halve the boxes of many cases together. It suits those that have very few free inputs."""

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.boxes import Boxes
from nnverify.prover.bab.boxes import BoxSearch, Findings
from nnverify.spec.batches import CaseForms
from nnverify.spec.cases import Question

_MOST_CUTS = 2048  # of one case. It then gets a search of its own, with attacks.


class CaseSearch(BoxSearch):
    """Halves the widest side of each open part of the cases with these `numbers`."""

    def __init__(self, question: Question, numbers: Array) -> None:
        self.forms, self.cuts = CaseForms(question, numbers), np.zeros(len(numbers), int)
        super().__init__(self.forms.roots, self.forms.batch)

    def bounded(self, boxes: Boxes) -> Findings:
        return Findings(self.forms.bounds(boxes), boxes.upper - boxes.lower, boxes.lower)

    def reviewed(self, boxes: Boxes, found: Findings) -> Findings:
        np.add.at(self.cuts, boxes.roots, 1)
        found.scores[self.cuts[boxes.roots] > _MOST_CUTS] = 0
        return found
