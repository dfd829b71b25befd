"""Choose how the multipliers of LipSDP are proved: by a dense or a sparse factorisation, or by the Lanczos test."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from nnverify.arithmetic.frontal import Bordered
from nnverify.memory import fits_in_memory
from nnverify.network.layers import Layers
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.sparse_lipsdp import (
    LipSdpMatrix,
    sparse_gate_bytes,
    substitution_counts,
    usual_elimination,
)
from nnverify.solvers import costs

_FIRST_COUNT_ERROR, _FIRST_COUNT_MARGIN = 1.5, 3  # by how much it may be too high, and too low
_QUICK_PROOF = costs.seconds(0.5)  # up to this, no other proof is looked for
_FACTORISATION_BONUS = 1.5  # it may take so many times as long as the Lanczos test


class Way(Enum):
    DENSE = "ellipsoids, layer by layer"
    SPARSE = "one sparse matrix"
    LANCZOS = "passes through the network"


@dataclass(frozen=True)
class LipSdpProof:
    """Which proof suits a network, with the operations and the bytes that it takes for one set of multipliers."""

    work: float
    memory: float
    way: Way = Way.DENSE

    @classmethod
    def dense(cls, problem: LipschitzProblem) -> "LipSdpProof":
        orders = [problem.inputs, *_block_sizes(problem.layers, problem.sectors, problem.inputs)]
        return cls(costs.gate_proof(orders), costs.gate_proof_bytes(orders))

    @classmethod
    def cheapest(cls, problem: LipschitzProblem, operations: float, is_shared: bool = False) -> "LipSdpProof":
        """Return the quickest factorisation that is worth its cost, or else the Lanczos test.

        A factorisation is preferred, since it is tighter and involves no chance. Where multipliers are shared, only a
        factorisation gives each target a bound of its own.
        """
        found = [cls.dense(problem)]
        if found[0].work <= _QUICK_PROOF:
            return found[0]
        size = costs.NetworkSize.of(problem.layers, problem.inputs)
        lanczos = cls(costs.gate_test(size), costs.cut_proof_bytes(size), Way.LANCZOS)
        budget = operations if is_shared else min(operations, _FACTORISATION_BONUS * lanczos.work)
        if any(weight.is_sparse for layer in problem.layers for weight in layer.weights.values()):
            found.append(cls._sparse(problem, budget))
        return min((proof for proof in found if proof.fits(budget)), key=lambda proof: proof.work, default=lanczos)

    @classmethod
    def _sparse(cls, problem: LipschitzProblem, operations: float) -> "LipSdpProof":
        """Estimate the cost of the sparse proof.

        The matrix is built only if a first count leaves it in doubt whether the proof fits.
        """
        sectors = problem.sectors
        terms, entries = substitution_counts(problem.layers, sectors, problem.inputs)
        neurons = sum(map(np.count_nonzero, sectors.widths))
        order, width = usual_elimination(entries, int(neurons), problem.layers[-1].size)
        work = costs.sparse_gate_proof(terms, entries, order, width)
        is_plainly_best = _FIRST_COUNT_MARGIN * work < min(operations, cls.dense(problem).work) < np.inf
        is_in_reach = work < _FIRST_COUNT_ERROR * operations
        if is_in_reach and not is_plainly_best and fits_in_memory(sparse_gate_bytes(entries, 0)):
            with np.errstate(all="ignore"):
                ones = [np.ones(len(low)) for low in sectors.low]
                matrix = LipSdpMatrix(problem.layers, sectors, problem.inputs).elimination(None, ones)[0]
            entries, width = _entries_and_front(matrix)
            work = costs.sparse_gate_proof(terms, entries, len(matrix.order) + len(matrix.border), width)
        return cls(work, sparse_gate_bytes(entries, width), Way.SPARSE)

    def fits(self, operations: float) -> bool:
        return self.work <= operations and fits_in_memory(self.memory)


def _entries_and_front(matrix: Bordered) -> tuple[int, int]:
    """Return the number of entries of the matrix, and the width of the widest front in its elimination.

    An index is in the front from the first pivot that touches it, by itself or through a `first` index.
    """
    assert matrix.coupling is not None
    rows, count = (matrix.coupling[:, matrix.order] + matrix.coupling[matrix.order].T).tocsr(), len(matrix.order)
    touching = np.diff(rows.indptr) > 0
    steps = np.zeros(len(matrix.first), int)
    steps[touching] = np.minimum.reduceat(rows.indices, rows.indptr[:-1][touching])
    steps[matrix.order] = arrivals = np.arange(count)
    np.minimum.at(arrivals, rows.indices, steps.repeat(np.diff(rows.indptr)))
    width = (np.cumsum(np.bincount(arrivals, minlength=count)) - np.arange(count)).max(initial=0)
    return matrix.coupling.nnz + matrix.border.size, int(width) + len(matrix.border)


def _block_sizes(layers: Layers, sectors: Sectors, inputs: int) -> list[int]:
    """Return the order of the matrix that the dense proof holds at each layer."""
    counts = [inputs, *(int(np.count_nonzero([low, width])) for low, width in zip(sectors.low, sectors.widths))]
    counts.append(layers[-1].size)
    sizes = np.array(counts[1:])
    for source, last_reader in {source: k for k, layer in enumerate(layers) for source in layer.weights}.items():
        sizes[source:last_reader] += counts[source]
    return sizes.tolist()
