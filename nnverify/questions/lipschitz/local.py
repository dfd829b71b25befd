"""The public function `local_lipschitz`, which bounds Lipschitz constants around each input of a data set."""

import hashlib
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.local import LocalCertificate, LocalStatement
from nnverify.certificates.saving import save_certificate
from nnverify.deadlines import Deadline, checked_timeout
from nnverify.decimals import at_most as shortened
from nnverify.decimals import range_text, rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.network.regions import Clip
from nnverify.progress import Progress
from nnverify.prover.lipschitz.timing import logged
from nnverify.prover.polynomial.methods import Method, named_method
from nnverify.prover.settings import Settings
from nnverify.questions.calls import reported
from nnverify.questions.certify.analysis import checked_radii
from nnverify.questions.lipschitz.analysis import BUILT_IN_METHODS, LipschitzRun
from nnverify.questions.lipschitz.answers import slopes_on_data
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import requirement_of, verdict_text
from nnverify.questions.lipschitz.survey import SURVEY_LINES, RowFindings, Survey, Surveyor
from nnverify.questions.result import Table
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.description import described
from nnverify.readers.data.feature_regions import lipschitz_region
from nnverify.readers.data.inputs import Inputs, Preparation, fitted, read_for
from nnverify.readers.data.regions import layout_of, read_centre
from nnverify.readers.models.load import InputShape, load
from nnverify.runs.datasets import DatasetRun
from nnverify.runs.journal import Journal
from nnverify.runs.records import RunSettings, model_hash
from nnverify.runs.workers import Workers

COLUMNS = (
    *("radius", "target", "largest upper bound", "median upper bound", "median lower bound", "largest lower bound"),
    *("median on data", "largest on data", "norm product"),
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LocalLipschitzResult(Survey):
    """Bounds `lower` and `upper` on the Lipschitz constant of each region, of shape (row, radius, target).

    `slopes` are estimates of the slopes at the rows themselves, of shape (row, target). A lower constant has none.
    """

    slopes: Array | None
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
        return f"{self._question.title(self._network)}, {self._place}"

    def footing(self) -> str:
        question = self._question
        if self.verdict is None or question.at_most is None:
            return ""
        return verdict_text(self.verdict, question.at_most, bool(question.shift))

    def to_json(self) -> dict[str, Any]:
        keys = ("rows", "radii", "targets", "upper", "lower", "slopes", "verdict", "seconds", "notices")
        return {"norm": self._question.norm, **{key: getattr(self, key) for key in keys}}

    def table(self) -> Table:
        upper, lower, slopes = self.upper, self.lower, self.slopes
        products = [bound.norm_product for bound in self._records[0].findings[0].bounds]
        rows = [
            [shortened(radius), target]
            + [rounded_up(float(of(upper[:, r, t]))) for of in (np.max, np.median)]
            + [rounded_down(float(of(lower[:, r, t]))) for of in (np.median, np.max)]
            + ["" if slopes is None else f"{of(slopes[:, t]):.6g}" for of in (np.median, np.max)]
            + ["" if product is None else rounded_up(product)]
            for r, radius in enumerate(self.radii)
            for t, (target, product) in enumerate(zip(self.targets, products))
        ]
        return Table(COLUMNS, rows, left=(0, 1))

    def __repr__(self) -> str:
        largest = rounded_up(self.upper.max())
        return f"LocalLipschitzResult({len(self.rows)} rows, {len(self.radii)} radii, at most {largest})"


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
    norm: str | float | None = None,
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
    at_most: float | None = None,
    constant: str = "upper",
    output_norm: str | float | None = None,
    feature_scale: Any = None,
    layer: int | str | None = None,
    is_center: bool = False,
    on_read: Callable[[dict[str, str]], None] | None = None,
) -> LocalLipschitzResult:
    """Bound the Lipschitz constants within a radius, or several, of each input.

    What is bounded, the method and `presolve` are as in `lipschitz`. The data, the workers, `on_read` and `out` are as
    in `certify`; any labels are left aside. If `is_center`, `inputs` is one input, as the `center` of `lipschitz`.
    `timeout` is for each input and radius, and reading the data counts against it.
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
    targets = {"output": output, "margin": margin, "joint": joint, "after_final": after_final}
    norm = ("inf" if constant == "upper" else 2) if norm is None else norm
    question = Question.checked(norm, output_norm, at_most, constant, **targets)
    preparation = Preparation(scale=scale, mean=mean, std=std, clip=clip, channels=channels)
    with logged("reading"):
        if is_center:
            points = read_centre(inputs, load(model, input_shape), preparation)
        else:
            reading = Reading.of(None, label_column, drop_columns, rows=rows, labels_are_optional=True)
            network, data = read_for(model, input_shape, inputs, reading)
            points = fitted(data, network, preparation)
        network, question = question.fitted(points.network, layout_of(points, channels), layer, feature_scale)
    description, radii = described(points.data, points.scale, None), checked_radii(radius)
    if on_read is not None:
        on_read(description)
    if not radii or points.features:
        raise InputError("a Lipschitz bound needs radii that are numbers, and one clip range for all features")
    # This finds a fault in the question before any worker starts.
    first = lipschitz_region(points[0], radii[0], question.norm, points.clip, question.scales)
    asked = LipschitzRun(network, replace(question, region=first), settings, Deadline()).result()
    method = settings.method if isinstance(settings.method, str) else repr(settings.method)
    stored = RunSettings(
        model_sha256=model_hash(network),
        data_sha256=points.sha256(),
        eps=radii,
        norm=question.norm,
        clip=points.clip,
        method=method if settings.presolve else f"{method} without presolve",
        solver=settings.solver,
        timeout=checked_timeout(timeout),
        seed=settings.seed,
        options_sha256=_options_sha256(points, question),
        targets=tuple(bound.target for bound in asked),
        input_shape=network.input_shape,
    )
    with nullcontext() if out is None else Journal(out, stored, network, SURVEY_LINES) as journal:
        network = network if journal is None else journal.format.laid_out(network)
        run = DatasetRun[RowFindings](points.data.indices.tolist(), journal, Workers(jobs, scheduler), settings.report)
        run.resume()
        run.audit(run.rows, lambda record: record if record.holds_for(network) else None)
        if timeout is not None:
            timeout = max(0.0, timeout - (time.monotonic() - began) / (len(points) * len(radii)))
        surveyor = Surveyor(network.without_runtime(), question, settings.for_worker(timeout), radii, points.clip)
        records = run.finish(surveyor, lambda place: (run.rows[place], points[place]))
        notices = [*network.notices, *points.notices, *first.notices]
        notices += [notice for record in records for finding in record.findings for notice in finding.notices]
        name = Path(points.data.name).name  # a report is published without the folders of its maker
        place = f"around {name}" if points.data.is_single else f"around each input of {name}"
        result = LocalLipschitzResult(
            _network=network,
            _question=question,
            _records=records,
            _place=place + (f" in {range_text(*points.clip)}" if points.clip else ""),
            _description=description,
            slopes=None if constant == "lower" else slopes_on_data(network, question, points, Deadline()),
            _clip=points.clip,
            radii=radii,
            notices=tuple(notices),
        )
        requirement = requirement_of(result.verdict, question.at_most)
        result = replace(result, requirement=requirement).finished(began)
        if out is not None:
            from nnverify.questions.lipschitz.report import lipschitz_report  # matplotlib is slow to import

            settings.report("writing the report")
            result.write_report(lipschitz_report(result, result.slopes), out)
    return result


def _options_sha256(points: Inputs, question: Question) -> str | None:
    """Hash what a run folder is about beside its other settings. A plain question adds nothing to the data's hash."""
    scales = None if question.scales is None else question.scales.tolist()
    further = (question.output_norm, scales, question.layer, question.at_most, question.constant)
    if further == (None, None, None, None, "upper"):
        return points.options_sha256
    return hashlib.sha256(repr((points.options_sha256, further)).encode()).hexdigest()
