"""Small models that tests in several folders use."""

import io
import warnings

import numpy as np
import onnx
import torch
from onnx import helper
from torch import nn

from tests.oracles import graph_model


def two_networks(folder, lower, upper, outputs, formula, relation="(equal-to f)", link="=="):
    count = len(lower)
    lines = [
        "(vnnlib-version <2.0>)",
        f"(declare-network f (declare-input A Real [{count}]) (declare-output Y Real [{outputs}]))",
        f"(declare-network g {relation} (declare-input B Real [{count}]) (declare-output Z Real [{outputs}]))",
        *(f"(assert (<= {low} A[{k}] {high}))" for k, (low, high) in enumerate(zip(lower, upper))),
        *(f"(assert ({link} A[{k}] B[{k}])) (assert (<= B[{k}] {high}))" for k, high in enumerate(upper)),
        f"(assert {formula})",
    ]
    (folder / "two.vnnlib").write_text("\n".join(lines))
    return folder / "two.vnnlib"


def model_ending_in(folder, final, **attributes):
    nodes = [
        helper.make_node("Gemm", ["x", "w0", "b0"], ["z"]),
        helper.make_node("Relu", ["z"], ["h"]),
        helper.make_node("Gemm", ["h", "w1", "b1"], ["scores"]),
        helper.make_node(final, ["scores"], ["y"], **attributes),
    ]
    weights = {"w0": [[1.0, -1]], "b0": [0.0, 0.25], "w1": [[0.3, -1, 0.5], [0.2, 0.5, -1]], "b1": [0.1, 0, 0.2]}
    onnx.save(graph_model(nodes, weights, ["batch", 1], dtype=np.float64), folder / "m.onnx")
    return folder / "m.onnx"


def exported(module, shape):
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, (torch.zeros(1, *shape),), content := io.BytesIO(), dynamo=False)
    return onnx.load_from_string(content.getvalue())


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x[:, :1], x[:, 1:])
