"""The hash of a model that has no file."""

import copy
import hashlib
import math
from collections.abc import Iterator

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Matrix
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.weights.convolution import Convolution
from nnverify.network.weights.deferred import Deferred, Transposed
from nnverify.readers.models.folding import as_matrices

_MOST_FOLDED = 2**24  # cells of a matrix; a larger weight is hashed part by part


def function_hash(network: Network) -> str:
    """Of all that makes the function: the input's shape, each layer's sources, weights and activation, and the end."""
    digest = hashlib.sha256(repr((network.input_shape, network.final and network.final.outputs)).encode())
    for layer in network.layers:
        is_small = all(math.prod(weight.shape) <= _MOST_FOLDED for weight in layer.weights.values())
        weights = (_folded(layer) if is_small else layer).weights
        digest.update(repr((layer.activation, list(weights))).encode())
        for piece in (piece for weight in (*weights.values(), layer.bias) for piece in _pieces(weight)):
            digest.update(piece.encode() if isinstance(piece, str) else np.ascontiguousarray(piece).data)
    return digest.hexdigest()


def _pieces(weight: Interval) -> Iterator[str | Array]:
    yield f"{type(weight).__name__}{weight.shape}"
    if isinstance(weight, Deferred):
        yield from (*_pieces(weight.first), *_pieces(weight.second))
    elif isinstance(weight, Transposed):
        yield from _pieces(weight.convolution)
    elif isinstance(weight, Convolution):
        yield from (repr(weight.geometry), weight.kernel.mid)
    elif weight.is_sparse:
        yield from (*_arrays(weight.compressed), weight.compressed.indptr.astype(np.int64))
    else:
        yield weight.mid


def earlier_hash(layers: Layers) -> str:
    """As formats 1 and 2 have it. It leaves out the shape, the sources and the end, so it may fit another function."""
    digest = hashlib.sha256()
    for layer in map(_folded, layers):
        if layer.is_smooth:
            digest.update(("Softplus()" if layer.activation.jump else repr(layer.activation)).encode())
        for part in (*(weight.mid for weight in layer.weights.values()), layer.bias.mid):
            for array in _arrays(part):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _folded(layer: Affine) -> Affine:
    """A copy of each weight takes its matrix away with it, so a large network never holds them all."""
    return as_matrices([layer.rewired(lambda weights: {source: copy.copy(own) for source, own in weights.items()})])[0]


def _arrays(matrix: Matrix) -> tuple[Array, ...]:
    return (matrix,) if isinstance(matrix, np.ndarray) else (matrix.data, matrix.indices.astype(np.int64))
