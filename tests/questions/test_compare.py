import csv
import json
import shutil

import numpy as np
import pytest

import nnverify
from nnverify import InputError
from tests.conftest import ROOT
from tests.oracles import network_of, random_weights

POINTS = np.random.default_rng(0).random((24, 64))
WEIGHTS = random_weights([64, 8, 3], 0)
LABELS = network_of(WEIGHTS)(POINTS).argmax(axis=1)
RADII = [0.003, 0.02]


def run(folder, shift=0.0, inputs=POINTS, **options):
    """Certify a network whose last biases are moved by `shift`, which helps one class and harms another."""
    (*hidden, (matrix, bias)), options = WEIGHTS, {"eps": RADII, "jobs": 1, "method": "linear"} | options
    result = nnverify.certify(
        network_of([*hidden, (matrix, bias + shift * np.array([1, 0, -1]))]), inputs, LABELS, **options
    )
    result.save(folder)
    return result


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return folder, run(folder / "a"), run(folder / "b", shift=-0.15)


def certified(result, radius):
    return {row for row, verdict in enumerate(result.verdicts(radius)) if verdict == "certified"}


def test_the_changes_are_those_between_the_verdicts(runs, tmp_path, cli):
    folder, first, second = runs
    found = nnverify.compare(folder / "a", folder / "b", out=tmp_path)
    for radius in RADII:
        before, after = certified(first, radius), certified(second, radius)
        assert (found.lost(radius), found.gained(radius)) == (sorted(before - after), sorted(after - before))
    assert found.lost() and found.gained() and nnverify.compare(folder / "b", folder / "a").gained() == found.lost()
    with (tmp_path / "changes.csv").open() as stream:
        assert [int(row["index"]) for row in csv.DictReader(stream)] == sorted(found.lost() + found.gained())
    assert {path.stem for path in (tmp_path / "figures").glob("*.png")} == {"accuracy", "lost", "gained"}
    assert np.array_equal(found.first.certified_input(found.lost()[0]), POINTS[found.lost()[0]])
    assert cli.json("compare", folder / "a", folder / "b")["summary"] == found.summary


@pytest.mark.parametrize(
    "options, named",
    [
        ({"inputs": POINTS / 2}, "the data"),
        ({"eps": 0.003}, "the radii"),
        ({"norm": 2}, r"the norm \(inf and 2\)"),
        ({"clip": (0, 1)}, "the clip"),
        ({"eps_scale": np.arange(64) / 64}, "the features"),
    ],
)
def test_another_question_is_refused_by_name(runs, tmp_path, options, named):
    run(tmp_path, **options)
    with pytest.raises(InputError, match=named):
        nnverify.compare(runs[0] / "a", tmp_path)


def test_the_normalisation_and_the_effort_may_differ(runs, tmp_path):
    run(tmp_path, mean=0.01, std=1.0, method="auto")
    assert "effort" in nnverify.compare(runs[0] / "a", tmp_path).notices[0]


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("run.json", None, "no run folder"),
        ("run.json", '{"format": 6}', "damaged"),
        ("summary.json", None, "unfinished"),
        ("summary.json", "[", "damaged"),
        ("results.jsonl", "", "unfinished"),
    ],
)
def test_a_folder_without_a_whole_run_is_refused(runs, tmp_path, cli, name, content, cause):
    file = shutil.copytree(runs[0] / "a", tmp_path / "a") / name
    file.unlink() if content is None else file.write_text(content)
    assert cause in cli("compare", runs[0] / "b", file.parent, status=2).stderr


def test_the_report_never_replaces_that_of_a_run(runs):
    with pytest.raises(InputError, match="another folder"):
        nnverify.compare(runs[0] / "a", runs[0] / "b", out=runs[0] / "a")


@pytest.mark.parametrize(
    "summary", sorted(ROOT.glob("tests/stored/format-*/r*/summary.json")), ids=lambda path: path.parts[-3]
)
def test_runs_of_every_format_are_compared(summary, tmp_path):
    found = nnverify.compare(summary.parent, summary.parent, out=tmp_path)
    assert [row["first"] for row in found.summary] == [
        row["certified"] for row in json.loads(summary.read_text())["summary"]
    ]
    assert not found.changes()
