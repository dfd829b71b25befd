"""The values that each feature may take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.questions.properties.formulas import exact

_MOST_WRITTEN = 100_000  # values of an integer
_AT_ENDS = 0.1  # the share of samples at each end of a range, where extremes often lie
_ZERO, _ONE = Fraction(0), Fraction(1)


class Piece(NamedTuple):
    """A box on the columns of one feature. If it `adds_up`, they also have the sum 1, as one-hot columns do."""

    lower: tuple[Fraction, ...]
    upper: tuple[Fraction, ...]
    adds_up: bool = False

    @classmethod
    def at(cls, *values: Fraction) -> "Piece":
        return cls(values, values)


@dataclass(frozen=True, eq=False)
class Cell:
    """One unknown value of a feature. Runs that have the same cell have the same value there.

    A single number stands for a value: the value itself, or the place of a category. A column that the model drops
    may have `labels`, which its values 0, 1 and so on stand for.
    """

    feature: Feature
    hull: Piece
    labels: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return len(self.hull.lower)

    @cached_property
    def _chosen(self) -> list[int]:
        return [k for k, end in enumerate(self.hull.upper) if end]

    @cached_property
    def count(self) -> float:
        """The number of values that it can take, which is infinite for a range of real numbers."""
        if self.feature.categories:
            return len(self._chosen)
        width = self.hull.upper[0] - self.hull.lower[0]
        return int(width) + 1 if self.feature.is_integer or not width else math.inf

    def exact_pieces(self) -> list[Piece]:
        """Return boxes whose union is exactly the cell's values: one for each category or integer."""
        if self.feature.categories:
            return list(map(self.piece_at, self._chosen))
        if self.count == math.inf or self.count == 1:
            return [self.hull]
        if self.count > _MOST_WRITTEN:
            raise InputError(f"VNN-LIB lists each value of an integer, and {self.feature.name} has {self.count:,}")
        return [Piece.at(self.hull.lower[0] + k) for k in range(int(self.count))]

    def piece_at(self, number: float | Fraction) -> Piece:
        """Return the allowed value that is nearest to this number."""
        if self.feature.categories:
            return Piece.at(*(_ZERO,) * int(number), _ONE, *(_ZERO,) * (self.width - int(number) - 1))
        value = Fraction(round(number)) if self.feature.is_integer else exact(number)
        return Piece.at(min(max(value, self.hull.lower[0]), self.hull.upper[0]))

    def nearest(self, columns: Sequence[Any]) -> Piece:
        """Return the allowed value that is nearest to these values of its columns."""
        return self.piece_at(max(self._chosen, key=columns.__getitem__) if self.feature.categories else columns[0])

    def holds(self, columns: Sequence[Fraction]) -> bool:
        """Return whether these values of its columns are an allowed integer or category. Any real feature passes."""
        is_discrete = self.feature.categories or self.feature.is_integer
        return not is_discrete or self.nearest(columns) == Piece.at(*columns)

    def shown(self, columns: Sequence[Fraction]) -> Any:
        """Return the value as the user knows it: a category, a label or a number."""
        if self.feature.categories:
            return self.feature.categories[columns.index(1)]
        value = round(columns[0]) if self.feature.is_integer else float(columns[0])
        return self.labels[int(value)] if self.labels else value

    def sampled(self, random: np.random.Generator, count: int) -> Array:
        """Draw random values, each as the single number that stands for it."""
        if self.feature.categories:
            return random.choice(self._chosen, count).astype(float)
        low, high = float(self.hull.lower[0]), float(self.hull.upper[0])
        numbers = np.clip(low + (high - low) * random.uniform(-_AT_ENDS, 1 + _AT_ENDS, count), low, high)
        return numbers.round() if self.feature.is_integer else numbers
