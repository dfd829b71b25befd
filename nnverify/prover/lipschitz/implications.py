"""Derive further phases from those that branch and bound has fixed.

A neuron's rare phase is the one that it does not have at the region's centre. Many neurons take it only in one corner
of the region, each in a different one, but LipSDP lets all of them take it at once. Once one neuron is fixed to its
rare phase, a semidefinite bound on a sum of two pre-activations shows which others cannot be in theirs.
"""

from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.tree import Implication, relu_number
from nnverify.prover.lipschitz.presolve import rare_signs
from nnverify.prover.ranges import RowBounds
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.gates import Sensitivities
from nnverify.solvers.sweeps.range_cuts import CutRelaxation
from nnverify.solvers.sweeps.settling import ROUNDS

_MOST_ROWS = 100
_LEAST_GAIN = 1e-3  # of the layer's sum
_OLDER_WEIGHT = 0.5  # of the neurons that were put in their rare phases before the last
_BONUS_WEIGHT = 3.0
_RARITY_POWER = 4
_ROUNDS = ROUNDS[:5]


def implication_layer(problem: LipschitzProblem) -> int | None:
    """Return the layer in which to look for implications, or None.

    It is the second with unstable neurons: the first whose pre-activation bounds are not exact, and the cheapest such
    layer to bound.
    """
    layers = np.flatnonzero(problem.phases.counts).tolist()
    return layers[1] if problem.pinned and len(layers) > 1 else None


def implication_work(problem: LipschitzProblem, layer: int) -> float:
    assert problem.bounds is not None
    rows = min(problem.phases.counts[layer], _MOST_ROWS)
    return costs.implications(costs.NetworkSize.of_ranges(problem.bounds.first(layer)), rows)


@dataclass(frozen=True)
class Implications:
    """What the search for implications knows about each neuron of `layer`.

    `signs` is the sign of its rare phase. `travel` estimates how far its pre-activation can move that way from its
    value at the centre. `rarity` is the share of that distance that lies before zero, so it is near 1 if the neuron
    barely reaches its rare phase.
    """

    passes: Passes
    layer: int
    neurons: slice  # the layer's place among all neurons of the network
    signs: Array
    travel: Array
    rarity: Array

    @classmethod
    def of(cls, problem: LipschitzProblem, passes: Passes, layer: int, deadline: Deadline) -> "Implications":
        assert problem.bounds is not None
        signs, distance = rare_signs(problem.bounds, layer)
        unstable = np.flatnonzero(problem.phases.unstable[layer])
        beyond = np.zeros(len(signs))
        rows = problem.layers[layer].signed(unstable, signs[unstable])
        relaxation = CutRelaxation(passes, problem.bounds.first(layer), rows)
        for row, neuron in enumerate(unstable):
            (sweeps := relaxation.sweeps(row)).run(_ROUNDS[0].sweeps, deadline)
            beyond[neuron] = np.nan_to_num(max(sweeps.estimate, 0), posinf=0)
        travel = distance + beyond + NEAR_ZERO
        first = relu_number(problem, layer, 0)
        return cls(passes, layer, slice(first, first + len(signs)), signs, travel, distance / travel)

    def _gains(self, sensitivities: Sensitivities) -> Array:
        """Return how far the relaxation's value would fall without the rare phase of each neuron of the layer."""
        return (
            np.nan_to_num(sensitivities.lengths[self.neurons] + self.signs * sensitivities.agreements[self.neurons]) / 2
        )

    def branching_bonus(self, sensitivities: Sensitivities) -> Array:
        """Return a bonus to the branching score of each neuron of the network.

        A split lowers the bounds of both children if the relaxation gains much from the rare phase, and that phase is
        very rare.
        """
        result = np.zeros(len(sensitivities.lengths))
        result[self.neurons] = _BONUS_WEIGHT * self._gains(sensitivities) * self.rarity**_RARITY_POWER
        return result

    def at(self, node: LipschitzProblem, sensitivities: Sensitivities, deadline: Deadline) -> Implication | None:
        """Prove which phases follow, if the node's last split has put a neuron in its rare phase. Else return None."""
        assert node.bounds is not None
        fixed = [(neuron - self.neurons.start, side) for neuron, side in node.fixed]
        rare = [place for place, side in fixed if 0 <= place < len(self.signs) and side == self.signs[place]]
        gains = np.where(node.phases.unstable[self.layer], self._gains(sensitivities), 0)
        neurons = np.argsort(-gains)[: min(_MOST_ROWS, np.count_nonzero(gains > _LEAST_GAIN * gains.sum()))]
        if not rare or rare[-1] != fixed[-1][0] or not len(neurons):
            return None
        shares = np.append(np.full(len(rare) - 1, _OLDER_WEIGHT), 1.0) / self.travel[rare]
        weights = np.outer(self.travel[neurons], shares)
        tried = Implication(self.layer, np.array(rare), neurons, self.signs[neurons], weights, multipliers=())
        rows = tried.rows(node)
        earlier = node.bounds.first(self.layer)

        found = RowBounds(self.passes, earlier, rows).signs(deadline, _ROUNDS)
        proved = {
            row: result.multipliers for row, result in enumerate(found) if result.multipliers and result.bound < 0
        }
        if not (kept := list(proved)):
            return None
        return replace(
            tried,
            neurons=neurons[kept],
            signs=tried.signs[kept],
            weights=weights[kept],
            multipliers=tuple(proved.values()),
        )
