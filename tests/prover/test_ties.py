"""Properties that hold, or fail, with nothing to spare."""

import itertools
from fractions import Fraction

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx.helper import make_node

import nnverify
from nnverify.deadlines import Deadline
from nnverify.solvers.linear.rational import LinearInequality, alternative
from tests.models import model_ending_in
from tests.oracles import graph_model, network_of, random_weights, save_onnx
from tests.properties import PEAK, decided, write_property

RELU = network_of([([[1.0]], [0]), ([[1]], [0])])
TRIPLE = network_of([([[3.0], [-3]], [-1, 1]), ([[-1, -1]], [0])])  # -|3x - 1|, whose peak is at no float


@pytest.mark.parametrize(
    ("formula", "verdict"),
    [(">= Y_0 1.5", "unsat"), ("> Y_0 1", "unsat"), (">= Y_0 1", "sat"), ("< Y_0 0", "unsat"), ("= Y_0 0.3", "sat")],
)
def test_the_maximum_of_four_inputs(tmp_path, formula, verdict):
    onnx.save(graph_model([make_node("ReduceMax", ["x"], ["y"], axes=[1])], {}, (1, 4)), model := tmp_path / "m.onnx")
    spec = write_property(tmp_path, [0] * 4, [1] * 4, 1, f"(assert ({formula}))")
    assert decided(model, spec, exact=True).verdict == verdict


@pytest.mark.parametrize(
    ("network", "formula", "verdict"),
    [
        (RELU, "(< Y_0 0)", "unsat"),
        (RELU, "(<= Y_0 0)", "sat"),
        (RELU, "(< Y_0 X_0)", "unsat"),
        (RELU, "(and (>= Y_0 0.1) (< X_0 0.1))", "unsat"),
        (RELU, "(and (>= Y_0 0.1) (<= X_0 0.1))", "sat"),
        (PEAK, "(= Y_0 1.5)", "unsat"),
        (TRIPLE, "(>= Y_0 0)", "sat"),
        (TRIPLE, "(> Y_0 0)", "unsat"),
    ],
)
def test_strict_and_closed_comparisons_differ(tmp_path, network, formula, verdict):
    spec = write_property(tmp_path, [-1], [1], 1, f"(assert {formula})")
    assert decided(network, spec, exact=True).verdict == verdict


@pytest.mark.parametrize("sizes", [[3, 8, 8, 2], [100, 300, 300, 2]])
def test_equalities(tmp_path, sizes):
    model = save_onnx(tmp_path / "m.onnx", random_weights(sizes, 0), np.float32)
    network, count = nnverify.load(model), sizes[0]
    inside = np.random.default_rng(0).dirichlet(np.ones(count))
    level, other = network(inside)[0].round(4)
    simplex = f"(assert (= (+ {' '.join(f'X_{k}' for k in range(count))}) 1))"

    def result(text):
        return decided(model, write_property(tmp_path, [0] * count, [1] * count, 2, text))

    assert result(f"(assert (< Y_0 {level})) (assert (> Y_0 {level}))").verdict == "unsat"
    for text in (f"(assert (= Y_0 {level}))", f"{simplex} (assert (= Y_0 {level})) (assert (>= Y_1 {other - 0.01}))"):
        found = result(text)
        assert found.verdict == "sat" and found.outputs[0] == pytest.approx(level, abs=1e-5)
        assert any("up to rounding" in notice for notice in found.notices)
    assert found.witness.sum() == pytest.approx(1)
    assert result(f"{simplex} (assert (>= Y_0 {level - 0.001}))").witness.sum() == pytest.approx(1)


def test_a_sum_of_inputs_bounds_them_and_the_output(tmp_path):
    network = network_of([(np.eye(3), [0] * 3), ([[1, 1, 1]], [0])])
    for formula, verdict in (("(> Y_0 1)", "unsat"), ("(< Y_0 1)", "unsat"), ("(= Y_0 1)", "sat")):
        spec = write_property(tmp_path, [0] * 3, [1] * 3, 1, f"(assert (= (+ X_0 X_1 X_2) 1)) (assert {formula})")
        spec.write_text(spec.read_text().replace("(assert (<= X_1 1))", ""))
        assert decided(network, spec, exact=True).verdict == verdict


def test_an_equality_after_a_sigmoid(tmp_path):
    model = model_ending_in(tmp_path, "Sigmoid")
    level = nnverify.load(model).real_outputs(np.array([[0.3]]))[0, 0].round(4)
    assert decided(model, write_property(tmp_path, [-1], [1], 3, f"(assert (= Y_0 {level}))")).verdict == "sat"


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_a_formula_in_relus_equals_its_truth_table(tmp_path, seed):
    """Y_0 is 1 less the clauses' shortfalls, and Y_1 the distance of the inputs from 0 and 1."""
    random, count = np.random.default_rng(seed), 6
    signs = np.array([random.permutation([*random.choice([-1, 1], 3), 0, 0, 0]) for _ in range(30)])
    corners = np.array(list(itertools.product((0, 1), repeat=count)))
    is_satisfiable = np.all(corners @ signs.T + (signs < 0).sum(axis=1) >= 1, axis=1).any()
    hidden = np.vstack([-signs, np.eye(count), 2 * np.eye(count)])
    biases = np.r_[1 - (signs < 0).sum(axis=1), np.zeros(count), -np.ones(count)]
    last = [np.r_[-np.ones(len(signs)), np.zeros(2 * count)], np.r_[0 * signs[:, 0], np.ones(count), -np.ones(count)]]
    spec = write_property(tmp_path, [0] * count, [1] * count, 2, "(assert (>= Y_0 1)) (assert (<= Y_1 0))")
    assert decided(network_of([(hidden, biases), (last, [1, 0])]), spec).verdict == (
        "sat" if is_satisfiable else "unsat"
    )


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_inequalities_have_a_point_or_a_contradiction(seed):
    random = np.random.default_rng(seed)
    rows = [
        LinearInequality(dict(enumerate(map(Fraction, factors))), Fraction(constant), strict=bool(random.integers(2)))
        for *factors, constant in random.integers(-2, 3, (random.integers(1, 8), 4)).tolist()
    ]
    found = alternative(rows, Deadline())
    if found.weights is None:
        for row in rows:
            value = row.constant + sum(factor * found.point[k] for k, factor in row.factors.items())
            assert value > 0 or (value == 0 and not row.strict)
    else:
        pairs = list(zip(found.weights, rows))
        assert min(found.weights) >= 0 and not any(sum(w * row.factors[k] for w, row in pairs) for k in range(3))
        constant = sum(weight * row.constant for weight, row in pairs)
        assert constant < 0 or (constant == 0 and any(weight and row.strict for weight, row in pairs))
