"""Fitted scikit-learn objects and ONNX's linear models, against their own predictions far from the training data."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from onnx import helper
from skl2onnx import convert_sklearn, to_onnx
from skl2onnx.common.data_types import FloatTensorType
from sklearn import compose, decomposition, ensemble, linear_model, model_selection, preprocessing
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.svm import LinearSVC

import nnverify
from nnverify import Box, InputError, Run

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.normal([3, 170, 1], [0.5, 10, 0.1], (60, 3))
FAR = X[:20] * RANDOM.uniform(0.3, 3, (20, 3))
PAY = X @ [1, 0.1, 3] + RANDOM.random(60)
TWO, THREE = np.where(np.median(PAY) < PAY, "yes", "no"), RANDOM.integers(1, 4, 60)
LABEL_SETS = np.c_[TWO == "yes", THREE > 1].astype(int)
TABLE = pd.DataFrame({"job": ["a", "b", "c", "a", "a", "d"] * 10, "height": X[:, 1], "rank": THREE * 2})


def perceptron(kind=MLPRegressor, **options):
    return kind(hidden_layer_sizes=(4,), max_iter=3, random_state=0, **options)


def with_target(**options):
    return compose.TransformedTargetRegressor(Ridge(), **options)


@pytest.mark.parametrize(
    "steps",
    [
        [preprocessing.MaxAbsScaler(clip=True), Ridge()],
        [preprocessing.MinMaxScaler((-1, 2), clip=True), perceptron(activation="tanh")],
        [preprocessing.RobustScaler(with_centering=False), perceptron(activation="logistic")],
        [preprocessing.StandardScaler(with_mean=False), linear_model.PoissonRegressor()],
        [preprocessing.Normalizer("max"), linear_model.TweedieRegressor(power=0)],
        [decomposition.PCA(2, whiten=True), preprocessing.PolynomialFeatures(), Ridge()],
        [make_union(VarianceThreshold(1), decomposition.TruncatedSVD(1)), Ridge()],
        [preprocessing.FunctionTransformer(np.log1p), "passthrough", PLSRegression()],
        [ensemble.VotingRegressor([("a", Ridge()), ("b", "drop"), ("c", perceptron())], weights=[1, 5, 2])],
        [ensemble.BaggingRegressor(Ridge(), 3, max_features=2, random_state=0)],
        [ensemble.StackingRegressor([("a", Ridge())], passthrough=True, cv=2)],
        [with_target(func=np.log1p, inverse_func=np.expm1)],
        [with_target(transformer=make_pipeline(preprocessing.StandardScaler(), preprocessing.MinMaxScaler()))],
        [model_selection.GridSearchCV(Ridge(), {"alpha": [0.1, 10]}, cv=2)],
    ],
    ids=lambda steps: type(steps[0]).__name__,
)
def test_a_regressor(steps):
    model = make_pipeline(*steps).fit(X, PAY)
    np.testing.assert_allclose(nnverify.load(model)(FAR)[:, 0], model.predict(FAR), rtol=1e-9)


def test_several_targets():
    model = MultiOutputRegressor(Ridge()).fit(X, np.c_[PAY, THREE])
    np.testing.assert_allclose(nnverify.load(model)(FAR), model.predict(FAR), rtol=1e-9)


@pytest.mark.parametrize("labels", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize("kind", [LogisticRegression, LinearDiscriminantAnalysis, LinearSVC, linear_model.Perceptron])
def test_a_linear_classifier(kind, labels):
    network, points = nnverify.load(model := kind().fit(X, labels)), np.vstack([X, FAR])
    assert np.array_equal(np.take(network.classes, network(points).argmax(axis=1)), model.predict(points))
    expected = getattr(model, "predict_proba", model.decision_function)(points).reshape(len(points), -1)
    np.testing.assert_allclose(network(points)[:, -expected.shape[1] :], expected, atol=1e-9)


@pytest.mark.parametrize(
    "encoder",
    [
        preprocessing.OrdinalEncoder(),
        preprocessing.OrdinalEncoder(categories=[["d", "c", "b", "a"], [2, 4, 6]]),
        preprocessing.OneHotEncoder(min_frequency=15, drop="first"),
        preprocessing.TargetEncoder(target_type="continuous"),
    ],
    ids=repr,
)
def test_an_encoder_inside_a_search(encoder):
    columns = compose.make_column_transformer((encoder, ["job", "rank"]), remainder="passthrough")
    model = model_selection.GridSearchCV(make_pipeline(columns, Ridge()), {}, cv=2).fit(TABLE, PAY)
    network = nnverify.load(model)
    rows = pd.get_dummies(TABLE, columns=["job", "rank"], dtype=float)
    ours = network(rows[[name for feature in network.features for name in feature.columns]].to_numpy())
    np.testing.assert_allclose(ours[:, 0], model.predict(TABLE), rtol=1e-9)


def test_missing_values_and_their_indicators():
    holed = np.c_[np.where(X > 175, np.nan, X), np.full(len(X), np.nan)]
    with pytest.warns(UserWarning, match="Skipping features"):
        model = make_pipeline(SimpleImputer(add_indicator=True), Ridge()).fit(holed, PAY)
        expected = model.predict(points := np.c_[FAR, FAR[:, 0]])
    np.testing.assert_allclose(nnverify.load(model)(points)[:, 0], expected, rtol=1e-9)


class Floored(Ridge):
    def predict(self, X):
        return np.maximum(super().predict(X), -1e6)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([Floored()], "Floored is not supported"),
        ([preprocessing.PowerTransformer(), Ridge()], "PowerTransformer is not supported"),
        ([preprocessing.FunctionTransformer(lambda x: x), Ridge()], "it calls <lambda>"),
        ([with_target(transformer=preprocessing.PowerTransformer())], "inverse of PowerTransformer"),
        ([preprocessing.StandardScaler(), preprocessing.OrdinalEncoder(), Ridge()], "columns of the input as they are"),
    ],
)
def test_a_step_that_is_not_known_to_be_exact_is_refused(steps, message):
    with pytest.raises(InputError, match=message):
        nnverify.load(make_pipeline(*steps).fit(X, PAY))


def test_the_predictions_are_compared_on_the_users_region():
    model = LogisticRegression().fit(X, TWO)
    honest = model.predict
    model.predict = lambda rows: np.where(rows[:, 0] > 1e5, "no", honest(rows))
    features = {"a": (2e5, 3e5), "b": (0, 1), "c": (0, 1)}
    for ask in (
        lambda: nnverify.prove(Run(model, features).predicts("yes")),
        lambda: nnverify.fair(model, features, "b"),
        lambda: nnverify.bounds(model, Box(*zip(*features.values()))),
    ):
        with pytest.raises(InputError, match="disagrees with its own predict,"):
            ask()


def test_a_tuned_threshold_keeps_the_probabilities_and_has_no_class():
    model = model_selection.FixedThresholdClassifier(LogisticRegression(), threshold=0.1).fit(X, TWO)
    np.testing.assert_allclose(nnverify.load(model)(X), model.predict_proba(X), atol=1e-9)
    with pytest.raises(InputError, match="threshold of its own"):
        Run(model, Box(X.min(axis=0), X.max(axis=0))).predicts("yes")


@pytest.mark.parametrize("is_exported", [False, True])
def test_a_multi_label_perceptron(is_exported):
    fitted = perceptron(MLPClassifier).fit(X / 100, LABEL_SETS)
    fitted.coefs_ = [np.eye(3, 4), np.array([[9.0, 0], [0, 1], [0, 0], [0, 0]])]
    fitted.intercepts_ = [np.zeros(4), np.array([1.0, -0.5])]  # the first label is always on, and the largest
    model = to_onnx(fitted, X[:1].astype("f4")) if is_exported else fitted
    np.testing.assert_allclose(nnverify.load(model)(X / 100), fitted.predict_proba(X / 100), atol=1e-5)
    features = dict.fromkeys("abc", (0, 1))
    assert [nnverify.fair(model, features, name).verdict for name in "ab"] == ["holds", "violated"]
    assert nnverify.prove(Run(model, features | {"b": (0.6, 1)}).predicts(1)).holds
    rows = np.array([[0.5, 0.9, 0.5], [0.5, 0.55, 0.5]])
    for labels in (fitted.predict(rows), "predicted"):
        assert nnverify.certify(model, rows, labels, eps=0.1, jobs=1).verdicts() == ["certified", "falsified"]


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("labels", [TWO, THREE], ids=["two", "three"])
def test_an_exported_logistic_regression(kind, labels):
    model = make_pipeline(preprocessing.StandardScaler(), LogisticRegression()).fit(X, labels)
    network = nnverify.load(to_onnx(model, X[:1].astype(kind), options={"zipmap": kind == "f4"}))
    assert network.classes == tuple(model.classes_) and not network.not_a_classifier
    np.testing.assert_allclose(network(X), model.predict_proba(X), atol=1e-4)


def test_an_exported_ordinal_encoder_and_linear_regressor():
    table = TABLE.astype({"height": "f4"})
    columns = compose.make_column_transformer(
        (preprocessing.OrdinalEncoder(), ["job", "rank"]), remainder="passthrough"
    )
    model = make_pipeline(columns, Ridge()).fit(table, np.c_[PAY, THREE])
    rows = pd.get_dummies(table, columns=["job", "rank"], dtype=float)
    network = nnverify.load(to_onnx(model, table[:1]))
    ours = network(rows[[name for feature in network.features for name in feature.columns]].to_numpy())
    np.testing.assert_allclose(ours, model.predict(table), rtol=1e-4)
    assert "regressor" in network.not_a_classifier


@pytest.mark.parametrize(("rows", "transform"), [(2, "NONE"), (3, "NONE"), (3, "LOGISTIC"), (3, "PROBIT")])
def test_a_linear_classifier_node(rows, transform):
    classes = [5, 3, 4][:rows]
    node = helper.make_node(
        "LinearClassifier",
        ["x"],
        ["label", "scores"],
        domain="ai.onnx.ml",
        coefficients=RANDOM.normal(size=2 * rows),
        intercepts=RANDOM.normal(size=rows) / 10,
        classlabels_ints=classes,
        post_transform=transform,
    )
    x, label, scores = map(helper.make_tensor_value_info, ("x", "label", "scores"), (1, 7, 1), ([None, 2], None, None))
    graph = helper.make_graph([node], "linear", [x], [label, scores])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("ai.onnx.ml", 1)], ir_version=8)
    if transform == "PROBIT":
        with pytest.raises(InputError, match="post_transform PROBIT"):
            nnverify.load(model)
        return
    network, points = nnverify.load(model), RANDOM.normal(size=(20, 2)).astype("f4")
    labels, expected = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": points})
    np.testing.assert_allclose(network(points), expected, atol=1e-5)
    assert np.array_equal(np.take(network.classes, network(points).argmax(axis=1)), labels)


@pytest.mark.parametrize(("kind", "options"), [(LinearSVC, None), (LogisticRegression, {"raw_scores": True})])
def test_an_export_that_shows_raw_scores(kind, options):
    model = kind().fit(X, TWO)
    network = nnverify.load(convert_sklearn(model, initial_types=[("x", FloatTensorType([None, 3]))], options=options))
    assert network.classes == ("no", "yes") and not network.not_a_classifier
    np.testing.assert_allclose(network(X)[:, 1], model.decision_function(X), atol=1e-3)


def test_classes_that_do_not_fit_the_outputs_name_none():
    model = to_onnx(LogisticRegression().fit(X, THREE), X[:1], options={"zipmap": False})
    model.graph.output.append(helper.make_tensor_value_info("multiplied", 11, [None, 3]))
    assert nnverify.bounds(model, Box(X[0], X[0] + 1), jobs=1).names == tuple(f"output {k}" for k in range(6))
