"""When the kernels are compiled and loaded, and that they run on other processors."""

import os
import platform
import subprocess
import sys

import pytest

from tests.conftest import ROOT

# The products of a convolution and of a dense layer, as the CROWN kernel and NumPy find them.
SCRIPT = """
import numpy as np, nnverify
from nnverify.proof import crown
network = nnverify.load("models/mnist_lenet5.onnx")
domain = nnverify.Box.around(np.random.default_rng(0).random(784), 0.01).outer
compiled = crown.NeuronBounds.of(network.layers, domain).upper[-1]
crown.suits_kernel = lambda layers: False
np.testing.assert_allclose(compiled, crown.NeuronBounds.of(network.layers, domain).upper[-1], atol=1e-7)
"""


def started(script, **variables):
    command, environment = [sys.executable, "-c", script], os.environ | variables
    return subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True)


def stderr_of(process):
    text = process.communicate()[1]
    assert process.returncode == 0, text
    return text


def test_processes_compile_once_between_them_even_without_a_home_or_wide_vectors(tmp_path):
    (tmp_path / "no folder").touch()
    variables = {"XDG_CACHE_HOME": str(tmp_path / "no folder"), "TMPDIR": str(tmp_path)}
    variables |= {"NUMBA_CPU_NAME": "generic"} if platform.machine() == "x86_64" else {}
    texts = [stderr_of(process) for process in [started(SCRIPT, **variables) for _ in range(2)]]
    assert sorted(text.count("compiling the kernels") for text in texts) == [0, 1]
    assert list(tmp_path.glob("nnverify-*/**/*.nbc")) and not list((ROOT / "nnverify").rglob("*.nbc"))


@pytest.mark.parametrize(
    "call",
    [
        "nnverify.lipschitz('models/mnist_small.onnx', output=0, method='product')",
        "nnverify.check('tests/stored/format-5/certify.cert', 'tests/stored/format-5/model.onnx')",
    ],
)
def test_a_call_that_needs_no_kernel_does_not_import_numba(call):
    assert stderr_of(started(f"import sys, nnverify; {call}; assert 'numba' not in sys.modules")) == ""
