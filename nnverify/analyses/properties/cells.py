"""The values that each feature may take."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from nnverify.analyses.properties.formulas import exact
from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.network.graph import Network
from nnverify.network.regions import Region

_MOST_WRITTEN = 100_000  # values of an integer


class Piece(NamedTuple):
    """A box on the columns of one feature."""

    lower: tuple[Fraction, ...]
    upper: tuple[Fraction, ...]

    @classmethod
    def at(cls, *values: Any) -> "Piece":
        return cls(*(tuple(map(Fraction, values)),) * 2)


@dataclass(frozen=True, eq=False)
class Cell:
    """One unknown value of a feature, at these columns. Runs that have the same cell have the same value there."""

    feature: Feature
    columns: range
    hull: Piece

    @property
    def count(self) -> float:
        """Of its values."""
        if self.feature.categories:
            return sum(1 for end in self.hull.upper if end)
        width = self.hull.upper[0] - self.hull.lower[0]
        return int(width) + 1 if self.feature.is_integer or not width else math.inf

    def exact_pieces(self) -> list[Piece]:
        if self.feature.categories:
            return [Piece.at(*row) for row, end in zip(np.eye(len(self.columns)).tolist(), self.hull.upper) if end]
        if self.count == math.inf or self.count == 1:
            return [self.hull]
        if self.count > _MOST_WRITTEN:
            raise InputError(f"VNN-LIB lists each value of an integer, and {self.feature.name} has {self.count:,}")
        return [Piece.at(self.hull.lower[0] + k) for k in range(int(self.count))]

    def nearest(self, values: Sequence[float]) -> Piece:
        """Its value that is nearest to these numbers."""
        if self.feature.categories:
            best = np.argmax(np.where(np.array(self.hull.upper) > 0, values, -np.inf))
            return Piece.at(*np.eye(len(values))[best].tolist())
        value = Fraction(round(values[0])) if self.feature.is_integer else exact(values[0])
        return Piece.at(min(max(value, self.hull.lower[0]), self.hull.upper[0]))

    def holds(self, values: Sequence[float]) -> bool:
        is_discrete = self.feature.categories or self.feature.is_integer
        return not is_discrete or self.nearest(values) == Piece.at(*values)

    def shown(self, values: Sequence[float]) -> Any:
        if self.feature.categories:
            return self.feature.categories[int(np.argmax(values))]
        return round(values[0]) if self.feature.is_integer else values[0]


def unknown_feature(name: Any, known: Sequence[str]) -> InputError:
    near = difflib.get_close_matches(str(name), known, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"there are {', '.join(known[:20])}"
    return InputError(f"there is no feature {name!r}; {hint}")


def cells_of(network: Network, given: Any) -> dict[str, Cell]:
    """A model with named inputs takes them by name, and any other in the order of the dictionary."""
    if isinstance(given, Region):
        given = _ranges_of_box(network, given)
    if not isinstance(given, Mapping):
        raise InputError("the features are a dictionary of names and ranges, or a Box")
    known = [feature.name for feature in network.features]
    for name in (name for name in given if known and name not in known):
        raise unknown_feature(name, known)
    cells, start = dict[str, Cell](), 0
    for feature in network.features or [_feature(str(name), values) for name, values in given.items()]:
        values = given.get(feature.name) if known else list(given.values())[len(cells)]
        feature = replace(feature, is_integer=feature.is_integer or isinstance(values, range))
        columns = range(start, start := start + len(feature.columns))
        cells[feature.name] = Cell(
            feature, columns, (_of_categories if feature.categories else _of_number)(feature, values)
        )
    if start != network.input_size:
        raise InputError(
            f"the features have {start} columns, but {network.name} takes {network.input_size}; every input needs a "
            "range, and a list of categories takes a column for each"
        )
    return cells


def _ranges_of_box(network: Network, region: Region) -> dict[str, Any]:
    if region.outer.center is not None or any(feature.categories for feature in network.features):
        raise InputError("a Ball, or a Box for a model with categories, cannot be the features; give a dictionary")
    if region.size != network.input_size:
        raise InputError(f"the box has {region.size} inputs, but {network.name} takes {network.input_size}")
    names = [feature.name for feature in network.features] or [f"x{k}" for k in range(region.size)]
    return dict(zip(names, zip(region.inner.lower.tolist(), region.inner.upper.tolist())))


def _feature(name: str, values: Any) -> Feature:
    """Without the model's own word, only texts are categories: a list of two numbers would pass for a range."""
    is_listed = isinstance(values, list | tuple) and values and all(isinstance(value, str) for value in values)
    if is_listed and len(set(values)) < len(values):
        raise InputError(f"{name} lists a category twice")
    return Feature(name, tuple(values) if is_listed else ())


def _of_categories(feature: Feature, values: Any) -> Piece:
    chosen = feature.categories if values is None else [values] if np.isscalar(values) else list(values)
    for category in (category for category in chosen if category not in feature.categories):
        raise InputError(
            f"{feature.name} has no category {category!r}; it has {', '.join(map(repr, feature.categories))}"
        )
    if not chosen:
        raise InputError(f"the region is empty: {feature.name} has no category left")
    upper = tuple(Fraction(1 if category in chosen else 0) for category in feature.categories)
    return Piece(upper if sum(upper) == 1 else (Fraction(0),) * len(upper), upper)


def _of_number(feature: Feature, values: Any) -> Piece:
    name = feature.name
    if isinstance(values, range) and values.step == 1:
        values = values.start, values.stop - 1
    ends: list[Any] = (
        [] if values is None or isinstance(values, range) else [values] * 2 if np.isscalar(values) else list(values)
    )
    if values is None or any(end is None or end in (math.inf, -math.inf) for end in ends):
        raise InputError(f"{name} is unbounded; give it a finite range, such as {name!r}: (0, 1)")
    if len(ends) != 2:
        raise InputError(
            f"{name} needs (low, high), range(low, high + 1), a number, or a list of texts, not {values!r}"
        )
    low, high = (exact(end, f"the range of {name}") for end in ends)
    if feature.is_integer:
        low, high = Fraction(math.ceil(low)), Fraction(math.floor(high))
    if low > high:
        raise InputError(f"the region is empty: {name} has no value from {ends[0]} to {ends[1]}")
    return Piece((low,), (high,))
