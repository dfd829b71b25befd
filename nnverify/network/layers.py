"""The layers of a network as the proofs see them.

Source 0 is the input and source k + 1 is the activation of layer k. Each layer is an affine map of earlier
sources, and the last layer is the output. Weights are intervals, since folding a file's operators rounds.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, gamma, inflate
from nnverify.arrays import Array, Matrix, joined
from nnverify.errors import InputError
from nnverify.network.nodes.activation import Activation, Selection
from nnverify.network.nodes.relu import RELU

BySource = Sequence[Array] | Mapping[int, Array]  # source 0 is always there
Weights = dict[int, Interval]  # by source
Rewiring = Callable[[Weights], Weights]


@dataclass(frozen=True)
class Affine:
    """The sum of `weights[source] @ source`, plus `bias`. The `activation` of a hidden layer makes the next source."""

    weights: Weights
    bias: Interval
    activation: Activation = field(default=RELU, kw_only=True)
    selection: Selection | None = field(default=None, kw_only=True)  # the same values, said in another way
    known_fingerprints: Array | None = field(default=None, kw_only=True, compare=False, repr=False)

    @cached_property
    def fingerprints(self) -> Array:
        """A 64-bit number for each row. Equal numbers mean the same function, even if its weights are rounded.

        They are random, except that `made_by` carries them through the operators that copy, negate and add rows.
        """
        if self.known_fingerprints is not None:
            return self.known_fingerprints
        return np.frombuffer(os.urandom(8 * self.size), np.int64)

    @property
    def is_linear(self) -> bool:
        return self.activation.is_linear

    @property
    def is_sparse(self) -> bool:
        """Whether each neuron reads only a few entries, as in a convolution."""
        return all(weight.is_sparse for weight in self.weights.values())

    @property
    def reads(self) -> set[int]:
        return {*self.weights, self.selection.source} if self.selection else set(self.weights)

    @property
    def size(self) -> int:
        return self.bias.shape[0]

    @cached_property
    def fan_in(self) -> int:
        return sum(weight.shape[1] for weight in self.weights.values()) + len(self.weights) + 1

    @cached_property
    def sizes(self) -> dict[int, Interval]:
        """Upper bounds on the absolute weights."""
        return {source: weight.sizes() for source, weight in self.weights.items()}

    @cached_property
    def sources_by_row(self) -> Matrix:
        """A sparse mask of the weights, in their order, that each row may read."""
        rows = [np.flatnonzero(weight.sizes().forward(np.ones(weight.shape[1]))) for weight in self.weights.values()]
        places = np.concatenate(rows), np.arange(len(rows)).repeat(list(map(len, rows)))
        return sparse.csr_array((np.ones(len(places[0]), bool), places), shape=(self.size, len(rows)))

    def __call__(self, sources: BySource) -> Array:
        return self.linear(sources) + self.bias.mid

    def linear(self, sources: BySource) -> Array:
        total = np.zeros((*sources[0].shape[:-1], self.size))
        for source, weight in self.weights.items():
            total += weight.forward(sources[source])
        return total

    def reach(self, extents: BySource) -> Array:
        """Bound the absolute linear part where |source| <= extent."""
        total = np.zeros((*extents[0].shape[:-1], self.size))
        for source, size in self.sizes.items():
            total += size.forward(extents[source])
        return inflate(total, self.fan_in)

    def noise(self, extents: BySource, operations: int) -> Array:
        """Bound the error from uncertain weights and this many roundings, where |source| <= extent."""
        total = gamma(operations) * (self.reach(extents) + self.bias.largest()) + self.bias.radius()
        for source, weight in self.weights.items():
            if (radii := weight.radii()) is not None:
                total += radii.forward(extents[source])
        return inflate(total, self.fan_in)

    def combined(self, rows: Interval) -> "Affine":
        """Return the map `rows @ self`."""
        return Affine({source: rows @ weight for source, weight in self.weights.items()}, rows @ self.bias)

    def signed(self, rows: Array, signs: Array) -> "Affine":
        """Return these rows, negated where their sign is not positive."""
        flips = sparse.diags_array(np.where(signs > 0, 1.0, -1.0), format="csr")
        return self[rows].combined(Interval(flips))

    def rewired(self, change: Rewiring) -> "Affine":
        return replace(self, weights=change(self.weights), selection=None, known_fingerprints=None)

    def renumbered(self, numbers: Mapping[int, int]) -> "Affine":
        """Return the same map with new numbers for its sources."""
        selection = self.selection and replace(self.selection, source=numbers[self.selection.source])
        return replace(self, weights={numbers[s]: weight for s, weight in self.weights.items()}, selection=selection)

    def copied_source(self) -> tuple[int, Matrix] | None:
        """Return a source and the sparse matrix that picks its entries, if each row is exactly one of them."""
        if self.bias.largest().any() or not all(weight.is_matrix for weight in self.weights.values()):
            return None
        read = [(source, weight) for source, weight in self.weights.items() if weight.largest().sum()]
        if len(read) != 1 or read[0][1].radius().sum() or (read[0][1].mid != 0).sum() != self.size:
            return None
        picks = sparse.csr_array(read[0][1].mid, copy=True)
        picks.eliminate_zeros()
        return (read[0][0], picks) if np.all(np.diff(picks.indptr) == 1) and np.all(picks.data == 1) else None

    def densified(self) -> "Affine":
        return Affine({source: weight.densified() for source, weight in self.weights.items()}, self.bias)

    def __getitem__(self, rows: Array) -> "Affine":
        return Affine({source: weight[rows] for source, weight in self.weights.items()}, self.bias[rows])


Layers = Sequence[Affine]


def weight_count(layers: Layers) -> int:
    return sum(weight.entries for layer in layers for weight in layer.weights.values())


def curved_names(layers: Layers) -> str:
    """Name the activations that are not piecewise linear. The text is empty for a network of ReLUs."""
    return " and ".join(sorted({layer.activation.name for layer in layers if not layer.activation.is_piecewise_linear}))


def non_lipschitz_names(layers: Layers) -> str:
    """Name the activations whose slopes are unbounded, such as a product or a jump."""
    return " and ".join(sorted({layer.activation.name for layer in layers if layer.activation.steepest == np.inf}))


def require_relus(layers: Layers, what: str) -> None:
    if names := curved_names(layers):
        raise InputError(f"{what} needs a network of ReLUs, and this one has {names}")


@dataclass(frozen=True)
class Phases:
    """Per hidden layer, masks of the always active neurons and of the unstable ones. Smooth ones count as unstable."""

    active: list[Array]
    unstable: list[Array]

    @classmethod
    def free(cls, layers: Layers) -> "Phases":
        active = [np.full(layer.size, layer.is_linear) for layer in layers[:-1]]
        return cls(active, [~mask for mask in active])

    @property
    def counts(self) -> list[int]:
        """The number of unstable neurons in each layer."""
        return [int(np.count_nonzero(mask)) for mask in self.unstable]

    @property
    def count(self) -> int:
        return sum(self.counts)

    @property
    def is_deep(self) -> bool:
        """Whether more than one layer has unstable neurons."""
        return bool(np.count_nonzero(self.counts) > 1)

    def of_unstable(self, values: Sequence[Array]) -> Array:
        """Concatenate the entries of the unstable neurons, from one array per layer."""
        return joined(part[mask] for part, mask in zip(values, self.unstable))

    def reversed(self) -> "Phases":
        return Phases(self.active[::-1], self.unstable[::-1])


def mixed(objective: Affine, mixtures: Array) -> Affine:
    """Return non-negative combinations of the rows. Where such a combination is negative, so is some row."""
    if mixtures.shape[1:] != (objective.size,):
        raise ValueError(f"a mixture needs one weight for each of {objective.size} rows")
    return objective.densified().combined(Interval(np.clip(np.nan_to_num(mixtures.astype(float)), 0, 1)))
