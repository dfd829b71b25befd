"""The command `lipschitz` and its two functions take the same options, and give the same bounds."""

import json

import numpy as np
import pytest

import nnverify
from tests.oracles import random_weights, save_onnx

POINT = np.array([0.3, 0.6])


@pytest.fixture
def files(tmp_path):
    np.save(tmp_path / "x.npy", POINT)
    return save_onnx(tmp_path / "m.onnx", random_weights([2, 8, 1], 0)), tmp_path / "x.npy"


def test_lipschitz_takes_jobs(files, cli):
    model, centre = files
    printed = json.loads(cli("lipschitz", model, "--center", centre, "--radius", 0.1, "--jobs", 1, "--json").stdout)
    found = nnverify.lipschitz(model, region=nnverify.Box.around(POINT, 0.1), jobs=1)
    assert printed["bounds"][0]["upper"] == pytest.approx(found.upper)
    with pytest.raises(nnverify.InputError, match="at least one job"):
        nnverify.lipschitz(model, jobs=0)


def test_local_lipschitz_takes_presolve(files, cli, tmp_path):
    model, centre = files
    flags = "--center", centre, "--radius", "0.01,0.02", "--method", "shor", "--no-presolve", "--jobs", 1, "--json"
    printed = json.loads(cli("lipschitz", model, *flags).stdout)
    options = {"radius": [0.01, 0.02], "method": "shor", "jobs": 1, "out": tmp_path / "run"}
    found = nnverify.local_lipschitz(model, POINT[None], presolve=False, **options)
    np.testing.assert_allclose(printed["upper"], found.upper)
    with pytest.raises(nnverify.InputError, match="differs in method"):
        nnverify.local_lipschitz(model, POINT[None], **options)
