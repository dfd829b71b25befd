"""Limits hold, and every failure has its own message and exit status."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import threadpoolctl
from PIL import Image

import nnverify
from nnverify import InputError, pop
from nnverify.cores import one_thread
from nnverify.solvers import costs
from nnverify.solvers.pools import one_pool
from tests.conftest import ROOT
from tests.oracles import network_of, random_weights, save_onnx
from tests.properties import write_property

NETWORK = network_of(random_weights([2, 4, 2], 0))
STUCK = """
import sys, threading
from nnverify.cli.main import main
import {module} as stuck
stuck.{function} = lambda *arguments, **options: threading.Event().wait()
main(sys.argv[1:])
"""


def run_stuck(module, function, *arguments):
    """In a process of its own, where one step never ends."""
    script = STUCK.format(module=module, function=function)
    command = [sys.executable, "-c", script, *map(str, arguments), "--timeout", "1"]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_a_step_that_cannot_be_stopped_does_not_outlast_the_limit(tmp_path):
    model = save_onnx(tmp_path / "m.onnx", random_weights([2, 4, 2], 0))
    spec = write_property(tmp_path, [0, 0], [1, 1], 2, "")
    done = run_stuck("nnverify.questions.verify.api", "load", "verify", model, spec)
    assert (done.returncode, done.stdout) == (0, "timeout\n")
    done = run_stuck("nnverify.prover.lipschitz.sweeping", "shor", "lipschitz", model)
    assert done.returncode == 0 and "product" in done.stdout and "time limit" in done.stderr


def test_a_library_solver_is_refused_before_it_exhausts_the_memory(monkeypatch):
    monkeypatch.setattr("nnverify.memory.available_memory", lambda: 2**30)
    with pytest.raises(InputError, match=r"solver scs.*GB of memory"):
        nnverify.lipschitz(ROOT / "models/mnist_certified.onnx", output=0, method="shor", solver="scs")


def test_questions_without_any_room(tmp_path):
    identity = network_of([([[1.0]], [0.0]), ([[1.0]], [0.0])])
    assert nnverify.verify(identity, write_property(tmp_path, [1], [1], 1, "(assert (> Y_0 1))")).verdict != "sat"
    label = NETWORK(np.zeros(2)).argmax(axis=1)
    assert nnverify.certify(NETWORK, np.zeros((1, 2)), label, eps=0, method="polya").verdicts() == ["certified"]
    x = pop.variables(2)
    assert pop.solve(pop.minimize(x.sum(), [x @ x <= 1, x[0] >= 2])).point is None


def test_a_fault_has_an_exit_status_of_its_own(cli, monkeypatch):
    monkeypatch.setattr("nnverify.certificates.check.read_archive", lambda path: 1 / 0)
    result = cli("check", "c", "--model", "m", status=3)
    assert "ZeroDivisionError" in result.stderr and "Traceback" not in result.stderr


def test_a_second_run_in_one_folder_is_refused(tmp_path):
    arguments, refusals = (NETWORK, np.zeros((1, 2)), [0]), []

    def start_another(text):
        with pytest.raises(InputError, match="another run is writing") as refusal:
            nnverify.certify(*arguments, eps=0.1, out=tmp_path)
        refusals.append(refusal)

    nnverify.certify(*arguments, eps=0.1, out=tmp_path, progress=start_another)
    assert refusals


def test_a_scheduler_without_workers(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("nnverify.runs.workers._CONNECT_SECONDS", 2)
    label = NETWORK(np.zeros(2)).argmax(axis=1)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        pytest.raises(InputError, match="has no workers"),
    ):
        nnverify.certify(NETWORK, np.zeros((1, 2)), label, eps=10, scheduler=cluster.scheduler_address)


def test_from_python_too_a_stuck_step_does_not_outlast_the_limit(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr("nnverify.prover.lipschitz.sweeping.shor", lambda *_: released.wait())
    monkeypatch.setattr("nnverify.questions.verify.api.read_property", lambda *_: released.wait())
    assert nnverify.verify(NETWORK, tmp_path / "unread", timeout=0.1).verdict == "timeout"
    monkeypatch.setattr("nnverify.prover.polynomial.methods._bound_in_time", lambda *_: released.wait())
    (x,) = pop.variables(1, lower=0, upper=1)
    assert 1 <= pop.solve(pop.maximize(x), timeout=0.1).bound < np.inf
    whole = nnverify.lipschitz(NETWORK, output=0, timeout=0.2)
    local = nnverify.local_lipschitz(NETWORK, np.zeros((1, 2)), radius=9, output=0, timeout=0.2, jobs=1)
    released.set()
    for result in (whole, local):
        assert np.all(result.lower <= result.upper) and any("time limit" in notice for notice in result.notices)


def test_a_thousand_classes_need_only_the_margins_of_their_labels(tmp_path):
    network, point = network_of(random_weights([4, 8, 1000], 0)), np.ones((1, 4))
    result = nnverify.certify(network, point, network(point).argmax(1), eps=1e-5, method="lipschitz", timeout=1)
    result.save_certificate(tmp_path / "c")
    assert result.verdicts() == ["certified"] and nnverify.check(tmp_path / "c", network).accepted
    with pytest.raises(InputError, match="499,500 targets"):
        nnverify.lipschitz(network, margin="all", timeout=1)


def test_a_time_limit_that_leaves_inputs_undecided_says_so():
    arguments = NETWORK, np.zeros((1, 2)), NETWORK(np.zeros(2)).argmax(axis=1)
    for eps in (10, "max"):
        assert any("time limit" in notice for notice in nnverify.certify(*arguments, eps=eps, timeout=0).notices)
        assert not any("time limit" in notice for notice in nnverify.certify(*arguments, eps=eps, timeout=60).notices)


def test_a_time_limit_only_adds_steps():
    from nnverify.prover.plans.rows import certify_plan
    from nnverify.prover.settings import Settings

    size = costs.NetworkSize.of(NETWORK.layers[:-1], 2)
    without, timed = ([step.name for step in certify_plan(Settings(timeout=limit), size)] for limit in (None, 10))
    assert timed[: len(without)] == without and len(timed) > len(without)


BUSY_WORKERS = """
import os, time
from nnverify.runs.workers import Workers
def work(task):
    print(os.getpid(), flush=True)
    time.sleep(600)
list(Workers(2).mapped(work, range(2)))
"""


def test_workers_end_with_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", BUSY_WORKERS], stdout=subprocess.PIPE) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()

    def is_alive(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(300):
        if not any(map(is_alive, workers)):
            return
        time.sleep(0.1)
    for worker in workers:
        worker.kill()
    pytest.fail("they outlived it")


def local_bounds(**options):
    return nnverify.local_lipschitz(NETWORK, np.eye(2), radius=0.1, output=0, **options).upper


def test_a_daemon_process_works_in_place():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_allclose(pool.apply(local_bounds, kwds={"jobs": 2}), local_bounds(jobs=1))


def test_local_bounds_on_a_cluster(tmp_path, cli):
    distributed = pytest.importorskip("distributed")
    model = save_onnx(tmp_path / "m.onnx", random_weights([2, 4, 2], 0))
    np.save(tmp_path / "x.npy", np.eye(2))
    command = "lipschitz", model, "--data", tmp_path / "x.npy", "--radius", 0.1, "--output", 0
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        found = cli.json(*command, "--scheduler", cluster.scheduler_address)
    np.testing.assert_allclose(found["upper"], local_bounds(jobs=1))


def test_overlapping_calls_restore_the_blas_threads():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, first, second = counts(), one_thread(), one_pool()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full, and names that are not UTF-8")
def test_odd_names_and_a_full_disk_are_no_faults(tmp_path, cli):
    model = save_onnx(tmp_path / "m\x1b[2J.onnx", [(np.ones((1, 4)), [-2.0])])
    for name, shade in ((b"caf\xe9", 20), (b"dog\x07", 230)):
        (folder := tmp_path / "images" / os.fsdecode(name)).mkdir(parents=True)
        Image.new("L", (2, 2), shade).save(folder / "0.png")
    done = cli("certify", model, "--data", tmp_path / "images", "--eps", 0.6, "--out", tmp_path / "run")
    printed = done.output + cli("info", model).output
    assert "\\x1b[2J" in printed and not set("\x1b\x07") & set(printed)
    assert "caf\\xe9" in (tmp_path / "run/report.html").read_text()
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-m", "nnverify", "info", model], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and b"No space left" in done.stderr


def test_tiny_weights_have_a_bound():
    weights = random_weights([3, 6, 6, 1], 0)
    tiny = [(weights[0][0] * 1e-200, weights[0][1] * 1e-200), (weights[1][0] * 1e200, weights[1][1]), weights[2]]
    assert nnverify.lipschitz(network_of(tiny), timeout=1).upper >= nnverify.lipschitz(network_of(weights)).lower


@pytest.mark.parametrize("factors", [[0.1], [2, -3]])
def test_a_repeated_equality_keeps_the_feasible_point(factors):
    x, y = pop.variables(2)
    result = pop.solve(pop.minimize(x * y, [k * (x**2 + y**2) == k for k in (1, *factors)]))
    assert result.value == pytest.approx(-0.5) and result.bound <= -0.5


def test_a_later_relaxation_that_is_cut_off_does_not_lose_an_earlier_bound(monkeypatch):
    from nnverify.prover.polynomial import methods

    released, turns = threading.Event(), iter([methods._bound_in_time])

    def stuck(*_, **__):
        released.wait()

    monkeypatch.setattr(methods, "_bound_in_time", lambda *given: next(turns, stuck)(*given))
    x = pop.variables(3, lower=-1, upper=1)
    problem = pop.minimize(x[0] * x[1] + x[1] * x[2] + x[0] * x[2])
    result = pop.solve(problem, timeout=3)
    released.set()
    assert -1.51 < result.bound <= -1


def test_one_job_holds_blas_to_one_thread():
    def note_threads(text):
        counts.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas")

    counts, large = set(), ROOT / "models/mnist_certified.onnx"
    with threadpoolctl.threadpool_limits(2):
        nnverify.lipschitz(large, output=0, method="product", jobs=1, progress=note_threads)
    assert counts == {1}
