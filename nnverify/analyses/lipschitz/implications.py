"""Phases that follow from those that a search has fixed.

On a region, many neurons leave the phase that they have at the centre only in a corner of their own. The free
relaxation lets all of them do so at once. Once one is fixed to its rare phase, Shor's relaxation of a sum of two
pre-activations shows which others cannot join it.
"""

from dataclasses import dataclass

import numpy as np

from nnverify.analyses.tightening import rare_signs
from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.ranges import signed_rows
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.proof.condense import ReluSystem
from nnverify.resources import Deadline
from nnverify.search.semidefinite import negative_rows

_MOST_ROWS = 100
_OLDER_WEIGHT = 0.5


def implication_layer(claim: Steepness) -> int | None:
    """The second layer with unstable neurons: the last whose pre-activations the fast solver can bound."""
    layers = [k for k, mask in enumerate(claim.phases.unstable) if mask.any()]
    return layers[1] if claim.pinned and len(layers) > 1 else None


def implication_work(claim: Steepness, layer: int) -> float:
    """About the floating-point operations at one node."""
    earlier, rows = sum(int(mask.sum()) for mask in claim.phases.unstable[:layer]), claim.phases.unstable[layer].sum()
    return float(min(rows, _MOST_ROWS) * (earlier * (claim.inputs + earlier) * (1500 + 2 * earlier) + 2e7) + 2e9)


@dataclass(frozen=True)
class Implications:
    """Per neuron of `layer`: its rare sign, how far it travels that way, and the share of that before it turns."""

    layer: int
    first: int  # the number of the layer's first neuron
    signs: Array
    travel: Array
    rarity: Array

    @classmethod
    def of(cls, claim: Steepness, layer: int, deadline: Deadline) -> "Implications":
        assert claim.bounds is not None
        signs, distance = rare_signs(claim.bounds, layer)
        neurons, beyond = np.flatnonzero(claim.phases.unstable[layer]), np.zeros(len(signs))
        rows = signed_rows(claim.layers[layer], neurons, signs[neurons])
        for row, found in negative_rows(ReluSystem.of(claim.bounds.first(layer), rows), deadline, prove=False):
            beyond[neurons[row]] = max(0.0, found.estimate)
        travel = distance + beyond + 1e-100
        return cls(layer, sum(earlier.size for earlier in claim.layers[:layer]), signs, travel, distance / travel)

    def gains(self, stakes: Array, agreements: Array) -> Array:
        """Per neuron of the layer, what the relaxation would lose without its rare phase."""
        own = slice(self.first, self.first + len(self.signs))
        return np.nan_to_num(stakes[own] + self.signs * agreements[own]) / 2

    def promise(self, stakes: Array, agreements: Array) -> Array:
        """Per neuron of the network: a cut lowers both sides if its rare phase is both wanted and very rare."""
        result = np.zeros(len(stakes))
        result[self.first : self.first + len(self.signs)] = 3 * self.gains(stakes, agreements) * self.rarity**4
        return result

    def step(self, node: Steepness, stakes: Array, agreements: Array, deadline: Deadline) -> Evidence | None:
        """For `Steepness.implied`, if the node's last cut has put a neuron in its rare phase."""
        assert node.bounds is not None
        fixed = [(neuron - self.first, side) for neuron, side in node.fixed]
        rare = [place for place, side in fixed if 0 <= place < len(self.signs) and side == self.signs[place]]
        gains = self.gains(stakes, agreements) * node.phases.unstable[self.layer]
        neurons = np.argsort(-gains)[: min(_MOST_ROWS, np.count_nonzero(gains > 1e-3 * gains.sum()))]
        if not rare or rare[-1] != fixed[-1][0] or not len(neurons):
            return None
        shares = np.append(np.full(len(rare) - 1, _OLDER_WEIGHT), 1.0) / self.travel[rare]
        step = {
            "layer": self.layer,
            "given": np.array(rare),
            "neurons": neurons,
            "signs": self.signs[neurons],
            "weights": np.outer(self.travel[neurons], shares),
        }
        found = dict(negative_rows(node.conflicts(step), deadline, prove=False))
        rows = [row for row, result in found.items() if result.estimate < 0]
        kept = {key: np.asarray(step[key])[rows] for key in ("neurons", "signs", "weights")}
        return step | kept | {"multipliers": np.array([found[row].multipliers for row in rows])} if rows else None
