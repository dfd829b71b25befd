"""A model is read, replayed and answered for as its user runs it."""

import ctypes
import ctypes.util
import platform
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import onnxruntime
import pytest
import torch
from onnx.helper import make_node
from torch import nn

import nnverify
from nnverify import Box, InputError
from nnverify.network.domain import Domain
from nnverify.proof.crown import NeuronBounds
from tests.oracles import graph_model, network_of, random_weights, save_onnx

WEIGHTS = random_weights([2, 4, 2], 0)
SQUARE = Box([0, 0], [1, 1])


@contextmanager
def flushing():
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush subnormal numbers")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def test_nothing_is_read_proved_or_checked_while_subnormal_numbers_are_flushed(tmp_path):
    network, (x,) = network_of(WEIGHTS), nnverify.pop.variables(1, lower=0, upper=1)
    nnverify.lipschitz(network).save(tmp_path / "c")
    problem = nnverify.pop.minimize(x * x)
    spec = "(declare-const X_0 Real) (declare-const X_1 Real) (assert (<= 0 X_0 1)) (assert (<= 0 X_1 1))"
    for call in (
        lambda: nnverify.load(nn.Linear(1, 1)),
        lambda: nnverify.bounds(network, SQUARE, jobs=1),
        lambda: nnverify.jacobian(network, SQUARE),
        lambda: nnverify.lipschitz(network),
        lambda: nnverify.certify(network, np.zeros((1, 2)), [0], eps=0.1, jobs=1),
        lambda: nnverify.verify(network, spec, timeout=5),
        lambda: nnverify.pop.solve(problem),
        lambda: nnverify.check(tmp_path / "c", network),
    ):
        with flushing(), pytest.raises(InputError, match="flushes subnormal numbers"):
            call()
    assert nnverify.check(tmp_path / "c", network)


def test_each_thread_tests_its_own_mode():
    def prove():
        with flushing():
            NeuronBounds.of(network_of(WEIGHTS).layers, Domain(np.zeros(2), np.ones(2)))

    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="flushes subnormal numbers"):
        pool.submit(prove).result()


@pytest.mark.skipif((platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="the modes' numbers differ")
@pytest.mark.parametrize("mode", [0x400, 0x800, 0xC00], ids=["down", "up", "toward zero"])
def test_another_mode_of_rounding_is_refused(mode):
    library, network = ctypes.CDLL(ctypes.util.find_library("m")), network_of(WEIGHTS)
    with pytest.raises(InputError, match="does not round to nearest"):
        library.fesetround(mode)
        try:
            nnverify.lipschitz(network)
        finally:
            library.fesetround(0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_replayed_as_it_is(dtype):
    torch.manual_seed(0)
    module, points = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 2)).to(dtype), torch.randn(5, 3).to(dtype)
    network = nnverify.load(module)
    theirs = torch.cat([module(point[None]) for point in points]).detach().double()
    assert np.array_equal(network.real_outputs(points.double().numpy()), theirs)
    assert f"computes in {str(dtype).removeprefix('torch.')}," in network.notices[0]


def test_a_file_of_half_precision_says_so(tmp_path):
    assert "computes in float16" in nnverify.load(save_onnx(tmp_path / "m.onnx", WEIGHTS, np.float16)).notices[0]


@pytest.mark.parametrize(("dtype", "unseen"), [(torch.float16, 1.0002), (torch.bfloat16, 1.002)])
def test_a_witness_holds_for_the_module_itself(dtype, unseen, tmp_path):
    module = nn.Linear(1, 2).to(dtype)
    module.weight.data, module.bias.data = torch.tensor([[0], [1]], dtype=dtype), torch.tensor([1, 0], dtype=dtype)
    spec = """(declare-const X_0 Real) (declare-const Y_0 Real) (declare-const Y_1 Real)
    (assert (>= X_0 0.5)) (assert (<= X_0 {})) (assert (> Y_1 Y_0))"""
    assert nnverify.verify(module, spec.format(unseen), timeout=2, jobs=1).verdict in ("unknown", "timeout")
    (witness,) = nnverify.verify(module, spec.format(1.03), jobs=1).witness
    assert module(torch.tensor([[witness]], dtype=dtype)).diff().item() > 0
    for _ in range(2):  # the second call reads the run's folder
        result = nnverify.certify(module, [[0.9]], [0], eps=[unseen - 0.9, 0.13], jobs=1, out=tmp_path / "run")
        assert (result.verdicts(unseen - 0.9), result.verdicts(0.13)) == (["undecided"], ["falsified"])
        assert module(torch.tensor(result.counterexamples[0]).to(dtype)).diff().item() > 0


def test_quantised_weights_are_replayed_in_the_default_session():
    random = np.random.default_rng(1)
    stored = {"q": random.integers(-99, 99, (32, 3), np.int8), "s": np.full(3, 0.02), "z": np.zeros(3, np.int8)}
    nodes = [make_node("DequantizeLinear", ["q", "s", "z"], ["w"], axis=1), make_node("MatMul", ["x", "w"], ["y"])]
    model, point = graph_model(nodes, stored, [1, 32]), random.standard_normal((1, 32), np.float32)
    network = nnverify.load(model)
    (theirs,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": point})
    assert np.array_equal(network.real_outputs(point), theirs)
    np.testing.assert_allclose(network(point), point @ (0.02 * stored["q"]), atol=1e-4)
    differs = not np.allclose(network(point), theirs, atol=1e-4)  # it depends on onnxruntime's version
    assert any("default session" in notice for notice in network.notices) == differs


class Viewing(nn.Module):
    def __init__(self, mixes_rows=False):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 3), nn.Softmax(1))
        self.mixes_rows = mixes_rows

    def forward(self, x, shift=0):
        return self.body((x - x.mean(0) if self.mixes_rows else x).view(x.size(0), -1) + shift)


@pytest.mark.parametrize(("batch", "is_open"), [(1, False), (4, False), (4, True)])
def test_an_exported_program(batch, is_open):
    module, points = Viewing().eval(), torch.randn(5, 2, 3)
    shapes = ({0: torch.export.Dim("batch")},) if is_open else None
    program = torch.export.export(module, (torch.randn(batch, 2, 3),), dynamic_shapes=shapes)
    network = nnverify.load(program)
    assert nnverify.certify(program, points, module(points).argmax(1), eps=1e-5, jobs=1).ratio() == 1
    assert network.input_shape == (2, 3) and network.final.name == "Softmax"
    np.testing.assert_allclose(network(points), module(points).detach(), atol=1e-6)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.LSTM(3, 2, batch_first=True)

    def forward(self, x):
        return self.cell(x.float())[0][:, -1]


@pytest.mark.filterwarnings("ignore:The tensor attributes")  # of the export
def test_an_exported_recurrent_layer_is_read_for_one_row():
    module, points = Recurrent(), torch.randn(4, 2, 3)
    network = nnverify.load(torch.export.export(module, (points,)).module())
    assert network.notices == ()
    np.testing.assert_allclose(network(points), module(points).detach(), atol=1e-6)


def test_exported_programs_of_other_inputs():
    module, mixing, x, shift = Viewing().eval(), Viewing(True).eval(), torch.randn(2, 2, 3), torch.randn(2, 6)
    network = nnverify.load(torch.export.export(module, (x,), {"shift": shift}).module())
    np.testing.assert_allclose(network(torch.cat([x.flatten(1), shift], 1)), module(x, shift).detach(), atol=1e-6)
    network = nnverify.load(torch.export.export(mixing, (x,)).module())
    np.testing.assert_allclose(network(x[None])[0], mixing(x).detach().ravel(), atol=1e-6)
    assert "whole input tensor" in network.notices[-1]
    network = nnverify.load(torch.export.export(module.body[0], (shift[0],)).module())
    np.testing.assert_allclose(network(shift), module.body[0](shift).detach(), atol=1e-6)
    with pytest.raises(InputError, match="random"):
        nnverify.load(torch.export.export(nn.Dropout(), (shift,)).module())


@pytest.mark.parametrize("unused", ["0,", "This line extraneous", "nothing to read here,"])
def test_the_unused_line_of_an_nnet_file(unused, tmp_path):
    head = ["// ours", "2, 1, 1, 3,", "1, 3, 1,", unused, "-6.55e4,", "6.55e4,", "0,0,", "1,1,"]
    rows = ["1.5,", "-1,", "0.5,", "0.25,", "0.5,", "-0.125,", "-2,1,0.5,", "0.75,"]
    (tmp_path / "m.nnet").write_text("\n".join([*head, *rows]))
    assert nnverify.load(tmp_path / "m.nnet")([[1], [-1]]).ravel() == pytest.approx([-2.5625, 2.25])


def test_a_witness_is_written_in_the_syntax_of_its_property(tmp_path, cli):
    model, spec = save_onnx(tmp_path / "m.onnx", [(2 * np.eye(2), np.zeros(2))]), tmp_path / "p.vnnlib"
    spec.write_text("""(vnnlib-version <2.0>)
    (declare-network f (declare-input A float32 [1,2]) (declare-output B Real [1,2]))
    (declare-network g (equal-to f) (declare-input C Real [2]) (declare-output D Real [2]))
    (assert (and (== A[0,0] 0.5) (== A[0,1] -1) (== C[0] 3) (== C[1] 0.25) (>= B[0,0] 0)))""")
    tensors = ["A float32 [1,2]\n0.5\n-1.0", "B Real [1,2]\n1.0\n-2.0", "C Real [2]\n3.0\n0.25", "D Real [2]\n6.0\n0.5"]
    for _ in range(2):  # the second run replaces the result of the first
        printed = cli("verify", model, spec, "--result", tmp_path / "r").stdout
        assert printed == (tmp_path / "r").read_text() == "\n".join(["sat", *tensors, ""])
