"""Bounds for many cases of a property at once: by one backward pass of CROWN, or by affine forms on halved boxes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array, Integers
from nnverify.network.domain import Domain
from nnverify.network.nodes.lined import is_fixed
from nnverify.proof.boxes import Boxes, BoxTree, InputForms
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.fixed_parts import ibp_bounds, without_fixed_parts
from nnverify.spec.cases import Case, Question

_BATCH_ENTRIES, _ALIKE_ENTRIES = 2**17, 2**21  # of the widest layer, and of all neurons, over the cases of a batch
_FEWEST_ALIKE = 16  # fewer do not repay a network of their own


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


def alike_batches(question: Question, numbers: Sequence[int] | Array) -> list[Array]:
    """Split these cases into batches. Those of a batch have the same free inputs, and so the same constant neurons."""
    boxes, alike = boxes_of(question, [question.cases[k] for k in numbers]), defaultdict(list)
    for number, mask in zip(numbers, is_fixed(boxes.lower, boxes.upper)):
        alike[mask.tobytes()].append(number)
    most = max(1, _ALIKE_ENTRIES // sum(layer.size for layer in question.network_layers))
    rare = [number for members in alike.values() if len(members) < _FEWEST_ALIKE for number in members]
    groups = [members for members in alike.values() if len(members) >= _FEWEST_ALIKE] + ([rare] if rare else [])
    return [batch for members in groups for batch in np.array_split(members, -(-len(members) // most))]


class CaseForms:
    """Affine forms on parts of some cases' boxes, in the network that is left without their constant neurons."""

    def __init__(self, question: Question, numbers: Array) -> None:
        self.cases, self.arithmetic = [question.cases[k] for k in numbers], question.arithmetic
        layers = [*question.network_layers[:-1], question.affine([row for case in self.cases for row in case.rows])]
        small = without_fixed_parts(ibp_bounds(layers, boxes_of(question, self.cases)))
        self.roots, self._rows = Boxes.as_roots(small.domain.lower, small.domain.upper), small.layers[-1]
        self._starts = np.cumsum([0, *(len(case.rows) for case in self.cases)])
        self._forms = InputForms(small.layers, self.roots)
        self.batch = self._forms.network.batch

    def bounds(self, boxes: Boxes) -> Array:
        """Bound each part. A bound is negative only if all of its case's groups are refuted there."""
        rows = np.concatenate([np.arange(self._starts[root], self._starts[root + 1]) for root in boxes.roots])
        used, places = np.unique(rows, return_inverse=True)
        passed = self.arithmetic.run(self._forms.passed, boxes, self._rows[used])
        limits = passed.refined(np.arange(len(boxes)).repeat(np.diff(self._starts)[boxes.roots]), places).bounds
        return highest_of([self.cases[root] for root in boxes.roots.tolist()], limits)


@dataclass(frozen=True)
class HalvedCases:
    """The cuts of some `cases`, which are the roots of the `tree`."""

    cases: Integers
    tree: BoxTree

    def refuted(self, question: Question, wanted: Array) -> Array:
        """Return those of the `wanted` cases whose leaves are all refuted."""
        if np.any(self.cases < 0):
            raise ValueError("it has a negative case")
        forms, is_refuted = CaseForms(question, self.cases), np.isin(self.cases, wanted)
        for leaves in self.tree.leaves(forms.roots, forms.batch):
            if len(leaves := leaves[is_refuted[leaves.roots]]):
                is_refuted[leaves.roots[~(forms.bounds(leaves) < 0)]] = False
        return self.cases[is_refuted]
