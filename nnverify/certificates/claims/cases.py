"""A property as cases: boxes of inputs, each with groups of rows that a counterexample makes non-negative."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from operator import methodcaller
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.final import Output
from nnverify.network.graph import Network, Port
from nnverify.network.regions import Region
from nnverify.proof.elementary import Ends
from nnverify.proof.layers import Affine
from nnverify.proof.linear import Domain
from nnverify.proof.points import PointOutputs
from nnverify.proof.rounding import Interval, enclosed
from nnverify.readers.properties.vnnlib import Comparison, Formula, Junction, Property

if TYPE_CHECKING:
    from nnverify.certificates.claims.comparisons import Hinge, Reading

_LARGEST_END = 1e60


@dataclass(frozen=True, order=True)
class _End:
    """sign * x <= value, or < value. The tighter of two ends is the lesser."""

    value: Fraction
    is_closed: bool

    def floats(self) -> tuple[float, float]:
        """Rounded outward and inward."""
        near = float(self.value)
        outer = near if near >= self.value else math.nextafter(near, math.inf)
        is_inside = near < self.value or (near == self.value and self.is_closed)
        return outer, near if is_inside else math.nextafter(near, -math.inf)


_Box = dict[tuple[int, int], _End]  # by (input, sign)


@dataclass
class Case:
    region: Region
    rows: dict[Comparison, int] = field(default_factory=dict)
    groups: list[Array] = field(default_factory=list)


class Question:
    """A property, asked of a network's real outputs."""

    def __init__(self, spec: Property, network: Network) -> None:
        if network.with_whole_batch and ("X", network.input_size) in spec.declared.lines:
            network = network.with_whole_batch()
        _require_counts(spec, network)
        _require_tensors(spec, network)
        self.spec, self.network = spec, network
        self._readings: dict[Comparison, Reading] = {}
        self._hinges: list[Hinge] = []
        if network.final is not None:
            from nnverify.certificates.claims.comparisons import ComparisonReader

            reader = ComparisonReader(network.final.outputs)
            try:
                self._readings = {comparison: reader.read(comparison) for comparison in spec.formula.comparisons()}
            except InputError as error:
                raise InputError(f"{spec.name}, {error}") from None
            self._hinges = reader.hinges

    @cached_property
    def cases(self) -> list[Case]:
        """Disjuncts whose box is empty, or that hold a false comparison of numbers, are left out."""
        parts = self.spec.formula.parts
        common = _Box()
        always = [one for part in parts if part.disjuncts() == 1 for one in self._normal_form(part)[0]]
        shared = _without_box(always, common)
        cases = dict[frozenset, Case | None]()
        for comparisons in self._normal_form(Junction(True, tuple(part for part in parts if part.disjuncts() != 1))):
            own = _Box()
            rows = shared + _without_box(comparisons, own)
            if any(not row.terms for row in rows):
                continue
            if (key := frozenset(own.items())) not in cases:
                box = common | {side: min(end, common.get(side, end)) for side, end in own.items()}
                region = _region(box, self.network.input_size, self.spec)
                cases[key] = None if region is None else Case(region)
            if (case := cases[key]) is not None:
                rows = rows or [Comparison({}, Fraction(1), strict=False)]  # any input of the box will do
                case.groups.append(np.unique([case.rows.setdefault(row, len(case.rows)) for row in rows]))
        return [case for case in cases.values() if case is not None]

    def _normal_form(self, formula: Formula) -> list[list[Comparison]]:
        if isinstance(formula, Comparison):
            return [[self._readings[formula].necessary if self._readings else formula]]
        if not formula.disjuncts():
            return []
        parts = [self._normal_form(part) for part in formula.parts]
        if formula.every:
            return [list(itertools.chain(*choice)) for choice in itertools.product(*parts)]
        return list(itertools.chain(*parts))

    def layers(self, case: Case) -> list[Affine]:
        """The network with the case's rows as its outputs. Hinges, if it has any, are one more hidden layer."""
        rows, network = list(case.rows), self.network
        hidden = list(network.layers[:-1])
        scores = network.layers[-1]
        last = scores.combined(_matrix(rows, "Y", range(network.output_size))).densified()
        weights = dict(last.weights)
        direct = _matrix(rows, "X", range(network.input_size))
        if direct.largest().nnz:
            weights[0] = weights[0] + direct.densified() if 0 in weights else direct.densified()
        if used := sorted({k for row in rows for kind, k in row.terms if kind == "H"}):
            hinges = [self._hinges[k] for k in used]
            picks = sparse.eye_array(network.output_size, format="csr")
            leads = scores.combined(Interval(picks[[h.rival for h in hinges]] - picks[[h.own for h in hinges]]))
            hidden.append(Affine(leads.densified().weights, leads.bias + enclosed([h.shift for h in hinges])))
            weights[len(hidden)] = _matrix(rows, "H", used).densified()
        return [*hidden, Affine(weights, last.bias + enclosed([row.constant for row in rows]))]

    def runtime_outputs(self, point: Array) -> Array:
        """The real outputs, as the model's own runtime computes them."""
        network, final = self.network, self.network.final
        if final is None:
            return network.replay(point[None])[0]
        return (final(network(point)) if final.original is None else final.original(point[None]))[0]

    def is_satisfied_by(self, point: Array) -> bool:
        """In the model's own runtime, and provably for the real-number function too.

        The point counts as the shortest decimals that read back as it if the floats themselves will not do: an input
        that is fixed at 0.1 has no other witness.
        """
        observed = self.runtime_outputs(point) if np.isfinite(point).all() else point
        if not np.isfinite(observed).all():
            return False
        outputs = list(map(Fraction, observed.tolist()))
        for inputs in _readings_of(point):
            if self.spec.formula.holds(methodcaller("holds_at", inputs, outputs)) and self._holds_exactly(inputs):
                return True
        return False

    def _holds_exactly(self, inputs: list[Fraction]) -> bool:
        scores = PointOutputs(self.network.layers, inputs)

        def is_proved(comparison: Comparison) -> bool:
            reading = self._readings.get(comparison)
            if reading is not None and reading.is_exact:
                comparison, reading = reading.necessary, None
            final = self.network.final if reading else None
            outputs = {k: final.outputs[k] if final else Output("", k) for kind, k in comparison.terms if kind == "Y"}
            needed = sorted({score for output in outputs.values() for score in output.scores})
            for enclose in (scores.rounded, scores.exact):
                found = enclose(needed)
                ends = {k: output.ends(found) for k, output in outputs.items()}
                if comparison.holds_at(inputs, _extreme(comparison, ends, worst=True)):
                    return True
                if not comparison.holds_at(inputs, _extreme(comparison, ends, worst=False)):
                    return False
            return False

        return scores.is_finite and self.spec.formula.holds(is_proved)


def _readings_of(point: Array) -> Iterator[list[Fraction]]:
    yield [Fraction(value) for value in point.tolist()]
    yield [Fraction(repr(value)) for value in point.tolist()]


def _extreme(comparison: Comparison, ends: dict[int, Ends], worst: bool) -> dict[int, Fraction]:
    return {k: low if (comparison.terms["Y", k] > 0) == worst else high for k, (low, high) in ends.items()}


def _matrix(rows: list[Comparison], kind: str, variables: Sequence[int]) -> Interval:
    column = {k: place for place, k in enumerate(variables)}
    terms = [
        (r, column[k], value) for r, row in enumerate(rows) for (own, k), value in row.terms.items() if own == kind
    ]
    places = ([term[0] for term in terms], [term[1] for term in terms])
    shape = (len(rows), len(variables))
    return enclosed([term[2] for term in terms]).rearranged(lambda part: sparse.csr_array((part, places), shape=shape))


def _without_box(comparisons: list[Comparison], box: _Box) -> list[Comparison]:
    """Put the bounds on single inputs into the box, and return the other comparisons that are not plainly true."""
    rest = []
    for comparison in comparisons:
        if [kind for kind, _ in comparison.terms] == ["X"]:
            (((_, k), factor),) = comparison.terms.items()
            side = (k, -1 if factor > 0 else 1)
            end = _End(comparison.constant / abs(factor), not comparison.strict)
            box[side] = min(box.get(side, end), end)
        elif comparison.terms or not comparison.holds_at([], []):
            rest.append(comparison)
    return rest


def _region(box: _Box, size: int, spec: Property) -> Region | None:
    """None if the box is empty."""
    for k in range(size):
        if (high := box.get((k, 1))) and (low := box.get((k, -1))):
            width = high.value + low.value
            if width < 0 or (width == 0 and not (high.is_closed and low.is_closed)):
                return None
    for k, sign in itertools.product(range(size), (-1, 1)):
        if (k, sign) not in box or abs(box[k, sign].value) > _LARGEST_END:
            side = "upper" if sign > 0 else "lower"
            line, name = spec.declared.lines["X", k], spec.declared.label(("X", k))
            raise InputError(f"{spec.name}, line {line}: {name} has no {side} bound; every input needs both")
    lower, inner_lower = -np.array([box[k, -1].floats() for k in range(size)]).T
    upper, inner_upper = np.array([box[k, 1].floats() for k in range(size)]).T
    # An input that is fixed at a decimal may hold no float; a witness then takes the nearest.
    for k in np.flatnonzero(inner_lower > inner_upper).tolist():
        inner_lower[k] = inner_upper[k] = float((box[k, 1].value - box[k, -1].value) / 2)
    return Region(Domain(lower, upper), Domain(inner_lower, inner_upper))


def _require_tensors(spec: Property, network: Network) -> None:
    outputs = network.output_size if network.final is None else len(network.final.outputs)
    try:
        spec.declared.require_ports("X", network.input_ports or (Port("input", network.input_shape),))
        spec.declared.require_ports("Y", network.output_ports or (Port("output", (outputs,)),))
    except InputError as error:
        raise InputError(f"{spec.name}, {error}") from None


def _require_counts(spec: Property, network: Network) -> None:
    outputs = network.output_size if network.final is None else len(network.final.outputs)
    for kind, size, what in (("X", network.input_size, "inputs"), ("Y", outputs, "outputs")):
        declared = {k: line for (own, k), line in spec.declared.lines.items() if own == kind}
        if sorted(declared) != list(range(size)) and (declared or kind == "X"):
            line = declared[max(declared)] if declared else 1
            raise InputError(
                f"{spec.name}, line {line}: it declares {len(declared)} {what}, but {network.name} has "
                f"{size}, {kind}_0 to {kind}_{size - 1}" + "".join(f"; {notice}" for notice in network.notices)
            )
