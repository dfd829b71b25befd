import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import nnverify
from nnverify import InputError, pop
from nnverify.pop.formulations.robustness import robustness_problem
from nnverify.proof.condense import ReluSystem
from nnverify.proof.crown import NeuronBounds
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.datasets import read_dataset
from nnverify.runs import workers
from nnverify.training import adversarial_examples
from tests.modules import example
from tests.oracles import exact_maximum, network_of, random_weights, save_onnx

MODELS = Path(__file__).parents[2] / "models"


def labelled(sizes, seed, count=12):
    weights, points = (random_weights(sizes, seed), np.random.default_rng(seed).uniform(-1, 1, (count, sizes[0])))
    weights[-1] = (weights[-1][0], weights[-1][1] - network_of(weights)(points).mean(axis=0))
    return weights, points, network_of(weights)(points).argmax(axis=1)


def exact_margin(weights, point, label, radius):
    scores = np.eye(len(weights[-1][1]))
    return -max(
        exact_maximum(weights, point - radius, point + radius, row - scores[label])
        for row in np.delete(scores, label, 0)
    )


@pytest.mark.parametrize("sizes", [[4, 9, 3], [4, 6, 6, 3]], ids=str)
def test_verdicts_agree_with_a_milp(sizes):
    weights, points, labels = labelled(sizes, 0, 5)
    radii = [0.05, 0.3]
    margins = np.array([[exact_margin(weights, *row, radius) for row in zip(points, labels)] for radius in radii])
    for method in ("auto", "lipschitz", "linear", "shor", "hr1", pop.Sublevel(1), pop.Polya(1)):
        result = nnverify.certify(
            network_of(weights),
            points,
            labels,
            eps=radii,
            method=method,
            jobs=1,
            timeout=20 if method == "auto" else None,
        )
        verdicts = np.array([result.verdicts(radius) for radius in radii])
        proved = np.array(
            [
                [-np.inf if v.margin_bound is None else v.margin_bound for v in record.verdicts]
                for record in result._records
            ]
        ).T
        assert (
            np.all(proved <= margins + 1e-6)
            and np.all(margins[verdicts == "certified"] > 0)
            and np.all(margins[verdicts == "falsified"] <= 0)
        )
        assert "certified" in verdicts or (method == "lipschitz" and len(sizes) > 3)  # deep global constants are loose
        assert method != "auto" or "undecided" not in verdicts
        for index, witness in result.counterexamples.items():
            assert network_of(weights)(witness).argmax() != labels[index]
            assert np.abs(witness - points[index]).max() <= radii[list(verdicts[:, index]).index("falsified")]


def test_sublevel_joins_a_neuron_with_its_heaviest_sources():
    weights = [(np.array([[0.1, 0, -3, 0.2, 2], [1, -2, 0.1, 0, 0]]), np.zeros(2)), (np.ones((1, 2)), np.zeros(1))]
    layers = network_of(weights).layers
    bounds = NeuronBounds.of(layers, nnverify.Box.around(np.zeros(5), 1).outer)
    problem = robustness_problem(ReluSystem.of(bounds, layers[-1]))
    assert {(6, 3, 5), (7, 2, 1)} <= set(pop.Sublevel(3).fixed(problem).subsets)
    exact = exact_maximum(weights, -np.ones(5), np.ones(5), [1.0])
    assert exact - 1e-6 <= pop.solve(problem, pop.Sublevel(3)).bound <= pop.solve(problem, "shor").bound + 1e-6


def test_l2_is_between_the_boxes_inside_and_around():
    weights, points, labels = labelled([4, 6, 6, 3], 1, 10)
    verdicts = nnverify.certify(network_of(weights), points, labels, eps=0.2, norm=2, timeout=5, jobs=1).verdicts()
    assert {"certified", "falsified"} == set(verdicts)
    for verdict, point, label in zip(verdicts, points, labels):
        assert (
            exact_margin(weights, point, label, 0.1) > 0
            if verdict == "certified"
            else exact_margin(weights, point, label, 0.2) < 0
        )


def test_a_convolutional_module_takes_its_shape_from_the_data():
    module, shape = example("convolutional")
    inputs = torch.randn(4, *shape)
    verdicts = nnverify.certify(module, inputs, module.eval()(inputs).argmax(1), eps=1e-4, method="linear").verdicts()
    assert verdicts == ["certified"] * 4


def test_a_tie_is_never_certified():
    twins = network_of([([[1.0]], [1]), ([[1], [1]], [0, 0])])
    assert nnverify.certify(twins, [[0.5], [0.5]], [0, 1], eps=[0, 0.1]).ratio(0) == 0
    touching = network_of([([[1.0], [0]], [0, 0])])
    assert nnverify.certify(touching, [[0.5]], [0], eps=0.5, timeout=1).ratio() == 0


def test_one_output_is_a_binary_classifier():
    result = nnverify.certify(
        network_of([([[1.0, 1]], [0])]), [[1, 1.5], [-1, -1], [0.1, 0], [1, 1]], [1, 0, 1, 0], eps=0.5
    )
    assert result.verdicts() == ["certified", "certified", "falsified", "misclassified"]


def test_a_counterexample_must_fool_the_runtime_too():
    network = network_of([([[1.0]], [0])])
    steady = nnverify.Network(network.layers, (1,), original=np.ones_like)
    assert nnverify.certify(steady, [[0.1]], [1], eps=0.5).verdicts() == ["undecided"]


def test_no_strong_attack_breaks_a_certified_image(shared):
    network, data = (
        nnverify.load(MODELS / "mnist_small.onnx"),
        read_dataset(shared / "mnist", Reading(rows=slice(60))),
    )
    certified = np.array(nnverify.certify(network, data.values, data.labels, eps=0.1, jobs=1).verdicts()) == "certified"
    linear = [torch.nn.Linear(*layer.weights[k].shape[::-1]).double() for k, layer in enumerate(network.layers)]
    for k, (module_layer, layer) in enumerate(zip(linear, network.layers)):
        module_layer.weight.data, module_layer.bias.data = (
            torch.tensor(layer.weights[k].mid),
            torch.tensor(layer.bias.mid),
        )
    module = torch.nn.Sequential(linear[0], torch.nn.ReLU(), linear[1], torch.nn.ReLU(), linear[2])
    images, labels = (
        torch.tensor(part[certified].repeat(10, 0)) for part in (data.values.reshape(-1, 784) / 255, data.labels)
    )
    assert certified.sum() > 35
    assert torch.equal(
        module(adversarial_examples(module, images, labels, 0.1, clip=(0, 1), steps=100)).argmax(1), labels.long()
    )


@pytest.mark.parametrize(
    ("inputs", "labels", "options", "message"),
    [
        ([[0.0] * 3], [0], {}, r"row 0: the input has shape \(3,\)"),
        ([[0, 0], [0, 0]], [0, 3], {}, "row 1: the label 3"),
        ([[0, 0], [0, np.nan]], [0, 1], {}, "row 1: value 1, nan"),
        ([[0, 0], [0]], [0, 1], {}, "row 1 has 1 values"),
        ([[0, 0], [0, 2.5]], [0, 1], {"clip": (0, 1)}, "row 1: .*outside the clip range"),
        ([[0, 0]], [0], {"rows": slice(5, 9)}, "selection 5:9 is empty"),
    ],
)
def test_faulty_data_names_the_row(inputs, labels, options, message):
    with pytest.raises(InputError, match=message):
        nnverify.certify(network_of(random_weights([2, 3], 0)), inputs, labels, eps=0.1, **options)


def test_scale_and_chance_are_mentioned():
    weights, points, labels = labelled([4, 9, 3], 0)
    notices = " ".join(nnverify.certify(network_of(weights), (points * 0).astype(np.uint8), labels, eps=0).notices)
    assert "divided by 255" in notices and "clipped to [0, 1]" in notices
    assert "near chance" in " ".join(nnverify.certify(network_of(weights), points, (labels + 1) % 3, eps=0).notices)


@pytest.fixture
def run(tmp_path):
    weights, points, labels = labelled([10, 20, 20, 3], 0, 60)
    np.savez(tmp_path / "d.npz", x=points, y=labels)
    arguments = save_onnx(tmp_path / "m.onnx", weights), tmp_path / "d.npz"
    return arguments, nnverify.certify(*arguments, eps=0.1, jobs=1).verdicts()


def test_a_killed_run_resumes_and_another_is_refused(run, tmp_path):
    (model, data), expected = run
    journal = tmp_path / "out/results.jsonl"
    command = [
        sys.executable,
        "-m",
        "nnverify",
        "certify",
        model,
        "--data",
        data,
        "--eps",
        "0.1",
        "--jobs",
        "1",
        "--out",
        journal.parent,
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (journal.exists() and b"attack" in journal.read_bytes()):
            time.sleep(0.005)
        process.kill()
    journal.write_bytes(kept := journal.read_bytes()[:-7])
    assert nnverify.certify(model, data, eps=0.1, out=journal.parent, jobs=2).verdicts() == expected
    assert journal.read_bytes().startswith(kept)
    with pytest.raises(InputError, match="another run, which differs in eps"):
        nnverify.certify(model, data, eps=0.2, out=journal.parent)
    assert json.loads((journal.parent / "summary.json").read_text())["summary"][0]["eps"] == 0.1


def test_a_full_disk_loses_no_finished_result(run, tmp_path):
    resource = pytest.importorskip("resource")
    (model, data), expected = run
    command = [
        sys.executable,
        "-B",
        "-m",
        "nnverify",
        "certify",
        model,
        "--data",
        data,
        "--eps",
        "0.1",
        "--jobs",
        "1",
        "--out",
        tmp_path / "out",
    ]
    result = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)),
    )
    assert result.returncode == 2 and "the same command resumes" in result.stderr and "Traceback" not in result.stderr
    assert nnverify.certify(model, data, eps=0.1, out=tmp_path / "out", jobs=1).verdicts() == expected


def test_a_dead_worker_loses_no_task(tmp_path):
    def square(number, marker=tmp_path / "died"):
        if number == 7 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    assert sorted(workers.Workers(jobs=2).mapped(square, range(20))) == [number**2 for number in range(20)]
    assert (tmp_path / "died").exists()


def test_a_dask_cluster_that_loses_a_worker(run, tmp_path):
    distributed = pytest.importorskip("distributed")
    arguments, expected = run
    dask, file = (
        [sys.executable, "-m", "dask"],
        ["--scheduler-file", str(tmp_path / "scheduler.json"), "--host", "127.0.0.1", "--no-dashboard"],
    )
    commands = [[*dask, "scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"]] + [
        [*dask, "worker", "--nthreads", "1", "--no-nanny"]
    ] * 2
    cluster, seen = [subprocess.Popen(command + file, stderr=subprocess.DEVNULL) for command in commands], []

    def kill_one(text):
        seen.append(text)
        if sum("falsified" in line for line in seen) == 2:
            cluster[1].kill()

    try:
        with distributed.Client(scheduler_file=file[1], timeout=90) as client:
            client.wait_for_workers(2, 90)
            address = client.scheduler.address
        assert nnverify.certify(*arguments, eps=0.1, scheduler=address, progress=kill_one).verdicts() == expected
        assert cluster[1].wait(10) == -signal.SIGKILL
    finally:
        for process in cluster:
            process.kill()
            process.wait()
