"""Which neurons of a layer go backward together. Any grouping is sound; neighbours share most of a patch."""

import math

import numpy as np

from nnverify.arrays import Array
from nnverify.network.layers import Layers

_TILE_ROWS = 64  # fewer rows do not repay the making of their patch, and more make it needlessly wide
_MOST_ROWS = 256
_USUAL_STRIDE = 2  # of a pooling
_DENSE_ENTRIES = 2**20  # rows times width that a pass from a dense layer holds


def tiles(layers: Layers, k: int, neurons: Array, inputs: int) -> list[Array]:
    """The places in `neurons`, in groups."""
    layer = layers[k]
    if not len(neurons):
        return []
    if not layer.is_sparse:
        width = max([inputs, *(own.size for own in layers[: k + 1])])
        return _split(np.arange(len(neurons)), max(1, _DENSE_ENTRIES // width))
    if not layer.weights:
        return [np.arange(len(neurons))]
    spacing = 1
    if selection := layer.selection:
        layer, neurons, spacing = layers[selection.source - 1], selection.places(neurons), _USUAL_STRIDE
    grids = [grid for weight in layer.weights.values() if (grid := weight.grid) and layer.size % math.prod(grid) == 0]
    if not grids:
        columns = sum((weight.first_columns(neurons) for weight in layer.weights.values()), np.zeros(len(neurons)))
        return _split(np.argsort(columns, kind="stable"), _TILE_ROWS)
    positions = neurons % math.prod(grid := grids[0])
    area = _TILE_ROWS * np.count_nonzero(np.bincount(positions)) / len(neurons)
    side = max(1, round(area ** (1 / len(grid)))) * spacing
    numbers = np.ravel_multi_index([axis // side for axis in np.unravel_index(positions, grid)], grid)
    order = np.argsort(numbers, kind="stable")
    return [
        part
        for tile in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        for part in _split(tile, _MOST_ROWS)
    ]


def _split(places: Array, most: int) -> list[Array]:
    return np.array_split(places, math.ceil(len(places) / most))
