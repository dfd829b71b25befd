"""Which steps a question gets, and in which order."""

import logging
import re
from types import SimpleNamespace

import numpy as np
import pytest

import nnverify
from nnverify.deadlines import Deadline
from nnverify.prover.runner import Order, PlanStep, StepOutcome, run_on_queries, run_plan
from tests.oracles import exact_maximum, network_of, random_weights, save_onnx
from tests.properties import write_property

LINE = re.compile(r"(.+): ([-A-Za-z0-9 ]+), [\d.]+ s: about (\S+) -> (\S+); attained \S+")


@pytest.fixture
def steps(caplog):
    caplog.set_level(logging.INFO, "nnverify")
    # Other modules log too, such as the first use of the kernels.
    return lambda: [LINE.fullmatch(text).groups() for name, _, text in caplog.record_tuples if name.endswith("runner")]


class Toy(SimpleNamespace):
    """A stand-in for a query, which is open until a step proves it or finds a witness."""

    witness, is_proved, attained = None, False, 0.0
    is_done = property(lambda self: self.is_proved or self.witness is not None)
    open = property(lambda self: [] if self.is_done else [self])


def test_the_runner_leaves_out_what_does_not_apply_or_comes_too_late():
    subjects = [Toy(title=title) for title in "ab"]
    plan = [
        PlanStep("first", lambda *_: None),
        PlanStep("second", lambda *_: StepOutcome("fuller"), applies=lambda subject, _: subject.title == "b"),
        PlanStep("last", lambda *_: None, outlasts_deadline=True),
    ]
    for seconds, expected in ((None, "a first, b first, b fuller, a last, b last"), (0, "a last, b last")):
        steps = run_on_queries(plan, range(2), subjects.__getitem__, Deadline(seconds))
        assert ", ".join(f"{taken.subject.title} {taken.name}" for _, taken in steps) == expected


@pytest.mark.parametrize(
    "order, visited, left",
    [
        (Order.LIKELIEST_FIRST, [5, 4, 3, 2, 1, 0], [2, 3]),
        (Order.ALL, [0, 1, 2, 3, 4], [2, 3]),
        (Order.RISING, [0, 1, 2], [2, 3, 4, 5]),
        (Order.FALLING, [5, 4, 3, 2, 1], [2, 3]),
        (Order.WHILE_FALSIFIED, [5, 4, 3], [0, 1, 2, 3]),
    ],
)
def test_a_step_takes_the_queries_in_its_order(order, visited, left):
    def decide(query, deadline):
        query.is_proved, query.witness = query.attained < 2, "found" if query.attained > 3 else None

    def query_at(number):
        made.append(number)
        return Toy(attained=number)

    look = PlanStep("look", lambda *_: None, order=order if order is Order.LIKELIEST_FIRST else Order.ALL)
    made, plan = [], [PlanStep("decide", decide, order=order), look]
    steps = list(run_on_queries(plan, range(6), query_at, Deadline()))
    assert [number for number, taken in steps if taken.name == "decide"] == visited
    assert sorted(number for number, taken in steps if taken.name == "look") == left
    assert sorted(made) == sorted({*visited, *left})


def test_the_plan_goes_on_with_a_successor():
    seen, successor = [], Toy(title="rewritten")
    plan = [
        PlanStep("rewrite", lambda *_: StepOutcome(successor=successor)),
        PlanStep("look", lambda subject, _: seen.append(subject.title)),
    ]
    run_plan(plan, Toy(title="first"), Deadline())
    list(run_on_queries(plan, [0], lambda number: Toy(title="first"), Deadline()))
    assert seen == ["rewritten"] * 2


@pytest.mark.parametrize(
    "sizes, region, expected",
    [
        ([3, 4, 1], None, "absolute product, shor"),
        (
            [4, 6, 6, 1],
            1.0,
            "linear ranges, absolute product, stable neurons, shor, steep inputs, tighter ranges, enumeration",
        ),
        ([100, 200, 1], None, "absolute product, shor, steep inputs, branch and bound"),
    ],
)
def test_the_steps_of_lipschitz_follow_the_size(steps, sizes, region, expected):
    box = region and nnverify.Box.around(np.zeros(sizes[0]), region)
    nnverify.lipschitz(network_of(random_weights(sizes, 1)), region=box)
    assert ", ".join(name for _, name, _, _ in steps()) == f"first bound, first slope, {expected}"
    assert all(float(after) <= float(before) for _, _, before, after in steps())


def test_each_radius_gets_the_cheap_steps_before_any_gets_a_dear_one(steps):
    network, point = network_of(random_weights([8, 30, 30, 3], 0)), np.zeros((1, 8))
    result = nnverify.certify(network, point, network(point).argmax(1), eps=np.geomspace(0.01, 1, 40), method="auto")
    names = [name for _, name, _, _ in steps()]
    assert "CROWN" not in names[names.index("range cuts") :] and result.verdicts(0.01) == ["certified"]


def test_verbose_shows_the_steps_and_leaves_the_result_alone(tmp_path, cli):
    weights = random_weights([6, 12, 12, 1], 0)
    level = exact_maximum(weights, -np.ones(6), np.ones(6), [1.0]) + 0.01
    files = (
        save_onnx(tmp_path / "m.onnx", weights),
        write_property(tmp_path, [-1] * 6, [1] * 6, 1, f"(assert (>= Y_0 {level}))"),
    )
    done = cli("verify", *files, "--verbose")
    lines = [LINE.fullmatch(line) for line in done.stderr.splitlines()]
    assert done.stdout == "unsat\n" and lines[0][2] == "IBP" and float(lines[0][4]) > 0 > float(lines[-1][4])
    assert cli("verify", *files).stderr == ""
