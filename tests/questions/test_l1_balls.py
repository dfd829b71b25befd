"""l1 balls in `certify` and `bounds`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import nnverify
from nnverify import Ball
from tests.oracles import network_of, random_weights


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(0, 4))
def test_a_linear_bound_on_a_clipped_ball_is_that_of_the_linear_programme(seed, radius):
    random = np.random.default_rng(seed)
    centre, row = random.random(6).round(1), random.standard_normal(6)
    ball, rooms = Ball(centre, radius, (0, 1), norm=1), [(0, room) for room in (*(1 - centre), *centre)]
    exact = row @ centre - linprog(np.r_[-row, row], np.ones((1, 12)), [radius], bounds=rooms).fun
    assert ball.outer.support(row[None])[0] == pytest.approx(exact, abs=1e-6)
    assert all(map(ball.contains, ball.project(centre + 3 * random.standard_normal((20, 6)))))


def on_the_sphere(radius, size):
    steps = np.random.default_rng(0).standard_normal((3000, size)) ** 3
    return radius * np.vstack([np.eye(size), -np.eye(size), steps / np.abs(steps).sum(axis=1, keepdims=True)])


def test_bounds_are_true_and_tighter_than_on_the_l2_ball(tmp_path):
    network = network_of(random_weights([8, 10, 10, 1], 0))
    in_l1, in_l2 = (nnverify.bounds(network, Ball(np.zeros(8), 1, norm=norm)) for norm in (1, 2))
    values = network(on_the_sphere(1, 8))
    assert in_l1.lower <= values.min() and values.max() <= in_l1.upper
    assert in_l1.upper - in_l1.lower < 0.95 * (in_l2.upper - in_l2.lower) and np.abs(in_l1.argmax).sum() <= 1
    in_l1.save(tmp_path / "c")
    assert "l-1 radius" in nnverify.check(tmp_path / "c", network, exact=True).claims[0]


@pytest.mark.parametrize("scales", [1, [1, 2, 0.5, 1, 0, 3]], ids=str)
def test_certified_inputs_keep_their_label_and_falsified_ones_lose_it_within_the_ball(scales, tmp_path):
    weights = [(weight, 0 * bias) for weight, bias in random_weights([6, 12, 3], 1)]
    network, points = network_of(weights), np.random.default_rng(1).standard_normal((12, 6))
    labels, options = network(points).argmax(axis=1), {} if scales == 1 else {"eps_scale": scales}
    result = nnverify.certify(network, points, labels, eps=1.0, norm=1, jobs=1, **options)
    steps = on_the_sphere(1.0, 6) * scales
    keeps = [np.all(network(point + steps).argmax(axis=1) == label) for point, label in zip(points, labels)]
    assert {"certified", "falsified"} <= set(verdicts := result.verdicts())
    assert all(kept for kept, verdict in zip(keeps, verdicts) if verdict == "certified")
    assert sum(keeps) <= verdicts.count("certified") + 2
    result.save_certificate(tmp_path / "c")
    assert "l-1 radius" in " ".join(nnverify.check(tmp_path / "c", network).claims)
