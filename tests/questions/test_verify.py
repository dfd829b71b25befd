import csv

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import nnverify
from tests.conftest import ROOT
from tests.oracles import exact_maximum, network_of, random_weights
from tests.properties import PEAK, decided, write_property


def comparison(on_outputs, on_inputs, constant):
    terms = [
        f"(* {value} {kind}_{k})" for kind, row in (("Y", on_outputs), ("X", on_inputs)) for k, value in enumerate(row)
    ]
    return f"(>= (+ {' '.join(terms)}) {-constant})"


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([[2, 6, 6, 2], [5, 10, 2], [20, 5, 5, 2], [20, 10, 2]]),
    st.sampled_from([-0.05, -1e-3, 1e-3, 0.05]),
)
def test_the_verdict_equals_a_milp(tmp_path, seed, sizes, margin):
    random, weights, box = (
        np.random.default_rng(seed),
        random_weights(sizes, seed),
        (-np.ones(sizes[0]), np.ones(sizes[0])),
    )
    groups = [
        (random.standard_normal((rows, 2)), 0.1 * random.standard_normal((rows, sizes[0])))
        for rows in random.integers(1, 4, 2)
    ]
    shift = margin - max(exact_maximum(weights, *box, on_outputs, 0.0, on_inputs) for on_outputs, on_inputs in groups)
    assume(np.isfinite(shift))
    text = " ".join(f"(and {' '.join(comparison(*row, shift) for row in zip(*group))})" for group in groups)
    spec = write_property(tmp_path, *box, 2, f"(assert (or {text}))")
    result = decided(network_of(weights), spec, method=("auto", "linear")[seed % 2], jobs=1 + seed % 3)
    assert result.verdict == ("sat" if margin > 0 else "unsat")


@pytest.mark.parametrize(
    ("text", "verdicts"),
    [
        ("(assert (>= Y_0 1))", {"sat"}),
        ("(assert (> Y_0 1))", {"unsat"}),
        ("(assert (>= Y_0 1.000000001))", {"unsat"}),
        ("(assert (<= Y_0 -0.25))", {"sat"}),
        ("", {"sat"}),
        ("(assert (= X_0 0.1))", {"sat"}),
        ("(assert (< X_0 -1))", {"unsat"}),
        ("(assert (or))", {"unsat"}),
        ("(assert (or (and (<= X_0 -0.5) (>= Y_0 0.3)) (and (>= X_0 0.9) (>= Y_0 0.4))))", {"unsat"}),
        ("(assert (or (<= X_0 -0.5) (>= X_0 0.9)))(assert (>= Y_0 0.3))(assert (< 0 1))", {"sat"}),
    ],
)
def test_boundaries_and_odd_properties(tmp_path, text, verdicts):
    assert nnverify.verify(PEAK, write_property(tmp_path, [-1], [1], 1, text), timeout=20).verdict in verdicts


@pytest.mark.parametrize(("level", "verdict"), [(0.99, "sat"), (1.01, "unsat")])
def test_a_narrow_box_with_large_weights(tmp_path, level, verdict):
    network = network_of([([[1e9], [-1e9]], [-1e9, 1e9]), ([[-1, -1]], [1])])
    spec = write_property(tmp_path, ["0.999999997"], ["1.000000002"], 1, f"(assert (>= Y_0 {level}))")
    assert nnverify.verify(network, spec, timeout=20).verdict == verdict


@pytest.mark.parametrize(("slack", "verdict"), [(1e-4, "unsat"), (-1e-4, "sat")])
def test_many_boxes_go_in_batches(tmp_path, slack, verdict):
    """Each box has its own ceiling, and only one of them may be too low."""
    lows = np.arange(-1, 1, 1 / 64)
    ceilings = 1 - np.minimum(abs(lows - 0.25), abs(lows + 1 / 64 - 0.25)) + np.where(lows == 0.5, slack, 1e-4)
    parts = (f"(and (>= X_0 {low}) (<= X_0 {low + 1 / 64}) (>= Y_0 {top}))" for low, top in zip(lows, ceilings))
    spec = write_property(tmp_path, [-1], [1], 1, f"(assert (or {' '.join(parts)}))")
    assert decided(PEAK, spec, exact=True).verdict == verdict


def test_a_named_method_does_not_branch(tmp_path):
    weights, box, steps = random_weights([6, 12, 12, 1], 3), (-np.ones(6), np.ones(6)), []
    largest = exact_maximum(weights, *box, np.ones(1))
    for margin, verdict in ((20, "unsat"), (1e-4, "unknown"), (-0.5, "sat")):
        spec = write_property(tmp_path, *box, 1, f"(assert (>= Y_0 {largest + margin}))")
        assert nnverify.verify(network_of(weights), spec, method="shor", progress=steps.append).verdict == verdict
    assert "0/1 parts refuted; shor" in steps


def test_no_time_is_a_timeout(tmp_path):
    assert (
        nnverify.verify(PEAK, write_property(tmp_path, [-1], [1], 1, "(assert (>= Y_0 2))"), timeout=0).verdict
        == "timeout"
    )


def test_faults_name_the_line(tmp_path):
    (tmp_path / "p").write_text("(declare-const Y_0 Real)\n(declare-const X_0 Real)\n(assert (<= X_0 1))")
    with pytest.raises(nnverify.InputError, match="line 2: X_0 has no lower bound"):
        nnverify.verify(PEAK, tmp_path / "p")
    with pytest.raises(nnverify.InputError, match="line 2: it declares 2 inputs"):
        nnverify.verify(PEAK, write_property(tmp_path, [0, 0], [1, 1], 1, ""))


def test_quick_competition_instances(shared):
    with (shared / "vnncomp/verdicts.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["benchmark"] in ("test", "acasxu", "rl_benchmarks")]
    for row in rows[:3] + rows[3::20]:
        assert (
            nnverify.verify(shared / "vnncomp" / row["onnx"], shared / "vnncomp" / row["vnnlib"], timeout=60).verdict
            == row["verdict"]
        )


def test_the_example_of_the_readme(cli):
    example = ROOT / "models/mnist_small.onnx", ROOT / "examples/one.vnnlib"
    assert cli("verify", *example, "--method", "linear", "--jobs", 2).stdout == "unsat\n"
    assert "NAME=FILE" in cli.refused("verify", *example, "--network", "g")
