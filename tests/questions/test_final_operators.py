"""A question about a model that ends in Sigmoid, Tanh, Softmax or LogSoftmax is about its real outputs."""

import numpy as np
import onnxruntime
import pytest

import nnverify
from nnverify import Box, InputError
from tests.models import model_ending_in
from tests.properties import write_property

FINALS = ["Sigmoid", "Tanh", "Softmax", "LogSoftmax"]
GRID = np.linspace(-1, 1, 4001)[:, None]


def real_outputs(model, points):
    return onnxruntime.InferenceSession(model).run(None, {"x": points})[0]


@pytest.mark.parametrize("side", [">=", "<="])
@pytest.mark.parametrize("final", FINALS)
def test_verify_compares_the_real_output_with_a_number(tmp_path, final, side):
    model = model_ending_in(tmp_path, final)
    values = real_outputs(model, GRID)[:, 0]
    end, outward = (values.max(), 1) if side == ">=" else (values.min(), -1)
    for step, verdict in ((-1, "sat"), (-0.003, "sat"), (0.003, "unsat"), (1, "unsat")):
        level = end + outward * step
        spec = write_property(tmp_path, [-1], [1], 3, f"(assert ({side} Y_0 {level}))")
        result = nnverify.verify(model, spec, timeout=30)
        assert result.verdict == verdict
        if verdict == "sat":
            assert outward * (real_outputs(model, result.witness[None])[0, 0] - level) >= 0
        result.save(tmp_path / "c")
        assert nnverify.check(tmp_path / "c", model, property=spec).reason == ""


@pytest.mark.parametrize("final", FINALS)
def test_verify_compares_two_real_outputs(tmp_path, final):
    model = model_ending_in(tmp_path, final)
    outputs = real_outputs(model, GRID[2500:])
    for first, second in ((1, 0), (2, 0)):
        spec = write_property(tmp_path, [0.25], [1], 3, f"(assert (>= Y_{first} Y_{second}))")
        assert nnverify.verify(model, spec).verdict == (
            "sat" if np.any(outputs[:, first] >= outputs[:, second]) else "unsat"
        )


@pytest.mark.parametrize("final", FINALS)
@pytest.mark.parametrize(("formula", "weights"), [("(+ Y_0 Y_1)", [1, 1, 0]), ("(- Y_0 Y_2)", [1, 0, -1])])
def test_any_sum_of_real_outputs_is_decided(tmp_path, final, formula, weights):
    model = model_ending_in(tmp_path, final)
    peak = (real_outputs(model, GRID) @ weights).max()
    for room, verdict in ((0.01, "unsat"), (-0.01, "sat")):
        result = nnverify.verify(
            model, write_property(tmp_path, [-1], [1], 3, f"(assert (>= {formula} {peak + room}))")
        )
        result.save(tmp_path / "c")
        assert result.verdict == verdict and nnverify.check(tmp_path / "c", model)


def test_certify_refuses_a_softmax_along_the_batch(tmp_path):
    with pytest.raises(InputError, match="axis"):
        nnverify.certify(model_ending_in(tmp_path, "Softmax", axis=0), np.zeros((1, 1)), [0], eps=0.1)


@pytest.mark.parametrize("final", FINALS)
def test_lipschitz_after_the_final_operator(tmp_path, final):
    model = model_ending_in(tmp_path, final)
    steepest = np.abs(np.diff(real_outputs(model, GRID), axis=0) / np.diff(GRID, axis=0)).max(axis=0)
    result = nnverify.lipschitz(model, after_final=True, region=Box([-1], [1]))
    for bound, slope in zip(result, steepest, strict=True):
        assert bound.target.endswith(f"after {final}") and bound.before is None
        assert 0.5 * slope <= bound.lower <= 1.01 * slope and slope <= bound.upper
    result.save(tmp_path / "c")
    assert all(f"after {final}" in claim for claim in nnverify.check(tmp_path / "c", model).claims[-3:])


def test_a_bound_on_the_scores_says_so_everywhere(cli, tmp_path):
    model = model_ending_in(tmp_path, "Sigmoid")
    (bound,) = cli.json("lipschitz", model, "--output", 0, "--certificate", tmp_path / "c")["bounds"]
    assert (bound["target"], bound["before"]) == ("output 0 before Sigmoid", "Sigmoid")
    assert "output 0 before Sigmoid" in cli("check", tmp_path / "c", "--model", model).stdout
    assert nnverify.lipschitz(model)[0].before == "Sigmoid"
