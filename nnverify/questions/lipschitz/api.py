"""The public function `lipschitz`, which bounds Lipschitz constants globally or on one region."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.certificates.claims.stated_regions import StatedRegion
from nnverify.deadlines import Deadline
from nnverify.decimals import at_most as shortened
from nnverify.decimals import range_text
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.network.regions import Box, Clip, Region
from nnverify.progress import Progress
from nnverify.prover.lipschitz.timing import logged
from nnverify.prover.polynomial.methods import Method, named_method
from nnverify.prover.settings import Settings
from nnverify.questions.calls import reported
from nnverify.questions.lipschitz.analysis import BUILT_IN_METHODS
from nnverify.questions.lipschitz.answers import answer, slopes_on_data, with_data_slopes
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import LipschitzResult, requirement_of
from nnverify.questions.lipschitz.survey import Survey
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.inputs import Inputs, Preparation, fitted, read_for
from nnverify.readers.data.layouts import normalised
from nnverify.readers.data.regions import fitted_region, layout_of, read_centre, region_at, region_layout
from nnverify.readers.models.load import InputShape, load
from nnverify.reports.folders import report_folder
from nnverify.reports.origin import Origin, current_origin

_DATA_TIME = 0.3  # of the time limit
_MOST_ROWS_TRIED = 16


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
    at_most: float | None = None,
    constant: str = "upper",
    output_norm: str | float | None = None,
    feature_scale: Any = None,
    layer: int | str | None = None,
    center: Any = None,
    radius: float | None = None,
    clip: Clip | None = None,
    data: Any = None,
    scale: float | None = None,
    channels: str | None = None,
    rows: slice = slice(None),
    label_column: Any = None,
    drop_columns: Any = None,
) -> LipschitzResult:
    """Prove how much outputs can change per unit of input, and find inputs where they nearly do.

    Args:
        model: a path, a `Network` or a `torch.nn.Module`.
        output: an output or several. With no `output`, `margin` or `joint`, every output is bounded. Here and in
            `margin`, a model's own classes name its outputs.
        margin: `(i, j)` for output i minus output j, a list of such pairs, or "all".
        joint: bound the whole output vector.
        after_final: bound the real outputs of a model that ends in Softmax, LogSoftmax, Sigmoid or Tanh, and not the
            scores that go into that operator. By default only a Tanh counts as part of the function, and for the
            constants "lower" and "firm" every final operator.
        norm: "inf", 2 or 1. By default it is that of a `Ball`, 2 for the constants "lower" and "firm", and else "inf".
        region: a `Box` or `Ball` of inputs; by default all inputs.
        method: "auto", "product", the name of a relaxation, or a value from `nnverify.pop`.
        solver: "auto", "interior", "low-rank", or a solver of CVXPY.
        presolve: whether neurons that keep their sign on the region are substituted away.
        witness: whether to search for steep inputs. Without, `lower` is the slope at one point.
        timeout: seconds. "auto" uses them to narrow the interval, and returns the best proved bound. If reading the
            model alone takes longer, that is an `InputError`.
        seed: for the starting points of solvers and searches.
        input_shape: as in `load`.
        progress: called with a short text at each stage.
        out: a folder for the report.
        mean, std: the model gets (x - mean) / std, as in `certify`. Regions and bounds are in the units of x.
        jobs: threads; by default one per core.
        region_text: how the report describes the region, such as "near the first test image".
        at_most: stop once every constant is proved to be at most this, or a slope is above it. See `verdict`.
        constant: "upper" is the Lipschitz constant. For a map with as many outputs as inputs, "lower" is the least
            factor by which it stretches a distance, and "firm" decides whether it is firmly non-expansive.
        output_norm: the norm of the output vector, by default the input's. It implies `joint`.
        feature_scale: a change of each input is divided by its scale. It is given like `std`.
        layer: bound a hidden layer instead of the outputs, by default as one vector. A name gives the output of that
            ONNX node or PyTorch submodule, and a number the pre-activations of that layer in `nnverify info`.
            "all" gives those of every hidden layer.
        center, radius: instead of a `region`, the inputs within this radius of an array or a file's one input.
        clip: a range that all input values lie in, with or without a `center`, but not beside a `region`.
        data: a data set, whose slopes are shown beside the bounds.
        scale, channels, rows, label_column, drop_columns: for reading `center` and `data`, as in `certify`.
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
    if norm is None:
        is_ball = isinstance(region, Region) and region.outer.center is not None
        norm = region.outer.norm if region and is_ball else "inf" if constant == "upper" else 2
    targets = {"output": output, "margin": margin, "joint": joint, "after_final": after_final}
    question = Question.checked(norm, output_norm, at_most, constant, **targets)
    if (center is None) != (radius is None) or (region is not None and (center is not None or clip is not None)):
        raise InputError("give either a region, or a center with a radius, a clip range or both")
    if data is not None and constant == "lower":
        raise InputError("slopes on the data say nothing about a lower constant; leave out the data")
    preparation = Preparation(scale=scale, mean=mean, std=std, clip=clip, channels=channels)
    reading = Reading.of(None, label_column, drop_columns, rows=rows, labels_are_optional=True)

    def read() -> tuple[Network, Question, Inputs | None]:
        network, dataset = (
            (load(model, input_shape), None) if data is None else read_for(model, input_shape, data, reading)
        )
        inputs = None if dataset is None else fitted(dataset, network, replace(preparation, clip=None))
        centre = None if center is None else read_centre(center, network, preparation)
        given = region if clip is None or centre else Box.between(clip, network.input_size)
        given = given and fitted_region(given, network)
        if source := centre or inputs:
            network, layout = source.network, layout_of(source, channels)
        else:
            network = normalised(network, layout := region_layout(region, network), mean, std)
        network, asked = question.fitted(network, layout, layer, feature_scale)
        if centre and radius is not None:
            given = region_at(centre, radius, asked.norm, asked.scales)
        return (
            replace(network, notices=(*network.notices, *(inputs.notices if inputs else ()))),
            replace(asked, region=given),
            inputs,
        )

    with logged("reading"):
        network, question, inputs = deadline.awaited(read)
    place = region_text or _place(question.region, center, radius, clip)
    with report_folder(out, "lipschitz"):
        result = _answer_with_data(network, question, settings, deadline, inputs)
        requirement = requirement_of(result.verdict, question.at_most)
        result = replace(result, title=f"{question.title(network)}, {place}", requirement=requirement).finished(began)
        if out is not None:
            with logged("writing the report"):
                from nnverify.questions.lipschitz.report import lipschitz_report  # matplotlib is slow to import

                report = lipschitz_report(Survey.single(network, question, result, place))
                result.write_report(report, out, _without_data(current_origin()))
    return result


def _answer_with_data(
    network: Network, question: Question, settings: Settings, deadline: Deadline, inputs: Inputs | None
) -> LipschitzResult:
    """Answer the question. The steepest rows of any data are tried as witnesses."""
    if inputs is None:
        return answer(network, question, settings, deadline)
    with logged("the slopes on the data"):
        slopes = deadline.awaited(lambda: slopes_on_data(network, question, inputs, deadline.share(_DATA_TIME)))
    steepest = np.unique(np.nan_to_num(slopes).argmax(axis=0))[:_MOST_ROWS_TRIED]
    return with_data_slopes(answer(network, question, settings, deadline, inputs[steepest]), slopes, len(inputs))


def _place(region: Region | None, center: Any, radius: float | None, clip: Clip | None) -> str:
    """Describe the region in words."""
    if radius is not None:
        near = f"within {shortened(radius)} of {center if isinstance(center, str | os.PathLike) else 'the centre'}"
        return f"{near} in {range_text(*clip)}" if clip else near
    if clip:
        return f"on inputs in {range_text(*clip)}"
    return "on all inputs" if region is None else f"on {StatedRegion.of(region.outer)}"


def _without_data(origin: Origin) -> Origin:
    """Drop the data from the line that checks the certificate, since no claim is about its rows."""
    if isinstance(origin.check, str) or "--data" not in origin.check:
        return origin
    return replace(origin, check=origin.check[: origin.check.index("--data")])
