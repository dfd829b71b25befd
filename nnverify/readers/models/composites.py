"""Normalisations and recurrent cells, in products and curves. The readers and the training bounds share them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Value = Any  # a tensor of the subclass's kind, or a constant


class Operations(ABC):
    """The operations that composite layers are written in. Either side of each may depend on the input."""

    @abstractmethod
    def add(self, left: Value, right: Value) -> Value: ...

    @abstractmethod
    def subtract(self, left: Value, right: Value) -> Value: ...

    @abstractmethod
    def times(self, left: Value, right: Value) -> Value: ...

    @abstractmethod
    def matmul(self, left: Value, right: Value) -> Value: ...

    @abstractmethod
    def power(self, base: Value, exponent: float) -> Value: ...

    @abstractmethod
    def mean(self, value: Value, axes: Sequence[int]) -> Value:
        """Return the mean over the axes, which are kept."""

    @abstractmethod
    def total(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Value:
        """Return the sum over the axes, or over all entries."""

    @abstractmethod
    def reshaped(self, value: Value, shape: Sequence[int]) -> Value: ...

    @abstractmethod
    def part(self, value: Value, span: slice) -> Value:
        """Return a slice along the last axis."""

    @abstractmethod
    def activated(self, value: Value, name: str) -> Value:
        """Apply the activation that has this name in ONNX."""

    def scaled(self, value: Value, scale: Value | None, shift: Value | None) -> Value:
        value = value if scale is None else self.times(value, scale)
        return value if shift is None else self.add(value, shift)

    def rms_norm(self, value: Value, axes: Sequence[int], epsilon: float) -> Value:
        return self.times(value, self.power(self.add(self.mean(self.power(value, 2), axes), epsilon), -0.5))

    def layer_norm(self, value: Value, axes: Sequence[int], epsilon: float) -> Value:
        return self.rms_norm(self.subtract(value, self.mean(value, axes)), axes, epsilon)

    def group_norm(self, value: Value, groups: int, scale: Value | None, shift: Value | None, epsilon: float) -> Value:
        normal = self.layer_norm(self.reshaped(value, (value.shape[0], groups, -1)), [-1], epsilon)
        by_channel = (-1, *[1] * (value.ndim - 2))
        parameters = (None if given is None else self.reshaped(given, by_channel) for given in (scale, shift))
        return self.scaled(self.reshaped(normal, value.shape), *parameters)

    def length(self, value: Value, axes: Sequence[int] | None, keep: bool) -> Value:
        return self.power(self.total(self.power(value, 2), axes, keep), 0.5)


@dataclass(frozen=True)
class Recurrence:
    """One direction of one layer. Both `weights` are (input, gate), and the gates stand in the `order` of its letters.

    The `activations` are those of the gates, of the new value, and of an LSTM's cell.
    """

    to: Operations
    weights: tuple[Value, Value]
    biases: tuple[Value, Value]
    order: str
    activations: Sequence[str]
    resets_after_weights: bool = True

    def _gate(self, values: Value, letter: str) -> Value:
        size, place = values.shape[-1] // len(self.order), self.order.index(letter)
        return self.to.part(values, slice(place * size, (place + 1) * size))

    def _from(self, side: int, value: Value) -> Value:
        return self.to.add(self.to.matmul(value, self.weights[side]), self.biases[side])

    def plain(self, x: Value, state: Sequence[Value]) -> list[Value]:
        return [self.to.activated(self.to.add(self._from(0, x), self._from(1, state[0])), self.activations[0])]

    def lstm(self, x: Value, state: Sequence[Value]) -> list[Value]:
        """Take one step of an LSTM. The gates are i, f and o, and c is the new value."""
        to, (hidden, cell), (of_gates, of_new, of_cell) = self.to, state, self.activations
        both = to.add(self._from(0, x), self._from(1, hidden))
        admit, keep, show = (to.activated(self._gate(both, letter), of_gates) for letter in "ifo")
        cell = to.add(to.times(keep, cell), to.times(admit, to.activated(self._gate(both, "c"), of_new)))
        return [to.times(show, to.activated(cell, of_cell)), cell]

    def gru(self, x: Value, state: Sequence[Value]) -> list[Value]:
        """Take one step of a GRU. The gates are r and z, and n is the new value."""
        to, (hidden,), (of_gates, of_new) = self.to, state, self.activations
        of_x, of_hidden = self._from(0, x), self._from(1, hidden)
        reset, keep = (to.activated(self._gate(to.add(of_x, of_hidden), letter), of_gates) for letter in "rz")
        if self.resets_after_weights:
            recalled = to.times(reset, self._gate(of_hidden, "n"))
        else:
            recalled = self._gate(self._from(1, to.times(reset, hidden)), "n")
        new = to.activated(to.add(self._gate(of_x, "n"), recalled), of_new)
        return [to.add(new, to.times(keep, to.subtract(hidden, new)))]
