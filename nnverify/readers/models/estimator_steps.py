"""The function of each fitted scikit-learn step, from its fitted attributes. A step that is not here is refused.

Steps are known by their exact class, since a subclass may compute something else.
"""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.pooling import PoolingBuilder
from nnverify.readers.models.symbolic import Tensor

SEARCHES = ("GridSearchCV", "RandomizedSearchCV", "HalvingGridSearchCV", "HalvingRandomSearchCV")
THRESHOLDED = ("TunedThresholdClassifierCV", "FixedThresholdClassifier")
_LINEAR_CLASSIFIERS = (
    "LogisticRegression LogisticRegressionCV LinearDiscriminantAnalysis LinearSVC RidgeClassifier RidgeClassifierCV "
    "SGDClassifier Perceptron PassiveAggressiveClassifier"
)
_LINEAR_REGRESSORS = (
    "LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV LassoLars LassoLarsCV "
    "LassoLarsIC MultiTaskLasso MultiTaskLassoCV MultiTaskElasticNet MultiTaskElasticNetCV OrthogonalMatchingPursuit "
    "OrthogonalMatchingPursuitCV BayesianRidge ARDRegression HuberRegressor QuantileRegressor TheilSenRegressor "
    "SGDRegressor PassiveAggressiveRegressor LinearSVR"
)
_SELECTORS = (
    "VarianceThreshold SelectKBest SelectPercentile SelectFpr SelectFdr SelectFwe GenericUnivariateSelect "
    "SelectFromModel SequentialFeatureSelector"
)
_SCALERS = "StandardScaler RobustScaler MaxAbsScaler MinMaxScaler"
_ACTIVATIONS = {"relu": "Relu", "tanh": "Tanh", "logistic": "Sigmoid"}
_FUNCTIONS: dict[Any, Callable[[Algebra, Tensor], Tensor]] = {
    None: lambda algebra, x: x,
    np.exp: Algebra.exp,
    np.expm1: lambda algebra, x: sym.subtract(algebra.exp(x), 1.0),
    np.log: Algebra.log,
    np.log1p: lambda algebra, x: algebra.log(sym.add(x, 1.0)),
    np.sqrt: lambda algebra, x: algebra.power(x, 0.5),
    np.square: lambda algebra, x: algebra.power(x, 2),
}


@dataclass(frozen=True)
class Row:
    """One row of a table between two steps. `origins` has the input column that each entry still is, or -1."""

    values: Tensor
    origins: tuple[int, ...]

    @classmethod
    def of(cls, values: Any) -> "Row":
        values = sym.lift(values)
        return cls(values.take(values.indices().reshape(1, -1)), (-1,) * values.size)

    @classmethod
    def joined(cls, rows: Sequence["Row"]) -> "Row":
        values = cls.of(sym.concatenated([row.values for row in rows])).values
        return cls(values, tuple(origin for row in rows for origin in row.origins))

    def __getitem__(self, columns: Any) -> "Row":
        places = np.arange(self.values.size)[columns]
        return Row(self.values.take(places[None]), tuple(self.origins[k] for k in places))


@dataclass
class Walk:
    """One pass through an estimator, on inputs that are laid out as the `features` say.

    It collects the `categories` that encoders give to the input's columns, and the columns that any step has `used`.
    """

    features: Sequence[Feature]
    categories: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    used: set[int] = field(default_factory=set)
    has_missing_values: bool = False

    def __post_init__(self) -> None:
        self.starts = np.cumsum([0, *(len(feature.columns) for feature in self.features)])
        self.builder = PoolingBuilder([int(self.starts[-1])])
        self.algebra = Algebra(self.builder)

    def scores(self, estimator: Any) -> Tensor:
        """Return the estimator's outputs, before the Sigmoid or Softmax of a classifier."""
        values = Row.of(self.builder.input).values
        if any(feature.categories for feature in self.features):
            values = Row.joined([Row.of(self._number(k)) for k in range(len(self.features))]).values
        result = self.apply(estimator, Row(values, tuple(range(len(self.features)))))
        self.used.update(result.origins)
        return result.values

    def apply(self, step: Any, row: Row) -> Row:
        if step is None or (isinstance(step, str) and step == "passthrough"):
            return row
        step = unwrapped(step)
        if (read := _STEPS.get(kind_of(step))) is None:
            raise InputError(f"{type(step).__name__} is not supported; docs/models.md lists the steps that are")
        self.builder.place = kind_of(step)
        result = read(self, step, row)
        if isinstance(result, Row):
            return result
        self.used.update(row.origins)
        return Row.of(result)

    def one_hot(self, column: int) -> Tensor:
        return self.builder.input.take(np.arange(*self.starts[column : column + 2])[None])

    def _number(self, column: int) -> Tensor:
        """Return the value of a column. No step computes with a text, so that gets zero."""
        categories = self.features[column].categories
        if any(isinstance(category, str) for category in categories):
            return sym.lift(np.zeros(1))
        codes = self.one_hot(column)
        return sym.matmul(codes, np.array(categories, float)[:, None]) if categories else codes


_STEPS: dict[str, Callable[[Walk, Any, Row], Row | Tensor]] = {}


def kind_of(step: Any) -> str:
    return type(step).__name__ if type(step).__module__.startswith("sklearn.") else ""


def unwrapped(step: Any) -> Any:
    """Return the estimator that a search or a FrozenEstimator stands for."""
    if kind_of(step) in SEARCHES:
        if not hasattr(step, "best_estimator_"):
            raise InputError(f"its {kind_of(step)} has no best estimator; fit it with refit=True")
        return unwrapped(step.best_estimator_)
    return unwrapped(step.estimator) if kind_of(step) == "FrozenEstimator" else step


def inner_classifier(thresholded: Any) -> Any:
    return getattr(thresholded, "estimator_", thresholded.estimator)


def final_operator(classifier: Any) -> str:
    """Name the operator that turns a classifier's scores into its probabilities, if any.

    Without one, its outputs are its decision function.
    """
    kind, is_binary = kind_of(classifier), len(classifier.classes_) == 2
    if kind == "MLPClassifier":
        return "Softmax" if classifier.out_activation_ == "softmax" else "Sigmoid"
    if kind.startswith("LogisticRegression"):  # older releases have other ways to normalise
        scheme = getattr(classifier, "multi_class", "")
        if scheme == "multinomial" if is_binary else (scheme == "ovr" or classifier.solver == "liblinear"):
            return ""
    elif kind != "LinearDiscriminantAnalysis" and not (is_binary and getattr(classifier, "loss", "") == "log_loss"):
        return ""
    return "Sigmoid" if is_binary else "Softmax"


def table_for(step: Any, columns: Sequence[Any]) -> Any:
    """Return a table of these columns, in the form that the step was fitted on."""
    if hasattr(step, "feature_names_in_"):
        import pandas

        return pandas.DataFrame(dict(zip(step.feature_names_in_, columns))).infer_objects()
    has_texts = any(isinstance(column[0], str) for column in columns)
    return np.array([list(column) for column in columns], object if has_texts else float).T


def _reads(names: str) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        _STEPS.update(dict.fromkeys(names.split(), function))
        return function

    return register


@_reads("Pipeline")
def _pipeline(walk: Walk, step: Any, row: Row) -> Row:
    for _, part in step.steps:
        row = walk.apply(part, row)
    return row


@_reads("ColumnTransformer FeatureUnion")
def _side_by_side(walk: Walk, step: Any, row: Row) -> Row:
    if kind_of(step) == "FeatureUnion":
        parts = [(name, part, row) for name, part in step.transformer_list]
    else:
        parts = [(name, part, row[step._transformer_to_input_indices[name]]) for name, part, _ in step.transformers_]
    results, weights = [], step.transformer_weights or {}
    for name, part, columns in parts:
        if columns.origins and not (isinstance(part, str) and part == "drop"):
            results.append(walk.apply(part, columns))
            if name in weights:
                walk.used.update(results[-1].origins)
                results[-1] = Row.of(sym.multiply(results[-1].values, weights[name]))
    return Row.joined(results)


@_reads(" ".join(THRESHOLDED))
def _thresholded(walk: Walk, step: Any, row: Row) -> Row:
    return walk.apply(inner_classifier(step), row)


@_reads(_SELECTORS)
def _selector(walk: Walk, step: Any, row: Row) -> Row:
    walk.used.update(row.origins)  # it takes only numbers, even where it drops them
    return row[step.get_support()]


@_reads("SimpleImputer")
def _imputer(walk: Walk, step: Any, row: Row) -> Row:
    if isinstance(step.missing_values, numbers.Real) and not _is_missing(step.missing_values):
        raise InputError(f"its SimpleImputer replaces the number {step.missing_values}, where the model then jumps")
    walk.has_missing_values = True
    walk.used.update(row.origins)
    kept = row[[step.keep_empty_features or not _is_missing(value) for value in step.statistics_.tolist()]]
    indicators = len(step.indicator_.features_) if step.add_indicator else 0
    return Row.joined([kept, Row.of(np.zeros(indicators))]) if indicators else kept


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and bool(np.isnan(value)))


@_reads("OneHotEncoder OrdinalEncoder TargetEncoder")
def _encoder(walk: Walk, step: Any, row: Row) -> Tensor:
    """Read an encoder as a linear map.

    Each output depends on one column, so the encoder's own code of each category is a row of weights.
    """
    if min(row.origins) < 0:
        raise InputError(f"its {kind_of(step)} does not read the columns of the input as they are")
    lists = [[value for value in known.tolist() if not _is_missing(value)] for known in step.categories_]
    walk.has_missing_values |= any(len(kept) < len(known) for kept, known in zip(lists, step.categories_))
    terms, is_constant = [], True
    for k, (origin, values) in enumerate(zip(row.origins, lists)):
        categories = tuple(int(value) if isinstance(value, float) and value.is_integer() else value for value in values)
        if not categories or not all(isinstance(category, str | numbers.Real) for category in categories):
            raise InputError(f"the categories of {walk.features[origin].name!r} are not all texts or numbers")
        if walk.categories.setdefault(origin, categories) != categories:
            raise InputError(f"it encodes {walk.features[origin].name!r} with two lists of categories")
        columns = [values if j == k else other[:1] * len(values) for j, other in enumerate(lists) if other]
        encoded = step.transform(table_for(step, columns))
        codes = sparse.csr_array(encoded if sparse.issparse(encoded) else np.asarray(encoded), dtype=float)
        varies = (codes.max(axis=0) - codes.min(axis=0)).toarray().ravel() != 0
        is_constant &= ~varies
        if walk.features[origin].categories:
            weights = sparse.csr_array(codes.multiply(varies[None]).T)
            weights.eliminate_zeros()
            terms.append(walk.one_hot(origin).mapped(Interval(weights), (1, len(varies))))
    return reduce(sym.add, terms, sym.lift(codes[[0]].toarray() * is_constant))


def _shift_and_scale(scaler: Any) -> tuple[Any, Any]:
    """Return what a scaler subtracts and what it then divides by. Either may be None."""
    if kind_of(scaler) == "StandardScaler":
        return scaler.mean_ if scaler.with_mean else None, scaler.scale_ if scaler.with_std else None
    return getattr(scaler, "center_", None), scaler.scale_


@_reads(_SCALERS)
def _scaler(walk: Walk, step: Any, row: Row) -> Tensor:
    if kind_of(step) == "MinMaxScaler":
        x = sym.add(sym.multiply(row.values, step.scale_), step.min_)
    else:
        shift, scale = _shift_and_scale(step)
        x = row.values if shift is None else sym.subtract(row.values, shift)
        x = x if scale is None else sym.divide(x, scale)
    if getattr(step, "clip", False):
        return walk.builder.clip(x, *(np.array(end, float) for end in getattr(step, "feature_range", (-1, 1))))
    return x


@_reads("Normalizer")
def _normalizer(walk: Walk, step: Any, row: Row) -> Tensor:
    x = row.values
    if step.norm == "l2":
        return walk.algebra.quotient(x, walk.algebra.length(x, [1], keep=True))
    sizes = walk.builder.absolute(x)
    norm = sym.total(sizes, [1], keep=True) if step.norm == "l1" else walk.builder.largest_along(sizes, [1], keep=True)
    return walk.algebra.quotient(x, norm)


@_reads("PCA IncrementalPCA TruncatedSVD")
def _projection(walk: Walk, step: Any, row: Row) -> Tensor:
    x = sym.subtract(row.values, step.mean_) if hasattr(step, "mean_") else row.values
    x = sym.thin_matmul(x, step.components_.T)
    if not getattr(step, "whiten", False):
        return x
    scale = np.sqrt(step.explained_variance_)
    return sym.divide(x, np.maximum(scale, np.finfo(scale.dtype).eps))


@_reads("PolynomialFeatures")
def _polynomial(walk: Walk, step: Any, row: Row) -> Tensor:
    factors = (row[np.repeat(np.arange(len(powers)), powers)].values for powers in step.powers_)
    return sym.concatenated([walk.algebra.product_along(part, [1], keep=True) for part in factors])


@_reads("FunctionTransformer")
def _function(walk: Walk, step: Any, row: Row) -> Row | Tensor:
    return row if step.func is None else _known_function(walk, step.func, step.kw_args, row.values)


def _known_function(walk: Walk, function: Any, arguments: Any, x: Tensor) -> Tensor:
    if arguments or not (function is None or isinstance(function, np.ufunc)) or function not in _FUNCTIONS:
        known = ", ".join(ufunc.__name__ for ufunc in _FUNCTIONS if ufunc)
        raise InputError(f"it calls {getattr(function, '__name__', function)}; only NumPy's {known} are supported")
    return _FUNCTIONS[function](walk.algebra, x)


@_reads(_LINEAR_REGRESSORS)
def _linear(walk: Walk, step: Any, row: Row) -> Tensor:
    weights = step.coef_.toarray() if sparse.issparse(step.coef_) else step.coef_
    return sym.add(sym.thin_matmul(row.values, np.atleast_2d(weights).T), np.ravel(step.intercept_))


@_reads(_LINEAR_CLASSIFIERS)
def _linear_classifier(walk: Walk, step: Any, row: Row) -> Tensor:
    """Read a linear classifier.

    Two classes without probabilities get a score each, the first the negative of the second, as in ONNX.
    """
    if getattr(getattr(step, "_label_binarizer", None), "y_type_", "").startswith("multilabel"):
        raise InputError(f"a multi-label {kind_of(step)} is not supported")
    scores = _linear(walk, step, row)
    return sym.concatenated([sym.negate(scores), scores]) if scores.size == 1 and not final_operator(step) else scores


@_reads("PLSRegression")
def _partial_least_squares(walk: Walk, step: Any, row: Row) -> Tensor:
    return _linear(walk, step, Row.of(sym.subtract(row.values, step._x_mean)))


@_reads("PoissonRegressor GammaRegressor TweedieRegressor")
def _generalised_linear(walk: Walk, step: Any, row: Row) -> Tensor:
    is_plain = kind_of(step) == "TweedieRegressor" and (step.power <= 0 if step.link == "auto" else step.link != "log")
    return _linear(walk, step, row) if is_plain else walk.algebra.exp(_linear(walk, step, row))


@_reads("MLPClassifier MLPRegressor")
def _perceptron(walk: Walk, step: Any, row: Row) -> Tensor:
    x = row.values
    for k, (weights, bias) in enumerate(zip(step.coefs_, step.intercepts_)):
        if k and step.activation != "identity":
            x = walk.algebra.activated(x, _ACTIVATIONS[step.activation])
        x = sym.add(sym.thin_matmul(x, weights), bias)
    return walk.algebra.exp(x) if step.out_activation_ == "exp" else x


@_reads("MultiOutputRegressor")
def _multi_output(walk: Walk, step: Any, row: Row) -> Row:
    return Row.joined([walk.apply(part, row) for part in step.estimators_])


@_reads("VotingRegressor")
def _voting(walk: Walk, step: Any, row: Row) -> Tensor:
    weights = np.array(step._weights_not_none or [1] * len(step.estimators_), float)
    total = sym.total(weights, None, keep=False)
    return sym.divide(sym.matmul(_multi_output(walk, step, row).values, weights), total)


@_reads("BaggingRegressor")
def _bagging(walk: Walk, step: Any, row: Row) -> Tensor:
    parts = [walk.apply(part, row[columns]) for part, columns in zip(step.estimators_, step.estimators_features_)]
    return sym.divide(reduce(sym.add, (part.values for part in parts)), len(parts))


@_reads("StackingRegressor")
def _stacking(walk: Walk, step: Any, row: Row) -> Row:
    predictions = _multi_output(walk, step, row)
    return walk.apply(step.final_estimator_, Row.joined([predictions, row]) if step.passthrough else predictions)


@_reads("TransformedTargetRegressor")
def _transformed_target(walk: Walk, step: Any, row: Row) -> Row:
    return Row.of(_inverse(walk, step.transformer_, walk.apply(step.regressor_, row).values))


def _inverse(walk: Walk, step: Any, y: Tensor) -> Tensor:
    kind = kind_of(step)
    if kind == "Pipeline":
        return reduce(lambda value, named: _inverse(walk, named[1], value), reversed(step.steps), y)
    if kind == "FunctionTransformer":
        return _known_function(walk, step.inverse_func, step.inv_kw_args, y)
    if kind == "MinMaxScaler":
        return sym.divide(sym.subtract(y, step.min_), step.scale_)
    if kind not in _SCALERS.split():
        raise InputError(f"the inverse of {type(step).__name__} is not supported; that of a scaler is")
    shift, scale = _shift_and_scale(step)
    y = y if scale is None else sym.multiply(y, scale)
    return y if shift is None else sym.add(y, shift)
