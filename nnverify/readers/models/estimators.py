"""Read a fitted scikit-learn object, and compare the result with the object's own predictions."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.features import Feature, feature_notices
from nnverify.network.final import Final, Output, outputs_of
from nnverify.network.graph import Network
from nnverify.proof.points import output_ranges
from nnverify.readers.models.classes import REGRESSOR, MultiLabel
from nnverify.readers.models.digests import function_hash
from nnverify.readers.models.estimator_steps import (
    THRESHOLDED,
    Walk,
    final_operator,
    inner_classifier,
    kind_of,
    table_for,
    unwrapped,
)

_SCALES = np.array([0.01, 0.3, 1, 1, 3, 30, 1000])  # of the random test inputs
_TOLERANCE = 1e-5  # a step that was fitted in single precision computes some of its constants in that
_ROUNDINGS = 100  # by which the estimator's own rounding may exceed the width of our enclosure
_LARGEST_EXPONENT = 700
_DECISIONS = "its outputs are the values of its decision function, one for each class"


def read_estimator(estimator: Any) -> Network:
    estimator = copy.deepcopy(unwrapped(estimator))  # the user may fit it again
    if not hasattr(estimator, "n_features_in_"):
        raise InputError("it has not been fitted")
    names = list(map(str, getattr(estimator, "feature_names_in_", ())))
    try:
        with warnings.catch_warnings(action="ignore"):
            # The first pass finds the categories, which decide how many inputs there are.
            walk = Walk([Feature(name) for name in names or (f"x{k}" for k in range(estimator.n_features_in_))])
            scores = walk.scores(estimator)
            features = tuple(
                Feature(feature.name, walk.categories.get(k, ()), is_dropped=k not in walk.used)
                for k, feature in enumerate(walk.features)
            )
            if walk.categories:
                scores = (walk := Walk(features)).scores(estimator)
    except AttributeError as error:
        raise InputError(f"one of its steps has not been fitted: {error}") from None
    network = Network(
        walk.builder.finish(scores),
        input_shape=(walk.builder.input.size,),
        name=type(estimator).__name__,
        notices=(*walk.builder.notices, *feature_notices(features, walk.has_missing_values)),
        features=features if names or walk.categories or walk.has_missing_values else (),
    )
    network = _with_ending(network, estimator)
    compare = partial(_require_same_predictions, estimator, network, features)
    points = _SCALES[:, None] * np.random.default_rng(0).standard_normal((len(_SCALES), network.input_size))
    compare(np.concatenate([points, np.abs(points)]))
    return replace(network, sha256=function_hash(network), _compare=compare)


def _with_ending(network: Network, estimator: Any) -> Network:
    """Return the network with the final operator and the classes of the estimator's last step."""
    last = unwrapped(estimator)
    if kind_of(last) == "Pipeline":
        return _with_ending(network, last.steps[-1][1])
    if kind_of(last) in THRESHOLDED:
        reason = "it predicts by a threshold of its own, and not by its largest output; ask about its outputs instead"
        return replace(_with_ending(network, inner_classifier(last)), not_a_classifier=reason)
    if not hasattr(last, "classes_"):
        return replace(network, not_a_classifier=REGRESSOR)
    operator: Any = final_operator(last)
    classes, scores = tuple(last.classes_.tolist()), np.arange(network.output_size)
    if not operator:
        return replace(network, classes=classes, notices=(_DECISIONS, *network.notices))
    if operator == "Softmax":
        final = Final(tuple(outputs_of(operator, scores, [0])))
    elif len(scores) > 1:
        final, classes = MultiLabel(tuple(outputs_of(operator, scores))), ()
    elif len(classes) == 2:
        final = Final((Output(operator, 0, sign=-1), Output(operator, 0)))
    else:
        raise InputError("it has been fitted on one class only")
    return replace(network, final=final, classes=classes, notices=(final.notice, *network.notices))


def _require_same_predictions(estimator: Any, network: Network, features: tuple[Feature, ...], points: Array) -> None:
    """Compare the outputs, and any class, on the rows of a table that are nearest to these inputs."""
    points, columns, start = np.array(points, float), [], 0
    for feature in features:
        part = points[:, start : (start := start + len(feature.columns))]
        if feature.categories:
            picks = part.argmax(axis=1)
            part[:] = picks[:, None] == np.arange(part.shape[1])
        columns.append(np.array(feature.categories, object)[picks] if feature.categories else part[:, 0])
    lower, upper = output_ranges(network.layers, points)
    if not (is_defined := np.isfinite([lower, upper]).all(axis=(0, 2))).any():
        return
    points, table = points[is_defined], table_for(estimator, [column[is_defined] for column in columns])
    scores, ours = network.scores(points), network(points)
    slack = _TOLERANCE * (1 + np.abs(scores)) + _ROUNDINGS * (upper - lower)[is_defined]
    slack = slack.max(axis=1, keepdims=True)

    def called(method: str) -> Array:
        try:
            with warnings.catch_warnings(action="ignore"):
                values = getattr(estimator, method)(table)
        except (ValueError, TypeError) as error:
            raise InputError(f"{method} fails, so the reading of {network.name} cannot be checked: {error}") from None
        return np.reshape(np.asarray(values.toarray() if hasattr(values, "toarray") else values), (len(points), -1))

    def require(method: str, agrees: Any) -> None:
        if not np.all(agrees):
            raise InputError(f"{network.name} as read disagrees with its own {method}, so no bound could be trusted")

    method = "predict" if hasattr(estimator, "predict") else "transform"
    method = "predict_proba" if network.final else "decision_function" if network.classes else method
    theirs = called(method)
    if method == "decision_function" and theirs.shape[1] == 1:
        theirs = np.hstack([-theirs, theirs])
    allowed = slack
    if network.final:  # scores that change by d change each probability, and its complement, by a factor of exp(2 d)
        allowed = np.minimum(ours, 1 - ours) * np.expm1(np.minimum(2 * slack, _LARGEST_EXPONENT)) + _TOLERANCE
    require(method, theirs.shape == ours.shape and np.abs(ours - theirs) <= allowed)
    if isinstance(network.final, MultiLabel):
        require("predict", (called("predict") == (scores > 0)) | (np.abs(scores) <= slack))
    elif not network.not_a_classifier:
        scores = np.hstack([-scores, scores]) if network.output_size == 1 else scores
        is_predicted = called("predict").astype(object) == np.array(network.classes, object)
        require("predict", (is_predicted & (scores >= scores.max(axis=1, keepdims=True) - 2 * slack)).any(axis=1))
