"""A dual solver for ReLU systems of any depth.

With z = z0 + W t + M h, maximising the Lagrangian over t leaves a quadratic in h with matrix -H, where
H = L - (L M + M'L) / 2 - L B L, L = diag(gates) and B = W diag(1 / 4a) W'. L-BFGS minimises its maximum less
eta log det H over the square roots of the multipliers. A gradient entry is the mean of its constraint when h has
covariance eta H^-1 around the maximiser.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from nnverify.arrays import Array
from nnverify.proof.multipliers.relu_program import ReluMultipliers, ReluProgram, ReluSolution
from nnverify.resources import Deadline
from nnverify.solvers.conic.lbfgs import minimise

_STEPS = 30


class _Dual:
    def __init__(self, program: ReluProgram, objective: Array) -> None:
        self.program, self.count = program, len(program.lower)
        self.offset, self.weights, self.feeding = map(np.ascontiguousarray, program.split(program.neurons))
        self.single = self.weights.astype(np.float32)
        self.gram = self.weights @ self.weights.T if program.ball else None
        self.scale = float(np.abs(objective[1:]).sum()) + 1e-100
        self.constant, self.direct, self.on_output = program.split(objective / self.scale)
        self.chord = program.upper / (program.upper - program.lower)
        self.merit = np.inf
        self.eta, self.value, self.best = (0.0, np.inf, (np.inf, np.zeros(0), np.zeros(program.inputs), 0 * self.chord))

    def parts(self, roots: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The multipliers of h (z - h) = 0, h >= 0, h >= z, the triangle, and the input set."""
        squares, count = roots * roots, self.count
        gates, above_zero, above_input, triangle = squares[: 4 * count].reshape(4, count)
        return gates, above_zero, above_input, triangle, squares[4 * count :] + 1e-14

    def __call__(self, roots: Array) -> tuple[float, Array]:
        gates, above_zero, above_input, triangle, inputs = self.parts(roots)
        quarter, on_input = 0.25 / inputs, triangle * self.chord - above_input
        if self.gram is None:
            half = self.single * np.sqrt(quarter).astype(np.float32)
            spread = (half @ half.T) * gates[:, None]
        else:
            spread = self.gram * (gates * quarter)[:, None]
        coupling = self.feeding * (gates / 2)[:, None]
        curvature = -(spread * gates + coupling + coupling.T)
        curvature.flat[:: self.count + 1] += gates
        factor, failed = lapack.dpotrf(curvature, lower=True)
        if failed or not np.isfinite(log_det := 2 * np.log(factor.diagonal()).sum()):
            return np.inf, roots
        on_t = self.direct + on_input @ self.weights
        linear = self.on_output + above_zero + above_input - triangle + on_input @ self.feeding
        linear += gates * (self.offset + self.weights @ (2 * quarter * on_t))
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        inverse = root.T @ root
        h = inverse @ linear / 2
        t = 2 * quarter * (on_t + (gates * h) @ self.weights)
        z = self.offset + self.weights @ t + self.feeding @ h
        edge = self.chord * self.program.lower
        self.value = (
            self.constant
            + on_input @ self.offset
            - triangle @ edge
            + inputs.sum()
            + (quarter * on_t) @ on_t
            + linear @ h / 2
        )
        if self.gram is None:
            whitened = (root * gates).astype(np.float32) @ self.single
            squares = t * t + 4 * self.eta * quarter**2 * np.einsum("ji,ji->i", whitened, whitened)
        else:
            squares = t @ t + 4 * self.eta * quarter * np.vdot(inverse, spread * gates)
        covariance = np.einsum("jk,jk->j", inverse, 2 * spread.T + self.feeding) - inverse.diagonal()
        means = [h * (z - h) + self.eta * covariance, h, h - z, self.chord * z - edge - h, 1 - squares]
        if self.value < self.best[0]:
            self.best = (self.value, roots, t, (h - np.maximum(z, 0)) * (gates + triangle))
        self._last = (inverse, spread, h, z, means)
        self.merit = float(self.value - self.eta * log_det)
        return self.merit, 2 * roots * np.concatenate(means)

    def steps(self, roots: Array) -> Array:
        """Per root, about one over the square root of the second derivative."""
        self(roots)
        gates, *linear, _ = self.parts(roots)
        inverse, spread, h, z, means = self._last
        response = self.feeding + 2 * spread.T  # of z to h
        pulled = response @ inverse
        hh, hz = inverse.diagonal(), pulled.diagonal()
        zz = 4 * spread.diagonal() / (gates + 1e-30) + np.einsum("jk,jk->j", pulled, response)

        def bend(on_h: Array | float, on_z: Array | float) -> Array:
            return np.abs(on_h**2 * hh + 2 * on_h * on_z * hz + on_z**2 * zz) / 2

        of_gates = bend(z - 2 * h, h) + self.eta * (hh * bend(-1, 1) + (hz - hh) ** 2 / 2)
        bends = [of_gates, bend(1, 0), bend(1, -1), bend(-1, self.chord)]
        own = [
            4 * (size + 0.05 * gates) * curve + 2 * np.abs(mean)
            for size, curve, mean in zip([gates, *linear], bends, means)
        ]
        return (np.concatenate([*own, 8 * (1 + np.abs(means[-1]))]) + 1e-12) ** -0.5

    def start(self, given: ReluMultipliers | None) -> tuple[Array, bool]:
        """Roots at which H is positive definite, and whether they came from the given multipliers."""
        if given is not None:
            # Split on_input and on_output into three multipliers that are not negative.
            spare = 1e-3 * (given.gates + given.gates.mean())
            safe = np.clip(self.chord, 1e-3, 1 - 1e-3)
            triangle = np.maximum(np.maximum(given.on_input / safe, (given.on_output - given.on_input) / (1 - safe)), 0)
            triangle = np.minimum(triangle, 10 * (np.abs(given.on_input) + np.abs(given.on_output)))
            above_input = np.maximum(triangle * self.chord - given.on_input, 0)
            above_zero = np.maximum(triangle - above_input - given.on_output, 0)
            parts = [
                given.gates + 1e-3 * spare,
                above_zero + spare,
                above_input + spare,
                triangle + spare,
                1.02 * given.inputs,
            ]
            roots = np.sqrt(np.concatenate(parts) / self.scale)
            if self(roots)[0] < np.inf:
                return roots, True
        return self._cold_start(), False

    def _cold_start(self) -> Array:
        """Multipliers of about the size of each neuron's influence, raised until H is positive definite."""
        ends = np.cumsum([0, *self.program.counts])
        influence, gates = np.abs(self.on_output), np.zeros(self.count)
        for first, stop in zip(ends[-2::-1], ends[:0:-1]):
            layer = slice(first, stop)
            influence[layer] += np.sqrt((self.chord * influence) ** 2 @ self.feeding[:, layer] ** 2)
            influence[layer] += 0.1 * influence[layer].sum() / max(1, stop - first) + 1e-9
            gates[layer] = influence[layer]
            for _ in range(100):
                coupling = (self.feeding * gates[:, None])[first:, first:]
                if not lapack.dpotrf(np.diag(1.5 * gates[first:]) - coupling - coupling.T)[1] or first == stop:
                    break
                gates[layer] *= 1.5
        inputs = np.abs(self.direct) + np.sqrt(gates**2 @ self.weights**2)
        inputs = np.array([np.linalg.norm(inputs)]) if self.program.ball else inputs + 0.05 * inputs.mean()
        roots = np.sqrt(np.concatenate([gates, *[0.2 * influence] * 3, inputs + 1e-9]))
        for _ in range(100):
            if self(roots)[0] < np.inf:
                break
            roots[4 * self.count :] *= 1.4
        roots[4 * self.count :] *= 1.2
        self(roots)
        return roots

    def solution(self) -> ReluSolution:
        value, roots, mean, gaps = self.best
        if not len(roots):
            roots = np.zeros(4 * self.count + 1)
        gates, above_zero, above_input, triangle, inputs = (part * self.scale for part in self.parts(roots))
        multipliers = ReluMultipliers(
            inputs, gates, triangle * self.chord - above_input, triangle - above_zero - above_input
        )
        return ReluSolution(multipliers, value * self.scale, mean, gaps)


def _centre(dual: _Dual, roots: Array, finished: Callable[[], bool]) -> tuple[Array, bool]:
    """A run of L-BFGS at the present eta, and whether it came to rest."""
    steps, merits = dual.steps(roots), []

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = dual(point * steps)
        return value, gradient * steps

    def stop() -> bool:
        merits.append(dual.merit)
        return finished() or (len(merits) > 4 and merits[-5] - merits[-1] < 0.004 * dual.eta * dual.count)

    return steps * minimise(scaled, roots / steps, _STEPS, stop, first_step=0.3, memory=12), len(merits) < _STEPS


def solve_barrier(
    program: ReluProgram,
    objective: Array,
    deadline: Deadline,
    goal: float | None = 0.0,
    stages: int = 30,
    start: ReluMultipliers | None = None,
) -> ReluSolution:
    """Stops once the value is below `goal`, or plainly will not get there. The program needs an input and a neuron."""
    with np.errstate(all="ignore"):
        dual = _Dual(program, objective)
        roots, warm = dual.start(start)
        target = -np.inf if goal is None else goal / dual.scale - 1e-5
        dual.eta = (0.004 if warm else 0.1) * float(np.sum(roots[4 * dual.count :] ** 2)) / dual.count

        def finished() -> bool:
            return dual.best[0] < target or deadline.passed

        values = [dual.best[0]]
        while len(values) <= stages and not finished() and np.isfinite(dual.best[0]):
            roots, rested = _centre(dual, roots, finished)
            values.append(dual.best[0])
            room = 0.5 * dual.eta * dual.count + 3 * (values[max(0, len(values) - 3)] - values[-1]) + 1e-3
            if len(values) > 3 and values[-1] - room > target > -np.inf:
                break
            dual.eta *= 0.5 if rested else 0.75
        return dual.solution()
