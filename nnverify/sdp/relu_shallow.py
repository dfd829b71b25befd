"""A low-rank solver for systems of one layer, for many objectives at once.

Each t_i is a unit row of U, the constant is e = (1, 0, ...), and z has the row Z. A term c relu(z) with c > 0 is
c (Z e + |Z|) / 2. The other terms are bounded by g z, and g takes projected steps.
"""

import numpy as np

from nnverify.arrays import Array
from nnverify.resources import Deadline
from nnverify.sdp.relu_program import ReluMultipliers, ReluProgram, ReluSolution

_REAL = np.float32
_RANK = 6
_MOMENTUM = 0.5


class ShallowSolver:
    """Arrays are (objective, rank, input or neuron)."""

    def __init__(self, program: ReluProgram, objectives: Array) -> None:
        self.program = program
        self.offset, self.weights, _ = (np.ascontiguousarray(part, _REAL) for part in program.split(program.neurons))
        self.scale = np.abs(objectives[:, 1:]).sum(axis=1) + 1e-100
        self.constant = objectives[:, 0] / self.scale
        _, self.direct, self.on_output = (part.astype(_REAL) for part in program.split(objectives / self.scale[:, None]))
        self.exact_on_output = program.split(objectives)[2]
        on, off = program.lower > -1e-100, program.upper < 1e-100  # fixed by a split
        self.convex = np.where(on | off, 0, np.maximum(self.on_output, 0))
        concave = self.on_output - self.convex
        self.floor = np.where(off, -np.inf, concave).astype(_REAL)
        self.ceiling = np.where(on & ~off, np.inf, np.zeros_like(concave))
        self.slopes = concave * np.where(on | off, ~off, 0.5).astype(_REAL)
        reach = np.linalg.norm(self.weights, axis=1) * (1 if program.ball else np.sqrt(program.inputs)) + 1e-20
        typical = np.abs(self.on_output).mean(axis=1, keepdims=True) if len(reach) else 0
        self.rate = (np.where(on | off, typical, -concave) / reach).astype(_REAL)
        start = np.random.default_rng(0).standard_normal((_RANK, program.inputs), _REAL)
        self.rows = self.previous = self._unit(np.tile(start, (len(objectives), 1, 1)))[0]
        self.last_means = np.zeros_like(self.slopes)

    def keep(self, objectives: Array) -> None:
        for name, value in vars(self).items():
            if name not in ("program", "offset", "weights"):
                setattr(self, name, value[objectives])

    def _unit(self, rows: Array) -> tuple[Array, Array]:
        squares = np.einsum("ori,ori->oi", rows, rows)
        lengths = np.sqrt(squares.sum(axis=1, keepdims=True) if self.program.ball else squares) + _REAL(1e-20)
        return rows / lengths[:, None], lengths

    def advance(self, steps: int, deadline: Deadline) -> None:
        count = len(self.rows)
        for _ in range(steps):
            ahead = self.rows + _MOMENTUM * (self.rows - self.previous)
            z = (ahead.reshape(count * _RANK, -1) @ self.weights.T).reshape(count, _RANK, -1)
            z[:, 0] += self.offset
            self.means, self.lengths = z[:, 0].copy(), np.sqrt(np.einsum("orj,orj->oj", z, z)) + _REAL(1e-12)
            self.slopes = np.clip(self.slopes - self.rate * (2 * self.means - self.last_means), self.floor, self.ceiling)
            self.last_means = self.means
            z *= (self.convex / (2 * self.lengths))[:, None]
            z[:, 0] += self.convex / 2 + self.slopes
            on_constant = z[:, 0] @ self.offset
            pull = (z.reshape(count * _RANK, -1) @ self.weights).reshape(count, _RANK, -1)
            pull[:, 0] += self.direct
            self.previous = self.rows
            self.rows, self.pulls = self._unit(pull)
            if deadline.passed:
                break
        self.values = self.constant + on_constant + self.pulls.sum(axis=1)

    def estimates(self) -> Array:
        """What the bounds will be if the factors have converged."""
        return self.values * self.scale

    def solution(self, k: int, spare: float) -> ReluSolution:
        """The multipliers of objective k, with `spare` of its value spent on making them feasible."""
        scale, pulls, convex = self.scale[k], self.pulls[k].astype(float), self.convex[k] > 0
        padded = pulls + spare / scale * (pulls + 0.3 * pulls.mean()) / (1.3 * pulls.sum()) * 2
        gates = self.convex[k] / self.lengths[k].astype(float)
        linear = np.where(convex, 0, self.exact_on_output[k])
        multipliers = ReluMultipliers(padded * scale / 2, gates * scale, self.slopes[k] * scale, linear)
        gaps = self.convex[k] * (self.lengths[k] - np.abs(self.means[k])) / 2
        return ReluSolution(multipliers, float(self.estimates()[k]), self.rows[k, 0].astype(float), gaps)
