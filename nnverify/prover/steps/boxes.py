"""The steps that halve the box of a query: by affine forms if it has few free inputs, and around poles."""

from collections.abc import Callable

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.network.layers import curved_names
from nnverify.network.regions import Region
from nnverify.proof.boxes import Boxes, InputForms, part_of
from nnverify.prover.bab.boxes import BoxSearch, Findings
from nnverify.prover.poles import first_pole, pole_notices
from nnverify.prover.query import Group, Query
from nnverify.prover.steps import bounding
from nnverify.prover.steps.attack import visit
from nnverify.solvers import costs

_NARROWEST = 2.0**-40  # of the region's side. What is still open there is likely to be a tie or a real pole.
_LINEAR_WEIGHT = 0.25  # of a row's own slope in a score. Along it, halving closes one half but tightens neither.
_MOST_INPUTS = 4  # with more, CROWN's tighter bounds repay their cost
_FEWEST_RELUS = 400  # a smaller network gains little by affine forms, and the exact check has none
_FORMS_WORK, _FEWEST_BOXES = costs.seconds(1.0), 512  # for each group
_MOST_BATCH = 1024
_MOST_PARTS = 400  # around a pole, without a time limit
_SLOPE_STEPS = 10


def suits_forms(query: Query, deadline: Deadline) -> bool:
    """Return whether halving the box with affine forms may be the quickest proof."""
    domain, neurons = query.region.outer, sum(layer.size for layer in query.layers)
    is_costly = neurons > _FEWEST_RELUS or bool(curved_names(query.layers))
    return domain.center is None and 0 < domain.free <= _MOST_INPUTS and is_costly


def split_inputs(query: Query, deadline: Deadline) -> None:
    """Halve the box with affine forms for each open group, until one takes too many boxes."""
    if not query.bounds.lower:
        query.ranges.by_ibp()
    size = costs.NetworkSize.of(query.layers[:-1], query.region.size)
    most_boxes = max(_FEWEST_BOXES, _FORMS_WORK / costs.round_trip(size) / (query.region.outer.free + 3))
    for group in query.open:
        FormSearch(query, group, deadline).refute(most_boxes)
        if not group.bound < 0:
            return


class _GroupSearch(BoxSearch):
    """A search that refutes one group of a query, on all of its box."""

    def __init__(self, query: Query, group: Group, batch: int, deadline: Deadline) -> None:
        super().__init__(Boxes.as_roots(query.region.outer.lower, query.region.outer.upper), batch)
        self.query, self.group, self.deadline, self.report = query, group, deadline, query.report
        self.rows = query.rows_of(group)
        self.layers = [*query.layers[:-1], self.rows]

    def refute(self, most_boxes: float) -> None:
        if self.run(self.deadline, most_boxes):
            self.query.take(self.group, self.highest[0], self.evidence())

    def shares(self, boxes: Boxes) -> Array:
        """Return the width of each side, over that of the region."""
        return (boxes.upper - boxes.lower) / (self.roots.upper - self.roots.lower + NEAR_ZERO)


class FormSearch(_GroupSearch):
    """Halves the side that a box's bound loses most by, until affine forms refute the group on every part."""

    def __init__(self, query: Query, group: Group, deadline: Deadline) -> None:
        super().__init__(query, group, 1, deadline)
        self.forms = InputForms(self.layers, self.roots)
        self.batch = min(self.forms.network.batch, _MOST_BATCH)

    def bounded(self, boxes: Boxes) -> Findings:
        passed, free = self.forms.passed(boxes, self.rows), self.forms.variables[0]
        found, rows = passed.decided(needs_all=False)
        scores, slopes = np.zeros((2, *boxes.lower.shape))
        slopes[:, free] = passed.forms.terms[1:, np.arange(len(boxes)), rows].T
        scores[:, free] = found.blame + _LINEAR_WEIGHT * np.abs(slopes[:, free])
        is_telling = np.isfinite(found.bounds) & (scores.sum(axis=1) > 0)
        scores = np.where(is_telling[:, None], scores, self.shares(boxes))
        return Findings(found.bounds, scores, np.where(slopes > 0, boxes.upper, boxes.lower))

    def reviewed(self, boxes: Boxes, found: Findings) -> Findings | None:
        has_witness = visit(self.query, self.group, self.deadline, np.concatenate([found.points, boxes.middles]))
        is_stuck = np.any(self.shares(boxes)[np.arange(len(boxes)), found.scores.argmax(axis=1)] < _NARROWEST)
        return None if has_witness or is_stuck else found


class PoleSearch(_GroupSearch):
    """Halves a region until no quotient, root or logarithm can reach its pole. `branch` then decides each part.

    A node of a tree of `branch` would inherit its root's allowance for rounding, which is infinite behind a pole.
    """

    def __init__(
        self, query: Query, group: Group, branch: Callable[[Query, Group, Deadline], None], deadline: Deadline
    ) -> None:
        super().__init__(query, group, 2, deadline)
        self.branch, self._parts = branch, dict[int, Query]()

    def refute(self, most_boxes: float = _MOST_PARTS) -> None:
        """Cut the poles away before any part is decided, so that a real pole ends the search soon."""
        parts = self._parts
        if self.run(self.deadline, np.inf if self.deadline.is_set else most_boxes) and all(map(self._refuted, parts)):
            highest = max([self.highest[0], *(part.highest_bound for part in parts.values())])
            self.query.take(self.group, highest, self.evidence())
        if self.group in self.query.open:
            self.query.notices.update(pole_notices(self.query.bounds))

    def _refuted(self, number: int) -> bool:
        """Decide a leaf, and return whether it is refuted with a proof."""
        part = self._parts[number]
        if first_pole(part.bounds) is None:
            bounding.run_alpha_crown(_SLOPE_STEPS, part, self.deadline)
            for group in part.open:
                self.branch(part, group, self.deadline)
        self.query.witness = part.witness
        if not part.is_refuted or (refutation := part.refutation()) is None:
            return False
        self.refutations.append((number, refutation))
        return True

    def bounded(self, boxes: Boxes) -> Findings:
        """Find each part's ranges. None is closed yet, and those with a pole rank highest, since one may be real."""
        scores, query = np.zeros(boxes.lower.shape), self.query
        for k, number in enumerate(boxes.numbers.tolist()):
            region = Region(part_of(query.region.outer, boxes[[k]]), part_of(query.region.inner, boxes[[k]]))
            passes, groups = query.passes.with_output(self.rows), [np.arange(self.rows.size)]
            part = Query(self.layers, passes, region, groups, query.judge, number, query.judge_segment)
            bounding.linear(part, self.deadline)
            self._parts[number] = part
            if part.open and (pole := first_pole(part.bounds)) is not None:
                scores[k] = self.shares(boxes)[k] * _is_read(part, *pole)
        return Findings(np.sign(scores.max(axis=1)), scores, boxes.middles)

    def reviewed(self, boxes: Boxes, found: Findings) -> Findings | None:
        if visit(self.query, self.group, self.deadline, found.points):
            return None
        for k, number in enumerate(boxes.numbers.tolist()):
            if found.scores[k].max() > _NARROWEST:
                del self._parts[number]
            elif found.scores[k].any():
                return None
            else:
                found.bounds[k] = -np.inf  # it is not cut again, and `refute` decides it
        return found


def _is_read(query: Query, layer: int, neuron: int) -> Array:
    """Return a mask of the inputs that a neuron depends on."""
    passes = query.passes.with_output(query.layers[layer][np.array([neuron])], layer)
    gates = [1 + query.random.random((1, earlier.size)) for earlier in query.layers[:layer]]
    return passes.backward(np.ones((1, 1)), gates)[0][0] != 0
