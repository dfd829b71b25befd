"""Pair cuts and their proof, against exact maxima, the range cuts alone and the general solver."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from nnverify import Ball, Box, pop
from nnverify.deadlines import Deadline
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Constraints
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.exact import Rationals
from nnverify.proof.sdp.pair_cuts import PairMultipliers, pair_bound
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.solvers.sweeps.dual import Dual
from tests.oracles import exact_graph_maximum, network_of, random_weights, spoiled
from tests.solvers.relaxations import (
    PADDINGS,
    built,
    cut_problem,
    general_value,
    paired,
    proved,
    region_of,
    sampled_maximum,
    swept,
)


def best_proof(network, bounds, sweeps):
    with np.errstate(all="ignore"):
        proofs = [Dual(sweeps).evidence(padding) for padding in PADDINGS]
        return min(((proof.bound(bounds, network.layers[-1]), proof) for proof in proofs), key=lambda pair: pair[0])


def general_value_with_pairs(network, bounds, pairs):
    problem, h, z = cut_problem(network, bounds, cuts=True)
    inputs, neurons = np.arange(network.input_size), np.arange(bounds.phases().count)
    x = Polynomials.monomials(1 + inputs)
    factors = Polynomials.stack([x - problem.lower[inputs], problem.upper[inputs] - x, h, h - z])
    first = np.concatenate([inputs, 2 * len(inputs) + neurons])
    second = np.concatenate([len(inputs) + inputs, 2 * len(inputs) + len(neurons) + neurons])
    places = np.column_stack([first, second]).ravel()
    cuts = Constraints("pair cuts", (factors[places[pairs.left]] * factors[places[pairs.right]]).merged())
    return bound_problem(problem.with_constraints(cuts), pop.Shor(cuts=True), "interior", Deadline()).bound


@pytest.mark.parametrize("seed", [2])
@pytest.mark.parametrize("kind", ["shallow", "deep", "residual", "pooling"])
def test_the_bounds_are_in_order(kind, seed):
    network = built(kind, seed)
    region = region_of(network, seed)
    bounds = NeuronBounds.of(network.layers, region.outer)
    attack, exact, sweeps = (
        sampled_maximum(network, region),
        exact_graph_maximum(network, region),
        paired(network, bounds),
    )
    with_pair_cuts = general_value_with_pairs(network, bounds, sweeps.pairs)
    assert np.all(np.diff([attack, exact, with_pair_cuts, general_value(network, bounds, cuts=True)]) > -1e-5)
    assert with_pair_cuts - 1e-5 <= best_proof(network, bounds, sweeps)[0] < np.inf


@pytest.fixture(scope="module")
def deep():
    network = network_of(random_weights([6, 12, 12, 12, 1], 0))
    bounds = NeuronBounds.of(network.layers, Box.around(np.zeros(6), 1.0).outer)
    return network, bounds, best_proof(network, bounds, paired(network, bounds))


def test_they_close_most_of_the_gap_in_a_deep_network(deep):
    network, bounds, (bound, _) = deep
    exact = exact_graph_maximum(network, Box.around(np.zeros(6), 1.0))
    assert 0 <= bound - exact < (proved(network, bounds, swept(network, bounds)) - exact) / 2


@pytest.mark.parametrize("euclidean", [False, True])
@pytest.mark.parametrize("kind", ["shallow", "deep", "residual"])
def test_the_sweeps_agree_with_the_general_solver_on_the_same_cuts(kind, euclidean):
    network = built(kind, 0)
    region = region_of(network, 0)
    region = Ball(region.middle, 1.0) if euclidean else region
    bounds = NeuronBounds.of(network.layers, region.outer)
    sweeps = paired(network, bounds, rounds=60)
    value = general_value_with_pairs(network, bounds, sweeps.pairs)
    tolerance = 0.1 * (value - network(region.middle)[0, 0])
    assert value - 1e-6 <= best_proof(network, bounds, sweeps)[0] <= value + tolerance


def test_rational_arithmetic_confirms_the_bound(deep):
    network, bounds, (bound, proof) = deep
    assert proof.bound(replace(bounds, arithmetic=Rationals()), network.layers[-1]) == pytest.approx(bound, rel=1e-5)


def test_a_negative_multiplier_or_an_unknown_factor_is_rejected(deep):
    network, bounds, (_, proof) = deep
    cuts = proof.multipliers
    with pytest.raises(ValueError, match="negative multiplier"):
        replace(cuts, weights=np.append(cuts.weights[1:], -1e-9))
    for factor in (-1, 2 * (network.input_size + bounds.phases().count)):
        with pytest.raises(ValueError, match="unknown factor"):
            pair_bound(bounds, network.layers[-1], replace(cuts, left=np.append(cuts.left[:-1].astype(int), factor)))


def test_the_cuts_of_a_smaller_node_prove_nothing_false_on_a_larger_one(deep):
    network, whole, _ = deep
    exact = exact_graph_maximum(network, Box.around(np.zeros(6), 1.0))
    for radius in (0.5, 0.9, 0.99):
        part = NeuronBounds.of(network.layers, Box.around(np.zeros(6), radius).outer)
        proof = best_proof(network, part, paired(network, part))[1]
        try:
            assert proof.bound(whole, network.layers[-1]) >= exact
        except ValueError:
            assert part.phases().count != whole.phases().count


@settings(max_examples=15, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_any_cuts_with_any_multipliers_give_a_true_bound(deep, seed):
    network, bounds, (_, proof) = deep
    random, good = np.random.default_rng(seed), proof.multipliers
    attack = sampled_maximum(network, Box.around(np.zeros(6), 1.0))
    for weights in [
        *spoiled(good.weights, random)[:6],
        random.permutation(good.weights),
        np.full(len(good.left), 1e308),
    ]:
        flipped = good.left ^ (random.random(len(good.left)) < 0.01)
        assert (
            pair_bound(bounds, network.layers[-1], PairMultipliers(good.values, flipped, good.right, abs(weights)))
            >= attack
        )
