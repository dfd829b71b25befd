"""Lower maxima and sorts so that they cost, and lose, as little as they can.

`Builder` lowers each operator where it stands. A maximum then has no source of its own, so each later layer reads all
rounds of its tournament, and a convolution after it is no kernel any more. Here the players and the winners are layers.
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
class _Match:
    """`ordered` has the smaller and the larger of the two along its last axis."""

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
    """`is_literal` stays true as long as its layers are those of `Builder`."""

    def __init__(self, input_shape: Sequence[int]) -> None:
        super().__init__(input_shape)
        self.is_literal = True
        self._counted = list[_Counted]()
        self._last_match: _Match | None = None

    def _activated(self, tensor: Tensor, activation: Activation) -> Tensor:
        copies = copies_in(tensor)
        if copies and self._is_whole_identity(copies):  # an activation after a pooling is that of its winners
            self._count(tensor.size)
            return self._added(replace(self.layers[copies.source - 1], activation=activation), tensor.shape)
        return super()._activated(tensor, activation)

    def _count(self, neurons: int) -> None:
        """Of the layer that is added next."""
        super()._count(neurons)
        self._counted.append(_Counted(neurons, len(self.layers) + 1))

    def _form(self, weight: Interval) -> Interval:
        """A small image makes a convolution's matrix dense, but its kernel still tells which neurons are neighbours."""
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

    def _players(self, tensor: Tensor) -> Copies:
        """The tensor as entries of a hidden source, which is made if there is none."""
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
        players = self._players(tensor)
        before = self.layers[players.source - 1]
        activation: Activation = IDENTITY
        if before.activation.has_phases:  # it commutes with a maximum, so only the winners need it
            self._added(replace(before, activation=IDENTITY), (before.size,))
            for counted in self._counted:
                counted.source = len(self.layers) if counted.source == players.source else counted.source
            players, activation = Copies(len(self.layers), players.entries), RELU
        windows = players.entries[symbolic.masked_last(tensor, columns)]
        winners = self._tournament(players.source, windows)
        return self.selected(winners, activation, Maxima(players.source, windows.reshape(winners.size, -1)))

    def _tournament(self, source: int, windows: Array) -> Tensor:
        """As `largest`. Each player stands for a team: the entries of which it is the maximum."""
        players = self._entries(source, windows)
        teams = windows[..., None]
        while (half := players.shape[-1] // 2) > 0:
            first, second, rest = slice(half), slice(half, 2 * half), slice(2 * half, None)
            leads = self.subtract(self.part(players, second), self.part(players, first))
            ahead, behind = (teams[..., span, :].reshape(leads.size, -1) for span in (second, first))
            self._count(leads.size)
            excess = self.selected(leads, RELU, Maxima(source, ahead, behind))
            players = self.joined(self.add(self.part(players, first), excess), self.part(players, rest))
            merged = np.concatenate([teams[..., first, :], teams[..., second, :]], axis=-1)
            teams = np.concatenate([merged, teams[..., rest, :].repeat(2, axis=-1)], axis=-2)
        return self.part(players, 0)

    def rising(self, value: Value) -> Tensor:
        tensor = lift(value)
        if not varies(tensor) or tensor.shape[-1] < 2:
            return super().rising(tensor)
        players = self._players(tensor)
        groups = players.entries.reshape(tensor.shape)
        ordered = super().rising(self._entries(players.source, groups))
        return self.selected(ordered, IDENTITY, Sorting(players.source, groups.reshape(-1, tensor.shape[-1])))

    def maximum(self, left: Value, right: Value) -> Tensor:
        return self._sorted_pairs(left, right, 1) if varies(left) and varies(right) else super().maximum(left, right)

    def minimum(self, left: Value, right: Value) -> Tensor:
        return self._sorted_pairs(left, right, 0) if varies(left) and varies(right) else super().minimum(left, right)

    def _sorted_pairs(self, left: Tensor, right: Tensor, place: int) -> Tensor:
        """The maximum and the minimum of the same two tensors come from one sort, so that they keep the l2 norm."""
        if (last := self._last_match) and (last.is_of(left, right) or last.is_of(right, left)):
            self._counted.append(_Counted(last.ordered.size // 2, *last.ordered.affine.weights))
        else:
            pairs = symbolic.rearrange(lambda *parts: np.stack(parts, -1), *symbolic.broadcast(left, right))
            last = self._last_match = _Match(left, right, self.rising(pairs))
        return self.part(last.ordered, place)

    def finish(self, output: Value) -> tuple[Affine, ...]:
        layers = super().finish(output)
        return layers if self.is_literal else symbolic.without_unread(layers)

    def literal_form(self, output: Value, read: Callable[[], tuple[Affine, ...]]) -> LiteralForm | None:
        """`read` runs `Builder`, which leaves out unread layers only if some activation is smooth."""
        if self.is_literal:
            return None
        layers = (*self.layers, lift(output).affine)
        needed = symbolic.read_sources(layers)
        sizes = (one.size for one in self._counted if one.source in needed or not curved_names(layers))
        return LiteralForm(tuple(sizes), read)
