"""The rows of the inputs in the sweeps, and their steps. Rows have the shape (item, rank, input)."""

from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.linear import Domain
from nnverify.solvers.sweeps.items import Items

_MOMENTUM = 0.6
_DAMPING = 10.0  # times a diagonal estimate of the curvature, which misses that neighbouring rows move together
_MEMORY = 0.9  # how slowly a row forgets a strong pull, which keeps its next steps short
_LEAST_PULL = 0.004  # as a share of the mean, so that no multiplier is zero
_EVEN_PULL = 0.02  # of the mean pull, which resists the steps of rows that feel almost none
_BALL_ROUNDS = 3
_WHOLE_BALL = 0.99  # a box that keeps this share of a ball's width is left out
_SMALL = 1e-30


def inner(left: Array, right: Array) -> Array:
    """Inner products over the rank."""
    return np.einsum("brn,brn->bn", left, right)


class InputRows(Items):
    """Rows x, as offsets from the domain's middle, with (x - lower e).(upper e - x) >= 0 for each input.

    On a ball, the squares of all rows also add up to at most the squared radius. `on_box` and `on_ball` are the
    multipliers of these constraints after the last step.
    """

    PER_ITEM = ("rows", "previous", "pull", "on_box", "box_average", "on_ball", "ball_average")

    def __init__(self, domain: Domain, items: int, rank: int, real: Any, random: np.random.Generator) -> None:
        self.middle, reach = domain.enclosure()
        self.free = domain.upper > domain.lower
        self.radius = None if domain.center is None else domain.radius
        self.centres = (domain.lower / 2 + domain.upper / 2 - self.middle).astype(real)
        self.halves = (domain.upper / 2 - domain.lower / 2).astype(real)
        self.is_boxed = self.radius is None or bool(np.any(self.halves < _WHOLE_BALL * reach))
        start = random.standard_normal((1, rank, len(reach))).astype(real)
        start *= self.halves / np.sqrt(inner(start, start))
        if self.radius is not None:
            start /= max(1.0, float(np.linalg.norm(start)) / (self.radius + _SMALL))
        self.rows = self.previous = start.repeat(items, axis=0)
        self.on_box = self.box_average = self.pull = np.zeros((items, len(reach)), real)
        self.on_ball = self.ball_average = np.zeros((items, 1), real)

    def average(self, rate: float) -> None:
        self.box_average = self.box_average + rate * (self.on_box - self.box_average)
        self.ball_average = self.ball_average + rate * (self.on_ball - self.ball_average)

    def step(self, gradient: Array, curvature: Array, stride: float) -> None:
        """A projected step with momentum, of about `stride` times the size of the set. It overwrites `gradient`."""
        ahead = self.rows - self.previous
        ahead *= _MOMENTUM
        ahead += self.rows
        self.previous = self.rows
        if self.radius is None:
            self.rows = self._step_in_box(ahead, gradient, curvature, stride)
        else:
            self.rows = self._step_in_ball(ahead, gradient, curvature, stride, self.radius)

    def _step_in_box(self, ahead: Array, gradient: Array, curvature: Array, stride: float) -> Array:
        squares = inner(gradient, gradient)
        lengths = np.sqrt(squares + (_LEAST_PULL**2 * squares.mean(axis=1, keepdims=True) + _SMALL))
        self.on_box = lengths / np.where(self.halves > 0, 2 * self.halves, np.inf)
        self.pull = np.maximum(lengths, _MEMORY * self.pull + (1 - _MEMORY) * lengths)
        resistance = self.pull + _EVEN_PULL * self.pull.mean(axis=1, keepdims=True)
        gradient *= (self.halves / (resistance / stride + _DAMPING * curvature * self.halves))[:, None]
        ahead += gradient
        ahead *= np.minimum(1, self.halves / (np.sqrt(inner(ahead, ahead)) + _SMALL))[:, None]
        return ahead

    def _step_in_ball(self, ahead: Array, gradient: Array, curvature: Array, stride: float, radius: float) -> Array:
        """Maximise gradient.x - stiffness |x - ahead|^2 / 2. Then x is pull / divisor, drawn into each input's box."""
        natural = np.sqrt(inner(gradient, gradient).sum(axis=1, keepdims=True)) / radius + _SMALL
        twice_ball = np.where(self.on_ball > 0, 2 * self.on_ball, natural)
        stiffness = np.maximum(twice_ball, natural / 2) / stride + _DAMPING * curvature.mean(axis=1, keepdims=True)
        pull = ahead
        pull *= stiffness[:, None]
        pull += gradient
        mean = pull[:, 0].copy()
        spread = inner(pull[:, 1:], pull[:, 1:])
        if not self.is_boxed:
            divisor = np.maximum(np.sqrt((mean * mean + spread).sum(axis=1, keepdims=True)) / radius, stiffness)
            self.on_ball = np.maximum(divisor - stiffness, _LEAST_PULL * natural) / 2
            pull /= divisor[:, None]
            return pull
        wanted = stiffness + twice_ball
        for _ in range(_BALL_ROUNDS):
            divisor = wanted
            offsets = mean / divisor - self.centres
            spreads = spread / (divisor * divisor)
            shrink = np.minimum(1, self.halves / (np.sqrt(offsets * offsets + spreads) + _SMALL))
            means = self.centres + offsets * shrink
            length = np.sqrt((means * means + spreads * shrink * shrink).sum(axis=1, keepdims=True))
            wanted = np.maximum(divisor * length / radius, stiffness + _LEAST_PULL * natural)
        self.on_ball = (wanted - stiffness) / 2
        self.on_box = divisor * (1 / np.where(shrink > 0, shrink, 1) - 1) / 2
        pull *= (shrink / divisor)[:, None]
        pull[:, 0] = means
        return pull

    def slack(self) -> Array:
        """Per item, the multipliers times what the rows leave of their constraints."""
        squares = inner(self.rows, self.rows)
        room = self.halves**2 - self.centres**2 + 2 * self.centres * self.rows[:, 0] - squares
        total = (self.on_box * room).sum(axis=1)
        return total if self.radius is None else total + self.on_ball[:, 0] * (self.radius**2 - squares.sum(axis=1))
