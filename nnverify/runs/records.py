"""The settings of a run, and what `certify` finds for one input."""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import Any

from nnverify.arrays import Array
from nnverify.certificates.archive import FORMAT, unpacked
from nnverify.certificates.saving import packed, plain
from nnverify.certificates.schema import parsed
from nnverify.errors import NoCertificateError
from nnverify.legacy.opening import StoredFormat
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, Norm
from nnverify.proof.refutation import Refutation
from nnverify.readers.models.digests import function_hash

VERDICTS = CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED = ("certified", "falsified", "misclassified", "undecided")
CLOSE_RADII = 0.01  # the relative gap at which a search of the largest radius ends


@dataclass(frozen=True)
class RunSettings:
    """The settings that identify a run. `eps` is empty for a search of the largest radius."""

    model_sha256: str
    data_sha256: str
    eps: tuple[float, ...]
    norm: Norm
    clip: Clip | None
    method: str
    solver: str
    timeout: float | None
    seed: int
    options_sha256: str | None = None
    tolerance: float | None = None
    targets: tuple[str, ...] | None = None  # of Lipschitz bounds
    input_shape: tuple[int, ...] = ()  # a model's file may leave it open


def model_hash(network: Network) -> str:
    """Return the hash of the model's file, or that of its function if the network was built by hand."""
    return network.sha256 or function_hash(network)


@dataclass
class Verdict:
    """The verdict on one input at one radius.

    `margin_bound` is a proved lower bound, over the region, on the label's score minus every other.
    """

    verdict: str = UNDECIDED
    method: str = ""
    margin_bound: float | None = None
    seconds: float = 0.0

    def raise_margin(self, bound: float) -> None:
        if bound > (float("-inf") if self.margin_bound is None else self.margin_bound):
            self.margin_bound = bound


@dataclass(frozen=True)
class PackedRefutation:
    """A proof as a certificate of this `format` stores it, with compressed arrays.

    `document` is None if the proof was too large to keep.
    """

    document: Any
    data: bytes
    format: int = FORMAT

    @classmethod
    def of(cls, refutation: Refutation | None) -> "PackedRefutation":
        document, data = packed(plain(refutation))
        return cls(document, zlib.compress(data, level=1))

    def unpacked(self, network: Network) -> Refutation:
        try:
            fields = StoredFormat(self.format).journal_proof(partial(unpacked, self.document), self.data, network)
            return parsed(Refutation, fields, "a proof")
        except (ValueError, TypeError, LookupError, zlib.error):
            raise NoCertificateError(
                "a search tree was too large to keep, or a stored proof is damaged; run again with a shorter timeout"
            ) from None


@dataclass
class Record:
    """The findings for one input, with a verdict for each radius.

    `witness` is for the least falsified radius, and `proof` for the largest certified one.
    A search of the largest radius has `radii` of its own: the largest that is certified, and the least that is not.
    """

    index: int
    verdicts: list[Verdict]
    witness: Array | None = None
    proof: PackedRefutation | None = None
    notices: tuple[str, ...] = ()
    radii: tuple[float, float] | None = None

    @property
    def is_open(self) -> bool:
        """Whether more time could add to it."""
        return self.has(UNDECIDED) or (self.radii is not None and self.radii[1] > self.radii[0] * (1 + CLOSE_RADII))

    def at(self, radius: float) -> Verdict:
        """Return the verdict at any radius. The record must have `radii`, or be of a misclassified input."""
        if self.radii is None:
            return self.verdicts[0]
        if radius <= self.radii[0]:
            return self.verdicts[0]
        return self.verdicts[1] if radius >= self.radii[1] else Verdict()

    def has(self, verdict: str) -> bool:
        return any(entry.verdict == verdict for entry in self.verdicts)

    def settle(self, radii: slice, verdict: str, method: str) -> None:
        """Give this verdict to those of the radii that are still undecided."""
        for entry in self.verdicts[radii]:
            if entry.verdict == UNDECIDED:
                entry.verdict, entry.method = verdict, method
