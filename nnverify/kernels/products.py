"""The kernel that multiplies weights by rows. `grouped.py` lays the weights out for it.

Dense matrices, convolutions and sparse matrices are all groups of rows that share their columns, so a neuron that is
left out of the groups costs nothing. Exchanging rows and columns gives the transpose.
"""

from typing import Any

from nnverify.kernels.compiler import helper, inlined
from nnverify.kernels.lanes import indices_at, numbers_at, registers, tile_height, zero_lanes

# A longer sum is taken in parts. Their sources stay in the nearest cache, and the bound on rounding is smaller.
LONGEST_SUM = 256
# The columns of a table of products. The rows and the columns each have three addresses: see `Members`.
GROUPS, WEIGHTS, ROWS, COLUMNS = 0, 1, 2, 5
TABLE_WIDTH = 8


def _tile_function(divisor: int) -> Any:
    """Return the helper for tiles that are so many times lower than the highest."""

    @inlined
    def add_tile(
        table: Any, weights: Any, rows: Any, row: int, end_row: int, columns: Any, first: int, end: int
    ) -> int:
        """Add the products for the next rows, and return the row after them. A tile that is not full repeats one."""
        height, sums = max(1, tile_height(table) // divisor), registers(table)
        (slots, offsets), (column_slots, column_offsets) = rows, columns
        for k in range(height):
            sums[k] = zero_lanes(table)
        for column in range(first, end):
            source, offset = table[column_slots[column]], column_offsets[column]
            for k in range(height):
                sums[k] += weights[offsets[min(row + k, end_row - 1)] + offset] * source
        for k in range(height):
            if row + k < end_row:
                table[slots[row + k]] += sums[k]
        return row + height

    return add_tile


_add_high_tile, _add_low_tile, _add_one_row = map(_tile_function, (1, 2, 8))


@inlined
def add_group(table: Any, weights: Any, rows: Any, start: int, stop: int, columns: Any, first: int, end: int) -> None:
    """Let the rows from `start` to `stop` read the columns from `first` to `end`. Both have slots and offsets."""
    if end - first == 1:
        source, offset = table[columns[0][first]], columns[1][first]
        for row in range(start, stop):
            table[rows[0][row]] += weights[rows[1][row] + offset] * source
    elif stop - start == 1 and end - first <= LONGEST_SUM:
        _add_one_row(table, weights, rows, start, stop, columns, first, end)
    else:
        _add_tiles(table, weights, rows, start, stop, columns, first, end)


@helper
def _add_tiles(table: Any, weights: Any, rows: Any, start: int, stop: int, columns: Any, first: int, end: int) -> None:
    for left in range(first, end, LONGEST_SUM):
        row, right = start, min(left + LONGEST_SUM, end)
        while stop - row > tile_height(table) // 2:
            row = _add_high_tile(table, weights, rows, row, stop, columns, left, right)
        if row < stop:
            _add_low_tile(table, weights, rows, row, stop, columns, left, right)


@helper
def _add_product(products: Any, k: int, to: int, by: int, table: Any) -> None:
    """Add product k to the slots of its rows if `to` is `ROWS`, or its transpose to the slots of its columns."""
    weights = numbers_at(products[k, WEIGHTS], table)
    row_starts, column_starts = indices_at(products[k, to]), indices_at(products[k, by])
    rows = indices_at(products[k, to + 1]), indices_at(products[k, to + 2])
    columns = indices_at(products[k, by + 1]), indices_at(products[k, by + 2])
    start = first = 0
    for group in range(1, products[k, GROUPS] + 1):
        stop, end = row_starts[group] + 0, column_starts[group] + 0  # as 64-bit integers, so one helper serves
        add_group(table, weights, rows, start, stop, columns, first, end)
        start, first = stop, end


@helper
def push(products: Any, first: int, end: int, table: Any) -> None:
    """Apply these products in order."""
    for k in range(first, end):
        _add_product(products, k, ROWS, COLUMNS, table)


@helper
def pull(products: Any, first: int, end: int, table: Any) -> None:
    """Apply the transposes of these products, the last one first."""
    for k in range(end - 1, first - 1, -1):
        _add_product(products, k, COLUMNS, ROWS, table)


@helper
def clear(table: Any, first: int, end: int) -> None:
    for slot in range(first, end):
        table[slot] = zero_lanes(table)
