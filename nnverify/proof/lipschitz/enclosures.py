"""Lipschitz bounds in any norms, from an interval matrix that encloses the Jacobian.

That is loose while many neurons are unstable, but it is cheap, and it is exact once every slope is fixed.
"""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, add_down, inflate, or_infinity
from nnverify.arrays import Array, joined
from nnverify.network.norms import DUAL, Norm, lengths_up
from nnverify.proof.jacobian import jacobian_enclosure
from nnverify.proof.lipschitz.problem import LipschitzProblem

_MOST_SIGNS = 12  # entries of a vector whose signs are all tried
_LARGEST_EIGENPROBLEM = 1500


def operator_norms(matrices: Interval, norm: Norm, output_norm: Norm) -> Array:
    """Bound the norm of each of a stack of dense matrices, as a map from `norm` to `output_norm`.

    The bound is exact up to rounding, except from l-inf or to l1 on a side with many entries. That case is NP-hard.
    """
    if norm == "1" or (output_norm == "1" and (norm == "2" or matrices.shape[-2] < matrices.shape[-1])):
        matrices, norm, output_norm = _transposes(matrices), DUAL[output_norm], DUAL[norm]
    rows, columns = matrices.shape[-2:]
    found = lengths_up(lengths_up(matrices.largest(), DUAL[norm]), output_norm)
    if output_norm == "inf" or rows == 1:
        return or_infinity(found)
    if norm == "inf" and columns <= _MOST_SIGNS:
        corners = Interval(np.array(list(itertools.product([1.0], *[(1.0, -1.0)] * (columns - 1)))))
        found = lengths_up((corners @ _transposes(matrices)).largest(), output_norm).max(axis=-1)
    elif norm == output_norm == "2" and min(rows, columns) <= _LARGEST_EIGENPROBLEM:
        found = np.fmin(found, _spectral_norms(matrices if rows > columns else _transposes(matrices)))
    return or_infinity(found)


def _transposes(matrices: Interval) -> Interval:
    return matrices.rearranged(lambda part: part.swapaxes(-1, -2))


def _spectral_norms(matrices: Interval) -> Array:
    """Bound |A| by |A V| over the least singular value of V, for computed eigenvectors V of A'A.

    The Gram matrices of A V and of V are nearly diagonal, so Gershgorin's theorem loses nothing on them.
    """
    gram = np.nan_to_num(matrices.mid.swapaxes(-1, -2) @ matrices.mid, posinf=0, neginf=0)
    vectors = Interval(np.linalg.eigh(gram)[1])
    images, identity = matrices @ vectors, Interval(np.eye(gram.shape[-1]))
    largest = lengths_up((_transposes(images) @ images).largest(), "1").max(axis=-1)
    defect = lengths_up((_transposes(vectors) @ vectors - identity).largest(), "1").max(axis=-1)
    return inflate(np.sqrt(largest / add_down(1.0, -defect)), 2)


def slope_bounds(problem: LipschitzProblem, least: Array, most: Array, followed: int = 0) -> Array:
    """Bound the constants, of shape (case, target), for neurons whose slopes lie in these ranges of (case, neuron)."""
    layers, norms = problem.scaled_layers, problem.norms
    jacobians = problem.arithmetic.run(jacobian_enclosure, layers, problem.inputs, least, most, followed)
    if norms.output is None:
        return or_infinity(lengths_up(jacobians.largest(), DUAL[norms.input]))
    return operator_norms(jacobians, norms.input, norms.output)[:, None]


@dataclass(frozen=True)
class JacobianEvidence:
    """The norm of the Jacobian's enclosure, which needs no multipliers."""

    KIND: ClassVar = "jacobian"

    def bounds(self, problem: LipschitzProblem) -> Array:
        sectors = problem.sectors
        return slope_bounds(problem, joined(sectors.low)[None], joined(sectors.high)[None])[0]
