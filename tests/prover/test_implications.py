from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify import Ball, Box
from nnverify.certificates.saving import plain, write_archive
from nnverify.deadlines import Deadline
from nnverify.network.norms import Norms
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.norm_products import NormProductEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.tree import LipschitzTree, parts_of
from nnverify.prover.lipschitz.attempt import Attempt
from nnverify.prover.lipschitz.bab import LipschitzBranching
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.prover.lipschitz.implications import Implications
from nnverify.prover.settings import Settings
from tests.oracles import exact_lipschitz, exact_maximum, network_of, random_weights

BOX = (-np.ones(3), np.ones(3))


@cache
def searched(seed):
    """A network small enough to enumerate, its steepness on the box, and a search with implications."""
    weights, region = random_weights([3, 4, 5, 1], seed), Box(*BOX)
    network = network_of(weights)
    claim = LipschitzProblem(network.layers, 3, Norms("inf"), NeuronBounds.of(network.layers, region.outer))
    search = GradientSearch(network, np.eye(1), region, claim.norms, seed=0)
    attempt = Attempt(claim, search, Settings(jobs=1))
    attempt.take_all("product", NormProductEvidence())
    LipschitzBranching(attempt, 0, Implications.of(claim, search.passes, 1, Deadline()), Deadline()).run(30)
    return weights, claim, attempt.best[0].upper, attempt.best[0].evidence


def implied_steps(claim, tree):
    """Each implication, with the node that it starts from."""
    pending = [(0, claim)] if isinstance(tree, LipschitzTree) else []
    while pending:
        number, part = pending.pop()
        node = tree.nodes[number]
        for step in node.implications:
            yield part, step
            part = step.applied(part)
        if node.axis >= 0:
            pending += [(node.first_child + k, side) for k, side in enumerate(parts_of(part, node.axis, node.position))]


def is_possible(weights, node, neuron, side):
    """By a MILP: whether an input has this phase of the second layer together with the node's other ones there."""
    rows = [sign * np.eye(5)[number - 4] for number, sign in (*node.fixed, (neuron, side)) if number >= 4]
    return exact_maximum(weights[:2], *BOX, rows) > 1e-7


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_search_with_implications_stays_above_the_exact_constant(seed):
    weights, claim, bound, tree = searched(seed)
    assert exact_lipschitz(weights, "inf", BOX) <= bound * (1 + 1e-12)
    assert claim.proved(tree)[0] == pytest.approx(bound)


def test_no_multipliers_rule_out_a_phase_that_an_input_has():
    ruled_out = 0
    for weights, claim, _, tree in map(searched, range(6)):
        for node, step in implied_steps(claim, tree):
            if any(number < 4 for number, _ in node.fixed):
                continue  # the oracle has no rows for the first layer
            forged = [
                replace(step, multipliers=step.multipliers[::-1]),
                replace(step, signs=-step.signs),
                replace(step, weights=-step.weights),
                replace(step, weights=step.weights * 9),
            ]
            for attempt in (step, *forged):
                new = attempt.applied(node).fixed[len(node.fixed) :]
                assert not any(is_possible(weights, node, neuron, -side) for neuron, side in new)
                ruled_out += len(new)
    assert ruled_out


def test_a_step_may_lean_only_on_fixed_neurons():
    node, step = next(pair for seed in range(6) for pair in implied_steps(*searched(seed)[1::2]))
    with pytest.raises(ValueError, match="not fixed"):
        step.applied(replace(node, fixed=()))
    with pytest.raises(ValueError, match="no ReLU"):
        replace(step, layer=-2).applied(node)


@pytest.mark.parametrize("region", [Box.around(np.zeros(12), 0.5), Ball(np.zeros(12), 1.2)], ids=repr)
def test_auto_uses_implications_and_its_certificate_needs_them(region, tmp_path):
    network = network_of(random_weights([12, 16, 24, 1], 0))
    result = nnverify.lipschitz(network, region=region)
    assert result.lower <= result.upper and result[0].method == "branch and bound"
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, exact=True).reason == ""
    certificate = plain(result.certificate)
    for node in certificate["proof"]["groups"][0][0]["evidence"]["nodes"]:
        node["implications"] = []
    write_archive(tmp_path / "c", certificate)
    assert "proves only" in nnverify.check(tmp_path / "c", network).reason
