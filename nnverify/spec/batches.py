"""CROWN bounds for many cases of a property at once, each as a node of one backward pass."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.proof.crown import NeuronBounds
from nnverify.spec.cases import Case, Question

_BATCH_ENTRIES = 2**17


def batches(question: Question) -> list[slice]:
    """Split the cases into batches. There are none if a row needs a layer of hinges."""
    step = max(1, _BATCH_ENTRIES // max([question.network.input_size, *question.network.hidden_sizes]))
    starts = range(0, 0 if question.hinges else len(question.cases), step)
    return [slice(start, start + step) for start in starts]


def boxes_of(question: Question, cases: Sequence[Case]) -> Domain:
    inputs = range(question.network.input_size)
    lower, upper = (
        sign * np.array([[case.box[k, sign].floats[0] for k in inputs] for case in cases]) for sign in (-1, 1)
    )
    return Domain(lower, upper)


def batch_bounds(question: Question, cases: Sequence[Case]) -> Array:
    """Bound each case by CROWN. A bound is negative only if all of the case's groups are refuted."""
    nodes = NeuronBounds.of(question.network_layers, boxes_of(question, cases), question.arithmetic)
    counts = [len(case.rows) for case in cases]
    rows = question.affine([row for case in cases for row in case.rows])
    return highest_of(cases, nodes.maximum(rows, owner=np.arange(len(cases)).repeat(counts)))


def highest_of(cases: Sequence[Case], limits: Array) -> Array:
    """Return, per case, the maximum over its groups of the least row bound. `limits` has all rows in turn."""
    starts, listed = np.cumsum([0, *(len(case.rows) for case in cases)]).tolist(), limits.tolist()
    return np.array(
        [
            max(min(listed[start + row] for row in group.tolist()) for group in case.groups)
            for case, start in zip(cases, starts)
        ]
    )
