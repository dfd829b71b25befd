"""Evidence for a Lipschitz bound by the LipSDP relaxation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.definite import largest_eigenvalue_bound
from nnverify.arithmetic.rounding import inflate
from nnverify.arrays import Array, Vector
from nnverify.proof.lipschitz.ellipsoid import output_shape
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.sparse_lipsdp import sparse_output_shape


@dataclass(frozen=True)
class LipSdpEvidence:
    """The multipliers of `proof/lipschitz/ellipsoid.py`. Only the l-inf norm has those of the direction's box."""

    KIND: ClassVar = "gates"
    box: Vector | None
    gates: tuple[Vector, ...]
    is_sparse: bool = False  # whether `sparse_lipsdp.py` takes them instead
    down_to_zero: bool = False  # whether they are for those wider sectors, as up to format 5

    def box_for(self, problem: LipschitzProblem) -> Array | None:
        if self.box is None and not problem.euclidean:
            raise ValueError("it lacks the multipliers of the box")
        return None if problem.euclidean else self.box

    def bounds(self, problem: LipschitzProblem) -> Array:
        box = self.box_for(problem)
        sectors = problem.sectors.down_to_zero() if self.down_to_zero else problem.sectors
        arithmetic = problem.arithmetic
        if self.is_sparse:
            shape = arithmetic.run(sparse_output_shape, problem.layers, sectors, problem.inputs, box, self.gates)
        else:
            shape = output_shape(problem.layers, sectors, problem.inputs, box, self.gates, arithmetic)
        if shape is None:
            return np.full(problem.targets, np.inf)
        return inflate(np.sqrt(arithmetic.run(largest_eigenvalue_bound, shape) if problem.joint else shape.diagonal()))
