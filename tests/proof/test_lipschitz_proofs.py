"""The proofs for large networks, against the dense proof, singular values and enumeration."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import nnverify
from nnverify import Box, pop
from nnverify.arithmetic import frontal
from nnverify.arithmetic.rounding import Interval
from nnverify.deadlines import Deadline
from nnverify.network.norms import Norms
from nnverify.network.weights.convolution import Convolution, Geometry
from nnverify.network.weights.window import Window
from nnverify.proof.concavity.lanczos import Trial
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.lipsdp import LipSdpEvidence
from nnverify.proof.lipschitz.matrix_free_lipsdp import LipSdpLanczosEvidence, TangentCircuit
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.scaled_norms import ScaledEvidence, kernel_norm
from nnverify.proof.lipschitz.tied import TiedEvidence
from nnverify.prover.lipschitz.lipsdp import lipsdp_evidence, new_sweeps
from nnverify.readers.models.windows import position_counts
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.gate_duals import overload, padded
from nnverify.solvers.sweeps.tied import TiedSweeps
from tests.oracles import exact_lipschitz, network_of, random_weights, spoiled

SHAPE = (2, 14, 14)


class Images(nn.Module):
    def __init__(self, activation):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second, self.activation = nn.Conv2d(2, 3, 3, 2), nn.Conv2d(3, 3, 2, padding="same"), activation
        self.dense, self.last = nn.Linear(108, 7), nn.Linear(7, 3)

    def forward(self, x):
        x = self.activation(self.first(x))
        return self.last(self.activation(self.dense(self.activation(self.second(x) + x).flatten(1))))


def steepness_of(activation, euclidean, radius):
    network = nnverify.load(Images(activation), SHAPE)
    bounds = radius and NeuronBounds.of(network.layers, Box.around(np.full(network.input_size, 0.3), radius).outer)
    return LipschitzProblem(network.layers, network.input_size, Norms("2", "2") if euclidean else Norms("inf"), bounds)


@pytest.mark.filterwarnings("ignore:Using padding")
@pytest.mark.parametrize("activation", [torch.relu, torch.tanh, nn.GELU()], ids=["ReLU", "Tanh", "GELU"])
@pytest.mark.parametrize("euclidean", [False, True])
@pytest.mark.parametrize("radius", [None, 0.05])
def test_the_three_proofs_agree(activation, euclidean, radius, monkeypatch):
    monkeypatch.setattr(frontal, "_PANEL", 16)
    problem = steepness_of(activation, euclidean, radius)
    sweeps = new_sweeps(problem, Passes(problem.layers, problem.inputs), 0, shared=True)
    sweeps.run(300, Deadline())
    bare, circuit = sweeps.multipliers(0), TangentCircuit(problem.layers, problem.sectors, problem.inputs)
    excess = overload(circuit.lanczos(bare.box, bare.gates, np.inf, Trial(0)), Deadline())
    multipliers = padded(bare, 2e-3 + 2 * max(0, excess))
    dense = LipSdpEvidence(multipliers.box, tuple(multipliers.gates))
    assert problem.proved(replace(dense, is_sparse=True)) == pytest.approx(problem.proved(dense), rel=2e-3)
    if euclidean:  # the bound is then one for all outputs, as that of the Lanczos test is
        (level,) = problem.proved(replace(dense, is_sparse=True))
        above, below = (
            LipSdpLanczosEvidence(multipliers.box, dense.gates, level * factor) for factor in (1.001, 0.999)
        )
        assert problem.proved(above) == above.level and problem.proved(below) == np.inf
    tight = lipsdp_evidence(sweeps, 0)
    too_small = replace(tight, gates=tuple(0.2 * gates for gates in tight.gates), is_sparse=True)
    assert np.isinf(problem.proved(too_small)).all()
    if euclidean:
        for gates in spoiled(dense.gates[1], np.random.default_rng(0)):
            broken = replace(dense, gates=(dense.gates[0], gates, dense.gates[2]), is_sparse=True)
            assert problem.proved(broken)[0] >= sweeps.estimates()[0] * (1 - 1e-4)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_a_kernel_bounds_its_matrix(seed):
    random = np.random.default_rng(seed)
    rank, groups, depth, filters = random.integers(1, 3, 4).tolist()
    taps, strides, dilations, pads = (random.integers(low, 4, rank).tolist() for low in (1, 1, 1, 0))
    space = tuple(random.integers(8, 14 if rank > 1 else 200, rank).tolist())
    window = Window(taps, strides, dilations, pads, pads)
    geometry = Geometry(groups * depth, space, window, tuple(position_counts(window, space)), groups)
    kernel = Interval(random.standard_normal((groups * filters, depth, int(np.prod(taps)))))
    exact = np.linalg.norm(Convolution(kernel, geometry).mid.toarray(), 2)
    assert exact <= kernel_norm(kernel, geometry) <= (1.1 if min(space) > 100 else 3) * exact


@pytest.mark.filterwarnings("ignore:Using padding")
@pytest.mark.parametrize("euclidean", [False, True])
def test_any_scales_give_a_bound(euclidean, monkeypatch):
    monkeypatch.setattr("nnverify.proof.lipschitz.scaled_norms.LARGEST_GRAM", 10)
    problem, random = steepness_of(torch.relu, euclidean, None), np.random.default_rng(0)
    steepest = nnverify.lipschitz(Images(torch.relu), input_shape=SHAPE, output=0, norm=2 if euclidean else "inf").lower
    for spread in (0, 0.1, 3):
        scales = tuple(np.exp(spread * random.standard_normal(size)) for size in (392, 108, 108, 7))
        assert steepest <= problem.proved(ScaledEvidence(scales))[0] < np.inf


@pytest.mark.parametrize("norm", ["inf", 2])
@pytest.mark.parametrize("limit", ["lipsdp_proofs._QUICK_PROOF", "sweeping._ANY_GATE_PROOF"])
def test_large_networks_get_the_bounds_that_scale(norm, limit, monkeypatch, tmp_path):
    monkeypatch.setattr(f"nnverify.prover.lipschitz.{limit}", 0)
    monkeypatch.setattr(costs, "gate_proof", lambda orders: 1e15)
    torch.manual_seed(0)
    module = nn.Sequential(
        nn.Conv2d(2, 4, 3), nn.ReLU(), nn.Conv2d(4, 2, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(50, 2)
    )
    module[0].weight.data[0] *= 30
    module[2].weight.data[:, 0] /= 30
    network = nnverify.load(module, SHAPE)
    result, product = (nnverify.lipschitz(network, norm=norm, method=method) for method in ("auto", "product"))
    assert result.lower <= result.upper < product.upper / 5
    assert result.method == ("shor" if "QUICK" in limit else "scaled norms")
    assert bool(result.notices) == ("ANY" in limit)
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network).reason == ""


def tied_steepness(weights, euclidean, radius):
    layers, inputs = network_of(weights).layers, weights[0][0].shape[1]
    bounds = NeuronBounds.of(layers, Box.around(np.zeros(inputs), radius).outer)
    problem = LipschitzProblem(layers, inputs, Norms("2" if euclidean else "inf"), bounds)
    with np.errstate(all="ignore"):
        sweeps = TiedSweeps(Passes(layers, inputs), problem.sectors, bounds, euclidean=euclidean, seed=0)
        sweeps.run(400, Deadline())
    return problem, sweeps


@pytest.mark.parametrize("norm", ["inf", 2])
@pytest.mark.parametrize(("sizes", "seed"), [([3, 6, 1], 0), ([3, 4, 4, 1], 1), ([3, 3, 3, 3, 1], 4)], ids=str)
def test_tied_gates_are_above_the_exact_constant(sizes, seed, norm):
    weights = random_weights(sizes, seed)
    problem, sweeps = tied_steepness(weights, norm == 2, 1.0)
    exact = exact_lipschitz(weights, norm, (-np.ones(3), np.ones(3)))
    found = [problem.proved(TiedEvidence(sweeps.tied_multipliers(padding)))[0] for padding in (1e-3, 0.03, 0.3)]
    assert exact <= min(found) < np.inf
    good = sweeps.tied_multipliers(0.3)
    for field in ("direction", "gates", "switches", "on_inputs", "on_sizes", "on_squares"):
        for values in spoiled(getattr(good, field), np.random.default_rng(0)):
            assert exact <= problem.proved(TiedEvidence(replace(good, **{field: values})))[0]


def test_on_one_layer_tied_gates_are_compact_hr2(tmp_path):
    network, region = network_of(random_weights([40, 40, 1], 0)), Box.around(np.zeros(40), 0.1)
    solved = nnverify.lipschitz(network, region=region, method=pop.Shor(cuts=True), witness=False)
    swept = nnverify.lipschitz(network, region=region, witness=False)
    assert swept.method == "compact hr2" and swept.upper == pytest.approx(solved.upper, rel=1e-2)
    swept.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network).reason == ""
