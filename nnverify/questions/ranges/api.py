"""The public functions `bounds` and `jacobian`, which bound outputs and their derivatives on regions."""

import numbers
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.chance import chance_notices
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_up
from nnverify.errors import InputError, flag
from nnverify.names import PathLike
from nnverify.network.graph import Network, as_floats
from nnverify.progress import Progress
from nnverify.proof.lipschitz.blocks import is_never_negative
from nnverify.prover.plans.extremes import TOLERANCE
from nnverify.prover.settings import Settings
from nnverify.prover.threads import threads
from nnverify.questions.calls import reported
from nnverify.questions.ranges.jacobians import JacobianRanges
from nnverify.questions.ranges.outputs import FEWEST_BATCHED, OutputRanges
from nnverify.questions.ranges.regions import Regions
from nnverify.questions.ranges.result import BoundsResult, JacobianResult
from nnverify.readers.data.feature_names import by_name
from nnverify.readers.models.classes import output_number
from nnverify.readers.models.load import InputShape, load
from nnverify.reports.folders import report_folder
from nnverify.spec.hidden_layers import HiddenLayer, Place
from nnverify.spec.quantities import Quantities

_Result = TypeVar("_Result", BoundsResult, JacobianResult)
_ONLY_LINEAR = "so many regions get only linear bounds; a timeout narrows the widest gaps"
_AFTER_ACTIVATION = "these values are never negative; for the unstable neurons, name the layer before the activation"


@reported
def bounds(
    model: Any,
    region: Any,
    *,
    output: int | str | Sequence[int | str] | None = None,
    combinations: Any = None,
    scores: bool = False,
    affine: bool = False,
    timeout: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    jobs: int | None = None,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
    out: PathLike | None = None,
    layer: int | str | None = None,
) -> BoundsResult:
    """Prove a range for each output on a region, and find inputs that come near its ends.

    Args:
        model: as in `load`.
        region: a `Box` or a `Ball`; or for many at once a list of them, or a `Box` whose ends have a row for each.
            Columns with names go to the model's inputs of those names. The features of a `Run` will do too.
        output: the classes or the numbers of some outputs; by default all. If the model's classes are numbers, a
            number means that class.
        combinations: a row of weights on the outputs, or several rows. These sums are bounded instead. A dictionary
            or a Series is matched with the model's classes.
        scores: bound what goes into a final Softmax, Sigmoid or Tanh, instead of the model's real outputs.
        affine: also prove an affine function of the input below each quantity, and one above it.
        timeout: seconds for all regions, in which the proved and the attained values are brought together.
        tolerance: a gap between them that will do; by default 1e-5 of the range.
        seed: of the searches' starting points.
        jobs: threads; by default one per core.
        input_shape: as in `load`.
        progress: is called with a short text at each stage.
        out: a folder for the report.
        layer: bound a hidden layer's neurons instead of the outputs, and mark the `unstable` ones. A name gives the
            output of that ONNX node or PyTorch submodule, a number the pre-activations of that layer in
            `nnverify info`, and "all" those of every layer.
    """
    began, deadline = time.monotonic(), Deadline(timeout)
    _check_tolerance(tolerance)
    settings = Settings(seed=seed, jobs=jobs, progress=progress, timeout=timeout)
    whole = deadline.awaited(lambda: load(model, input_shape))
    hidden = HiddenLayer.of(layer, whole)
    network = whole if hidden is None else deadline.awaited(lambda: hidden.applied(whole))
    quantities, regions = _chosen_quantities(network, output, combinations, scores), Regions.of(region, network)
    with report_folder(out, "bounds"):
        with threads(settings.threads):
            found = deadline.awaited(
                lambda: OutputRanges(network, quantities, regions, tolerance, bool(affine), settings)
            )
            found.run(deadline)
        result = _bounds_result(found, regions)
        rows = 0 if regions.is_single else slice(None)
        uppers, lowers = np.split(found.misses_tolerance()[rows], 2, axis=-1)
        notices = [*_notices(network, scores), *regions.notices, *sorted(found.notices)]
        if hidden is not None:
            is_activated = is_never_negative(network.layers, network.layers[-1])
            result = _of_layer(result, hidden, hidden.places(whole, network.output_size), is_activated)
            notices += [_AFTER_ACTIVATION] if is_activated else []
        notices += [_ONLY_LINEAR] if len(regions) >= FEWEST_BATCHED and timeout is None else []
        if found.affine is not None and deadline.passed and not np.isfinite(found.affine.offsets).all():
            notices.append("the time limit left some affine functions infinite")
        notices += _shortfall(result, uppers | lowers, tolerance, deadline)
        return _with_report(result, notices, network, began, out)


def _of_layer(result: BoundsResult, hidden: HiddenLayer, places: list[Place], is_activated: bool) -> BoundsResult:
    """Return the result as one about a hidden layer, with the names of its neurons and the unstable ones."""
    claim = replace(result.certificate.claim, layer=hidden)
    certificate = replace(result.certificate, claim=claim)
    result = replace(result, certificate=certificate, model_name=f"{hidden} of {result.model_name}")
    if claim.quantities.combinations is not None:
        return result
    unstable = None if is_activated else (result.lower < 0) & (result.upper > 0)
    chosen = tuple(places[k] for k in claim.quantities.outputs)
    names = tuple(("" if layer is None else f"layer {layer}, ") + f"neuron {neuron}" for layer, neuron in chosen)
    return replace(result, names=names, unstable=unstable, _places=chosen)


def _bounds_result(found: OutputRanges, asked: Regions) -> BoundsResult:
    certificate, curve = found.certificate(), found.observed.curve or (lambda values: values)
    rows = 0 if asked.is_single else slice(None)
    uppers, lowers = slice(found.observed.size), slice(found.observed.size, None)
    attained, points = found.of_owners(found.attained), found.best_points()
    attained = np.where(np.isfinite(attained), attained, np.nan)
    functions = dict[str, Any]()
    if found.affine is not None:
        slopes, offsets = found.affine.slopes.reshape(points.shape), found.affine.offsets
        functions = {
            "lower_weights": -slopes[rows, lowers],
            "lower_offsets": -offsets[rows, lowers],
            "upper_weights": slopes[rows, uppers],
            "upper_offsets": offsets[rows, uppers],
        }
    return BoundsResult(
        lower=-found.of_owners(-certificate.claim.lower)[rows],
        upper=found.of_owners(certificate.claim.upper)[rows],
        attained_lower=curve(0.0 - attained[rows, lowers]),  # a plain minus would print a zero as -0
        attained_upper=curve(attained[rows, uppers]),
        names=found.quantities.names(found.network),
        model_name=found.network.name,
        certificate=certificate,
        _regions=asked,
        features=asked.names,
        argmin=points[rows, lowers],
        argmax=points[rows, uppers],
        **functions,
    )


@reported
def jacobian(
    model: Any,
    region: Any,
    *,
    output: int | str | Sequence[int | str] | None = None,
    combinations: Any = None,
    scores: bool = False,
    timeout: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    jobs: int | None = None,
    input_shape: InputShape | None = None,
    progress: Progress | None = None,
    out: PathLike | None = None,
) -> JacobianResult:
    """Prove a range for the derivative of each output by each input, on one `Box` or `Ball`.

    At a kink, the derivatives on all sides count. The arguments are those of `bounds`, without `affine` and `layer`.
    The default `tolerance` is 1e-4 of an entry's largest size.
    """
    began, deadline = time.monotonic(), Deadline(timeout)
    _check_tolerance(tolerance)
    settings = Settings(seed=seed, jobs=jobs, progress=progress, timeout=timeout)
    network = deadline.awaited(lambda: load(model, input_shape))
    quantities, regions = _chosen_quantities(network, output, combinations, scores), Regions.of(region, network)
    if not regions.is_single:
        raise InputError("a Jacobian is bounded on one region at a time")
    with report_folder(out, "jacobian"):
        with threads(settings.threads):
            found = deadline.awaited(lambda: JacobianRanges(network, quantities, regions, tolerance, settings))
            certificate = found.run(deadline)
        result = JacobianResult(
            lower=found.lower,
            upper=found.upper,
            attained_lower=found.least.clip(found.lower, found.upper),
            attained_upper=found.most.clip(found.lower, found.upper),
            names=quantities.names(network),
            model_name=network.name,
            certificate=certificate,
            _regions=regions,
            features=regions.names or tuple(f"input {k}" for k in range(network.input_size)),
        )
        notices = [*_notices(network, scores), *regions.notices, *found.notices]
        notices += _shortfall(result, found.misses_tolerance(), tolerance, deadline)
        return _with_report(result, notices, network, began, out)


def _shortfall(
    result: BoundsResult | JacobianResult, is_open: Array, tolerance: float | None, deadline: Deadline
) -> list[str]:
    """Return a notice if some ranges miss the tolerance. A final Sigmoid may close a gap that `is_open` before it."""
    gaps = np.nan_to_num(result._gaps(), nan=np.inf, posinf=np.inf)
    allowed = tolerance or TOLERANCE * np.nan_to_num(result.attained_upper - result.attained_lower)
    if not (is_open := is_open & (gaps > allowed)).any():
        return []
    if deadline.passed:
        advice = "the time limit ended the work" if deadline.is_set else "Ctrl-C ended the work"
    else:
        advice = f"{'a longer' if deadline.is_set else 'a'} {flag('timeout')} may narrow that"
    return [
        f"the tolerance is missed in {np.count_nonzero(is_open):,} of {is_open.size:,} ranges, where a proved end is "
        f"up to {rounded_up(gaps[is_open].max(), 2)} from a value that was found; {advice}"
    ]


def _with_report(
    result: _Result, notices: list[str], network: Network, began: float, folder: PathLike | None
) -> _Result:
    result = replace(result, notices=(*chance_notices(result.certificate), *notices)).finished(began)
    if folder is not None:
        from nnverify.questions.ranges.report import ranges_report  # matplotlib is slow to import

        result.write_report(ranges_report(result, network), folder)
    return result


def _chosen_quantities(network: Network, output: Any, combinations: Any, scores: bool) -> Quantities:
    """Return the outputs, or the linear combinations of outputs, that the arguments ask for."""
    count = network.output_size if scores else network._real_output_size
    if network.classes and output is None and (named := by_name(combinations)):
        output, combinations = list(named), list(named.values())
    chosen = [output] if isinstance(output, str | numbers.Number | np.bool_) else output
    outputs = np.arange(count) if output is None else np.array([output_number(network, k, count) for k in chosen], int)
    if not len(outputs):
        raise InputError("give at least one output")
    if combinations is None:
        return Quantities(outputs, None, bool(scores))
    rows = np.atleast_2d(as_floats(combinations, "the combinations"))
    if rows.shape[1:] != outputs.shape or not (len(rows) and np.isfinite(rows).all()):
        raise InputError(
            f"a combination needs {len(outputs)} finite weights, one for each output; the shape is {rows.shape}"
        )
    return Quantities(outputs, rows, bool(scores))


def _check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < np.inf):
        raise InputError(f"the tolerance must be a positive number, not {tolerance}")


def _notices(network: Network, of_scores: bool) -> list[str]:
    if network.final is None or of_scores:
        return list(network.notices)
    real = f"the outputs are those after the final {network.final.name}; {flag('scores')} takes what goes into it"
    return [real if notice == network.final.notice else notice for notice in network.notices]
