"""Models with products, curves and steps equal their runtimes, from PyTorch and from ONNX."""

import warnings

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx.helper import make_node

import nnverify
from tests.oracles import graph_model
from tests.product_modules import PRODUCT_EXAMPLES, product_example


@pytest.mark.parametrize("name", PRODUCT_EXAMPLES)
def test_a_module_and_its_exports(name, tmp_path):
    module, shape = product_example(name)
    points = torch.randn(5, *shape)
    expected = module(points).detach().numpy()
    np.testing.assert_allclose(nnverify.load(module, shape)(points), expected, rtol=1e-4, atol=1e-5)
    for opset in (14, 17) if name not in ("RMSNorm", "Bilinear") else ():  # the first spells a LayerNorm out
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(module, (points[:1],), path := tmp_path / "m.onnx", dynamo=False, opset_version=opset)
        np.testing.assert_allclose(nnverify.load(path)(points), expected, rtol=1e-4, atol=1e-5)


def quantised(source, result):
    grid = ["scale", "zero"]
    return [
        make_node("QuantizeLinear", [source, *grid], [f"{result} steps"]),
        make_node("DequantizeLinear", [f"{result} steps", *grid], [result]),
    ]


def test_values_on_their_grid_are_not_rounded_again(tmp_path):
    nodes = [*quantised("x", "a"), make_node("Flatten", ["a"], ["b"]), *quantised("b", "y")]
    model = graph_model(nodes, {"scale": np.float32(0.02), "zero": np.int8(-5)}, [1, 6])
    onnx.save(model, path := tmp_path / "m.onnx")
    network, point = nnverify.load(path), np.array([[-9, -1.111, 0.004, 0.5, 2.607, 9]], np.float32)
    assert [layer.activation.name for layer in network.layers].count("Round") == 1
    np.testing.assert_allclose(network(point), onnxruntime.InferenceSession(path).run(None, {"x": point})[0], atol=1e-6)
