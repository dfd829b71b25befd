"""Maxima and sortings, as selections.

The weights say the same through ReLUs of differences, but IBP and products of norms are looser on those.
"""

from dataclasses import dataclass

import numpy as np

from nnverify.arithmetic.rounding import add_down, add_up, inflate
from nnverify.arrays import Array
from nnverify.network.nodes.activation import Selection


@dataclass(frozen=True)
class Maxima(Selection):
    """Value n is the largest of the entries `ahead[n]` of the source, less the largest of the entries `behind[n]`."""

    ahead: Array
    behind: Array | None = None

    @property
    def only_picks(self) -> bool:
        return self.behind is None

    def ends(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = _largest(lower, self.ahead), _largest(upper, self.ahead)
        if self.behind is None:
            return low, high
        return add_down(low, -_largest(upper, self.behind)), add_up(high, -_largest(lower, self.behind))

    def places(self, values: Array) -> Array:
        return self.ahead[values, 0]

    def steepest(self, of_entries: Array) -> Array:
        return _largest(of_entries, self.ahead)

    def norm(self, left: Array, right: Array) -> float:
        """Bound the l2 norm of the scaled derivative. One entry may be the maximum of several windows."""
        on_entries = np.zeros(len(right))
        windows = np.sort(self.ahead, axis=1)
        is_new = np.diff(windows, axis=1, prepend=-1) > 0
        np.add.at(on_entries, windows[is_new], np.broadcast_to(inflate(left * left)[:, None], windows.shape)[is_new])
        return _longest(on_entries, right, len(left))


@dataclass(frozen=True)
class Sorting(Selection):
    """The values are the entries of each of the `groups`, of shape (group, member), in rising order."""

    groups: Array

    def ends(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        low, high = (np.sort(end[..., self.groups]).reshape(*end.shape[:-1], -1) for end in (lower, upper))
        return low, high

    def places(self, values: Array) -> Array:
        return self.groups.ravel()[values]

    def steepest(self, of_entries: Array) -> Array:
        return _largest(of_entries, self.groups).repeat(self.groups.shape[1])

    def norm(self, left: Array, right: Array) -> float:
        """Bound the l2 norm of the scaled derivative, which permutes each group."""
        on_entries = np.zeros(len(right))
        np.add.at(on_entries, self.groups, inflate(left * left).reshape(self.groups.shape).max(axis=1, keepdims=True))
        return _longest(on_entries, right, len(left))


def _largest(values: Array, table: Array) -> Array:
    return np.maximum.reduce([values.take(column, axis=-1) for column in table.T])


def _longest(squares: Array, right: Array, terms: int) -> float:
    """Bound the longest of some orthogonal columns, from bounds on their squared lengths before scaling."""
    return float(inflate(np.sqrt(inflate(squares, terms)) * right, 2).max())
