"""From the sweeps' averaged multipliers to those that a proof takes.

The Lagrangian of the averages is only nearly concave. Padding makes it more so, at a price in the bound. Straightening
takes the square of z out of a neuron's term, which also has a price, and leaves the proof a smaller matrix.
"""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.proof.multipliers.range_cuts import CutMultipliers
from nnverify.solvers.sweeps.input_rows import InputRows
from nnverify.solvers.sweeps.neurons import Neurons

_EVEN_SHARE = 0.12  # of a layer's mean stake, which each of its variables is padded by beside its own
_SINGLE_RANGE = 1e20


class Dual:
    """Of one item. A padding of 1 about doubles every multiplier of a square, and raises the bound by `price`."""

    def __init__(self, inputs: InputRows, layers: Sequence[Neurons], item: int, scale: float) -> None:
        own = [neurons[np.array([item])] for neurons in layers]
        terms = [neurons.terms(neurons.averages.astype(float)) for neurons in own]
        self.scale = scale
        self.slopes = joined(t.slope[0] for t in terms)
        self.gates = joined(t.gate[0] for t in terms)
        self.bends = joined(t.bend[0] for t in terms)
        self.on_gaps = joined(t.on_gap[0] for t in terms)
        self.on_inputs = joined(t.on_input[0] for t in terms)
        self.means = joined(n.z[0, 0] for n in own)
        upper = joined(n.upper[0] for n in own)
        depth = joined(n.depth[0] for n in own)
        self.straightening = np.abs(self.bends) * np.maximum(upper - self.means, depth + self.means) ** 2 * scale

        # Over a neuron's range, h - slope z lies between the least and the largest of these.
        corners = np.array([np.zeros(len(upper)), self.slopes * depth, (1 - self.slopes) * upper])
        low, high = corners.min(axis=0), corners.max(axis=0)
        ends = np.cumsum([neurons.goal.shape[1] for neurons in own], dtype=int)[:-1]
        is_split = joined(n.is_split[0] for n in own) > 0
        gates = np.split(np.where(is_split, 0, self.gates), ends)
        self.gate_padding = np.where(is_split, 0, joined(map(_padding, gates, np.split((high - low) / 2, ends))))
        self.gap_padding = self.gate_padding * (low + high)
        price = self.gate_padding @ ((high - low) / 2) ** 2

        halves = inputs.halves[inputs.free].astype(float)
        self.box = inputs.box_average[item, inputs.free].astype(float) if inputs.is_boxed else np.zeros(0)
        self.ball = inputs.ball_average[item].astype(float)
        if inputs.radius is None:
            self.box_padding = _padding(self.box, halves)
            price += self.box_padding @ halves**2
        else:
            self.box_padding = np.zeros(len(self.box))
            price += self.ball[0] * inputs.radius**2
        self.price = float(price * scale)

    def multipliers(self, padding: float, allowance: float = 0.0) -> CutMultipliers:
        """As many neurons are straightened as raise the bound by at most `allowance`."""
        convex = np.flatnonzero(self.bends > 0)  # the others help to keep the Lagrangian concave
        order = convex[np.argsort(self.straightening[convex])]
        straight = order[np.cumsum(self.straightening[order]) <= allowance]
        bends = self.bends.copy()
        on_inputs = self.on_inputs.copy()
        on_inputs[straight] += 2 * bends[straight] * self.means[straight]  # the tangent at the mean
        bends[straight] = 0
        return CutMultipliers(
            box=_compact(self.scale * (self.box + padding * self.box_padding)),
            ball=_compact(self.scale * (1 + padding) * self.ball),
            slopes=_compact(self.slopes),
            gates=_compact(self.scale * (self.gates + padding * self.gate_padding)),
            bends=_compact(self.scale * bends),
            on_gaps=_compact(self.scale * (self.on_gaps + padding * self.gap_padding)),
            on_inputs=_compact(self.scale * on_inputs),
        )


def _padding(multipliers: Array, halves: Array) -> Array:
    """For the multipliers of the squares of variables with these half widths."""
    stakes = multipliers * halves**2
    return (stakes + _EVEN_SHARE * stakes.sum() / max(1, len(stakes))) / halves**2


def _compact(values: Array) -> Array:
    """Single precision halves a certificate."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    largest = np.abs(values).max(initial=0)
    return values.astype(np.float32) if largest == 0 or 1 / _SINGLE_RANGE < largest < _SINGLE_RANGE else values
