"""Whatever a solver returns, the proofs give true bounds, and agree with rational arithmetic."""

from dataclasses import replace

import numpy as np
import pytest

from nnverify import Ball, Box
from nnverify.arithmetic.floats import FLOATS
from nnverify.deadlines import Deadline
from nnverify.errors import TooLargeError
from nnverify.legacy.shor import relu_bound
from nnverify.network.norms import Norms
from nnverify.pop import Heuristic, Polya, Shor
from nnverify.pop.formulations.lipschitz import gradient_problem
from nnverify.proof.alpha_crown import Slopes, alpha_crown_bounds
from nnverify.proof.conic.duality import conic_bound
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.exact import Rationals
from nnverify.proof.lipschitz.lipsdp import LipSdpEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.zonotope import narrow_by_zonotopes
from nnverify.prover.lipschitz.lipsdp import lipsdp_evidence, new_sweeps
from nnverify.solvers.conic.interior import solve_interior
from nnverify.solvers.linear.slopes import alpha_crown, crown_slopes
from nnverify.solvers.passes import Passes
from nnverify.solvers.reduced import ReducedNetwork
from tests.oracles import exact_lipschitz, exact_maximum, network_of, random_weights, spoiled


def both_ways(prove):
    rounded = prove(FLOATS)
    assert prove(Rationals()) == pytest.approx(rounded, rel=1e-5, abs=1e-9)
    return rounded


@pytest.mark.parametrize("norm", ["inf", 2])
@pytest.mark.parametrize("seed", range(3))
def test_gate_multipliers(norm, seed):
    weights = random_weights([3, 4, 3, 1], seed)
    claim, exact = LipschitzProblem(network_of(weights).layers, 3, Norms(str(norm))), exact_lipschitz(weights, norm)
    sweeps = new_sweeps(claim, Passes(claim.layers, 3), 0)
    sweeps.run(100, Deadline())
    evidence, random = lipsdp_evidence(sweeps, 0), np.random.default_rng(seed)
    assert exact <= both_ways(lambda way: replace(claim, arithmetic=way).proved(evidence)[0]) < np.inf
    boxes = spoiled(np.ones(3) if norm == 2 else evidence.box, random)
    for box, *gates in zip(boxes, *(spoiled(part, random) for part in evidence.gates)):
        assert claim.proved(LipSdpEvidence(box, tuple(gates)))[0] >= exact


@pytest.mark.parametrize("relaxation", [Shor(cuts=True), Heuristic(2), Polya(0)])
def test_conic_multipliers(relaxation):
    weights, box = random_weights([3, 4, 1], 1), Box.around(np.zeros(3), 0.8)
    layers, exact = network_of(weights).layers, exact_lipschitz(weights, "inf", ([-0.8] * 3, [0.8] * 3))
    program = relaxation.relax(
        gradient_problem(
            LipschitzProblem(layers, 3, Norms("inf"), NeuronBounds.of(layers, box.outer)),
        )
    ).program
    solution = solve_interior(program)
    assert (
        exact
        <= both_ways(lambda way: way.run(conic_bound, program, solution.multipliers))
        == pytest.approx(solution.estimate, rel=1e-5)
    )
    stopped = solve_interior(program, Deadline(0)).multipliers
    assert all(
        conic_bound(program, bad) >= exact
        for bad in [stopped, *spoiled(solution.multipliers, np.random.default_rng(0))]
    )


@pytest.mark.parametrize("sizes", [[4, 8, 1], [4, 5, 5, 1]])
@pytest.mark.parametrize("seed", range(3))
def test_shor_multipliers_and_slopes(sizes, seed):
    weights, random = random_weights(sizes, seed), np.random.default_rng(seed)
    layers, exact = network_of(weights).layers, exact_maximum(weights, -np.ones(4), np.ones(4), [1.0])
    bounds = NeuronBounds.of(layers, Box.around(np.zeros(4), 1).outer)
    packed = random.uniform(0, 1, 3 * bounds.phases().count + 4)
    assert exact - 1e-7 <= relu_bound(replace(bounds, arithmetic=Rationals()), layers[-1], packed) < np.inf
    for bad in [packed, *spoiled(packed, random)]:
        assert relu_bound(bounds, layers[-1], bad) >= exact - 1e-7

    slopes = alpha_crown(
        ReducedNetwork(Passes(layers, 4), bounds, True), bounds, crown_slopes(bounds, np.ones((1, 1))), 30, Deadline()
    ).slopes
    assert (
        exact - 1e-7
        <= both_ways(lambda way: alpha_crown_bounds(replace(bounds, arithmetic=way), layers[-1], slopes)[0])
        <= bounds.maximum(layers[-1])[0] + 1e-2
    )
    for bad in spoiled(random.standard_normal(slopes.extra.size), random)[:6]:
        assert (
            alpha_crown_bounds(bounds, layers[-1], Slopes(slopes.mixtures, slopes.below, bad[None]))[0] >= exact - 1e-7
        )


@pytest.mark.parametrize("kind", [Box.around, Ball])
def test_ranges_hold_on_samples(kind):
    network, region = network_of(random_weights([5, 8, 8, 8, 1], 0)), kind(np.full(5, 0.3), 0.5, (0, 1))
    both_ways(lambda way: np.concatenate(NeuronBounds.of(network.layers, region.outer, way).upper).sum())
    bounds, points = (
        NeuronBounds.of(network.layers, region.outer),
        region.project(np.random.default_rng(0).standard_normal((3000, 5))),
    )
    for values, lower, upper in zip(network.pre_activations(points), bounds.lower, bounds.upper):
        assert np.all((lower <= values) & (values <= upper))


def test_the_exact_arithmetic_refuses_a_step_without_a_twin():
    with pytest.raises(TooLargeError, match="no form of the step 'narrow by zonotopes'"):
        Rationals().run(narrow_by_zonotopes, None)
