"""Ranges of the entries of a Jacobian, by a backward pass of intervals.

An entry is affine in each neuron's slope, so it is extreme where each slope is at an end of its range. Some neurons are
`tried` at both ends in turn, so a node with only a few kinks loses nothing.

Others are `followed`: a slope s in m +- r turns a coefficient a into m a + (s - m) a. The second term, which is at most
r |a|, goes on as a row of its own, so its effects along different paths can cancel.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from nnverify.arithmetic.rounding import Interval, add_down, add_up, down, inflate, up
from nnverify.arrays import Array, joined
from nnverify.memory import require_memory
from nnverify.network.domain import Domain
from nnverify.proof.backward import pulled_back
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.lipschitz.witness import OnIntervals
from nnverify.proof.slopes import neuron_spans

_MOST_TRIED = 8
_ENTRIES_AT_ONCE, _BYTES_PER_ENTRY = 2**17, 100
_PREFERENCE = 2.0  # of a neuron over one of the layer before, whose range loses less on its way to the inputs


@dataclass(frozen=True)
class Care:
    """How many neurons are `tried`, and how many of the last hidden layers are `followed`."""

    tried: int = 0
    followed: int = 0

    def __post_init__(self) -> None:
        if self.tried > _MOST_TRIED:
            raise ValueError(f"it tries the slopes of more than {_MOST_TRIED} neurons")


def jacobian_ends(nodes: NeuronBounds, inputs: Array, care: Care) -> tuple[Array, Array]:
    """Of shape (node, output, one of these inputs). At a kink, the derivatives on all sides count."""
    count, widest = len(nodes.domain.lower), max(nodes.domain.lower.shape[1], *(own.size for own in nodes.layers))
    rows = nodes.layers[-1].size + sum(end.shape[1] for end in nodes.lower[::-1][: care.followed])
    step = max(1, _ENTRIES_AT_ONCE // (widest * rows << care.tried))
    lower, upper = np.full((2, count, nodes.layers[-1].size, len(inputs)), [[[[-np.inf]]], [[[np.inf]]]])
    with np.errstate(all="ignore"):
        for span in (slice(start, start + step) for start in range(0, count, step)):
            least, most = _slope_ranges(own := nodes[span], care.tried)
            for followed in {0, care.followed}:
                ends = _Pass(
                    own, *(end.reshape(len(end) * end.shape[1], -1) for end in (least, most)), followed, widest
                ).ends(inputs)
                low, high = (end.reshape(*least.shape[:2], *end.shape[1:]) for end in ends)
                lower[span], upper[span] = np.fmax(lower[span], low.min(axis=1)), np.fmin(upper[span], high.max(axis=1))
    return lower, upper


class _Pass:
    """For slopes of shape (case, neuron). Each case has a row for each output, and then one for each followed neuron.

    An output's coefficients are its own row, plus each further row times at most its entry of `scales`.
    """

    def __init__(self, nodes: NeuronBounds, least: Array, most: Array, followed: int, widest: int) -> None:
        self.layers, self.spans, self.least, self.most = nodes.layers, neuron_spans(nodes), least, most
        self.outputs = self.rows = self.layers[-1].size
        self.followed = dict[int, tuple[Array, Array]]()  # by layer: the neurons, and their rows
        for k in range(len(self.spans))[::-1][:followed]:
            neurons = np.flatnonzero(np.any(least[:, self.spans[k]] != most[:, self.spans[k]], axis=0))
            self.followed[k] = neurons, self.rows + np.arange(len(neurons))
            self.rows += len(neurons)
        require_memory(_BYTES_PER_ENTRY * len(least) * self.rows * widest, "the Jacobian", "ask for fewer outputs")
        self.scales = np.zeros((len(least), self.outputs, self.rows - self.outputs))

    def ends(self, inputs: Array) -> tuple[Array, Array]:
        top = Interval(np.tile(np.eye(self.rows, self.outputs), (len(self.least), 1)))
        if (gradients := pulled_back(self.layers, {len(self.layers): [top]}, self._by_slopes, OnIntervals())) is None:
            return (np.zeros((len(self.least), self.outputs, len(inputs))),) * 2
        return _of_interval(self._of_outputs(gradients, inputs))

    def _by_case(self, rows: Array) -> Array:
        return rows.reshape(len(self.least), self.rows, -1)

    def _of_outputs(self, rows: Interval, entries: Array) -> Interval:
        mid, radius = self._by_case(rows.mid[:, entries]), self._by_case(rows.radius()[:, entries])
        spread = self.scales @ (np.abs(mid) + radius)[:, self.outputs :]
        return Interval(mid[:, : self.outputs], inflate(radius[:, : self.outputs] + spread, self.rows + 2))

    def _by_slopes(self, k: int, rows: Interval) -> Interval:
        if k == len(self.spans) or self.layers[k].is_linear:
            return rows
        slopes = Domain(self.least[:, None, self.spans[k]], self.most[:, None, self.spans[k]])
        if k not in self.followed:
            products = [
                slope * self._by_case(end) for slope in (slopes.lower, slopes.upper) for end in _of_interval(rows)
            ]
            found = Domain(down(reduce(np.minimum, products)), up(reduce(np.maximum, products))).enclosure()
            return Interval(*(part.reshape(rows.shape) for part in found))
        (neurons, own), (middle, reach) = self.followed[k], slopes.enclosure()
        self.scales[:, :, own - self.outputs] = inflate(
            reach[..., neurons] * self._of_outputs(rows, neurons).largest(), 2
        )
        passed = rows * Interval(np.broadcast_to(middle, (len(middle), self.rows, middle.shape[2])).reshape(rows.shape))
        passed.mid[self.rows * np.arange(len(middle))[:, None] + own, neurons] = 1
        return passed


def _of_interval(values: Interval) -> tuple[Array, Array]:
    return add_down(values.mid, -values.radius()), add_up(values.mid, values.radius())


def _slope_ranges(nodes: NeuronBounds, tried: int) -> tuple[Array, Array]:
    """Of shape (node, pattern, neuron)."""
    count = len(nodes.domain.lower)
    found = [layer.activation.slopes(*ends) for layer, *ends in zip(nodes.layers, nodes.lower, nodes.upper)]
    least, most = (joined((own[side] for own in found), (count,)).astype(float) for side in (0, 1))
    doubts = joined(
        ((high - low) * _PREFERENCE ** min(k - len(found), 0) for k, (low, high) in enumerate(found)), (count,)
    )
    tried = min(tried, int(np.count_nonzero(doubts, axis=1).max()))
    chosen = np.argsort(-doubts, axis=1, kind="stable")[:, None, :tried]
    takes_most = (np.arange(2**tried)[:, None] >> np.arange(tried)) % 2 == 1
    ends = np.where(takes_most, *(np.take_along_axis(own[:, None], chosen, axis=2) for own in (most, least)))
    least, most = (own[:, None].repeat(2**tried, axis=1) for own in (least, most))
    for own in (least, most):
        np.put_along_axis(own, chosen, ends, axis=2)
    return least, most
