"""Properties that compare two runs of a network, or two networks."""

from itertools import combinations

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import numpy_helper
from scipy.linalg import block_diag
from scipy.optimize import linprog
from torch import nn

import nnverify
from nnverify import InputError, Network
from nnverify.proof.pairing import Pairs, paired
from nnverify.readers.data.datasets import read_dataset
from tests.conftest import ROOT
from tests.models import two_networks
from tests.oracles import exact_maximum, network_of, random_weights, save_onnx
from tests.properties import decided, write_property


def differ_by(distance, outputs):
    sides = (f"(> (- Y[{k}] Z[{k}]) {distance}) (> (- Z[{k}] Y[{k}]) {distance})" for k in range(outputs))
    return f"(or {' '.join(sides)})"


def difference(first, second, shares_inputs=True):
    """Of two networks, as one with merged layers."""
    layers = [(block_diag(a[0], b[0]), np.r_[a[1], b[1]]) for a, b in zip(first, second)]
    if shares_inputs:
        layers[0] = np.vstack([first[0][0], second[0][0]]), layers[0][1]
    return [*layers[:-1], (np.hstack([first[-1][0], -second[-1][0]]), first[-1][1] - second[-1][1])]


@given(st.integers(0, 10**6))
def test_any_pairs_keep_the_function(seed):
    random, network = np.random.default_rng(seed), network_of(random_weights([3, 6, 6, 6, 2], seed))
    pairs = [Pairs(k, random.permutation(6)[:4], random.integers(k + 1), random.integers(6, size=4)) for k in range(3)]
    points = random.standard_normal((20, 3))
    assert Network(tuple(paired(network.layers, pairs)), (3,))(points) == pytest.approx(network(points))


@pytest.mark.parametrize("sizes", [[20, 50, 1], [10, 20, 20, 1]])
@pytest.mark.parametrize("formula", ["(> Y_0 0)", "(<= Y_0 -0.000001)"])
def test_a_network_minus_itself(tmp_path, sizes, formula):
    weights = random_weights(sizes, 0)
    spec = write_property(tmp_path, [-1] * sizes[0], [1] * sizes[0], 1, f"(assert {formula})")
    assert decided(network_of(difference(weights, weights)), spec).verdict == "unsat"


@pytest.mark.parametrize("sizes", [[5, 16, 1], [5, 16, 16, 1]])
@pytest.mark.parametrize(
    ("formula", "verdict"),
    [("(> Y[0] Z[0])", "unsat"), ("(>= Y[0] (+ Z[0] 0.001))", "unsat"), ("(>= Y[0] Z[0])", "sat")],
)
def test_positive_weights_are_monotone(tmp_path, sizes, formula, verdict):
    weights = [(np.abs(weight), bias) for weight, bias in random_weights(sizes, 1)]
    model = save_onnx(tmp_path / "m.onnx", weights, np.float32)
    spec = two_networks(tmp_path, [-1] * 5, [1] * 5, 1, formula, link="<=")
    assert decided(model, spec).verdict == verdict


def test_a_step_that_is_far_larger_than_the_region(tmp_path):
    (first, bias), last = [(np.abs(weight), bias) for weight, bias in random_weights([5, 16, 1], 1)]
    stepped, plain = ([(np.hstack([first, factor * first]), bias), last] for factor in (1, 0))
    spec = write_property(tmp_path, [0] * 10, [1] * 5 + [2] * 5, 1, "(assert (< Y_0 0))")
    assert decided(network_of(difference(stepped, plain)), spec).verdict == "unsat"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("margin", [-0.002, 0.002])
def test_a_pruned_copy_equals_a_milp(tmp_path, seed, margin):
    weights = random_weights([4, 8, 6, 1], seed)
    pruned = [(np.where(np.abs(weight) < 0.1, 0, weight), bias) for weight, bias in weights]
    largest = exact_maximum(difference(weights, pruned), -np.ones(4), np.ones(4), np.ones(1))
    spec = two_networks(tmp_path, [-1] * 4, [1] * 4, 1, f"(>= (- Y[0] Z[0]) {largest + margin})", "(isomorphic-to f)")
    result = decided(network_of(weights), spec, networks={"g": network_of(pruned)})
    assert result.verdict == ("sat" if margin < 0 else "unsat")
    assert result.witness is None or np.array_equal(result.witness[:4], result.witness[4:])


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([-1e-3, 1e-3]))
def test_ordered_inputs_equal_a_linear_programme(tmp_path, seed, margin):
    random = np.random.default_rng(seed)
    gradient, pairs, gaps = random.standard_normal(5), random.permutation(list(combinations(range(5), 2)))[:4], 0.1
    order = random.permutation(5)
    rows = np.eye(5)[order[pairs[:, 0]]] - np.eye(5)[order[pairs[:, 1]]]
    largest = -linprog(-gradient, rows, np.full(4, -gaps), bounds=(0, 1)).fun
    text = "".join(f"(assert (<= (+ X_{order[i]} {gaps}) X_{order[j]}))" for i, j in pairs)
    spec = write_property(tmp_path, [0] * 5, [1] * 5, 1, f"{text} (assert (>= Y_0 {largest + margin}))")
    network = network_of([([gradient, -gradient], [0, 0]), ([[1, -1]], [0])])
    assert decided(network, spec, exact=True).verdict == ("sat" if margin < 0 else "unsat")


def test_half_precision_changes_little(tmp_path, shared, cli):
    model = onnx.load(original := ROOT / "models/mnist_small.onnx")
    for tensor in model.graph.initializer:
        if (values := numpy_helper.to_array(tensor)).dtype.kind == "f":
            tensor.CopyFrom(numpy_helper.from_array(values.astype(np.float16).astype(values.dtype), tensor.name))
    onnx.save(model, rounded := tmp_path / "half.onnx")
    image = read_dataset(shared / "mnist").values[0].ravel() / 255
    box = (np.clip(image + step, 0, 1).round(8).tolist() for step in (-0.05, 0.05))
    spec = two_networks(tmp_path, *box, 10, differ_by(0.01, 10), "(isomorphic-to f)")
    certificate, other = tmp_path / "c", ["--network", f"g={rounded}"]
    assert (
        cli.json("verify", original, spec, *other, "--timeout", 60, "--certificate", certificate)["verdict"] == "unsat"
    )
    assert "half.onnx" in cli("check", certificate, "--model", original, *other).stdout
    assert "SHA-256" in cli("check", certificate, "--model", original, "--network", f"g={original}", status=1).stdout
    assert "network 'g' too" in cli.refused("check", certificate, "--model", original)


@pytest.mark.parametrize(
    ("relation", "networks", "message"),
    [
        ("", {}, "line 3: the network g needs a model; give it with `networks`"),
        ("(equal-to h)", {}, "line 3: equal-to needs the name of an earlier network"),
        ("(equal-to f)", {"g": [2, 3, 1]}, "no further network 'g'"),
        ("(isomorphic-to f)", {"g": [2, 4, 1]}, "line 3: .* has other layers than f"),
        ("", {"g": [3, 3, 1]}, "line 3: g has 2 inputs, but .* has 3"),
    ],
)
def test_each_network_needs_its_model(tmp_path, relation, networks, message):
    spec = two_networks(tmp_path, [0, 0], [1, 1], 1, differ_by(0, 1), relation)
    others = {name: network_of(random_weights(sizes, 0)) for name, sizes in networks.items()}
    with pytest.raises(InputError, match=message):
        nnverify.verify(network_of(random_weights([2, 3, 1], 0)), spec, networks=others)


def minus_shuffled_copy(weights, random):
    """Both in one network, whose neurons are in no order."""
    (first, bias), *hidden, (last, _) = weights
    layers = [(np.vstack([first, first]), np.tile(bias, 2))]
    layers += [(block_diag(weight, weight), np.tile(bias, 2)) for weight, bias in hidden]
    shuffled, columns = [], np.arange(first.shape[1])
    for weight, bias in layers:
        rows = random.permutation(len(bias))
        shuffled.append((weight[rows][:, columns], bias[rows]))
        columns = rows
    return [*shuffled, (np.hstack([last, -last])[:, columns], np.zeros(1))]


@pytest.mark.parametrize("sizes", [[4, 8, 1], [20, 32, 32, 1]], ids=str)
@pytest.mark.parametrize("comparison", ["(>= Y_0 0.001)", "(> Y_0 0)"])
def test_a_network_minus_a_shuffled_copy_of_itself_is_zero(tmp_path, sizes, comparison):
    network = network_of(minus_shuffled_copy(random_weights(sizes, 0), np.random.default_rng(0)))
    spec = write_property(tmp_path, [-1] * sizes[0], [1] * sizes[0], 1, f"(assert {comparison})")
    result = nnverify.verify(network, spec, timeout=60)
    result.save(tmp_path / "c")
    assert result.verdict == "unsat" and nnverify.check(tmp_path / "c", network)


@pytest.mark.parametrize("windows", [[2], [4], [2, 2]], ids=str)
def test_a_max_pooling_never_passes_the_top_of_its_inputs(tmp_path, windows):
    network = nnverify.load(nn.Sequential(*map(nn.MaxPool2d, windows), nn.Flatten()), (1, 4, 4))
    for comparison, verdict in (("(>= Y_0 1)", "sat"), ("(> Y_0 1)", "unsat")):
        spec = write_property(tmp_path, [0] * 16, [1] * 16, network.output_size, f"(assert {comparison})")
        result = nnverify.verify(network, spec, timeout=60)
        result.save(tmp_path / "c")
        assert result.verdict == verdict and nnverify.check(tmp_path / "c", network)
