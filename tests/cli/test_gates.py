"""Requirements that set the exit status, and the percentages that go with them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import nnverify
from nnverify.shares import confidence_interval, interval_text, percentage
from tests.oracles import save_onnx
from tests.properties import write_property

IDENTITY = [(np.eye(1), np.zeros(1))]


@pytest.fixture
def files(tmp_path):
    """A model that predicts the sign of its input, and the inputs 1 to 10."""
    np.savez(tmp_path / "data.npz", x=np.arange(1.0, 11)[:, None], y=np.ones(10, int))
    return save_onnx(tmp_path / "m.onnx", IDENTITY), "--data", tmp_path / "data.npz", "--scale", 1


@pytest.mark.parametrize(
    "radii, least, status", [("0.5,3.5", 0.7, 0), ("0.5,3.5", 0.71, 1), ("0.5", 1, 0), ("99", 0, 0)]
)
def test_certify_fails_under_a_ratio_at_any_radius(files, cli, radii, least, status):
    done = cli("certify", *files, "--eps", radii, "--fail-under", least, "--json", status=status)
    assert json.loads(done.stdout)["requirement"]["is_met"] == (status == 0)


def test_a_missed_requirement_loses_nothing_and_a_run_resumes_with_another(files, cli, tmp_path):
    for least, status, words in ((0.9, 1, "not met"), (0.5, 0, "met")):
        outputs = "--out", tmp_path / "run", "--certificate", tmp_path / "c.cert"
        done = cli("certify", *files, "--eps", 3.5, "--fail-under", least, *outputs, status=status)
        assert f"is {words}: at least {least:.0%}" in done.stderr and "7 of 10" in done.stderr
        assert f"<strong>{words}</strong>" in (tmp_path / "run/report.html").read_text()
        assert nnverify.check(tmp_path / "c.cert", files[0]).accepted


@pytest.mark.parametrize("radii, least", [("0.5", "90"), ("0.5", "-0.1"), ("0.5", "nan"), ("max", "0.5")])
def test_a_ratio_that_cannot_be_meant_is_refused(files, cli, radii, least):
    assert "--fail-under" in cli("certify", *files, "--eps", radii, "--fail-under", least, status=2).stderr


@pytest.mark.parametrize("level, timeout, status", [(2, 60, 0), (0.5, 60, 1), (2, 0, 1)])
def test_verify_fails_unless_the_property_is_proved(files, cli, tmp_path, level, timeout, status):
    spec = write_property(tmp_path, [0], [1], 1, f"(assert (>= Y_0 {level}))")
    cli("verify", files[0], spec, "--timeout", timeout)
    cli("verify", files[0], spec, "--timeout", timeout, "--exit-code", "--out", tmp_path / "out", status=status)
    assert json.loads((tmp_path / "out/summary.json").read_text())["requirement"]["is_met"] == (status == 0)


@pytest.mark.parametrize("direction, status", [("--increasing", 0), ("--decreasing", 1)])
def test_a_property_command_fails_unless_it_holds(files, cli, direction, status):
    cli("monotone", files[0], "a", "--feature", "a=0:1", direction, "--exit-code", status=status)


@given(st.integers(1, 20_000).flatmap(lambda total: st.tuples(st.integers(0, total), st.just(total))))
def test_the_interval_is_clopper_pearsons_and_the_texts_claim_no_more(sample):
    lower, upper = confidence_interval(*sample)
    assert (lower, upper) == pytest.approx(tuple(binomtest(*sample).proportion_ci()), abs=1e-9)
    low, high = (float(text[:-1]) / 100 for text in interval_text(*sample).split(" to "))
    assert low - 1e-12 <= lower and upper <= high + 1e-12
    assert low <= float(percentage(*sample)[:-1]) / 100 <= sample[0] / sample[1] + 1e-12


def test_a_percentage_has_just_enough_digits():
    samples = (25, 30), (29, 100), (165, 200), (999, 1000), (9780, 10_000), (59_999, 60_000)
    assert [percentage(*sample) for sample in samples] == ["83%", "29%", "82.5%", "99.9%", "97.80%", "99.99%"]
