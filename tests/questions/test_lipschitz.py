import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify import Ball, Box, InputError, pop
from nnverify.errors import TooLargeError
from tests.modules import EXAMPLES, example
from tests.oracles import exact_lipschitz, network_of, random_weights, slope_of

SLACK = 1 + 1e-12  # the oracle's own rounding


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([[3, 5, 1], [2, 3, 3, 1], [3, 2, 2, 2, 1]]),
    st.sampled_from(["inf", 2]),
    st.integers(-6, 6),
    st.sampled_from([None, 0.05, 1.0]),
)
def test_witness_exact_bound(seed, sizes, norm, power, radius):
    weights, center = (random_weights(sizes, seed, 10.0**power), np.random.default_rng(seed).standard_normal(sizes[0]))
    network, region = network_of(weights), radius and Box.around(center, radius)
    result = nnverify.lipschitz(network, norm=norm, region=region)
    exact = exact_lipschitz(weights, norm, radius and (center - radius, center + radius))
    assert exact <= result.upper * SLACK
    assert result.upper <= nnverify.lipschitz(network, norm=norm, method="product", witness=False).upper
    assert result.lower == pytest.approx(slope_of(weights, result.witness, norm), rel=1e-9)
    assert result.lower <= exact * SLACK or power < -2  # the oracle misses pieces thinner than its tolerance
    assert region is None or region.contains(result.witness)


METHODS = [
    "shor",
    "hr1",
    "hr2",
    pop.Heuristic(2, "lifted"),
    pop.Sublevel(3),
    pop.Sublevel(4, rule="adaptive"),
    pop.Polya(0),
    pop.Handelman(2),
    pop.Multilevel(pop.Sublevel(3)),
    pop.Christoffel(rounds=2),
    pop.Christoffel(variant="local"),
    pop.Christoffel(variant="split", rounds=2),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    ("sizes", "local"), [([2, 3, 1], True), ([2, 3, 2, 1], True), ([2, 2, 2, 2, 1], False)], ids=str
)
def test_every_method_is_above_the_exact_constant_and_checks(method, sizes, local, tmp_path):
    weights = random_weights(sizes, 3)
    result = nnverify.lipschitz(network_of(weights), method=method, region=Box([-1, -1], [1, 1]) if local else None)
    assert exact_lipschitz(weights, "inf", ([-1, -1], [1, 1]) if local else None) <= result.upper * SLACK < 20
    assert result.method != "product"
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network_of(weights)).reason == ""


def test_higher_orders_are_tighter():
    network, region = network_of(random_weights([2, 3, 3, 1], 5)), Box([-1, -1], [1, 1])
    first, second = (nnverify.lipschitz(network, region=region, method=name).upper for name in ("hr1", "hr2"))
    assert second <= first * (1 + 1e-6)
    weights = random_weights([2, 2, 1], 2)
    assert nnverify.lipschitz(network_of(weights), method="lasserre").upper == pytest.approx(
        exact_lipschitz(weights, "inf"), rel=1e-5
    )


@pytest.mark.parametrize("norm", ["inf", 2])
def test_the_sweeps_solve_the_lifted_problem(norm):
    network = network_of(random_weights([4, 5, 4, 3], 0))
    question = {"joint": True} if norm == 2 else {"margin": (0, 2)}
    swept, solved = (
        nnverify.lipschitz(network, norm=norm, method="shor", solver=name, **question).upper
        for name in ("auto", "interior")
    )
    assert swept == pytest.approx(solved, rel=1e-3)


@pytest.mark.parametrize("norm", ["inf", 2])
def test_the_whole_vector(norm):
    weights = random_weights([3, 5, 3], 1)
    result = nnverify.lipschitz(network_of(weights), joint=True, norm=norm, timeout=20)
    assert result.lower <= exact_lipschitz(weights, norm, joint=True) * SLACK <= result.upper * SLACK**2
    assert result.upper < 1.01 * result.lower


@pytest.mark.parametrize("seed", range(4))
def test_branching_discards_patterns_that_no_input_has(seed):
    weights = random_weights([2, 4, 4, 1], seed)
    result = nnverify.lipschitz(network_of(weights), region=Box([-1, -1], [1, 1]), timeout=30)
    assert result.upper == pytest.approx(exact_lipschitz(weights, "inf", ([-1, -1], [1, 1])), rel=1e-3) == result.lower


@pytest.mark.parametrize(
    ("weights", "region", "constant"),
    [
        ([([[1, -2]], [0])], None, 3),
        ([([[1, -2]], [0]), ([[1]], [0])], None, 3),
        ([([[0, 0]], [0]), ([[0]], [0])], None, 0),
        ([([[1, 1], [1, 0]], [9, -9]), ([[2, 5]], [0])], Box([0, 0], [1, 1]), 4),
        ([([[1, 1], [1, 0]], [0, -9]), ([[2, 5]], [0])], Box.around([1, 1], 0), 4),
        ([([[1, 1], [1, 0]], [0, -9]), ([[2, 5]], [0])], Ball([1, 1], 0), 8**0.5),
        ([([[1, 1]], [-1]), ([[1]], [0])], Box.around([2, 0.5], 1, clip=(0, 1)), 2),
    ],
    ids=[
        "no hidden layer",
        "final ReLU",
        "zero weights",
        "all stable",
        "radius 0",
        "ball of radius 0",
        "clipped to a point",
    ],
)
@pytest.mark.parametrize("method", ["auto", "shor", "hr2"])
def test_edge_cases(weights, region, constant, method):
    result = nnverify.lipschitz(network_of(weights), region=region, method=method)
    assert constant * (1 - 1e-9) <= result.lower <= constant <= result.upper <= constant * (1 + 1e-3) + 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_cuts_hold_for_stable_neurons_that_presolve_keeps(seed):
    weights, box = random_weights([2, 4, 3, 1], seed), ([0.2, 0.2], [0.5, 0.5])
    result = nnverify.lipschitz(network_of(weights), region=Box(*box), method=pop.Shor(cuts=True), presolve=False)
    assert exact_lipschitz(weights, "inf", box) <= result.upper * SLACK


def test_a_kink_is_no_witness():
    assert nnverify.lipschitz(network_of([([[1], [-1]], [0, 0]), ([[1, -1]], [0])])).lower <= 1


@pytest.mark.parametrize("name", EXAMPLES)
def test_graphs_with_skips_and_convolutions(name):
    network = nnverify.load(*example(name))
    first, second = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 500, network.input_size))
    secant = (np.abs(network(first) - network(second))[:, 0] / np.abs(first - second).max(axis=1)).max()
    everywhere, near = (
        nnverify.lipschitz(network, output=0, region=region) for region in (None, Box.around(0 * first[0], 0.3))
    )
    assert secant <= near.upper <= everywhere.upper * 1.001 and near.lower <= near.upper


def test_no_time_still_gives_a_bound():
    weights = random_weights([3, 4, 3, 1], 0)
    for method in ("auto", "shor", "sublevel"):
        result = nnverify.lipschitz(network_of(weights), region=Box([-1] * 3, [1] * 3), method=method, timeout=0)
        assert exact_lipschitz(weights, "inf", ([-1] * 3, [1] * 3)) <= result.upper < np.inf


def test_too_large_falls_back_or_is_refused(monkeypatch):
    network = network_of(random_weights([3, 1000, 1], 0))
    monkeypatch.setattr("nnverify.memory.available_memory", lambda: 2**20)
    assert "a cheaper one" in nnverify.lipschitz(network, witness=False).notices[0]
    with pytest.raises(TooLargeError, match=r"GB.*auto or product"):
        nnverify.lipschitz(network, method="shor")


@pytest.mark.parametrize(
    "options",
    [
        {"output": 2},
        {"output": -1},
        {"output": 0.5},
        {"margin": (0, 0)},
        {"norm": 3},
        {"method": "best"},
        {"timeout": -1},
        {"region": Box([0], [1])},
    ],
    ids=str,
)
def test_bad_arguments(options):
    with pytest.raises(InputError):
        nnverify.lipschitz(network_of(random_weights([3, 2], 0)), **options)


def test_published_network(shared):
    result = nnverify.lipschitz(shared / "networks/lipschitz_784x500.onnx")
    assert result.lower >= 15 and 15.129 < result.upper <= 17.86
