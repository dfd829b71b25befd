"""Each command and call keeps its time limit and answers Ctrl-C, even in a step that never ends."""

import itertools
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest
from torch import nn

import nnverify
from nnverify import Box, InputError
from nnverify.network.norms import Norms
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.questions.lipschitz.real_outputs import RealSlopes
from nnverify.spec.targets import target_rows
from tests.oracles import network_of, random_weights, save_onnx

NETWORK = network_of(random_weights([2, 8, 8, 2], 0))
BOX = Box([-1, -1], [1, 1])
CENTRES = np.random.default_rng(0).normal(size=(20, 2))


@pytest.fixture
def stick(monkeypatch):
    """Make a function wait until the test is over."""
    released = threading.Event()
    monkeypatch.setattr("nnverify.deadlines._GRACE_SECONDS", 0.3)
    yield lambda path: monkeypatch.setattr(path, lambda *_, **__: released.wait())
    released.set()


def is_accepted(result, model, tmp_path):
    result.save(tmp_path / "c")
    return nnverify.check(tmp_path / "c", model).accepted


@pytest.mark.parametrize(
    "step, region",
    [
        ("nnverify.prover.plans.extremes.alpha_crown", BOX),
        ("nnverify.prover.attacks.pgd.run_pgd", nnverify.Ball([0, 0], 1)),
        ("nnverify.prover.attacks.pgd.run_pgd", Box.around(CENTRES, 0.5)),
    ],
)
def test_bounds_give_what_is_proved_when_a_step_overruns(stick, tmp_path, step, region):
    best = nnverify.bounds(NETWORK, region, jobs=1)
    stick(step)
    found = nnverify.bounds(NETWORK, region, timeout=0.4, jobs=2)
    assert np.all(best.attained_upper <= found.upper) and np.isfinite([found.upper, found.attained_upper]).all()
    assert "the time limit ended the work" in found.notices[-1] and is_accepted(found, NETWORK, tmp_path)


def test_without_any_time_a_range_is_infinite_and_nothing_is_found(stick, tmp_path):
    stick("nnverify.questions.ranges.outputs.ibp_steps")
    found = nnverify.bounds(NETWORK, BOX, timeout=0, affine=True, jobs=1, out=tmp_path / "r")
    assert np.isinf([found.upper, found.upper_offsets]).all() and np.isnan(found.attained_upper).all()
    assert is_accepted(found, NETWORK, tmp_path)


@pytest.mark.parametrize("step", ["random_points", "branch_and_bound"])
def test_a_jacobian_gives_what_is_proved_when_a_step_overruns(stick, tmp_path, step):
    best = nnverify.jacobian(NETWORK, BOX, tolerance=1, jobs=1)
    stick(f"nnverify.prover.bab.derivatives.{step}")
    found = nnverify.jacobian(NETWORK, BOX, timeout=0.2, jobs=1)
    assert np.all(best.attained_upper <= found.upper) and np.isfinite(found.upper).all()
    assert "the time limit ended the work" in found.notices[-1] and is_accepted(found, NETWORK, tmp_path)


@pytest.mark.parametrize("ask", [nnverify.bounds, nnverify.jacobian])
def test_a_missed_tolerance_is_said_and_progress_is_shown(ask):
    texts = []
    assert "tolerance is missed" in ask(NETWORK, BOX, timeout=0, jobs=1, progress=texts.append).notices[-1] and texts
    assert not ask(NETWORK, BOX, tolerance=100, jobs=1).notices
    assert not ask(network_of([(np.eye(2), [0.0, 1.0])]), BOX, jobs=1).notices
    wide = network_of(random_weights([20, 12, 12, 1], 0))
    assert "--timeout" not in (notice := ask(wide, Box(-np.ones(20), np.ones(20)), jobs=1).notices[-1])
    assert "a `timeout` may narrow" in notice


def test_certify_goes_on_when_a_step_overruns(stick):
    stick("nnverify.prover.attacks.pgd.run_pgd")
    found = nnverify.certify(NETWORK, CENTRES[:2], "predicted", eps=9, timeout=0.1, jobs=1)
    assert found.verdicts() == ["undecided"] * 2 and any("time limit" in notice for notice in found.notices)


def test_reading_counts_against_the_limit(stick, monkeypatch):
    monkeypatch.setattr("nnverify.deadlines._FIRST_RESULT_SECONDS", 0)
    for module, ask in (("ranges", nnverify.bounds), ("ranges", nnverify.jacobian), ("lipschitz", nnverify.lipschitz)):
        stick(f"nnverify.questions.{module}.api.load")
        with pytest.raises(InputError, match="before there was any result"):
            ask(NETWORK, region=BOX, timeout=0)


def test_the_final_operator_is_within_the_limit(stick, tmp_path):
    model = nnverify.load(nn.Sequential(nn.Linear(2, 3), nn.Sigmoid()))
    best = nnverify.lipschitz(model, joint=True, norm=2, after_final=True)
    stick("nnverify.questions.lipschitz.real_outputs.proved_slope")
    found = nnverify.lipschitz(model, joint=True, norm=2, after_final=True, timeout=0.2)
    assert 0 < best.lower <= found.upper < np.inf and is_accepted(found, model, tmp_path)
    assert any("time limit" in notice for notice in found.notices)


@pytest.mark.parametrize("final", [nn.Sigmoid(), nn.Tanh(), nn.Softmax(1), nn.LogSoftmax(1)])
def test_the_gradient_through_a_final_operator_matches_differences(final):
    model = nnverify.load(nn.Sequential(nn.Linear(2, 4), final))
    scores, directions, step = np.random.default_rng(0).normal(size=(3, 5, 4))
    change = (model.final(scores + 1e-6 * step) - model.final(scores - 1e-6 * step)) / 2e-6
    pulled = RealSlopes(model, None, True)._pulled(scores, directions)
    np.testing.assert_allclose((pulled * step).sum(axis=1), (change * directions).sum(axis=1), atol=1e-7)


def test_the_margins_of_many_classes_need_no_square_of_their_count():
    model = network_of(random_weights([4, 8, 120], 0))
    pairs = list(itertools.combinations(range(120), 2))
    tracemalloc.start()
    try:
        search = GradientSearch(model, target_rows(pairs, 120), None, Norms("2"), seed=0)
        slopes = search._estimates(np.ones((len(pairs), 4)), np.arange(len(pairs)))[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    changes = (model(1 + 1e-6 * np.eye(4)) - model(np.ones((1, 4)))) / 1e-6
    first, second = np.transpose(pairs)
    np.testing.assert_allclose(slopes, np.linalg.norm(changes[:, first] - changes[:, second], axis=0), atol=1e-4)
    assert peak < len(pairs) ** 2


STUCK = """
import sys, threading
from nnverify.cli.main import main
import {0} as module
module.{1} = lambda *arguments, **options: (print("stuck", flush=True), threading.Event().wait())
main(sys.argv[1:])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.parametrize(
    "step, words, status",
    [
        ("nnverify.prover.plans.extremes.alpha_crown", "bounds m.onnx --lower -1 --upper 1", 0),
        ("nnverify.certificates.check.read_archive", "check c --model m.onnx", 130),
    ],
)
def test_one_ctrl_c_ends_a_command(tmp_path, step, words, status):
    save_onnx(tmp_path / "m.onnx", random_weights([2, 8, 8, 2], 0))
    command = [sys.executable, "-c", STUCK.format(*step.rsplit(".", 1)), *words.split()]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stuck\n"
            process.send_signal(signal.SIGINT)
            began, (printed, notes) = time.monotonic(), process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == status and time.monotonic() - began < 20
    assert status or ("proved upper" in printed and "Ctrl-C ended the work" in notes)
