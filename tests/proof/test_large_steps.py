"""The steps that only large networks need, tried on small ones against the usual steps."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import nnverify
from nnverify import Box, Network
from nnverify.arithmetic.rounding import Interval
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine
from nnverify.network.weights.deferred import Product, Sum
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.tree import children
from nnverify.proof.zonotope import narrow_by_zonotopes, reduced
from nnverify.prover.attacks.moves import random_points
from nnverify.prover.ranges import Ranges
from nnverify.readers.models import folding, windows
from nnverify.solvers.passes import Passes
from tests.oracles import exact_graph_maximum
from tests.properties import decided, write_property

SHAPE = (2, 4, 4)


class Blocks(nn.Module):
    """Convolutions follow each other without a ReLU, and two paths from one source meet."""

    def __init__(self):
        super().__init__()
        self.first, self.skip = nn.Conv2d(2, 4, 3, padding=1, groups=2), nn.Conv2d(2, 4, 1)
        self.second = nn.Conv2d(4, 4, 3, padding=2, dilation=2)
        self.up, self.down = nn.ConvTranspose2d(4, 2, 2, stride=2), nn.Conv2d(2, 3, 3, stride=2)
        self.last = nn.Linear(3, 2)

    def forward(self, x):
        x = self.second(self.first(x)) + self.skip(x)
        x = (x + self.second(x.relu())).relu()
        x = self.down(self.up(nn.functional.avg_pool2d(x, 2))).relu()
        return self.last(x.flatten(1))


def loaded(seed, is_folded=False):
    torch.manual_seed(seed)
    with pytest.MonkeyPatch.context() as patch:
        for module, name in (
            () if is_folded else ((folding, "MANY_ENTRIES"), (folding, "_GROWTH"), (windows, "_FEW_WEIGHTS"))
        ):
            patch.setattr(module, name, 0)
        return nnverify.load(Blocks().double(), SHAPE)


def by_intervals(network, box):
    ranges = Ranges(NeuronBounds(network.layers, box.outer), Passes(network.layers, network.input_size))
    ranges.by_ibp()
    return ranges


def box_of(seed, radius=0.1):
    return Box.around(np.random.default_rng(seed).standard_normal(32), radius)


def test_unfolded_weights_give_the_same_module():
    unfolded, folded = loaded(0), loaded(0, is_folded=True)
    assert not all(weight.is_folded for layer in unfolded.layers for weight in layer.weights.values())
    assert unfolded.sha256 == folded.sha256
    points = np.random.default_rng(0).standard_normal((5, 32))
    assert Passes(unfolded.layers, 32, np.float32).forward(points)[-1] == pytest.approx(folded(points), abs=1e-5)
    assert nnverify.lipschitz(unfolded).upper == pytest.approx(nnverify.lipschitz(folded).upper, rel=1e-3)


@given(st.integers(0, 10**6))
def test_unfolded_weights_enclose_the_exact_ones(seed):
    random = np.random.default_rng(seed)
    mids = random.standard_normal((4, 5, 5)) * 10.0 ** random.integers(-8, 8, (4, 5, 5))
    radii = np.abs(mids) * random.choice([0, 1e-9], (4, 1, 1))
    exact = np.frompyfunc(Fraction, 1, 1)
    a, b, c, d = exact(mids) + exact(radii * random.choice([-1, 1], radii.shape))
    parts = list(map(Interval, mids, radii))
    weight, true = Product(parts[0], Sum(Product(parts[1], parts[2]), parts[3])), a @ (b @ c + d)
    assert np.all(abs(exact(weight.mid) - true) <= exact(weight.rad))
    point, layer = random.standard_normal(5), Affine({0: weight}, Interval(np.zeros(5)))
    assert np.all(abs(exact(layer([point])) - true @ exact(point)) <= exact(layer.noise([abs(point)], layer.fan_in)))
    assert np.all(abs(true) @ exact(abs(point)) <= exact(layer.reach([abs(point)])))


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_patches_give_the_usual_ranges(seed):
    network, box = loaded(seed), box_of(seed)
    ranges, usual = by_intervals(network, box), NeuronBounds.of(network.layers, box.outer)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nnverify.prover.ranges._FEW_NEURONS", 0)
        ranges.by_crown_from(0, Deadline())
    values = network.pre_activations(random_points(box, 200, np.random.default_rng(0)))
    for k, (mask, z) in enumerate(zip(usual.phases().unstable, values)):
        assert np.all((ranges.bounds.lower[k] <= z) & (z <= ranges.bounds.upper[k]))
        # Later layers also rest on far ends, which patches leave wide. Ranges that no output reads stay wide too.
        if k < 2 and usual.upper[2].max() > 0:
            for ours, other in ((ranges.bounds.lower, usual.lower), (ranges.bounds.upper, usual.upper)):
                assert ours[k][mask] == pytest.approx(other[k][mask], abs=1e-9)


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_forms_and_the_reduced_network_hold_the_maximum(seed):
    network, box = loaded(seed), box_of(seed)
    bounds = by_intervals(network, box).bounds
    loose = bounds[...]
    narrow_by_zonotopes(bounds)
    small = reduced(bounds)
    assert bounds.phases().count <= loose.phases().count
    exact = exact_graph_maximum(loaded(seed, is_folded=True), box)
    assert exact - 1e-7 <= small.maximum(small.layers[-1])[0] <= bounds.maximum(network.layers[-1])[0] + 1e-3
    points = random_points(box, 200, np.random.default_rng(0))
    assert Network(tuple(small.layers), (32,))(points) == pytest.approx(network(points))
    axis = 32 + np.flatnonzero(bounds.phases().unstable[0])[:1]
    nodes = children(bounds[None], axis, np.zeros(1), tighten=True, by_zonotopes=True)
    values = network.pre_activations(points)
    sides = (values[0][:, axis[0] - 32] > 0).astype(int)
    for lower, upper, z in zip(nodes.lower, nodes.upper, values):
        assert np.all((lower[sides] <= z) & (z <= upper[sides]))


@pytest.mark.parametrize("takes_forms", [False, True])
@pytest.mark.parametrize("margin", [-1e-4, 1e-4])
def test_their_certificates_are_accepted(tmp_path, monkeypatch, takes_forms, margin):
    monkeypatch.setattr("nnverify.prover.steps.bounding._takes_zonotopes", lambda *arguments: takes_forms)
    monkeypatch.setattr("nnverify.prover.steps.rewrites.shrinks_by_reduction", lambda *arguments: True)
    network, box = loaded(1), box_of(1)
    level = exact_graph_maximum(loaded(1, is_folded=True), box) + margin
    spec = write_property(tmp_path, box.inner.lower, box.inner.upper, 2, f"(assert (>= Y_0 {level}))")
    assert decided(network, spec).verdict == ("sat" if margin < 0 else "unsat")
