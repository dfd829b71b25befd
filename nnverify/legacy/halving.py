"""The halving of many cases up to format 5. It stored no cuts, so a check has to follow its rule again."""

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.boxes import Boxes
from nnverify.spec.batches import CaseForms, alike_batches
from nnverify.spec.cases import Question

_MOST_PARTS = 16_384  # of one case. The search took at most 1,024, with somewhat other bounds.


def refuted_by_halving(question: Question, numbers: Array) -> Array:
    """Return those of the cases that are refuted by halving the widest side of each open part."""
    refuted = [numbers[:0]]
    for batch in alike_batches(question, numbers):
        forms, parts = CaseForms(question, batch), np.ones(len(batch), int)
        pending = [forms.roots]
        while pending and parts.max() <= _MOST_PARTS:
            boxes = pending.pop()
            if len(boxes) > forms.batch:
                pending.append(boxes[forms.batch :])
            boxes = boxes[: forms.batch]
            if len(boxes := boxes[~(forms.bounds(boxes) < 0)]):
                np.add.at(parts, boxes.roots, 1)
                pending.append(_halves(boxes))
        refuted += [] if pending else [batch]
    return np.concatenate(refuted)


def _halves(boxes: Boxes) -> Boxes:
    axes = (boxes.upper - boxes.lower).argmax(axis=1)
    return boxes.halves(axes, boxes.middles[np.arange(len(boxes)), axes], boxes.numbers)
