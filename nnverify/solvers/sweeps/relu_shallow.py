"""A low-rank solver for systems of one layer, for many objectives at once.

Each t_i is a unit row of U, the constant is e = (1, 0, ...), and z has the row Z. A term c relu(z) with c > 0 is
c (Z e + |Z|) / 2, or its chord where that is lower; the share of the chord takes projected steps. So do the g in the
bounds g z on the other terms.
"""

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.multipliers.relu_program import ReluMultipliers, ReluProgram, ReluSolution
from nnverify.resources import Deadline

_REAL = np.float32
_RANK = 6
_MOMENTUM = 0.5


class ShallowSolver:
    """Arrays are (objective, rank, input or neuron)."""

    def __init__(self, program: ReluProgram, objectives: Array) -> None:
        self.program, self.boldness = program, 0.09
        self.offset, self.weights, _ = (np.ascontiguousarray(part, _REAL) for part in program.split(program.neurons))
        self.scale = np.abs(objectives[:, 1:]).sum(axis=1) + 1e-100
        self.constant = objectives[:, 0] / self.scale
        _, self.direct, self.on_output = (
            part.astype(_REAL) for part in program.split(objectives / self.scale[:, None])
        )
        self.exact_on_output = program.split(objectives)[2]
        on, off = program.lower > -1e-100, program.upper < 1e-100  # fixed by a split
        self.convex = np.where(on | off, 0, np.maximum(self.on_output, 0))
        concave = self.on_output - self.convex
        self.floor = np.where(off, -np.inf, concave).astype(_REAL)
        self.ceiling = np.where(on & ~off, np.inf, np.zeros_like(concave))
        self.slopes = concave * np.where(on | off, ~off, 0.5).astype(_REAL)
        self.squares = np.square(self.weights).sum(axis=1, keepdims=True) if program.ball else np.square(self.weights)
        self.chord = (program.upper / (program.upper - program.lower)).astype(_REAL)
        self.lift = (-self.chord * program.lower).astype(_REAL)
        self.shares, self.last_excess = np.zeros_like(self.slopes), np.zeros_like(self.slopes)
        start = np.random.default_rng(0).standard_normal((_RANK, program.inputs), _REAL)
        self.rows = self.previous = self._unit(np.tile(start, (len(objectives), 1, 1)))[0]
        self.last_means, self.rate = np.zeros_like(self.slopes), np.zeros_like(self.slopes)

    def keep(self, objectives: Array) -> None:
        for name, value in vars(self).items():
            if name not in ("program", "offset", "weights", "chord", "lift", "squares", "boldness"):
                setattr(self, name, value[objectives])

    def _unit(self, rows: Array) -> tuple[Array, Array]:
        squares = np.einsum("ori,ori->oi", rows, rows)
        lengths = np.sqrt(squares.sum(axis=1, keepdims=True) if self.program.ball else squares) + _REAL(1e-20)
        return rows / lengths[:, None], lengths

    def advance(self, steps: int, deadline: Deadline) -> None:
        count = len(self.rows)
        for step in range(steps):
            ahead = self.rows + _MOMENTUM * (self.rows - self.previous)
            z = (ahead.reshape(count * _RANK, -1) @ self.weights.T).reshape(count, _RANK, -1)
            z[:, 0] += self.offset
            self.means, self.lengths = z[:, 0].copy(), np.sqrt(np.einsum("orj,orj->oj", z, z)) + _REAL(1e-12)
            self.slopes = np.clip(
                self.slopes - self.rate * (2 * self.means - self.last_means), self.floor, self.ceiling
            )
            excess = (self.means + self.lengths) / 2 - self.chord * self.means - self.lift
            self.shares = np.clip(
                self.shares + self.rate / (self.convex + _REAL(1e-12)) * (2 * excess - self.last_excess), 0, 1
            )
            self.last_means, self.last_excess, straight = self.means, excess, self.convex * self.shares
            z *= ((self.convex - straight) / (2 * self.lengths))[:, None]
            z[:, 0] += (self.convex - straight) / 2 + straight * self.chord + self.slopes
            on_constant = z[:, 0] @ self.offset + straight @ self.lift
            pull = (z.reshape(count * _RANK, -1) @ self.weights).reshape(count, _RANK, -1)
            pull[:, 0] += self.direct
            self.previous = self.rows
            self.rows, self.pulls = self._unit(pull)
            if step % 8 == 0:  # a share of the Newton step, whose curvature is how far U gives way to one slope
                self.rate = self.boldness / (
                    (1 / (self.pulls + 0.3 * self.pulls.mean(axis=1, keepdims=True))) @ self.squares.T + _REAL(1e-12)
                )
            if deadline.passed:
                break
        self.boldness *= 0.75  # neurons that move together can make the steps oscillate
        self.values = self.constant + on_constant + self.pulls.sum(axis=1)

    def estimates(self) -> Array:
        """What the bounds will be if the factors have converged."""
        return self.values * self.scale

    def solution(self, k: int, spare: float) -> ReluSolution:
        """The multipliers of objective k, with `spare` of its value spent on making them feasible."""
        scale, pulls, convex = self.scale[k], self.pulls[k].astype(float), self.convex[k] > 0
        padded = pulls + spare / scale * (pulls + 0.3 * pulls.mean()) / (1.3 * pulls.sum()) * 2
        gates = self.convex[k] * (1 - self.shares[k]) / self.lengths[k].astype(float)
        linear = self.exact_on_output[k] * np.where(convex, self.shares[k], 1)
        on_input = np.where(convex, linear * self.chord, self.slopes[k] * scale)
        multipliers = ReluMultipliers(padded * scale / 2, gates * scale, on_input, linear)
        means = self.means[k]
        gaps = self.convex[k] * (
            np.minimum((means + self.lengths[k]) / 2, self.chord * means + self.lift) - np.maximum(means, 0)
        )
        # Where the mean sits on the kink of a concave term, a split separates inputs that the relaxation averages.
        gaps += (
            0.25
            * np.minimum(self.slopes[k] - self.floor[k], -self.slopes[k]).clip(0, -self.on_output[k].clip(max=0))
            * self.lengths[k]
        )
        return ReluSolution(multipliers, float(self.estimates()[k]), self.rows[k, 0].astype(float), gaps)
