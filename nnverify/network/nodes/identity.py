"""The activation of a layer that only gives its values a source of their own, so that they are computed once."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, gamma, inflate, up
from nnverify.arrays import Array, row_dots
from nnverify.network.nodes.activation import Activation


@dataclass(frozen=True)
class Identity(Activation):
    name: ClassVar = "identity"
    is_linear: ClassVar = True
    is_pooling_input: ClassVar[bool] = True
    is_piecewise_linear: ClassVar = True

    def __call__(self, z: Array) -> Array:
        return z

    def derivative(self, z: Array) -> Array:
        return np.ones(z.shape, bool)

    def exact(self, z: Any) -> Any:
        return z

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return lower, upper

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.ones(lower.shape), np.ones(upper.shape)

    def gap(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        excess, terms = on_output - on_input, lower.shape[-1]
        size = row_dots(np.abs(excess), np.maximum(-lower, upper))
        return up(np.maximum(excess * lower, excess * upper).sum(axis=-1) + inflate(gamma(terms + 2) * size, terms))

    def line_slopes(self, on_output: Array, shares: Array, lower: Array, upper: Array) -> Array:
        return np.ones(1)

    def crown_lines(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        return np.ones(lower.shape), np.ones(lower.shape), np.zeros(lower.shape)

    def through_crown_lines(self, on_output: Array, lower: Array, upper: Array, owner: Any) -> tuple[Array, Array]:
        return on_output, np.zeros(len(on_output))

    def strip(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        return np.ones(lower.shape), np.zeros(lower.shape), np.zeros(lower.shape)

    def near(self, z: Interval, varies: Array) -> tuple[Interval, Interval]:
        return z, Interval(np.where(varies, 1.0, 0.0))


IDENTITY = Identity()
