"""Read a fitted scikit-learn object through skl2onnx, in double precision, and compare it with its own predictions."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnverify import kinds
from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.network.graph import Network
from nnverify.readers.models.digests import function_hash

_TESTED_ROWS, _TOLERANCE = 16, 1e-4


def read_estimator(estimator: Any) -> Network:
    try:
        import skl2onnx
    except ImportError:
        raise InputError("reading it needs skl2onnx: install nnverify with the extra [sklearn]") from None
    if not hasattr(estimator, "n_features_in_"):
        raise InputError("it has not been fitted")
    names = list(map(str, getattr(estimator, "feature_names_in_", ())))
    own = copy.deepcopy(estimator)
    try:
        with warnings.catch_warnings(action="ignore"):
            last = _steps(own)[-1]
            options = {id(last): {"zipmap": False}} if hasattr(last, "predict_proba") else None  # it takes no doubles
            model = skl2onnx.convert_sklearn(own, "model", _input_types(own, names), options=options)
    except Exception as error:  # its converters raise all kinds
        raise InputError(f"skl2onnx cannot convert it: {error}") from None
    network = kinds.read_onnx(model.SerializeToString(), Path(type(estimator).__name__), None)
    features = network.features or tuple(Feature(f"x{k}") for k in range(network.input_size))
    if names:
        network = replace(network, features=_named(features, names))
    _require_same_predictions(estimator, network, network.features or features, names)
    return replace(network, sha256=function_hash(network))


def _steps(estimator: Any) -> list[Any]:
    return [one for _, step in estimator.steps for one in _steps(step)] if hasattr(estimator, "steps") else [estimator]


def _input_types(estimator: Any, names: list[str]) -> list[tuple[str, Any]]:
    """A table whose columns are picked by name gets an input for each. The estimator may be changed."""
    from skl2onnx.common.data_types import DoubleTensorType, StringTensorType

    first = _steps(estimator)[0]
    if not (names and hasattr(first, "transformers_")):
        is_text = any(_text_columns(estimator))
        return [("x", (StringTensorType if is_text else DoubleTensorType)([None, estimator.n_features_in_]))]
    texts = set[str]()
    for _, transformer, columns in first.transformers_:
        picked = _picked(columns, names)
        texts.update(name for name, is_text in zip(picked, _text_columns(transformer)) if is_text)
    return [(name, (StringTensorType if name in texts else DoubleTensorType)([None, 1])) for name in names]


def _picked(columns: Any, names: list[str]) -> list[str]:
    listed = columns if isinstance(columns, slice) else np.atleast_1d(columns)
    is_named = not isinstance(listed, slice) and (listed.dtype.kind in "UO" or not listed.size)
    return list(map(str, listed if is_named else np.array(names)[listed]))  # type: ignore[arg-type]


def _text_columns(transformer: Any) -> list[bool]:
    """skl2onnx takes an imputer of texts only if its missing value is a text too. No region holds one anyway."""
    steps = _steps(transformer)
    encoder = next((step for step in steps if hasattr(step, "categories_")), None)
    found = [isinstance(categories[0], str) for categories in encoder.categories_] if encoder else []
    for step in steps if any(found) else ():
        if hasattr(step, "missing_values"):
            step.missing_values = "\0missing"
    return found


def _named(features: tuple[Feature, ...], names: list[str]) -> tuple[Feature, ...]:
    if len(features) != len(names):
        raise InputError(f"skl2onnx has kept {len(features)} of its {len(names)} columns; fit it without the others")
    return tuple(replace(feature, name=name) for feature, name in zip(features, names))


def _require_same_predictions(
    estimator: Any, network: Network, features: tuple[Feature, ...], names: list[str]
) -> None:
    random, columns, codes = np.random.default_rng(0), [], []
    for feature in features:
        picks = random.integers(len(feature.categories) or 1, size=_TESTED_ROWS)
        numbers = random.standard_normal(_TESTED_ROWS)
        columns.append(np.array(feature.categories, object)[picks] if feature.categories else numbers)
        codes.append(np.eye(len(feature.categories))[picks] if feature.categories else numbers)
    table: Any = np.column_stack(columns)
    if names:
        import pandas

        table = pandas.DataFrame(table, columns=names).infer_objects()
    method = next(
        getattr(estimator, name) for name in ("predict_proba", "predict", "transform") if hasattr(estimator, name)
    )
    scores = network.scores(np.column_stack(codes))
    ours, theirs = network.final(scores) if network.final else scores, np.reshape(method(table), (_TESTED_ROWS, -1))
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, _TOLERANCE, _TOLERANCE):
        raise InputError(f"what skl2onnx makes of it disagrees with its own {method.__name__}")
