"""`bounds` and `jacobian`."""

import numbers
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from nnverify.analyses.ranges.derivatives import Derivatives, Wanted
from nnverify.analyses.ranges.extremes import stated
from nnverify.analyses.ranges.outputs import FEWEST_BATCHED, OutputRanges, RangeSettings
from nnverify.analyses.ranges.regions import Regions
from nnverify.analyses.ranges.results import BoundsResult, JacobianResult
from nnverify.api.calls import reported
from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.claims.jacobians import JacobianCertificate, JacobianClaim
from nnverify.certificates.claims.quantities import Quantities, output_number
from nnverify.deadlines import Deadline, Progress, checked_seed
from nnverify.errors import InputError, worded
from nnverify.names import PathLike
from nnverify.network.graph import Network, as_floats
from nnverify.readers.models.load import InputShape, load
from nnverify.reports.folders import require_own_folder
from nnverify.reports.origin import current_origin
from nnverify.runs.workers import check_jobs, core_count
from nnverify.search.branching.splits import cuts_inputs
from nnverify.search.poles import slope_notices
from nnverify.search.threads import threads
from nnverify.solvers import costs

_ONLY_LINEAR = "so many regions get only linear bounds; --timeout narrows the widest gaps"
_JACOBIAN_TOLERANCE = 1e-4  # of the largest slope of an entry
_JACOBIAN_WORK, _MOST_JACOBIAN_NODES = costs.seconds(0.5), 5000  # without a time limit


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
) -> BoundsResult:
    """Prove a range for each output on a region, and find inputs that come near its ends.

    Args:
        model: as in `load`.
        region: a `Box` or a `Ball`; or for many at once a list of them, or a `Box` whose ends have a row for each.
        output: the numbers or class names of some outputs; by default all.
        combinations: a row of weights on the outputs, or several rows. These sums are bounded instead.
        scores: bound what goes into a final Softmax, Sigmoid or Tanh, instead of the model's real outputs.
        affine: also prove an affine function of the input below each quantity, and one above it.
        timeout: seconds for all regions, in which the proved and the attained values are brought together.
        tolerance: a gap between them that will do; by default 1e-5 of the range.
        seed: of the searches' starting points.
        jobs: threads; by default one per core.
        input_shape: as in `load`.
        progress: is called with a short text at each stage.
        out: a folder for the report.
    """
    began, deadline, network = time.monotonic(), Deadline(timeout), load(model, input_shape)
    quantities, regions = _chosen_quantities(network, output, combinations, scores), Regions.of(region, network)
    settings = RangeSettings(_checked_tolerance(tolerance), checked_seed(seed), progress or (lambda text: None))
    if out is not None:
        require_own_folder(out, "bounds")
    found = OutputRanges(network, quantities, regions, settings)
    with _working(jobs):
        if affine:
            found.find_affine_functions()
        found.run(deadline)
    certificate, curve = found.certificate(), found.observed.curve or (lambda values: values)
    own = 0 if regions.is_single else slice(None)
    uppers, lowers = slice(found.observed.size), slice(found.observed.size, None)
    functions = {}
    if found.affine is not None:
        slopes, offsets = found.affine.slopes.reshape(found.points.shape), found.affine.offsets
        functions = {
            "lower_weights": -slopes[own, lowers],
            "lower_offsets": -offsets[own, lowers],
            "upper_weights": slopes[own, uppers],
            "upper_offsets": offsets[own, uppers],
        }
    only_linear = [_ONLY_LINEAR] if len(regions) >= FEWEST_BATCHED and timeout is None else []
    result = BoundsResult(
        lower=certificate.claim.lower[own],
        upper=certificate.claim.upper[own],
        attained_lower=curve(0.0 - found.attained[own, lowers]),  # a plain minus would print a zero as -0
        attained_upper=curve(found.attained[own, uppers]),
        names=quantities.names(network),
        seconds=time.monotonic() - began,
        notices=tuple(
            map(worded, [*_notices(network, scores), *regions.notices, *only_linear, *sorted(found.notices)])
        ),
        _certificate=certificate,
        features=regions.names,
        argmin=found.points[own, lowers],
        argmax=found.points[own, uppers],
        **functions,
    )
    _write_report(result, network, out)
    return result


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

    At a kink, the derivatives on all sides count. The arguments are those of `bounds`, except that the default
    `tolerance` is 1e-4 of an entry's largest size.
    """
    began, deadline, network = time.monotonic(), Deadline(timeout), load(model, input_shape)
    quantities, regions = _chosen_quantities(network, output, combinations, scores), Regions.of(region, network)
    if not regions.is_single:
        raise InputError("a Jacobian is bounded on one region at a time")
    if out is not None:
        require_own_folder(out, "jacobian")
    layers, inputs, tolerance = quantities.layers(network), np.arange(network.input_size), _checked_tolerance(tolerance)

    def wanted() -> Wanted:
        unit = tolerance or _JACOBIAN_TOLERANCE * _entry_sizes(found.least, found.most) + NEAR_ZERO
        lowest, highest = np.where(found.least > 0, 0, -np.inf), np.where(found.most < 0, 0, np.inf)
        return Wanted(np.maximum(found.least - unit, lowest), np.minimum(found.most + unit, highest), np.asarray(unit))

    size, nodes = costs.Size.of(layers[:-1], network.input_size), np.inf
    if timeout is None:
        affordable = _JACOBIAN_WORK / (size.neurons * costs.round_trip(size) + 1)
        nodes = min(affordable, _MOST_JACOBIAN_NODES) if cuts_inputs(regions[0].outer) else 0
    with _working(jobs):
        found = Derivatives(layers, regions[0], inputs, checked_seed(seed))
        if progress is not None:
            found.tree.report = lambda detail: progress(f"branch and bound{detail}")
        found.run(wanted, deadline, nodes)
        sizes = _entry_sizes(found.lower, found.upper)
        lower, upper = (
            np.where(end == 0, 0.0, sign * stated(sign * end, sizes))
            for sign, end in ((-1, found.lower), (1, found.upper))
        )
    network._require_agreement_at(regions[0].middle[None])
    unbounded = [] if np.isfinite([lower, upper]).all() else slope_notices(found.ranges.bounds)
    claim = JacobianClaim(regions.outer, quantities, inputs, lower, upper)
    result = JacobianResult(
        lower=lower,
        upper=upper,
        attained_lower=found.least.clip(lower, upper),
        attained_upper=found.most.clip(lower, upper),
        names=quantities.names(network),
        seconds=time.monotonic() - began,
        notices=tuple(map(worded, [*_notices(network, scores), *regions.notices, *unbounded])),
        _certificate=JacobianCertificate(network.sha256, claim, (found.proof(),)),
        features=regions.names or tuple(f"input {k}" for k in inputs.tolist()),
    )
    _write_report(result, network, out)
    return result


def _write_report(result: BoundsResult | JacobianResult, network: Network, folder: PathLike | None) -> None:
    if folder is not None:
        from nnverify.reports.ranges_folder import ranges_report  # matplotlib is slow to import

        ranges_report(result, network).write(folder, current_origin(), result.save)


@contextmanager
def _working(jobs: int | None) -> Iterator[None]:
    check_jobs(jobs)
    with threads(jobs or core_count()):
        yield


def _chosen_quantities(network: Network, output: Any, combinations: Any, scores: bool) -> Quantities:
    count = network.output_size if scores else network._real_output_size
    chosen = range(count) if output is None else [output] if isinstance(output, str | numbers.Number) else output
    outputs = np.array([output_number(network, one, count) for one in chosen], int)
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


def _entry_sizes(lower: Array, upper: Array) -> Array:
    """Mostly each entry's own, since the features of a table differ in scale."""
    sizes = np.maximum(np.abs(lower), np.abs(upper))
    return sizes + _JACOBIAN_TOLERANCE * sizes.max(axis=1, keepdims=True)


def _checked_tolerance(tolerance: float | None) -> float | None:
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < tolerance < np.inf):
        raise InputError(f"the tolerance must be a positive number, not {tolerance}")
    return tolerance


def _notices(network: Network, of_scores: bool) -> list[str]:
    if network.final is None or of_scores:
        return list(network.notices)
    real = f"the outputs are those after the final {network.final.name}; --scores takes what goes into it"
    return [real if notice == network.final.notice else notice for notice in network.notices]
