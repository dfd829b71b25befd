"""Ranges of the entries of a Jacobian, by a backward pass of intervals.

An entry is affine in each neuron's slope, so it is extreme where each slope is at an end of its range. Some neurons are
`tried` at both ends in turn, so a node with only a few kinks loses nothing.

Others are `followed`: a slope s in m +- r turns a coefficient a into m a + (s - m) a. The second term, which is at most
r |a|, goes on as a row of its own, so its effects along different paths can cancel.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from nnverify.arithmetic.rounding import Interval, add_down, add_up, down, inflate, up
from nnverify.arrays import Array, dense, joined
from nnverify.memory import require_memory
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers, non_lipschitz_names
from nnverify.proof.alpha_crown import neuron_spans
from nnverify.proof.backward import Carrier, pulled_back
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.witness import OnIntervals

_MOST_TRIED = 8
_MOST_SIGNED_WEIGHTS = 2**20
_ENTRIES_AT_ONCE, _BYTES_PER_ENTRY = 2**17, 100


@dataclass(frozen=True)
class JacobianPrecision:
    """How many neurons are `tried`, and how many of the last hidden layers are `followed`."""

    tried: int = 0
    followed: int = 0

    def __post_init__(self) -> None:
        if self.tried > _MOST_TRIED:
            raise ValueError(f"it tries the slopes of more than {_MOST_TRIED} neurons")


def jacobian_ends(nodes: NeuronBounds, inputs: Array, precision: JacobianPrecision) -> tuple[Array, Array]:
    """Bound the Jacobian's entries, in the shape (node, output, one of these inputs).

    At a kink, the derivatives on all sides count.
    """
    count, widest = len(nodes.domain.lower), max(nodes.domain.lower.shape[1], *(layer.size for layer in nodes.layers))
    rows = nodes.layers[-1].size + sum(end.shape[1] for end in nodes.lower[::-1][: precision.followed])
    step = max(1, _ENTRIES_AT_ONCE // (widest * rows << precision.tried))
    lower, upper = np.zeros((2, count, nodes.layers[-1].size, len(inputs)))
    with np.errstate(all="ignore"):
        for span in (slice(start, start + step) for start in range(0, count, step)):
            least, most = _slope_ranges(batch := nodes[span], precision.tried)
            cases, by_node = (len(least) * least.shape[1], least.shape[2]), (*least.shape[:2], *lower.shape[1:])
            slopes = Domain(least.reshape(cases), most.reshape(cases))
            low, high = _ends_by_signs(batch, slopes, inputs)
            for followed in {0, precision.followed}:
                ends = _of_interval(_Pass(nodes.layers, slopes.lower, slopes.upper, followed, widest).entries(inputs))
                low, high = np.fmax(low, ends[0]), np.fmin(high, ends[1])
            lower[span], upper[span] = low.reshape(by_node).min(axis=1), high.reshape(by_node).max(axis=1)
        for layer, *ranges in zip(nodes.layers, nodes.lower, nodes.upper) if non_lipschitz_names(nodes.layers) else ():
            # The signs of the paths, or a weight of zero, would hide a value that may be undefined.
            is_undefined = ~np.isfinite(layer.activation.values(*ranges)).all(axis=(0, 2))
            lower[is_undefined], upper[is_undefined] = -np.inf, np.inf
    return lower, upper


def jacobian_enclosure(layers: Layers, inputs: int, least: Array, most: Array, followed: int) -> Interval:
    """Enclose the Jacobian, in the shape (case, output, input), for slopes in these ranges of shape (case, neuron)."""
    widest = max(inputs, *(layer.size for layer in layers))
    return _Pass(layers, least, most, followed, widest).entries(np.arange(inputs))


class _OnSigns(Carrier[Array]):
    """Flags for whether a path with a positive product reaches each entry, and whether a negative one does."""

    def pulled(self, layer: Affine, source: int, on_layer: Array) -> Array:
        weight = layer.weights[source]
        if not weight.is_matrix or math.prod(weight.shape) > _MOST_SIGNED_WEIGHTS:
            return np.ones((*on_layer.shape[:-1], weight.shape[1]), np.float32)
        mid, radius = dense(weight.mid), 0 if weight.rad is None else dense(weight.rad)
        positive, negative = (np.where(signed <= -radius, 0, 1).astype(np.float32) for signed in (mid, -mid))
        return np.sign(on_layer @ positive + on_layer[::-1] @ negative)


def _ends_by_signs(nodes: NeuronBounds, slopes: Domain, inputs: Array) -> tuple[Array, Array]:
    """Bound an entry by zero where no path has the other sign. No bound that allows for rounding could show that."""
    layers, spans, outputs = nodes.layers, neuron_spans(nodes), nodes.layers[-1].size

    def by_slopes(k: int, paths: Array) -> Array:
        if k == len(spans):
            return paths
        never_rises, never_falls = slopes.upper[:, None, spans[k]] <= 0, slopes.lower[:, None, spans[k]] >= 0
        return np.maximum(np.where(never_rises, 0, paths), np.where(never_falls, 0, paths[::-1]))

    top = np.zeros((2, len(slopes.lower), outputs, outputs), np.float32)
    top[0] = np.eye(outputs)
    found = pulled_back(layers, {len(layers): [top]}, by_slopes, _OnSigns())
    rises, falls = np.zeros((*top.shape[:-1], len(inputs))) if found is None else found[..., inputs]
    return np.where(falls > 0, -np.inf, 0.0), np.where(rises > 0, np.inf, 0.0)


class _Pass:
    """One backward pass of intervals, for slopes of shape (case, neuron).

    Each case has a row for each output, and then one for each followed neuron. An output's coefficients are its own
    row, plus each further row times at most its entry of `scales`.
    """

    def __init__(self, layers: Layers, least: Array, most: Array, followed: int, widest: int) -> None:
        self.layers, self.least, self.most = layers, least, most
        starts = np.cumsum([0, *(layer.size for layer in layers[:-1])]).tolist()
        self.spans = list(map(slice, starts[:-1], starts[1:]))
        self.outputs = self.rows = self.layers[-1].size
        self.followed = dict[int, tuple[Array, Array]]()  # by layer: the neurons, and their rows
        for k in range(len(self.spans))[::-1][:followed]:
            neurons = np.flatnonzero(np.any(least[:, self.spans[k]] != most[:, self.spans[k]], axis=0))
            self.followed[k] = neurons, self.rows + np.arange(len(neurons))
            self.rows += len(neurons)
        require_memory(_BYTES_PER_ENTRY * len(least) * self.rows * widest, "the Jacobian", "ask for fewer outputs")
        self.scales = np.zeros((len(least), self.outputs, self.rows - self.outputs))

    def entries(self, inputs: Array) -> Interval:
        top = Interval(np.tile(np.eye(self.rows, self.outputs), (len(self.least), 1)))
        if (gradients := pulled_back(self.layers, {len(self.layers): [top]}, self._by_slopes, OnIntervals())) is None:
            return Interval(np.zeros((len(self.least), self.outputs, len(inputs))))
        return self._of_outputs(gradients, inputs)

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
        (neurons, new_rows), (middle, reach) = self.followed[k], slopes.enclosure()
        self.scales[:, :, new_rows - self.outputs] = inflate(
            reach[..., neurons] * self._of_outputs(rows, neurons).largest(), 2
        )
        passed = rows * Interval(np.broadcast_to(middle, (len(middle), self.rows, middle.shape[2])).reshape(rows.shape))
        passed.mid[self.rows * np.arange(len(middle))[:, None] + new_rows, neurons] = 1
        return passed


def _of_interval(values: Interval) -> tuple[Array, Array]:
    return add_down(values.mid, -values.radius()), add_up(values.mid, values.radius())


def _slope_ranges(nodes: NeuronBounds, tried: int) -> tuple[Array, Array]:
    """Return the least and greatest slopes, in the shape (node, pattern, neuron).

    The last neurons are tried, since their ranges lose most on the way back.
    """
    count = len(nodes.domain.lower)
    found = [layer.activation.slopes(*ends) for layer, *ends in zip(nodes.layers, nodes.lower, nodes.upper)]
    least, most = (joined((pair[side] for pair in found), (count,)).astype(float) for side in (0, 1))
    priorities = joined((np.where(high == low, 0, k + 1) for k, (low, high) in enumerate(found)), (count,))
    tried = min(tried, int(np.count_nonzero(priorities, axis=1).max()))
    return slope_patterns(least, most, priorities, tried)


def slope_patterns(least: Array, most: Array, priorities: Array, tried: int) -> tuple[Array, Array]:
    """Repeat each node's slopes for each way of putting the `tried` neurons of highest priority at an end."""
    chosen = np.argsort(-priorities.astype(int), axis=1, kind="stable")[:, None, :tried]
    takes_most = (np.arange(2**tried)[:, None] >> np.arange(tried)) % 2 == 1
    ends = np.where(takes_most, *(np.take_along_axis(slopes[:, None], chosen, axis=2) for slopes in (most, least)))
    least, most = (slopes[:, None].repeat(2**tried, axis=1) for slopes in (least, most))
    for slopes in (least, most):
        np.put_along_axis(slopes, chosen, ends, axis=2)
    return least, most
