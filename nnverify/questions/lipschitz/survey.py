"""Lipschitz bounds on the regions around several inputs, at several radii."""

import base64
import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.archive import FORMAT, unpacked
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.saving import packed, plain
from nnverify.certificates.schema import holds, parsed
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.regions import Clip
from nnverify.prover.lipschitz.attempt import CLOSED
from nnverify.prover.settings import Settings
from nnverify.questions.lipschitz.answers import answer
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import LipschitzBound, LipschitzResult, verdict_on
from nnverify.questions.result import Result
from nnverify.readers.data.feature_regions import lipschitz_region
from nnverify.runs.journal import LineCodec
from nnverify.runs.record_lines import as_text


@dataclass(frozen=True)
class Finding:
    """The bounds on one region, with their notices and their proof."""

    bounds: tuple[LipschitzBound, ...]
    notices: tuple[str, ...]
    statement: LipschitzStatement

    @classmethod
    def of(cls, result: LipschitzResult) -> "Finding":
        return cls(
            result.bounds, result.notices, LipschitzStatement(result.certificate.claim, result.certificate.proof)
        )

    @property
    def is_open(self) -> bool:
        return any(bound.upper > bound.lower * (1 + 2 * CLOSED) for bound in self.bounds)


@dataclass(frozen=True)
class RowFindings:
    """The findings around one input, one for each radius."""

    index: int
    findings: tuple[Finding, ...]

    @property
    def is_open(self) -> bool:
        return any(finding.is_open for finding in self.findings)

    def holds_for(self, network: Network) -> bool:
        return all(holds(partial(finding.statement.sentences, network)) for finding in self.findings)


@dataclass(frozen=True)
class Surveyor:
    """Bounds the regions around one input at a time, in a worker. The time limit is for each region."""

    network: Network
    question: Question
    settings: Settings
    radii: tuple[float, ...]
    clip: Clip | None

    def __call__(self, task: tuple[int, Array]) -> RowFindings:
        index, point = task
        return RowFindings(index, tuple(self._finding(point, radius) for radius in self.radii))

    def _finding(self, point: Array, radius: float) -> Finding:
        question = self.question
        question = replace(question, region=lipschitz_region(point, radius, question.norm, self.clip, question.scales))
        with one_thread(), np.errstate(all="ignore"):
            return Finding.of(
                answer(self.network, question, self.settings, Deadline(self.settings.timeout), point[None])
            )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Survey(Result):
    """Lipschitz bounds in arrays of shape (row, radius, target). A single region counts as one row and radius."""

    _network: Network
    _question: Question
    _records: list[RowFindings]
    _place: str  # where the bounds hold
    _description: dict[str, str]  # of the data
    radii: tuple[float, ...]

    @classmethod
    def single(cls, network: Network, question: Question, result: LipschitzResult, place: str) -> "Survey":
        records = [RowFindings(0, (Finding.of(result),))]
        return cls(
            _network=network,
            _question=question,
            _records=records,
            _place=place,
            _description={},
            radii=(),
            notices=result.notices,
        )

    @property
    def rows(self) -> list[int]:
        """The numbers of the rows in the data."""
        return [record.index for record in self._records]

    @property
    def targets(self) -> list[str]:
        return [bound.target for bound in self._records[0].findings[0].bounds]

    @property
    def upper(self) -> Array:
        return np.array(
            [[[bound.upper for bound in finding.bounds] for finding in record.findings] for record in self._records]
        )

    @property
    def lower(self) -> Array:
        return np.array(
            [[[bound.lower for bound in finding.bounds] for finding in record.findings] for record in self._records]
        )

    @property
    def verdict(self) -> str | None:
        """With a limit: whether it "holds" on all regions, is "violated" on one, or is "undecided"."""
        return verdict_on(self.upper.max(), self.lower.max(), self._question.at_most)


def _written(record: RowFindings) -> dict[str, Any]:
    document, data = packed(plain(record))
    return {"format": FORMAT, **document, "arrays": as_text(zlib.compress(data, level=1))}


def _read(entry: dict[str, Any]) -> RowFindings:
    document = {"index": entry["index"], "findings": entry["findings"]}
    return parsed(RowFindings, unpacked(document, zlib.decompress(base64.b64decode(entry["arrays"]))), "a line")


SURVEY_LINES = LineCodec(_written, _read)
