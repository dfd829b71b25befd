"""Batches of a layer's neurons for CROWN. Any grouping is sound, but neighbours share most of a patch."""

import math

import numpy as np

from nnverify.arrays import Array
from nnverify.network.layers import Layers

_TILE_ROWS = 64  # fewer rows do not repay the making of their patch, and more make it needlessly wide
_MOST_ROWS, _FEW_ROWS = 256, 16
_USUAL_STRIDE = 2  # of a pooling
_DENSE_ENTRIES = 2**20  # rows times width that a pass from a dense layer holds


def tiles(layers: Layers, k: int, neurons: Array, inputs: int) -> list[Array]:
    """Split the places in `neurons` into batches."""
    layer = layers[k]
    if not len(neurons):
        return []
    if not layer.is_sparse:
        width = max([inputs, *(earlier.size for earlier in layers[: k + 1])])
        return _split(np.arange(len(neurons)), max(1, _DENSE_ENTRIES // width))
    numbers = _tile_numbers(layers, k, neurons, _TILE_ROWS)
    if numbers is None:
        return _split(neighbours_together(layers, k, neurons), _TILE_ROWS)
    order = np.argsort(numbers, kind="stable")
    return [
        part
        for tile in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        for part in _split(tile, _MOST_ROWS)
    ]


def neighbours_together(layers: Layers, k: int, neurons: Array) -> Array:
    """Return the places in `neurons`, in an order in which any few that follow each other read much the same."""
    if (numbers := _tile_numbers(layers, k, neurons, _FEW_ROWS)) is None:
        numbers = sum((weight.first_columns(neurons) for weight in layers[k].weights.values()), np.zeros(len(neurons)))
    return np.argsort(numbers, kind="stable")


def _tile_numbers(layers: Layers, k: int, neurons: Array, rows: int) -> Array | None:
    """Number the squares of the image that hold about so many of the neurons each. None if the layer is no image."""
    layer, spacing = layers[k], 1
    if selection := layer.selection:
        layer, neurons, spacing = layers[selection.source - 1], selection.places(neurons), _USUAL_STRIDE
    grids = [grid for weight in layer.weights.values() if (grid := weight.grid) and layer.size % math.prod(grid) == 0]
    if not grids:
        return None
    positions = neurons % math.prod(grid := grids[0])
    area = rows * np.count_nonzero(np.bincount(positions)) / len(neurons)
    side = max(1, round(area ** (1 / len(grid)))) * spacing
    return np.ravel_multi_index([axis // side for axis in np.unravel_index(positions, grid)], grid)


def _split(places: Array, most: int) -> list[Array]:
    return np.array_split(places, math.ceil(len(places) / most))
