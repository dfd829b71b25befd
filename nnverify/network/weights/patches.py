"""Coefficients on a part of a source, as the weights pull them back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array, distinct


@dataclass(frozen=True)
class Patch:
    """Coefficients of shape (row, entry), on some ascending `entries` of a source or a layer. All others are zero."""

    entries: Array
    values: Array

    def of(self, whole: Array) -> Array:
        """Return the same entries of an array, along its last axis."""
        return whole if len(self.entries) == whole.shape[-1] else whole.take(self.entries, axis=-1)

    def only(self, mask: Array) -> "Patch":
        """Return the patch on the entries that `mask` selects among its own."""
        return self if mask.all() else Patch(self.entries[mask], self.values[:, mask])


def summed(patches: Sequence[Patch]) -> Patch:
    if len(patches) == 1:
        return patches[0]
    entries = distinct(np.concatenate([patch.entries for patch in patches]))
    by_entry = np.zeros((len(entries), len(patches[0].values)))
    for patch in patches:
        places = slice(None) if len(patch.entries) == len(entries) else np.searchsorted(entries, patch.entries)
        by_entry[places] += patch.values.T
    return Patch(entries, by_entry.T)
