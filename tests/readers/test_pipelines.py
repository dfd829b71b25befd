"""Tabular pipelines, quantised weights and modules with several inputs, against their own runtimes."""

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from onnx import helper, numpy_helper
from skl2onnx import to_onnx
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier
from torch import nn

import nnverify
from nnverify import InputError
from tests.oracles import network_of, random_weights, save_onnx
from tests.properties import accepted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "job": RANDOM.choice(["a", "b", "c"], 40),
        "income": RANDOM.random(40).astype(np.float32),
        "age": RANDOM.integers(18, 70, 40),
        "rank": RANDOM.choice([1, 2, 5], 40),
        "sex": RANDOM.choice(["f", "m"], 40),
    }
)
COLUMNS = ["job_a", "job_b", "job_c", "income", "age", "rank_1", "rank_2", "rank_5", "sex_f", "sex_m"]
DUMMIES = pd.get_dummies(TABLE, columns=["job", "rank", "sex"], dtype=float)
LABELS = RANDOM.choice(["no", "yes"], 40)
LAST = {
    "two classes": (MLPClassifier((5,), max_iter=5, random_state=0), LABELS),
    "three classes": (MLPClassifier((5,), max_iter=5, random_state=0), RANDOM.integers(3, size=40)),
    "regression": (MLPRegressor(hidden_layer_sizes=(5,), max_iter=5, random_state=0), RANDOM.random(40)),
    "linear": (LinearRegression(), RANDOM.random(40)),
}


def fitted(kind, missing=np.nan):
    texts = make_pipeline(SimpleImputer(missing_values=missing, strategy="most_frequent"), OneHotEncoder(drop="first"))
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), ["income"]),
        (MinMaxScaler(), ["age"]),
        (texts, ["sex", "job"]),
        (OneHotEncoder(handle_unknown="ignore"), ["rank"]),
    )
    return make_pipeline(columns, LAST[kind][0]).fit(TABLE, LAST[kind][1])


def assert_same(network, pipeline, rows, table):
    expected = getattr(pipeline, "predict_proba", pipeline.predict)(table).reshape(len(rows), -1)
    np.testing.assert_allclose(network(rows), expected, atol=1e-5)


@pytest.mark.parametrize("kind", LAST)
def test_a_fitted_pipeline(kind):
    network = nnverify.load(pipeline := fitted(kind))
    assert [name for feature in network.features for name in feature.columns] == COLUMNS
    assert_same(network, pipeline, DUMMIES[COLUMNS].to_numpy(), TABLE)
    assert network.sha256 == nnverify.load(pipeline).sha256


def test_an_exported_pipeline_keeps_its_names(tmp_path):
    pipeline = fitted("two classes", missing="")
    onnx.save(proto := to_onnx(pipeline, TABLE[:1]), path := tmp_path / "m.onnx")
    for network in map(nnverify.load, (proto, path)):
        assert_same(network, pipeline, DUMMIES[COLUMNS].to_numpy(), TABLE)
        assert [feature.is_integer for feature in network.features[1:3]] == [False, True]
    run = nnverify.Run(path, {"income": (0, 1), "age": (18, 70), "job": ["b", "c"], "rank": 5})
    found = nnverify.prove(run.output("yes") <= 0.01)
    assert pipeline.predict_proba(pd.DataFrame([found.counterexample]))[0, 1] == pytest.approx(
        found.outputs[0]["yes"], abs=1e-5
    )
    assert found.counterexample["rank"] == 5 and accepted(found, proto, tmp_path)
    assert nnverify.certify(path, DUMMIES, "predicted", eps=0, jobs=1).verdicts() == ["certified"] * 40
    with pytest.raises(InputError, match="income is unbounded"):
        nnverify.Run(path, {"age": (18, 70)})


def test_categories_among_the_columns_of_one_array():
    table = TABLE[["income", "rank", "age"]].to_numpy(np.float32)
    columns = make_column_transformer((OneHotEncoder(), [1]), (MinMaxScaler(), [0, 1, 2]))
    pipeline = make_pipeline(columns, LAST["regression"][0]).fit(table, LAST["regression"][1])
    for model in (pipeline, to_onnx(pipeline, table[:1])):
        assert_same(
            nnverify.load(model), pipeline, DUMMIES[["income", "rank_1", "rank_2", "rank_5", "age"]].to_numpy(), table
        )


def test_the_names_of_a_plain_table_are_kept():
    pipeline = make_pipeline(StandardScaler(), LAST["two classes"][0]).fit(DUMMIES, LABELS)
    assert [feature.name for feature in nnverify.load(pipeline).features] == list(DUMMIES)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: MLPClassifier(), "has not been fitted"),
        (lambda: DecisionTreeClassifier().fit(DUMMIES, LABELS), "DecisionTreeClassifier is not supported"),
        (
            lambda: make_pipeline(SimpleImputer(missing_values=0), LinearRegression()).fit(DUMMIES, TABLE.age),
            "replaces the number 0",
        ),
    ],
)
def test_what_cannot_be_read(model, message):
    with pytest.raises(InputError, match=message):
        nnverify.load(model())


@pytest.mark.parametrize(
    ("shape", "attributes"), [((), {}), ((4,), {"axis": 0}), ((3,), {}), ((2, 3), {"axis": 0, "block_size": 2})]
)
def test_quantised_weights(shape, attributes):
    stored = {
        "q": RANDOM.integers(-128, 128, (4, 3), dtype=np.int8),
        "scale": np.asarray(RANDOM.random(shape), np.float32),
        "zero": np.asarray(RANDOM.integers(-9, 9, shape), np.int8),
    }
    nodes = [
        helper.make_node("DequantizeLinear", list(stored), ["w"], **attributes),
        helper.make_node("MatMul", ["x", "w"], ["y"]),
    ]
    ends = ([helper.make_tensor_value_info(name, 1, [1, size])] for name, size in (("x", 4), ("y", 3)))
    graph = helper.make_graph(
        nodes, "test", *ends, [numpy_helper.from_array(values, name) for name, values in stored.items()]
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)
    point = RANDOM.random((1, 4), np.float32)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    (expected,) = onnxruntime.InferenceSession(model.SerializeToString(), options).run(None, {"x": point})
    np.testing.assert_allclose(nnverify.load(model)(point), expected, atol=1e-3)


def test_a_module_with_several_inputs(tmp_path):
    class Critic(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = nn.Linear(7, 6), nn.Linear(6, 1)

        def forward(self, state, action):
            return self.last(self.first(torch.cat([state.relu_(), action.flatten(1)], 1)).relu())

    module, rows, shapes = Critic(), torch.randn(5, 7), [(3,), (2, 2)]
    expected = module(rows[:, :3].clone(), rows[:, 3:].reshape(5, 2, 2)).detach()
    np.testing.assert_allclose(nnverify.load(module, input_shape=shapes)(rows), expected, atol=1e-5)
    found = nnverify.bounds(module, nnverify.Box.around(np.zeros(7), 0.1), input_shape=shapes)
    assert accepted(found, module, tmp_path, input_shape=shapes)


def test_a_data_set_against_the_models_own_predictions(tmp_path, cli):
    weights, rows = random_weights([4, 6, 3], 0), RANDOM.standard_normal((9, 4))
    model, predictions = save_onnx(tmp_path / "m.onnx", weights), network_of(weights)(rows).argmax(axis=1)
    found = nnverify.certify(model, rows, "predicted", eps=0.2, rows=slice(2, None), jobs=1)
    assert found.verdicts() == nnverify.certify(model, rows, predictions, eps=0.2, jobs=1).verdicts()[2:]
    pd.DataFrame(rows).add_prefix("x").assign(label=(predictions + 1) % 3).to_csv(
        data := tmp_path / "d.csv", index=False
    )
    done = cli(
        "certify", model, "--data", data, "--labels", "predicted", "--eps", 1e-6, "--certificate", tmp_path / "c"
    )
    assert "100%" in done.stdout and "own predictions" in done.stderr
    assert nnverify.check(tmp_path / "c", model, data=data, labels="predicted")
    assert not nnverify.check(tmp_path / "c", model, data=data)
