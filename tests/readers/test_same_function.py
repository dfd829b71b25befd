"""A model is read as the function that its runtime computes, also where the test inputs of a load do not reach."""

import warnings

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import helper
from torch import nn

import nnverify
from nnverify.certificates.archive import read_archive
from nnverify.certificates.saving import write_archive
from nnverify.network.nodes.smooth.functions import CutSoftplus
from nnverify.readers.models import torch_operators
from nnverify.readers.models.from_onnx import onnx_operators
from tests.oracles import graph_model
from tests.properties import write_property


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def exported(folder, module, shape, dtype=torch.float32):
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module.eval(), (torch.zeros(1, *shape, dtype=dtype),), folder / "m.onnx", dynamo=False)
    return folder / "m.onnx"


VOLUME, IMAGE = (2, 4, 4, 4), (4, 10, 10)
OPERATORS = {
    "max pool 3d": (nn.MaxPool3d(2), VOLUME),
    "average pool 3d": (nn.AvgPool3d(2), VOLUME),
    "adaptive average 3d": (nn.AdaptiveAvgPool3d(2), VOLUME),
    "nearest 3d": (nn.Upsample(scale_factor=2), VOLUME),
    "trilinear": (nn.Upsample(scale_factor=2, mode="trilinear"), VOLUME),
    "adaptive max": (nn.AdaptiveMaxPool2d(2), IMAGE),
    "topk": (Applying(lambda x: x.topk(2).values), (6,)),
    "min": (Applying(lambda x: x.min(1).values), (6,)),
    "pixel shuffle": (nn.PixelShuffle(2), IMAGE),
    "pixel unshuffle": (nn.PixelUnshuffle(2), IMAGE),
    "repeat": (Applying(lambda x: x.repeat(1, 2)), (6,)),
    "nearest to 32": (nn.Upsample(size=32), (1, 28, 28)),
    **{f"nearest by {scale}": (nn.Upsample(scale_factor=scale), (1, 40)) for scale in (0.6, 1.2, 1.7, 2.2)},
    "bilinear to the same size": (nn.Upsample(scale_factor=1.1, mode="bilinear"), (1, 6, 6)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_both_readers_follow_their_runtimes(tmp_path, name):
    module, shape = OPERATORS[name]
    point = np.random.default_rng(1).standard_normal((1, *shape)).astype(np.float32)
    np.testing.assert_allclose(nnverify.load(module, shape)(point)[0], module(torch.tensor(point)).ravel(), atol=1e-5)
    session = onnxruntime.InferenceSession(path := exported(tmp_path, module, shape))
    (theirs,) = session.run(None, {session.get_inputs()[0].name: point})
    np.testing.assert_allclose(nnverify.load(path)(point)[0], theirs.ravel(), atol=1e-5)


def test_adaptive_max_pooling_with_uneven_bins():
    module, point = nn.AdaptiveMaxPool2d((3, 4)), torch.randn(1, 2, 7, 9)
    np.testing.assert_allclose(nnverify.load(module, (2, 7, 9))(point)[0], module(point).ravel())


def test_a_misreading_that_only_the_users_inputs_show_is_caught(tmp_path, monkeypatch):
    module = nn.Sequential(nn.Hardtanh(1e6, 2e6), Applying(lambda x: (x - 1e6).abs()))
    monkeypatch.setitem(torch_operators.OPERATORS, "abs", lambda builder, x: builder.multiply(x, 0.5))
    network, point = nnverify.load(module, (2,)), np.array([1.5e6, 1.2e6])
    spec = write_property(tmp_path, point - 1, point + 1, 2, "(assert (>= Y_0 4e5))")
    for ask in (
        lambda: nnverify.certify(network, point[None], [0], eps=1),
        lambda: nnverify.certify(network, point[None] / 1e6, [0], eps=1e-6, std=1e-6),
        lambda: nnverify.lipschitz(network, region=nnverify.Box.around(point, 1)),
        lambda: nnverify.verify(network, spec),
    ):
        with pytest.raises(nnverify.InputError, match=r"disagrees .* one of the inputs given"):
            ask()


def test_half_precision_does_not_hide_a_small_misreading(tmp_path, monkeypatch):
    module = Applying(torch.neg).half()
    module.unused = nn.Linear(1, 1).half()
    path = exported(tmp_path, module, (3,), torch.float16)
    nnverify.load(path), nnverify.load(module, (3,))
    monkeypatch.setattr(onnx_operators.sym, "negate", lambda x: onnx_operators.sym.multiply(x, -1.005))
    for model in (path, module):
        with pytest.raises(nnverify.InputError, match="disagrees"):
            nnverify.load(model, (3,))


@pytest.mark.parametrize("as_onnx", [False, True])
def test_softplus_is_its_input_above_the_threshold(tmp_path, as_onnx):
    module = nn.Sequential(nn.Linear(1, 1), nn.Softplus(1e-6)).double()
    module[0].weight.data[:], module[0].bias.data[:] = 1, 0
    if as_onnx:
        nodes = [
            helper.make_node("Mul", ["x", "beta"], ["z"]),
            helper.make_node("Softplus", ["z"], ["s"]),
            helper.make_node("Div", ["s", "beta"], ["d"]),
            helper.make_node("Greater", ["z", "threshold"], ["above"]),
            helper.make_node("Where", ["above", "x", "d"], ["y"]),
        ]
        constants = {"beta": np.array(2.0**-20), "threshold": np.array(20.0)}
        onnx.save(graph_model(nodes, constants, [1, 1]), module := tmp_path / "m.onnx")
    low = 20.1 * (2**20 if as_onnx else 1e6)
    spec = write_property(tmp_path, [low], [low + 1e4], 1, "(assert (<= Y_0 (+ X_0 0.001)))")
    assert nnverify.verify(module, spec, timeout=2, jobs=1).verdict != "unsat"


def test_the_enclosures_of_softplus_cover_its_jump():
    curve, random = CutSoftplus(20.0), np.random.default_rng(0)
    lower, upper = np.sort(20 + 1e-9 * random.standard_normal((2, 200)), axis=0)
    z = np.clip(20 + 1e-9 * random.standard_normal((50, 200)), lower, upper)
    values = torch.nn.functional.softplus(torch.tensor(z)).numpy()
    low, high = curve.values(lower, upper)
    assert np.all((low <= values) & (values <= high))
    for sign in (np.ones(200), -np.ones(200)):
        assert np.all(sign * (values - z) <= curve.heights(sign, sign, lower, upper))


def test_attention_without_dropout_is_not_called_random():
    assert nnverify.load(nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True), (4, 8)).output_size == 32
    with pytest.raises(nnverify.InputError, match="random"):
        nnverify.load(Applying(lambda x: nn.functional.dropout(x, 0.5, training=True)), (4,))


@pytest.mark.parametrize("rows, extra, output", [(2, "", "Y[1,1]"), (1, "", "Y [0, 1]"), (1, " initialized", "Y[0,1]")])
@pytest.mark.parametrize("level, verdict", [(2, "unsat"), (0.5, "sat")])
def test_spellings_of_vnnlib_2(tmp_path, rows, extra, output, level, verdict):
    onnx.save(graph_model([helper.make_node("Relu", ["x"], ["y"])], {}, ["batch", 2]), model := tmp_path / "m.onnx")
    tensors = f"(declare-input X real [{rows},2]{extra})(declare-output Y real [{rows},2])"
    box = "".join(f"(assert (>= X[{i},{j}] -1))(assert (<= X[{i},{j}] 1))" for i in range(rows) for j in range(2))
    (spec := tmp_path / "p.vnnlib").write_text(f"(declare-network f {tensors}){box}(assert (> {output} {level}))")
    result = nnverify.verify(model, spec, jobs=1)
    result.save(tmp_path / "c")
    assert result.verdict == verdict and nnverify.check(tmp_path / "c", model).accepted


def edited(path, change):
    fields = read_archive(path)[1]
    change(fields)
    write_archive(path, fields)
    return path


def test_check_prints_the_clip_that_narrows_a_radius(tmp_path):
    module, point = nn.Linear(2, 1).double(), np.full((1, 2), 0.5)
    nnverify.local_lipschitz(module, point, radius=0.0625, clip=None, jobs=1).save_certificate(tmp_path / "c")
    path = edited(tmp_path / "c", lambda fields: fields["statements"][0].update(radius=1e3, clip=[0.4375, 0.5625]))
    assert "radius 1000.0, clipped to [0.4375, 0.5625]" in nnverify.check(path, module, data=point).claims[-1]


def test_copies_of_an_input_count_once(tmp_path):
    module = nn.Linear(2, 5).double()
    nnverify.certify(module, np.full((5, 2), 0.5), eps=0.01, tolerance=1.0, jobs=1).save_certificate(tmp_path / "c")
    path = edited(tmp_path / "c", lambda fields: fields["claim"].update(labels=np.arange(5)))
    assert nnverify.check(path, module).claims[0].startswith("1 stored inputs")
