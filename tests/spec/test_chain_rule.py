"""The gradient through a final operator is enclosed tightly, with few exponentials."""

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify.spec import chain_rule


@pytest.mark.parametrize("final", [nn.Sigmoid(), nn.Tanh(), nn.Softmax(1), nn.LogSoftmax(1)])
@pytest.mark.parametrize("spread", [1, 3000])
def test_the_direction_on_the_scores_is_that_of_autograd(final, spread, monkeypatch):
    calls, exp_ends = [], chain_rule.exp_ends
    monkeypatch.setattr(chain_rule, "exp_ends", lambda value: calls.append(value) or exp_ends(value))
    layer = nn.Linear(6, 6).double()
    layer.weight.data, layer.bias.data = torch.eye(6).double(), torch.zeros(6).double()
    point, direction = np.random.default_rng(0).normal(size=(2, 6)) * [[spread], [1]]
    scores = torch.tensor(point[None], requires_grad=True)
    (final(scores)[0] @ torch.tensor(direction)).backward()
    found = chain_rule.direction_on_scores(nnverify.load(nn.Sequential(layer, final)), point, direction)
    np.testing.assert_allclose(found.mid, scores.grad[0], atol=1e-12)
    assert found.radius().max() < 1e-9 and len(calls) <= 12
