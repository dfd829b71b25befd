"""Which weights are folded into one matrix, and in which form a layer keeps them."""

import math

import numpy as np
from scipy import sparse

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Matrix
from nnverify.network.layers import Affine, Layers
from nnverify.network.weights.deferred import Product

MAX_WEIGHT = 1e60
MANY_ENTRIES = 2**21  # a smaller matrix is always folded
_GROWTH = 1.5  # a large product is folded if it has at most this many times the entries of its factors
_FEWEST_SPARSE_CELLS = 4096
_SPARSE_SHARE = 0.1  # a fuller matrix multiplies faster as a dense one
_MOST_PARTS = 24


def product(left: Interval, right: Interval) -> Interval:
    """Return `left @ right`, which stays unfolded if it would grow much."""
    has_parts = any(not (side.is_matrix or side.is_kernel) for side in (left, right))
    if has_parts and _is_identity(left):
        return right
    if has_parts and _is_identity(right):
        return left
    terms = min(left.entries * right.entries / max(1, right.shape[0]), left.shape[0] * right.shape[1])
    grows = terms > max(MANY_ENTRIES, _GROWTH * (left.entries + right.entries))
    is_scaling = any(side.shape[0] == side.shape[1] == side.entries for side in (left, right))
    keeps_kernel = is_scaling and any(side.is_kernel for side in (left, right))
    if has_parts or (not keeps_kernel and (grows or (terms > MANY_ENTRIES and _is_gathering(right)))):
        unfolded = Product(left, right)
        if len(unfolded.parts()) <= _MOST_PARTS and unfolded.gain <= MAX_WEIGHT:
            return unfolded
        return unfolded.folded()
    return left @ right


def _is_identity(weight: Interval) -> bool:
    if not weight.is_matrix or not weight.is_sparse or weight.rad is not None:
        return False
    return weight.shape[0] == weight.shape[1] == weight.mid.nnz and bool(np.all(weight.mid.diagonal() == 1))


def _is_gathering(weight: Interval) -> bool:
    """Return whether the weight repeats entries, as upsampling does.

    A convolution after it is quicker as a kernel than as any matrix.
    """
    return weight.is_matrix and weight.is_sparse and weight.shape[1] < weight.shape[0] == weight.entries


def thinned(weight: Interval) -> Interval:
    """Return a large dense matrix that is mostly zero as a sparse one, and any other as it is."""
    if (
        weight.mid.itemsize > 2
        and weight.entries > _FEWEST_SPARSE_CELLS
        and np.count_nonzero(weight.mid) < _SPARSE_SHARE * weight.entries
    ):
        return weight.rearranged(sparse.csr_array)
    return weight


def fastest_form(weight: Interval) -> Interval:
    if not weight.is_matrix and math.prod(weight.shape) > MANY_ENTRIES:
        return weight
    return _matrix_form(weight)


def as_matrices(layers: Layers) -> tuple[Affine, ...]:
    """Return the layers with every weight folded.

    A module's hash and the evidence of format 1 are about this form, so it must stay as it is.
    """
    return tuple(
        layer.rewired(lambda weights: {source: _matrix_form(weight) for source, weight in weights.items()})
        for layer in layers
    )


def _matrix_form(weight: Interval) -> Interval:
    weight = weight.folded()
    cells = math.prod(weight.shape)
    if weight.is_sparse and cells > _FEWEST_SPARSE_CELLS:
        if weight.is_kernel and weight.entries < _SPARSE_SHARE * cells:
            return weight
        if weight.mid.nnz < _SPARSE_SHARE * cells:
            return weight.rearranged(_canonical)
    return weight.densified().rearranged(np.ascontiguousarray)


def _canonical(matrix: Matrix) -> Matrix:
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    return matrix
