"""The compiled kernels against NumPy, in both precisions and at sizes that are no multiple of the lanes."""

import numpy as np
import pytest

from nnverify import Box
from nnverify.deadlines import Deadline
from nnverify.proof.alpha_crown import alpha_crown_bounds
from nnverify.proof.concavity.lanczos import Trial
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.sdp.matrix_free import bound_by_passes
from nnverify.solvers.kernels import closed_form
from nnverify.solvers.kernels.gates import mix_gates
from nnverify.solvers.kernels.sweeps import BACKWARD, FORWARD
from nnverify.solvers.linear.slopes import alpha_crown, crown_slopes
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork
from nnverify.solvers.sweeps.dual import Dual, Padding
from nnverify.solvers.sweeps.range_cuts import CutRelaxation, Workspace
from tests.oracles import exact_graph_maximum, network_of, random_weights
from tests.solvers.relaxations import built, proved, region_of

ODD_SIZES = [7, 37, 19, 1]


@pytest.fixture(params=[np.float32, np.float64])
def real(request):
    return request.param


def tolerance(real):
    return 2e-3 if real == np.float32 else 1e-9


def relaxed(network, real, radius=0.5):
    bounds = NeuronBounds.of(network.layers, region_of(network, 0, radius).outer)
    passes = Passes(network.layers, network.input_size, real)
    return bounds, passes, CutRelaxation(passes, bounds, network.layers[-1]).sweeps(0)


def test_the_neurons_follow_the_closed_form(real):
    sweeps = relaxed(network_of(random_weights(ODD_SIZES, 0)), real)[2]
    sweeps.run(5, Deadline())
    neurons, work = sweeps.neurons, Workspace(sweeps)
    work.sweep(1, FORWARD)
    neurons.multipliers[1:3] = 0
    work.sweep(1, BACKWARD)
    products = [part.astype(float) for part in (neurons.z_mean, neurons.g_mean, neurons.zz, neurons.gz, neurons.gg)]
    upper, depth = sweeps.sides.upper.astype(float), sweeps.sides.depth.astype(float)
    gate, *cuts = neurons.multipliers[:3].astype(float)
    best = np.array(closed_form.best_cuts(products, upper, depth))
    share = np.sum(cuts) / best.sum()  # of the way to the best that a sweep goes
    assert 0 < share <= 1 and best.any(axis=1).all() and sweeps.relaxation.real == real
    np.testing.assert_allclose(cuts, share * best, atol=tolerance(real) * best.max())
    expected = closed_form.best_gate(products, cuts[1] - cuts[0], cuts[0] * upper + cuts[1] * depth)
    np.testing.assert_allclose(gate, expected, rtol=max(tolerance(real), 1e-7))


@pytest.mark.parametrize("kind", ["deep", "residual", "pooling"])
def test_the_products_are_those_of_the_layers(real, kind):
    network = built(kind, 1)
    sweeps = relaxed(network, real)[2]
    sweeps.run(3, Deadline())
    work, reduced = Workspace(sweeps), sweeps.network
    work.sweep(1, FORWARD)
    point = reduced.middle.copy()
    point[reduced.free] += work.room.values[0, reduced.inputs, 0]
    sources, means = [point[None]], []
    for layer, opened, span, on in zip(network.layers, reduced.open, reduced.spans, reduced.phases.active):
        z = layer(sources)[0]
        means.append(z[opened])
        values = np.where(on, z, 0)
        values[opened] = sweeps.neurons.h_mean[span]
        sources.append(values[None])
    np.testing.assert_allclose(sweeps.neurons.z_mean, np.concatenate(means), atol=tolerance(real))


@pytest.mark.parametrize("size", [1, 15, 257, 300])
def test_the_gates_are_mixed_as_the_formula_says(real, size):
    random = np.random.default_rng(size)
    gates, other, earlier = random.standard_normal((3, 2, 5, size)).astype(real)
    kept, turned = random.random((2, size)).astype(real)
    mixed = np.empty_like(gates)
    mix_gates[real](gates, other, earlier, 0.25, kept, turned, mixed)
    ahead = other - earlier / 4
    ratios = np.linalg.norm(gates, axis=1, keepdims=True) / np.linalg.norm(ahead, axis=1, keepdims=True)
    np.testing.assert_allclose(mixed, kept * gates + turned * ratios * ahead, atol=tolerance(real))


@pytest.mark.parametrize("items", [1, 17])
def test_tuned_slopes_prove_the_value_that_the_kernel_reports(real, items):
    network = network_of(random_weights(ODD_SIZES, 1))
    bounds, passes, _ = relaxed(network, real)
    start = crown_slopes(bounds, np.ones((items, 1)))
    reduced = ReducedNetwork(passes, bounds, with_outputs=True)
    usual = bounds.maximum(network.layers[-1])[0]
    np.testing.assert_allclose(alpha_crown(reduced, bounds, start, 0, Deadline()).values, usual, rtol=tolerance(real))
    tuned = alpha_crown(reduced, bounds, start, 20, Deadline())
    np.testing.assert_allclose(alpha_crown_bounds(bounds, network.layers[-1], tuned.slopes), tuned.values, rtol=5e-3)
    assert tuned.values.max() < usual


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_poisoned_kernel_costs_only_tightness(real, poison):
    network = built("deep", 2)
    exact = exact_graph_maximum(network, region_of(network, 0))
    for name in ("z", "g", "multipliers", "averages"):
        bounds, _, sweeps = relaxed(network, real)
        sweeps.run(5, Deadline())
        getattr(sweeps.neurons, name).flat[::7] = poison
        sweeps.run(10, Deadline())
        with np.errstate(all="ignore"):
            multipliers = Dual(sweeps).evidence(Padding(0.1, 0.1)).multipliers
        assert bound_by_passes(bounds, network.layers[-1], multipliers, np.inf, 1e-3, Trial(0, 100)).bound >= exact
        assert proved(network, bounds, sweeps) >= exact and not np.isnan(sweeps.estimate)


def test_a_higher_rank_goes_on_from_the_same_value():
    network = network_of(random_weights([40, 60, 60, 1], 0))
    bounds = NeuronBounds.of(network.layers, Box.around(np.zeros(40), 0.3).outer)
    sweeps = CutRelaxation(Passes(network.layers, 40), bounds, network.layers[-1]).sweeps(0)
    sweeps.run(200, Deadline())
    before, rank = proved(network, bounds, sweeps), sweeps.rank
    sweeps.raise_rank()
    sweeps.run(600, Deadline())
    room = 1 + 1e-4  # both ranks reach the optimum, so their order is up to the processor's rounding
    assert sweeps.rank == 2 * rank and sweeps.estimate * 0.99 <= proved(network, bounds, sweeps) <= before * room
