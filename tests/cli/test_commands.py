import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import network_of, random_weights, save_onnx, slope_of
from tests.properties import write_property

WEIGHTS = random_weights([3, 6, 3], 0)


@pytest.fixture
def model(tmp_path):
    return save_onnx(tmp_path / "m.onnx", WEIGHTS)


def test_info(cli, model):
    assert "input shape (3,), 6 neurons, 3 outputs" in cli("info", model).stdout
    assert [layer["size"] for layer in cli.json("info", model)["layers"]] == [6, 3]


def test_lipschitz_json_and_table(cli, model, tmp_path):
    np.save(tmp_path / "c.npy", np.zeros(3))
    arguments = (
        "lipschitz",
        model,
        "--output",
        0,
        "--margin",
        2,
        1,
        "--joint",
        "--center",
        tmp_path / "c.npy",
        "--radius",
        0.5,
    )
    bounds = cli.json(*arguments)["bounds"]
    assert [bound["target"] for bound in bounds] == ["output 0", "margin 2-1", "joint"]
    keys = {"target", "upper", "lower", "witness", "method", "seconds", "estimate", "slope_estimate", "before"}
    keys |= {"norm_product", "median_on_data", "largest_on_data", "other_witness"}
    assert set(bounds[0]) == keys
    assert bounds[0]["lower"] == pytest.approx(slope_of(WEIGHTS, np.array(bounds[0]["witness"]), "inf"))
    upper, lower = map(float, cli(*arguments).stdout.splitlines()[2].split()[2:4])
    assert lower <= bounds[0]["lower"] <= bounds[0]["upper"] <= upper
    assert len(cli.json("lipschitz", model, "--all-margins", "--method", "product")["bounds"]) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--output 3", "out of range"),
        ("--center c.txt --radius -1", "not negative"),
        ("--center short.txt --radius 1", "short.txt: the input has shape (2,)"),
        ("--center m.onnx --radius 1", "m.onnx"),
        ("--radius 1", "go together"),
        ("--clip 1 0", "the lower first"),
        ("--level 4", "--level does not apply to the method auto"),
        ("--method shor --width 2", "polya, handelman"),
        ("--method lasserre --order 0", "order must be"),
        ("--method lasserre --order 9 --norm 2", "blocks"),
        ("--method polya --multilevel", "only lasserre"),
        ("--solver none", "unknown solver"),
        ("--timeout nan", "timeout"),
        ("--certificate absent/c", "does not exist"),
    ],
)
def test_bad_input_is_one_message(cli, model, monkeypatch, arguments, message):
    monkeypatch.chdir(model.parent)
    Path("c.txt").write_text("0, 0, 0")
    Path("short.txt").write_text("0 0")
    assert message in cli.refused("lipschitz", "m.onnx", *arguments.split())


def test_ctrl_c_gives_the_best_bound_so_far(cli, model, monkeypatch):
    assert threading.current_thread() is threading.main_thread()

    def interrupt(attempt, deadline):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.05)

    monkeypatch.setattr("nnverify.prover.lipschitz.ascents.steep_inputs", interrupt)
    bound = cli.json("lipschitz", model, "--output", 0, "--clip", -1, 1, "--timeout", 1000)["bounds"][0]
    assert bound["method"] in ("shor", "absolute product") and bound["lower"] <= bound["upper"]


def test_certify(cli, model, tmp_path):
    points = np.random.default_rng(0).standard_normal((9, 3))
    np.savetxt(tmp_path / "d.csv", np.column_stack([network_of(WEIGHTS)(points).argmax(axis=1), points]), delimiter=",")
    summary = cli.json("certify", model, "--data", tmp_path / "d.csv", "--eps", "1/100,2", "--rows", "-5:")["summary"]
    assert [list(row) for row in summary] == [
        ["eps", "total", "certified", "falsified", "misclassified", "undecided"]
    ] * 2
    assert [(row["eps"], row["total"], sum(list(row.values())[2:])) for row in summary] == [(0.01, 5, 5), (2, 5, 5)]


def test_verify_through_the_competition_scripts(cli, model, tmp_path):
    spec = write_property(tmp_path, [0] * 3, [1] * 3, 3, "(assert (<= Y_0 99))")
    scripts, environment = (
        Path(__file__).parents[2] / "scripts/vnncomp",
        os.environ | {"NNVERIFY_PYTHON": sys.executable},
    )
    subprocess.run([scripts / "prepare_instance.sh", "v1", "test", model, spec], check=True, env=environment)
    subprocess.run(
        [scripts / "run_instance.sh", "v1", "test", model, spec, tmp_path / "out", "60"], check=True, env=environment
    )
    verdict, pairs = (tmp_path / "out").read_text().split("\n", 1)
    values = [float(value) for value in re.findall(r"\([XY]_\d (\S+?)\)", pairs)]
    assert verdict == "sat" and network_of(WEIGHTS)(values[:3])[0] == pytest.approx(values[3:])
    assert set(cli.json("verify", model, spec)) == {"format", "verdict", "witness", "outputs", "seconds", "notices"}


QCQP = {
    "n": 2,
    "sense": "maximize",
    "domain": "box01",
    "objective": {"quad": [[1, 2, 4]], "lin": [0, 0]},
    "constraints": [{"lin": [1, 1], "hi": 1}],
}


@pytest.mark.parametrize(
    ("kind", "text", "optimum"),
    [
        ("maxcut", "3 3\n1 2 1\n2 3 1\n3 1 1\n", 2),
        ("bqp", "2 3\n1 1 1\n1 2 -2\n2 2 1\n", -2),
        ("stable-set", "%%MatrixMarket matrix coordinate pattern general\n3 3 3\n1 2\n2 1\n2 3\n", 2),
        ("max-clique", "3 2\n1 2\n2 3\n", 0.5),
        ("copositive", "2 3\n1 1 1\n1 2 -3\n2 2 1\n", -1),
        ("singular-value", "2 3\n1 1 1\n1 2 -2\n2 2 1\n", 5),
        ("json", json.dumps(QCQP), 1),
    ],
)
def test_pop_formats(cli, tmp_path, kind, text, optimum):
    (tmp_path / "p").write_text(text)
    result = cli.json("pop", tmp_path / "p", "--format", kind)
    assert result["sound"] and [result["bound"], result["value"]] == pytest.approx([optimum] * 2, abs=1e-4)
    assert set(result) == {
        "format",
        "notices",
        "bound",
        "sound",
        "value",
        "point",
        "method",
        "status",
        "seconds",
        "minimises",
        "estimate",
        "extracted",
    }


@pytest.mark.parametrize(
    ("kind", "text", "line"),
    [
        ("maxcut", "3 2\n1 2 1\n2 x 1\n", 3),
        ("maxcut", "3 1\n1 4 1\n", 2),
        ("bqp", "3 2\n1 2 1\n", 2),
        ("json", '{\n"n": }', 2),
    ],
)
def test_a_malformed_problem_names_its_line(cli, tmp_path, kind, text, line):
    (tmp_path / "p").write_text(text)
    assert f"p, line {line}:" in cli.refused("pop", tmp_path / "p", "--format", kind)
