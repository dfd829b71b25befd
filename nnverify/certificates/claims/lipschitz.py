"""The claim that Lipschitz constants of a network lie between two numbers."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, inflate
from nnverify.arrays import Array, Matrix, Vector
from nnverify.certificates.evidence.ranges import RangeStep, apply_steps
from nnverify.certificates.evidence.steepness import Steepness, SteepnessEvidence
from nnverify.decimals import rounded_down, rounded_up
from nnverify.errors import Rejected
from nnverify.names import short_hash
from nnverify.network.domain import Domain
from nnverify.network.graph import Network
from nnverify.network.regions import Norm
from nnverify.proof.linear import NeuronBounds
from nnverify.readers.models.wrapping import Normalisation

# A stated bound leaves this much room, since another machine may round the same proof differently.
ROOM = 1e-7
_MOST_LISTED = 8  # a region of more inputs is described by its hash
Target = tuple[int, ...]  # (output,) or, for a margin, (i, j)


def target_rows(targets: Sequence[Target], outputs: int) -> Matrix:
    entries = [(sign, row, k) for row, target in enumerate(targets) for k, sign in zip(target, (1.0, -1.0))]
    values, rows, columns = zip(*entries)
    return sparse.csr_array((values, (rows, columns)), shape=(len(targets), outputs))


def target_name(target: Target) -> str:
    return f"output {target[0]}" if len(target) == 1 else f"margin {target[0]}-{target[1]}"


def final_suffix(network: Network, after_final: bool) -> str:
    if network.final is None:
        return ""
    return f" {'after' if after_final else 'before'} {network.final.name}"


@dataclass(frozen=True)
class StatedRegion:
    lower: Vector
    upper: Vector
    center: Vector | None
    radius: float

    def __post_init__(self) -> None:
        middle = self.lower if self.center is None else self.center
        if not self.lower.shape == self.upper.shape == middle.shape:
            raise ValueError("its region's arrays differ in length")
        is_ordered = np.all(self.lower <= middle) and np.all(middle <= self.upper) and 0 <= self.radius < np.inf
        if not (is_ordered and np.isfinite([self.lower, self.upper]).all()):
            raise ValueError("its region is empty or not finite")

    @classmethod
    def of(cls, domain: Domain) -> "StatedRegion":
        return cls(domain.lower, domain.upper, domain.center, domain.radius)

    @property
    def domain(self) -> Domain:
        center = None if self.center is None else self.center.astype(float)
        return Domain(self.lower.astype(float), self.upper.astype(float), center, self.radius)

    def __str__(self) -> str:
        domain = self.domain
        if len(domain.lower) <= _MOST_LISTED:
            sides = (_side(low, high) for low, high in zip(domain.lower.tolist(), domain.upper.tolist()))
            box = "the box " + " x ".join(sides)
            centre = "" if domain.center is None else str(domain.center.tolist())
        else:
            widths = domain.upper - domain.lower
            box = (
                f"the stored box ({_fingerprint(np.array([domain.lower, domain.upper]))}; its widths run from "
                f"{rounded_down(widths.min())} to {rounded_down(widths.max())})"
            )
            centre = "" if domain.center is None else f"the stored centre ({_fingerprint(domain.center)})"
        return box if domain.center is None else f"{box}, within l-2 radius {rounded_down(self.radius)} of {centre}"


def _side(low: float, high: float) -> str:
    inside = rounded_up(low), rounded_down(high)
    return f"[{inside[0]}, {inside[1]}]" if float(inside[0]) < float(inside[1]) else f"[{low!r}, {high!r}]"


def _fingerprint(values: Array) -> str:
    return f"SHA-256 {short_hash(hashlib.sha256(values.astype('<f8').tobytes()).hexdigest())}"


@dataclass(frozen=True)
class Witness:
    """A slope of at least `lower` at `point`. For a whole vector, along `direction` among its outputs."""

    lower: float
    point: Vector
    direction: Vector | None = None


@dataclass(frozen=True)
class TargetGroup:
    """Bounds for each target; or with `joint`, for the vector of all outputs. There may be no witnesses."""

    targets: tuple[Target, ...]
    joint: bool
    upper: tuple[float, ...]
    witnesses: tuple[Witness, ...] = ()

    def __post_init__(self) -> None:
        count = 1 if self.joint else len(self.targets)
        if not self.targets or any(len(t) not in (1, 2) or len(set(t)) < len(t) for t in self.targets):
            raise ValueError("its targets are malformed")
        if len(self.upper) != count or len(self.witnesses) not in (0, count):
            raise ValueError("it does not have one bound for each target")

    def require_outputs(self, count: int) -> None:
        is_whole = self.targets == tuple((k,) for k in range(count))
        if max(map(max, self.targets)) >= count or (self.joint and not is_whole):
            raise ValueError("its targets are malformed")


@dataclass(frozen=True)
class LipschitzClaim:
    """`groups` are about the scores, which go into the operator named `before` if there is one.

    `after_final` is about the real outputs, and follows from `groups`.
    """

    norm: Norm
    region: StatedRegion | None
    groups: tuple[TargetGroup, ...]
    before: str = ""
    after_final: tuple[TargetGroup, ...] = ()
    normalisation: Normalisation | None = None


@dataclass(frozen=True)
class Piece:
    """Evidence for some targets of a group, given by their places in it."""

    targets: tuple[int, ...]
    evidence: SteepnessEvidence


@dataclass(frozen=True)
class LipschitzProof:
    ranges: tuple[RangeStep, ...] | None
    pinned: bool
    groups: tuple[tuple[Piece, ...], ...]


@dataclass(frozen=True)
class LipschitzStatement:
    claim: LipschitzClaim
    proof: LipschitzProof

    def check(self, network: Network) -> list[str]:
        """The sentences that are proved. The network has any normalisation in it already."""
        claim, ranges = self.claim, None
        if claim.before not in ("", network.final and network.final.name):
            raise ValueError("it names another final operator than the model's")
        if claim.region is not None and len(claim.region.lower) != network.input_size:
            raise ValueError("its region has another size than the model's input")
        if claim.region is not None and self.proof.ranges is not None:
            ranges = apply_steps(NeuronBounds(network.layers, claim.region.domain), self.proof.ranges)
        sentences: list[str] = []
        for group, pieces in zip(claim.groups, self.proof.groups, strict=True):
            sentences += self._confirmed(
                network, group, self._proved(network, ranges, group, pieces), after_final=False
            )
        if claim.after_final:
            from nnverify.certificates.claims.chain_rule import ChainRule

            chain = ChainRule(network, claim.norm == "2", claim.groups, ranges)
            for group in claim.after_final:
                group.require_outputs(len(chain.outputs))
                sentences += self._confirmed(network, group, chain.bounds(group.targets, group.joint), after_final=True)
        return sentences

    def _proved(
        self, network: Network, ranges: NeuronBounds | None, group: TargetGroup, pieces: Sequence[Piece]
    ) -> Array:
        group.require_outputs(network.output_size)
        layers = network.observed(target_rows(group.targets, network.output_size))
        euclidean = self.claim.norm == "2"
        # In the l-inf norm, the constant of a vector is the largest of its entries'.
        steepness = Steepness(
            layers, network.input_size, euclidean, group.joint and euclidean, ranges, self.proof.pinned
        )
        bounds = np.full(steepness.targets, np.inf)
        for piece in pieces:
            bounds[np.array(piece.targets, int)] = steepness.only(piece.targets).proved(piece.evidence)
        return bounds.max(keepdims=True) if group.joint else bounds

    def _confirmed(self, network: Network, group: TargetGroup, bounds: Array, after_final: bool) -> Iterator[str]:
        where = "on all inputs" if self.claim.region is None else f"on {self.claim.region}"
        for k, (upper, bound) in enumerate(zip(group.upper, bounds, strict=True)):
            name = "the output vector" if group.joint else target_name(group.targets[k])
            name += final_suffix(network, after_final)
            if not bound <= upper:
                raise Rejected(f"for {name} it claims {upper!r}, but its evidence proves only {rounded_up(bound, 9)}")
            sentence = f"{name} has an l-{self.claim.norm} Lipschitz constant of at most {rounded_up(upper)} {where}"
            if group.witnesses and (witness := group.witnesses[k]).lower > 0:
                target = None if group.joint else group.targets[k]
                if not self._slope(network, target, witness, after_final) >= witness.lower:
                    raise Rejected(f"for {name} it claims a slope of {witness.lower!r}, which its witness lacks")
                sentence += f", and a slope of at least {rounded_down(witness.lower)} at a stored input there"
            yield sentence

    def _slope(self, network: Network, target: Target | None, witness: Witness, after_final: bool) -> float:
        point = witness.point.astype(float)
        region = self.claim.region
        if len(point) != network.input_size or not np.isfinite(point).all():
            raise ValueError("a witness is not an input of the model")
        if region is not None and not region.domain.contains(point):
            raise Rejected("a witness lies outside the region")
        return proved_slope(network, target, witness, self.claim.norm == "2", after_final)


def proved_slope(
    network: Network, target: Target | None, witness: Witness, euclidean: bool, after_final: bool
) -> float:
    """A lower bound on the slope of a target, or else of the whole vector, at a witness."""
    from nnverify.proof.lipschitz.witness import slope_at

    point = witness.point.astype(float)
    count = len(network.final.outputs) if network.final and after_final else network.output_size
    if target is not None:
        direction = target_rows([target], count).toarray()[0]
        length = 1.0
    else:
        direction = np.asarray(witness.direction, float).reshape(count)
        length = inflate(
            np.sqrt(inflate(direction @ direction, count)) if euclidean else np.abs(direction).sum(), count
        )
    on_scores = Interval(direction)
    if after_final:
        from nnverify.certificates.claims.chain_rule import direction_on_scores

        on_scores = direction_on_scores(network, point, direction)
    slope = slope_at(network.layers, point, on_scores, euclidean)
    return slope if target is not None else float(np.nextafter(slope / length, 0))


@dataclass(frozen=True)
class LipschitzCertificate(LipschitzStatement):
    KIND: ClassVar = "lipschitz"
    model: str

    def check(self, network: Network) -> list[str]:
        if (own := self.claim.normalisation) is None:
            return super().check(network)
        return [*super().check(own.applied(network)), f"in all of these, {own}"]
