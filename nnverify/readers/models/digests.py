"""The hash of a model that has no file."""

import copy
import hashlib
import math

import numpy as np

from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.readers.models.folding import as_matrices

_MOST_FOLDED = 2**24  # cells of a matrix; a larger weight is hashed part by part


def function_hash(network: Network) -> str:
    """Hash all that defines the function: the input's shape, each layer, and the final operator."""
    digest = hashlib.sha256(repr((network.input_shape, network.final and network.final.outputs)).encode())
    for layer in network.layers:
        is_small = all(math.prod(weight.shape) <= _MOST_FOLDED for weight in layer.weights.values())
        weights = (folded_copy(layer) if is_small else layer).weights
        digest.update(repr((layer.activation, list(weights))).encode())
        for piece in (piece for weight in (*weights.values(), layer.bias) for piece in weight.pieces()):
            digest.update(piece.encode() if isinstance(piece, str) else np.ascontiguousarray(piece).data)
    return digest.hexdigest()


def folded_copy(layer: Affine) -> Affine:
    """Return the layer with its weights as matrices.

    It works on copies of the weights, so a large network never holds all its matrices at once.
    """
    return as_matrices(
        [layer.rewired(lambda weights: {source: copy.copy(weight) for source, weight in weights.items()})]
    )[0]
