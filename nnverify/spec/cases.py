"""A property as cases: boxes of inputs, each with groups of rows that a counterexample makes non-negative."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval, enclosed
from nnverify.arrays import Array
from nnverify.memory import without_collection
from nnverify.network.final import Final
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Rewiring
from nnverify.network.regions import Region
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.readers.properties.polynomials import with_products
from nnverify.readers.properties.vnnlib import Comparison, Formula, Junction, Property
from nnverify.spec.boxes import ExactBox, is_empty, region_of, require_bounded, restrict, without_box
from nnverify.spec.comparisons import ComparisonReader
from nnverify.spec.links import Links, propagated


@dataclass
class Case:
    """One input box of a property. A counterexample makes all `rows` of one of the `groups` non-negative."""

    box: ExactBox
    rows: dict[Comparison, int] = field(default_factory=dict)
    groups: list[Array] = field(default_factory=list)

    @cached_property
    def region(self) -> Region:
        return region_of(self.box)


@dataclass(frozen=True)
class StatedRows(Affine):
    """Rows that keep what they were rounded from: exact comparisons of inputs and `scores`, on a box."""

    scores: Affine
    comparisons: tuple[Comparison, ...]
    box: ExactBox

    def __getitem__(self, rows: Array) -> "StatedRows":
        part = super().__getitem__(rows)
        return StatedRows(part.weights, part.bias, self.scores, tuple(self.comparisons[k] for k in rows), self.box)

    def rewired(self, change: Rewiring) -> "StatedRows":
        return StatedRows(change(self.weights), self.bias, self.scores.rewired(change), self.comparisons, self.box)


class Question:
    """A property, asked of a network's real outputs. Its cases are about the variables of `links`, if it has any."""

    def __init__(
        self,
        spec: Property,
        network: Network,
        links_inputs: bool,
        arithmetic: Arithmetic = FLOATS,
        widens: bool = False,
    ) -> None:
        if spec.declared.products:
            spec, network = with_products(spec, network)
        self.spec, self.network, self.arithmetic = spec, network, arithmetic
        self.widens, self.formula = widens, spec.formula  # `formula` becomes a necessary condition on the scores
        self.readings: dict[Comparison, Any] = {}
        self.hinges: list[Any] = []
        self.links: Any = None
        if network.final is not None:
            self._read_through(network.final)
        self.network_layers = list(self.network.layers)
        if links_inputs and any(
            sum(kind == "X" for kind, _ in comparison.terms) > 1 for comparison in spec.formula.comparisons()
        ):
            self.links = Links(self._always(), network.input_size)
            self.network_layers = list(map(self.links.layer, self.network.layers))

    def _read_through(self, final: Final) -> None:
        """Restate the comparisons on the scores. If one cannot be, make the final operator part of the network."""
        reader = ComparisonReader(final.outputs, self.widens)
        readings = {comparison: reader.read(comparison) for comparison in self.spec.formula.comparisons()}
        if all(readings.values()):
            self.readings, self.hinges = readings, reader.hinges
            self.formula = self._necessary(self.formula)
        else:
            self.network = with_final_inside(self.network)

    def _necessary(self, junction: Junction) -> Junction:
        parts = (
            self._necessary(part) if isinstance(part, Junction) else self.readings[part].necessary
            for part in junction.parts
        )
        return Junction(junction.every, tuple(parts))

    def _always(self) -> list[Comparison]:
        parts = self.formula.parts
        return [comparison for part in parts if part.disjuncts == 1 for comparison in self._normal_form(part)[0]]

    @cached_property
    @without_collection()
    def cases(self) -> list[Case]:
        """The cases of the disjunctive normal form, without those that have an empty box or a false constant row."""
        common = ExactBox()
        shared = self._linked(without_box(self._always(), common), common)
        cases = dict[frozenset, Case | None]()
        choices = Junction(True, tuple(part for part in self.formula.parts if part.disjuncts != 1))
        for comparisons in self._normal_form(choices):
            box = ExactBox() if self.links is None else dict(common)
            rows = self._linked(shared + without_box(comparisons, box), box)
            if any(not row.terms for row in rows):
                continue
            key = frozenset((side, end.key) for side, end in box.items())
            if key not in cases:
                cases[key] = self._case(common, box)
            if (case := cases[key]) is not None:
                rows = rows or [Comparison({}, Fraction(1), strict=False)]  # any input of the box will do
                case.groups.append(np.array(sorted({case.rows.setdefault(row, len(case.rows)) for row in rows})))
        return [case for case in cases.values() if case is not None]

    def _linked(self, rows: list[Comparison], box: ExactBox) -> list[Comparison]:
        return rows if self.links is None else propagated(rows, box)

    def _case(self, common: ExactBox, case_box: ExactBox) -> Case | None:
        box = dict(case_box)
        for side, end in common.items():
            restrict(box, side, end)
        if is_empty(box):
            return None
        require_bounded(box, self.network.input_size, self.spec)
        return Case(box)

    def _normal_form(self, formula: Formula) -> list[list[Comparison]]:
        if isinstance(formula, Comparison):
            return [[formula if self.links is None else self.links.comparison(formula)]]
        if not formula.disjuncts:
            return []
        if formula.every and self.links is None and all(isinstance(part, Comparison) for part in formula.parts):
            return [list(formula.parts)]  # type: ignore[arg-type]
        parts = [self._normal_form(part) for part in formula.parts]
        if formula.every:
            return [list(itertools.chain(*choice)) for choice in itertools.product(*parts)]
        return list(itertools.chain(*parts))

    def layers(self, case: Case) -> list[Affine]:
        """Return the network with the case's rows as its outputs. Any hinges are one more hidden layer."""
        *hidden, scores = self.network_layers
        rows = list(case.rows)
        last = self.affine(rows)
        used = sorted({k for row in rows for kind, k in row.terms if kind == "H"})
        if not used:
            return [*hidden, StatedRows(last.weights, last.bias, scores, tuple(rows), case.box)]
        hinges = [self.hinges[k] for k in used]
        picks = sparse.eye_array(scores.size, format="csr")
        differences = scores.combined(
            Interval(picks[[h.other_score for h in hinges]] - picks[[h.score for h in hinges]])
        )
        hidden.append(Affine(differences.densified().weights, differences.bias + enclosed([h.shift for h in hinges])))
        return [*hidden, Affine(last.weights | {len(hidden): _matrix(rows, "H", used).densified()}, last.bias)]

    def affine(self, rows: list[Comparison]) -> Affine:
        """Return the rows as an affine map, without their hinges."""
        scores = self.network_layers[-1]
        last = scores.combined(_matrix(rows, "Y", range(scores.size))).densified()
        weights = dict(last.weights)
        direct = _matrix(rows, "X", range(self.network.input_size))
        if direct.largest().nnz:
            weights[0] = weights[0] + direct.densified() if 0 in weights else direct.densified()
        return Affine(weights, last.bias + enclosed([row.constant for row in rows]))


def _matrix(rows: list[Comparison], kind: str, variables: Sequence[int]) -> Interval:
    column = {k: place for place, k in enumerate(variables)}
    terms = [
        (r, column[k], value)
        for r, row in enumerate(rows)
        for (term_kind, k), value in row.terms.items()
        if term_kind == kind
    ]
    places = ([term[0] for term in terms], [term[1] for term in terms])
    shape = (len(rows), len(variables))
    return enclosed([term[2] for term in terms]).rearranged(lambda part: sparse.csr_array((part, places), shape=shape))
