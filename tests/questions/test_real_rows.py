"""Counterexamples and attained values of a model with one-hot or integer features are rows that a table can hold."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import nnverify
from nnverify import Ball, Box, InputError
from nnverify.network.features import Feature
from tests.oracles import network_of, random_weights
from tests.properties import write_property

FEATURES = (Feature("income"), Feature("children", is_integer=True), Feature("town", ("a", "b", "c")))
MODEL = replace(network_of(random_weights([5, 8, 2], 3)), features=FEATURES)
BOX = Box([0, 0, 0, 0, 0], [1, 2, 1, 1, 1])
ROWS = np.array([[x, k, *town] for x in np.linspace(0, 1, 201) for k in range(3) for town in np.eye(3)])
# It predicts class 1 for the town c, and for an income above 2.
BY_TOWN = replace(network_of([([[0.5, 0, 0, 0, 5]], [-1.0])]), features=FEATURES)


def are_real(points):
    points = np.reshape(points, (-1, 5))
    return np.isin(points[:, 2:], (0, 1)).all() and np.all(points[:, 2:].sum(axis=1) == 1) and not any(points[:, 1] % 1)


def test_ranges_are_those_of_the_real_rows(tmp_path):
    found, values = nnverify.bounds(MODEL, BOX, jobs=1), MODEL(ROWS)
    assert are_real([found.argmin, found.argmax]) and found.lower.shape == (2,)
    np.testing.assert_allclose(MODEL(found.argmax).diagonal(), found.attained_upper)
    np.testing.assert_allclose([found.attained_lower, found.attained_upper], [values.min(0), values.max(0)], atol=0.01)
    assert np.all(found.lower <= values) and np.all(values <= found.upper)
    found.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", MODEL).accepted


@pytest.mark.parametrize(
    "region, options",
    [
        (BOX, {"affine": True}),
        (BOX, {"timeout": 0}),
        (Box.around(ROWS[::90], 1), {}),
        (Ball(ROWS[4], 1.2), {}),
        (Ball(ROWS[4], 1.6), {}),
    ],
)
def test_each_way_to_a_range_finds_real_rows(region, options):
    found = nnverify.bounds(MODEL, region, jobs=1, **options)
    assert are_real([found.argmin, found.argmax]) and np.all(found.attained_upper <= found.upper)
    if isinstance(region, Ball):
        values = MODEL(ROWS[np.linalg.norm(ROWS - ROWS[4], axis=1) <= region.inner.radius])
        assert all(map(region.contains, found.argmax)) and np.all((found.lower <= values) & (values <= found.upper))


def test_many_combinations_of_categories_get_a_tight_range():
    features = tuple(Feature(name, ("x", "y", "z")) for name in "abc")
    model = replace(network_of(random_weights([9, 8, 1], 0)), features=features)
    values = model(np.array(list(itertools.product(np.eye(3), repeat=3))).reshape(-1, 9))
    found = nnverify.bounds(model, Box(np.zeros(9), np.ones(9)), jobs=1)
    np.testing.assert_allclose([found.lower, found.upper], [values.min(0), values.max(0)], atol=1e-6)


def test_slopes_are_found_at_real_rows(tmp_path):
    # Only between the towns, or with two at once, does the income count.
    weights = [([[1.0, 0, 4, 4, 4], [1, 0, -4, -4, -4]], [-6.0, 2]), ([[1.0, 1]], [0.0])]
    model = replace(network_of(weights), features=FEATURES)
    slopes = nnverify.jacobian(model, BOX, jobs=1)
    assert not slopes.attained_upper.any() and slopes.upper.max() < 1e-6
    slopes.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", model).accepted
    for region in (None, BOX, Ball(ROWS[4], 2)):
        assert are_real(nnverify.lipschitz(MODEL, output=0, region=region, method="product").witness)
    assert nnverify.lipschitz(model, region=BOX).lower == 0


@pytest.mark.parametrize("norm, switch", [("inf", 1), (2, 2**0.5)])
def test_a_category_changes_as_a_whole_or_not_at_all(tmp_path, norm, switch):
    points = np.array([[0, 1, 1, 0, 0], [1.8, 1, 0, 1, 0]])
    for eps, verdicts in ((0.9 * switch, ["certified", "falsified"]), (1.1 * switch, ["falsified"] * 2)):
        found = nnverify.certify(BY_TOWN, points, [0, 0], eps=eps, norm=norm, jobs=1)
        assert found.verdicts() == verdicts and are_real(list(found.counterexamples.values()))
        found.save_certificate(tmp_path / "c")
        assert nnverify.check(tmp_path / "c", BY_TOWN, data=points, labels=[0, 0]).accepted
    found = nnverify.certify(BY_TOWN, points, [0, 0], eps="max", eps_scale=[1, 1, 2, 2, 2], norm=norm, jobs=1)
    assert are_real(list(found.counterexamples.values())) and found.falsified_radii[0] >= switch / 2
    assert 0.95 * switch / 2 < found.certified_radii[0] < switch / 2
    found.save_certificate(tmp_path / "c")
    assert "one-hot" in nnverify.check(tmp_path / "c", BY_TOWN).claims[-1]
    found = nnverify.certify(BY_TOWN, points[:1], [0], eps=[0.9 * switch, 1.1 * switch], norm=norm, jobs=1)
    assert (found.certified_radii[0], found.falsified_radii[0]) == (0.9 * switch, 1.1 * switch)


def test_the_witness_of_a_property_is_a_real_row(tmp_path):
    spec = write_property(tmp_path, [0] * 5, [1] * 5, 1, "(assert (>= Y_0 1))")
    found = nnverify.verify(BY_TOWN, spec, jobs=1)
    assert found.verdict == "sat" and are_real(found.witness) and found.outputs[0] == BY_TOWN(found.witness)[0, 0]
    found.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", BY_TOWN, property=spec).accepted
    spec = write_property(tmp_path, [0] * 5, [1] * 5, 1, "(assert (>= Y_0 1)) (assert (<= Y_0 2))")
    found = nnverify.verify(BY_TOWN, spec, jobs=1)
    assert found.verdict == "unknown" and "no real row" in found.notices[-1]


def test_a_region_without_a_real_row_is_refused():
    with pytest.raises(InputError, match="no real row: one of the columns of town"):
        nnverify.bounds(MODEL, Box(np.zeros(5), np.full(5, 0.5)))
    with pytest.raises(InputError, match="row 1: children must be a whole number"):
        nnverify.certify(MODEL, [ROWS[0], [0, 0.5, 1, 0, 0]], [0, 0], eps=0.1)
    assert nnverify.certify(BY_TOWN, np.zeros((1, 5)), [0], eps=0.9, jobs=1).verdicts() == ["certified"]
    with pytest.raises(InputError, match="no category of town"):
        nnverify.certify(BY_TOWN, np.zeros((1, 5)), [0], eps=1.2, norm=2)
