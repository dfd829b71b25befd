"""A quadratic problem in JSON is checked against its schema, and a fault is named with its place."""

import json
import math

import pytest

from nnverify import InputError
from nnverify.readers.problems.qcqp import read_qcqp

PROBLEM = {"domain": "box01", "sense": "minimize", "objective": {"lin": [1, 2], "quad": [[1.0, 2, -3]]}}


def test_an_infinite_end_is_no_constraint(cli, tmp_path):
    constraint = {"name": 7, "quad": None, "lin": [1, 1], "lo": 1.5, "hi": math.inf}
    document = PROBLEM | {"comment": "any", "objective": {"lin": [1, 2]}, "constraints": [constraint]}
    (tmp_path / "p.json").write_text(json.dumps(document))
    assert cli.json("pop", tmp_path / "p.json", "--format", "json")["bound"] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sense": "min"}, "minimize or maximize"),
        ({"n": True}, r"\$\.n"),
        ({"n": 3}, '"lin" must be 3'),
        ({"lower": [0]}, '"lower" must be a list of 2'),
        ({"objective": {"lin": [1, math.nan]}}, r"objective\.lin\[1\]"),
        ({"objective": {"lin": [1, 10**400]}}, r"objective\.lin\[1\]"),
        ({"objective": {"lin": [1, 2], "quad": [[1, 3, 1]]}}, "indices from 1 to 2"),
        ({"constraints": [{"lin": [1, 1], "low": 0}]}, r"unknown field `low`.*constraints\[0\]"),
        ({"constraints": [{"lin": [1, 1], "lo": math.inf}]}, 'constraint 1: "lo"'),
    ],
)
def test_a_fault_is_named(tmp_path, change, message):
    (tmp_path / "p.json").write_text(json.dumps(PROBLEM | change))
    with pytest.raises(InputError, match=rf"p\.json: .*{message}"):
        read_qcqp(tmp_path / "p.json")
