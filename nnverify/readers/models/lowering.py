"""Piecewise linear functions, written in ReLUs, and the variants of the smooth activations.

This is the one place where they are lowered. The readers run it on symbolic tensors, and the training penalty on
PyTorch's, so the penalty and the proved bound belong to the same relaxation.
"""

from abc import ABC, abstractmethod
from functools import reduce
from typing import Any

import numpy as np

from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.catalogue import ACTIVATIONS
from nnverify.network.nodes.smooth.functions import Elu

Value = Any  # a tensor of the subclass's kind, or a constant
_LEAST_THRESHOLD = 20  # PyTorch's default, where the jump of a Softplus is 2e-9 / beta
SOFTPLUS_NOTICE = "Softplus jumps a little at its threshold; Lipschitz constants bound the slope on both sides of that"


class Unsupported(Exception):
    """An operation that cannot be read, or is malformed. The reader adds which one it was."""


class Lowering(ABC):
    """A subclass supplies the activations and the affine operations of its tensors."""

    @abstractmethod
    def relu(self, value: Value) -> Value: ...

    @abstractmethod
    def curved(self, value: Value, curve: Activation) -> Value: ...

    @abstractmethod
    def divide(self, value: Value, divisor: Value) -> Value: ...

    def notify(self, notice: str) -> None:  # noqa: B027
        """Take a notice for the user about how something was read. By default it is dropped."""

    @abstractmethod
    def add(self, left: Value, right: Value) -> Value: ...

    @abstractmethod
    def negate(self, value: Value) -> Value: ...

    @abstractmethod
    def multiply(self, value: Value, factor: Value) -> Value: ...

    @abstractmethod
    def part(self, value: Value, span: slice | int) -> Value:
        """Return a slice or an entry along the last axis."""

    @abstractmethod
    def joined(self, left: Value, right: Value) -> Value:
        """Concatenate along the last axis."""

    def subtract(self, left: Value, right: Value) -> Value:
        return self.add(left, self.negate(right))

    def leaky_relu(self, value: Value, slope: Value) -> Value:
        return self.add(self.multiply(value, slope), self.multiply(self.relu(value), self.subtract(1.0, slope)))

    def absolute(self, value: Value) -> Value:
        return self.leaky_relu(value, -1.0)

    def maximum(self, left: Value, right: Value) -> Value:
        return self.add(left, self.relu(self.subtract(right, left)))

    def minimum(self, left: Value, right: Value) -> Value:
        return self.negate(self.maximum(self.negate(left), self.negate(right)))

    def clip(self, value: Value, low: Value | None, high: Value | None) -> Value:
        if not _is_absent(low, -np.inf):
            value = self.maximum(low, value)
        if not _is_absent(high, np.inf):
            # Subtracting the excess keeps a huge upper end out of the result's constant term.
            value = self.subtract(value, self.relu(self.subtract(value, high)))
        return value

    def hard_sigmoid(self, value: Value, slope: Value, offset: Value) -> Value:
        return self.clip(self.add(self.multiply(value, slope), offset), 0.0, 1.0)

    def smooth(self, value: Value, name: str, *parameters: float) -> Value:
        """Apply the activation of this name in `ACTIVATIONS`."""
        return self.curved(value, ACTIVATIONS[name](*parameters))

    def elu(self, value: Value, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Value:
        """Return `scale` times the value where that is positive, else times alpha (exp(input_scale value) - 1)."""
        if not (input_scale > 0 and 0 <= alpha * input_scale <= Elu.LARGEST_ALPHA):
            raise Unsupported(f"has an alpha outside 0 to {Elu.LARGEST_ALPHA:g}")
        bent = self.curved(self.multiply(value, input_scale), Elu(alpha * input_scale))
        return self.multiply(bent if input_scale == 1 else self.divide(bent, input_scale), scale)

    def celu(self, value: Value, alpha: float = 1.0) -> Value:
        if not alpha > 0:
            raise Unsupported("has an alpha that is not positive")
        return self.multiply(self.elu(self.divide(value, alpha)), alpha)

    def softplus(self, value: Value, beta: float = 1.0, threshold: float = _LEAST_THRESHOLD) -> Value:
        return self.divide(self.cut_softplus(self.multiply(value, beta), threshold), beta)

    def cut_softplus(self, value: Value, threshold: float) -> Value:
        if not threshold >= _LEAST_THRESHOLD:
            raise Unsupported(f"jumps at its threshold; a Softplus needs one of at least {_LEAST_THRESHOLD}")
        self.notify(SOFTPLUS_NOTICE)
        return self.smooth(value, "CutSoftplus", float(threshold))

    def gelu(self, value: Value, approximate: str = "none") -> Value:
        if approximate not in ("none", "tanh"):
            raise Unsupported(f"has the unknown approximation {approximate!r}")
        return self.smooth(value, "Gelu" if approximate == "none" else "TanhGelu")

    def rising(self, value: Value) -> Value:
        """Sort along the last axis, by odd-even transposition.

        Each round puts every other pair of neighbours in order, by one ReLU a pair.
        """
        count = value.shape[-1]
        entries = [self.part(value, slice(k, k + 1)) for k in range(count)]
        for turn in range(count):
            if places := range(turn % 2, count - 1, 2):
                gaps = (self.subtract(entries[k], entries[k + 1]) for k in places)
                excess = self.relu(reduce(self.joined, gaps))
                for pair, k in enumerate(places):
                    shift = self.part(excess, slice(pair, pair + 1))
                    entries[k : k + 2] = self.subtract(entries[k], shift), self.add(entries[k + 1], shift)
        return reduce(self.joined, entries)

    def largest(self, values: Value) -> Value:
        """Return the maximum over the last axis, as a tree of pairwise maxima."""
        while (half := values.shape[-1] // 2) > 0:
            maxima = self.maximum(self.part(values, slice(half)), self.part(values, slice(half, 2 * half)))
            values = self.joined(maxima, self.part(values, slice(2 * half, None)))
        return self.part(values, 0)


def _is_absent(end: Value | None, infinity: float) -> bool:
    return end is None or (isinstance(end, float | np.ndarray) and bool(np.all(end == infinity)))
