"""Evidence about a network by a named relaxation of its polynomial problem."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arrays import Vector
from nnverify.network.layers import Affine, mixed
from nnverify.pop.evidence import ProblemEvidence
from nnverify.pop.formulations.lipschitz import lipschitz_problem
from nnverify.pop.formulations.robustness import robustness_problem
from nnverify.pop.problem import Problem
from nnverify.proof.condense import ReluSystem
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.problem import Steepness


@dataclass(frozen=True)
class NamedRowEvidence:
    """For a named relaxation of the mixture's `row_problem`."""

    KIND: ClassVar = "named"
    mixture: Vector
    evidence: ProblemEvidence

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return self.evidence.bound(row_problem(bounds, rows, self.mixture), bounds.arithmetic)


def row_problem(bounds: NeuronBounds, rows: Affine, mixture: Vector) -> Problem:
    return robustness_problem(ReluSystem.of(bounds, mixed(rows, mixture[None])))


@dataclass(frozen=True)
class NamedSteepnessEvidence:
    """For a named relaxation of the `slope_problem`."""

    KIND: ClassVar = "named"
    cubic: bool
    evidence: ProblemEvidence

    def bounds(self, steepness: Steepness) -> float:
        return np.maximum(self.evidence.bound(slope_problem(steepness, self.cubic), steepness.arithmetic), 0.0)


def slope_problem(steepness: Steepness, cubic: bool = False) -> Problem:
    if steepness.targets > 1:
        raise ValueError("this kind of evidence is for one target")
    ties = (
        ReluSystem.of(steepness.bounds, steepness.layers[-1][np.zeros(0, int)], steepness.phases)
        if steepness.bounds
        else None
    )
    return lipschitz_problem(
        steepness.layers, steepness.inputs, steepness.phases, ties, steepness.euclidean, cubic, steepness.arithmetic
    )
