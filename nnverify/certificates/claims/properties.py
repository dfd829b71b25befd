"""The claim that some input satisfies a VNN-LIB property, or that none does."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Literal

import numpy as np

from nnverify.arithmetic.floats import Arithmetic
from nnverify.arrays import Integers, Vector
from nnverify.certificates.claims.property_wording import StatedFeature, Wording
from nnverify.errors import Rejected
from nnverify.legacy.halving import refuted_by_halving
from nnverify.names import short_hash
from nnverify.network.graph import Network
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import Refutation
from nnverify.readers.properties.binding import bound_network
from nnverify.readers.properties.vnnlib import Property, parse_property
from nnverify.spec.assertions import Assertions
from nnverify.spec.batches import HalvedCases, batch_bounds, batches
from nnverify.spec.cases import Question
from nnverify.spec.two_runs import require_one_function
from nnverify.spec.witnesses import holds_between, is_witness

_MOST_PRINTED = 400  # characters of a property
_UNSAT = "unsat: no input satisfies"


@dataclass(frozen=True)
class PropertyClaim:
    """A verdict on a property. `networks` has the name and hash of each further model that it is about.

    One that was written in Python has the `features` of each of its runs.
    """

    property: str
    verdict: Literal["sat", "unsat"]
    networks: tuple[tuple[str, str], ...] = ()
    features: tuple[tuple[StatedFeature, ...], ...] = ()

    def settles(self, given: Property) -> bool:
        """Return whether the verdict holds for the given property too.

        `prove` may refute a wider one, or satisfy a narrower one.
        """
        if given.text == self.property:
            return True
        specs = given, parse_property(self.property, "the stored property")
        first, second = ((spec.declared.lines.keys(), spec.declared.networks, spec.declared.products) for spec in specs)
        narrow, wide = map(Assertions.of, specs if self.verdict == "unsat" else specs[::-1])
        return first == second and narrow.imply(wide)


@dataclass(frozen=True)
class Segment:
    """A segment of inputs that holds a witness which floating-point numbers cannot express. It may be one point."""

    start: tuple[Fraction, ...]
    end: tuple[Fraction, ...]


@dataclass(frozen=True)
class PropertyProof:
    """A witness or a segment; or one refutation for each case that is not among the `batched` ones."""

    witness: Vector | None = None
    cases: tuple[Refutation, ...] = ()
    segment: Segment | None = None
    batched: Integers | None = None
    links_inputs: bool = False
    widens: bool = False
    halves: bool = False  # whether the batches halved their boxes, before the cuts were stored
    is_one_function: bool = False  # the property compares two runs, whose weights show that they agree
    halved: tuple[HalvedCases, ...] = ()  # the cuts of the batches, if they halve their boxes


@dataclass(frozen=True)
class PropertyCertificate:
    KIND: ClassVar = "verify"
    model: str
    claim: PropertyClaim
    proof: PropertyProof

    def check(self, network: Network, others: Mapping[str, Network], arithmetic: Arithmetic) -> list[str]:
        """Check the proof, and return the sentences that it proves."""
        spec = parse_property(self.claim.property, "the stored property")
        bound, runs = bound_network(spec, network, others), _runs(spec, network, others)
        if self.proof.is_one_function and self.claim.verdict == "unsat":
            require_one_function(Assertions.of(spec), runs)
            sentence = _UNSAT
        else:
            question = Question(spec, bound, self.proof.links_inputs, arithmetic, self.proof.widens)
            sentence = self._satisfied(question) if self.claim.verdict == "sat" else self._refuted(question)
        models = (
            f"its network {name} is {other.name} (SHA-256 {short_hash(other.sha256)})" for name, other in others.items()
        )
        return [f"{sentence} {self._name()}", *self._in_words(spec, runs), *models]

    def _in_words(self, spec: Property, runs: list[Network]) -> list[str]:
        if not self.claim.features:
            return []
        wording, segment = Wording(spec, runs, self.claim.features), self.proof.segment
        if self.claim.verdict == "unsat":
            return [wording.of_proof()]
        point = segment.start if segment else np.asarray(self.proof.witness).tolist()
        return [wording.of_violation(point, is_rounded=bool(segment))]

    def _satisfied(self, question: Question) -> str:
        witness, segment, size = self.proof.witness, self.proof.segment, question.network.input_size
        if witness is not None and segment:
            raise Rejected("it has both a witness and a segment")
        if witness is not None and len(witness) == size and np.isfinite(witness).all():
            # Both calls make the same proof. The second also lets this processor's runtime miss by its rounding.
            point = list(map(Fraction, witness.astype(float).tolist()))
            if is_witness(question, witness.astype(float)) or holds_between(question, point, point):
                return "sat: the stored input satisfies"
        has_size = segment is not None and len(segment.start) == len(segment.end) == size
        if segment and has_size and holds_between(question, segment.start, segment.end):
            return "sat: a real input on the stored segment satisfies"
        raise Rejected("its witness is not proved to satisfy the property")

    def _refuted(self, question: Question) -> str:
        is_batched = np.zeros(len(question.cases), bool)
        if self.proof.batched is not None:
            is_wanted = np.isin(np.arange(len(question.cases)), self.proof.batched)
            if self.proof.halves:
                is_batched[refuted_by_halving(question, np.flatnonzero(is_wanted))] = True
            for batch in self.proof.halved:
                is_batched[batch.refuted(question, self.proof.batched)] = True
            for span in () if self.proof.halves or self.proof.halved else batches(question):
                if is_wanted[span].any():
                    is_batched[span] = is_wanted[span] & (batch_bounds(question, question.cases[span]) < 0)
            for number in np.flatnonzero(is_wanted & ~is_batched):
                raise Rejected(f"input box {number}: linear bounds do not refute it")
        for number, refutation in zip(np.flatnonzero(~is_batched), self.proof.cases, strict=True):
            case = question.cases[number]
            unknown = NeuronBounds(question.layers(case), case.region.outer, arithmetic=question.arithmetic)
            refutation.require(unknown, case.groups, f"input box {number}")
        return _UNSAT

    def _name(self) -> str:
        text = self.claim.property
        name = f"the stored property (SHA-256 {short_hash(hashlib.sha256(text.encode()).hexdigest())})"
        if self.claim.features:
            return name
        words = " ".join(word for line in text.split("\n") for word in line.partition(";")[0].split())
        if len(words) <= _MOST_PRINTED and words.isprintable():
            return f"{name}: {words}"
        return f"{name}, which is too long to print; check it against its file with the option `property`"


def _runs(spec: Property, first: Network, others: Mapping[str, Network]) -> list[Network]:
    """Return the model of each network that a property declares, or none if it is about whole batches of them."""
    models = dict[str, Network]()
    for declared in spec.declared.networks:
        models[declared.name] = models.get(declared.equal_to) or others.get(declared.name, first)
    runs = list(models.values()) or [first]
    return runs if len(spec.declared.lines) == sum(run.input_size + run._real_output_size for run in runs) else []
