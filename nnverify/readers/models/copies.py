"""Recognise a tensor that only repeats what a network has already."""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.readers.models.symbolic import Tensor


@dataclass(frozen=True)
class Copies:
    """The entries of a tensor are these `entries` of a hidden `source`."""

    source: int
    entries: Array


def copies_in(tensor: Tensor, with_zeros: bool = False) -> Copies | None:
    """Return the entries of a hidden source that the tensor copies, or None if it does more.

    If `with_zeros`, the tensor may have further entries that are zero.
    """
    if len(tensor.affine.weights) != 1 or tensor.affine.bias.largest().any():
        return None
    ((source, weight),) = tensor.affine.weights.items()
    if source <= 0 or not weight.is_matrix or not weight.is_sparse or weight.rad is not None:
        return None
    matrix = weight.mid.tocsr()
    is_one_each = np.isin(np.diff(matrix.indptr), (0, 1) if with_zeros else 1).all() and np.all(matrix.data == 1)
    return Copies(source, matrix.indices) if is_one_each else None


def are_same(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors are known to be the same function.

    Two rounded maps may stand for different functions, so equal entries count only if they are exact.
    """
    if first is second:
        return True
    if first.shape != second.shape or first.affine.weights.keys() != second.affine.weights.keys():
        return False
    pairs = [(weight, second.affine.weights[source]) for source, weight in first.affine.weights.items()]
    pairs.append((first.affine.bias, second.affine.bias))
    return all(left.is_folded and right.is_folded and (left - right).largest().sum() == 0 for left, right in pairs)
