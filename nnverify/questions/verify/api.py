"""The public function `verify`, which decides a VNN-LIB property."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nnverify.deadlines import Deadline
from nnverify.errors import ReportError
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.progress import Progress
from nnverify.prover.polynomial.methods import Method, named_method
from nnverify.prover.settings import Settings
from nnverify.questions.calls import reported
from nnverify.questions.result import Requirement
from nnverify.questions.verify.analysis import decided
from nnverify.questions.verify.real_witnesses import with_real_witness
from nnverify.questions.verify.result import VerifyResult
from nnverify.readers.models.load import InputShape, load
from nnverify.readers.properties.vnnlib import Property, read_property
from nnverify.reports.folders import report_folder

_CUT_OFF = "the time limit passed in a step that cannot be stopped"


@reported
def verify(
    model: Any,
    spec: PathLike,
    *,
    timeout: float | None = 300,
    seed: int = 0,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
    method: Method | str = "auto",
    solver: str = "auto",
    jobs: int | None = None,
    networks: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    require_proof: bool = False,
) -> VerifyResult:
    """Decide whether an input satisfies the VNN-LIB file `spec`, which is about the model's real outputs.

    Args:
        model: as in `load`. It is the first network that the property declares.
        spec: the property's path, or its text.
        timeout: in seconds.
        seed: of the attacks' starting points.
        input_shape: as in `load`.
        progress: is called with a short text at each step.
        method: "auto"; "linear", which branches with linear bounds alone; or a relaxation, which does not branch.
        solver: for a relaxation.
        jobs: threads; by default one per core.
        networks: the model of each further network, by its name in the property. One that is `equal-to` needs none.
        out: a folder for the report.
        require_proof: give the result and the report a `requirement`, which only "unsat" meets.
    """
    began, deadline = time.monotonic(), Deadline(timeout)
    method = named_method(method, ("auto", "linear"))
    settings = Settings(method=method, solver=solver, timeout=timeout, seed=seed, jobs=jobs, progress=progress)
    asked = list[tuple[Network, Property]]()

    def decide() -> VerifyResult:
        first = load(model, input_shape)
        others = {name: load(other) for name, other in (networks or {}).items()}
        asked.append((first, stated := read_property(spec)))
        return with_real_witness(decided(stated, first, others, settings, deadline), stated, first, others)

    with report_folder(out, "verify"):
        result = deadline.held(decide, give_up=lambda: VerifyResult("timeout", notices=(_CUT_OFF,))).finished(began)
        if require_proof:
            result = replace(result, requirement=Requirement.of_proof(result.verdict == "unsat"))
        if out is not None and asked:
            from nnverify.questions.verify.report import verify_report  # matplotlib is slow to import

            result.write_report(verify_report(result, *asked[0]), out)
        elif out is not None:
            raise ReportError("there is no report, since the time limit passed while the files were read", result)
    return result
