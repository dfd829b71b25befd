"""Smooth activations as modules and exporters write them. Each reading is compared with the module."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import nnverify
from nnverify import InputError
from nnverify.training import LipschitzPenalty


def by_tanh(x, cube):
    return 0.5 * x * (1 + torch.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * cube)))


NAMED = {
    "tanh": (torch.tanh, "Tanh"),
    "sigmoid": (torch.sigmoid, "Sigmoid"),
    "gelu": (functional.gelu, "GELU"),
    "gelu by tanh": (lambda x: functional.gelu(x, approximate="tanh"), "GELU"),
    "silu": (lambda x: functional.silu(x, inplace=True), "SiLU"),
    "elu": (lambda x: functional.elu(x, 0.7), "ELU"),
    "selu": (functional.selu, "ELU"),
    "celu": (lambda x: functional.celu(x, 2.0), "ELU"),
    "softplus": (lambda x: functional.softplus(x, beta=3), "Softplus"),
    "hardswish": (functional.hardswish, "Hardswish"),
}
SPELLED = {
    "x sigmoid": (lambda x: x * torch.sigmoid(x), "SiLU"),
    "quick gelu": (lambda x: torch.sigmoid(1.702 * x) * x, "SiLU"),
    "x over exp": (lambda x: x / (1 + torch.exp(-x)), "SiLU"),
    "erf": (lambda x: x * 0.5 * (1 + torch.erf(x / math.sqrt(2))), "GELU"),
    "erf, halved last": (lambda x: (x + x * torch.erf(x * 0.7071)) / 2, "GELU"),
    "pow": (lambda x: by_tanh(x, x**3), "GELU"),
    "products": (lambda x: by_tanh(x, x * x * x), "GELU"),
    "hard sigmoid": (lambda x: x * functional.hardsigmoid(x), "Hardswish"),
    "relu6": (lambda x: x * functional.relu6(x + 3) / 6, "Hardswish"),
    "log exp": (lambda x: torch.log(torch.exp(x) + 1), "Softplus"),
    "reciprocal": (lambda x: 1 / (1 + torch.exp(-2 * x)), "Sigmoid"),
    "where": (lambda x: torch.where(x > 0, x, 0.5 * (torch.exp(x) - 1)), "ELU"),
}


class Around(nn.Module):
    def __init__(self, middle, end=lambda x: x):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last, self.middle, self.end = nn.Linear(4, 6), nn.Linear(6, 2), middle, end

    def forward(self, x):
        return self.end(self.last(self.middle(self.first(x))))


def exported(module, folder, **options):
    torch.onnx.export(module.eval(), (torch.zeros(1, 4),), folder / "m.onnx", verbose=False, **options)
    return folder / "m.onnx"


def activations(network, module):
    points = 3 * torch.randn(50, 4)
    assert network(points) == pytest.approx(module(points).detach().numpy(), abs=1e-5)
    return [layer.activation.name for layer in network.layers[:-1]]


@pytest.mark.parametrize("name", NAMED | SPELLED)
@pytest.mark.parametrize("opset", [None, 12, 20], ids=["module", "opset 12", "opset 20"])
def test_each_is_one_layer(name, opset, tmp_path):
    function, kind = (NAMED | SPELLED)[name]
    module = Around(function)
    model = module if opset is None else exported(module, tmp_path, opset_version=opset, dynamo=False)
    assert activations(nnverify.load(model), module) == [kind]


def test_the_newer_exporter(tmp_path):
    def chain(x):
        for function, _ in NAMED.values():
            x = function(x + torch.linspace(-1, 1, 6))
        return x

    network = nnverify.load(exported(Around(chain), tmp_path, dynamo=True))
    assert activations(network, Around(chain)) == [kind for _, kind in NAMED.values()]
    assert any("threshold" in notice for notice in network.notices)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    "end",
    [
        lambda y: 2 * torch.tanh(y),
        lambda y: 1 - torch.sigmoid(y),
        lambda y: torch.cat([y, y.tanh()], 1),
        functional.gelu,
    ],
    ids=["scaled", "complement", "beside scores", "gelu"],
)
def test_a_last_activation_belongs_to_the_function(end, as_file, tmp_path):
    module = Around(torch.relu, end)
    network = nnverify.load(exported(module, tmp_path, dynamo=False) if as_file else module)
    assert network.final is None and len(activations(network, module)) == 2


def test_a_hidden_and_a_final_tanh():
    module = Around(torch.tanh, torch.tanh)
    network = nnverify.load(module)
    assert network.final.name == "Tanh" and network.hidden_sizes == [6]
    assert np.isfinite(LipschitzPenalty(module)().item())


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x,
        torch.erf,
        lambda x: (x + 1) * torch.sigmoid(x),
        lambda x: x * torch.sigmoid(x.flip(1)),
        lambda x: x * torch.tanh(functional.softplus(x)),
        lambda x: torch.log(torch.exp(x) + 2),
        lambda x: torch.where(x > 1, x, torch.exp(x) - 1),
    ],
)
def test_near_misses_are_read_as_they_stand(function, as_file, tmp_path):
    module, points = Around(function), torch.randn(9, 4)
    network = nnverify.load(exported(module, tmp_path, dynamo=False) if as_file else module)
    np.testing.assert_allclose(network(points), module(points).detach(), atol=1e-5)


def test_a_softplus_that_jumps_is_refused():
    with pytest.raises(InputError, match="jumps at its threshold"):
        nnverify.load(Around(nn.Softplus(threshold=5)))


def test_the_penalty_refuses_a_spelled_activation():
    with pytest.raises(InputError, match="spelling it out"):
        LipschitzPenalty(Around(SPELLED["x sigmoid"][0]))
