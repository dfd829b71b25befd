"""The public function `local_lipschitz`, which bounds Lipschitz constants around each input of a data set."""

import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnverify.certificates.claims.local import LocalCertificate, LocalStatement
from nnverify.certificates.saving import save_certificate
from nnverify.deadlines import Deadline, checked_timeout
from nnverify.decimals import at_most, range_text, rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.network.regions import Clip, is_euclidean, norm_name, region_around
from nnverify.progress import Progress
from nnverify.prover.polynomial.methods import Method, named_method
from nnverify.prover.settings import Settings
from nnverify.questions.calls import reported
from nnverify.questions.certify.analysis import checked_radii
from nnverify.questions.lipschitz.analysis import BUILT_IN_METHODS, LipschitzRun
from nnverify.questions.lipschitz.api import with_class_places
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.survey import SURVEY_LINES, RowFindings, Survey, Surveyor
from nnverify.questions.result import Table
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.description import described
from nnverify.readers.data.inputs import Inputs, Preparation, fitted, read_for
from nnverify.readers.models.load import InputShape
from nnverify.runs.datasets import DatasetRun
from nnverify.runs.journal import Journal
from nnverify.runs.records import RunSettings, model_hash
from nnverify.runs.workers import Workers

COLUMNS = ("radius", "target", "largest upper bound", "median upper bound", "median lower bound", "largest lower bound")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LocalLipschitzResult(Survey):
    """Bounds `lower` and `upper` on the Lipschitz constant of each region, of shape (row, radius, target)."""

    _clip: Clip | None

    def save_certificate(self, path: PathLike) -> None:
        """Write a certificate of all bounds, for `nnverify check`."""
        statements = tuple(
            LocalStatement(finding.statement.claim, finding.statement.proof, record.index, radius, self._clip)
            for record in self._records
            for radius, finding in zip(self.radii, record.findings)
        )
        save_certificate(LocalCertificate(self._network.sha256, statements), path, self._network)

    def heading(self) -> str:
        norm = norm_name(self._request.euclidean)
        return f"Lipschitz constants of {self._network.name} in the l-{norm} norm, {self._place}"

    def to_json(self) -> dict[str, Any]:
        keys = ("rows", "radii", "targets", "upper", "lower", "seconds", "notices")
        return {"norm": norm_name(self._request.euclidean), **{key: getattr(self, key) for key in keys}}

    def table(self) -> Table:
        upper, lower = self.upper, self.lower
        rows = [
            [at_most(radius), target]
            + [rounded_up(float(of(upper[:, r, t]))) for of in (np.max, np.median)]
            + [rounded_down(float(of(lower[:, r, t]))) for of in (np.median, np.max)]
            for r, radius in enumerate(self.radii)
            for t, target in enumerate(self.targets)
        ]
        return Table(COLUMNS, rows, left=(0, 1))

    def __repr__(self) -> str:
        largest = rounded_up(self.upper.max())
        return f"LocalLipschitzResult({len(self.rows)} rows, {len(self.radii)} radii, at most {largest})"


class ReadInputs(NamedTuple):
    """Inputs that the command has read itself, since they may be a centre and since it prints their description."""

    points: Inputs
    began: float  # when the reading began, which counts against the time limit


@reported
def local_lipschitz(
    model: Any,
    inputs: Any,
    *,
    radius: float | Sequence[float],
    output: int | str | Sequence[int | str] | None = None,
    margin: Sequence[int | str] | Sequence[Sequence[int | str]] | str | None = None,
    joint: bool = False,
    after_final: bool | None = None,
    norm: str | float = "inf",
    clip: Clip | str | None = "auto",
    scale: float | None = None,
    channels: str | None = None,
    mean: Any = None,
    std: Any = None,
    rows: slice = slice(None),
    label_column: Any = None,
    drop_columns: Any = None,
    method: Method | str = "auto",
    solver: str = "auto",
    presolve: bool = True,
    timeout: float | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
) -> LocalLipschitzResult:
    """Bound the Lipschitz constants within a radius, or several, of each input.

    The targets, the method and `presolve` are as in `lipschitz`. The data, the workers and `out` are as in `certify`;
    any labels are left aside. `timeout` is for each input and radius, and reading the data counts against it.
    """
    began = time.monotonic()
    settings = Settings(
        method=named_method(method, BUILT_IN_METHODS),
        solver=solver,
        timeout=timeout,
        seed=seed,
        jobs=jobs,
        progress=progress,
        presolve=bool(presolve),
    )
    request = Question(
        output=output,
        margin=margin,
        joint=joint,
        after_final=after_final,
        norm=norm_name(is_euclidean(norm)),
    )
    if isinstance(inputs, ReadInputs):
        points, began = inputs
    else:
        reading = Reading.of(None, label_column, drop_columns, rows=rows, labels_are_optional=True)
        network, data = read_for(model, input_shape, inputs, reading)
        points = fitted(data, network, Preparation(scale=scale, mean=mean, std=std, clip=clip, channels=channels))
    report = progress or (lambda text: None)
    (network, request), radii = with_class_places(points.network, request), checked_radii(radius)
    if not radii or points.features:
        raise InputError("a Lipschitz bound needs radii that are numbers, and one clip range for all features")
    # This finds a fault in the request before any worker starts.
    first = region_around(points[0], radii[0], request.euclidean, points.clip)
    asked = LipschitzRun(network, replace(request, region=first), settings, Deadline()).result()
    method = settings.method if isinstance(settings.method, str) else repr(settings.method)
    stored = RunSettings(
        model_sha256=model_hash(network),
        data_sha256=points.sha256(),
        eps=radii,
        norm=norm_name(request.euclidean),
        clip=points.clip,
        method=method if settings.presolve else f"{method} without presolve",
        solver=settings.solver,
        timeout=checked_timeout(timeout),
        seed=settings.seed,
        options_sha256=points.options_sha256,
        targets=tuple(bound.target for bound in asked),
        input_shape=network.input_shape,
    )
    with nullcontext() if out is None else Journal(out, stored, network, SURVEY_LINES) as journal:
        network = network if journal is None else journal.format.laid_out(network)
        run = DatasetRun[RowFindings](points.data.indices.tolist(), journal, Workers(jobs, scheduler), report)
        run.resume()
        run.audit(run.rows, lambda record: record if record.holds_for(network) else None)
        if timeout is not None:
            timeout = max(0.0, timeout - (time.monotonic() - began) / (len(points) * len(radii)))
        surveyor = Surveyor(
            network.without_runtime(),
            request,
            settings.for_worker(timeout),
            radii,
            points.clip,
            timeout,
        )
        records = run.finish(surveyor, lambda place: (run.rows[place], points[place]))
        notices = [*network.notices, *points.notices]
        notices += [notice for record in records for finding in record.findings for notice in finding.notices]
        name = Path(points.data.name).name  # a report is published without the folders of its maker
        place = f"around {name}" if points.data.is_single else f"around each input of {name}"
        result = LocalLipschitzResult(
            _network=network,
            _request=request,
            _records=records,
            _place=place + (f" in {range_text(*points.clip)}" if points.clip else ""),
            _description=described(points.data, points.scale, None),
            _clip=points.clip,
            radii=radii,
            notices=tuple(notices),
        ).finished(began)
        if out is not None:
            from nnverify.questions.lipschitz.report import lipschitz_report  # matplotlib is slow to import

            report("writing the report")
            result.write_report(lipschitz_report(result), out)
    return result
