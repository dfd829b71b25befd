"""The kernels of the test of concavity. `proof/concavity/` says what they compute, and bounds their rounding.

`table` has one block of 2 n slots: the n values of a circuit, and then their n adjoints. Each lane is on its own.
"""

from typing import Any

from nnverify.arrays import Array
from nnverify.kernels.compiler import double_kernel, helper
from nnverify.kernels.lanes import IndexTable, Reals, Rows, root, rows_of, zero_lanes
from nnverify.kernels.products import pull, push

_LEAST_SQUARE = 1e-200  # added to a squared length, so that it is neither zero nor lost to underflow


@helper
def _both_ways(products: Array, table: Any) -> None:
    """Run forward, apply the quadratic form, which is the last product, and run backward."""
    push(products, 0, len(products), rows_of(table, 0))
    pull(products, 0, len(products) - 1, rows_of(table, table.shape[1] // 2))


@double_kernel
def run_circuit(products: IndexTable, table: Rows, scales: Reals, length: Rows) -> None:
    """Add to each slot all that flows into it, and write the length of the table times `scales` into `length`."""
    _both_ways(products, table)
    rows, squares = rows_of(table, 0), zero_lanes(table)
    for slot in range(len(scales)):
        scaled = scales[slot] * rows[slot]
        squares += scaled * scaled
    rows_of(length, 0)[0] = root(squares + _LEAST_SQUARE)


@double_kernel
def lanczos_step(products: IndexTable, table: Rows, scales: Reals, before: Rows, found: Rows) -> None:
    """Take one Lanczos step on I - K, from the vector in the first slots of `table`. All its other slots are zero.

    `before` is the vector before. `found` gets alpha, beta, and the length of the table times `scales`, and has the
    last beta at the start.
    """
    _both_ways(products, table)
    vector, earlier, results = rows_of(table, 0), rows_of(before, 0), rows_of(found, 0)
    image, count, zero = rows_of(table, table.shape[1] // 2), before.shape[1], zero_lanes(table)
    alpha = squares = size = zero
    for n in range(count):
        earlier[n] = vector[n] - image[n] - results[1] * earlier[n]
        alpha += earlier[n] * vector[n]
    for slot in range(table.shape[1]):
        scaled = scales[slot] * vector[slot]
        size += scaled * scaled
        if slot >= count:
            vector[slot] = zero
    for n in range(count):
        earlier[n] -= alpha * vector[n]
        squares += earlier[n] * earlier[n]
    beta = root(squares + _LEAST_SQUARE)
    shrink = 1 / beta
    for n in range(count):
        earlier[n], vector[n] = vector[n], shrink * earlier[n]
    results[0], results[1], results[2] = alpha, beta, root(size + _LEAST_SQUARE)
