"""Input is read as what it is, or refused. It is never taken for something else."""

import numpy as np
import onnx
import pytest
import torch
from onnx import helper
from scipy import io, sparse
from torch import nn

import nnverify
from nnverify import InputError
from nnverify.readers.data.datasets import read_dataset
from nnverify.readers.problems.matrices import Content, read_matrix
from tests.conftest import ROOT
from tests.oracles import graph_model, network_of, random_weights


class Centred(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.tensor([0.1, 0.5, 0.9]).view(1, 3, 1, 1))
        self.linear = nn.Linear(12, 4)

    def forward(self, x):
        return self.linear((x - self.mean).view(-1, 12))


def test_a_module_gets_the_shape_of_the_data_and_never_a_guess_that_broadcasts():
    torch.manual_seed(0)
    module, images = Centred(), torch.rand(20, 3, 2, 2)
    right = module(images).argmax(1)
    assert set(nnverify.certify(module, images, right, eps=1e-6, jobs=1).verdicts()) == {"certified"}
    assert set(nnverify.certify(module, images, (right + 1) % 4, eps=1e-6).verdicts()) == {"misclassified"}
    with pytest.raises(InputError, match="input_shape"):
        nnverify.load(module)


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_every_matrix_market_banner(tmp_path, symmetry, is_dense):
    matrix = np.random.default_rng(0).integers(-5, 6, (4, 4)).astype(float)
    matrix = {"general": matrix, "symmetric": matrix + matrix.T, "skew-symmetric": matrix - matrix.T}[symmetry]
    io.mmwrite(tmp_path / "m.mtx", matrix if is_dense else sparse.coo_array(matrix), symmetry=symmetry)
    for content in (Content.MATRIX, Content.SYMMETRIC):
        assert np.array_equal(read_matrix(tmp_path / "m.mtx", content).toarray(), matrix)


def test_a_centre_follows_the_rules_of_a_data_set(cli, tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (1, 28, 28), dtype=np.uint8)
    for name, values in {"bytes": image, "floats": image / 255, "other": np.zeros((2, 28, 14))}.items():
        np.save(tmp_path / name, values)
    command = ["lipschitz", ROOT / "models/mnist_lenet5.onnx", "--output", 0, "--radius", 0.01, "--method", "product"]
    from_bytes, from_floats = (cli.json(*command, "--center", tmp_path / f"{name}.npy") for name in ("bytes", "floats"))
    assert from_bytes["bounds"][0]["witness"] == from_floats["bounds"][0]["witness"]
    assert any("divided by 255" in notice for notice in from_bytes["notices"])
    assert "channels" in cli.refused(*command, "--center", tmp_path / "other.npy")


def test_the_label_column_is_named_and_never_guessed_between_two(tmp_path):
    network = network_of(random_weights([4, 3, 2], 0))
    (tmp_path / "d.csv").write_text("smoker,age,bmi,bp,outcome\n1,50,22.5,80,0\n0,40,30.5,90,1\n")
    with pytest.raises(InputError, match=r"'smoker'.*'outcome'.*`label_column`"):
        nnverify.certify(network, tmp_path / "d.csv", eps=0.1)
    result = nnverify.certify(network, tmp_path / "d.csv", eps=0.1, label_column="outcome")
    assert any("'outcome'" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('label,income,rate\n1,"52,000",2.5\n', r"line 2\), column 2.*52,000"),
        ("0,1,2,3,4\n1,0.5,0.25,0.1,0.2\n", "line 1, column 1.*header or data"),
    ],
)
def test_a_doubtful_cell_is_named(tmp_path, text, message):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_dataset(tmp_path / "d.csv")


def test_radii_must_be_a_flat_list():
    with pytest.raises(InputError, match=r"shape \(1, 4\)"):
        nnverify.certify(network_of(random_weights([4, 2], 0)), np.zeros((1, 4)), [0], eps=np.full((1, 4), 0.1))


def test_a_scikit_learn_model_brings_its_own_classes(tmp_path):
    nodes = [
        helper.make_node("MatMul", ["x", "w"], ["scores"]),
        helper.make_node("Softmax", ["scores"], ["y"]),
        helper.make_node("ArgMax", ["y"], ["place"], axis=1),
        helper.make_node("ArrayFeatureExtractor", ["classes", "place"], ["label"], domain="ai.onnx.ml"),
    ]
    model = graph_model(nodes, {"w": np.eye(3), "classes": np.array([1, 2, 3])}, ["batch", 3])
    model.graph.output.append(helper.make_tensor_value_info("label", onnx.TensorProto.INT64, None))
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    onnx.save(model, tmp_path / "m.onnx")
    assert nnverify.certify(tmp_path / "m.onnx", np.eye(3), [1, 2, 3], eps=0.1).verdicts() == ["certified"] * 3
    with pytest.raises(InputError, match="label 0 is not one of the model's classes, 1, 2, 3"):
        nnverify.certify(tmp_path / "m.onnx", np.eye(3), [0, 1, 2], eps=0.1)
