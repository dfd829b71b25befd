"""The steps that prove the ranges of the pre-activations, and the refutations that rest on those ranges."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from nnverify.arrays import Array, Bits, ByteTable, Integers, Vector, unpacked_mask
from nnverify.certificates.evidence.rows import CutEvidence, RowEvidence, RowMultipliers, TreeEvidence
from nnverify.decimals import rounded_up
from nnverify.errors import Rejected
from nnverify.network.domain import Domain
from nnverify.network.layers import Layers
from nnverify.proof.contests import with_contest
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.trees import Slopes

if TYPE_CHECKING:
    from nnverify.proof.pairs import Pairs


def require_neurons(neurons: Array, *per_neuron: Array | tuple) -> None:
    if np.any(neurons < 0) or any(len(part) != len(neurons) for part in per_neuron):
        raise ValueError("it has a negative neuron, or not one entry for each neuron")


def _unit(sign: float) -> float:
    return 1.0 if sign > 0 else -1.0


@dataclass(frozen=True)
class Restart:
    """Forget all ranges."""

    KIND: ClassVar = "restart"

    def apply(self, bounds: NeuronBounds) -> None:
        bounds.lower = []
        bounds.upper = []
        bounds.noise = []
        bounds.strict = []


@dataclass(frozen=True)
class LinearStep:
    """Interval arithmetic on a layer, then the usual backward pass for its first `backward` unstable neurons."""

    KIND: ClassVar = "linear"
    layer: int
    backward: int

    def apply(self, bounds: NeuronBounds) -> None:
        if self.layer >= len(bounds.layers) - 1:
            raise ValueError(f"there is no hidden layer {self.layer}")
        bounds.bound_by_intervals(self.layer)
        (neurons,) = bounds.improvable(self.layer)
        bounds.tighten(self.layer, (neurons[: self.backward],))


@dataclass(frozen=True)
class FormStep:
    """A forward pass of affine forms through the first `layers`."""

    KIND: ClassVar = "forms"
    layers: int

    def apply(self, bounds: NeuronBounds) -> None:
        from nnverify.proof.forms import narrow_by_forms

        narrow_by_forms(bounds.first(self.layers))


@dataclass(frozen=True)
class PatchStep:
    """`EndsStep` as format 2 holds it: upper ends have the sign 1, and lower ends -1. `breaks` has no effect."""

    KIND: ClassVar = "patches"
    layer: int
    neurons: Integers
    signs: Vector
    breaks: Integers

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.signs)

    def apply(self, bounds: NeuronBounds) -> None:
        bounds.narrow_ends(self.layer, (self.neurons,), self.signs)


@dataclass(frozen=True)
class EndsStep:
    """The usual backward pass for the upper ends and the lower ends that these masks of the layer mark."""

    KIND: ClassVar = "ends"
    layer: int
    uppers: Bits
    lowers: Bits

    def apply(self, bounds: NeuronBounds) -> None:
        size = bounds.layers[self.layer].size
        is_lower, neurons = np.nonzero([unpacked_mask(self.uppers, size), unpacked_mask(self.lowers, size)])
        bounds.narrow_ends(self.layer, (neurons,), np.where(is_lower, -1.0, 1.0))


@dataclass(frozen=True)
class SlopeStep:
    """One end of some neurons, each by a backward pass with its own lower slopes."""

    KIND: ClassVar = "slopes"
    layer: int
    neurons: Integers
    sign: float
    below: ByteTable

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.below)

    def apply(self, bounds: NeuronBounds) -> None:
        slopes = Slopes(np.zeros((len(self.below), 0)), self.below, np.zeros(self.below.shape, np.float32))
        signs, choice = np.full(len(self.neurons), self.sign), slopes.choice(bounds.first(self.layer))
        bounds.narrow(self.layer, (self.neurons,), signs, bounds.live(), choice)


@dataclass(frozen=True)
class SemidefiniteStep:
    """The upper ends (sign 1) or lower ends (sign -1) of some neurons, each by its own multipliers."""

    KIND: ClassVar = "semidefinite"
    layer: int
    neurons: Integers
    signs: Vector
    multipliers: tuple[RowMultipliers, ...]

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.signs, self.multipliers)

    def apply(self, bounds: NeuronBounds) -> None:
        rows = bounds.layers[self.layer].signed(self.neurons, self.signs)
        earlier = bounds.first(self.layer)
        for k, multipliers in enumerate(self.multipliers):
            limit = multipliers.bound(earlier, rows[np.array([k])])
            bounds.restrict(self.layer, self.neurons[k], _unit(self.signs[k]), limit)


@dataclass(frozen=True)
class SearchStep:
    """A tree that shows sign * z to be negative. A leaf may scale the row, so only the sign of its bound counts."""

    KIND: ClassVar = "search"
    layer: int
    neuron: int
    sign: float
    tree: TreeEvidence

    def apply(self, bounds: NeuronBounds) -> None:
        row = bounds.layers[self.layer].signed(np.array([self.neuron]), np.array([self.sign]))
        if self.tree.bound(bounds.first(self.layer), row) < 0:
            self.record(bounds)

    def record(self, bounds: NeuronBounds) -> None:
        """Take in what the tree has proved."""
        bounds.restrict(self.layer, self.neuron, _unit(self.sign), 0.0)
        if bounds.layers[self.layer].activation.has_phases:
            bounds.strict = [*bounds.strict, (self.layer, self.neuron)]


RangeStep = Restart | LinearStep | FormStep | PatchStep | EndsStep | SlopeStep | SemidefiniteStep | SearchStep


@dataclass(frozen=True)
class Reduction:
    """Go on with the network of the unstable neurons alone."""

    KIND: ClassVar = "reduction"

    def apply(self, bounds: NeuronBounds) -> None:
        from nnverify.proof.forms import reduce_network

        reduce_network(bounds)


@dataclass(frozen=True)
class Pairing:
    """Go on with the same function, written with these pairs of neurons. It has no ranges yet."""

    KIND: ClassVar = "pairing"
    pairs: tuple["Pairs", ...]

    @staticmethod
    def late_names() -> dict[str, Any]:
        from nnverify.proof.pairs import Pairs

        return {"Pairs": Pairs}

    def apply(self, bounds: NeuronBounds) -> None:
        from nnverify.proof.pairs import paired

        bounds.layers = paired(bounds.layers, self.pairs)
        Restart().apply(bounds)


# The last two keep a network's values but not its neurons, so they serve no claim about slopes.
RefutationStep = RangeStep | Reduction | Pairing


def apply_steps(bounds: NeuronBounds, steps: Iterable[RefutationStep]) -> NeuronBounds:
    for step in steps:
        step.apply(bounds)
    if not bounds.complete:
        raise ValueError("its steps leave a layer without ranges")
    return bounds


@dataclass(frozen=True)
class GroupProof:
    """The evidence rests on the ranges `after` this many steps."""

    after: int
    evidence: RowEvidence

    def bound(self, rows: Array, bounds: NeuronBounds) -> float:
        return self.evidence.bound(bounds, bounds.layers[-1][rows])


@dataclass(frozen=True)
class Contest:
    """That the largest of some `rows` of the last layer is negative, on the ranges `after` this many steps."""

    after: int
    rows: Integers
    evidence: CutEvidence

    def __post_init__(self) -> None:
        require_neurons(self.rows)

    def bound(self, bounds: NeuronBounds) -> float:
        longer = with_contest(bounds, bounds.layers[-1][self.rows])
        return self.evidence.bound(longer, longer.layers[-1])


@dataclass(frozen=True)
class Refutation:
    """For groups of rows of a network's last layer: that no input of a region makes a whole group non-negative."""

    steps: tuple[RefutationStep, ...]
    groups: tuple[GroupProof | None, ...]
    contests: tuple[Contest, ...] = ()

    def require(self, layers: Layers, domain: Domain, groups: Sequence[Array | None], what: str) -> float:
        """`groups` has the rows of each group, or None for one that needs no proof. Returns the highest bound."""
        proofs: list[tuple[int, Callable[[NeuronBounds], float]]] = [(own.after, own.bound) for own in self.contests]
        in_contests = {row for contest in self.contests for row in contest.rows.tolist()}
        for rows, proof in zip(groups, self.groups, strict=True):
            if rows is not None and proof is not None:
                proofs.append((proof.after, partial(proof.bound, rows)))
            elif rows is not None and in_contests.isdisjoint(rows.tolist()):
                raise Rejected(f"{what}: a part of the claim has no proof")
        bounds = NeuronBounds(layers, domain)
        done, highest = 0, -np.inf
        for after, bound in sorted(proofs, key=lambda pair: pair[0]):
            apply_steps(bounds, self.steps[done:after])
            done = after
            if not (limit := bound(bounds)) < 0:
                raise Rejected(f"{what}: its evidence proves a bound of {rounded_up(limit)}, which is not negative")
            highest = max(highest, limit)
        return highest
