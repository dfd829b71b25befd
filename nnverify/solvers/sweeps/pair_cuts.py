"""Pair cuts (RLT cuts of two variables), and the search for violated ones. `kernels/pairs.py` numbers the factors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array, distinct, row_dots

_NEW_CUTS = 3  # per factor and round
_LEAST_VIOLATION = 0.002  # of a product of two factors, each over the size of its variable
# The lightest cuts are dropped, up to these shares of all weight. Most cuts have almost none.
_IDLE_SHARE, _UNFROZEN_SHARE = 0.002, 0.025
_LEAST_SQUARE = 0.015  # that a factor counts with, since one at zero may leave it
# A stiff start is quick, and a soft end lets the multipliers settle. A round that swings back makes the rest softer.
_FIRST_STIFFNESS, _LAST_STIFFNESS, _ANNEALING, _AFTER_A_SWING = 20.0, 7.0, 0.85, 0.7
_FEW_VARIABLES = 100  # with fewer, the cuts pull in the same directions, and the sweeps would swing
_SEARCHED_AT_ONCE = 128  # factors whose products with all others stay in the processor's cache
_REACH = 12  # times the root of their number: how many variables of an image on either side a variable is paired with


@dataclass(frozen=True)
class PairCuts:
    """The cuts in use, as `PairCutArrays` in `kernels/state.py`. Sweeps change `weights` and `averages` in place."""

    left: Array
    right: Array
    sizes: Array  # of the products
    penalties: Array
    weights: Array
    averages: Array
    stiffness: float

    @classmethod
    def none(cls, real: Any) -> "PairCuts":
        factors, numbers = np.zeros(0, np.int32), np.zeros(0, real)
        return cls(factors, factors, numbers, numbers, numbers, numbers, _FIRST_STIFFNESS)

    def __len__(self) -> int:
        return len(self.left)

    def in_use(self, dropped: float = _IDLE_SHARE) -> "PairCuts":
        """Return a copy without the lightest cuts, which together have the share `dropped` of all weight."""
        masses = np.nan_to_num(np.maximum(self.weights, self.averages) * self.sizes).astype(float)
        rising = np.sort(masses)
        kept = masses > rising[np.cumsum(rising) <= dropped * rising.sum()].max(initial=0)
        arrays: dict[str, Any] = {
            name: array[kept] for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return replace(self, **arrays)

    def frozen(self) -> "PairCuts":
        """Return the cuts with their multipliers fixed.

        The others then settle, and the dual becomes nearly feasible.
        """
        averaged = replace(self, weights=self.averages).in_use(_UNFROZEN_SHARE)
        return replace(averaged, stiffness=0.0)

    def retuned(self, has_swung: bool) -> "PairCuts":
        softer = max(_ANNEALING * self.stiffness, min(self.stiffness, _LAST_STIFFNESS))
        return replace(self, stiffness=max(_AFTER_A_SWING * softer, _LAST_STIFFNESS / 2) if has_swung else softer)

    def stiffened(self) -> "PairCuts":
        """Return a copy at the first stiffness, for another row or node."""
        return replace(self.in_use(), stiffness=_FIRST_STIFFNESS)

    def renewed(self, factors: Array, sizes: Array, sensitivities: Array, neighbours: "Neighbours") -> "PairCuts":
        """Return the cuts in use, plus each factor's most violated ones.

        A variable's size is the share of its width that its rows span, which in a deep layer is small. Its sensitivity
        is how much the objective moves with that size. It yields to a cut in inverse proportion, and each cut gets
        an equal part of the stiffness that it can bear. So one stiffness suits all networks.
        """
        old, count, sizes = self.in_use(), len(factors), sizes.repeat(2)
        factors = factors / sizes[:, None]
        known = old.left.astype(np.int64) * count + old.right
        codes = distinct(np.concatenate([known, neighbours.violated(factors, sensitivities.repeat(2))]))
        weights, averages = np.zeros((2, len(codes)), factors.dtype)
        places = np.searchsorted(codes, known)
        weights[places], averages[places] = old.weights, old.averages
        left, right = (indices.astype(np.int32) for indices in np.divmod(codes, count))
        softness = (
            (1 + np.bincount(np.concatenate([left, right]) // 2, minlength=len(sensitivities))) / sensitivities
        ).repeat(2)
        squares = row_dots(factors, factors) + _LEAST_SQUARE
        sizes = sizes[left] * sizes[right]
        yielding = (softness[left] * squares[right] + softness[right] * squares[left]) * sizes**2
        yielding *= max(1.0, _FEW_VARIABLES / len(sensitivities))
        return PairCuts(left, right, sizes, (1 / yielding).astype(factors.dtype), weights, averages, self.stiffness)


@dataclass(frozen=True)
class Neighbours:
    """Which factors may be paired. Those of an image are `local`, in the order in which a window moves down it.

    Each of those is paired with the near ones and with the `everywhere` ones, so that the proof keeps its strips.
    """

    local: Array
    everywhere: Array

    @classmethod
    def of(cls, places: Array, is_local: Array, is_used: Array) -> "Neighbours":
        """Order the factors of the used variables by their places. All three arrays have an entry per variable."""
        order = np.argsort(places, kind="stable")
        local, everywhere = order[(is_local & is_used)[order]], np.flatnonzero(~is_local & is_used)
        return cls(*((2 * variables[:, None] + np.arange(2)).ravel() for variables in (local, everywhere)))

    def _batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield batches of factors, each with the factors that they may be paired with."""
        reach, step = 2 * int(_REACH * math.sqrt(len(self.local) / 2)), _SEARCHED_AT_ONCE
        for start in range(0, len(self.local), step):
            near = self.local[max(0, start - reach) : start + step + reach]
            yield self.local[start : start + step], np.concatenate([near, self.everywhere])
        for start in range(0, len(self.everywhere), step):
            yield self.everywhere[start : start + step], np.concatenate([self.local, self.everywhere])

    def violated(self, factors: Array, sensitivities: Array) -> Array:
        """Return violated cuts, each coded as lesser * len(factors) + greater.

        A factor takes its worst partner from each of a few interleaved groups.
        """
        weighted, found = factors * np.sqrt(sensitivities, dtype=factors.dtype)[:, None], [np.zeros((2, 0), int)]
        for batch, others in self._batches():
            for group in (others[start::_NEW_CUTS] for start in range(min(_NEW_CUTS, len(others)))):
                found.append(np.array([batch, group[(factors[batch] @ weighted[group].T).argmin(axis=1)]]))
        first, second = np.hstack(found)
        is_new = (row_dots(factors[first], factors[second]) < -_LEAST_VIOLATION) & (first // 2 != second // 2)
        return (np.minimum(first, second) * len(factors) + np.maximum(first, second))[is_new]
