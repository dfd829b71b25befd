"""A long recurrent network costs in proportion to its steps."""

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify import Box
from nnverify.arithmetic.floats import FLOATS
from nnverify.network.layers import weight_count
from nnverify.network.nodes.product import Products
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.retries import AsRounded
from tests.models import exported


class LastState(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell = cell

    def forward(self, x):
        return self.cell(x)[0][:, -1]


def test_a_step_holds_no_weights_for_the_other_steps():
    torch.manual_seed(0)
    module, point = LastState(nn.RNN(8, 4, num_layers=2, batch_first=True)), torch.randn(1, 400, 8)
    network = nnverify.load(exported(module, (400, 8)))
    np.testing.assert_allclose(network(point), module(point).detach(), atol=1e-5)
    assert max(len(layer.weights) for layer in network.layers) == 2
    assert weight_count(network.layers[300:]) < 100 * len(network.layers)


def test_lipschitz_refuses_a_sequence_that_it_cannot_finish(monkeypatch):
    monkeypatch.setattr("nnverify.prover.lipschitz.presolve._MOST_CURVED_LAYERS", 10)
    module = LastState(nn.LSTM(1, 2, batch_first=True))
    with pytest.raises(nnverify.InputError, match="use fewer steps, or jacobian"):
        nnverify.lipschitz(module, region=Box.around(np.zeros(4), 0.1), input_shape=(4, 1))


@pytest.mark.parametrize("cell", [nn.LSTM, nn.GRU])
def test_passes_that_stop_short_give_true_and_close_ranges(cell, monkeypatch):
    monkeypatch.setattr("nnverify.proof.crown._LAYERS_PASSED", 1000)
    torch.manual_seed(0)
    module, centre = LastState(cell(2, 3, batch_first=True)), torch.randn(10, 2)
    network, box = nnverify.load(module, (10, 2)), Box.around(centre, 0.05)
    passed, through = [], Products.through_crown_lines
    monkeypatch.setattr(Products, "through_crown_lines", lambda *given: passed.append(1) or through(*given))
    short, count = NeuronBounds.of(network.layers, box.outer), len(passed)
    whole = NeuronBounds.of(network.layers, box.outer, AsRounded(FLOATS))
    assert count < 0.7 * (len(passed) - count)
    points = centre + 0.05 * torch.randn(2000, 10, 2).sign()
    for lower, upper, values in zip(
        short.lower, short.upper, network.pre_activations(points.flatten(1).double().numpy())
    ):
        assert np.all(lower - 1e-6 <= values) and np.all(values <= upper + 1e-6)
    highest, limit = module(points).amax(0).detach().numpy(), short.maximum(network.layers[-1])
    assert np.all(highest <= limit) and np.all(limit < whole.maximum(network.layers[-1]) + 5e-3)
