"""The settings of a run, and what `certify` finds for one input."""

import math
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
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
from nnverify.network.norms import Norm
from nnverify.network.regions import Clip
from nnverify.proof.boxes import BoxEvidence
from nnverify.proof.refutation import Refutation
from nnverify.readers.models.digests import function_hash
from nnverify.spec.transformations.parameters import Transformation

VERDICTS = CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED = ("certified", "falsified", "misclassified", "undecided")
CLOSE_RADII = 0.01  # the relative gap at which a search of the largest radius ends


@dataclass(frozen=True)
class RunSettings:
    """The settings that identify a run. `eps` is empty for a search of the largest radius or size."""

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
    transformation: Transformation | None = None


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

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Add the time that the block takes to `seconds`."""
        began = time.monotonic()
        yield
        self.seconds += time.monotonic() - began


@dataclass(frozen=True)
class PackedProof:
    """A proof as a certificate of this `format` stores it, with compressed arrays.

    `document` is None if the proof was too large to keep.
    """

    document: Any
    data: bytes
    format: int = FORMAT

    @classmethod
    def of(cls, proof: Refutation | BoxEvidence | None) -> "PackedProof":
        document, data = packed(plain(proof))
        return cls(document, zlib.compress(data, level=1))

    def unpacked(self, network: Network, kind: type = Refutation) -> Any:
        try:
            fields = StoredFormat(self.format).journal_proof(partial(unpacked, self.document), self.data, network)
            return parsed(kind, fields, "a proof")
        except (ValueError, TypeError, LookupError, zlib.error):
            raise NoCertificateError(
                "a search tree was too large to keep, or a stored proof is damaged; run again with a shorter timeout"
            ) from None


@dataclass
class Record:
    """The findings for one input, with a verdict for each radius.

    `witness` is for the least falsified radius, and `proof` for the largest certified one.
    A search of the largest radius has `radii` of its own: the largest that is certified, and the least that is not.
    Under a transformation, the witness has `parameters`. `shares` are then the parts of its size up to which the input
    is proved, and from which it is falsified.
    """

    index: int
    verdicts: list[Verdict]
    witness: Array | None = None
    proof: PackedProof | None = None
    notices: tuple[str, ...] = ()
    radii: tuple[float, float] | None = None
    parameters: tuple[float, ...] | None = None
    shares: tuple[float, float] | None = None

    @property
    def bracket(self) -> tuple[float, float]:
        """The `radii` of a search, which starts with none."""
        return self.radii or (0.0, math.inf)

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
