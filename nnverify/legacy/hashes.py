"""The hashes that earlier formats store for a PyTorch module."""

import hashlib
from contextvars import copy_context

import numpy as np

from nnverify.network.graph import Network
from nnverify.readers.models import symbolic
from nnverify.readers.models.digests import folded_copy, function_hash
from nnverify.readers.models.pooling import PoolingBuilder


def hash_of_weights(network: Network) -> str | None:
    """Return the hash of formats 1 and 2, or None if the model is no module.

    It leaves out the input's shape, the layers' sources and the final operator, so it may fit another function too.
    """
    if network._read_again is None:
        return None
    digest = hashlib.sha256()
    for layer in map(folded_copy, network._read_again(symbolic.Builder).layers):
        if not layer.activation.is_piecewise_linear:
            digest.update(("Softplus()" if layer.activation.jump else repr(layer.activation)).encode())
        for part in (*(weight.mid for weight in layer.weights.values()), layer.bias.mid):
            for array in (part,) if isinstance(part, np.ndarray) else (part.data, part.indices.astype(np.int64)):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def hash_with_zeros(network: Network) -> str | None:
    """Return the hash of formats 3 to 5, or None if it is today's.

    It covers the zero weights between the steps of a long sequence, which the reader now drops.
    """
    if network._read_again is None or len(network.layers) < symbolic.MANY_SOURCES:
        return None
    context = copy_context()
    context.run(symbolic.drops_zero_weights.set, False)
    return function_hash(context.run(network._read_again, PoolingBuilder))
