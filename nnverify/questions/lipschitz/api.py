"""The public function `lipschitz`, which bounds Lipschitz constants globally or on one region."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.deadlines import Deadline
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.network.regions import Ball, Region, is_euclidean, norm_name
from nnverify.progress import Progress
from nnverify.prover.polynomial.methods import Method, named_method
from nnverify.prover.settings import Settings
from nnverify.questions.calls import reported
from nnverify.questions.lipschitz.analysis import BUILT_IN_METHODS, LipschitzRun
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import LipschitzResult
from nnverify.questions.lipschitz.survey import Survey
from nnverify.readers.data.layouts import normalised
from nnverify.readers.data.regions import fitted_region, region_layout
from nnverify.readers.models.classes import output_number
from nnverify.readers.models.load import InputShape, load
from nnverify.reports.folders import report_folder


@reported
def lipschitz(
    model: Any,
    *,
    output: int | str | Sequence[int | str] | None = None,
    margin: Sequence[int | str] | Sequence[Sequence[int | str]] | str | None = None,
    joint: bool = False,
    after_final: bool | None = None,
    norm: str | float | None = None,
    region: Region | None = None,
    method: Method | str = "auto",
    solver: str = "auto",
    presolve: bool = True,
    witness: bool = True,
    timeout: float | None = None,
    seed: int = 0,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
    out: PathLike | None = None,
    mean: Any = None,
    std: Any = None,
    jobs: int | None = None,
    region_text: str | None = None,
) -> LipschitzResult:
    """Prove how much outputs can change per unit of input, and find inputs where they nearly do.

    Args:
        model: a path, a `Network` or a `torch.nn.Module`.
        output: an output or several. With no `output`, `margin` or `joint`, every output is bounded. Here and in
            `margin`, a model's own classes name its outputs.
        margin: `(i, j)` for output i minus output j, a list of such pairs, or "all".
        joint: bound the whole output vector, measured in the input's norm.
        after_final: bound the real outputs of a model that ends in Softmax, LogSoftmax, Sigmoid or Tanh, and not the
            scores that go into that operator. By default only a Tanh counts as part of the function.
        norm: "inf" or 2; by default 2 on a `Ball`, and "inf" otherwise.
        region: a `Box` or `Ball` of inputs; by default all inputs.
        method: "auto", "product", the name of a relaxation, or a value from `nnverify.pop`.
        solver: "auto", "interior", "low-rank", or a solver of CVXPY.
        presolve: whether neurons that keep their sign on the region are substituted away.
        witness: whether to search for steep inputs. Without, `lower` is the slope at one point.
        timeout: seconds. "auto" uses them to narrow the interval; the best proved bound is returned in any case.
        seed: for the starting points of solvers and searches.
        input_shape: as in `load`.
        progress: called with a short text at each stage.
        out: a folder for the report.
        mean, std: the model gets (x - mean) / std, as in `certify`. Regions and bounds are in the units of x.
        jobs: threads; by default one per core.
        region_text: how the report describes the region, such as "near the first test image".
    """
    began, deadline = time.monotonic(), Deadline(timeout)
    settings = Settings(
        method=named_method(method, BUILT_IN_METHODS),
        solver=solver,
        timeout=timeout,
        seed=seed,
        jobs=jobs,
        progress=progress,
        presolve=bool(presolve),
        witness=witness,
    )
    request = Question(
        output=output,
        margin=margin,
        joint=joint,
        after_final=after_final,
        norm=norm_name(isinstance(region, Ball) if norm is None else is_euclidean(norm)),
    )
    network = deadline.awaited(lambda: load(model, input_shape))
    request = replace(request, region=None if region is None else fitted_region(region, network))
    network = normalised(network, region_layout(region, network), mean, std)
    network, request = with_class_places(network, request)
    with report_folder(out, "lipschitz"):
        run = deadline.awaited(lambda: LipschitzRun(network, request, settings, deadline))
        run.work()
        region = request.region
        place = region_text or ("on all inputs" if region is None else f"on {StatedRegion.of(region.outer)}")
        title = f"Lipschitz constants of {network.name} in the l-{norm_name(request.euclidean)} norm, {place}"
        result = replace(run.result(), title=title).finished(began)
        if out is not None:
            from nnverify.questions.lipschitz.report import lipschitz_report  # matplotlib is slow to import

            result.write_report(lipschitz_report(Survey.single(network, request, result, place)), out)
    return result


def with_class_places(network: Network, request: Question) -> tuple[Network, Question]:
    """Replace the classes that a request names by the indices of their outputs, with a notice where the two differ."""
    count = network._real_output_size if request.after_final else network.output_size
    if len(network.classes) != count:
        return network, request
    moved = dict[Any, int]()

    def places(given: Any) -> Any:
        if np.ndim(given):
            return list(map(places, given))
        return None if given is None else moved.setdefault(given, output_number(network, given, count))

    margin = request.margin if isinstance(request.margin, str) else places(request.margin)
    request = replace(request, output=places(request.output), margin=margin)
    notices = [f"the class {name} is output {place}" for name, place in moved.items() if name != place]
    return replace(network, notices=(*network.notices, *notices)), request
