"""Networks with max pooling and with sorting, against mixed-integer programming on their literal layers."""

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify import Box
from nnverify.certificates.archive import read_archive
from nnverify.certificates.claims.robustness import margin_layers
from nnverify.certificates.saving import write_archive
from nnverify.proof.crown import NeuronBounds
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork
from tests.oracles import exact_graph_maximum
from tests.properties import write_property

SHAPE = (1, 5, 5)


class Skip(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 2, 2), nn.Conv2d(2, 2, 1)

    def forward(self, x):
        x = self.first(x).relu()
        return nn.functional.max_pool2d(x, 2) + self.second(x[..., ::2, ::2]).relu()


BODIES = {
    "plain": lambda: [nn.Conv2d(1, 2, 2), nn.ReLU(), nn.MaxPool2d(2)],
    "pool first": lambda: [nn.Conv2d(1, 2, 2), nn.MaxPool2d(2), nn.ReLU()],
    "no relu": lambda: [nn.Conv2d(1, 2, 2), nn.MaxPool2d(2)],
    "overlapping": lambda: [nn.Conv2d(1, 1, 2), nn.ReLU(), nn.MaxPool2d(3, 2, padding=1)],
    "twice": lambda: [
        nn.Conv2d(1, 1, 2),
        nn.ReLU(),
        nn.MaxPool2d(2, 1),
        nn.Conv2d(1, 2, 2),
        nn.ReLU(),
        nn.MaxPool2d(2),
    ],
    "batch norm": lambda: [nn.Conv2d(1, 2, 2), nn.ReLU(), nn.BatchNorm2d(2), nn.MaxPool2d(2)],
    "of the inputs": lambda: [nn.MaxPool2d(2, ceil_mode=True), nn.Conv2d(1, 2, 2), nn.ReLU()],
    "skip": lambda: [Skip()],
}


def pooled(kind, seed, outputs=1):
    """With seed 1 a channel is dead, and with seed 2 it is constant, so that its windows tie."""
    torch.manual_seed(seed)
    body = nn.Sequential(*BODIES[kind](), nn.Flatten()).eval()
    first = next(part for part in body.modules() if isinstance(part, nn.Conv2d))
    if seed and first.out_channels > 1:
        first.weight.data[0], first.bias.data[0] = (0.01, -5.0) if seed == 1 else (0.0, 0.5)
    for part in body.modules():
        if isinstance(part, nn.BatchNorm2d):
            part.weight.data = torch.tensor([1.5, -0.5])
    return nnverify.load(nn.Sequential(body, nn.Linear(body(torch.zeros(1, *SHAPE)).numel(), outputs)), SHAPE)


def box_of(seed, radius=0.4):
    return Box.around(np.random.default_rng(seed).uniform(-1, 1, 25).round(1), radius)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", BODIES)
def test_verdicts_on_both_sides_of_the_exact_maximum(tmp_path, kind, seed):
    network, box = pooled(kind, seed), box_of(seed)
    exact = exact_graph_maximum(network, box)
    points = box.project(box.middle + np.random.default_rng(0).uniform(-1, 1, (300, 25)))
    np.testing.assert_allclose(network(points), network._literally()(points), atol=1e-12)
    linear = NeuronBounds.of(network.layers, box.outer).maximum(network.layers[-1])[0]
    assert network(points).max() - 1e-6 <= exact <= linear + 1e-6
    assert network.hidden_sizes == network._literally().hidden_sizes
    for level, verdict in ((exact - 0.01, "sat"), (exact + 0.01, "unsat")):
        spec = write_property(tmp_path, box.outer.lower, box.outer.upper, 1, f"(assert (>= Y_0 {level}))")
        result = nnverify.verify(network, spec, timeout=60, jobs=1)
        assert result.verdict == verdict
        result.save(tmp_path / "c")
        assert nnverify.check(tmp_path / "c", network, exact=seed == 0).reason == ""


@pytest.mark.parametrize("norm", ["inf", 2])
@pytest.mark.parametrize("kind", BODIES)
def test_no_slope_passes_the_lipschitz_bound(tmp_path, kind, norm):
    network, box = pooled(kind, 0), box_of(0, 0.2)
    first, second = box.project(box.middle + np.random.default_rng(0).uniform(-0.2, 0.2, (2, 500, 25)))
    slopes = abs(network(first) - network(second))[:, 0] / np.linalg.norm(first - second, float(norm), axis=1)
    for region in (None, box):
        result = nnverify.lipschitz(network, norm=norm, region=region, timeout=0.5)
        assert max(slopes.max(), result.lower) <= result.upper
        result.save(tmp_path / "c")
        assert nnverify.check(tmp_path / "c", network).reason == ""


def test_dead_and_dominated_neurons_are_not_open():
    module = nn.Sequential(nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(2, 1))
    network = nnverify.load(module, (1, 2, 4))
    dead_beside_dominated = np.array([-1, -1, 5, 0, -1, -1, 0, 0.0])
    bounds = NeuronBounds.of(network.layers, Box.around(dead_beside_dominated, 0.5).outer)
    literal = NeuronBounds.of(network._literally().layers, bounds.domain)
    lean = ReducedNetwork(Passes(network.layers, 8), bounds, False)
    assert len(lean.columns) == 0 < literal.phases().count


def test_one_proof_serves_several_classes_and_no_more_than_it_proves(tmp_path, monkeypatch):
    monkeypatch.setattr("nnverify.prover.steps.sdp._joint_proof_pays", lambda size, rows: True)
    torch.manual_seed(0)
    module = nn.Sequential(*BODIES["plain"](), nn.Flatten(), nn.Linear(8, 20), nn.ReLU(), nn.Linear(20, 5))
    module[-1].bias.data = torch.tensor([0.5, 0, 0, 0, 0])
    network, point = nnverify.load(module, SHAPE), box_of(0).middle[None]
    for eps in np.geomspace(0.5, 4, 20):
        result = nnverify.certify(network, point, [0], eps=eps, jobs=1)
        result.save_certificate(tmp_path / "c")
        fields = read_archive(tmp_path / "c")[1]
        if any(proof and proof.get("contests") for proof in fields["proof"]["inputs"]):
            break
    else:
        pytest.fail("no radius led to a joint proof")
    assert nnverify.check(tmp_path / "c", network, exact=True).reason == ""
    *hidden, other_classes = margin_layers(network._literally(), 0)
    for k in range(other_classes.size):
        lead = nnverify.Network((*hidden, other_classes[np.array([k])]), SHAPE)
        assert exact_graph_maximum(lead, Box.around(point[0], eps)) < 0
    broken = nnverify.certify(network, point, [0], eps="max", jobs=1).falsified_radii
    fields["claim"]["radii"] = broken
    write_archive(tmp_path / "c", fields)
    assert np.isfinite(broken).all() and not nnverify.check(tmp_path / "c", network).accepted


class Sorted(nn.Module):
    def __init__(self, by_sorting):
        super().__init__()
        self.by_sorting = by_sorting

    def forward(self, x):
        if self.by_sorting:
            return x.reshape(len(x), -1, 2).sort(-1).values.flatten(1)
        first, second = x.chunk(2, 1)
        return torch.cat([torch.maximum(first, second), torch.minimum(first, second)], 1)


@pytest.mark.parametrize("by_sorting", [True, False])
def test_sorting_in_pairs_keeps_the_l2_norm(tmp_path, by_sorting):
    torch.manual_seed(0)
    layers = [nn.Linear(*sizes) for sizes in ((8, 16), (16, 16), (16, 16), (16, 1))]
    for layer in layers:
        nn.init.orthogonal_(layer.weight)
    module = nn.Sequential(*[part for layer in layers for part in (layer, Sorted(by_sorting))][:-1])
    result = nnverify.lipschitz(module, norm=2, method="product")
    assert 0 < result.lower <= result.upper <= 1.001
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", module).accepted


def test_a_network_too_large_for_linear_ranges_says_so(monkeypatch):
    monkeypatch.setattr("nnverify.prover.steps.bounding._DEFAULT_CROWN", 0)
    network, point = pooled("twice", 0, outputs=3), box_of(0).middle[None]
    result = nnverify.certify(network, point, network(point).argmax(1), eps=np.geomspace(0.01, 10, 30), jobs=1)
    verdicts = [row["undecided"] for row in result.summary]
    assert any(verdicts) and any("too large" in notice for notice in result.notices)
