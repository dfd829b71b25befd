"""A polynomial property as a linear one, about a network that gives each of its products as a further output."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, enclosed
from nnverify.arrays import Array
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.readers.models import symbolic
from nnverify.readers.models.algebra import Algebra
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.readers.properties.vnnlib import Formula, Junction, Linear, Property


class _Products:
    """The products in a property.

    Their factors are matrices on (1, inputs, outputs, products). A product reads only those of earlier `rounds`.
    """

    def __init__(self, pairs: Sequence[tuple[Linear, Linear]], inputs: int, outputs: int) -> None:
        self.inputs, self.count = inputs, len(pairs)
        self.starts = {"": 0, "X": 1, "Y": 1 + inputs, "P": 1 + inputs + outputs}
        self.left, self.right = (self._matrix(side) for side in zip(*pairs))
        depths = list[int]()
        for pair in pairs:
            depths.append(1 + max((depths[k] for side in pair for kind, k in side if kind == "P"), default=0))
        keys = [(depth, left == right) for depth, (left, right) in zip(depths, pairs)]
        self.rounds = [(np.flatnonzero([other == key for other in keys]), key[1]) for key in sorted(set(keys))]

    def _matrix(self, sides: Sequence[Linear]) -> Interval:
        cells = [
            (row, self.starts[kind] + k, value) for row, side in enumerate(sides) for (kind, k), value in side.items()
        ]
        rows, columns, factors = zip(*cells)
        shape = len(sides), self.starts["P"] + self.count
        return enclosed(factors).rearranged(lambda part: sparse.csr_array((part, (rows, columns)), shape=shape))

    def layers(self, layers: Layers) -> tuple[Affine, ...]:
        builder = symbolic.Builder([self.inputs])
        *builder.layers, last = layers
        algebra, outputs = Algebra(builder), symbolic.Tensor((last.size,), last)
        values = symbolic.concatenated(
            [symbolic.lift([1.0]), builder.input, outputs, symbolic.lift(np.zeros(self.count))]
        )
        for chosen, are_squares in self.rounds:
            left, right = (values.mapped(side[chosen], chosen.shape) for side in (self.left, self.right))
            places = np.arange(values.size)
            places[self.starts["P"] + chosen] = values.size + np.arange(len(chosen))
            values = symbolic.concatenated([values, algebra.times(left, left if are_squares else right)]).take(places)
        return builder.finish(values.take(np.arange(self.starts["Y"], values.size)))

    def outputs(self, network: Network, points: Array) -> Array:
        """Return the outputs and the products at the points, computed from the outputs of the model's own runtime."""
        values = np.column_stack(
            [np.ones(len(points)), points, network.replay(points), np.zeros((len(points), self.count))]
        )
        for chosen, _ in self.rounds:
            values[:, self.starts["P"] + chosen] = self.left[chosen].forward(values) * self.right[chosen].forward(
                values
            )
        return values[:, self.starts["Y"] :]


def with_products(spec: Property, network: Network) -> tuple[Property, Network]:
    """Return the property in linear form, and the network with each product as a further output."""
    network, outputs = with_final_inside(network), network._real_output_size
    products = _Products([product[1:] for product in spec.declared.products.values()], network.input_size, outputs)

    def linear(formula: Formula) -> Formula:
        if isinstance(formula, Junction):
            return Junction(formula.every, tuple(map(linear, formula.parts)))
        terms = {("Y", outputs + k) if kind == "P" else (kind, k): value for (kind, k), value in formula.terms.items()}
        return replace(formula, terms=terms)

    formula = Junction(True, tuple(map(linear, spec.formula.parts)))
    return replace(spec, formula=formula), network._rewritten(
        products.layers, original=partial(products.outputs, network)
    )
