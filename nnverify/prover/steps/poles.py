"""Halve a region until no quotient, root or logarithm can reach its pole on any part."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.network.regions import Region
from nnverify.proof.halves import HalvesEvidence, halves_of
from nnverify.prover.poles import first_pole, pole_notices
from nnverify.prover.query import Group, Query
from nnverify.prover.steps import bounding
from nnverify.prover.steps.attack import visit

_MOST_DEPTH = 40  # a pole that so many cuts leave in doubt is likely to be real
_MOST_PARTS = 400  # without a time limit
_SLOPE_STEPS = 10


@dataclass
class PoleSearch:
    """A bisection of the input region around poles. `branch` decides a part that has no pole."""

    root: Query
    branch: Callable[[Query, Group, Deadline], None]
    deadline: Deadline
    parts: int = 0

    def run(self, group: Group) -> None:
        if not self._is_refuted(self.root, group, 0) and self.root.witness is None:
            self.root.notices.update(pole_notices(self.root.bounds))

    def _is_refuted(self, query: Query, group: Group, depth: int) -> bool:
        if self.deadline.passed or self.root.witness is not None:
            return False
        if (pole := first_pole(query.bounds)) is None:
            bounding.run_alpha_crown(_SLOPE_STEPS, query, self.deadline)
            if query.open:
                self.branch(query, group, self.deadline)
        elif depth < _MOST_DEPTH and (self.deadline.is_set or self.parts < _MOST_PARTS):
            self._halve(query, group, pole, depth)
        self.root.witness = query.witness if self.root.witness is None else self.root.witness
        return group.bound < 0 and group.proof is not None

    def _halve(self, query: Query, group: Group, pole: tuple[int, int], depth: int) -> None:
        """Split the region in two, and try to refute the group on both halves.

        The half that may hold the pole comes first, so that a real pole ends the search soon.
        """
        axis, (outer, inner) = self._axis(query, *pole), (query.region.outer, query.region.inner)
        position = float(outer.lower[axis] / 2 + outer.upper[axis] / 2)
        sides = zip(halves_of(outer, axis, position), halves_of(inner, axis, position))
        below, above = parts = [self._part(query, group, Region(*side)) for side in sides]
        in_turn = sorted(parts, key=lambda part: (part.witness is None, first_pole(part.bounds) is None))
        self.root.witness = in_turn[0].witness
        if all(self._is_refuted(part, part.groups[0], depth + 1) for part in in_turn):
            first, second = below.refutation(), above.refutation()
            assert first is not None and second is not None
            query.take(
                group, max(below.highest_bound, above.highest_bound), HalvesEvidence(axis, position, first, second)
            )

    def _part(self, query: Query, group: Group, region: Region) -> Query:
        """Return a query for the group on a part of the region, after linear bounds and an attack from its middle."""
        rows = query.rows_of(group)
        layers, passes = [*query.layers[:-1], rows], query.passes.with_output(rows)
        part = Query(layers, passes, region, [np.arange(rows.size)], query.judge, self.parts, query.judge_segment)
        self.parts += 1
        self.root.report(f", {self.parts:,} parts around a pole")
        bounding.linear(part, self.deadline)
        if part.open:
            visit(part, part.groups[0], self.deadline, region.middle[None])
        return part

    def _axis(self, query: Query, layer: int, neuron: int) -> int:
        """Return the input that has been split least, among those that the neuron depends on."""
        passes = query.passes.with_output(query.layers[layer][np.array([neuron])], layer)
        gates = [1 + query.random.random((1, earlier.size)) for earlier in query.layers[:layer]]
        is_read = passes.backward(np.ones((1, 1)), gates)[0][0] != 0
        widths, whole = (asked.region.outer.upper - asked.region.outer.lower for asked in (query, self.root))
        return int(np.argmax(np.where(is_read & (whole > 0), widths / np.where(whole > 0, whole, 1), -1)))
