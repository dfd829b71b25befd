"""From the sweeps' averaged multipliers to those that a proof takes.

The Lagrangian of the averages is only nearly concave. Three changes help, and each has a price in the bound.

Grading multiplies each layer's multipliers by one more factor 1 + padding than those of the next layer, and the
region's most. The constraints are nearly tight at the optimum, so that costs little, however wide the ranges are.
Even padding adds a square over each variable's whole range. On a large network it costs far more, and only a little is
used, for neurons that the objective hardly depends on.
Straightening replaces some of a neuron's square of z by its tangent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, joined, packed_mask
from nnverify.proof.sdp.pair_cuts import PairCutEvidence, PairMultipliers
from nnverify.proof.sdp.range_cuts import CutMultipliers, RangeCutEvidence
from nnverify.solvers.sweeps.range_cuts import CutSweeps

_PRICE_PER_SPREAD = 3.0  # measured; the spreads give a third of it, and the shift of the means gives the rest
_EVEN_SHARE = 0.12  # of a layer's mean sensitivity, which each variable is padded by beside its own
_MOST_LOAD = 0.8
_SINGLE_RANGE = 1e20


@dataclass(frozen=True)
class Padding:
    """How much the multipliers are enlarged so that the Lagrangian becomes concave.

    `graded` is the growth from layer to layer. An `even` padding of 1 about doubles every multiplier of a square.
    """

    graded: float
    even: float


class Dual:
    """The sweeps' averaged multipliers, and what it costs to pad them.

    A little grading raises the bound by about itself times `price`, and even padding by at most `even_price` times.
    The variables are the free inputs, and then each open neuron's h - slope z.
    """

    def __init__(self, sweeps: CutSweeps, scale: float | None = None) -> None:
        self.relaxation = sweeps.relaxation
        self.network = network = sweeps.network
        self.sweeps = sweeps
        self.scale = sweeps.scale if scale is None else scale
        self.terms = terms = sweeps.average_terms()
        self.box = sweeps.inputs.box_average.astype(float)
        self.ball = sweeps.inputs.on_ball[1:].astype(float)
        counts = [len(network.free), *(count for count in network.phases.counts if count)]
        self.depth = len(counts) - 1
        self._powers = np.repeat(np.arange(len(counts))[::-1] + 0.5, counts)  # of 1 + padding, for each variable

        neurons, rows = sweeps.neurons, sweeps.inputs.rows.astype(float)
        of_inputs = (self.box + self.ball) * (np.square(rows).sum(axis=(0, 2)) - np.square(rows[0, :, 0]))
        spreads = np.concatenate([of_inputs, neurons.gg / (4 * terms.gate) - terms.bend * neurons.zz])
        partial_sums = np.cumsum(spreads)[np.cumsum(counts) - 1] if len(spreads) else spreads
        self.price = _PRICE_PER_SPREAD * float(np.abs(partial_sums).sum()) * self.scale + NEAR_ZERO

    @property
    def even_price(self) -> float:
        return self._even[-1] + NEAR_ZERO

    def cost(self, padding: Padding) -> float:
        return padding.graded * self.price + padding.even * self.even_price

    def evidence(
        self, padding: Padding, allowance: float = 0.0, factorises: bool = False
    ) -> RangeCutEvidence | PairCutEvidence:
        """Return padded multipliers. Straightening may raise the bound by the `allowance` as well."""
        bends = self._straightened(allowance, is_whole=factorises and not self.sweeps.pairs)
        factors = (1 + padding.graded) ** self._powers
        multipliers = self._multipliers(padding.even, bends, factors)
        if not (pairs := self.sweeps.pairs):
            return RangeCutEvidence(multipliers)
        widths = self.relaxation.widths.astype(float).repeat(2)
        weights = factors[np.maximum(pairs.left, pairs.right) // 2] * pairs.weights
        weights = _compact(self.scale * weights / (widths[pairs.left] * widths[pairs.right]))
        return PairCutEvidence(PairMultipliers(multipliers, pairs.left, pairs.right, weights))

    @cached_property
    def _even(self) -> tuple[Array, Array, Array, float]:
        """What an even padding of 1 adds to the box's multipliers, to the gates and to `on_gap`, and its price."""
        sides, slopes = self.sweeps.sides, self.terms.slope
        # Over a neuron's range, h - slope z lies between the least and the largest of these.
        corners = np.array([np.zeros(len(slopes)), slopes * sides.depth, (1 - slopes) * sides.upper])
        low, high = corners.min(axis=0), corners.max(axis=0)
        is_split = sides.is_split > 0
        gates, reaches = np.where(is_split, 0, self.terms.gate), (high - low) / 2
        on_gates = np.where(is_split, 0, joined(_padding(gates[span], reaches[span]) for span in self.network.spans))
        halves, radius = self.relaxation.halves.astype(float), self.relaxation.radius
        on_box = _padding(self.box, halves) if radius is None else np.zeros(len(self.box))
        price = on_gates @ reaches**2 + on_box @ halves**2 + self.ball[0] * (radius or 0) ** 2
        return on_box, on_gates, on_gates * (low + high), float(price * self.scale)

    def _straightened(self, allowance: float, is_whole: bool) -> Array:
        """Return lower bends, the cheapest first, as far as the allowance goes.

        The sweeps are slow to settle in a max pooling, and leave single squares there that outweigh the gates of the
        neurons which they read. Those are cut down first. A factorisation gets a smaller matrix from each square that
        is gone altogether, so with `is_whole` the rest of the allowance goes to that.
        """
        sides, means, bends = self.sweeps.sides, self.sweeps.neurons.z_mean.astype(float), self.terms.bend.copy()
        prices = np.maximum(sides.upper - means, sides.depth + means) ** 2 * self.scale
        for most in [self._bearable_bends(), np.zeros(len(bends))][: 1 + is_whole]:
            excessive = np.flatnonzero(bends > most)
            costs = (bends - most)[excessive] * prices[excessive]
            order = np.argsort(costs)
            chosen = order[np.cumsum(costs[order]) <= allowance]
            bends[excessive[chosen]], allowance = most[excessive[chosen]], allowance - costs[chosen].sum()
        return bends

    def _bearable_bends(self) -> Array:
        """Return for each neuron of a max pooling the largest bend that the gates of its inputs can outweigh."""
        network, softness = self.network, dict[int, Array]()
        most = np.full(len(network.columns), np.inf)
        for k, (layer, neurons, span) in enumerate(zip(network.pruned.layers, network.open, network.spans)):
            if network.pruned.original[k].selection and (read := softness.keys() & layer.weights.keys()):
                most[span] = _MOST_LOAD / sum(layer.sizes[s].forward(softness[s])[neurons] for s in read)
            if len(neurons):
                softness[k + 1] = np.zeros(layer.size)
                softness[k + 1][neurons] = 1 / self.terms.gate[span]
        return most

    def _multipliers(self, even: float, bends: Array, factors: Array) -> CutMultipliers:
        terms, (on_box, on_gates, on_gaps, _) = self.terms, self._even
        on_region, on_neurons = self.scale * factors[0], self.scale * factors[len(self.box) :]
        tangents = 2 * (terms.bend - bends) * self.sweeps.neurons.z_mean
        return CutMultipliers(
            box=_compact(on_region * (self.box + even * on_box) if self.relaxation.has_box else np.zeros(0)),
            ball=_compact(on_region * (1 + even) * self.ball),
            slopes=_compact(terms.slope),
            gates=_compact(on_neurons * (terms.gate + even * on_gates)),
            bends=_compact(on_neurons * bends),
            on_gaps=_compact(on_neurons * (terms.on_gap + even * on_gaps)),
            on_inputs=_compact(on_neurons * (terms.on_input + tangents)),
            neurons=packed_mask(joined(self.network.phases.unstable)) if self.relaxation.is_partial else None,
        )


def _padding(multipliers: Array, halves: Array) -> Array:
    """Return an even padding of 1, for the multipliers of the squares of variables with these half widths."""
    sensitivities = multipliers * halves**2
    return (sensitivities + _EVEN_SHARE * sensitivities.sum() / max(1, len(sensitivities))) / halves**2


def _compact(values: Array) -> Array:
    """Return the values in single precision if it holds them, since that halves a certificate."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    largest = np.abs(values).max(initial=0)
    return values.astype(np.float32) if largest == 0 or 1 / _SINGLE_RANGE < largest < _SINGLE_RANGE else values
