"""Lipschitz bounds after a final operator: which scores to bound first, and where the real outputs are steep."""

import numpy as np
from scipy.special import expit, softmax

from nnverify.arrays import Array, row_norms, unit_rows
from nnverify.deadlines import Deadline
from nnverify.network.final import GROUPED, Final
from nnverify.network.graph import Network
from nnverify.network.norms import Norms
from nnverify.network.regions import Region
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.questions.lipschitz.targets import Targets
from nnverify.solvers.passes import Passes
from nnverify.spec.chain_rule import score_targets
from nnverify.spec.lipschitz_witnesses import proved_slope
from nnverify.spec.targets import Target, Witness, target_rows

_SHIFTS = np.outer([-1, 1], 2.0 ** np.arange(-3, 13)).ravel()  # by which a line search moves a score
_LINE_SEARCHES = 4
_POWER_STEPS = 8
MOST_STARTS = 6
_JITTERS = (0, 1e-9, -1e-9, 1e-5, -1e-5)  # relative
_DIFFERENCE = 1e-4  # the step of the central differences through the final operator


def score_groups(final: Final, scores: int, asked: list[Targets], has_l2_outputs: bool) -> list[Targets]:
    """Return the targets among the scores whose bounds give those of the `asked` targets, by the chain rule."""
    by_vector = [group for group in asked if group.joint and has_l2_outputs]
    singly = [target for group in asked if group not in by_vector for target in group.targets]
    separate = tuple(dict.fromkeys(part for target in singly for part in score_targets(final.outputs, target)))
    groups = [Targets(separate, joint=False)] if separate else []
    return [*groups, Targets.whole(scores)] if by_vector or not groups else groups


class RealSlopes:
    """The search for inputs at which the outputs after the final operator have a large slope.

    Where the scores are steep, that operator is mostly saturated. Line searches move on to where it is not.
    """

    def __init__(self, network: Network, region: Region | None, norms: Norms) -> None:
        assert network.final is not None
        self.network = network
        self.final = network.final
        self.discrete = Discrete.of(network)
        self.region = region and self.discrete.searched(region)
        self.norms = norms
        self.passes = Passes(network.layers, network.input_size)

    def witness(self, target: Target | None, starts: Array, deadline: Deadline) -> Witness:
        """Return a point with a proved slope for a target, or for the whole output vector if `target` is None."""
        points = self._inside(starts[:MOST_STARTS])
        with np.errstate(all="ignore"):
            for _ in range(0 if deadline.passed else _LINE_SEARCHES):
                points = self._best_on_lines(points, target)
            slopes, directions = self._estimates(points, target)
            best = int(np.argmax(slopes))
            direction = directions[best] if target is None else None
            for point in self._near(points[best]):
                found = Witness(0.0, point, direction)
                if (slope := proved_slope(self.network, target, found, self.norms, after_final=True)) > 0:
                    break
            return Witness(slope, point, direction)

    def _near(self, point: Array) -> Array:
        """Return the point, and then others beside it, since a point on a kink has no slope."""
        steps = np.outer(_JITTERS, np.random.default_rng(0).standard_normal(len(point))) * (np.abs(point).max() or 1)
        return self._inside(point + steps)

    def _inside(self, points: Array) -> Array:
        return self.discrete.nearest(points) if self.region is None else self.region.project(points)

    def _best_on_lines(self, points: Array, target: Target | None) -> Array:
        """Move each point along its gradient, to the largest slope that a line search finds."""
        *hidden, scores = self.passes.forward(points)
        # A saturated operator has a vanishing gradient, so the gradient is taken at scores scaled into [-1, 1].
        shrunk = scores / np.maximum(1, np.abs(scores).max(axis=1, keepdims=True))
        on_scores = unit_rows(self._pulled(shrunk, self._first_directions(len(points), target)))
        gradients = self.passes.backward(on_scores, self.passes.gates(hidden))[0]
        steps = np.nan_to_num(gradients / row_norms(gradients) ** 2, posinf=0, neginf=0)
        lines = points[:, None] + np.append(_SHIFTS, 0)[:, None] * steps[:, None]
        lines = self._inside(lines)
        slopes = self._estimates(lines.reshape(-1, points.shape[1]), target)[0].reshape(lines.shape[:2])
        return lines[np.arange(len(points)), slopes.argmax(axis=1)]

    def _first_directions(self, count: int, target: Target | None) -> Array:
        outputs = len(self.final.outputs)
        if target is not None:
            return np.tile(target_rows([target], outputs).toarray(), (count, 1))
        return np.eye(outputs)[np.arange(count) % outputs]

    def _pulled(self, scores: Array, directions: Array) -> Array:
        """Return the derivatives of `directions @ real outputs` with respect to the scores."""
        pulled, on_groups = np.zeros(scores.shape), dict[tuple[int, ...], Array]()
        used = {k: self.final.outputs[k] for k in np.flatnonzero(directions.any(axis=0)).tolist()}
        probabilities = {
            group: softmax(scores[:, group], axis=1) for group in {output.group for output in used.values()} if group
        }
        for k, output in used.items():
            weight, score = directions[:, k], scores[:, output.score]
            if output.operator == "Softmax":
                weight = weight * probabilities[output.group][:, output.group.index(output.score)]
            elif output.operator == "Sigmoid":
                weight = weight * expit(score) * expit(-score)
            elif output.operator == "Tanh":
                weight = weight * 4 * expit(2 * score) * expit(-2 * score)
            pulled[:, output.score] += output.sign * weight
            if output.operator in GROUPED:
                on_groups[output.group] = on_groups.get(output.group, 0) + weight
        for group, weight in on_groups.items():
            pulled[:, group] -= weight[:, None] * probabilities[group]
        return pulled

    def _estimates(self, points: Array, target: Target | None) -> tuple[Array, Array]:
        """Estimate the slope at each point, and the direction among the real outputs that attains it."""
        *hidden, scores = self.passes.forward(points)
        gates = self.passes.gates(hidden)
        scores = scores.astype(float)
        directions = self._first_directions(len(points), target)
        gradients = self.passes.backward(self._pulled(scores, directions), gates)[0]
        for _ in range(_POWER_STEPS if target is None and self.norms.output else 0):
            nudges = _DIFFERENCE * unit_rows(
                self.passes.forward(self.norms.steepest(gradients), gates)[-1].astype(float)
            )
            directions = unit_rows(self.final(scores + nudges) - self.final(scores - nudges))
            gradients = self.passes.backward(self._pulled(scores, directions), gates)[0]
        return np.nan_to_num(self.norms.slopes(gradients)), directions
