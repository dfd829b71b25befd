"""The public function `compare`, which sets two runs of `certify` side by side."""

import time

from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.questions.calls import reported
from nnverify.questions.compare.result import CompareResult
from nnverify.questions.compare.stored_run import StoredRun
from nnverify.reports.folders import report_folder

_OTHER_EFFORT = "the runs differ in their method or time limit, so an undecided input may owe that to the effort alone"


@reported
def compare(first: PathLike, second: PathLike, *, out: PathLike | None = None) -> CompareResult:
    """Find the inputs that lost or gained a proof from one run of `certify` to another.

    The runs must be about the same data and the same question. The models, their normalisations and the effort may
    differ. Their verdicts are taken as they are stored, and `check` proves those again.

    Args:
        first, second: the folders of two finished runs.
        out: a folder for the report, with both curves and pictures of those inputs.
    """
    began = time.monotonic()
    runs = StoredRun.read(first), StoredRun.read(second)
    if differing := runs[0].differences(runs[1]):
        raise InputError(f"{first} and {second} cannot be compared, since they differ in {'; '.join(differing)}")
    efforts = {(run.settings.method, run.settings.timeout) for run in runs}
    result = CompareResult(*runs, notices=(_OTHER_EFFORT,) if len(efforts) > 1 else ()).finished(began)
    if out is not None:
        from nnverify.questions.compare.report import comparison_report  # matplotlib is slow to import

        with report_folder(out, "compare"):
            result.write_report(comparison_report(result), out)
    return result
