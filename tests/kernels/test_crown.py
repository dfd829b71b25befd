"""CROWN's compiled backward pass against the one in NumPy."""

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify.proof import compiled_crown, crown


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.grouped = nn.Conv2d(2, 6, 3, padding=1), nn.Conv2d(6, 6, 3, padding=2, dilation=2, groups=2)
        self.strided, self.dense, self.last = nn.Conv2d(6, 19, 2, 2), nn.Linear(76, 21), nn.Linear(21, 2)

    def forward(self, x):
        x = self.first(x).relu()
        x = self.strided(torch.max_pool2d((x + self.grouped(x)).relu(), 2)).relu()
        return self.last(self.dense(x.flatten(1)).relu())


@pytest.mark.parametrize("radius", [0.0, 0.02, 0.5])
@pytest.mark.parametrize("is_ball", [False, True])
def test_it_gives_the_same_ranges_and_they_hold(monkeypatch, radius, is_ball):
    torch.manual_seed(0)
    network, random = nnverify.load(Mixed(), (2, 9, 11)), np.random.default_rng(0)
    centre = random.random(network.input_size)
    region = nnverify.Ball(centre, radius, clip=(0, 1)) if is_ball else nnverify.Box.around(centre, radius)
    plain = crown.NeuronBounds.of(network.layers, region.outer)
    monkeypatch.setattr(compiled_crown, "_FEWEST_NEURONS", 0)
    monkeypatch.setattr(crown.NeuronBounds, "narrow", None)
    compiled = crown.NeuronBounds.of(network.layers, region.outer)
    sources = [region.project(centre + random.choice([-1, 1], (50, len(centre))))]
    for k, layer in enumerate(network.layers[:-1]):
        np.testing.assert_allclose([compiled.lower[k], compiled.upper[k]], [plain.lower[k], plain.upper[k]], atol=1e-8)
        z = layer(sources)
        assert np.all((compiled.lower[k] <= z) & (z <= compiled.upper[k]))
        sources.append(layer.activation(z))
