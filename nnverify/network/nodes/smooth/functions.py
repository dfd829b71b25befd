"""The smooth activations. Each takes any finite z, in single or double precision."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import add_down, add_up, up
from nnverify.arrays import Array
from nnverify.network.nodes.smooth.curve import FAR, Curve

_HALVINGS = 60
_VANISHED = 1000.0  # exp(-z) is below every float from here on


def _near(z: Array) -> Array:
    return np.clip(z, -FAR, FAR)


def _sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(-_near(z)))


def _root(function: Callable[[Array], Array], low: float, high: float) -> float:
    """Find a root by bisection, to the last digit."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if function(np.array(middle)) * function(np.array(low)) > 0 else (low, middle)
    return low


@dataclass(frozen=True)
class Sigmoid(Curve):
    name: ClassVar = "Sigmoid"
    is_never_negative: ClassVar = True
    bends = (0.0,)

    def __call__(self, z: Array) -> Array:
        return _sigmoid(z)

    def derivative(self, z: Array) -> Array:
        return _sigmoid(z) * _sigmoid(-z)


@dataclass(frozen=True)
class Tanh(Curve):
    name: ClassVar = "Tanh"
    bends = (0.0,)

    def __call__(self, z: Array) -> Array:
        return np.tanh(z)

    def derivative(self, z: Array) -> Array:
        return 1 - np.tanh(z) ** 2


@dataclass(frozen=True)
class Erf(Curve):
    name: ClassVar = "Erf"
    bends = (0.0,)

    def __call__(self, z: Array) -> Array:
        from scipy.special import erf

        return erf(z)

    def derivative(self, z: Array) -> Array:
        return 2 / math.sqrt(math.pi) * np.exp(-(_near(z) ** 2))


@dataclass(frozen=True)
class Softplus(Curve):
    name: ClassVar = "Softplus"
    is_never_negative: ClassVar = True

    def __call__(self, z: Array) -> Array:
        return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))

    def derivative(self, z: Array) -> Array:
        """Return the sigmoid, but exactly zero far below zero. A line multiplies it by z, which may be -1e38."""
        return _sigmoid(z) * (z > -_VANISHED)


@dataclass(frozen=True)
class CutSoftplus(Softplus):
    """PyTorch's Softplus. Above the threshold it is z itself, so it jumps down there."""

    threshold: float

    @property
    def jump(self) -> float:
        return 2 * math.exp(-min(self.threshold, FAR))

    def may_jump(self, lower: Array, upper: Array) -> bool:
        return not np.all((upper <= self.threshold) | (lower > self.threshold))

    def __call__(self, z: Array) -> Array:
        return np.where(z > self.threshold, z, super().__call__(z))

    def values(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = super().values(lower, upper)
        room = np.where((lower <= self.threshold) & (self.threshold <= upper), self.jump, 0)
        return add_down(low, -room), add_up(high, room)

    def slopes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = super().slopes(lower, upper)
        return low, np.where(upper < self.threshold, high, np.maximum(high, 1))

    def heights(self, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Array:
        drop = np.where(upper < self.threshold, 0, self.jump) * np.maximum(-on_output, 0)
        return up(_SOFTPLUS.heights(on_output, on_input, lower, upper) + drop)


_SOFTPLUS = Softplus()


@dataclass(frozen=True)
class Elu(Curve):
    """The exponential linear unit. With an `alpha` above 1, its slope falls at zero."""

    name: ClassVar = "ELU"
    LARGEST_ALPHA: ClassVar = 10.0  # so that its errors stay within the common allowance
    alpha: float = 1.0
    bends = (0.0,)

    def __call__(self, z: Array) -> Array:
        return np.maximum(z, 0) + self.alpha * (np.exp(np.minimum(z, 0)) - 1)

    def derivative(self, z: Array) -> Array:
        return np.where(z > 0, 1, self.alpha * np.exp(np.minimum(z, 0)))


@dataclass(frozen=True)
class Hardswish(Curve):
    """A parabola between two straight pieces."""

    name: ClassVar = "Hardswish"
    starts_convex: ClassVar = False
    bends = (-3.0, 3.0)
    lowest = -1.5

    def __call__(self, z: Array) -> Array:
        return z * np.clip(z / 6 + 1 / 2, 0, 1)

    def derivative(self, z: Array) -> Array:
        return np.where(np.abs(z) < 3, z / 3 + 1 / 2, z > 0)


@dataclass(frozen=True)
class Gelu(Curve):
    """z times the normal distribution function."""

    name: ClassVar = "GELU"
    starts_convex: ClassVar = False
    bends = (-math.sqrt(2), math.sqrt(2))

    def __call__(self, z: Array) -> Array:
        from scipy.special import ndtr

        return z * ndtr(z)

    def derivative(self, z: Array) -> Array:
        from scipy.special import ndtr

        z = _near(z)
        return ndtr(z) + z * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    @cached_property
    def lowest(self) -> float:
        return _root(self.derivative, self.bends[0], 0)


@dataclass(frozen=True)
class Silu(Curve):
    """z times the Sigmoid of rate (z + cubic z^3)."""

    name: ClassVar[str] = "SiLU"
    LARGEST_CUBIC: ClassVar = 0.05  # up to here, at a rate from 1 to 2, it has two bends
    starts_convex: ClassVar = False
    rate: float = 1.0
    cubic: float = 0.0

    def _gate(self, z: Array) -> Array:
        return _sigmoid(self.rate * (z + self.cubic * z * z * z))

    def _pace(self, z: Array) -> Array:
        return self.rate * (1 + 3 * self.cubic * z * z)

    def __call__(self, z: Array) -> Array:
        return np.maximum(z, -FAR) * self._gate(_near(z))

    def derivative(self, z: Array) -> Array:
        z = _near(z)
        return self._gate(z) * (1 + z * self._pace(z) * self._gate(-z))

    def _bending(self, z: Array) -> Array:
        """Return a value with the sign of the second derivative."""
        return self.rate * (2 + 12 * self.cubic * z * z) + z * self._pace(z) ** 2 * (1 - 2 * self._gate(z))

    @cached_property
    def bends(self) -> tuple[float, float]:
        bend = _root(self._bending, 0, FAR)
        return -bend, bend

    @cached_property
    def lowest(self) -> float:
        return _root(self.derivative, self.bends[0], 0)


@dataclass(frozen=True)
class TanhGelu(Silu):
    """The usual tanh approximation of GELU. The rounding of its parameters is far within `SLIP`."""

    name: ClassVar[str] = "GELU"
    rate: float = math.sqrt(8 / math.pi)
    cubic: float = 0.044715
