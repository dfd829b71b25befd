"""The sweeps and their proof, against exact maxima, weaker relaxations and the general solver."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnverify import Ball, Box
from nnverify.deadlines import Deadline
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.exact import Rationals
from nnverify.proof.sdp.range_cuts import CutMultipliers, cut_bound
from nnverify.prover.bab.sdp_nodes import SweepBranching
from nnverify.solvers.sweeps.dual import Dual, Padding
from tests.oracles import exact_graph_maximum, network_of, random_weights, spoiled
from tests.solvers.relaxations import (
    built,
    general_value,
    proved,
    region_of,
    sampled_maximum,
    swept,
)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["shallow", "deep", "residual", "pooling"])
def test_the_bounds_are_in_order(kind, seed):
    network = built(kind, seed)
    region = region_of(network, seed)
    bounds = NeuronBounds.of(network.layers, region.outer)
    attack, exact = sampled_maximum(network, region), exact_graph_maximum(network, region)
    with_cuts, without = (general_value(network, bounds, cuts) for cuts in (True, False))
    linear = bounds.maximum(network.layers[-1])[0]
    assert np.all(np.diff([attack, exact, with_cuts, without, linear]) > -1e-6)
    assert with_cuts - 1e-6 <= proved(network, bounds, swept(network, bounds)) < np.inf


@pytest.mark.parametrize("cuts", [True, False])
@pytest.mark.parametrize("euclidean", [False, True])
@pytest.mark.parametrize("kind", ["shallow", "deep", "residual"])
def test_the_sweeps_agree_with_the_general_solver(kind, euclidean, cuts):
    network = built(kind, 0)
    region = region_of(network, 0)
    region = Ball(region.middle, 1.0) if euclidean else region
    bounds = NeuronBounds.of(network.layers, region.outer)
    value, sweeps = general_value(network, bounds, cuts), swept(network, bounds, cuts)
    tolerance = 0.04 * (value - network(region.middle)[0, 0])
    assert sweeps.estimate == pytest.approx(value, abs=tolerance)
    assert value - 1e-6 <= proved(network, bounds, sweeps) <= value + tolerance


def test_a_clipped_ball_uses_both_the_ball_and_the_box():
    network = built("shallow", 1)
    regions = Ball(np.zeros(5), 1.0, (0, 0.6)), Ball(np.zeros(5), 1.0), Box(np.zeros(5), np.full(5, 0.6))
    ranges = [NeuronBounds.of(network.layers, region.outer) for region in regions]
    both, ball, box = (proved(network, bounds, swept(network, bounds)) for bounds in ranges)
    assert sampled_maximum(network, regions[0]) <= both < min(ball, box + 1e-2)


@given(st.integers(0, 10**6), st.sampled_from(["barely unstable", "zero weights", "fixed inputs", "badly scaled"]))
def test_awkward_networks(seed, flaw):
    weights, lower, upper = random_weights([3, 5, 4, 1], seed), -np.ones(3), np.ones(3)
    (first, bias), (second, second_bias), (last, _) = weights
    if flaw == "barely unstable":
        bias[:3] = np.abs(first[:3]).sum(axis=1) * [1 - 1e-9, -1 + 1e-12, 1]
    elif flaw == "zero weights":
        first[0] = bias[0] = second[1] = second[:, 2] = last[:, 3] = 0
    elif flaw == "fixed inputs":
        lower[:2] = upper[:2] = 0.25
    exact = exact_graph_maximum(network_of(weights), Box(lower, upper))
    if flaw == "badly scaled":  # by powers of two, so that the function stays the same
        for part, factor in ((first, 2**30), (bias, 2**30), (second, 2**-50), (second_bias, 2**-20), (last, 2**20)):
            part *= factor
    network = network_of(weights)
    bounds = NeuronBounds.of(network.layers, Box(lower, upper).outer)
    if bounds.phases().count:
        linear = bounds.maximum(network.layers[-1])[0]
        assert exact - 1e-6 <= proved(network, bounds, swept(network, bounds, count=200)) <= linear + 0.1


@pytest.mark.parametrize("kind", ["deep", "residual"])
def test_a_diverged_or_stopped_solver_costs_only_tightness(kind):
    network = built(kind, 2)
    region = region_of(network, 2)
    bounds, exact = NeuronBounds.of(network.layers, region.outer), exact_graph_maximum(network, region)
    assert proved(network, bounds, swept(network, bounds, count=1)) >= exact
    good, random = Dual(swept(network, bounds)).evidence(Padding(0.03, 0.03)).multipliers, np.random.default_rng(0)
    rounded = cut_bound(bounds, network.layers[-1], good)
    assert (
        exact
        <= cut_bound(replace(bounds, arithmetic=Rationals()), network.layers[-1], good)
        == pytest.approx(rounded, rel=1e-5)
    )
    for name, values in ((name, values) for name, values in vars(good).items() if name != "neurons"):
        for bad in [*spoiled(values, random), np.full(len(values), -1e308), np.full(len(values), 1e308)]:
            assert cut_bound(bounds, network.layers[-1], CutMultipliers(**vars(good) | {name: bad})) >= exact


@pytest.mark.parametrize("seed", range(4))
def test_branching_closes_most_of_the_gap_that_the_root_leaves(seed):
    weights = random_weights([6, 12, 12, 1], seed)
    region, network = Box.around(np.zeros(6), 1.0), network_of(weights)
    exact, bounds = exact_graph_maximum(network, region), NeuronBounds.of(network.layers, region.outer)
    weights[-1][1][:] -= (exact + proved(network, bounds, swept(network, bounds))) / 2 + 0.02
    network = network_of(weights)
    bounds = NeuronBounds.of(network.layers, region.outer)
    search = SweepBranching(bounds, network.layers[-1], np.ones(1), lambda points: False, Deadline())
    assert search.run(swept(network, bounds, count=48), most_nodes=300)
    assert exact_graph_maximum(network, region) <= search.tree.evidence().bound(bounds, network.layers[-1]) < 0
