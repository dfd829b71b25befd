"""Shor's relaxation of the largest output of a ReLU system, as its two special solvers see it."""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array


@dataclass(frozen=True)
class ReluProgram:
    """z = neurons @ (1, t, h) lies in [lower, upper], h = relu(z), and t is in the unit box or ball.

    `counts` has the number of neurons per layer; a neuron depends on earlier layers only.
    """

    inputs: int
    ball: bool
    neurons: Array
    lower: Array
    upper: Array
    counts: tuple[int, ...]

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """The coefficients of 1, t and h."""
        return rows[..., 0], rows[..., 1 : 1 + self.inputs], rows[..., 1 + self.inputs :]

    @property
    def is_shallow(self) -> bool:
        return not self.split(self.neurons)[2].any()


@dataclass(frozen=True)
class ReluMultipliers:
    """Added to the objective: inputs (1 - t^2) + gates h (z - h) + on_input z - on_output h + a constant.

    The constant is the least that keeps the last part from being negative. A ball has one multiplier in `inputs`.
    """

    inputs: Array
    gates: Array
    on_input: Array
    on_output: Array

    def packed(self) -> Array:
        return np.concatenate([self.gates, self.on_input, self.on_output, self.inputs])

    @classmethod
    def unpacked(cls, values: Array, neurons: int) -> "ReluMultipliers":
        gates, on_input, on_output, inputs = np.split(values, neurons * np.arange(1, 4))
        return cls(inputs, gates, on_input, on_output)


@dataclass(frozen=True)
class ReluSolution:
    """`estimate` is unproved. `mean` is the relaxation's mean of t, and `gaps` how far each h is from relu(z)."""

    multipliers: ReluMultipliers
    estimate: float
    mean: Array
    gaps: Array
