"""Properties that are written in Python, against enumeration and their own VNN-LIB files."""

import itertools
import json
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import nnverify
from nnverify import Box, InputError, Run
from nnverify.questions.properties.writing import Statement
from nnverify.readers.properties.vnnlib import Comparison, parse_property
from tests.oracles import exact_maximum, network_of, random_weights, save_onnx
from tests.properties import accepted

WEIGHTS = random_weights([2, 6, 6, 1], 0)
SQUARE = {"a": (-1, 1), "b": (-1, 1)}
DISCRETE = {"n": range(-3, 4), "kind": ["x", "y", "z"]}
ROWS = np.array([[n, *code] for n, code in itertools.product(range(-3, 4), np.eye(3))])
# Zero at every integer from 0 to 2, and a half between them.
SAW = network_of([(np.ones((4, 1)), [0, -0.5, -1, -1.5]), ([[1, -2, 2, -2]], [0])])


def classifier(seed, last):
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 1 if isinstance(last, nn.Sigmoid) else 3), last
    ).double()


@pytest.mark.parametrize(("room", "verdict", "answer"), [(1e-3, "holds", "unsat"), (-1e-3, "violated", "sat")])
def test_a_property_and_its_file_have_one_verdict(tmp_path, room, verdict, answer):
    network, peak = network_of(WEIGHTS), exact_maximum(WEIGHTS, np.array([0, -1]), np.ones(2), [1.0])
    run = Run(network, SQUARE)
    condition = (run["a"] >= 0).implies(run.output() / 3 - np.float64(room) <= peak / 3)
    found = nnverify.prove(condition)
    condition.save(tmp_path / "p.vnnlib")
    assert found.verdict == verdict and bool(found) == (room > 0) and accepted(found, network, tmp_path)
    assert {nnverify.verify(network, spec).verdict for spec in (tmp_path / "p.vnnlib", condition.vnnlib())} == {answer}
    if not found:
        assert found.counterexample["a"] >= 0 and network(list(found.counterexample.values())) > peak + 3 * room
        assert "run 1" in found._repr_html_()


def spelled_out(formula):
    if isinstance(formula, Comparison):
        return formula.terms, formula.constant, formula.strict
    return formula.every, list(map(spelled_out, formula.parts))


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize("form", ["hull", "listed", "simplex"])
def test_a_search_gets_the_formula_that_check_parses(runs, form):
    first = Run(network_of(random_weights([5, 3, 2], 0)), DISCRETE | {"a": (Fraction(-1, 3), 0.1)})
    second = first.changed("kind") if runs == 2 else first
    premise = (first["kind"] != "x") & (second["a"] * first["n"] < 1) & (0 * first["a"] <= 1)
    statement = Statement(premise.implies(abs(first.output(0) - second.output(1)) <= 0.25).failure)
    pieces = {cell: cell.exact_pieces() if form == "listed" else [cell.hull] for cell in statement.cells}
    if form == "simplex":
        pieces[first.cell("kind")] = [first.cell("kind").hull._replace(adds_up=True)]
    built, parsed = statement.on(pieces), parse_property(statement.text(pieces), "the text")
    assert spelled_out(built.formula) == spelled_out(parsed.formula)
    assert built.declared.products == parsed.declared.products


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([-0.01, 0.01]))
def test_integers_and_categories_agree_with_enumeration(seed, room):
    network = network_of(random_weights([4, 6, 1], seed))
    run, outputs = Run(network, DISCRETE), network(ROWS)[ROWS[:, 2] == 0]
    condition = (run["kind"] == "y") | ~(run.output() > outputs.max() + room)
    found = nnverify.prove(condition)
    assert found.holds == (room > 0) == (nnverify.verify(network, condition.vnnlib()).verdict == "unsat")
    if not found:
        assert found.counterexample["kind"] in "xz" and type(found.counterexample["n"]) is int


@pytest.mark.parametrize("top", [2, 10**6])
def test_what_fails_only_between_the_integers_holds(top):
    for features, verdict in (({"n": range(top + 1)}, "holds"), ({"n": (0, top)}, "violated")):
        assert nnverify.prove(Run(SAW, features).output() <= 0.1).verdict == verdict
    assert nnverify.monotone(SAW, {"n": range(3)}, "n", increasing=True).holds
    assert nnverify.monotone(SAW, {"n": (0, 2)}, "n", increasing=True).verdict == "violated"


@pytest.mark.parametrize("last", [nn.Sigmoid(), nn.Softmax(1)], ids=str)
def test_fairness_in_probabilities_agrees_with_enumeration(tmp_path, last):
    module = classifier(0, last)
    shares = module(torch.tensor(ROWS)).detach().numpy().reshape(7, 3, -1)
    widest = np.ptp(shares, axis=1).max()
    holding, failing = (nnverify.fair(module, DISCRETE, "kind", tolerance=share * widest) for share in (1.05, 0.95))
    assert holding.holds and failing.verdict == "violated" and len(set(failing.counterexample["n"])) == 1
    assert np.ptp([list(outputs.values()) for outputs in failing.outputs], axis=0).max() > 0.95 * widest
    assert accepted(holding, module, tmp_path) and accepted(failing, module, tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_fairness_in_classes_agrees_with_enumeration(seed):
    network = network_of(random_weights([4, 6, 3], seed))
    for ends in (range(-3, 4), range(3, 4)):
        classes = network(ROWS[np.isin(ROWS[:, 0], ends)]).argmax(axis=1).reshape(-1, 3)
        assert nnverify.fair(network, DISCRETE | {"n": ends}, ["kind"]).holds == (not np.ptp(classes, axis=1).any())


def test_equivalence(tmp_path):
    first, second = network_of(WEIGHTS), network_of([*WEIGHTS[:-1], (WEIGHTS[-1][0], WEIGHTS[-1][1] + 0.1)])
    found = nnverify.equivalent(first, second, Box([-1, -1], [1, 1]), tolerance=0.11)
    assert found.holds and accepted(found, first, tmp_path, networks={"run2": second})
    assert nnverify.equivalent(first, second, SQUARE, tolerance=0.09).verdict == "violated"


def test_probabilities_of_two_close_models_with_many_inputs(tmp_path):
    torch.manual_seed(0)
    first, second = (nn.Sequential(nn.Linear(30, 20), nn.ReLU(), nn.Linear(20, 1), nn.Sigmoid()) for _ in range(2))
    second.load_state_dict({name: (values * 4096).round() / 4096 for name, values in first.state_dict().items()})
    found = nnverify.equivalent(first, second, Box.around(np.zeros(30), 1), tolerance=0.01, timeout=60)
    assert found.holds and accepted(found, first, tmp_path, networks={"run2": second})


@pytest.mark.parametrize("sign", [1, -1])
def test_monotonicity(tmp_path, sign):
    (first, bias), *rest = [(abs(weight), bias) for weight, bias in WEIGHTS]
    network = network_of([(first * [sign, 1], bias), *rest])
    found = nnverify.monotone(network, SQUARE, "a")
    assert found.holds and ("never falls" in found.statement) == (sign > 0) and accepted(found, network, tmp_path)
    assert found.certificate.KIND == "jacobian"
    wrong = nnverify.monotone(network, SQUARE, "a", increasing=sign < 0)
    (low, high), (before, after) = wrong.counterexample["a"], (outputs[0] for outputs in wrong.outputs)
    assert low < high and sign * (after - before) > 0 and accepted(wrong, network, tmp_path)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda run: run["aa"], "no feature 'aa'; did you mean 'a'"),
        (lambda run: run["a"] <= 1 and run["b"] <= 1, "Python's `and`"),
        (lambda run: 0 <= run["a"] <= 1, "chains"),
        (lambda run: run["a"] <= 1 & run["b"], "in brackets"),
        (lambda run: run["a"] ** 0.5, "must be polynomial"),
        (lambda run: run["a"] <= np.nan, "finite number"),
        (lambda run: run.output(1), "has no output 1"),
        (lambda run: nnverify.prove(True), "not a bool"),
        (lambda run: Run(run.network, {"a": (0, 1)}), "every input needs a range"),
        (lambda run: Run(run.network, SQUARE | {"b": (0, np.inf)}), "b is unbounded"),
        (lambda run: Run(run.network, SQUARE | {"b": (1, 0)}), "region is empty: b"),
        (lambda run: Run(run.network, {"c": ["x", "y"]})["c"] == "z", "c has no category 'z'"),
        (lambda run: nnverify.monotone(run.network, {"c": ["x", "y"]}, "c"), "no order"),
        (lambda run: nnverify.prove(((run["a"] >= 2) & (run["b"] >= 0)).implies(run.output() >= 0)), "region is empty"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(Run(network_of(WEIGHTS), SQUARE))


def test_the_commands(tmp_path, cli):
    model = save_onnx(tmp_path / "m.onnx", [(abs(weight), bias) for weight, bias in random_weights([4, 5, 1], 0)])
    features = ("--feature", "n=-3..3", "--feature", "t=0:1", "--feature", "kind=x,y")
    assert cli("monotone", model, "t", *features, "--certificate", tmp_path / "c").stdout.startswith("holds: output 0")
    assert cli("check", tmp_path / "c", "--model", model).stdout
    assert "run 2" in cli("monotone", model, "n", "--decreasing", *features).stdout
    found = json.loads(cli("fair", model, "kind", "--tolerance", 1e-6, *features, "--json").stdout)
    assert found["verdict"] == "violated" and {run["kind"] for run in found["inputs"]} == {"x", "y"}
    assert cli("equivalent", model, model, "--tolerance", 0.01, *features).stdout.startswith("holds")
    assert "no feature 'm'" in cli("monotone", model, "m", *features, status=2).stderr
    assert "LOW:HIGH" in cli("monotone", model, "n", "--feature", "n=0.5..3", status=2).stderr


def test_an_undecided_property_is_not_printed_as_a_fact(tmp_path, cli):
    model = save_onnx(tmp_path / "m.onnx", random_weights([2, 30, 30, 1], 0))
    other = save_onnx(tmp_path / "n.onnx", random_weights([2, 31, 30, 1], 1))
    features = ("--feature", "s=-1:1", "--feature", "t=-1:1")
    printed = cli("equivalent", model, other, "--tolerance", 50, *features, "--timeout", 1e-9).stdout
    assert printed.startswith("timeout: not decided: ")


def test_the_jump_of_a_softplus_is_not_monotone():
    module = nn.Sequential(nn.Linear(1, 1), nn.Softplus()).double()
    module.load_state_dict({"0.weight": torch.ones(1, 1), "0.bias": torch.zeros(1)})
    assert nnverify.monotone(module, {"t": (-5, 5)}, "t").holds
    assert not nnverify.monotone(module, {"t": (19, 21)}, "t", timeout=0.5).holds
