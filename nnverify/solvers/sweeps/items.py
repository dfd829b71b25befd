"""The state of a batch of sweeps. An item is one objective on one node, and items can be regrouped at any time."""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from nnverify.arrays import Array


class Items:
    """The attributes named in `PER_ITEM` are arrays whose first axis runs over the items. The others are shared."""

    PER_ITEM: ClassVar[tuple[str, ...]]

    def __getitem__(self, items: Array) -> Self:
        """A copy of some items, which goes on from where they are."""
        other = copy.copy(self)
        for name in self.PER_ITEM:
            setattr(other, name, getattr(self, name)[items])
        return other

    def followed_by(self, others: Sequence[Self]) -> Self:
        """The others must stem from the same batch as this one."""
        result = copy.copy(self)
        for name in self.PER_ITEM:
            setattr(result, name, np.concatenate([getattr(part, name) for part in (self, *others)]))
        return result
