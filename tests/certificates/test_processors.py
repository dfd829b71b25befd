"""A certificate checks on any processor, however its BLAS rounds."""

import json
import os
import platform
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify import Box
from nnverify.arithmetic.floats import FLOATS
from nnverify.arithmetic.rounding import Interval
from nnverify.certificates.archive import read_archive
from nnverify.certificates.saving import write_archive
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine
from nnverify.network.nodes.relu import RELU
from nnverify.network.nodes.smooth.elementary import Cos
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.exact import Rationals
from nnverify.proof.retries import AsRounded, BestOfSlopes
from tests.certificates.stored import STORED, subject_of
from tests.oracles import network_of

SCRIPT = """
import json, sys, nnverify, threadpoolctl
reasons = {path: nnverify.check(path, model).reason for path, model in json.loads(sys.argv[1])}
kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()} - {None}
print(json.dumps([sorted(kernels), {path: reason for path, reason in reasons.items() if reason}]))
"""
OLDEST_KERNEL = {"x86_64": "Prescott", "AMD64": "Prescott", "aarch64": "ARMV8", "arm64": "ARMV8"}


def checked_with(kernel, pairs):
    """The kernels that ran, and the reasons of rejections. With no kernel, OpenBLAS picks the processor's best."""
    variables = {name: value for name, value in os.environ.items() if name != "OPENBLAS_CORETYPE"}
    variables |= {"OPENBLAS_CORETYPE": kernel} if kernel else {}
    command = [sys.executable, "-c", SCRIPT, json.dumps(pairs, default=str)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("kernel", [None, OLDEST_KERNEL.get(platform.machine())], ids=["newest", "oldest"])
def test_all_stored_certificates_and_a_new_one_check_with_two_kinds_of_kernel(kernel, tmp_path):
    paths = [*STORED.glob("format-*/*.cert"), *STORED.glob("processors/*.cert")]
    pooled = STORED / "processors/even-ranges.onnx"
    grey = [Box.around(np.full(36, 0.4), radius) for radius in np.linspace(0.002, 0.05, 40)]
    nnverify.bounds(pooled, grey, affine=True, jobs=1).save(tmp_path / "new.cert")
    kernels, rejected = checked_with(
        kernel, [(tmp_path / "new.cert", pooled), *((path, subject_of(path)) for path in paths)]
    )
    assert rejected == {}
    assert kernel != "Prescott" or set(kernels) <= {"Prescott", "Katmai"}


def test_a_bound_of_pop_near_zero_survives_other_rounding(tmp_path):
    """Its terms cancel, so the last bits of a multiplier move it by more than the room of its claim."""
    x, random = nnverify.pop.variables(4, lower=-3, upper=5), np.random.default_rng(0)
    problem = nnverify.pop.minimize(((x * x - 1) ** 2).sum() + (x.sum() - 4) ** 2)
    result = nnverify.pop.solve(problem, nnverify.pop.Lasserre(2))
    result.save(tmp_path / "c")
    fields = read_archive(tmp_path / "c")[1]
    proof = fields["proof"].get("inside", fields["proof"])
    multipliers = proof["multipliers"]
    for _ in range(10):
        proof["multipliers"] = np.nextafter(multipliers, random.choice([-np.inf, np.inf], len(multipliers)))
        write_archive(tmp_path / "c", fields)
        assert nnverify.check(tmp_path / "c", problem).reason == ""
    assert -1e-4 < result.bound <= 0


def bound_on_even_range(activation, slip, arithmetic):
    """Of -activation(x) - x / 4, where another machine has moved the upper end of [-4, 4] by the slip."""
    hidden = Affine({0: Interval(np.eye(1))}, Interval(np.zeros(1)), activation=activation)
    last = Affine({0: Interval(-np.eye(1) / 4), 1: Interval(-np.eye(1))}, Interval(np.zeros(1)))
    bounds = NeuronBounds.of([hidden, last], Domain(np.array([-4.0]), np.array([4.0])), arithmetic)
    bounds.upper[0] *= 1 + slip
    return bounds.maximum(last)[0]


@pytest.mark.parametrize("activation", [RELU, Cos()], ids=lambda activation: activation.name)
def test_rounding_does_not_pick_the_line_of_an_even_range(activation):
    found = [bound_on_even_range(activation, slip, FLOATS) for slip in np.arange(-4, 5) * 2.0**-52]
    assert np.ptp(found) < 1e-9


def test_a_retry_finds_either_line_that_an_earlier_format_may_rest_on():
    slips = (-(2.0**-50), 2.0**-50)
    assert [bound_on_even_range(RELU, slip, AsRounded(FLOATS)) for slip in slips] == pytest.approx([1, 5])
    for arithmetic in (FLOATS, Rationals()):
        assert [bound_on_even_range(RELU, slip, BestOfSlopes(arithmetic)) for slip in slips] == pytest.approx([1, 1])


def test_the_lean_allowance_of_an_ellipsoid_holds_in_exact_arithmetic(monkeypatch):
    monkeypatch.setattr("nnverify.certificates.check.FLOATS", BestOfSlopes(Rationals()))
    assert nnverify.check(STORED / "format-2/lipschitz-gates.cert", STORED / "format-2/model.onnx").reason == ""


def test_a_witness_stays_one_where_the_runtime_rounds_the_other_way(tmp_path):
    network = network_of([([[1.0]], [0.0])])
    spec = "(declare-const X_0 Real) (declare-const Y_0 Real) (assert (<= 0 X_0 1)) (assert (>= Y_0 0.99999999))"
    nnverify.verify(network, spec).save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", replace(network, original=lambda points: points - 1e-7))
    assert not nnverify.check(tmp_path / "c", replace(network, original=lambda points: points - 0.1))


def test_a_module_whose_hash_depends_on_blas_is_judged_by_the_proof(tmp_path):
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 1))
    folded, other = (nn.Sequential(nn.Linear(3, 3), plain) for _ in range(2))
    for name, module in (("plain", plain), ("folded", folded)):
        nnverify.lipschitz(module).save(tmp_path / name)
        write_archive(tmp_path / name, read_archive(tmp_path / name)[1] | {"model": "0" * 64})
    assert "another SHA-256" in nnverify.check(tmp_path / "folded", folded).notices[-1]
    for name, module in (("plain", plain), ("folded", other)):
        assert "is for the model with SHA-256" in nnverify.check(tmp_path / name, module).reason
