"""Leave out of a network what cannot matter on a region, and lay out the rest for the kernels.

An open neuron gets a variable in a relaxation. An active one passes its input on. Either is kept only if a kept neuron
or the objective reads it. In a max pooling, max(a, b) = a + relu(b - a) reads a twice, and the two cancel where the
ReLU is active. Such ReLUs are therefore substituted first, which shows that many inputs of the pooling are not read.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Application, Interval
from nnverify.arrays import Array, Matrix
from nnverify.kernels.grouped import UNUSED
from nnverify.network.layers import Affine, Layers, Phases

_LARGEST_SUBSTITUTED = 2.0**20  # sums of such integers are exact


@dataclass(frozen=True)
class PrunedNetwork:
    """`phases` has the kept neurons: its unstable ones are the open ones.

    `layers` give the same values as the `original` hidden ones, wherever the neurons in `assumed` are active.
    """

    layers: Layers
    phases: Phases
    original: Layers
    assumed: Sequence[Array]

    @classmethod
    def of(cls, hidden: Layers, phases: Phases, objective: Affine | None, with_outputs: bool) -> "PrunedNetwork":
        """Open the unstable neurons that the objective depends on, or all if there is none.

        `with_outputs`, the objective is a last layer, and the active neurons that only it reads are kept too.
        """
        layers = _with_rounds_substituted(hidden, phases.active)
        read = dict[int, Array]()  # per source: whether the objective depends on it, and whether an open neuron does

        def mark_sources(layer: Affine, rows: Array) -> None:
            for source, size in layer.sizes.items():
                if source and rows.any():
                    pattern = size if size.is_folded else size.with_parts(_pattern)  # a chain of parts could underflow
                    read[source] = read.get(source, False) | (pattern.backward(rows.astype(float)) != 0)

        if objective is not None:
            mark_sources(objective, np.tile([[True], [with_outputs]], objective.size))
        active, unstable = list(phases.active), list(phases.unstable)
        for k in reversed(range(len(layers))):
            rows = read.pop(k + 1) if k + 1 in read else np.zeros((2, layers[k].size), bool)
            if objective is not None:
                unstable[k] = unstable[k] & rows[0]
            rows = rows & active[k]
            active[k] = rows[1]
            mark_sources(layers[k], rows | unstable[k])
        last = [objective] if objective is not None and with_outputs else []
        return cls([*layers, *last], Phases(active, unstable), hidden, phases.active)

    def applications(self, k: int, rows: Array, sources: list[Array], slots: "Slots") -> list[Application]:
        """Return the matrices and kernels that add layer k's linear part to the slots `rows`, from `sources`."""
        if np.all(rows == UNUSED):
            return []
        weights = self.layers[k].weights.items()
        return [part for source, weight in weights for part in weight.applications(rows, sources[source], slots.new)]


class Slots:
    """Hands out the slots of a table of rows, in order."""

    def __init__(self) -> None:
        self.count = 0

    def new(self, count: int) -> Array:
        self.count += count
        return np.arange(self.count - count, self.count, dtype=np.int32)

    def for_masks(self, masks: Sequence[Array]) -> list[Array]:
        """Return an array like each mask, with a new slot where it is true and `UNUSED` elsewhere."""
        found = [np.full(len(mask), UNUSED, np.int32) for mask in masks]
        for slots, mask in zip(found, masks):
            slots[mask] = self.new(int(np.count_nonzero(mask)))
        return found


def _with_rounds_substituted(layers: Layers, active: Sequence[Array]) -> list[Affine]:
    """Return the layers, with those of a pooling reading what its active ReLUs read instead of reading them."""
    found, passed = list(layers), dict[int, dict[int, Matrix]]()  # per source: its active rows, by their own sources
    for k, layer in enumerate(layers):
        if layer.selection is None or not all(map(_has_only_signs, layer.weights.values())):
            continue
        matrices = {source: weight.compressed for source, weight in layer.weights.items()}
        if substituted := sorted(matrices.keys() & passed.keys()):
            for source in substituted:
                reading = layer.weights[source].compressed
                for earlier, matrix in passed[source].items():
                    matrices[earlier] = matrices.get(earlier, 0) + reading @ matrix
                matrices[source] = matrices[source] - _masked(reading, active[source - 1][reading.indices])
            found[k] = Affine({source: Interval(matrix) for source, matrix in matrices.items()}, layer.bias)
        is_small = all(np.abs(matrix.data).max(initial=0) < _LARGEST_SUBSTITUTED for matrix in matrices.values())
        if not layer.selection.only_picks and is_small and active[k].any() and not layer.bias.largest().any():
            passed[k + 1] = {
                source: _masked(matrix, active[k].repeat(np.diff(matrix.indptr))) for source, matrix in matrices.items()
            }
    return found


def _pattern(part: Interval) -> Interval:
    return part.entrywise(lambda stored: (stored.mid != 0) * 1.0)


def _has_only_signs(weight: Interval) -> bool:
    is_exact_matrix = weight.is_matrix and weight.is_sparse and weight.rad is None
    return is_exact_matrix and bool(np.all(np.abs(weight.compressed.data) == 1))


def _masked(matrix: Matrix, is_kept: Array) -> Matrix:
    """Return the sparse matrix with zeros in the stored cells that are not kept."""
    return sparse.csr_array((matrix.data * is_kept, matrix.indices, matrix.indptr), matrix.shape)
