"""LipSDP bounds from one sparse matrix. It suits convolutions.

With `tangents.py`, each open neuron has a variable v between 0 and width z, so v (v - width z) <= 0. For the direction
d and the multipliers of `ellipsoid.py`, let M be the matrix of

    the sum of d^2 / shape,  plus the sum of 2 v (v - width z) / gate.

That is at most 1 for every true tangent. If M is positive definite, the outputs y = C (d, v) have y y' <= C M^-1 C'.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nnverify.arithmetic.definite import with_diagonal
from nnverify.arithmetic.frontal import Bordered, least_corner
from nnverify.arithmetic.rounding import TINY, down, gamma, inflate, power_of_two_above
from nnverify.arrays import Array, Matrix, dense, positive
from nnverify.network.layers import Layers
from nnverify.proof.lipschitz.ellipsoid import direction_shape
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.tangents import Blocks, tangent_forms
from nnverify.proof.ordering import entry_places

_PRODUCTS_PER_ENTRY = 8  # how many terms of a product of two convolutions usually meet in one entry
_GROWTH = 3  # in a definite matrix, a row's squares in the factor are at most its diagonal entry


class LipSdpMatrix:
    """The part of M that does not depend on the multipliers. Its indices are the variables by source, then outputs."""

    def __init__(self, layers: Layers, sectors: Sectors, inputs: int) -> None:
        self.sectors = sectors
        self.is_open = [width > 0 for width in sectors.widths]
        self.forms = [Blocks(), *tangent_forms(layers, inputs, sectors.low, self.is_open)]
        self.sizes = [inputs, *(int(mask.sum()) for mask in self.is_open), layers[-1].size]
        self.spans = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *self.sizes]).tolist())))
        # Many rounds of a pooling read the same few entries, so the front is narrower with those than with the rounds.
        rounds = [k + 1 for k, layer in enumerate(layers) if layer.selection]
        self.first = np.repeat(self._uncoupled_sources(rounds), self.sizes)
        masks = [np.ones(inputs, bool), *self.is_open]
        places = [of_source[mask] for of_source, mask in zip(entry_places(layers, inputs), masks)]
        if rounds:
            self._delay(places)
        order = np.argsort(np.concatenate([*places, np.full(layers[-1].size, np.inf)]), kind="stable")
        self.is_dense = [not all(block.is_sparse for block in blocks.values()) for blocks in self.forms[:-1]] + [True]
        self.is_border = np.repeat(self.is_dense, self.sizes)
        self.order = order[~(self.first | self.is_border)[order]]

    def _delay(self, places: list[Array]) -> None:
        """Put each variable after the last that reads it through a sparse block."""
        for reader in reversed(range(len(places))):
            for source, block in self.forms[reader].items():
                if block.is_sparse:
                    matrix = block.compressed
                    np.maximum.at(places[source], matrix.indices, (places[reader] + 1).repeat(np.diff(matrix.indptr)))

    def _uncoupled_sources(self, preferred: list[int]) -> list[bool]:
        """Choose sources that do not read each other, the largest first, to be eliminated first.

        In a chain, that is about every other one. A dense layer is left out, since it would fill the front at once.
        """
        chosen = set[int]()
        for source in [*preferred, *np.argsort(self.sizes[:-1], kind="stable")[::-1].tolist()]:
            is_coupled = any(source in self.forms[other] or other in self.forms[source] for other in chosen)
            if not is_coupled and self.sizes[source] and all(block.is_sparse for block in self.forms[source].values()):
                chosen.add(source)
        return [source in chosen for source in range(len(self.sizes))]

    def output_shape(self, box_weights: Array | None, gates: Sequence[Array]) -> Array | None:
        """Return the outputs' ellipsoid as `ellipsoid.py` does, but with the multipliers taken as they are."""
        elimination, scale = self.elimination(box_weights, gates)
        outputs = self.spans[-1]
        if (shape := least_corner(elimination, 0)) is None:
            return None
        shape = with_diagonal(shape / np.outer(scale[outputs], scale[outputs]), np.full(len(shape), TINY))
        return shape if np.isfinite(shape).all() else None

    def elimination(self, box_weights: Array | None, gates: Sequence[Array]) -> tuple[Bordered, Array]:
        """Return M with each index scaled by a power of two, and those scales. Errors come off its diagonal."""
        pairs = zip(gates, self.is_open, strict=True)
        weights = [1 / positive(gate, len(mask))[mask] for gate, mask in pairs]
        widths = [width[mask] for width, mask in zip(self.sectors.widths, self.is_open)]
        on_direction = down(1 / direction_shape(box_weights, self.sizes[0]))
        diagonal = np.concatenate([on_direction, *(2 * weight for weight in weights), np.zeros(self.sizes[-1])])
        on_rows = np.concatenate([on_direction, *(-weight * width for weight, width in zip(weights, widths))])
        scale = 1 / power_of_two_above(np.sqrt(diagonal))
        squares = (b.squares().forward(scale[self.spans[s]] ** 2) for s, b in self.forms[-1].items())
        scale[self.spans[-1]] = 1 / power_of_two_above(np.sqrt(sum(squares, np.zeros(self.sizes[-1]))))
        on_rows = np.append(on_rows, np.ones(self.sizes[-1])) * scale
        errors = np.zeros(len(scale))
        strips = [self._strip(blocks, span, on_rows, scale, errors) for blocks, span in zip(self.forms, self.spans)]
        diagonal = down(diagonal * scale * scale - inflate(errors, len(scale)))
        return self._bordered(diagonal, strips), scale

    def _bordered(self, diagonal: Array, strips: list[Matrix]) -> Bordered:
        """Assemble the matrix, with the dense layers and the outputs as its border."""
        rim, inside = np.flatnonzero(self.is_border), np.flatnonzero(~self.is_border)
        rim_rows = np.vstack([dense(strip) for strip, on_rim in zip(strips, self.is_dense) if on_rim])
        inner_rows = sparse.vstack([strip for strip, on_rim in zip(strips, self.is_dense) if not on_rim], "csr")
        strips.clear()  # they take as much memory as the result
        coupling, border = inner_rows[:, inside], rim_rows[:, inside] + dense(inner_rows[:, rim]).T
        order = np.searchsorted(inside, self.order)
        parts = diagonal[inside], coupling, border, diagonal[rim], self.first[inside], order
        return Bordered(*parts, rim_rows[:, rim], corners=self.sizes[-1], is_balanced=True, growth=_GROWTH)

    def _strip(self, blocks: Blocks, span: slice, on_rows: Array, scale: Array, errors: Array) -> Matrix:
        """Return the rows of one source. Add the absolute sums of their errors to `errors`, by rows and by columns."""
        parts = [sparse.csr_array((span.stop - span.start, size)) for size in self.sizes]
        for source, block in blocks.items():
            left, right = on_rows[span], scale[self.spans[source]]
            parts[source] = part = sparse.csr_array(block.mid, copy=True)
            part.data *= left.repeat(np.diff(part.indptr)) * right[part.indices]
            error = gamma(4) * abs(block.mid) + block.radius()
            errors[span] += np.abs(left) * dense(error @ right)
            errors[self.spans[source]] += dense(np.abs(left) @ error) * right
        return sparse.hstack(parts, "csr")


def sparse_output_shape(
    layers: Layers, sectors: Sectors, inputs: int, box_weights: Array | None, gates: Sequence[Array]
) -> Array | None:
    return LipSdpMatrix(layers, sectors, inputs).output_shape(box_weights, gates)


def substitution_counts(layers: Layers, sectors: Sectors, inputs: int) -> tuple[float, float]:
    """Return about how many sparse products the tangents' forms take, and how many entries they have."""
    open_shares = [1.0, *(float(np.mean(width > 0)) for width in sectors.widths), 1.0]
    passed = [0.0]  # per source, the mean entries of a neuron's fixed share
    terms = entries = 0.0
    variables = float(inputs)
    for layer, low, share in zip(layers, [*sectors.low, np.zeros(1)], open_shares[1:]):
        direct = sum(weight.entries * open_shares[source] for source, weight in layer.weights.items())
        products = sum(weight.entries * passed[source] for source, weight in layer.weights.items())
        layer_entries = min(direct + products / _PRODUCTS_PER_ENTRY, layer.size * variables)
        fixed_share = float(np.mean(low != 0))
        needed = min(1.0, share + fixed_share)
        terms += needed * products
        entries += needed * layer_entries
        passed.append(fixed_share * layer_entries / layer.size)
        variables += share * layer.size
    return terms, entries


def usual_elimination(entries: float, neurons: int, outputs: int) -> tuple[float, float]:
    """Return the likely order and front of the factorisation, before the matrix is built."""
    return neurons / 3 + outputs, min(15 * entries / max(1, neurons), neurons) + outputs


def sparse_gate_bytes(entries: float, front: float) -> float:
    return 90.0 * entries + 16.0 * front**2
