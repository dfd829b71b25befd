"""A property is about the classes, the features and the models that the user meant, and its certificate says so."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from skl2onnx import to_onnx
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import nn

import nnverify
from nnverify import Box, InputError, Run
from nnverify.certificates.saving import save_certificate
from tests.models import Apply
from tests.oracles import network_of, random_weights, save_onnx
from tests.properties import accepted

LINE = np.linspace(-1, 1, 40)[:, None]
SQUARE = {"a": (-1, 1), "b": (-1, 1)}
# On the inputs age, sex_f and sex_m, only men over 40 get class 1.
LOAN = [(np.array([[1.0, 0, 100]]), np.array([-140.0])), (np.array([[0.0], [1]]), np.array([0.5, 0]))]
PEOPLE = pd.DataFrame({"pclass": [1, 2, 3] * 4, "age": np.arange(12.0), "sex": ["f", "m"] * 6})


def by_class():
    """It gives 10 to the second class and 0 to the others, and drops the sex."""
    columns = make_column_transformer((OneHotEncoder(), ["pclass"]), (StandardScaler(), ["age"]))
    return make_pipeline(columns, LinearRegression()).fit(PEOPLE, 10.0 * (PEOPLE.pclass == 2))


def words(found, model, folder, **more):
    found.save(folder / "c")
    checked = nnverify.check(folder / "c", model, **more)
    assert checked.accepted, checked.reason
    return checked.claims[1]


@pytest.mark.parametrize("classes", [(1, 2), (1.0, 2.0), ("1", "2"), (-1, 0)], ids=repr)
def test_a_models_own_classes_decide(classes):
    low, high = map(int, classes)
    model = LogisticRegression(C=100).fit(LINE, np.where(LINE[:, 0] < 0, *classes))
    run = Run(model, {"x": (0.5, 1)})
    assert [nnverify.prove(run.predicts(label)).holds for label in (low, high, str(high))] == [False, True, True]
    assert nnverify.prove(run.output(low) <= 0.1).holds
    assert "never rises" in nnverify.monotone(model, {"x": (-1, 1)}, "x", output=low).statement
    with pytest.raises(InputError, match="it has the classes"):
        run.predicts(low - 1)
    for labels in ([low, high], [str(low), str(high)]):
        assert nnverify.certify(model, LINE[[0, -1]], labels, eps=0.1, jobs=1).verdicts() == ["certified"] * 2


def test_labels_that_contradict_the_models_classes():
    model = LogisticRegression().fit(LINE, np.where(LINE[:, 0] < 0, "no", "yes"))
    with pytest.raises(InputError, match="are not the classes of"):
        nnverify.certify(model, LINE[[0, -1]], ["refuse", "grant"], eps=0.1, jobs=1)
    with pytest.raises(InputError, match="has its classes in the order"):
        nnverify.certify(model, LINE[[0, -1]], ["no", "yes"], classes=["yes", "no"], eps=0.1, jobs=1)
    found = nnverify.certify(model, LINE[[0, -1]], ["refuse", "grant"], classes=["refuse", "grant"], eps=0.1, jobs=1)
    assert found.verdicts() == ["certified"] * 2


@pytest.mark.parametrize(
    "model",
    [
        lambda: LinearRegression().fit(np.eye(2), [34, 54]),
        lambda: LinearRegression().fit(np.eye(2), [[34, 1], [54, 2]]),
        lambda: to_onnx(LinearRegression().fit(np.eye(2), [[34, 1], [54, 2]]), np.zeros((1, 2))),
        lambda: nn.Linear(2, 1),
        lambda: nn.Sequential(nn.Linear(2, 1), nn.Tanh()),
    ],
)
def test_a_regressor_needs_a_tolerance(model):
    model = nnverify.load(model())
    for ask in (
        *([] if model.not_a_classifier else [lambda: nnverify.fair(model, SQUARE, "a")]),
        lambda: nnverify.equivalent(model, model, SQUARE),
        lambda: nnverify.certify(model, np.zeros((2, 2)), "predicted", eps=0.1, jobs=1),
    ):
        with pytest.raises(InputError, match=r"regressor.*tolerance"):
            ask()
    assert nnverify.fair(model, SQUARE, "a", tolerance=100).holds


def test_several_sigmoids_may_be_a_class_or_labels():
    with pytest.raises(InputError, match="one class or several labels"):
        nnverify.fair(nn.Sequential(nn.Linear(2, 3), nn.Sigmoid()), SQUARE, "a")


def test_a_tie_goes_to_the_first_class():
    network = network_of([([[1.0], [1.0], [-1.0], [-1.0]], np.zeros(4))])
    assert nnverify.fair(network, {"a": (-1, 1)}, "a").verdict == "violated"
    run = Run(network, {"a": (0.5, 1)})
    assert nnverify.prove(run.predicts(0)).holds and nnverify.prove(~run.predicts(0)).verdict == "violated"


@pytest.mark.parametrize("age", ["18-70", "18 to 70", "18,70", "[18,70]", "(18, 70)", "18;70", "18\u201370", "0,5"])
def test_a_mistyped_range_is_no_category(tmp_path, cli, age):
    model = save_onnx(tmp_path / "m.onnx", LOAN)
    assert "cannot be read" in cli.refused("fair", model, "sex", "--feature", f"age={age}", "--feature", "sex=f,m")


def test_each_result_shows_where_the_names_went(tmp_path, cli):
    model = save_onnx(tmp_path / "m.onnx", LOAN)
    found = nnverify.fair(model, {"age": range(18, 71), "sex": ["f", "m"]}, "sex")
    assert found.verdict == "violated" and found.columns == ({"age": (0,), "sex": (1, 2)},) * 2
    done = cli("fair", model, "sex", "--feature", "sex=f, m", "--feature", "age=18..70")
    assert "sex_f, sex_m as inputs 0, 1; age as input 2" in done.stderr


@pytest.mark.parametrize(
    ("values", "verdict"), [((1, 3), "violated"), (range(9), "violated"), ([1, 3], "holds"), (range(1, 4, 2), "holds")]
)
def test_a_range_of_coded_categories_has_those_between_its_ends(values, verdict):
    assert nnverify.fair(by_class(), {"pclass": values, "age": (0, 80)}, "pclass", tolerance=0.1).verdict == verdict


def test_typed_categories_are_matched_with_the_models(tmp_path, cli):
    (path := tmp_path / "m.onnx").write_bytes(to_onnx(by_class(), PEOPLE[:1]).SerializeToString())
    for values, verdict in (("1:3", "violated"), ("1..3", "violated"), ("1.0, 3", "holds")):
        features = ("--feature", f"pclass={values}", "--feature", "age=0:80", "--feature", "sex=f,m")
        assert cli.json("fair", path, "pclass", "--tolerance", 0.1, *features)["verdict"] == verdict


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ({"a": [0, 1]}, r"needs \(low, high\) for all numbers between them, range"),
        ({"a": np.array([0, 1])}, r"needs \(low, high\)"),
        ({"a": {0, 1}}, r"needs \(low, high\)"),
        ({"a": ["f"]}, "only the category 'f'"),
        ({"a": 1}, "a has only one value"),
        ({"a": (2, 2)}, "a has only one value"),
        ({"a": range(1)}, "a has only one value"),
    ],
)
def test_a_feature_that_is_in_doubt_or_cannot_change(features, message):
    network = network_of(random_weights([2, 3, 2], 0))
    for ask in (nnverify.fair, lambda *given: nnverify.monotone(*given, output=0)):
        with pytest.raises(InputError, match=message):
            ask(network, SQUARE | features, "a")


def test_a_second_model_is_matched_by_name():
    table = pd.DataFrame({"a": LINE[:, 0], "b": LINE[:, 0] ** 2})
    first, swapped, unnamed = (
        LinearRegression().fit(columns, 3 * table.a) for columns in (table, table[["b", "a"]], table.to_numpy())
    )
    found = nnverify.equivalent(first, swapped, SQUARE, tolerance=1e-6)
    assert found.holds and found.columns[1] == {"a": (1,), "b": (0,)}
    assert nnverify.equivalent(unnamed, swapped, SQUARE, tolerance=1e-6).holds
    assert nnverify.equivalent(first, unnamed, SQUARE, tolerance=1e-6).holds
    with pytest.raises(InputError, match="order is in doubt"):
        nnverify.equivalent(first, unnamed, dict(reversed(SQUARE.items())), tolerance=1e-6)
    with pytest.raises(InputError, match="it has no 'c'"):
        nnverify.equivalent(unnamed, first, {"a": (0, 1), "c": (0, 1)}, tolerance=1e-6)
    box = Box(pd.Series({"b": 0, "a": 5}), pd.Series({"b": 1, "a": 6}))
    assert nnverify.prove(Run(first, box).output() >= 14.9).holds


@pytest.mark.parametrize("function", [lambda a, b: a.sqrt() + b, lambda a, b: torch.sigmoid(0 * a.log() + b)])
def test_nothing_holds_where_the_model_may_be_undefined(function):
    network, options = nnverify.load(Apply(function), (2,)), {"timeout": 5, "jobs": 1}
    for features, verdict in ((SQUARE, "unknown"), (SQUARE | {"a": (0.5, 1)}, "holds")):
        run = Run(network, features)
        found = [
            nnverify.monotone(network, features, "b", increasing=True, **options),
            nnverify.equivalent(network, network, features, tolerance=0, **options),
            nnverify.prove(run.output() <= 5, **options),
            nnverify.prove(run.output() >= run.output(), **options),
        ]
        assert [one.verdict for one in found] == [verdict] * 4


def test_a_rounded_witness_is_no_integer():
    network = network_of([([[0.1]], [0.0])])  # three times the float 0.1 is not 0.3
    assert nnverify.prove(Run(network, {"k": range(10)}).output() != 0.3).holds
    assert nnverify.prove(Run(network, {"k": (0, 9)}).output() != 0.3).verdict == "violated"


def test_a_certificate_says_what_it_proves(tmp_path):
    network, features = network_of(LOAN), {"age": range(18, 40), "sex": ["f", "m"]}
    text = words(nnverify.fair(network, features, "sex"), network, tmp_path)
    assert "the same class" in text and "age (input 0) in run 1 whole and in [18, 39]" in text
    assert "sex (inputs 1, 2) in run 2 among 'f', 'm'" in text
    text = words(nnverify.fair(network, features | {"age": (18, 40.25)}, "sex"), network, tmp_path)
    assert text.startswith("holds: the two runs have the same class")
    text = words(nnverify.fair(network, features | {"age": (18, 50.5)}, "sex", tolerance=11), network, tmp_path)
    assert "outputs within 11 of each other" in text and "in [18, 50.5]" in text
    run = Run(network, features)
    assert "output 1 - output 0 > 0" in words(nnverify.prove(run.predicts(0)), network, tmp_path)
    found = nnverify.prove(run.output(0) * run["age"] <= 19)
    assert words(found, network, tmp_path).startswith("violated: at age = 39.0")


def test_stored_names_must_be_the_models(tmp_path):
    model = LinearRegression().fit(pd.DataFrame({"a": [0, 1], "b": [1, 1]}), [0, 1])
    stored = nnverify.prove(Run(model, SQUARE).output() <= 2).certificate
    ((a, b),) = stored.claim.features
    swapped = ((replace(a, name="b"), replace(b, name="a")),)
    save_certificate(replace(stored, claim=replace(stored.claim, features=swapped)), tmp_path / "c")
    assert "features are not the inputs" in nnverify.check(tmp_path / "c", model).reason


def test_identical_functions_are_decided_from_their_weights(tmp_path):
    weights = random_weights([30, 200, 200, 12], 0)
    weights[0][0][:, -2:] = 0
    model, again = (save_onnx(tmp_path / name, weights, activation="Tanh") for name in ("m.onnx", "n.onnx"))
    again.write_bytes(again.read_bytes() + b"\x32\x01x")  # a doc string, and so another hash
    features = {f"x{k}": (-1, 1) for k in range(28)} | {"sex": ["f", "m"]}
    for found, more in (
        (nnverify.fair(model, features, "sex", timeout=20), {}),
        (nnverify.equivalent(model, again, features, timeout=20), {"networks": {"run2": again}}),
    ):
        assert found.holds and "outputs within 0 of each other" in words(found, model, tmp_path, **more)
    found = nnverify.fair(by_class(), {"age": (0, 80), "sex": ["f", "m"]}, "sex", tolerance=0, timeout=20)
    assert found.holds and accepted(found, by_class(), tmp_path)


def test_equal_weights_of_the_categories_and_a_final_softmax_change_no_class(tmp_path):
    torch.manual_seed(0)
    logits = nn.Sequential(nn.Linear(8, 100), nn.Tanh(), nn.Linear(100, 3, bias=False))
    logits[0].weight.data[:, 7] = logits[0].weight.data[:, 6]
    shares, features = nn.Sequential(logits, nn.Softmax(1)), {f"x{k}": (-3, 3) for k in range(6)} | {"sex": ["f", "m"]}
    found = nnverify.equivalent(logits, shares, features, timeout=20)
    assert "have the same class" in words(found, logits, tmp_path, networks={"run2": shares})
    assert nnverify.equivalent(logits, shares, features, tolerance=0.01).verdict == "violated"
    found = nnverify.fair(shares, features, "sex", timeout=20)
    assert found.holds and accepted(found, shares, tmp_path)
    claim = found.certificate.claim
    forged = replace(claim, property=claim.property.replace("(>= (+ X2[6] X2[7]) 1.0)", "true"))
    save_certificate(replace(found.certificate, claim=forged), tmp_path / "forged")
    assert "not the same function" in nnverify.check(tmp_path / "forged", shares).reason


@pytest.mark.parametrize(
    ("function", "change", "reason"),
    [
        (lambda a, b: a * a, ("(== X2[0] X1[0])", "true"), "not the same function"),
        (lambda a, b: a * a, ("(== X2[0] X1[0])", "(>= X2[0] X1[0])"), "not the same function"),
        (lambda a, b: a * a, ("(> ", "(>= "), "does not compare the outputs"),
        (lambda a, b: a.sqrt(), (" 0.5)", " -0.5)"), "may be undefined"),
    ],
)
def test_a_forged_identity_is_rejected(tmp_path, function, change, reason):
    network = nnverify.load(Apply(function), (2,))
    stored = nnverify.fair(network, {"a": (0.5, 1), "b": (0, 1)}, "b", tolerance=0).certificate
    assert stored.proof.is_one_function and change[0] in stored.claim.property
    forged = replace(stored, claim=replace(stored.claim, property=stored.claim.property.replace(*change)))
    save_certificate(forged, tmp_path / "c")
    assert reason in nnverify.check(tmp_path / "c", network).reason


def test_a_factor_of_a_product_reaches_the_output():
    network = nnverify.load(Apply(lambda a, b: 1e-12 * a * b), (2,))
    assert not nnverify.fair(network, SQUARE, "b", tolerance=0, timeout=5).holds


def test_monotone_finds_a_rare_violation():
    """The output falls with the first input only where the other 29 add up to more than 12, on 1 row in 20,000."""
    first = np.array([np.eye(30)[0], [0.1, *np.ones(29)]])
    network = network_of([(first, [1, -12]), ([[1, -20]], [0])])
    found = nnverify.monotone(network, Box(-np.ones(30), np.ones(30)), "x0", increasing=True, timeout=20)
    before, after = (network(list(inputs.values())).item() for inputs in found.inputs)
    assert found.inputs[0]["x0"] < found.inputs[1]["x0"] and after < before


def test_a_thousand_categories():
    table = pd.DataFrame({"zip": [f"z{k}" for k in range(1000)] * 2, "age": np.repeat([20.0, 60], 1000)})
    columns = make_column_transformer((OneHotEncoder(), ["zip"]), remainder="passthrough")
    pay = np.tile(np.linspace(0, 1, 1000), 2) + 5 * (table.zip == "z7") + table.age / 10
    model, features = nnverify.load(make_pipeline(columns, LinearRegression()).fit(table, pay)), {"age": (20, 60)}
    found = nnverify.fair(model, features, "zip", tolerance=4.9, timeout=60)
    assert found.verdict == "violated" and "z7" in found.counterexample["zip"]
    assert nnverify.prove(Run(model, features).output() <= 10.9, timeout=60).counterexample["zip"] == "z7"
    assert nnverify.fair(model, features, "zip", tolerance=5.1, timeout=60).holds


def test_many_classes():
    network = network_of(random_weights([2, 8, 120], 0))
    found = nnverify.fair(network, SQUARE, "a", timeout=60)
    assert len({network(list(inputs.values())).argmax() for inputs in found.inputs}) == 2
    assert nnverify.fair(network, {"a": (0.5, 0.5001), "b": 0.5}, "a", timeout=60).holds


def test_the_clock_runs_while_the_property_is_built():
    first, second = (network_of(random_weights([5000, 4, 2], seed)) for seed in (0, 1))
    began = time.monotonic()
    found = nnverify.equivalent(first, second, Box(np.zeros(5000), np.ones(5000)), tolerance=1e3, timeout=0)
    assert found.verdict == "timeout" and found.seconds == pytest.approx(time.monotonic() - began, abs=0.2)


def test_a_slope_that_is_wrong_only_between_many_categories(tmp_path):
    """Only with two categories on at once would the second neuron be active, and the output fall."""
    network = network_of([([[1.0, *[0] * 260], [0.1, *[1] * 260]], [1, -1.5]), ([[1, -20]], [0])])
    found = nnverify.monotone(network, {"a": (0, 1), "zip": [f"z{k}" for k in range(260)]}, "a", increasing=True)
    assert found.holds and found.certificate.KIND == "jacobian" and accepted(found, network, tmp_path)


def test_a_shuffled_copy_has_the_same_probabilities():
    torch.manual_seed(0)
    first, second = (nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 3), nn.Softmax(1)) for _ in range(2))
    flips = {"0.weight": [0], "0.bias": [0], "2.weight": [1], "2.bias": []}
    second.load_state_dict({name: values.flip(flips[name]) for name, values in first.state_dict().items()})
    assert nnverify.equivalent(first, second, Box(-np.ones(4), np.ones(4)), tolerance=0, timeout=30).holds
