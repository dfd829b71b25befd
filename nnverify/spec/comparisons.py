"""A comparison of a model's real outputs, read as one of the scores that go into its final operator.

An output of Sigmoid, Tanh or Softmax is compared with a constant through its log-odds. For a Softmax of three or more
scores, the odds against it are a sum of exponentials, and sums of ReLUs bound that sum from either side.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from nnverify.arithmetic.elementary import exp_ends, log_ends
from nnverify.arithmetic.rounding import Ends
from nnverify.network.final import GROUPED, Output
from nnverify.readers.properties.vnnlib import Comparison, Formula, Junction, Linear

_MOST_KNOTS, _FEWEST_KNOTS, _MOST_HINGES = 48, 4, 4096  # each exponential is then within 1 / (2 knots^2)


@dataclass(frozen=True)
class Hinge:
    """relu(`other_score` - `score` + shift). A comparison refers to it as the variable ("H", its number)."""

    other_score: int
    score: int
    shift: Fraction


@dataclass(frozen=True)
class ScoreComparison:
    """A condition on the scores. `necessary` holds wherever the comparison does, and if `is_exact`, only there."""

    necessary: Formula
    is_exact: bool


class ComparisonReader:
    """Restates comparisons of real outputs as conditions on the scores.

    If it `widens`, a difference of two probabilities is read as the least difference of scores that it needs.
    """

    def __init__(self, outputs: Sequence[Output], widens: bool) -> None:
        self.outputs, self.widens = outputs, widens
        self.hinges = list[Hinge]()

    def read(self, comparison: Comparison) -> ScoreComparison | None:
        linear: Linear = defaultdict(Fraction)
        curved: list[tuple[Output, Fraction]] = []
        for (kind, k), factor in comparison.terms.items():
            if kind == "X":
                linear["X", k] = factor
            elif self.outputs[k].operator == "":
                linear["Y", self.outputs[k].score] += factor
            else:
                curved.append((self.outputs[k], factor))
        if _normalisers_cancel(curved):
            for output, factor in curved:
                linear["Y", output.score] += factor
            return _linear(comparison, linear, (comparison.constant, comparison.constant))
        if not linear and len(curved) == 1:
            return self._against_constant(comparison, *curved[0])
        if linear or len(curved) != 2:
            return None
        found = _ordered(comparison, curved) if comparison.constant == 0 else None
        return found or (_apart(comparison, curved) if self.widens else None)

    def _against_constant(self, comparison: Comparison, output: Output, factor: Fraction) -> ScoreComparison:
        level = -comparison.constant / factor
        side = 1 if factor > 0 else -1  # side (output - level) >= 0
        if len(output.group) == 1:
            value = Fraction(1 if output.operator == "Softmax" else 0)
            return _linear(comparison, {}, (side * (value - level),) * 2)
        share = (level + 1) / 2 if output.operator == "Tanh" else level
        least, most = (None, 0) if output.operator == "LogSoftmax" else (0, 1)
        if share >= most or (least is not None and share <= least):  # no output reaches either end
            return _linear(comparison, {}, (Fraction(-side if share >= most else side),) * 2)
        odds = _log_odds_of_log(share) if output.operator == "LogSoftmax" else log_ends(share / (1 - share))
        other_classes = [score for score in output.group if score != output.score]
        if len(other_classes) > 1:
            return ScoreComparison(
                self._through_hinges(comparison, output.score, other_classes, odds, side), is_exact=False
            )
        terms = {("Y", output.score): Fraction(side * output.sign * (2 if output.operator == "Tanh" else 1))}
        terms |= {("Y", other): Fraction(-side) for other in other_classes}
        return _linear(comparison, terms, (-odds[1], -odds[0]) if side > 0 else odds)

    def _through_hinges(
        self, comparison: Comparison, score: int, other_classes: list[int], odds: Ends, side: int
    ) -> Comparison:
        """Relax a threshold on a Softmax to a sum of ReLUs.

        The output is at least its level where the sum of exp(other - score + odds) is at most 1.
        """
        knots = max(_FEWEST_KNOTS, min(_MOST_KNOTS, _MOST_HINGES // len(other_classes)))
        floor, bends = _below_exp(knots) if side > 0 else _above_exp(knots)
        terms = {}
        for other in other_classes:
            for place, slope in bends:
                terms["H", len(self.hinges)] = -side * slope
                self.hinges.append(Hinge(other, score, (odds[0] if side > 0 else odds[1]) - place))
        return replace(comparison, terms=terms, constant=side * (1 - len(other_classes) * floor), strict=False)


def _linear(comparison: Comparison, terms: Linear, constant: Ends) -> ScoreComparison:
    terms = {variable: factor for variable, factor in terms.items() if factor}
    return ScoreComparison(replace(comparison, terms=terms, constant=constant[1]), is_exact=constant[0] == constant[1])


def _normalisers_cancel(curved: list[tuple[Output, Fraction]]) -> bool:
    """Return whether all are LogSoftmax outputs, and the normaliser that each group shares cancels in their sum."""
    totals: dict[tuple[int, ...], Fraction] = defaultdict(Fraction)
    for output, factor in curved:
        totals[output.group] += factor
    return all(output.operator == "LogSoftmax" for output, _ in curved) and not any(totals.values())


def _ordered(comparison: Comparison, curved: list[tuple[Output, Fraction]]) -> ScoreComparison | None:
    """Restate a comparison of one output with another, or for a Softmax with a multiple of another."""
    (lesser, negative), (greater, positive) = sorted(curved, key=lambda term: term[1])
    if (greater.operator, greater.group) != (lesser.operator, lesser.group) or not negative < 0 < positive:
        return None
    if greater.operator != "Softmax" and (greater.operator in GROUPED or positive != -negative):
        return None
    terms: Linear = defaultdict(Fraction)
    terms["Y", greater.score] += greater.sign
    terms["Y", lesser.score] -= lesser.sign
    return _linear(comparison, terms, log_ends(positive / -negative))


def _apart(comparison: Comparison, curved: list[tuple[Output, Fraction]]) -> ScoreComparison | None:
    """Return a necessary condition on the scores for one probability to exceed another by c.

    Its log-odds must exceed the other's by 2 log((1 + c) / (1 - c)). For a Softmax, its margin over some other class
    must then be that much larger.
    """
    (lesser, negative), (greater, positive) = sorted(curved, key=lambda term: term[1])
    is_alike = (greater.operator, len(greater.group)) == (lesser.operator, len(lesser.group))
    if not is_alike or greater.operator == "LogSoftmax" or len(greater.group) == 1 or not -negative == positive > 0:
        return None
    stretch = 2 if greater.operator == "Tanh" else 1
    if not 0 <= (gap := -comparison.constant / positive / stretch) < 1:
        return None
    least, parts = 2 * log_ends((1 + gap) / (1 - gap))[0] / stretch, []
    other_classes = (
        [score for score in result.group if score != result.score] or [result.score] for result in (greater, lesser)
    )
    for pair in zip(*other_classes):
        terms: Linear = defaultdict(Fraction)
        for side, output, other in zip((1, -1), (greater, lesser), pair):
            terms["Y", output.score] += side * output.sign
            if output.group:
                terms["Y", other] -= side
        parts.append(_linear(comparison, terms, (-least, -least)).necessary)
    return ScoreComparison(Junction(False, tuple(parts)), is_exact=False)


def _log_odds_of_log(value: Fraction) -> Ends:
    """Bound log(p / (1 - p)) for p = exp(value) < 1."""
    low, high = exp_ends(value)
    least = max(1 - high, -value / (1 - value))
    most = min(1 - low, -value)  # the second ones hold near zero
    return value - log_ends(most)[1], value - log_ends(least)[0]


def _knots(count: int) -> list[tuple[Fraction, Fraction]]:
    """Return values v up to 1, spaced so that each piece has the same error, with upper bounds on log v."""
    values = [Fraction(k, count) ** 2 for k in range(1, count + 1)]
    return [(value, log_ends(value)[1]) for value in values]


def _below_exp(count: int) -> tuple[Fraction, list[tuple[Fraction, Fraction]]]:
    """Bound exp from below by the largest of zero and the tangents v (1 + d - log v).

    Return a constant, and each kink with its change of slope.
    """
    bends = []
    slope = Fraction(0)
    height = Fraction(0)
    for value, logarithm in _knots(count):
        bends.append(((height - value * (1 - logarithm)) / (value - slope), value - slope))
        slope, height = value, value * (1 - logarithm)
    return Fraction(0), bends


def _above_exp(count: int) -> tuple[Fraction, list[tuple[Fraction, Fraction]]]:
    """Return the like of `_below_exp` for chords, which are above exp up to zero, and at least 1 from there on."""
    points = [(place, exp_ends(place)[1]) for _, place in _knots(count)]
    bends, slope = [], Fraction(0)
    for (start, low), (end, high) in itertools.pairwise(points):
        bends.append((start, (high - low) / (end - start) - slope))
        slope = (high - low) / (end - start)
    return points[0][1], bends
