"""The roles of a table's columns, and the tables that come as columns, such as DataFrames."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag, quoted
from nnverify.readers.data.dataset import Columns, Dataset, Reading, as_array, dataset_of
from nnverify.readers.files import errors_after

SURE_LABELS = ("label", "labels", "class", "target")
LIKELY_LABELS = ("y", "digit")
_INDEX_NAMES = ("", "unnamed: 0")


@dataclass(frozen=True)
class Roles:
    """The places of the labels and of the values. Any other column is left out."""

    labels: list[int]
    values: list[int]
    described: Columns

    @classmethod
    def of(cls, header: Sequence[str], width: int, reading: Reading) -> "Roles":
        """Decide which columns are labels and which are values.

        `header` may be empty. An `InputError` from here lacks the table's name.
        """
        dropped = {k for wanted in reading.drop_columns for k in places_of(header, wanted, width)}
        labels = [k for wanted in reading.label_columns for k in places_of(header, wanted, width)]
        if header and header[0].lower() in _INDEX_NAMES and 0 not in labels:
            dropped.add(0)
        left = [k for k in range(width) if k not in dropped]
        needs_none = reading.labels is not None or (reading.labels_are_optional and reading.input_size == len(left))
        if not (labels or needs_none):
            labels = usual_labels(header, left)
        is_guessed = not (labels or needs_none)
        if is_guessed and reading.input_size == len(left):
            raise InputError(
                f"it has no column of labels beside the model's {len(left)} inputs; give them with {flag('labels')}"
            )
        labels = left[:1] if is_guessed else labels
        is_guessed |= not (reading.label_columns or needs_none) and _may_be_a_feature(header, labels[0], left)
        if both := dropped.intersection(labels):
            raise InputError(f"{column_name(header, min(both))} is both dropped and the labels")
        values = [k for k in left if k not in labels]
        if not values:
            raise InputError("it has no column of values beside its labels")
        label = " and ".join(column_name(header, k) for k in labels)
        described = Columns(label, [column_name(header, k) for k in values], is_guessed, bool(header))
        if header:
            names = tuple(header[k] for k in values)
            others = tuple(sorted(set(header) - set(names)))
            described = replace(
                described, names=names, label_names=tuple(header[k] for k in labels), other_names=others
            )
        return cls(labels, values, described)


def _may_be_a_feature(header: Sequence[str], place: int, left: list[int]) -> bool:
    """Return whether a column that is named like a label may be something else, such as the y of some coordinates."""
    if not header or header[place].lower() not in LIKELY_LABELS:
        return False
    has_siblings = len(left) > 2 and any(header[k].lower() in ("x", "z") for k in left)
    return has_siblings or place not in (left[0], left[-1])


def column_name(header: Sequence[str], k: int) -> str:
    return f"the column {quoted(header[k])} (position {k})" if header else f"the column at position {k}"


def places_of(header: Sequence[str], wanted: str | int, width: int) -> list[int]:
    """Return the index of the wanted column, in a list. A text is tried as a name first, and then as a position."""
    text = str(wanted).strip()
    places = [] if isinstance(wanted, int) else [k for k, name in enumerate(header) if name == text]
    if not (places or isinstance(wanted, int)):
        places = [k for k, name in enumerate(header) if name.lower() == text.lower()]
    if not places and re.fullmatch(r"-?\d{1,9}", text) and -width <= int(text) < width:
        places = [int(text) % width]
    if not places:
        raise InputError(f"it has no column named {wanted!r}")
    if len(places) > 1:
        raise InputError(f"it has {len(places)} columns named {wanted!r}; give the position of one")
    return places


def usual_labels(header: Sequence[str], left: list[int]) -> list[int]:
    """Return the index of the column that is named like a label, in a list that is empty if there is none."""
    for names in (SURE_LABELS, LIKELY_LABELS) if header else ():
        places = [k for k in left if header[k].lower() in names]
        if len(places) > 1:
            first, second = (column_name(header, k) for k in places[:2])
            raise InputError(f"the labels may be in {first} or {second}; choose with {flag('label_column')}")
        if places:
            return places
    return []


def from_columns(name: str, header: Sequence[str], columns: Sequence[Array], reading: Reading) -> Dataset:
    """Build a data set from a table's columns. A column may hold a list of numbers in each row."""
    with errors_after(f"{name}:"):
        roles = Roles.of(header, len(header), reading)
        if not len(columns[0]):
            raise InputError("it has no rows of data")
        values = [_column(header, columns, k, takes_text=False) for k in roles.values]
        labels = [_column(header, columns, k, takes_text=True) for k in roles.labels]
    is_tensor = len(values) == 1 and values[0].ndim > 1
    inputs = values[0] if is_tensor else np.column_stack([column.reshape(len(column), -1) for column in values])
    data = dataset_of(name, inputs, np.column_stack(labels) if labels else None, reading)
    is_flat = all(column.ndim == 1 for column in values)
    return replace(data, columns=roles.described if is_flat else replace(roles.described, values=[], names=()))


def _column(header: Sequence[str], columns: Sequence[Array], k: int, takes_text: bool) -> Array:
    column = columns[k]
    if column.dtype.kind == "O":
        for row, cell in enumerate(column.tolist()):
            if cell is None or type(cell).__name__ == "NAType" or (isinstance(cell, float) and np.isnan(cell)):
                raise InputError(f"row {row} is empty in {column_name(header, k)}")
    try:
        return as_array(column, column_name(header, k), takes_text)
    except InputError as error:
        raise InputError(
            f"{error}; choose it with {flag('label_column')}, or leave it out with {flag('drop_columns')}"
        ) from None
