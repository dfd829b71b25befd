"""The maximum over all u of linear.u - |u|^2 + y'Q y, where y = u + offsets + N y holds up to some noise.

The Lanczos test shows that the function is concave, with a Hessian of at most -2 mu. Meanwhile its lane 0 runs
conjugate gradients towards the maximiser. At any point with the gradient g, the maximum is at most the value plus
|g|^2 / (4 mu). Part 5 of the argument in `docs/guarantees.md` derives the allowance for rounding.
"""

from dataclasses import dataclass

import numpy as np

from nnverify.arithmetic.rounding import gamma, inflate, sum_up
from nnverify.arrays import Array
from nnverify.proof.concavity.circuit import Circuit, Pass
from nnverify.proof.concavity.lanczos import Lanczos, Trial


@dataclass(frozen=True)
class CircuitQuadratic:
    """`offsets` and `noise` have an entry for each slot, which is zero for the variables.

    `length` is about that of a typical u. It only helps to choose the scales.
    """

    circuit: Circuit
    linear: Array
    offsets: Array
    noise: Array
    length: float


@dataclass(frozen=True)
class Tested:
    """`bound` is proved, or infinite. The maximum is at least about `estimate`, which is infinite without concavity."""

    bound: float
    estimate: float
    steps: int


class _ConjugateGradients:
    """The maximiser within the Krylov space of lane 0, with the `rise` of the function there and its `residual`."""

    def __init__(self, lanczos: Lanczos) -> None:
        self.lanczos = lanczos
        self.point, self._direction = np.zeros((2, len(lanczos.vectors)))
        self.rise, self.residual, self._ratio = 0.0, lanczos.first_lengths[0], 0.0

    def step(self) -> None:
        self._direction *= -self._ratio
        self._direction += self.lanczos.vectors[:, 0]
        loss = self._ratio * self.lanczos.beta[0]
        self.lanczos.step()
        pivot = self.lanczos.alpha[0] - loss if self._direction.any() else 1.0  # zero may be the maximiser
        self.point += self.residual / pivot * self._direction
        self.rise += self.residual**2 / pivot if pivot > 0 else np.inf
        self._ratio = self.lanczos.beta[0] / pivot
        self.residual *= -self._ratio


def tested_maximum(quadratic: CircuitQuadratic, ceiling: float, tolerance: float, trial: Trial) -> Tested:
    """Bound the maximum, to within about `tolerance`. The test gives up once it sees a value above `ceiling`."""
    random, count = np.random.default_rng(trial.seed), quadratic.circuit.variables
    passes = Pass(quadratic.circuit, (np.abs(quadratic.offsets) + quadratic.noise) / quadratic.length)
    gain = passes.measured_gain(random, quadratic.offsets)
    adjoints = passes.rows[passes.slots :, 0]
    at_zero = quadratic.offsets @ adjoints
    error = trial.caution * (passes.length_of(quadratic.noise) + passes.slip * passes.lengths[0])
    lanczos = Lanczos(passes, gain, random, quadratic.linear / 2 + adjoints[:count], trial.caution)
    ascent = _ConjugateGradients(lanczos)
    while lanczos.steps < trial.most_steps and not trial.is_stopped():
        ascent.step()
        if not lanczos.most_provable > 0:
            return Tested(np.inf, np.inf, lanczos.steps)
        allowed = min(tolerance, (ceiling - at_zero - ascent.rise) / 2)
        if not (lanczos.reach * error) ** 2 < allowed * lanczos.most_provable:
            break
        if (abs(ascent.residual) + lanczos.reach * error) ** 2 < allowed * (curvature := lanczos.least_eigenvalue):
            bound = _bound_from(quadratic, lanczos, ascent.point, curvature)
            return Tested(bound, at_zero + ascent.rise, lanczos.steps)
    return Tested(np.inf, at_zero + ascent.rise, lanczos.steps)


def _bound_from(quadratic: CircuitQuadratic, lanczos: Lanczos, point: Array, curvature: float) -> float:
    """Expand the function about this point. The computed pass is exact for injections within `error` of the true."""
    passes, count = lanczos.passes, len(point)
    passes.rows[: passes.slots, 0], passes.rows[passes.slots :, 0] = quadratic.offsets, 0
    passes.rows[:count, 0] = point
    passes.run()
    size = passes.lengths[0]
    adjoints = passes.rows[passes.slots :, 0]
    error = lanczos.caution * inflate(passes.length_of(quadratic.noise) + passes.slip * size, 4)

    gradient = quadratic.linear + 2 * (adjoints[:count] - point)
    magnitudes = np.abs(quadratic.linear) + 2 * (np.abs(adjoints[:count]) + np.abs(point))
    slope = np.abs(gradient) + gamma(2) * magnitudes
    slope = inflate(np.sqrt(inflate(slope @ slope, count + 4)) + 2 * lanczos.reach * error, 4)
    value = point @ (quadratic.linear - point + adjoints[:count]), quadratic.offsets @ adjoints
    rounding = gamma(passes.slots) * (np.abs(point) @ magnitudes + np.abs(quadratic.offsets) @ np.abs(adjoints))
    rest = rounding + error * (3 * size + lanczos.gain * error) + slope * slope / (4 * curvature)
    return sum_up(*value, inflate(rest, passes.slots + 8))
