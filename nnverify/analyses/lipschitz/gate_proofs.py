"""Choose between the dense and the sparse proof of the gates' multipliers."""

from dataclasses import dataclass

import numpy as np

from nnverify.arithmetic.frontal import Bordered
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.memory import fits_in_memory
from nnverify.network.layers import Layers
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.sparse_gates import GateMatrix
from nnverify.solvers import costs

_FIRST_COUNT_ERROR, _FIRST_COUNT_MARGIN = 1.5, 3  # by how much it may be too high, and too low
_QUICK_PROOF = costs.seconds(0.5)  # up to this, no other proof is looked for
_PRODUCTS_PER_ENTRY = 8  # how many terms of a product of two convolutions usually meet in one entry


@dataclass(frozen=True)
class GateProof:
    """Which proof suits a network, with the operations and the bytes that it takes for one set of multipliers."""

    work: float
    memory: float
    is_sparse: bool = False
    down_to_zero: bool = False

    @classmethod
    def dense(cls, steepness: Steepness) -> "GateProof":
        orders = [steepness.inputs, *_block_sizes(steepness.layers, steepness.sectors, steepness.inputs)]
        return cls(costs.gate_proof(orders), costs.gate_proof_bytes(orders))

    @classmethod
    def cheapest(cls, steepness: Steepness, operations: float) -> "GateProof":
        """Wider sectors are taken only if nothing else fits into these operations."""
        found = [cls.dense(steepness)]
        is_sparse = any(weight.is_sparse for layer in steepness.layers for weight in layer.weights.values())
        if is_sparse and found[0].work > _QUICK_PROOF:
            found.append(cls._sparse(steepness, operations, down_to_zero=False))
            if not any(proof.fits(operations) for proof in found) and any(map(np.any, steepness.sectors.low)):
                found.append(cls._sparse(steepness, operations, down_to_zero=True))
        return min(found, key=lambda proof: (not proof.fits(operations), proof.work))

    @classmethod
    def _sparse(cls, steepness: Steepness, operations: float, down_to_zero: bool) -> "GateProof":
        """The matrix is built only if a first count leaves it in doubt whether the proof fits."""
        sectors = steepness.sectors.down_to_zero() if down_to_zero else steepness.sectors
        terms, entries = _substitution_counts(steepness.layers, sectors, steepness.inputs)
        neurons = sum(map(np.count_nonzero, sectors.widths))
        order, width = costs.usual_elimination(entries, int(neurons))
        work = costs.sparse_gate_proof(terms, entries, order, width)
        is_plainly_best = _FIRST_COUNT_MARGIN * work < min(operations, cls.dense(steepness).work) < np.inf
        is_in_reach = work < _FIRST_COUNT_ERROR * operations
        if is_in_reach and not is_plainly_best and fits_in_memory(costs.sparse_gate_bytes(entries, 0)):
            with np.errstate(all="ignore"):
                ones = [np.ones(len(low)) for low in sectors.low]
                matrix = GateMatrix(steepness.layers, sectors, steepness.inputs).elimination(None, ones)[0]
            entries, width = _entries_and_front(matrix)
            work = costs.sparse_gate_proof(terms, entries, len(matrix.order) + len(matrix.border), width)
        return cls(work, costs.sparse_gate_bytes(entries, width), is_sparse=True, down_to_zero=down_to_zero)

    def fits(self, operations: float) -> bool:
        return self.work <= operations and fits_in_memory(self.memory)


def _entries_and_front(matrix: Bordered) -> tuple[int, int]:
    """An index is in the front from the first pivot that touches it, by itself or through a `first` index."""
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
    """Per layer, the rows of the matrix that the dense proof holds."""
    counts = [inputs, *(int(np.count_nonzero([low, width])) for low, width in zip(sectors.low, sectors.widths))]
    counts.append(layers[-1].size)
    sizes = np.array(counts[1:])
    for source, last_reader in {source: k for k, layer in enumerate(layers) for source in layer.weights}.items():
        sizes[source:last_reader] += counts[source]
    return sizes.tolist()


def _substitution_counts(layers: Layers, sectors: Sectors, inputs: int) -> tuple[float, float]:
    """About how many sparse products the tangents' forms take, and how many entries they have."""
    open_shares = [1.0, *(float(np.mean(width > 0)) for width in sectors.widths), 1.0]
    passed = [0.0]  # per source, the mean entries of a neuron's fixed share
    terms = entries = 0.0
    variables = float(inputs)
    for layer, low, share in zip(layers, [*sectors.low, np.zeros(1)], open_shares[1:]):
        direct = sum(weight.entries * open_shares[source] for source, weight in layer.weights.items())
        products = sum(weight.entries * passed[source] for source, weight in layer.weights.items())
        own = min(direct + products / _PRODUCTS_PER_ENTRY, layer.size * variables)
        fixed_share = float(np.mean(low != 0))
        needed = min(1.0, share + fixed_share)
        terms += needed * products
        entries += needed * own
        passed.append(fixed_share * own / layer.size)
        variables += share * layer.size
    return terms, entries
