"""The largest value of an output on a region, as a polynomial problem."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arrays import Array, Vector
from nnverify.network.layers import Affine, mixed
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.formulations.variables import Assembly, forward_pass
from nnverify.pop.problem import CONTINUOUS, Family, Problem
from nnverify.proof.condense import ReluSystem
from nnverify.proof.crown import NeuronBounds


def robustness_problem(system: ReluSystem, output: int = 0) -> Problem:
    """Build the problem of maximising one output. Its variables are the scaled input x, then the unstable outputs h."""
    parts = Assembly()
    x = parts.variables(system.inputs, CONTINUOUS)
    h = parts.variables(len(system.lower), CONTINUOUS)
    atoms, z = parts.forms(system.neurons, np.concatenate([x, h]))
    objective = parts.forms(system.outputs[output : output + 1], np.concatenate([x, h]))[1]
    parts.unit_set("region", x, system.ball)
    parts.relus(system, np.arange(len(h)), h, z)
    parts.subsets += [*((atom,) for atom in x.tolist()), *zip(h.tolist(), atoms.tolist())]
    parts.families += [Family(h, np.concatenate([x, h]), 0.0, system.neurons.matrix[:, 1:])]

    def repair(point: Array) -> Array:
        inputs, values = forward_pass(system, point[x - 1])
        return np.concatenate([inputs, np.maximum(values, 0)])

    return parts.problem(objective, repair)


@dataclass(frozen=True)
class NamedRowEvidence:
    """Evidence from a named relaxation of the mixture's `row_problem`."""

    KIND: ClassVar = "named"
    mixture: Vector
    evidence: ProblemEvidence

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.evidence.bound(row_problem(bounds, rows, self.mixture), bounds.arithmetic)


def row_problem(bounds: NeuronBounds, rows: Affine, mixture: Vector) -> Problem:
    return robustness_problem(ReluSystem.of(bounds, mixed(rows, mixture[None])))
