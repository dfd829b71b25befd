"""The claim that some input satisfies a VNN-LIB property, or that none does."""

import hashlib
from dataclasses import dataclass
from typing import ClassVar, Literal

from nnverify.arrays import Vector
from nnverify.certificates.claims.cases import Question
from nnverify.certificates.evidence.ranges import Refutation
from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.readers.properties.vnnlib import parse_property
from nnverify.storage import short_hash

_MOST_PRINTED = 400  # characters of a property


@dataclass(frozen=True)
class PropertyClaim:
    property: str
    verdict: Literal["sat", "unsat"]


@dataclass(frozen=True)
class PropertyProof:
    """A witness, or one refutation per case."""

    witness: Vector | None = None
    cases: tuple[Refutation, ...] = ()


@dataclass(frozen=True)
class PropertyCertificate:
    KIND: ClassVar = "verify"
    model: str
    claim: PropertyClaim
    proof: PropertyProof

    def check(self, network: Network) -> list[str]:
        """The sentences that are proved."""
        question = Question(parse_property(self.claim.property, "the stored property"), network)
        if self.claim.verdict == "sat":
            witness = self.proof.witness
            if (
                witness is None
                or len(witness) != question.network.input_size
                or not question.is_satisfied_by(witness.astype(float))
            ):
                raise Rejected("its witness is not proved to satisfy the property")
            return [f"sat: the stored input satisfies {self._name()}"]
        for number, (case, refutation) in enumerate(zip(question.cases, self.proof.cases, strict=True)):
            refutation.require(question.layers(case), case.region.outer, case.groups, f"input box {number}")
        return [f"unsat: no input satisfies {self._name()}"]

    def _name(self) -> str:
        text = self.claim.property
        name = f"the stored property (SHA-256 {short_hash(hashlib.sha256(text.encode()).hexdigest())})"
        words = " ".join(word for line in text.split("\n") for word in line.partition(";")[0].split())
        if len(words) <= _MOST_PRINTED and words.isprintable():
            return f"{name}: {words}"
        return f"{name}, which is too long to print; check it against its file with the option `property`"
