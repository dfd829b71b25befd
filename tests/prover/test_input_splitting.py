"""With few free inputs, the search takes no more boxes than plain halving, and its proofs check."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify.arithmetic.rounding import Interval
from nnverify.deadlines import Deadline
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine
from nnverify.proof.boxes import BoxEvidence, BoxTree
from nnverify.proof.crown import NeuronBounds
from nnverify.prover.query import Query
from nnverify.prover.steps import bab, bounding, boxes
from nnverify.solvers.passes import Passes

BOX = nnverify.Box([-3, -1], [3, 1])


class Swinging(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 2))

    def forward(self, x):
        return 10 * self.net(x) + torch.cat([(2 * x[:, :1]).sin(), x[:, 1:]], 1)


def query_of(seed, room):
    """Return the question whether both outputs can exceed what samples attain, by this much."""
    torch.manual_seed(seed)
    network = nnverify.load(Swinging(), input_shape=(2,))
    values = network(np.random.default_rng(seed).uniform(-1.2, 1.2, (5000, 2)).clip(-1, 1) * BOX.outer.upper)
    middle = np.median(values, axis=0)
    *hidden, last = network.layers
    layers = [*hidden, Affine(last.weights, last.bias + Interval(-middle - (values - middle).min(axis=1).max() - room))]
    query = Query(layers, Passes(layers, 2), BOX, [np.arange(2)], lambda point: point, seed)
    bounding.linear(query, Deadline())
    return query


def boxes_of_plain_halving(layers):
    count, pending = 0, [BOX.outer]
    while pending:
        count, box = count + 1, pending.pop()
        if NeuronBounds.of(layers, box).maximum(layers[-1]).min() >= 0:
            is_cut, middle = np.arange(2) == (box.upper - box.lower).argmax(), (box.lower + box.upper) / 2
            pending.append(Domain(box.lower, np.where(is_cut, middle, box.upper)))
            pending.append(Domain(np.where(is_cut, middle, box.lower), box.upper))
    return count


@pytest.mark.parametrize("seed", range(4))
def test_branching_keeps_up_with_plain_halving(seed):
    query = query_of(seed, 0.05)
    bab.branch_linearly(query, query.groups[0], Deadline(), most_nodes=2 * boxes_of_plain_halving(query.layers))
    assert query.is_refuted


@pytest.mark.parametrize("seed", range(4))
def test_forms_prove_what_holds_and_find_what_does_not(seed):
    query = query_of(seed, 0.05)
    boxes.split_inputs(query, Deadline())
    evidence, rows = query.groups[0].proof.evidence, query.layers[-1]
    assert evidence.bound(query.bounds, rows) == pytest.approx(query.highest_bound) and query.is_refuted
    shorter = BoxTree(*(part[:-1] for part in vars(evidence.tree).values()))
    assert replace(evidence, tree=shorter).bound(query.bounds, rows) >= 0

    wrong = query_of(seed, -0.01)
    assert BoxEvidence(evidence.tree).bound(wrong.bounds, wrong.layers[-1]) >= 0
    boxes.split_inputs(wrong, Deadline())
    assert wrong.passes.forward(wrong.witness[None])[-1].min() > -1e-4 and not wrong.is_refuted
