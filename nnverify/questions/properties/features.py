"""Read the user's features and their values. Whatever can be read in two ways is an error."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.network.graph import Network
from nnverify.network.regions import Region
from nnverify.questions.properties.cells import Cell, Piece
from nnverify.questions.properties.formulas import exact
from nnverify.readers.data.regions import fitted_region
from nnverify.readers.models.classes import as_number, place_among

_MOST_LISTED, _LARGEST = 20, 10**60
_TYPED_FORMS = "LOW:HIGH, whole numbers LOW..HIGH, a number, or the names of all categories, A,B"


class Typed(str):
    """The values of a feature as they were typed on the command line. What they mean depends on the model."""


def unknown_feature(name: Any, known: Sequence[str]) -> InputError:
    near = difflib.get_close_matches(str(name), known, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"there are {', '.join(known[:_MOST_LISTED])}"
    return InputError(f"there is no feature {name!r}; {hint}")


def category_place(name: str, categories: Sequence[Any], category: Any) -> int:
    if (place := place_among(category, categories)) is None:
        listed = ", ".join(map(repr, categories[:_MOST_LISTED])) + (", ..." if categories[_MOST_LISTED:] else "")
        raise InputError(f"{name} has no category {category!r}; it has {listed}")
    return place


def cells_of(network: Network, given: Any) -> dict[str, Cell]:
    """Return a cell for each feature, in the model's order.

    Features are matched by name if the model has names, and are otherwise taken in the order given.
    """
    if isinstance(given, Region):
        given = _ranges_of_box(network, given)
    if not isinstance(given, Mapping):
        raise InputError("the features are a dictionary of names and ranges, a DataFrame, or a Box")
    known = {feature.name: feature for feature in network.features}
    for name in (name for name in given if known and name not in known):
        raise unknown_feature(name, list(known))
    cells = {str(name): _cell(str(name), known.get(name), given.get(name)) for name in known or given}
    if (width := sum(cell.width for cell in cells.values())) != network.input_size:
        raise InputError(
            f"the features have {width} columns, but {network.name} takes {network.input_size}; every input needs a "
            "range, and a list of categories takes a column for each"
        )
    return cells


def _ranges_of_box(network: Network, region: Region) -> dict[str, Any]:
    if region.outer.center is not None or any(feature.categories for feature in network.features):
        raise InputError("a Ball, or a Box for a model with categories, cannot be the features; give a dictionary")
    region = fitted_region(region, network, "the box")
    names = [feature.name for feature in network.features] or region.names
    names = names if len(set(names)) == region.size else [f"x{k}" for k in range(region.size)]
    return dict(zip(names, zip(region.inner.lower.tolist(), region.inner.upper.tolist())))


def _cell(name: str, known: Feature | None, values: Any) -> Cell:
    """Return the cell for the values that the user gave. `known` is what the model says about the feature."""
    feature = known or Feature(name)
    if isinstance(values, Typed):
        values = _parsed(feature, str(values))
    if feature.categories:
        return Cell(feature, _category_hull(feature, values))
    if feature.is_dropped and (values is None or isinstance(values, str)):
        values = 0 if values is None else [values]
    texts = _texts(name, values)
    if texts and feature.is_dropped:
        return Cell(replace(feature, is_integer=True), Piece((Fraction(0),), (Fraction(len(texts) - 1),)), texts)
    if texts and known:
        raise InputError(f"the model takes {name} as a number, not as the categories {', '.join(texts)}")
    if len(texts) == 1:
        raise InputError(f"{name} has only the category {texts[0]!r}; list all, since each takes a column")
    if texts:
        feature = replace(feature, categories=texts)
        return Cell(feature, _category_hull(feature, None))
    is_flag = isinstance(values, tuple) and all(isinstance(end, bool | np.bool_) for end in values)
    feature = replace(feature, is_integer=feature.is_integer or isinstance(values, range) or is_flag)
    return Cell(feature, _number_hull(feature, tuple(map(int, values)) if is_flag else values))


def _texts(name: str, values: Any) -> tuple[str, ...]:
    """Return the values as categories if they are a sequence of texts, and otherwise nothing.

    Numbers are categories only if the model says so.
    """
    is_ordered = isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1
    if not (is_ordered and all(isinstance(value, str) for value in values)):
        return ()
    if len(set(values)) < len(values):
        raise InputError(f"{name} lists a category twice")
    return tuple(map(str, values))


def _parsed(feature: Feature, text: str) -> Any:
    """Return the Python value that a text from the command line stands for."""
    words = [word.strip() for word in text.split(",")]
    for listed in ([text], words) if feature.categories else ():
        if all(place_among(word, feature.categories) is not None for word in listed):
            return listed
    with suppress(ValueError):
        if ".." in text:
            low, high = map(int, text.split(".."))
            return range(low, high + 1)
        return tuple(map(float, text.split(":"))) if ":" in text else float(text)
    if feature.categories or (feature.is_dropped and text.isalpha()):
        return words
    has_range_signs = re.search(r"\.\.|:|^\s*[\[({]", text)
    is_two_numbers = len(words) == 2 and None not in map(as_number, words)  # a range, or a decimal comma
    if len(words) == 1 or not all(words) or has_range_signs or is_two_numbers:
        raise InputError(f"{feature.name}={text} cannot be read; expected {_TYPED_FORMS}")
    return words


def _category_hull(feature: Feature, values: Any) -> Piece:
    """Return the box of one-hot columns that allows the chosen categories.

    `(low, high)` and a `range` choose every category that is a number between their ends.
    """
    name, known = feature.name, feature.categories
    is_pair = isinstance(values, tuple) and len(values) == 2 and all(isinstance(end, numbers.Real) for end in values)
    if values is None:
        chosen = set(range(len(known)))
    elif is_pair or isinstance(values, range):
        codes: list[Any] = list(map(as_number, known))
        if None in codes:
            raise InputError(f"{name} has categories such as {known[codes.index(None)]!r}; list those that are meant")
        if is_pair:
            chosen = {k for k, code in enumerate(codes) if values[0] <= code <= values[1]}
        else:
            chosen = {k for k, code in enumerate(codes) if code.is_integer() and int(code) in values}
    else:
        listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        chosen = {category_place(name, known, category) for category in listed}
    if not chosen:
        raise InputError(f"the region is empty: {name} has no category left")
    upper = tuple(Fraction(k in chosen) for k in range(len(known)))
    return Piece(upper if len(chosen) == 1 else (Fraction(0),) * len(upper), upper)


def _number_hull(feature: Feature, values: Any) -> Piece:
    name = feature.name
    if isinstance(values, range) and values.step == 1:
        values = values.start, values.stop - 1
    ends: Any = (values, values) if values is None or np.isscalar(values) else values
    if not isinstance(ends, tuple) or len(ends) != 2:
        raise InputError(
            f"{name} needs (low, high) for all numbers between them, range(low, high + 1) for the integers, a number, "
            f"or a list of texts, not {values!r}"
        )
    if any(end is None or end in (math.inf, -math.inf) for end in ends):
        raise InputError(f"{name} is unbounded; give it a finite range, such as {name!r}: (0, 1)")
    low, high = (exact(end, f"the range of {name}") for end in ends)
    if max(-low, high) > _LARGEST:
        raise InputError(f"the range of {name} is past the limit of 1e60")
    if feature.is_integer:
        low, high = Fraction(math.ceil(low)), Fraction(math.floor(high))
    if low > high:
        raise InputError(f"the region is empty: {name} has no value from {ends[0]} to {ends[1]}")
    return Piece((low,), (high,))
