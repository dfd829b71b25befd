"""The public `certify`: the analysis, and a result that can write its report."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from nnverify.analyses.robustness import certify as analysis
from nnverify.analyses.robustness.certification import Certification
from nnverify.runs.journal import Journal
from nnverify.storage import PathLike

_Arguments = ParamSpec("_Arguments")


class CertifyResult(Certification):
    """The verdicts on a data set. Where a method takes `eps`, it may be left out if there was only one radius."""

    def save(self, folder: PathLike) -> None:
        """Write report.html, summary.json, inputs.csv, the figures and the counterexamples into a run folder."""
        from nnverify.reports.run_folder import write_report  # matplotlib is slow to import

        Journal(folder, self._settings).add(self._records)
        write_report(self, folder)


def _with_report(run: Callable[_Arguments, Certification]) -> Callable[_Arguments, CertifyResult]:
    @functools.wraps(run, assigned=("__name__", "__qualname__", "__doc__"))
    def reported(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> CertifyResult:
        result = CertifyResult(**vars(run(*arguments, **options)))
        given: dict[str, Any] = options
        if given.get("out") is not None:
            if given.get("progress"):
                given["progress"]("writing the report")
            result.save(given["out"])
        return result

    vars(reported)["__signature__"] = inspect.signature(run).replace(return_annotation=CertifyResult)
    return reported


certify = _with_report(analysis.certify)
