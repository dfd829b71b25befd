"""The claim that Lipschitz constants of a network lie between two numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arrays import Array
from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.network.norms import Norms
from nnverify.network.regions import Norm
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.problem import LipschitzEvidence, LipschitzProblem
from nnverify.proof.refutation import RangeStep, apply_steps
from nnverify.readers.models.wrapping import Normalisation
from nnverify.spec.chain_rule import ChainRule
from nnverify.spec.lipschitz_witnesses import proved_slope
from nnverify.spec.targets import Target, TargetGroup, Witness, final_suffix, target_name, target_rows

# A stated bound leaves this much room, since another machine may round the same proof differently.
ROOM = 1e-7


@dataclass(frozen=True)
class LipschitzClaim:
    """Lipschitz bounds. `groups` are about the scores, which go into the operator named `before` if there is one.

    `after_final` is about the real outputs, and follows from `groups`.
    """

    norm: Norm
    region: StatedRegion | None
    groups: tuple[TargetGroup, ...]
    before: str = ""
    after_final: tuple[TargetGroup, ...] = ()
    normalisation: Normalisation | None = None


@dataclass(frozen=True)
class TargetEvidence:
    """Evidence for some targets of a group, given by their places in it."""

    targets: tuple[int, ...]
    evidence: LipschitzEvidence


@dataclass(frozen=True)
class LipschitzProof:
    ranges: tuple[RangeStep, ...] | None
    pinned: bool
    groups: tuple[tuple[TargetEvidence, ...], ...]


@dataclass(frozen=True)
class LipschitzStatement:
    claim: LipschitzClaim
    proof: LipschitzProof

    def check(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        """Check the proof, and return the sentences that it proves. The network has any normalisation in it already."""
        claim, ranges = self.claim, None
        if claim.before not in ("", network.final and network.final.name):
            raise ValueError("it names another final operator than the model's")
        if claim.region is not None and len(claim.region.lower) != network.input_size:
            raise ValueError("its region has another size than the model's input")
        if claim.region is not None and self.proof.ranges is not None:
            unknown = NeuronBounds(network.layers, claim.region.domain, arithmetic=arithmetic)
            ranges = apply_steps(unknown, self.proof.ranges)
        checker, sentences = _Checker(claim, network, arithmetic), list[str]()
        for group, pieces in zip(claim.groups, self.proof.groups, strict=True):
            bounds = checker.proved(group, pieces, ranges, self.proof.pinned)
            sentences += checker.confirmed(group, bounds, after_final=False)
        if claim.after_final:
            chain = ChainRule(network, claim.norm == "2", claim.groups, ranges)
            for group in claim.after_final:
                group.require_outputs(len(chain.outputs))
                sentences += checker.confirmed(group, chain.bounds(group.targets, group.joint), after_final=True)
        return sentences


@dataclass(frozen=True)
class _Checker:
    claim: LipschitzClaim
    network: Network
    arithmetic: Arithmetic

    def proved(
        self, group: TargetGroup, pieces: Sequence[TargetEvidence], ranges: NeuronBounds | None, pinned: bool
    ) -> Array:
        network, euclidean = self.network, self.claim.norm == "2"
        group.require_outputs(network.output_size)
        layers = network.observed(target_rows(group.targets, network.output_size))
        is_joint = group.joint and euclidean  # in the l-inf norm, a vector's constant is the largest of its entries'
        norms = Norms(self.claim.norm, "2" if is_joint else None)
        problem = LipschitzProblem(layers, network.input_size, norms, ranges, pinned, (), self.arithmetic)
        bounds = np.full(problem.targets, np.inf)
        for piece in pieces:
            bounds[np.array(piece.targets, int)] = problem.only(piece.targets).proved(piece.evidence)
        return bounds.max(keepdims=True) if group.joint else bounds

    def confirmed(self, group: TargetGroup, bounds: Array, after_final: bool) -> Iterator[str]:
        where = "on all inputs" if self.claim.region is None else f"on {self.claim.region}"
        for k, (upper, bound) in enumerate(zip(group.upper, bounds, strict=True)):
            name = "the output vector" if group.joint else target_name(group.targets[k])
            name += final_suffix(self.network, after_final)
            if not bound <= upper:
                raise Rejected(f"for {name} it claims {upper!r}, but its evidence proves only {rounded_up(bound, 9)}")
            sentence = f"{name} has an l-{self.claim.norm} Lipschitz constant of at most {rounded_up(upper)} {where}"
            if group.witnesses and (witness := group.witnesses[k]).lower > 0:
                target = None if group.joint else group.targets[k]
                if not self._slope(target, witness, after_final) >= witness.lower:
                    raise Rejected(f"for {name} it claims a slope of {witness.lower!r}, which its witness lacks")
                sentence += f", and a slope of at least {rounded_down(witness.lower)} at a stored input there"
            yield sentence

    def _slope(self, target: Target | None, witness: Witness, after_final: bool) -> float:
        point = witness.point.astype(float)
        region = self.claim.region
        if len(point) != self.network.input_size or not np.isfinite(point).all():
            raise ValueError("a witness is not an input of the model")
        if region is not None and not region.domain.contains(point):
            raise Rejected("a witness lies outside the region")
        return proved_slope(self.network, target, witness, self.claim.norm == "2", after_final, self.arithmetic)


@dataclass(frozen=True)
class LipschitzCertificate(LipschitzStatement):
    KIND: ClassVar = "lipschitz"
    model: str

    def check(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        if (normalisation := self.claim.normalisation) is None:
            return super().check(network, arithmetic)
        return [*super().check(normalisation.applied(network), arithmetic), f"in all of these, {normalisation}"]
