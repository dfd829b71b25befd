"""What a run of `certify` is, and what it finds for one input."""

import zlib
from dataclasses import dataclass
from typing import Any

from nnverify.arrays import Array
from nnverify.certificates.archive import FORMAT, packed, unpacked
from nnverify.certificates.evidence.ranges import Refutation
from nnverify.certificates.schema import parsed, plain
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, Norm

VERDICTS = CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED = ("certified", "falsified", "misclassified", "undecided")


@dataclass(frozen=True)
class RunSettings:
    """Two runs with the same settings are the same run."""

    model_sha256: str
    data_sha256: str
    eps: tuple[float, ...]
    norm: Norm
    clip: Clip | None
    method: str
    solver: str
    timeout: float | None
    seed: int


@dataclass
class Verdict:
    """`margin_bound` is a proved lower bound, over the region, on the label's score minus every other."""

    verdict: str = UNDECIDED
    method: str = ""
    margin_bound: float | None = None
    seconds: float = 0.0

    def raise_margin(self, bound: float) -> None:
        if bound > (float("-inf") if self.margin_bound is None else self.margin_bound):
            self.margin_bound = bound


@dataclass(frozen=True)
class PackedRefutation:
    """As in a certificate of this format, with compressed arrays. `document` is None if it was too large to keep."""

    document: Any
    data: bytes
    format: int = FORMAT

    @classmethod
    def of(cls, refutation: Refutation | None) -> "PackedRefutation":
        document, data = packed(plain(refutation))
        return cls(document, zlib.compress(data, level=1))

    def unpacked(self, network: Network) -> Refutation:
        try:
            if self.format == 1:
                from nnverify.certificates.format_one import migrated_refutation

                return parsed(Refutation, migrated_refutation(unpacked(self.document, self.data), network), "a proof")
            return parsed(Refutation, unpacked(self.document, zlib.decompress(self.data)), "a proof")
        except (ValueError, TypeError, LookupError, zlib.error):
            raise InputError(
                "there is no certificate: a search tree was too large to keep, or a stored proof is damaged; "
                "run again with a shorter timeout"
            ) from None


@dataclass
class Record:
    """One verdict per radius. `witness` is for the least falsified radius, and `proof` for the largest certified."""

    index: int
    verdicts: list[Verdict]
    witness: Array | None = None
    proof: PackedRefutation | None = None
    notices: tuple[str, ...] = ()

    def has(self, verdict: str) -> bool:
        return any(entry.verdict == verdict for entry in self.verdicts)

    def settle(self, radii: slice, verdict: str, method: str) -> None:
        for entry in self.verdicts[radii]:
            if entry.verdict == UNDECIDED:
                entry.verdict, entry.method = verdict, method
