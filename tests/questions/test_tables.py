"""Ranges from a DataFrame, features as the region of `bounds`, and the largest gap of `fair`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import nnverify
from nnverify import InputError
from tests.oracles import network_of, random_weights, save_onnx
from tests.properties import accepted

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RANDOM.integers(18, 25, 60), "pay": RANDOM.uniform(1, 2, 60), "job": list("abc") * 20})
TARGET = 0.1 * TABLE.age + TABLE.pay + TABLE.job.map({"a": 0, "b": 0.75, "c": 0.25})


def fitted(model, target):
    columns = make_column_transformer(("passthrough", ["age", "pay"]), (OneHotEncoder(), ["job"]))
    return make_pipeline(columns, model).fit(TABLE, target)


def corners(table):
    ends = ([table[name].min(), table[name].max()] for name in ("age", "pay"))
    return pd.DataFrame(itertools.product(*ends, sorted(set(table.job))), columns=TABLE.columns)


@pytest.mark.parametrize("rows", [slice(None), TABLE.job != "b"])
def test_a_table_gives_the_ranges_of_bounds(rows):
    model, table = fitted(LinearRegression(), TARGET), TABLE[rows]
    found = nnverify.bounds(model, table.assign(label="x")[["label", "job", "pay", "age"]], jobs=1)
    values = model.predict(corners(table))
    assert [found.lower[0], found.upper[0]] == pytest.approx([values.min(), values.max()], abs=1e-5)


@pytest.mark.parametrize("dtype", [bool, float])
def test_dummy_columns_are_one_feature_of_a_model_without_names(dtype, tmp_path, cli):
    weights, dummies = random_weights([5, 6, 1], 0), pd.get_dummies(TABLE, dtype=dtype)
    model = save_onnx(tmp_path / "m.onnx", weights)
    found = nnverify.bounds(model, dummies, jobs=1)
    outputs = network_of(weights)(dummies.to_numpy(float))
    assert found.lower <= outputs.min() and outputs.max() <= found.upper and found.features == tuple(dummies)
    assert sorted(found.argmax[0, 2:]) == [0, 0, 1] and found.argmax[0, 0] % 1 == 0
    typed = ["age=18..24", f"pay={TABLE.pay.min()}:{TABLE.pay.max()}", "job=a,b,c"]
    printed = cli.json("bounds", model, *(word for text in typed for word in ("--feature", text)))
    assert printed["upper"] == pytest.approx(found.upper, abs=1e-4)
    assert set(nnverify.fair(model, dummies, "job", tolerance=0).counterexample["job"]) < set("abc")


@pytest.mark.parametrize(
    "table, cause",
    [
        (TABLE.drop(columns="pay"), "no column 'pay'"),
        (TABLE.assign(job="d"), "no category 'd'"),
        (TABLE.assign(age="old"), "as a number"),
        (TABLE[:0], "no value"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        nnverify.monotone(fitted(LinearRegression(), TARGET), table, "pay")


def test_the_largest_gap_of_a_regressor_is_its_coefficients(tmp_path):
    model = fitted(LinearRegression(), TARGET)
    found = nnverify.fair(model, TABLE, "job", jobs=1)
    assert found.verdict == "bounded" and not found.holds and set(found.counterexample["job"]) == {"a", "b"}
    assert found.gap.attained == pytest.approx(0.75) and 0.75 <= found.gap.proved <= 0.76
    assert str(found.gap.proved) in found.statement and accepted(found, model, tmp_path)


def test_the_largest_gap_of_probabilities_holds_that_of_a_grid():
    model = fitted(LogisticRegression(), TARGET.gt(TARGET.median()))
    grid = pd.DataFrame(itertools.product(range(18, 25), np.linspace(1, 2, 101), "abc"), columns=TABLE.columns)
    largest = np.ptp(model.predict_proba(grid)[:, 1].reshape(-1, 3), axis=1).max()
    gap = nnverify.fair(model, {"age": range(18, 25), "pay": (1, 2)}, "job", tolerance="max", jobs=1).gap
    assert 0.99 * gap.attained <= largest <= gap.proved <= 1.02 * largest


def test_a_feature_that_no_output_reads_has_no_gap(tmp_path, cli):
    model = save_onnx(tmp_path / "m.onnx", [(np.array([[1.0, 0.0]]), np.zeros(1))])
    features = "--feature", "a=0:1", "--feature", "b=0:1"
    assert cli.json("fair", model, "b", *features, "--tolerance", "max")["gap"] == [0, 0]
    cli("fair", model, "a", *features, "--tolerance", "max", "--exit-code", status=1)
