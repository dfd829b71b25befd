"""The steps that prove pre-activation bounds, and the refutations that rest on those bounds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from nnverify.arrays import Array, Bits, Integers, Vector, unpacked_mask
from nnverify.decimals import rounded_up
from nnverify.errors import Rejected
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.rows import RowEvidence, RowMultipliers


class RefutationStep(Protocol):
    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        """Return the bounds after this step. Those that are given may be tightened in place."""


class RangeStep(RefutationStep, Protocol):
    """A step that keeps the network's neurons as well as its values, so it serves a claim about slopes too."""


def require_neurons(neurons: Array, *per_neuron: Array | tuple) -> None:
    if np.any(neurons < 0) or any(len(part) != len(neurons) for part in per_neuron):
        raise ValueError("it has a negative neuron, or not one entry for each neuron")


def unit_sign(sign: float) -> float:
    return 1.0 if sign > 0 else -1.0


@dataclass(frozen=True)
class CrownStep:
    """IBP on a layer, then CROWN for its first `backward` unstable neurons."""

    KIND: ClassVar = "linear"
    layer: int
    backward: int
    tilts: bool = False

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        if self.layer >= len(bounds.layers) - 1:
            raise ValueError(f"there is no hidden layer {self.layer}")
        bounds.bound_by_ibp(self.layer)
        (neurons,) = bounds.improvable(self.layer)
        bounds.tighten(self.layer, (neurons[: self.backward],))
        if self.tilts:
            bounds.tilt(self.layer)
        return bounds


@dataclass(frozen=True)
class CrownEndsStep:
    """CROWN for the upper and lower bounds that these masks of the layer mark."""

    KIND: ClassVar = "ends"
    layer: int
    uppers: Bits
    lowers: Bits
    tilts: bool = False

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        size = bounds.layers[self.layer].size
        is_lower, neurons = np.nonzero([unpacked_mask(self.uppers, size), unpacked_mask(self.lowers, size)])
        bounds.narrow_ends(self.layer, (neurons,), np.where(is_lower, -1.0, 1.0))
        if self.tilts:
            bounds.tilt(self.layer)
        return bounds


@dataclass(frozen=True)
class SemidefiniteStep:
    """Semidefinite upper (sign 1) or lower (sign -1) bounds on some neurons, each by its own multipliers."""

    KIND: ClassVar = "semidefinite"
    layer: int
    neurons: Integers
    signs: Vector
    multipliers: tuple[RowMultipliers, ...]

    def __post_init__(self) -> None:
        require_neurons(self.neurons, self.signs, self.multipliers)

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        rows = bounds.layers[self.layer].signed(self.neurons, self.signs)
        earlier = bounds.first(self.layer)
        for k, multipliers in enumerate(self.multipliers):
            limit = multipliers.bound(earlier, rows[np.array([k])])
            bounds.restrict(self.layer, self.neurons[k], unit_sign(self.signs[k]), limit)
        return bounds


def apply_steps(bounds: NeuronBounds, steps: Iterable[RefutationStep]) -> NeuronBounds:
    for step in steps:
        bounds = step.applied(bounds)
    if not bounds.complete:
        raise ValueError("its steps leave a layer without ranges")
    return bounds


@dataclass(frozen=True)
class GroupProof:
    """The evidence for one group of rows. It rests on the bounds `after` this many steps."""

    after: int
    evidence: RowEvidence

    def bound(self, rows: Array, bounds: NeuronBounds) -> float:
        return self.evidence.bound(bounds, bounds.layers[-1][rows])


class JointProof(Protocol):
    """A proof that some `rows` of the last layer are all negative, on the bounds `after` this many steps."""

    @property
    def after(self) -> int: ...

    @property
    def rows(self) -> Array: ...

    def bound(self, bounds: NeuronBounds) -> float: ...


@dataclass(frozen=True)
class Refutation:
    """A proof that no input of a region makes a whole group of rows of the last layer non-negative."""

    steps: tuple[RefutationStep, ...]
    groups: tuple[GroupProof | None, ...]
    contests: tuple[JointProof, ...] = ()

    def require(self, bounds: NeuronBounds, groups: Sequence[Array | None], what: str) -> float:
        """Check every proof, and return the highest bound. Raise `Rejected` unless all are negative.

        `bounds` has no ranges yet, and a group that is None needs no proof.
        """
        proofs: list[tuple[int, Callable[[NeuronBounds], float]]] = [
            (joint.after, joint.bound) for joint in self.contests
        ]
        covered = {row for joint_proof in self.contests for row in joint_proof.rows.tolist()}
        for rows, proof in zip(groups, self.groups, strict=True):
            if rows is not None and proof is not None:
                proofs.append((proof.after, partial(proof.bound, rows)))
            elif rows is not None and covered.isdisjoint(rows.tolist()):
                raise Rejected(f"{what}: a part of the claim has no proof")
        done, highest = 0, -np.inf
        for after, bound in sorted(proofs, key=lambda pair: pair[0]):
            bounds = apply_steps(bounds, self.steps[done:after])
            done = after
            if not (limit := bound(bounds)) < 0:
                raise Rejected(f"{what}: its evidence proves a bound of {rounded_up(limit)}, which is not negative")
            highest = max(highest, limit)
        return highest
