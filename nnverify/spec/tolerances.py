"""The goal of a regression: every output stays within a tolerance of its target."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval, add_down, add_up, down, up
from nnverify.arrays import Array
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.proof.points import output_ranges


@dataclass(frozen=True, eq=False)
class Near:
    """A regression target between `low` and `high`. They differ where it is the model's own prediction."""

    low: Array
    high: Array
    tolerance: float

    def layers(self, network: Network) -> list[Affine]:
        """Return layers whose outputs are all negative where the goal is met."""
        outputs = sparse.eye_array(network.output_size, format="csr")
        *hidden, last = network.observed(sparse.vstack([outputs, -outputs]))
        shifts = add_up(np.concatenate([-self.low, self.high]), -down(self.tolerance))
        return [*hidden, Affine(last.weights, last.bias + Interval(shifts))]

    def is_missed_by(self, lower: Array, upper: Array) -> bool:
        """Return whether all outputs between these bounds miss the goal."""
        excess = np.maximum(add_down(lower, -self.high), add_down(self.low, -upper))
        return bool(np.any(excess > up(self.tolerance)))

    def is_missed_at(self, network: Network, point: Array, arithmetic: Arithmetic = FLOATS) -> bool:
        return self.is_missed_by(*output_ranges(network.layers, point, arithmetic))


def near_goals(
    network: Network, points: Array, targets: Array | None, tolerance: float, arithmetic: Arithmetic
) -> list[Near]:
    if not 0 < tolerance < np.inf or (targets is not None and targets.shape != (len(points), network.output_size)):
        raise ValueError("its tolerance is not positive, or its targets do not fit the model")
    if targets is not None:
        return [Near(target, target, tolerance) for target in targets.astype(float)]
    return [Near(*output_ranges(network.layers, point, arithmetic), tolerance) for point in points]
