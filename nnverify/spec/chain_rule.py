"""Lipschitz bounds on a model's real outputs, from those on the scores that go into its final operator.

With p the Sigmoid of a score s, or the Softmax of s among its group, the gradient of

    Sigmoid    is p (1 - p) times that of s,
    Tanh       is 4 p (1 - p) times that of s, where p is the Sigmoid of 2 s,
    Softmax    is p (1 - p) times a weighted mean of those of the margins between s and the rest of its group,
    LogSoftmax is (1 - p) times the same mean.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from nnverify.arithmetic.elementary import exp_ends
from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Ends, Interval, enclosed, inflate, sum_up
from nnverify.arrays import Array
from nnverify.network.final import GROUPED, Output
from nnverify.network.final_bounds import output_ends
from nnverify.network.graph import Network
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.points import PointOutputs
from nnverify.spec.targets import Target, TargetGroup

_WIDEST_SHARED = 1000  # spread of a group's scores, up to which one scale serves all their exponentials


class _Scores(dict[int, Ends]):
    """Bounds on the scores. A group's probabilities are found together, to avoid quadratic time."""

    def __init__(self, ends: dict[int, Ends]) -> None:
        super().__init__(ends)
        self.shares, self.enclosed_shares = cache(self._shares), cache(self._enclosed_shares)

    def _shares(self, group: tuple[int, ...]) -> dict[int, Ends]:
        top = max(self[k][1] for k in group)
        if top - min(self[k][0] for k in group) > _WIDEST_SHARED:
            return {k: output_ends(Output("Softmax", k, group), self) for k in group}
        powers = {k: (exp_ends(self[k][0] - top)[0], exp_ends(self[k][1] - top)[1]) for k in group}
        least, most = (sum(ends) for ends in zip(*powers.values()))
        return {k: (low / (low + most - high), high / (high + least - low)) for k, (low, high) in powers.items()}

    def _enclosed_shares(self, group: tuple[int, ...]) -> Interval:
        return _enclosure([self.shares(group)[k] for k in group])


def _enclosure(ends: Sequence[Ends]) -> Interval:
    middles = enclosed([(low + high) / 2 for low, high in ends])
    halves = enclosed([(high - low) / 2 for low, high in ends])
    return middles + Interval(np.zeros(len(ends)), halves.largest())


def _share(output: Output, scores: _Scores | None) -> Ends:
    """Bound the probability p of the table above."""
    if scores is None:
        return Fraction(0), Fraction(1)
    if output.group and output.sign > 0:
        return scores.shares(output.group)[output.score]
    if output.operator == "Tanh":
        low, high = output_ends(output, scores)
        return (low + 1) / 2, (high + 1) / 2
    return output_ends(replace(output, operator="Softmax"), scores)


def _factor(output: Output, scores: _Scores | None) -> Ends:
    """Bound the factor in the table above."""
    if output.operator == "":
        return Fraction(1), Fraction(1)
    low, high = _share(output, scores)
    if output.operator == "LogSoftmax":
        return 1 - high, 1 - low
    nearest = min(max(Fraction(1, 2), low), high)
    scale = 4 if output.operator == "Tanh" else 1
    return scale * min(low * (1 - low), high * (1 - high)), scale * nearest * (1 - nearest)


def score_targets(outputs: Sequence[Output], target: Target) -> list[Target]:
    """Return the targets among the scores whose constants bound this target among the real outputs."""
    if _is_score_margin(outputs, target):
        return [tuple(sorted(outputs[k].score for k in target))]
    found: list[Target] = []
    for output in (outputs[k] for k in target):
        margins = [(min(output.score, k), max(output.score, k)) for k in output.group if k != output.score]
        found += margins if output.operator in GROUPED else [(output.score,)]
    return found


def _is_score_margin(outputs: Sequence[Output], target: Target) -> bool:
    first, last = outputs[target[0]], outputs[target[-1]]
    return first.operator == last.operator == "LogSoftmax" and first.group == last.group and first.score != last.score


class ChainRule:
    """The chain rule through a final operator. `groups`, and any `ranges` of the region, must already be proved."""

    def __init__(
        self, network: Network, euclidean: bool, groups: Sequence[TargetGroup], ranges: NeuronBounds | None
    ) -> None:
        if network.final is None:
            raise ValueError("the model has no final operator")
        self.outputs = network.final.outputs
        self.euclidean = euclidean
        self.whole = min((group.upper[0] for group in groups if group.joint), default=math.inf)
        self.constants = {
            tuple(sorted(target)): upper
            for group in groups
            if not group.joint
            for target, upper in zip(group.targets, group.upper)
        }
        self.scores: _Scores | None = None
        if ranges is not None:
            last = network.layers[-1]
            rows = np.arange(network.output_size)
            ends = np.array([-ranges.maximum(last.signed(rows, -np.ones(len(rows)))), ranges.maximum(last)])
            if np.isfinite(ends).all():
                self.scores = _Scores({k: (Fraction(low), Fraction(high)) for k, (low, high) in enumerate(ends.T)})

    def bounds(self, targets: Sequence[Target], joint: bool) -> Array:
        if joint and self.euclidean:
            return np.array([inflate(self._jacobian_norm() * self.whole, 4)])
        found = np.array([self._bound(target) for target in targets])
        return found.max(keepdims=True) if joint else found

    def _bound(self, target: Target) -> float:
        def steepest(output_target: Target) -> float:
            return max(
                (self.constants.get(part, math.inf) for part in score_targets(self.outputs, output_target)), default=0.0
            )

        if _is_score_margin(self.outputs, target):
            return steepest(target)
        return sum_up([inflate(self._largest_factor(self.outputs[k]) * steepest((k,))) for k in target])

    def _largest_factor(self, output: Output) -> float:
        return math.nextafter(float(_factor(output, self.scores)[1]), math.inf)

    def _jacobian_norm(self) -> float:
        """Bound the l2 norm of the final operator's Jacobian.

        That of Softmax is diag(p) - p p', with the row sums 2 p (1 - p). That of LogSoftmax is I - 1 p'.
        """
        norms = []
        for output in self.outputs:
            if output.operator == "LogSoftmax":
                norms.append(math.sqrt(len(output.group)))
            else:
                norms.append(self._largest_factor(output) * (2 if output.operator == "Softmax" else 1))
        most_uses = np.bincount([output.score for output in self.outputs]).max()
        return float(inflate(max(norms) * math.sqrt(most_uses), 4))


def direction_on_scores(network: Network, point: Array, direction: Array, arithmetic: Arithmetic = FLOATS) -> Interval:
    """Return the direction among the scores whose gradient at the point equals that of this one among the outputs."""
    assert network.final is not None
    at_point = PointOutputs(network.layers, point, arithmetic=arithmetic)
    count = network.output_size
    total = Interval(np.zeros(count))
    if not at_point.is_finite:
        return total
    scores = _Scores(at_point.rounded(range(count)))
    for output, weight in zip(network.final.outputs, direction.tolist(), strict=True):
        if weight:
            total = total + _gradient(output, scores) * Interval(np.full(count, weight))
    return total


def _gradient(output: Output, scores: _Scores) -> Interval:
    """Enclose the gradient of one output with respect to the scores."""
    middles, radii = np.zeros((2, len(scores)))
    if group := list(output.group):
        others = -scores.enclosed_shares(output.group)
        if output.operator == "Softmax":
            others = others * _enclosure([_share(output, scores)])[np.zeros(len(group), int)]
        middles[group], radii[group] = others.mid, others.radius()
    factor = _enclosure([_factor(output, scores)])
    middles[output.score], radii[output.score] = output.sign * factor.mid[0], factor.radius()[0]
    return Interval(middles, radii)
