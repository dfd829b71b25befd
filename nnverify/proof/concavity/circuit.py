"""A quadratic form that is given as a linear circuit, and bounds on the rounding of a pass through it.

A circuit has n slots. The first hold the variables u, and each other holds a weighted sum of earlier ones: y = u + N y.
The form is y'Q y = u'K u. To apply K, a pass runs forward, applies Q, and runs backward through the adjoints
p = Q y + N'p. Together that is w = x + M w for the 2 n entries w = (y, p), where x is what is injected into them.

Rounding makes the computed pass the exact one for a slightly different x. Bounds on each entry would grow with depth as
IBP does, so we bound lengths instead. Each entry is first divided by a scale of its own, and then

    `slip` bounds the length of the change in x, as a share of the length of the computed w,
    `gain` bounds the length of w, as a multiple of the length of x.

The first follows from counting terms. The second is measured on random vectors, as in Dixon's *Estimating Extremal
Eigenvalues and Condition Numbers of Matrices*. `docs/guarantees.md` has the whole argument.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnverify.arithmetic.rounding import gamma, inflate
from nnverify.arrays import Array
from nnverify.kernels.grouped import GroupedProduct, product_table
from nnverify.kernels.lanczos import run_circuit
from nnverify.kernels.lanes import zero_rows
from nnverify.kernels.products import LONGEST_SUM

# Lane 0 is for the maximiser, and the other 15 are random. A standard normal vector has a component of less than
# OVERLAP along a given unit vector with a chance below 0.8 OVERLAP, so all 15 have with a chance below 2^-80 / 3.
OVERLAP = 0.028
RANDOM_LANES = slice(1, None)
_LEAST_VARIANCE = 1e-120  # and its inverse is the most, so that no underflow or overflow matters


@dataclass(frozen=True)
class Circuit:
    """`products` make N, in the order of the pass. The form is the sum of `weights` times y[left] y[right]."""

    variables: int
    slots: int
    products: Sequence[GroupedProduct]
    left: Array
    right: Array
    weights: Array


class Pass:
    """The passes through one circuit, in a `table` of 2 n rows.

    If constants will be injected into the slots too, `sizes` has their rough sizes, so that the scales suit them.
    """

    def __init__(self, circuit: Circuit, sizes: Array | float = 0.0) -> None:
        self.variables, self.slots = circuit.variables, circuit.slots
        self._products = [*circuit.products, _form(circuit)]
        self.products = product_table(self._products, np.float64)
        self.table = zero_rows(np.float64, 1, 2 * self.slots)
        self.rows = self.table[0]
        terms, additions = np.sum([product.most_terms for product in self._products], axis=0).tolist()
        self.inverse_scales = self._balanced(sizes)
        # `gamma` is twice the textbook's bound, which covers the rounding of the scales.
        self.slip = gamma(min(terms, LONGEST_SUM) + additions) * (1 + math.sqrt(terms))

    def _balanced(self, sizes: Array | float) -> Array:
        """Return one over each entry's scale. The scales of a value and of its adjoint multiply to 1.

        A pass with squared weights gives each entry a variance that is at least the sum of those of its terms. On the
        scales that these give, the matrix |M| has a norm of at most the root of the most terms in one entry.
        """
        self.rows[:, 0] = _LEAST_VARIANCE
        self.rows[: self.slots, 0] += np.square(sizes)
        self.rows[: self.variables, 0] = 1
        squares = product_table(self._products, np.float64, is_squared=True)
        run_circuit[np.float64](squares, self.table, np.zeros(0), zero_rows(np.float64, 1, 1))
        variances = np.where(self.rows[:, 0] < 1 / _LEAST_VARIANCE, self.rows[:, 0], np.nan)
        scales = np.sqrt(np.sqrt(variances[: self.slots] / variances[self.slots :]))
        return np.concatenate([1 / scales, scales])

    def run(self) -> None:
        """Run a pass from the injections in `rows`, and bound each lane's scaled length in `lengths`."""
        run_circuit[np.float64](self.products, self.table, self.inverse_scales, lengths := zero_rows(np.float64, 1, 1))
        self.lengths = inflate(lengths[0, 0], 2 * self.slots + 4)

    def measured_gain(self, random: np.random.Generator, offsets: Array | float = 0.0) -> float:
        """Return `gain`, which is infinite if rounding is too large to tell. Lane 0 carries the `offsets` meanwhile."""
        random.standard_normal(out=self.rows)
        self.rows /= self.inverse_scales[:, None]
        self.rows[:, 0] = 0
        self.rows[: self.slots, 0] = offsets
        self.run()
        length = float(self.lengths[RANDOM_LANES].max())
        return 2 * length / OVERLAP if 2 * self.slip * length < OVERLAP else math.inf

    def length_of(self, values: Array) -> float:
        """Return an upper bound on the scaled length of an injection into the n values."""
        scaled = values * self.inverse_scales[: self.slots]
        return float(inflate(np.sqrt(inflate(scaled @ scaled, self.slots + 4))))


def _form(circuit: Circuit) -> GroupedProduct:
    """Return Q, from the values to the adjoints. A product of two different slots is half on each side."""
    is_pair = circuit.left != circuit.right
    rows = np.concatenate([circuit.left, circuit.right[is_pair]])
    columns = np.concatenate([circuit.right, circuit.left[is_pair]])
    weights = np.concatenate([np.where(is_pair, 0.5, 1) * circuit.weights, circuit.weights[is_pair] / 2])
    return GroupedProduct.of_entries(circuit.slots + rows, columns[:, None], weights[:, None])
