"""Normalisation, radii per feature, regression, the largest radius and local constants, against exact values."""

import json

import numpy as np
import pytest

import nnverify
from nnverify import InputError
from tests.oracles import exact_lipschitz, exact_maximum, network_of, random_weights, save_onnx

WEIGHTS = random_weights([3, 7, 6, 2], 3, scale=2)
POINTS = np.random.default_rng(2).uniform(-1, 1, (10, 3))
LABELS = network_of(WEIGHTS)(POINTS).argmax(1)
MEAN, STD = np.array([0.5, -0.2, 0.1]), np.array([0.5, 2.0, 0.7])


def normalising(weights):
    (first, bias), *rest = weights
    return [(first / STD, bias - first @ (MEAN / STD)), *rest]


def is_robust(weights, low, high, label):
    return exact_maximum(weights, low, high, np.array([[-1.0, 1.0]]) * (1 - 2 * label)) < 0


def assert_exact(result, weights, lows, highs, labels):
    expected = ["certified" if is_robust(weights, *case) else "falsified" for case in zip(lows, highs, labels)]
    assert result.verdicts() == expected and len(set(expected)) == 2


def test_the_normalisation_is_part_of_the_claim(tmp_path):
    points = POINTS * STD + MEAN
    network = network_of(WEIGHTS)
    result = nnverify.certify(network, points, LABELS, eps=0.3, mean=MEAN, std=STD, timeout=20, jobs=1)
    assert_exact(result, normalising(WEIGHTS), points - 0.3, points + 0.3, LABELS)
    result.save_certificate(tmp_path / "c")
    checked = nnverify.check(tmp_path / "c", network, data=points, labels=LABELS)
    assert checked.accepted and "std" in str(checked.claims)


def test_each_feature_has_its_own_radius_and_clip(tmp_path):
    factors, clip = np.array([1.0, 0.0, 3.0]), (np.array([-1.0, -1, -1.2]), np.array([1.0, 1, 1.1]))
    network = network_of(WEIGHTS)
    result = nnverify.certify(network, POINTS, LABELS, eps=0.3, eps_scale=factors, clip=clip, timeout=20, jobs=1)
    lows, highs = (np.clip(POINTS + side * 0.3 * factors, *clip) for side in (-1, 1))
    assert_exact(result, WEIGHTS, lows, highs, LABELS)
    for row, point in result.counterexamples.items():
        assert np.all((lows[row] <= point) & (point <= highs[row]))
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, data=POINTS, labels=LABELS).accepted


@pytest.mark.parametrize("has_targets", [False, True])
def test_a_regression_is_certified_exactly_when_it_stays_near(has_targets, tmp_path):
    network = network_of(WEIGHTS)
    targets = network(POINTS) + (0.05 if has_targets else 0)
    rows = np.vstack([np.eye(2), -np.eye(2)])
    strays = np.array(
        [
            max(exact_maximum(WEIGHTS, x - 0.1, x + 0.1, row[None]) - row @ target for row in rows)
            for x, target in zip(POINTS, targets)
        ]
    )
    tolerance = float(np.median(strays))
    given = targets if has_targets else None
    result = nnverify.certify(
        network, POINTS, given, eps=0.1, tolerance=tolerance, timeout=20, jobs=1, out=tmp_path / "r"
    )
    assert result.verdicts() == ["certified" if stray < tolerance else "falsified" for stray in strays]
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, data=POINTS, labels=given).accepted
    assert not nnverify.check(tmp_path / "c", network, data=POINTS, labels=targets + 1).accepted


def test_the_largest_radius_is_bracketed(tmp_path):
    network = network_of(WEIGHTS)
    result = nnverify.certify(network, POINTS, LABELS, eps="max", jobs=1, out=tmp_path / "run")
    for x, label, proved, broken in zip(POINTS, LABELS, result.certified_radii, result.falsified_radii):
        assert 0.7 * broken < proved < broken
        assert is_robust(WEIGHTS, x - proved, x + proved, label)
        assert not is_robust(WEIGHTS, x - broken, x + broken, label)
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, data=POINTS, labels=LABELS).accepted


def test_a_longer_timeout_works_only_on_the_undecided(tmp_path):
    def run(timeout):
        result = nnverify.certify(network_of(WEIGHTS), POINTS, LABELS, eps=0.4, timeout=timeout, jobs=1, out=tmp_path)
        return result.verdicts(), (tmp_path / "results.jsonl").read_text().splitlines()

    hurried, first = run(1e-6)
    patient, second = run(20)
    assert "undecided" in hurried and "undecided" not in patient
    assert second[: len(first)] == first and len(second) - len(first) == hurried.count("undecided")
    with pytest.raises(InputError, match=r"eps|radi"):
        nnverify.certify(network_of(WEIGHTS), POINTS, LABELS, eps=0.3, timeout=20, out=tmp_path)


def test_local_constants_over_data_enclose_the_exact_ones_and_resume(cli, tmp_path):
    weights = random_weights([3, 4, 3, 1], 3, scale=2)
    model = tmp_path / "m.onnx"
    save_onnx(model, weights)
    np.save(tmp_path / "x.npy", POINTS)
    options = {"radius": [0.1, 0.5], "rows": slice(2, 5), "out": tmp_path / "run"}
    result = nnverify.local_lipschitz(model, tmp_path / "x.npy", jobs=2, **options)
    exact = [[[exact_lipschitz(weights, "inf", (x - r, x + r))] for r in (0.1, 0.5)] for x in POINTS[2:5]]
    assert np.all(result.lower <= np.add(exact, 1e-9)) and np.all(np.subtract(exact, 1e-9) <= result.upper)
    assert np.all(result.upper <= 1.3 * np.array(exact) + 1e-9)
    journal = (tmp_path / "run" / "results.jsonl").read_text()
    assert np.array_equal(nnverify.local_lipschitz(model, tmp_path / "x.npy", **options).upper, result.upper)
    assert (tmp_path / "run" / "results.jsonl").read_text() == journal
    assert "Against the radius" in (tmp_path / "run" / "report.html").read_text()
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["radii"] == [0.1, 0.5]
    assert "<table" in result._repr_html_()
    result.save_certificate(tmp_path / "c")
    cli("check", tmp_path / "c", "--model", model, "--data", tmp_path / "x.npy")
    assert not nnverify.check(tmp_path / "c", model, data=POINTS + 0.01).accepted


def test_a_global_run_writes_a_report(cli, tmp_path):
    save_onnx(tmp_path / "m.onnx", random_weights([16, 8, 4], 0))
    document = cli.json("lipschitz", tmp_path / "m.onnx", "--all-margins", "--out", tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(bound["target"] in page for bound in document["bounds"]) and "norm product" in page
