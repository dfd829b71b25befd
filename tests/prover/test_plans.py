"""Which steps a question gets, and in which order."""

import logging
import re
from types import SimpleNamespace

import numpy as np
import pytest

import nnverify
from nnverify.deadlines import Deadline
from nnverify.prover.runner import PlanStep, followed
from tests.oracles import exact_maximum, network_of, random_weights, save_onnx
from tests.properties import write_property

LINE = re.compile(r"(.+): ([a-z0-9 ]+), [\d.]+ s: about (\S+) -> (\S+); attained \S+")


@pytest.fixture
def steps(caplog):
    caplog.set_level(logging.INFO, "nnverify")
    return lambda: [LINE.fullmatch(message).groups() for message in caplog.messages]


def test_the_runner_leaves_out_what_does_not_apply_or_comes_too_late():
    subjects = [SimpleNamespace(title=title) for title in "ab"]
    plan = [
        PlanStep("first", lambda *_: None),
        PlanStep("second", lambda *_: "fuller", applies=lambda subject, _: subject.title == "b"),
        PlanStep("last", lambda *_: None, outlasts_deadline=True),
    ]
    for seconds, expected in ((None, "a first, b first, b fuller, a last, b last"), (0, "a last, b last")):
        taken = followed(plan, lambda step: subjects, Deadline(seconds))
        assert ", ".join(f"{one.subject.title} {one.name}" for one in taken) == expected


@pytest.mark.parametrize(
    "sizes, region, expected",
    [
        ([3, 4, 1], None, "absolute product, shor"),
        ([4, 6, 6, 1], 1.0, "absolute product, shor, steep inputs, compact hr2, branch and bound"),
        ([100, 200, 1], None, "absolute product, shor, steep inputs, branch and bound"),
    ],
)
def test_the_steps_of_lipschitz_follow_the_size(steps, sizes, region, expected):
    box = region and nnverify.Box.around(np.zeros(sizes[0]), region)
    nnverify.lipschitz(network_of(random_weights(sizes, 1)), region=box)
    assert ", ".join(name for _, name, _, _ in steps()) == expected
    assert all(float(after) <= float(before) for _, _, before, after in steps())


def test_each_radius_gets_the_cheap_steps_before_any_gets_a_dear_one(steps):
    network, point = network_of(random_weights([8, 30, 30, 3], 0)), np.zeros((1, 8))
    result = nnverify.certify(network, point, network(point).argmax(1), eps=np.geomspace(0.01, 1, 40), method="auto")
    names = [name for _, name, _, _ in steps()]
    assert "linear" not in names[names.index("range cuts") :] and result.verdicts(0.01) == ["certified"]


def test_verbose_shows_the_steps_and_leaves_the_result_alone(tmp_path, cli):
    weights = random_weights([6, 12, 12, 1], 0)
    level = exact_maximum(weights, -np.ones(6), np.ones(6), [1.0]) + 0.01
    files = (
        save_onnx(tmp_path / "m.onnx", weights),
        write_property(tmp_path, [-1] * 6, [1] * 6, 1, f"(assert (>= Y_0 {level}))"),
    )
    done = cli("verify", *files, "--verbose")
    lines = [LINE.fullmatch(line) for line in done.stderr.splitlines()]
    assert done.stdout == "unsat\n" and lines[0][2] == "intervals" and float(lines[0][4]) > 0 > float(lines[-1][4])
    assert cli("verify", *files).stderr == ""
