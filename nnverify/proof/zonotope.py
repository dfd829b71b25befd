"""Zonotope bounds: a forward pass of affine forms, for large networks with few free inputs.

Each value is `centre + sum of variable * row`, give or take `slack`. The variables are the free inputs, and one
for each unstable neuron. So a pass costs one row per variable, where CROWN costs two per unstable neuron.

`narrow_by_zonotopes` takes a neuron's variable to be its distance from a line. `reduced` takes it to be the
neuron's output, which gives the network that is left once the stable neurons are substituted.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, down, gamma, inflate, up
from nnverify.arrays import Array, Matrix, dense
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, non_lipschitz_names
from nnverify.proof.crown import NeuronBounds

_BLOCK_ENTRIES = 2**21  # of the dense rows that go through a layer together
_NARROW = 256
Map = Callable[[Callable, Iterable], Iterable]  # as the built-in one, but maybe on several threads


@dataclass(frozen=True, eq=False)
class _Block:
    """Some variables that were made at one source. Each belongs to a node and an entry, and is at most its `reach`."""

    source: int
    nodes: Array
    entries: Array
    reach: Array


@dataclass(frozen=True)
class _Zonotope:
    """Affine forms for a layer. `centre` and `slack` are (node, entry), and each block's rows are (variable, entry)."""

    centre: Array
    rows: dict[_Block, Matrix]
    slack: Array
    spread: Array  # an upper bound on the absolute sum of variable * row

    @property
    def size(self) -> Array:
        return inflate(np.abs(self.centre) + self.spread + self.slack, 2)


def _new_rows(source: int, values: Array, reach: Array, is_sparse: bool) -> Iterator[tuple[_Block, Matrix]]:
    """Yield blocks with a new variable for each of the `values` that is not zero."""
    nodes, entries = np.nonzero(values)
    step = max(1, len(nodes) if is_sparse else _BLOCK_ENTRIES // values.shape[1])
    for start in range(0, len(nodes), step):
        places = nodes[start : start + step], entries[start : start + step]
        count = len(places[0])
        rows = sparse.csr_array((values[places], places[1], np.arange(count + 1)), shape=(count, values.shape[1]))
        yield _Block(source, *places, reach[places]), rows


def _scaled(rows: Matrix, factors: Array, owners: Array) -> Matrix:
    """Multiply each row r by `factors[owners[r]]`. Dense rows are changed in place."""
    if not sparse.issparse(rows):
        rows *= factors if len(factors) == 1 else factors[owners]
        return rows
    result = sparse.csr_array(rows, copy=True)
    result.data *= factors[owners.repeat(np.diff(result.indptr)), result.indices]
    result.eliminate_zeros()
    return result


def _pushed(weight: Interval, rows: Matrix) -> Matrix:
    if sparse.issparse(rows) and weight.is_matrix:
        return rows @ weight.mid.T
    return weight.forward(dense(rows))


class _Pass:
    """One forward pass. It keeps the zonotopes of the sources that a later layer reads."""

    def __init__(self, layers: list[Affine], centre: Array, values: Array, reach: Array, each: Map) -> None:
        self.layers = layers
        self.each = each
        rows = dict(_new_rows(0, values, reach, self._keeps_sparse(0)))
        self.sources = {0: _Zonotope(centre, rows, np.zeros(centre.shape), inflate(values * reach))}
        self.nodes = len(centre)

    def _keeps_sparse(self, source: int) -> bool:
        """Return whether the source's rows never become a wide dense array."""
        later = (weight for layer in self.layers[source:] for weight in layer.weights.values())
        return all(matrix.is_matrix and (matrix.is_sparse or matrix.shape[0] <= _NARROW) for matrix in later)

    def through_weights(self, k: int) -> _Zonotope:
        layer, sources = self.layers[k], self.sources

        def through(block: _Block) -> tuple[Matrix, Array]:
            terms = [_pushed(w, sources[s].rows[block]) for s, w in layer.weights.items() if block in sources[s].rows]
            rows = sum(terms[1:], terms[0])
            for source in finished:
                sources[source].rows.pop(block, None)
            places = (block.nodes, np.arange(len(block.nodes)))
            owners = sparse.csr_array((block.reach, places), shape=(self.nodes, len(block.nodes)))
            return rows, dense(owners @ abs(rows))

        def given(part: Callable[[_Zonotope], Array]) -> list[Array]:
            return [part(sources[s]) if s in layer.weights else np.zeros((self.nodes, 0)) for s in range(k + 1)]

        finished = [s for s in sources if not any(s in later.weights for later in self.layers[k + 1 :])]
        blocks = list(dict.fromkeys(block for source in layer.weights for block in sources[source].rows))
        results = list(self.each(through, blocks))
        spread = sum((part_spread for _, part_spread in results), np.zeros((self.nodes, layer.size)))
        rounding = layer.noise(given(lambda forms: forms.size), layer.fan_in + 2)
        found = _Zonotope(
            centre=layer(given(lambda forms: forms.centre)),
            rows={block: rows for block, (rows, _) in zip(blocks, results)},
            slack=inflate(layer.reach(given(lambda forms: forms.slack)) + rounding),
            spread=inflate(spread, sum(len(block.nodes) + 1 for block in blocks)),
        )
        self.sources = {source: forms for source, forms in sources.items() if source not in finished}
        return found

    def through_neurons(self, k: int, z: _Zonotope, slopes: Array, shifts: Array, values: Array, reach: Array) -> None:
        """Pass z through the activation `slopes * z + shifts + values * variable`. All are (node, entry)."""
        rows = {block: _scaled(part, slopes, block.nodes) for block, part in z.rows.items()}
        rows.update(_new_rows(k + 1, values, reach, self._keeps_sparse(k + 1)))
        sizes = np.abs(slopes)
        self.sources[k + 1] = _Zonotope(
            centre=slopes * z.centre + shifts,
            rows=rows,
            slack=inflate(sizes * z.slack + gamma(2) * (sizes * z.size + np.abs(shifts)), 3),
            spread=inflate(sizes * z.spread + values * reach, 3),
        )


def _never() -> bool:
    return False


def narrow_by_zonotopes(bounds: NeuronBounds, each: Map = map, should_stop: Callable[[], bool] = _never) -> int:
    """Tighten all bounds on a box by zonotopes, until it `should_stop`. Return the number of layers reached.

    The bounds may have nodes.
    """
    middle, half = map(np.atleast_2d, Domain(bounds.domain.lower, bounds.domain.upper).enclosure())
    forward = _Pass(list(bounds.layers), middle, half, np.ones(half.shape), each)
    for k in range(len(bounds.lower)):
        if should_stop():
            return k
        z = forward.through_weights(k)
        radius = inflate(z.spread + z.slack)
        lower, upper = np.atleast_2d(bounds.lower[k]), np.atleast_2d(bounds.upper[k])
        np.fmin(upper, up(z.centre + radius), out=upper)
        np.fmax(lower, down(z.centre - radius), out=lower)
        np.minimum(lower, upper, out=lower)  # crossed ends mean an empty node, about which any range is true
        slopes, shifts, halves = bounds.layers[k].activation.strip(lower, upper)
        forward.through_neurons(k, z, slopes, shifts, halves, np.ones(halves.shape))
    return len(bounds.lower)


def reduced(bounds: NeuronBounds, each: Map = map) -> NeuronBounds:
    """Return the network of the unstable neurons, with their bounds. Rounding goes into the biases' radii."""
    if not bounds.complete:
        raise ValueError("a layer has no ranges")
    if names := non_lipschitz_names(bounds.layers):  # rounded weights would read the halves of a product unequally
        raise ValueError(f"a network with {names} cannot be reduced")
    domain, phases = bounds.domain, bounds.phases()
    is_free = (domain.upper > domain.lower)[None]
    fixed = np.where(is_free, 0, domain.lower)
    forward = _Pass(list(bounds.layers), fixed, is_free * 1.0, domain.extent[None], each)
    kept = [np.arange(len(domain.lower)), *map(np.flatnonzero, phases.unstable), np.arange(bounds.layers[-1].size)]
    numbers = np.cumsum([len(neurons) > 0 for neurons in kept]) - 1  # of the sources, once empty layers are left out
    layers = []
    for k, neurons in enumerate(kept[1:]):
        z = forward.through_weights(k)
        weights = {block.source: np.zeros((len(neurons), len(kept[block.source]))) for block in z.rows}
        for block, part in z.rows.items():
            weights[block.source][:, np.searchsorted(kept[block.source], block.entries)] = dense(part[:, neurons]).T
        if len(neurons):
            by_number = {int(numbers[source]): Interval(weight) for source, weight in weights.items()}
            bias = Interval(z.centre[0, neurons], z.slack[0, neurons])
            layers.append(Affine(by_number, bias, activation=bounds.layers[k].activation))
        if k < len(bounds.lower):
            slopes, values = (np.where(mask, 1.0, 0.0)[None] for mask in (phases.active[k], phases.unstable[k]))
            least, greatest = bounds.layers[k].activation.values(bounds.lower[k], bounds.upper[k])
            forward.through_neurons(k, z, slopes, 0 * slopes, values, np.maximum(-least, greatest)[None])
    small = NeuronBounds(layers, domain, arithmetic=bounds.arithmetic)
    for k, neurons in enumerate(kept[1:-1]):
        if len(neurons):
            small.bound_by_ibp(place := int(numbers[k + 1]) - 1)
            small.restrict(place, ..., 1.0, bounds.upper[k][neurons])
            small.restrict(place, ..., -1.0, -bounds.lower[k][neurons])
    return small


@dataclass(frozen=True)
class ZonotopeStep:
    """A zonotope pass through the first `layers`."""

    KIND: ClassVar = "forms"
    layers: int

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        bounds.arithmetic.run(narrow_by_zonotopes, bounds.first(self.layers))
        return bounds


@dataclass(frozen=True)
class Reduction:
    """A step that replaces the network by that of its unstable neurons."""

    KIND: ClassVar = "reduction"

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        return bounds.arithmetic.run(reduced, bounds)
