"""Whether an input satisfies a property: in the model's own runtime, and provably for the real-number function too."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from operator import methodcaller

import numpy as np

from nnverify.arithmetic.rounding import Ends
from nnverify.arrays import Array
from nnverify.network.final import Output
from nnverify.network.final_bounds import output_ends
from nnverify.proof.points import PointOutputs
from nnverify.readers.properties.vnnlib import Comparison
from nnverify.spec.cases import Question

Point = Sequence[Fraction]
_RUNTIME_SLIP = Fraction(1, 10**4)  # by which a runtime may miss a tie, relative to one more than the terms' sizes


def is_witness(question: Question, point: Array) -> bool:
    """Return whether the point satisfies the property, both in the runtime and provably.

    If the floats themselves will not do, the point counts as the shortest decimals that read back as it. An input that
    is fixed at 0.1 has no other witness.
    """
    outputs = _observed(question, point)
    formula = question.spec.formula
    for inputs in _readings_of(point) if outputs else ():
        if formula.holds(methodcaller("holds_at", inputs, outputs)) and formula.holds(_Proofs(question, inputs).holds):
            return True
    return False


def holds_between(question: Question, start: Point, end: Point) -> bool:
    """Return whether some point of the segment satisfies the property, and the runtime agrees up to its rounding.

    The two sides of one equality may hold at opposite ends, if the function is continuous. All else that is needed
    must hold on the whole segment.
    """
    outputs = _observed(question, np.array(start, dtype=float))
    formula = question.spec.formula
    if not outputs or not formula.holds(lambda comparison: _nearly_holds(comparison, start, outputs)):
        return False
    first = _Proofs(question, start)
    if list(start) == list(end):
        return formula.holds(first.holds)
    last, whole = _Proofs(question, end), _Proofs(question, start, end)
    lasting = {row for row in formula.comparisons() if whole.holds(row)}
    closed = [row for row in formula.comparisons() if not row.strict and row not in lasting]
    for rising in () if whole.scores.may_jump else filter(last.holds, closed):
        falling = {row for row in closed if _are_opposite(row, rising) and first.holds(row)}
        if falling and formula.holds((lasting | falling | {rising}).__contains__):
            return True
    return False


def _observed(question: Question, point: Array) -> list[Fraction]:
    """Return the runtime's outputs, or none unless all are finite."""
    observed = question.network.real_outputs(point[None])[0] if np.isfinite(point).all() else point
    return list(map(Fraction, observed.tolist())) if np.isfinite(observed).all() else []


def _readings_of(point: Array) -> Iterator[list[Fraction]]:
    yield [Fraction(value) for value in point.tolist()]
    yield [Fraction(repr(value)) for value in point.tolist()]


def _nearly_holds(comparison: Comparison, inputs: Point, outputs: Point) -> bool:
    terms = [factor * (inputs if kind == "X" else outputs)[k] for (kind, k), factor in comparison.terms.items()]
    size = sum(map(abs, [*terms, *comparison.terms.values()]))
    return comparison.constant + sum(terms) >= -_RUNTIME_SLIP * size


def _are_opposite(first: Comparison, second: Comparison) -> bool:
    if not first.terms or first.terms.keys() != second.terms.keys():
        return False
    variable = next(iter(first.terms))
    ratio = first.terms[variable] / second.terms[variable]
    same_terms = all(factor == ratio * second.terms[key] for key, factor in first.terms.items())
    return ratio < 0 and same_terms and first.constant == ratio * second.constant


class _Proofs:
    """Proves comparisons at one point, or on the segment between two."""

    def __init__(self, question: Question, *points: Point) -> None:
        self.question = question
        self.points = points
        self.scores = PointOutputs(question.network.layers, *points, arithmetic=question.arithmetic)

    def holds(self, comparison: Comparison) -> bool:
        if not self.scores.is_finite:
            return False
        reading = self.question.readings.get(comparison)
        if reading is not None and reading.is_exact:
            comparison, reading = reading.necessary, None
        final = self.question.network.final if reading else None
        outputs = {k: final.outputs[k] if final else Output("", k) for kind, k in comparison.terms if kind == "Y"}
        needed = sorted({score for output in outputs.values() for score in output.scores})
        for enclose in (self.scores.rounded, self.scores.exact) if len(self.points) == 1 else (self.scores.rounded,):
            found = enclose(needed)
            ends = {k: output_ends(output, found) for k, output in outputs.items()}
            if all(comparison.holds_at(point, _extreme(comparison, ends, worst=True)) for point in self.points):
                return True
            if not all(comparison.holds_at(point, _extreme(comparison, ends, worst=False)) for point in self.points):
                return False
        return False


def _extreme(comparison: Comparison, ends: dict[int, Ends], worst: bool) -> dict[int, Fraction]:
    return {k: low if (comparison.terms["Y", k] > 0) == worst else high for k, (low, high) in ends.items()}
