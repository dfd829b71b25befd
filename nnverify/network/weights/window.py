"""The sliding window of a convolution or a pooling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array


@dataclass(frozen=True)
class Window:
    """A sliding window; each field has one entry per spatial axis."""

    kernel: Sequence[int]
    strides: Sequence[int]
    dilations: Sequence[int]
    before: Sequence[int]
    after: Sequence[int]
    ceil: bool = False

    @property
    def spans(self) -> list[int]:
        return [(kernel - 1) * dilation + 1 for kernel, dilation in zip(self.kernel, self.dilations)]

    def cells(self, space: Sequence[int], counts: Sequence[int]) -> tuple[Array, Array]:
        """Return, per position and tap, the flat cell read (-1 for none) and whether it is in the padded image."""
        rank = len(space)
        flat = np.zeros((), int)
        inside = np.ones((), bool)
        padded = np.ones((), bool)
        for axis, size in enumerate(space):
            starts = np.arange(counts[axis]) * self.strides[axis] - self.before[axis]
            places = starts[:, None] + np.arange(self.kernel[axis]) * self.dilations[axis]
            places = np.expand_dims(places, [other for other in range(2 * rank) if other % rank != axis])
            flat = flat * size + places
            inside = inside & (places >= 0) & (places < size)
            padded = padded & (places < size + self.after[axis])
        return np.where(inside, flat, -1).reshape(*counts, -1), padded.reshape(*counts, -1)
