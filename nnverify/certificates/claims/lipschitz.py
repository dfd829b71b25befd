"""The claim that Lipschitz constants of a network lie between two numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arrays import Array, Vector
from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.network.norms import Norm, Norms
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.problem import LipschitzProblem, TargetEvidence
from nnverify.proof.refutation import RangeStep, apply_steps
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.readers.models.wrapping import Normalisation, listed
from nnverify.spec.chain_rule import ChainRule
from nnverify.spec.hidden_layers import HiddenLayer
from nnverify.spec.lipschitz_witnesses import proved_slope
from nnverify.spec.shifts import LowerConstant, Shift, stretch_between
from nnverify.spec.simplification import simplified
from nnverify.spec.targets import TargetGroup, final_suffix, target_name, target_rows

# A stated bound leaves this much room, since another machine may round the same proof differently.
ROOM = 1e-7
LARGEST_SCALE = 1e30


@dataclass(frozen=True)
class LipschitzClaim:
    """Lipschitz bounds. `groups` are about the scores, which go into the operator named `before` if there is one.

    `after_final` is about the real outputs, and follows from `groups`. A vector is measured in the `output_norm`, by
    default the input's, and `scales` are those of `Norms`. The network is first cut at any `layer`, then gets its final
    operator as layers if `final_inside`, and then any `shift`.
    """

    norm: Norm
    region: StatedRegion | None
    groups: tuple[TargetGroup, ...]
    before: str = ""
    after_final: tuple[TargetGroup, ...] = ()
    normalisation: Normalisation | None = None
    output_norm: Norm | None = None
    scales: Vector | None = None
    layer: HiddenLayer | None = None
    final_inside: bool = False
    shift: Shift | None = None
    lower_constant: LowerConstant | None = None

    def __post_init__(self) -> None:
        if self.scales is not None and not np.all((self.scales > 1 / LARGEST_SCALE) & (self.scales < LARGEST_SCALE)):
            raise ValueError("a scale is not positive and finite")

    def norms(self, joint: bool) -> Norms:
        return group_norms(self.norm, self.output_norm, self.scales, joint)


def group_norms(norm: Norm, output_norm: Norm | None, scales: Array | None, joint: bool) -> Norms:
    """Return the norms of a group's problem. In l-inf, the constant of a vector is the largest of its entries'."""
    on_outputs = output_norm or norm
    return Norms(norm, on_outputs if joint and on_outputs != "inf" else None, scales)


@dataclass(frozen=True)
class LipschitzProof:
    """The evidence for each group. It is for the layers that are left after the `rewrites`."""

    ranges: tuple[RangeStep, ...] | None
    pinned: bool
    groups: tuple[tuple[TargetEvidence, ...], ...]
    rewrites: tuple[Literal["simplification"], ...] = ()


@dataclass(frozen=True)
class LipschitzStatement:
    claim: LipschitzClaim
    proof: LipschitzProof

    def check(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        """Check a statement about the model's own scores in a plain norm, on which other claims may rest."""
        claim = self.claim
        if claim.layer or claim.final_inside or claim.shift or claim.scales is not None:
            raise ValueError("its Lipschitz constants are not those of the scores")
        return self.sentences(network, arithmetic)

    def sentences(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        """Check the proof, and return the sentences that it proves. The network is normalised and cut already."""
        claim, whole = self.claim, with_final_inside(network) if self.claim.final_inside else network
        if claim.shift and whole.final:
            raise ValueError("a shift is about the real outputs, so the final operator must be inside")
        if claim.before not in ("", whole.final and whole.final.name):
            raise ValueError("it names another final operator than the model's")
        for values in (None if claim.region is None else claim.region.lower, claim.scales):
            if values is not None and len(values) != network.input_size:
                raise ValueError("its region or its scales have another size than the model's input")
        checker, sentences = _Checker(self, self.analysed(network), arithmetic), list[str]()
        for group, pieces in zip(claim.groups, self.proof.groups, strict=True):
            sentences += checker.confirmed(group, checker.proved(group, pieces), after_final=False)
        if claim.after_final:
            if (output_norm := claim.output_norm or claim.norm) == "1" and any(g.joint for g in claim.after_final):
                raise ValueError("the chain rule takes no l1 norm of the outputs")
            chain = ChainRule(checker.network, output_norm == "2", claim.groups, checker.ranges_after(None))
            for group in claim.after_final:
                group.require_outputs(len(chain.outputs))
                sentences += checker.confirmed(group, chain.bounds(group.targets, group.joint), after_final=True)
        return [*sentences, *checker.of_shift(whole), *self._conditions(network)]

    def analysed(self, network: Network) -> Network:
        """Return the network that the groups and their evidence are about."""
        network = with_final_inside(network) if self.claim.final_inside else network
        network = simplified(network) if self.proof.rewrites else network
        return self.claim.shift.applied(network) if self.claim.shift else network

    def _conditions(self, network: Network) -> Iterator[str]:
        claim = self.claim
        if claim.scales is not None:
            yield f"in all of these, a change of the input is divided by the scales {listed(claim.scales)}"
        if claim.layer:
            yield f"in all of these, the outputs are {claim.layer}"
        if claim.final_inside and network.final:
            yield f"in all of these, the outputs are those after the final {network.final.name}"


class _Checker:
    def __init__(self, statement: LipschitzStatement, network: Network, arithmetic: Arithmetic) -> None:
        self.claim, self.proof, self.network, self.arithmetic = statement.claim, statement.proof, network, arithmetic
        self.where = "on all inputs" if self.claim.region is None else f"on {self.claim.region}"
        self._ranges = dict[int, NeuronBounds]()  # by the number of steps

    def ranges_after(self, count: int | None) -> NeuronBounds | None:
        """Return the ranges after so many steps, or after all. There are none before the first."""
        region, steps = self.claim.region, self.proof.ranges
        if region is None or steps is None or count == 0:
            return None
        count = len(steps) if count is None else count
        if count not in self._ranges:
            done = max((known for known in self._ranges if known < count), default=0)
            unknown = NeuronBounds(self.network.layers, region.domain, arithmetic=self.arithmetic)
            self._ranges[count] = apply_steps(self._ranges[done][...] if done else unknown, steps[done:count])
        return self._ranges[count]

    def proved(self, group: TargetGroup, pieces: Sequence[TargetEvidence]) -> Array:
        network = self.network
        group.require_outputs(network.output_size)
        layers, norms = network.observed(target_rows(group.targets, network.output_size)), self.claim.norms(group.joint)
        problem = LipschitzProblem(layers, network.input_size, norms, None, self.proof.pinned, (), self.arithmetic)
        bounds = problem.proved_in_pieces(pieces, self.ranges_after)
        return bounds.max(keepdims=True) if group.joint else bounds

    def confirmed(self, group: TargetGroup, bounds: Array, after_final: bool) -> Iterator[str]:
        claim = self.claim
        norm = f"l-{claim.norm}" + (f" to l-{claim.output_norm}" if group.joint and claim.output_norm else "")
        for k, (upper, bound) in enumerate(zip(group.upper, bounds, strict=True)):
            name = "the output vector" if group.joint else target_name(group.targets[k])
            name += f" of {claim.shift}," if claim.shift else final_suffix(self.network, after_final)
            if not bound <= upper:
                raise Rejected(f"for {name} it claims {upper!r}, but its evidence proves only {rounded_up(bound, 9)}")
            sentence = f"{name} has an {norm} Lipschitz constant of at most {rounded_up(upper)} {self.where}"
            if group.witnesses and (witness := group.witnesses[k]).lower > 0:
                target, norms = None if group.joint else group.targets[k], claim.norms(group.joint)
                self._require_inside(witness.point)
                if (
                    not proved_slope(self.network, target, witness, norms, after_final, self.arithmetic)
                    >= witness.lower
                ):
                    raise Rejected(f"for {name} it claims a slope of {witness.lower!r}, which its witness lacks")
                sentence += f", and a slope of at least {rounded_down(witness.lower)} at a stored input there"
            yield sentence

    def of_shift(self, unshifted: Network) -> Iterator[str]:
        """Yield what the bound on a shifted map says about the model itself."""
        claim, stated = self.claim, self.claim.lower_constant
        if claim.shift is None and stated is None:
            return
        (group,) = claim.groups
        if claim.shift is None or not group.joint or claim.output_norm or claim.scales is not None:
            raise ValueError("it needs a shift, and a bound on the whole vector in one plain norm")
        if claim.shift.is_reflection and claim.norm == "2":
            if group.upper[0] <= 1:
                yield f"so the model f is firmly non-expansive {self.where}"
            elif any(witness.lower > 1 for witness in group.witnesses):
                yield f"so the model f is not firmly non-expansive {self.where}"
        if stated is not None:
            self._require_inside(stated.first, stated.second)
            if not stated.lower <= max(0.0, claim.shift.least_stretch(group.upper[0], claim.norm)):
                raise Rejected(f"its bound does not prove a lower constant of {stated.lower!r}")
            if not stretch_between(unshifted, stated.first, stated.second, claim.norm) <= stated.upper:
                raise Rejected(f"its two inputs do not show a lower constant of at most {stated.upper!r}")
            yield (
                f"so the model f stretches every l-{claim.norm} distance by at least {rounded_down(stated.lower)} "
                f"{self.where}, and that between two stored inputs there by at most {rounded_up(stated.upper)}"
            )

    def _require_inside(self, *points: Array) -> None:
        for point in points:
            if len(point) != self.network.input_size or not np.isfinite(point).all():
                raise ValueError("a witness is not an input of the model")
            if self.claim.region is not None and not self.claim.region.domain.contains(point.astype(float)):
                raise Rejected("a witness lies outside the region")


@dataclass(frozen=True)
class LipschitzCertificate(LipschitzStatement):
    KIND: ClassVar = "lipschitz"
    model: str

    def check(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        normalisation, layer = self.claim.normalisation, self.claim.layer
        network = network if normalisation is None else normalisation.applied(network)
        sentences = self.sentences(network if layer is None else layer.applied(network), arithmetic)
        return sentences if normalisation is None else [*sentences, f"in all of these, {normalisation}"]
