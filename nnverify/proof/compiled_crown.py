"""CROWN's bounds on the neurons of one layer of a convolutional ReLU network, by the kernel in `kernels/crown.py`.

They are those of `NeuronBounds.backward`, with the same lines and a little more allowed for rounding.
NumPy has to build each receptive field as an array, which takes longer; the benchmarks have both times.
"""

import numpy as np

from nnverify.arithmetic.rounding import gamma, inflate, up
from nnverify.arrays import Array
from nnverify.kernels import crown
from nnverify.kernels.grouped import GroupedProduct, product_table
from nnverify.kernels.lanes import LANES, zero_rows
from nnverify.kernels.products import LONGEST_SUM
from nnverify.network.domain import Domain
from nnverify.network.layers import Layers

_FEWEST_NEURONS = 2000  # in a smaller network, loading the kernel would take longer than it saves


def suits_kernel(layers: Layers) -> bool:
    """Whether these layers, of which the last is to be bounded, are large and start with a convolution or the like."""
    weights = [weight for layer in layers for weight in layer.weights.values()]
    return (
        sum(layer.size for layer in layers) >= _FEWEST_NEURONS
        and layers[0].is_sparse
        and all(weight.is_matrix or weight.is_kernel for weight in weights)
        and all(layer.activation.is_piecewise_linear for layer in layers[:-1])
    )


class CompiledCrown:
    """Bounds the last of `layers`. Threads may share it.

    `lines` has the slopes above and below and the lift for each earlier layer, and `live` says which neurons may be on.
    `slack` has, for each layer, what a unit coefficient on a z can lose by rounding.
    """

    def __init__(
        self,
        layers: Layers,
        domain: Domain,
        lines: list[tuple[Array, Array, Array]],
        live: list[Array],
        slack: list[Array],
    ) -> None:
        self.domain, inputs = domain, len(domain.lower)
        starts = np.cumsum([0, inputs, *(layer.size for layer in layers)], dtype=np.int32)
        self.terms = 2 * int(starts[-1])  # of a sum of the kernel
        weights = [(k, source, weight) for k, layer in enumerate(layers) for source, weight in layer.weights.items()]
        self._products = [GroupedProduct.whole(weight) for _, _, weight in weights]
        # The slack allows for each layer's sums on their own, but here a slot's sum runs on from layer to layer.
        roundings = LONGEST_SUM + sum(product.most_terms[1] for product in self._products)
        table = np.zeros((starts[-1], crown.CENTRE + 1))
        for layer, line, lost, rows in zip(layers, [*lines, (1, 1, 0)], slack, np.split(table, starts[1:-1])[1:]):
            rows[:, crown.ABOVE], rows[:, crown.BELOW], rows[:, crown.LIFT] = line
            rows[:, crown.BIAS] = layer.bias.mid
            rows[:, crown.SLACK] = max(1, roundings / layer.fan_in) * lost + gamma(self.terms) * np.abs(layer.bias.mid)
        middle, half = Domain(domain.lower, domain.upper).enclosure()
        table[:inputs, crown.BIAS], table[:inputs, crown.SLACK] = middle, half + gamma(inputs) * np.abs(middle)
        table[:inputs, crown.CENTRE] = 0 if domain.center is None else domain.center
        links = [(k, source, whole.groups.ctypes.data) for (k, source, _), whole in zip(weights, self._products)]
        products = product_table(self._products, np.float64)
        self._graph = crown.Graph(products, np.array(links, np.int64).reshape(-1, 3), starts, table)
        self._marks = np.concatenate([np.ones(inputs), *live, np.ones(layers[-1].size)]).astype(np.int32)

    def limits(self, neurons: Array, signs: Array) -> Array:
        """Return upper bounds on each sign times the z of its neuron. Neighbours should stand together."""
        count, starts = len(neurons), self._graph.starts
        if np.any((neurons < 0) | (neurons >= starts[-1] - starts[-2])):
            raise IndexError("a neuron is not in its layer")
        sides = [side.counts for product in self._products for side in (product.rows, product.columns)]
        widest = max((side.max(initial=0) for side in sides), default=0)
        lengths = starts[-1], len(starts), max(map(len, sides), default=0), 4 * (widest + 1)
        table, found = zero_rows(float, 1, starts[-1]), zero_rows(float, -(-count // LANES), crown.AT_CENTRE + 1)
        room = crown.CrownScratch(table, self._marks.copy(), *(np.zeros(length, np.int32) for length in lengths))
        crown.crown_sums[np.float64](self._graph, room, neurons.astype(np.int32), signs.astype(float), found)
        sums = found.swapaxes(0, 1).reshape(found.shape[1], -1)[:, :count]
        on_inputs = up(sums[crown.ON_BOX] + inflate(sums[crown.OF_BOX], self.terms))
        if (centre := self.domain.center) is not None:
            reach = inflate(self.domain.radius + gamma(len(centre)) * np.linalg.norm(centre), len(centre))
            spread = inflate(reach * np.sqrt(inflate(sums[crown.SQUARES], self.terms)), 2)
            on_inputs = np.minimum(on_inputs, up(sums[crown.AT_CENTRE] + spread))
        return up(up(sums[crown.SIGNED] + inflate(sums[crown.POSITIVE], self.terms)) + on_inputs)
