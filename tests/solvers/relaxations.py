"""Helpers that build, sweep and prove the semidefinite relaxation of a small network."""

import numpy as np
import torch
from torch import nn

import nnverify
from nnverify import Box, pop
from nnverify.deadlines import Deadline
from nnverify.pop.formulations.robustness import row_problem
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Constraints
from nnverify.proof.condense import ReluSystem
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.dual import Dual, Padding
from nnverify.solvers.sweeps.pairing import with_pairs
from nnverify.solvers.sweeps.range_cuts import CutRelaxation
from tests.oracles import network_of, random_weights

SIZES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


PADDINGS = [padding for size in SIZES for padding in (Padding(size, size / 10), Padding(0, size))]


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 2, 3, padding=1), nn.Conv2d(2, 2, 3, padding=1)
        self.last = nn.Linear(18, 1)

    def forward(self, x):
        x = self.first(x).relu()
        return self.last((x + self.second(x).relu()).flatten(1))


def built(kind, seed):
    torch.manual_seed(seed)
    if kind == "residual":
        return nnverify.load(Residual(), (1, 3, 3))
    if kind == "pooling":
        layers = [nn.Conv2d(1, 2, 2), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(2, 1)]
        return nnverify.load(nn.Sequential(*layers), (1, 3, 3))
    return network_of(random_weights({"shallow": [5, 12, 1], "deep": [4, 6, 6, 6, 1]}[kind], seed))


def region_of(network, seed, radius=0.5):
    return Box.around(np.random.default_rng(seed).uniform(-0.5, 0.5, network.input_size), radius)


def swept(network, bounds, cuts=True, count=400):
    sweeps = CutRelaxation(Passes(network.layers, network.input_size), bounds, network.layers[-1], cuts).sweeps(0)
    sweeps.run(count, Deadline())
    return sweeps


def proved(network, bounds, sweeps):
    with np.errstate(all="ignore"):
        return min(Dual(sweeps).evidence(padding).bound(bounds, network.layers[-1]) for padding in PADDINGS)


def sampled_maximum(network, region):
    points = np.random.default_rng(0).uniform(-1, 1, (500, network.input_size)) * 2 * region.reach
    return network(region.project(region.middle + points)).max()


def cut_problem(network, bounds, cuts):
    """The same program, written as a polynomial problem; and its unstable neurons after and before their ReLUs."""
    problem = row_problem(bounds, network.layers[-1], np.ones(1))
    system = ReluSystem.of(bounds, network.layers[-1])
    count = len(system.lower)
    h = Polynomials.monomials(1 + system.inputs + np.arange(count))
    z = Polynomials.monomials(1 + problem.size + np.arange(count))
    if cuts:
        rows = Polynomials.stack([h * (system.upper - z), (h - z) * (z - system.lower)]).merged()
        problem = problem.with_constraints(Constraints("range cuts", rows))
    return problem, h, z


def general_value(network, bounds, cuts):
    return bound_problem(cut_problem(network, bounds, cuts)[0], pop.Shor(cuts=True), "interior", Deadline()).bound


def paired(network, bounds, rounds=20):
    sweeps = with_pairs(swept(network, bounds, count=100))
    for _ in range(rounds):
        sweeps.run_with_new_pairs(30, Deadline())
    sweeps = sweeps.copy(age=15)
    sweeps.pairs = sweeps.pairs.frozen()
    sweeps.run(1000, Deadline())
    return sweeps
