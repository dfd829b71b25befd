"""From the sweeps' averaged multipliers to those that a proof takes.

The Lagrangian of the averages is only nearly concave. Padding makes it more so, at a price in the bound, and a probe
finds how much it needs. Straightening takes the square of z out of a neuron's term, which also has a price, and leaves
the proof a smaller matrix.
"""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from nnverify.arrays import Array, joined, packed_mask
from nnverify.certificates.evidence.cuts import CutEvidence
from nnverify.certificates.evidence.pairs import PairEvidence
from nnverify.certificates.evidence.rows import RowMultipliers
from nnverify.proof.multipliers.pair_cuts import PairMultipliers
from nnverify.proof.multipliers.range_cuts import CutMultipliers
from nnverify.solvers.kernels.library import LANES
from nnverify.solvers.sweeps.range_cuts import CutSweeps, Workspace

_EVEN_SHARE = 0.12  # of a layer's mean stake, which each of its variables is padded by beside its own
_SINGLE_RANGE = 1e20
_LIKELY_MARGIN, _LEAST_LIKELY = 1.1, 0.1
_PROBE_STEPS, _STEPS_PER_LOOK = 75, 15
_WATCHED_LANES = 4  # the lanes differ only in their start, so a few show the least eigenvalue about as well as all
_SETTLED_PROBE = 0.3  # a probe ends once a look has added less than this share of the room that is left


class Dual:
    """A padding of 1 about doubles every multiplier of a square, and raises the bound by at most `price`.

    The variables are the free inputs, and then each open neuron's h - slope z.
    """

    def __init__(self, sweeps: CutSweeps, scale: float | None = None) -> None:
        self.relaxation = relaxation = sweeps.relaxation
        self.network = network = sweeps.network
        self.sweeps = sweeps
        self.scale = sweeps.scale if scale is None else scale
        self.terms = terms = sweeps.average_terms()
        self.means = sweeps.neurons.z_mean.astype(float)
        upper, depth = sweeps.sides.upper.astype(float), sweeps.sides.depth.astype(float)
        self.straightening = np.abs(terms.bend) * np.maximum(upper - self.means, depth + self.means) ** 2 * self.scale

        # Over a neuron's range, h - slope z lies between the least and the largest of these.
        corners = np.array([np.zeros(len(upper)), terms.slope * depth, (1 - terms.slope) * upper])
        low, high = corners.min(axis=0), corners.max(axis=0)
        is_split = sweeps.sides.is_split > 0
        gates, reaches = np.where(is_split, 0, terms.gate), (high - low) / 2
        self.gate_padding = np.where(is_split, 0, joined(_padding(gates[own], reaches[own]) for own in network.spans))
        self.gap_padding = self.gate_padding * (low + high)
        price = self.gate_padding @ reaches**2

        halves = relaxation.halves.astype(float)
        self.box = sweeps.inputs.box_average.astype(float)
        self.ball = sweeps.inputs.on_ball[1:].astype(float)
        if relaxation.radius is None:
            self.box_padding = _padding(self.box, halves)
            price += self.box_padding @ halves**2
        else:
            self.box_padding = np.zeros(len(self.box))
            price += self.ball[0] * relaxation.radius**2
        if sweeps.pairs:  # they close gaps that are small beside the price, so its likely part counts
            mean_gaps = sweeps.neurons.h_mean - terms.slope * self.means
            unused = (mean_gaps - low) * (high - mean_gaps) - sweeps.neurons.gg / (2 * terms.gate) ** 2
            price = min(price, _LIKELY_MARGIN * (self.gate_padding @ np.maximum(unused, 0)) + _LEAST_LIKELY * price)
        self.price = float(price * self.scale)

    def least_padding(self, most: float) -> float:
        """About the least that makes the Lagrangian concave: an eigenvalue of its curvature, scaled by the padding.

        Lanczos steps approach it from below. They end early once it is above `most`, or will plainly stay below.
        """
        own, network = self.relaxation.kernels, self.network
        curvatures = np.concatenate([self.box + self.ball, self.terms.gate])
        paddings = np.concatenate([self.box_padding + self.ball, self.gate_padding])
        scales = np.where(paddings > 0, paddings, curvatures) ** -0.5
        arrays = [values.astype(own.real) for values in (scales, curvatures, self.terms.slope, self.terms.bend)]
        vector, before = own.aligned(self.relaxation.first_probe), own.rows(len(scales))
        values, pulls = own.rows(2, network.slots)
        work = Workspace(self.sweeps, has_room=self.sweeps.pairs is not None)
        pointers = map(own.pointer, [*arrays, vector, before, values, pulls])
        probe = own.new("Probe *", [network.pointer, *pointers, work.pairs])
        steps = min(_PROBE_STEPS, len(scales))
        diagonal, beside = np.zeros((2, steps, LANES), own.real)
        least = -np.inf
        for start in range(0, steps, _STEPS_PER_LOOK):
            end = min(start + _STEPS_PER_LOOK, steps)
            own.call.lanczos(probe, end - start, own.pointer(diagonal[start:]), own.pointer(beside[start:]))
            if not np.isfinite([diagonal, beside]).all():
                return np.inf
            lanes = zip(diagonal[:end, :_WATCHED_LANES].T.astype(float), beside[: end - 1].T.astype(float))
            earlier, least = least, -min(eigvalsh_tridiagonal(*lane, check_finite=False)[0] for lane in lanes)
            is_settled = least - earlier < _SETTLED_PROBE * (most - least) and not self.sweeps.pairs
            if least > most or is_settled:
                break
        return max(float(least), 0.0)

    def multipliers(self, padding: float, allowance: float = 0.0) -> CutMultipliers:
        """As many neurons are straightened as raise the bound by at most `allowance`."""
        terms = self.terms
        convex = np.flatnonzero(terms.bend > 0)  # the others help to keep the Lagrangian concave
        order = convex[np.argsort(self.straightening[convex])]
        straight = order[np.cumsum(self.straightening[order]) <= allowance]
        bends = terms.bend.copy()
        on_inputs = terms.on_input.copy()
        on_inputs[straight] += 2 * bends[straight] * self.means[straight]  # the tangent at the mean
        bends[straight] = 0
        box = self.box + padding * self.box_padding if self.relaxation.has_box else np.zeros(0)
        return CutMultipliers(
            box=_compact(self.scale * box),
            ball=_compact(self.scale * (1 + padding) * self.ball),
            slopes=_compact(terms.slope),
            gates=_compact(self.scale * (terms.gate + padding * self.gate_padding)),
            bends=_compact(self.scale * bends),
            on_gaps=_compact(self.scale * (terms.on_gap + padding * self.gap_padding)),
            on_inputs=_compact(self.scale * on_inputs),
            neurons=packed_mask(joined(self.network.phases.unstable)) if self.relaxation.is_partial else None,
        )

    def evidence(self, padding: float, allowance: float = 0.0) -> RowMultipliers:
        """With pair cuts, each z is in the proof's matrix anyway, so none is straightened."""
        if not (pairs := self.sweeps.pairs):
            return CutEvidence(self.multipliers(padding, allowance))
        widths = self.relaxation.widths.astype(float).repeat(2)
        weights = _compact(self.scale * pairs.weights / (widths[pairs.left] * widths[pairs.right]))
        return PairEvidence(PairMultipliers(self.multipliers(padding), pairs.left, pairs.right, weights))


def _padding(multipliers: Array, halves: Array) -> Array:
    """For the multipliers of the squares of variables with these half widths."""
    stakes = multipliers * halves**2
    return (stakes + _EVEN_SHARE * stakes.sum() / max(1, len(stakes))) / halves**2


def _compact(values: Array) -> Array:
    """Single precision halves a certificate."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    largest = np.abs(values).max(initial=0)
    return values.astype(np.float32) if largest == 0 or 1 / _SINGLE_RANGE < largest < _SINGLE_RANGE else values
