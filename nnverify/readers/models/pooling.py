"""Lower maxima and sorts so that they cost, and lose, as little as they can.

`Builder` lowers each operator where it stands. A maximum then has no source of its own, so each later layer reads all
levels of its tree of pairwise maxima, and a convolution after it is no kernel any more. Here the inputs and the outputs
of a max pooling are layers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.graph import LiteralForm
from nnverify.network.layers import Affine, curved_names
from nnverify.network.nodes.activation import Activation, Selection
from nnverify.network.nodes.identity import IDENTITY
from nnverify.network.nodes.relu import RELU
from nnverify.network.nodes.selections import Maxima, Sorting
from nnverify.readers.models import symbolic
from nnverify.readers.models.copies import Copies, are_same, copies_in
from nnverify.readers.models.symbolic import Builder, Tensor, Value, lift, varies


@dataclass(frozen=True)
class _SortedPair:
    """Two tensors that have been compared. `ordered` has the smaller and the larger of the two along its last axis."""

    first: Tensor
    second: Tensor
    ordered: Tensor

    def is_of(self, first: Tensor, second: Tensor) -> bool:
        return are_same(self.first, first) and are_same(self.second, second)


@dataclass
class _Counted:
    """A layer that `Builder` would make, and the source whose use shows that it is needed."""

    size: int
    source: int


class PoolingBuilder(Builder):
    """A builder that gives maxima and sorts their own layers.

    `is_literal` stays true as long as its layers are those of `Builder`.
    """

    def __init__(self, input_shape: Sequence[int]) -> None:
        super().__init__(input_shape)
        self.is_literal = True
        self._counted = list[_Counted]()
        self._last_pair: _SortedPair | None = None

    def _activated(self, tensor: Tensor, activation: Activation) -> Tensor:
        copies = copies_in(tensor)
        if copies and self._is_whole_identity(copies):  # an activation after a pooling goes onto its output layer
            self._count(tensor.size)
            return self._added(replace(self.layers[copies.source - 1], activation=activation), tensor.shape)
        return super()._activated(tensor, activation)

    def _count(self, neurons: int) -> None:
        """Count the neurons of the layer that is added next."""
        super()._count(neurons)
        self._counted.append(_Counted(neurons, len(self.layers) + 1))

    def _stored(self, tensor: Tensor) -> Affine:
        return replace(super()._stored(tensor), known_fingerprints=tensor.affine.fingerprints)

    def _form(self, weight: Interval) -> Interval:
        """Choose the form in which a weight is stored.

        A small image makes a convolution's matrix dense, but its kernel still tells which neurons are neighbours.
        """
        return weight if weight.is_kernel and not self.is_literal else super()._form(weight)

    def _is_whole_identity(self, copies: Copies) -> bool:
        layer = self.layers[copies.source - 1]
        return layer.is_linear and np.array_equal(copies.entries, np.arange(layer.size))

    def _added(self, layer: Affine, shape: tuple[int, ...]) -> Tensor:
        self.is_literal = False
        self.layers.append(layer)
        return self._source(shape)

    def selected(self, tensor: Tensor, activation: Activation, selection: Selection) -> Tensor:
        self.is_literal = False
        return super().selected(tensor, activation, selection)

    def _as_copies(self, tensor: Tensor) -> Copies:
        """Return the tensor as entries of a hidden source, which is made if there is none."""
        if copies := copies_in(tensor):
            return copies
        self._added(replace(self._stored(tensor), activation=IDENTITY), tensor.shape)
        return Copies(len(self.layers), np.arange(tensor.size))

    def _entries(self, source: int, entries: Array) -> Tensor:
        return symbolic.source_tensor(source, (self.layers[source - 1].size,)).take(entries)

    def pooled(self, value: Value, columns: Array) -> Tensor:
        tensor = lift(value)
        if not varies(tensor) or columns.shape[-1] < 2 or not columns.size:
            return super().pooled(tensor, columns)
        inputs = self._as_copies(tensor)
        before = self.layers[inputs.source - 1]
        activation: Activation = IDENTITY
        if before.activation.has_phases:  # it commutes with a maximum, so only the outputs need it
            self._added(replace(before, activation=IDENTITY), (before.size,))
            for counted in self._counted:
                counted.source = len(self.layers) if counted.source == inputs.source else counted.source
            inputs, activation = Copies(len(self.layers), inputs.entries), RELU
        windows = inputs.entries[symbolic.masked_last(tensor, columns)]
        outputs = self._pairwise_maxima(inputs.source, windows)
        return self.selected(outputs, activation, Maxima(inputs.source, windows.reshape(outputs.size, -1)))

    def _pairwise_maxima(self, source: int, windows: Array) -> Tensor:
        """Return each window's maximum, as `largest` does.

        `members` lists, for each candidate, the entries of which it is the maximum.
        """
        candidates = self._entries(source, windows)
        members = windows[..., None]
        while (half := candidates.shape[-1] // 2) > 0:
            first, second, rest = slice(half), slice(half, 2 * half), slice(2 * half, None)
            differences = self.subtract(self.part(candidates, second), self.part(candidates, first))
            ahead, behind = (members[..., span, :].reshape(differences.size, -1) for span in (second, first))
            self._count(differences.size)
            excess = self.selected(differences, RELU, Maxima(source, ahead, behind))
            candidates = self.joined(self.add(self.part(candidates, first), excess), self.part(candidates, rest))
            merged = np.concatenate([members[..., first, :], members[..., second, :]], axis=-1)
            members = np.concatenate([merged, members[..., rest, :].repeat(2, axis=-1)], axis=-2)
        return self.part(candidates, 0)

    def rising(self, value: Value) -> Tensor:
        tensor = lift(value)
        if not varies(tensor) or tensor.shape[-1] < 2:
            return super().rising(tensor)
        inputs = self._as_copies(tensor)
        groups = inputs.entries.reshape(tensor.shape)
        ordered = super().rising(self._entries(inputs.source, groups))
        return self.selected(ordered, IDENTITY, Sorting(inputs.source, groups.reshape(-1, tensor.shape[-1])))

    def maximum(self, left: Value, right: Value) -> Tensor:
        return self._sorted_pairs(left, right, 1) if varies(left) and varies(right) else super().maximum(left, right)

    def minimum(self, left: Value, right: Value) -> Tensor:
        return self._sorted_pairs(left, right, 0) if varies(left) and varies(right) else super().minimum(left, right)

    def _sorted_pairs(self, left: Tensor, right: Tensor, place: int) -> Tensor:
        """Return the minimum (`place` 0) or the maximum (1) of two tensors.

        Both come from one sort, so that together they keep the l2 norm.
        """
        if (last := self._last_pair) and (last.is_of(left, right) or last.is_of(right, left)):
            self._counted.append(_Counted(last.ordered.size // 2, *last.ordered.affine.weights))
        else:
            pairs = symbolic.rearrange(lambda *parts: np.stack(parts, -1), *symbolic.broadcast(left, right))
            last = self._last_pair = _SortedPair(left, right, self.rising(pairs))
        return self.part(last.ordered, place)

    def finish(self, output: Value) -> tuple[Affine, ...]:
        layers = super().finish(output)
        return layers if self.is_literal else symbolic.without_unread(layers)

    def literal_form(self, output: Value, read: Callable[[], tuple[Affine, ...]]) -> LiteralForm | None:
        """Describe the layers that `Builder` would make, or return None if they are these.

        `read` runs `Builder`, which leaves out unread layers only if some activation is smooth.
        """
        if self.is_literal:
            return None
        layers = (*self.layers, lift(output).affine)
        needed = symbolic.read_sources(layers)
        sizes = (counted.size for counted in self._counted if counted.source in needed or not curved_names(layers))
        return LiteralForm(tuple(sizes), read)
