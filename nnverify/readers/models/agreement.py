"""Compare a network that was read with the model in its own runtime."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names
from nnverify.network.nodes.activation import Activation
from nnverify.readers.models.symbolic import FAR_BELOW

_TOLERANCES = {2: 3e-2, 4: 2e-4, 8: 1e-9}  # by the bytes of the least precise type in the model
_SCALES = np.array([0.01, 0.3, 1, 1, 3, 30, 1000])  # of the random test inputs
_UNDERFLOWS = 100  # that the runtime may add up
_FINAL_TOLERANCE = 1e-2  # a wrong axis is off by far more, and half precision by less
_ONLY_FATAL = 4  # onnxruntime's level of logging


@dataclass(frozen=True)
class Reference:
    """A model in its own runtime.

    `scores` runs it with so many bytes of `precision`. A model of half precision is run in single.
    """

    name: str
    scores: Callable[[Array], Array]
    precision: int


def compared(network: Network, reference: Reference) -> Network:
    """Return the network, once it agrees with the reference on seeded inputs.

    It keeps the reference, to be compared on the user's inputs too.
    """
    random = np.random.default_rng(0)
    size = network.input_size
    points = np.concatenate([_SCALES[:, None] * random.standard_normal((len(_SCALES), size)), random.random((2, size))])
    if non_lipschitz_names(network.layers):  # a root or a logarithm may need positive inputs
        points = np.concatenate([points, np.abs(points)])
    points, scores = _agreed(network, reference, points, "a test input")
    if not np.isfinite(scores).any():
        raise InputError(f"{reference.name} gives NaN or infinite outputs on ordinary inputs")
    with np.errstate(all="ignore"):
        _require_final(network, points, reference.name)

    def compare(given: Array) -> None:
        _agreed(network, reference, given, f"one of the inputs given to {network.name}")

    return replace(network, _compare=compare)


def _agreed(network: Network, reference: Reference, points: Array, place: str) -> tuple[Array, Array]:
    """Require agreement at the points. Return them in the model's type, with the runtime's scores at them."""
    with np.errstate(all="ignore"):
        points = points.astype(network.input_type).astype(float)
        points = np.where(np.isfinite(points), points, 0)
        theirs, ours = reference.scores(points), network.scores(points)
        if theirs.shape != ours.shape:
            raise InputError(f"{reference.name} gives {theirs.shape[-1]} outputs where {ours.shape[-1]} were read")
        scale = _typical_size(network, points, reference.precision) + np.abs(ours).max(axis=1, keepdims=True)
        limits = np.finfo(f"f{reference.precision}")
        allowed = _TOLERANCES[reference.precision] * scale + limits.tiny * _UNDERFLOWS
        wrong = np.isfinite(theirs) & ~(np.abs(theirs - ours) <= allowed)
        if non_lipschitz_names(network.layers):  # at a pole, one undefined value spreads to all of our outputs
            wrong &= np.isfinite(allowed)
    for row, column in np.argwhere(wrong):
        raise InputError(
            f"the network as read disagrees with {reference.name}: output {column} is {ours[row, column]:.6g} against "
            f"{theirs[row, column]:.6g} on {place}, so no bound on it could be trusted"
        )
    return points, theirs


def _require_final(network: Network, points: Array, runtime: str) -> None:
    """Require that the final operator as read turns the runtime's scores into the runtime's outputs."""
    if network.final is None or network.final.original is None:
        return
    theirs = network.final.original(points)
    ours = network.final(network.replay(points))
    tolerance = _FINAL_TOLERANCE * (1 + np.abs(ours))
    if theirs.shape != ours.shape or np.any(np.isfinite(theirs + ours) & (np.abs(theirs - ours) > tolerance)):
        raise InputError(f"its final {network.final.name} as read disagrees with {runtime}")


def _typical_size(network: Network, points: Array, precision: int) -> Array:
    """Estimate the size of the outputs if no terms cancelled more than random ones do.

    Rounding errors scale with it.
    """
    squares, has_steep = [points**2], bool(non_lipschitz_names(network.layers))
    for layer, z in zip(network.layers, network.pre_activations(points) if has_steep else itertools.repeat(None)):
        terms = (
            weight.with_parts(lambda part: part.squares()).forward(squares[source])
            for source, weight in layer.weights.items()
        )
        squared = sum(terms, np.tile(layer.bias.mid**2, (len(points), 1)))
        if z is not None and layer.activation.steepest == np.inf:
            squares.append(_stretched(layer.activation, z, np.sqrt(squared), precision) ** 2)
        elif z is not None and np.any(is_masked := z < -FAR_BELOW):  # or a mask's size would excuse every error
            stretched = _stretched(layer.activation, z, np.sqrt(squared), precision) ** 2
            squares.append(np.where(is_masked, stretched, squared) + 1)
        else:  # a runtime rounds a curve relative to 1
            squares.append(squared if layer.activation.is_piecewise_linear else squared + 1)
    return np.sqrt(np.nan_to_num(squares[-1], nan=np.inf, posinf=np.inf))


def _stretched(activation: Activation, z: Array, sizes: Array, precision: int) -> Array:
    """Return the size whose tolerance is what this activation makes of the tolerance of z."""
    tolerance, limits = _TOLERANCES[precision], np.finfo(f"f{precision}")
    low, high = activation.values(z - tolerance * sizes, z + tolerance * sizes)
    reach = np.maximum(-low, high)
    return np.where(reach < limits.max / _UNDERFLOWS, reach + (high - low + limits.tiny) / (2 * tolerance), np.inf)


def half_precision_notice(type_name: str) -> str:
    return (
        f"the model computes in {type_name}, which keeps two or three digits; bounds are about exact arithmetic on its "
        "weights, so its own outputs may pass them by that rounding"
    )


def quiet_session_options() -> Any:
    """Return options for onnxruntime: one thread, and no messages of its own on stderr."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL
    options.intra_op_num_threads = 1
    return options


def run_in_onnxruntime(model: Any, feeds: dict[str, Array], what: str) -> list[Array]:
    """Run a part of an ONNX model once, and return its outputs. `what` names the part in an error."""
    import onnxruntime

    try:
        content, options = model.SerializeToString(), quiet_session_options()
        return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(None, feeds)
    except Exception as error:  # onnxruntime has no base class for its errors
        raise InputError(f"onnxruntime cannot run {what}, so the reading cannot be checked: {error}") from None
