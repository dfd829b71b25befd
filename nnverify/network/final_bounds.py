"""Rational bounds on the outputs of a final operator."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from nnverify.arithmetic.elementary import exp_ends, log_ends
from nnverify.arithmetic.rounding import Ends
from nnverify.network.final import Output


def output_ends(output: Output, scores: Mapping[int, Ends]) -> Ends:
    """Bound the output, from bounds on the scores."""
    low, high = sorted(output.sign * end for end in scores[output.score])
    if output.operator == "":
        return low, high
    if output.operator == "Tanh":
        return 2 * _softmax([2 * low, Fraction(0)])[0] - 1, 2 * _softmax([2 * high, Fraction(0)])[1] - 1
    other_classes = (
        [scores[k] for k in output.group if k != output.score] if output.group else [(Fraction(0), Fraction(0))]
    )
    worst = [low, *(other[1] for other in other_classes)]
    best = [high, *(other[0] for other in other_classes)]
    if output.operator == "LogSoftmax":
        return _log_softmax(worst)[0], _log_softmax(best)[1]
    return _softmax(worst)[0], _softmax(best)[1]


def _exponentials(values: Sequence[Fraction]) -> list[Ends]:
    top = max(values)
    return [exp_ends(value - top) for value in values]


def _softmax(values: Sequence[Fraction]) -> Ends:
    """Bound the first entry of the softmax."""
    (low, high), *others = _exponentials(values)
    return low / (low + sum(other[1] for other in others)), high / (high + sum(other[0] for other in others))


def _log_softmax(values: Sequence[Fraction]) -> Ends:
    shifted = values[0] - max(values)
    lows, highs = zip(*_exponentials(values))
    return shifted - log_ends(sum(highs, Fraction(0)))[1], shifted - log_ends(sum(lows, Fraction(0)))[0]
