"""Verdicts, norms, scales, lower constants, hidden layers and exact answers of `lipschitz`."""

import itertools
import logging
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from torch import nn

import nnverify
from nnverify import Ball, Box, InputError
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.saving import save_certificate
from nnverify.network.norms import Norms
from nnverify.proof.lipschitz.contradictions import ContradictionEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from tests.models import exported
from tests.oracles import network_of, random_weights, save_onnx

NORMS = ["inf", 2, 1]
SLACK = 1 + 1e-9


def matrix_norm(matrix, norm, output_norm):
    """The operator norm, from the corners of the unit ball or of the dual one."""
    if norm == 1:
        return np.linalg.norm(matrix, float(output_norm), axis=0).max()
    if norm == "inf":
        corners = np.array(list(itertools.product((1, -1), repeat=matrix.shape[1])))
        return np.linalg.norm(matrix @ corners.T, float(output_norm), axis=0).max()
    return (
        np.linalg.norm(matrix, 2) if output_norm == 2 else matrix_norm(matrix.T, {"inf": 1, 1: "inf"}[output_norm], 2)
    )


def jacobians(weights, box=None, rows=(), pattern=()):
    """Yield the Jacobian of each linear piece with an interior, by a linear programme for each neuron's phase."""
    (weight, bias), inputs = weights[0], weights[0][0].shape[1]
    if len(weights) == 1:
        yield weight
    elif len(pattern) == len(bias):
        (after, shift), on = weights[1], np.array(pattern)
        yield from jacobians([(after @ (on[:, None] * weight), after @ (on * bias) + shift), *weights[2:]], box, rows)
    else:
        row = np.append(weight[len(pattern)], bias[len(pattern)])
        for sign in (1, -1) if row.any() else (0,):
            more = np.array([*rows, sign * row / np.abs(row).sum()]) if sign else np.reshape(rows, (-1, inputs + 1))
            limits = [*([(None, None)] * inputs if box is None else zip(*box)), (None, 1)]
            depth = linprog([0] * inputs + [-1], np.c_[-more[:, :-1], np.ones(len(more))], more[:, -1], bounds=limits)
            if -depth.fun > 1e-9:
                yield from jacobians(weights, box, more, (*pattern, sign > 0))


def checked(result, model, tmp_path, **options):
    result.save_certificate(tmp_path / "c")
    found = nnverify.check(tmp_path / "c", model, **options)
    assert found.reason == ""
    return " ".join(found.claims)


def is_rejected(result, model, tmp_path, **changes):
    save_certificate(replace(result.certificate, claim=replace(result.certificate.claim, **changes)), tmp_path / "c")
    return not nnverify.check(tmp_path / "c", model).accepted


@pytest.mark.parametrize(("norm", "output_norm"), list(itertools.product(NORMS, NORMS)))
def test_each_pair_of_norms_gives_the_matrix_norm_of_a_linear_map(norm, output_norm, tmp_path):
    weights, scales = random_weights([5, 4], 1), np.array([0.1, 3, 1, 20, 0.5])
    for scale in (None, scales):
        result = nnverify.lipschitz(network_of(weights), norm=norm, output_norm=output_norm, feature_scale=scale)
        exact = matrix_norm(weights[0][0] * (1 if scale is None else scale), norm, output_norm)
        assert exact * (1 - 1e-6) <= result.lower <= exact * SLACK <= result.upper * SLACK**2 <= exact * (1 + 2e-4)
        checked(result, network_of(weights), tmp_path)


@pytest.mark.parametrize(("norm", "output_norm"), list(itertools.product(NORMS, NORMS)))
def test_each_pair_of_norms_is_met_by_enumeration(norm, output_norm, tmp_path):
    seed = 3 * NORMS.index(norm) + NORMS.index(output_norm)
    weights, box = random_weights([3, 4, 3, 2], seed), None if seed % 2 else ([-1] * 3, [1] * 3)
    scales = None if seed % 3 == seed // 3 else np.array([0.3, 1, 4])
    options = {"norm": norm, "output_norm": output_norm, "feature_scale": scales, "region": box and Box(*box)}
    result = nnverify.lipschitz(network_of(weights), timeout=15, **options)
    exact = max(matrix_norm(J * (1 if scales is None else scales), norm, output_norm) for J in jacobians(weights, box))
    assert exact * (1 - 2e-4) <= result.lower <= exact * SLACK <= result.upper * SLACK**2 <= exact * (1 + 2e-4)
    assert result.upper <= result[0].norm_product
    checked(result, network_of(weights), tmp_path, exact=seed < 4)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(NORMS), st.sampled_from(NORMS), st.booleans())
def test_the_relaxation_alone_bounds_sampled_slopes_in_all_norms(seed, norm, output_norm, is_smooth):
    torch.manual_seed(seed)
    first, second, third = nn.Linear(6, 9), nn.Linear(9, 7), nn.Linear(7, 3)
    model = nn.Sequential(first, nn.GELU() if is_smooth else nn.LeakyReLU(0.2), second, nn.ReLU(), third).double()
    points = 3 * torch.randn(200, 6, dtype=torch.float64)
    sampled = max(
        matrix_norm(J, norm, output_norm) for J in torch.vmap(torch.func.jacrev(model))(points).detach().numpy()
    )
    result = nnverify.lipschitz(model, norm=norm, output_norm=output_norm, witness=False)
    assert sampled <= result.upper < 4 * sampled


def test_in_l1_a_wide_network_is_bounded_far_below_its_l2_constant(tmp_path):
    network = network_of(random_weights([60, 20, 20, 2], 0))
    in_l1, in_l2 = (nnverify.lipschitz(network, norm=norm, output=1) for norm in (1, 2))
    assert in_l1.lower <= in_l1.upper < 0.6 * in_l2.upper and in_l1.upper < 2 * in_l1.lower
    assert "l-1 Lipschitz" in checked(in_l1, network, tmp_path)
    assert is_rejected(in_l1, network, tmp_path, norm="2") and is_rejected(
        in_l1, network, tmp_path, scales=np.full(60, 2.0)
    )


@pytest.mark.parametrize(
    ("sizes", "has_biases"), [([2, 6, 6, 1], True), ([8, 4, 4, 1], True), ([2, 4, 4, 1], False)], ids=str
)
def test_a_global_search_goes_on_until_the_bounds_meet(sizes, has_biases, tmp_path):
    weights = [(weight, bias * has_biases) for weight, bias in random_weights(sizes, 4)]
    result = nnverify.lipschitz(network_of(weights), norm=2, timeout=15)
    exact = max(map(np.linalg.norm, jacobians(weights)))
    assert exact * (1 - 2e-4) <= result.lower <= exact * SLACK <= result.upper * SLACK**2 <= exact * (1 + 2e-4)
    checked(result, network_of(weights), tmp_path)


@pytest.mark.parametrize("region", [None, Box([-2, -2], [2, 2]), Ball([0.5, 0], 1)], ids=repr)
def test_few_inputs_are_split_until_the_bounds_meet(region, tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 20), nn.LeakyReLU(0.2), nn.Linear(20, 20), nn.ReLU(), nn.Linear(20, 1)).double()
    result = nnverify.lipschitz(model, norm=2, region=region, timeout=15)
    points = np.random.default_rng(0).standard_normal((4000, 2)) * np.geomspace(0.1, 1e4, 4000)[:, None]
    points = torch.tensor(points if region is None else region.project(points / np.geomspace(1, 1e4, 4000)[:, None]))
    sampled = float(torch.vmap(torch.func.jacrev(model))(points).norm(dim=-1).max().detach())
    assert sampled <= result.upper <= result.lower * (1 + 2e-4) and result.method == "input splits"
    checked(result, model, tmp_path)
    (group,) = result.certificate.claim.groups
    assert is_rejected(result, model, tmp_path, groups=(replace(group, upper=(0.999 * result.lower,), witnesses=()),))


def test_a_gap_that_the_search_cannot_close_has_a_notice():
    model = nn.Sequential(nn.Linear(9, 8), nn.GELU(), nn.Linear(8, 8), nn.GELU(), nn.Linear(8, 1))
    assert "a gap that it cannot close" in nnverify.lipschitz(model, timeout=15).notices[-1]


@pytest.mark.parametrize("region", [None, Box.around(np.zeros(12), 0.3)], ids=repr)
def test_the_verdict_agrees_with_the_interval_on_both_sides(region, tmp_path):
    network = network_of(random_weights([12, 16, 16, 2], 1))
    whole = nnverify.lipschitz(network, region=region)
    limits = {"holds": whole.upper * 1.001, "violated": whole.lower * 0.99, "undecided": whole.upper * 0.95}
    for verdict, limit in limits.items():
        result = nnverify.lipschitz(network, region=region, at_most=limit)
        assert result.verdict == verdict and result.requirement.is_met == (verdict == "holds")
        checked(result, network, tmp_path)
    assert whole.verdict is None
    assert nnverify.lipschitz(network, region=region, at_most=2 * whole[0].norm_product).method == "product"


def test_the_command_prints_the_verdict_and_fails_unless_it_holds(cli, tmp_path):
    save_onnx(model := tmp_path / "m.onnx", [([[3.0, -4.0]], [0.0])])
    held, violated = (
        cli("lipschitz", model, "--norm", 2, "--at-most", limit, status=status)
        for limit, status in ((5.01, 0), (4.99, 1))
    )
    assert "\nholds: " in held.stdout and "\nviolated: " in violated.stdout and "norm product" in held.stdout
    assert cli.json("lipschitz", model, "--norm", 1, "--at-most", 4.5)["verdict"] == "holds"


@pytest.mark.parametrize("norm", NORMS)
def test_the_lower_constant_of_a_linear_map_is_one_over_the_norm_of_its_inverse(norm, tmp_path):
    weights = random_weights([4, 4], 2)
    result = nnverify.lipschitz(network_of(weights), constant="lower", norm=norm)
    exact = 1 / matrix_norm(np.linalg.inv(weights[0][0]), norm, norm)
    assert exact * (1 - 1e-4) <= result.lower <= exact <= result.upper * SLACK <= exact * (1 + 1e-4)
    assert "stretches every" in checked(result, network_of(weights), tmp_path)
    higher = replace(result.certificate.claim.lower_constant, lower=exact * 1.001)
    assert is_rejected(result, network_of(weights), tmp_path, lower_constant=higher)


def residual(seed, gain):
    """x + gain g(x), for a g of norm at most 1. The identity is written as relu(x + 50) - 50."""
    (first, bias), (second, _) = random_weights([3, 5, 3], seed)
    second = gain * second / np.linalg.norm(first, 2) / np.linalg.norm(second, 2)
    return [(np.vstack([np.eye(3), first]), np.r_[[50] * 3, bias]), (np.hstack([np.eye(3), second]), np.full(3, -50.0))]


@pytest.mark.parametrize("seed", range(3))
def test_the_lower_constant_and_firmness_agree_with_enumeration(seed, tmp_path):
    weights, box = residual(seed, 0.9), ([-5] * 3, [5] * 3)
    pieces = list(jacobians(weights, box))
    result = nnverify.lipschitz(network_of(weights), constant="lower", region=Box(*box))
    least = min(np.linalg.svd(J, compute_uv=False)[-1] for J in pieces)
    assert 0.93 * least <= result.lower <= least <= result.upper * (1 + 1e-6) <= 1.02 * least
    checked(result, network_of(weights), tmp_path)
    for factor in (0.5, 1.0):
        scaled = network_of([weights[0], (factor * weights[1][0], weights[1][1])])
        firm = nnverify.lipschitz(scaled, constant="firm", region=Box(*box))
        is_firm = max(np.linalg.norm(2 * factor * J - np.eye(3), 2) for J in pieces) <= 1
        assert firm.verdict == ("holds" if is_firm else "violated")
        assert f"is {'' if is_firm else 'not '}firmly non-expansive" in checked(firm, scaled, tmp_path)


def test_a_map_that_folds_has_no_positive_lower_constant():
    result = nnverify.lipschitz(network_of([([[1], [-1]], [0, 0]), ([[1, 1]], [0])]), constant="lower")
    assert result.lower == 0 and "no positive lower constant" in result.notices[-1]


def named_model():
    torch.manual_seed(0)
    model = nn.Sequential()
    for name, part in {
        "fc1": nn.Linear(3, 6),
        "act1": nn.ReLU(True),
        "fc2": nn.Linear(6, 5),
        "act2": nn.Tanh(),
    }.items():
        model.add_module(name, part)
    return model.append(nn.Linear(5, 2)).append(nn.Softmax(1)).eval()


@pytest.mark.parametrize(("layer", "node", "depth"), [("fc2", "/fc2/Gemm", 3), ("act2", "/act2/Tanh", 4), (1, 1, 3)])
def test_a_hidden_layer_is_bounded_like_the_model_that_ends_there(layer, node, depth, tmp_path):
    model, box = named_model(), Box([-1] * 3, [1] * 3)
    alone = nnverify.lipschitz(model[:depth], norm=2, joint=True, std=2)
    for source, name in ((model, layer), (exported(model, (3,)), node)):
        result = nnverify.lipschitz(source, layer=name, norm=2, std=2)
        assert alone.lower <= result.upper <= alone.upper * 1.05 and result.lower <= alone.upper
        assert "the outputs are the" in checked(result, source, tmp_path)
    ranges = nnverify.bounds(model, box, layer=layer)
    values = model[:depth](2 * torch.rand(3000, 3) - 1).detach().numpy()
    assert np.all(ranges.lower <= values.min(axis=0)) and np.all(values.max(axis=0) <= ranges.upper)
    checked(ranges, model, tmp_path)
    assert is_rejected(ranges, model, tmp_path, layer=None)


def test_bounds_lists_the_unstable_neurons(cli, tmp_path):
    weights = [
        ([[1.0], [1.0], [1.0]], [2.0, 0.5, -3.0]),
        ([[1.0, 0, 0], [0, 1.0, 0]], [0.0, -1.0]),
        ([[1.0, 1.0]], [0.0]),
    ]
    result = nnverify.bounds(network_of(weights), Box([-1], [1]), layer="all")
    assert result.unstable.tolist() == [False, True, False, False, True] and result.names[3] == "layer 1, neuron 0"
    save_onnx(tmp_path / "m.onnx", weights)
    printed = cli("bounds", tmp_path / "m.onnx", "--lower", -1, "--upper", 1, "--layer", 0).stdout
    assert printed.endswith("1 of 3 neurons are unstable: 1\n")


def test_data_gives_slopes_and_the_report_follows_the_layers(tmp_path):
    weights, points = random_weights([5, 12, 12, 12, 12, 1], 0), np.random.default_rng(0).standard_normal((30, 5))
    network = network_of(weights)
    slopes = (
        np.abs(network((points[:, None] + 1e-7 * np.eye(5)).reshape(-1, 5)).reshape(30, 5) - network(points)).sum(1)
        / 1e-7
    )
    (bound,) = result = nnverify.lipschitz(network, data=points, witness=False, out=tmp_path)
    assert (bound.median_on_data, bound.largest_on_data) == pytest.approx((np.median(slopes), slopes.max()), rel=1e-4)
    assert bound.lower >= 0.999 * slopes.max() and "LipschitzBounded" in result.footing()
    page = (tmp_path / "report.html").read_text()
    rows = re.findall(r"ReLU \d</td><td>(.*?)</td><td>(.*?)</td><td>(.*?)</td>", page)
    assert len(rows) == 4 and all(float(a) <= float(b) * 1.0001 <= float(c) * 1.0002 for a, b, c in rows)
    assert "LipschitzBounded" in page


def test_local_bounds_take_the_new_questions_and_check_against_their_data(tmp_path):
    network, points = network_of(random_weights([3, 6, 4, 2], 0)), np.random.default_rng(0).standard_normal((2, 3))
    for options in ({"norm": 1, "layer": 1}, {"feature_scale": [1, 2, 3], "at_most": 1e3}):
        local = nnverify.local_lipschitz(network, points, radius=0.2, jobs=1, **options)
        alone = nnverify.lipschitz(network, center=points[1], radius=0.2, **options)
        assert np.all(local.slopes <= local.upper[:, 0] * 1.0001) and local.upper[1].max() == pytest.approx(
            alone.upper, rel=1e-3
        )
        assert local.verdict == alone.verdict
        checked(local, network, tmp_path, data=points)


def test_the_log_names_all_the_work(caplog):
    with caplog.at_level(logging.INFO, "nnverify"):
        result = nnverify.lipschitz(
            network_of(random_weights([30, 20, 20, 1], 0)), region=Box.around(np.zeros(30), 0.2)
        )
    logged = sum(map(float, re.findall(r", ([\d.]+) s", caplog.text)))
    assert "linear ranges" in caplog.text and logged == pytest.approx(result.seconds, abs=0.1, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at_most": -1}, "not negative"),
        ({"output_norm": 3}, "the norm must be"),
        ({"feature_scale": [1, 0, 1]}, "positive"),
        ({"constant": "lower"}, "as many outputs as inputs"),
        ({"constant": "firm", "norm": 1}, "l2"),
        ({"constant": "lower", "output": 0}, "whole map"),
        ({"layer": 2}, "from 0 to 1"),
        ({"layer": "fc3"}, "fc1, act1"),
        ({"norm": 1, "method": "hr2"}, "only the methods"),
        ({"center": np.zeros(3)}, "with a radius"),
    ],
    ids=str,
)
def test_bad_questions_name_their_cause(options, message):
    with pytest.raises(InputError, match=message):
        nnverify.lipschitz(named_model(), **options)


def test_no_weights_rule_out_phases_that_an_input_has():
    network, random = (
        network_of([([[1.0], [-1.0], [1.0]], [0, 1.0, -2.0]), ([[1.0, 1, 1]], [0])]),
        np.random.default_rng(0),
    )
    free = LipschitzProblem(network.layers, 1, Norms("2"))
    between, beyond = (replace(free, fixed=((0, 1), (1, 1), (2, side))) for side in (-1, 1))
    assert beyond.proved(ContradictionEvidence((Fraction(0), Fraction(1), Fraction(1)))) == 0
    for weights in random.integers(0, 3, (40, 3)).tolist():
        assert between.proved(ContradictionEvidence(tuple(map(Fraction, weights)))) == np.inf


def test_scaled_constants_cannot_stand_in_for_those_of_the_margins():
    network = network_of(random_weights([3, 4, 2], 0))
    certificate = nnverify.lipschitz(network, margin="all", feature_scale=1e-3).certificate
    with pytest.raises(ValueError, match="not those of the scores"):
        LipschitzStatement(certificate.claim, certificate.proof).check(network)


def test_a_transposed_convolution_gets_less_work_than_a_dense_layer(monkeypatch):
    efforts = []
    monkeypatch.setattr("nnverify.prover.lipschitz.sweeping._shor", lambda *_, effort: efforts.append(effort))
    torch.manual_seed(0)
    for first in (nn.Conv2d(1, 2, 3), nn.Sequential(nn.Flatten(), nn.Linear(256, 392))):
        module = nn.Sequential(first, nn.ReLU(), nn.Flatten(), nn.Linear(392, 8), nn.ReLU(), nn.Linear(8, 1))
        nnverify.lipschitz(module, norm=1, input_shape=(1, 16, 16), witness=False)
    assert efforts[0] < efforts[-1] == 1
