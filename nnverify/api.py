"""The public `certify`. It joins an analysis with its report, and so stands below both."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from nnverify.analyses.polynomial.methods import Method, named_method
from nnverify.analyses.robustness.certification import Certification
from nnverify.analyses.robustness.certify import certify_inputs, checked_radii
from nnverify.network.regions import Clip, is_euclidean, norm_name
from nnverify.readers.data.datasets import read_dataset
from nnverify.readers.data.inputs import fitted, load_for
from nnverify.resources import checked_seed, checked_timeout
from nnverify.runs.journal import Journal
from nnverify.runs.records import RunSettings
from nnverify.runs.workers import Workers, check_jobs
from nnverify.solvers.conic.choice import check_solver
from nnverify.storage import PathLike

OWN_METHODS = ("auto", "lipschitz", "linear")


class CertifyResult(Certification):
    """The verdicts on a data set. Where a method takes `eps`, it may be left out if there was only one radius."""

    def save(self, folder: PathLike) -> None:
        """Write report.html, summary.json, inputs.csv, the figures and the counterexamples into a run folder."""
        with Journal(folder, self._settings) as journal:
            self._write(journal)

    def _write(self, journal: Journal) -> None:
        from nnverify.reports.run_folder import write_report  # matplotlib is slow to import

        if self._margins is not None:
            journal.keep_margins(self._margins)
        journal.add(self._records)
        write_report(self, journal.folder)


def certify(
    model: Any,
    inputs: Any,
    labels: Any = None,
    *,
    eps: float | Sequence[float],
    norm: str | float = "inf",
    clip: Clip | str | None = "auto",
    scale: float | None = None,
    rows: slice = slice(None),
    label_column: str | None = None,
    method: Method | str = "auto",
    solver: str = "auto",
    timeout: float | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    input_shape: Sequence[int] | None = None,
    progress: Callable[[str], None] | None = None,
) -> CertifyResult:
    """Prove for each input that nothing within a radius changes its class, or find something that does.

    Args:
        model: a path, a `Network` or a `torch.nn.Module`. One output means class 1 where it is positive.
        inputs: an array or tensor, with `labels`; a DataLoader; the path of a data set; or "mnist".
        eps: a radius, or a flat list of several.
        norm: "inf" or 2.
        clip: `(low, high)` that regions are cut to, or None. By default byte images are cut to their range.
        scale: what the inputs are divided by; by default 255 for byte images, and otherwise 1.
        rows: the part of the data to use.
        label_column: the name or the position of a CSV file's labels.
        method: "auto", "lipschitz", "linear", the name of a relaxation, or a value from `nnverify.pop`.
        solver: for a named relaxation, as in `lipschitz`.
        timeout: seconds per input. With "auto", tighter ranges and branch and bound use what is left of them.
        out: a folder that gets each result as it comes, and the report. The same call resumes it.
        jobs: worker processes; by default one per core.
        scheduler: the address of a Dask scheduler, whose workers then do the work.
        seed: for the attacks.
        input_shape: as in `load`; by default a module gets the shape of the inputs.
        progress: called with a short text as results come in.
    """
    began = time.monotonic()
    report = progress or (lambda text: None)
    source = read_dataset(inputs, labels, label_column)
    network = load_for(model, input_shape, source)
    chosen = named_method(method, OWN_METHODS)
    check_jobs(jobs)
    check_solver(solver)
    data = fitted(source, rows, network, scale, clip)
    settings = RunSettings(
        model_sha256=network.sha256,
        data_sha256=data.sha256,
        eps=checked_radii(eps),
        norm=norm_name(is_euclidean(norm)),
        clip=data.clip,
        method=chosen if isinstance(chosen, str) else repr(chosen),
        solver=solver,
        timeout=checked_timeout(timeout),
        seed=checked_seed(seed),
    )
    with nullcontext() if out is None else Journal(out, settings) as journal:
        workers = Workers(jobs, scheduler)
        found = certify_inputs(
            network, data, settings, method=chosen, workers=workers, journal=journal, progress=report
        )
        result = CertifyResult(**vars(replace(found, seconds=time.monotonic() - began)))
        if journal is not None:
            report("writing the report")
            result._write(journal)
    return result
