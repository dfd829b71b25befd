"""Output ranges and Jacobians, against samples and exact values."""

import itertools
import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from torch import nn

import nnverify
from nnverify import Ball, Box, InputError
from tests.oracles import exact_maximum, network_of, random_weights, save_onnx
from tests.properties import accepted

UNIT = Box([-1, -1], [1, 1])
MODULES = {
    "tanh": lambda: nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)),
    "sigmoid": lambda: nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 3), nn.Sigmoid()),
    "softmax": lambda: nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 3), nn.Softmax(1)),
    "log softmax": lambda: nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 5), nn.LogSoftmax(1)),
    "two shares": lambda: nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 2), nn.Softmax(1)),
    "linear": lambda: nn.Sequential(nn.Linear(4, 2)),
    "pooling": lambda: nn.Sequential(
        nn.Linear(4, 25),
        nn.Unflatten(1, (1, 5, 5)),
        nn.Conv2d(1, 2, 2),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(8, 2),
    ),
}


def samples(region, count=300):
    return region.project(
        region.middle + 1.3 * region.reach * np.random.default_rng(0).uniform(-1, 1, (count, region.size))
    )


def gradients(module, points):
    return torch.func.vmap(torch.func.jacrev(lambda x: module(x[None])[0]))(torch.tensor(points)).detach().numpy()


def exact_jacobian(weights):
    """Over every pattern of phases that has room in the unit box."""
    found = []
    for pattern in itertools.product([0.0, 1.0], repeat=sum(len(bias) for _, bias in weights[:-1])):
        matrix, shift, rows, left = np.eye(2), np.zeros(2), [], list(pattern)
        for weight, bias in weights[:-1]:
            gates, left = np.array(left[: len(bias)]), left[len(bias) :]
            matrix, shift = weight @ matrix, weight @ shift + bias
            rows.append((1 - 2 * gates)[:, None] * np.column_stack([matrix, shift]))
            matrix, shift = gates[:, None] * matrix, gates * shift
        rows = np.vstack(rows)
        if linprog(np.zeros(2), rows[:, :2], -rows[:, 2] - 1e-9, bounds=(-1, 1)).success:
            found.append(weights[-1][0] @ matrix)
    return np.min(found, axis=0), np.max(found, axis=0)


@pytest.mark.parametrize("sizes", [[2, 8, 8, 2], [20, 8, 8, 2]], ids=str)
def test_with_time_the_ranges_meet_the_exact_ones(tmp_path, sizes):
    weights, ends = random_weights(sizes, 0), (-np.ones(sizes[0]), np.ones(sizes[0]))
    network, rows = network_of(weights), np.array([[1.0, 0], [2, -1]])
    found = nnverify.bounds(network, Box(*ends), combinations=rows, timeout=120, tolerance=1e-3)
    for sign, proved, attained, points in (
        (1, found.upper, found.attained_upper, found.argmax),
        (-1, found.lower, found.attained_lower, found.argmin),
    ):
        exact = np.array([exact_maximum(weights, *ends, sign * row) for row in rows])
        assert np.all(sign * attained - 1e-6 <= exact) and np.all(exact - 1e-6 <= sign * proved)
        assert np.abs(proved - attained).max() <= 1e-3
        np.testing.assert_allclose(np.diag(network(points) @ rows.T), attained)
    assert found.names == ("output 0", "2.0 * output 0 - output 1") and accepted(found, network, tmp_path)


@pytest.mark.parametrize("region", [Box.around(np.zeros(4), 0.5), Ball(np.ones(4), 0.5)], ids=["box", "ball"])
@pytest.mark.parametrize("kind", MODULES)
def test_sampled_outputs_and_gradients_lie_inside(tmp_path, monkeypatch, kind, region):
    monkeypatch.setattr("nnverify.prover.plans.extremes._DEFAULT_ROUNDS", 1)
    monkeypatch.setattr("nnverify.questions.ranges.jacobians._MOST_NODES", 20)
    torch.manual_seed(0)
    module, points = MODULES[kind]().double(), samples(region)
    outputs, slopes = module(torch.tensor(points)).detach().numpy(), gradients(module, points)
    found, derivatives = nnverify.bounds(module, region, affine=True), nnverify.jacobian(module, region)
    assert np.all(found.lower <= outputs) and np.all(outputs <= found.upper)
    assert np.all(points @ found.lower_weights.T + found.lower_offsets <= outputs)
    assert np.all(points @ found.upper_weights.T + found.upper_offsets >= outputs)
    np.testing.assert_allclose(np.diag(module(torch.tensor(found.argmax)).detach()), found.attained_upper)
    assert all(map(region.contains, [*found.argmin, *found.argmax]))
    assert np.all(derivatives.lower <= slopes) and np.all(slopes <= derivatives.upper)
    assert np.all(derivatives.signs * slopes >= 0)
    assert accepted(found, module, tmp_path) and accepted(derivatives, module, tmp_path)
    hasty = nnverify.bounds(network := nnverify.load(module), [region] * 2, timeout=0)
    assert np.all(hasty.lower <= outputs[:, None]) and np.all(outputs[:, None] <= hasty.upper)
    assert accepted(hasty, network, tmp_path)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 0.1, 1.0]))
def test_gradients_lie_inside_with_many_inputs(seed, radius):
    torch.manual_seed(seed)
    module = nn.Sequential(nn.Linear(20, 8), nn.ReLU(), nn.Linear(8, 8), nn.SiLU(), nn.Linear(8, 2)).double()
    region = Box.around(np.zeros(20), radius)
    found, slopes = nnverify.jacobian(module, region), gradients(module, samples(region))
    assert np.all(found.lower <= slopes) and np.all(slopes <= found.upper)


@pytest.mark.parametrize("seed", range(2))
def test_the_jacobian_meets_the_exact_one(seed):
    weights = random_weights([2, 4, 3, 2], seed)
    found, (lower, upper) = nnverify.jacobian(network_of(weights), UNIT), exact_jacobian(weights)
    np.testing.assert_allclose([found.lower, found.upper], [lower, upper], atol=1e-3)
    assert np.all(found.lower <= lower) and np.all(upper <= found.upper) and "by" in found._repr_html_()


@pytest.mark.parametrize("timeout", [None, 0.5])
def test_many_regions_at_once(tmp_path, timeout):
    network, centres = network_of(random_weights([2, 8, 8, 3], 1)), np.random.default_rng(0).uniform(-1, 1, (40, 2))
    for regions in (Box(centres - 0.2, centres + 0.2), [Ball(centre, 0.2) for centre in centres]):
        found = nnverify.bounds(network, regions, timeout=timeout, affine=True)
        assert found.lower.shape == (40, 3) and found.argmax.shape == found.upper_weights.shape == (40, 3, 2)
        for step in samples(Ball([0, 0], 0.2), 20):
            assert np.all(found.lower <= network(centres + step)) and np.all(network(centres + step) <= found.upper)
        np.testing.assert_allclose(network(found.argmin[:, 1])[:, 1], found.attained_lower[:, 1])
        assert accepted(found, network, tmp_path) and found.table(40).notes == ["these are the first 40 of 120 rows"]


def test_the_exact_check_and_no_time_at_all(tmp_path):
    network = network_of(random_weights([2, 4, 4, 1], 1))
    found, hurried = nnverify.bounds(network, UNIT, tolerance=0.01), nnverify.bounds(network, UNIT, timeout=0)
    assert accepted(found, network, tmp_path, exact=True) and accepted(hurried, network, tmp_path)
    assert found.upper <= hurried.upper < np.inf


@pytest.mark.parametrize(
    ("region", "options", "message"),
    [
        (Box([0], [1]), {}, "has 1 inputs, but"),
        ((0, 1), {}, "a region is an nnverify.Box"),
        ([UNIT, Ball([0, 0], 1)], {}, "not both"),
        (UNIT, {"output": 3}, "has no output 3"),
        (UNIT, {"combinations": [1, 2]}, "needs 1 finite weights"),
        (UNIT, {"tolerance": 0}, "must be a positive number"),
    ],
)
def test_bad_questions(region, options, message):
    with pytest.raises(InputError, match=message):
        nnverify.bounds(network_of(random_weights([2, 3, 1], 0)), region, **options)


def test_the_commands(tmp_path, cli):
    model = save_onnx(tmp_path / "m.onnx", random_weights([2, 4, 2], 0))
    printed = json.loads(cli("bounds", model, "--lower", -1, "--upper", "1,1", "--affine", "--json").stdout)
    np.testing.assert_allclose(printed["upper"], nnverify.bounds(model, UNIT).upper)
    np.save(tmp_path / "x.npy", np.zeros(2))
    np.save(tmp_path / "ends.npy", np.ones((20, 2)))
    assert "20 boxes" in cli("bounds", model, "--lower", 0, "--upper", tmp_path / "ends.npy").stdout
    for command, claim in (("bounds", "output 0 - output 1 is in"), ("jacobian", "/ d(input 1) is in")):
        region = ("--center", tmp_path / "x.npy", "--radius", 1, "--combination", "1,-1")
        assert "proved upper" in cli(command, model, *region, "--certificate", tmp_path / "c").stdout
        assert claim in cli("check", tmp_path / "c", "--model", model).stdout
    assert "--lower and --upper" in cli("bounds", model, "--lower", 0, status=2).stderr
    assert "box is empty" in cli("bounds", model, "--lower", 1, "--upper", 0, status=2).stderr
    assert "3 values" in cli("bounds", model, "--lower", "0,0,0", "--upper", 1, status=2).stderr


def test_an_attained_zero_has_no_sign():
    found = nnverify.bounds(nn.Sequential(nn.ReLU()), Box([-1, -1], [1, 1]), input_shape=(2,))
    assert (found.attained_lower == 0).all() and not np.signbit(found.attained_lower).any()


def test_rounding_does_not_pick_the_line_of_an_even_range():
    """As the differences in a max pooling have on a plain background."""
    network = network_of([([[1.0]], [0.0]), ([[-1.0]], [0.0])])
    uppers = [nnverify.bounds(network, Box([-1], [end]), timeout=0).upper for end in (1 - 1e-15, 1, 1 + 1e-13)]
    assert np.ptp(uppers) < 1e-6


def test_the_sign_of_a_feature_on_a_far_smaller_scale(tmp_path):
    module = nn.Sequential(nn.Linear(2, 1), nn.Sigmoid()).double()
    module.load_state_dict({"0.weight": torch.tensor([[-8.0, 1e-7]]), "0.bias": torch.zeros(1)})
    found = nnverify.jacobian(module, UNIT)
    assert found.signs.tolist() == [[-1, 1]] and accepted(found, module, tmp_path)
