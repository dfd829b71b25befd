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
from nnverify.network.layers import non_lipschitz_names
from nnverify.network.regions import Clip, region_around
from nnverify.prover.lipschitz.attempt import CLOSED
from nnverify.prover.settings import Settings
from nnverify.questions.lipschitz.analysis import LipschitzRun
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import LipschitzBound, LipschitzResult
from nnverify.questions.result import Result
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
        return all(holds(partial(finding.statement.check, network)) for finding in self.findings)


@dataclass(frozen=True)
class Surveyor:
    """Bounds the regions around one input at a time, in a worker. `timeout` is for each region."""

    network: Network
    request: Question
    settings: Settings
    radii: tuple[float, ...]
    clip: Clip | None
    timeout: float | None

    def __call__(self, task: tuple[int, Array]) -> RowFindings:
        index, point = task
        return RowFindings(index, tuple(self._finding(point, radius) for radius in self.radii))

    def _finding(self, point: Array, radius: float) -> Finding:
        request = replace(self.request, region=region_around(point, radius, self.request.euclidean, self.clip))
        with one_thread(), np.errstate(all="ignore"):
            run = LipschitzRun(self.network, request, self.settings, Deadline(self.timeout))
            run.work()
            return Finding.of(run.result())


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Survey(Result):
    """Lipschitz bounds in arrays of shape (row, radius, target). A single region counts as one row and radius."""

    _network: Network
    _request: Question
    _records: list[RowFindings]
    _place: str  # where the bounds hold
    _description: dict[str, str]  # of the data
    radii: tuple[float, ...]

    @classmethod
    def single(cls, network: Network, request: Question, result: LipschitzResult, place: str) -> "Survey":
        records = [RowFindings(0, (Finding.of(result),))]
        return cls(
            _network=network,
            _request=request,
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

    def _products(self) -> list[float]:
        """Return the norm product of each target, which holds on all inputs."""
        if non_lipschitz_names(self._network.layers):
            return [np.inf] * len(self.targets)
        request = replace(self._request, region=None)
        return [
            bound.upper
            for bound in LipschitzRun(self._network, request, Settings(method="product"), Deadline()).result()
        ]


def _written(record: RowFindings) -> dict[str, Any]:
    document, data = packed(plain(record))
    return {"format": FORMAT, **document, "arrays": as_text(zlib.compress(data, level=1))}


def _read(entry: dict[str, Any]) -> RowFindings:
    document = {"index": entry["index"], "findings": entry["findings"]}
    return parsed(RowFindings, unpacked(document, zlib.decompress(base64.b64decode(entry["arrays"]))), "a line")


SURVEY_LINES = LineCodec(_written, _read)
