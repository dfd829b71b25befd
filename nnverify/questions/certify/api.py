"""The public function `certify`, which decides the robustness of each input of a data set."""

import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from nnverify.errors import InputError, flag
from nnverify.names import PathLike
from nnverify.network.norms import checked_norm
from nnverify.prover.polynomial.methods import Method, named_method
from nnverify.prover.settings import Settings
from nnverify.questions.calls import reported
from nnverify.questions.certify.analysis import certify_inputs, checked_radii
from nnverify.questions.certify.discrete_features import with_real_rows
from nnverify.questions.certify.result import Certification
from nnverify.questions.certify.transform_options import looks_like_unit_range, transformation_of
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.inputs import Preparation, clip_advice, read_for
from nnverify.readers.data.labelled import labelled
from nnverify.readers.data.orders import with_likely_order
from nnverify.readers.models.load import InputShape
from nnverify.reports.origin import Origin, current_origin
from nnverify.runs.journal import Journal
from nnverify.runs.record_lines import record_lines
from nnverify.runs.records import Record, RunSettings, model_hash

BUILT_IN_METHODS = ("auto", "lipschitz", "linear")


@dataclass(frozen=True, repr=False, eq=False)
class CertifyResult(Certification):
    """The verdicts on a data set. Where a method takes `eps`, it may be left out if there was only one radius."""

    _origin: Origin

    def save(self, folder: PathLike) -> None:
        """Write report.html, summary.json, inputs.csv, figures, counterexamples and a certificate into a run folder."""
        with Journal(folder, self._settings, self._network, record_lines(self._settings)) as journal:
            self._write(journal)

    def _write(self, journal: Journal[Record]) -> None:
        from nnverify.questions.certify.report import certification_report  # matplotlib is slow to import

        if self._margins is not None:
            journal.keep_margins(self._margins, self._network)
        journal.add(self._records)
        self.write_report(certification_report(self), journal.folder, self._origin)


@reported
def certify(
    model: Any,
    inputs: Any,
    labels: Any = None,
    *,
    eps: float | Sequence[float] | str | None = None,
    transform: Mapping[str, Any] | None = None,
    norm: str | float = "inf",
    clip: Any = "auto",
    scale: float | None = None,
    channels: str | None = None,
    rows: slice = slice(None),
    label_column: Any = None,
    drop_columns: Any = None,
    classes: Any = None,
    mean: Any = None,
    std: Any = None,
    eps_scale: Any = None,
    tolerance: float | None = None,
    method: Method | str = "auto",
    solver: str = "auto",
    timeout: float | None = None,
    fail_under: float | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    input_shape: InputShape | None = None,
    progress: Callable[[str], None] | None = None,
    on_read: Callable[[dict[str, str]], None] | None = None,
) -> CertifyResult:
    """Prove for each input that nothing within a radius, or no transformation, changes its class; or find what does.

    Args:
        model: a path, a `Network` or a `torch.nn.Module`. One output means class 1 where it is positive.
        inputs: an array, a tensor, a DataFrame, a Dataset, a DataLoader, the path of a data set, or "mnist".
        labels: an array or a path, for inputs that bring none. With `tolerance` they are the targets.
            "predicted" takes the model's own predictions. Rows of 0 and 1 for a multi-label model are certified label
            by label.
        eps: a radius, a flat list of several, or "max" for the largest radius of each input.
        transform: the size of each transformation of an image, such as `{"rotation": 15}`. A size may be a pair
            `(low, high)`, and one may be "max". `eps` is then optional, and adds noise on top.
        norm: "inf", 2 or 1.
        clip: `(low, high)` that regions are cut to, or None. By default byte images are cut to their range.
            Each end may differ by channel or by feature.
        scale: what the inputs are divided by; by default 255 for byte images, and otherwise 1.
        channels: "first" or "last", for flat rows of colour images; by default as the model takes them.
        rows: the part of the data to use.
        label_column: the name or the position of a table's labels; a list for the targets of several outputs.
        drop_columns: the names or positions of a table's columns that the model does not take.
        classes: the label of each output; or "text-order" or "number-order", to sort those of the data.
        mean, std: the model gets (x - mean) / std. Each is a number, or one for each channel or feature. Here and in
            `clip` and `eps_scale`, a Series or a dictionary is matched with a table's columns by name.
        eps_scale: multiplies the radius feature by feature. 0 fixes a feature.
        tolerance: certify a regression: that every output stays this near its target, or the model's own prediction.
        method: "auto", "lipschitz", "linear", the name of a relaxation, or a value from `nnverify.pop`.
        solver: for a named relaxation, as in `lipschitz`.
        timeout: seconds per input. With "auto", tighter ranges and branch and bound use what is left of them.
        fail_under: the least certified ratio that will do at every radius. The result's `requirement` and the report
            say whether it was reached. It does not go with a radius or a size of "max".
        out: a folder that gets each result as it comes, and the report. The same call resumes it, and one with a
            longer `timeout` goes on with the undecided inputs.
        jobs: worker processes; by default one per core.
        scheduler: the address of a Dask scheduler, whose workers then do the work.
        seed: for the attacks.
        input_shape: as in `load`; by default a module gets the shape of the inputs.
        progress: called with a short text as results come in.
        on_read: called before the work starts, with a description of the data as it was read.
    """
    began = time.monotonic()
    if eps is None and transform is None:
        raise InputError(
            f"say what may change: give a radius with {flag('eps')}, a transformation with {flag('transform')}, or both"
        )
    method = named_method(method, BUILT_IN_METHODS)
    settings = Settings(
        method=method, solver=solver, timeout=timeout, seed=seed, jobs=jobs, scheduler=scheduler, progress=progress
    )
    reading = Reading.of(labels, label_column, drop_columns, rows=rows, labels_are_optional=tolerance is not None)
    network, source = read_for(model, input_shape, inputs, reading)
    preparation = Preparation(scale=scale, mean=mean, std=std, clip=clip, eps_scale=eps_scale, channels=channels)
    data = labelled(source, network, preparation, classes, tolerance)
    radii, transformation = checked_radii(0 if eps is None else eps), None
    if transform is not None:
        is_clip_given = not isinstance(clip, str)
        if not is_clip_given and looks_like_unit_range(data.inputs):
            preparation = replace(preparation, clip=(0, 1))
            data = labelled(source, network, preparation, classes, tolerance)
            notice = f"the images lie in [0, 1], so they are clipped to that; {clip_advice()}"
            data = replace(data, inputs=replace(data.inputs, notices=(*data.inputs.notices, notice)))
        if checked_norm(norm) == "1":
            raise InputError("the noise on a transformed image is measured in the norm inf or 2")
        transformation = transformation_of(transform, data.inputs, radii, is_clip_given)
        radii = () if transformation.searched else radii
    _check_required_ratio(fail_under, radii)
    unnarrowed = data.inputs
    data = replace(data, inputs=with_real_rows(data.inputs, max(radii, default=math.inf), checked_norm(norm)))
    data = with_likely_order(data, network, preparation, classes)
    run = RunSettings(
        model_sha256=model_hash(network),
        data_sha256=data.inputs.sha256(data.labels, data.targets),
        eps=radii,
        norm=checked_norm(norm),
        clip=data.inputs.clip,
        method=method if isinstance(method, str) else repr(method),
        solver=solver,
        timeout=settings.timeout,
        seed=settings.seed,
        options_sha256=data.inputs.options_sha256,
        tolerance=data.tolerance,
        input_shape=network.input_shape,
        transformation=transformation,
    )
    given = replace(run, clip=unnarrowed.clip, options_sha256=unnarrowed.options_sha256)
    if on_read is not None:
        on_read(data.description)
    with nullcontext() if out is None else Journal(out, run, network, record_lines(run), given) as journal:
        if journal is not None:
            data = replace(data, inputs=replace(data.inputs, network=journal.format.laid_out(data.inputs.network)))
        found = certify_inputs(data, run, settings, journal).finished(began)
        if fail_under is not None:
            found = replace(found, requirement=found.requirement_of(fail_under))
        result = CertifyResult(**vars(found), _origin=current_origin())
        if journal is not None:
            settings.report("writing the report")
            result._write(journal)
    return result


def _check_required_ratio(ratio: float | None, radii: Sequence[float]) -> None:
    if ratio is None:
        return
    if not (isinstance(ratio, numbers.Real) and 0 <= ratio <= 1):
        raise InputError(f"{flag('fail_under')} takes a ratio from 0 to 1, such as 0.9 for 90%, not {ratio!r}")
    if not radii:
        raise InputError(
            f"{flag('fail_under')} needs the radii at which the ratio must be reached, not a search of the largest"
        )
