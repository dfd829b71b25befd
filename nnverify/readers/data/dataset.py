"""The options that a reader of data is given, and the data set that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError

PREDICTED = "predicted"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options for reading a data set.

    `labels` come from elsewhere than the data. A table may lack labels if `labels_are_optional`.
    """

    rows: slice = field(default_factory=lambda: slice(None))
    labels: Any = None
    label_columns: Sequence[str | int] = ()
    drop_columns: Sequence[str | int] = ()
    labels_are_optional: bool = False
    is_predicted: bool = False  # the model's own predictions replace any labels
    input_size: int | None = None  # of the model, where that is known
    keeps_columns: bool = False  # no flag could drop one, or make it the labels
    count_is_header: bool | None = None  # a table's first row 0, 1, 2, ...; by default the table itself must show it

    @classmethod
    def of(cls, labels: Any, label_column: Any, drop_columns: Any, **more: Any) -> "Reading":
        """Build the options from a user's arguments, where a single column needs no list around it."""
        named, dropped = (
            [] if columns is None else [columns] if isinstance(columns, str | int) else list(columns)
            for columns in (label_column, drop_columns)
        )
        if not isinstance(more.get("rows", slice(None)), slice):
            raise InputError(f"the rows must be a slice, such as slice(0, 100), not {more['rows']!r}")
        if isinstance(labels, str) and labels == PREDICTED:
            labels, more = None, more | {"labels_are_optional": True, "is_predicted": True}
        return cls(labels=labels, label_columns=named, drop_columns=dropped, **more)

    def selection(self, name: str, total: int) -> Array:
        """Return the indices of the selected rows, and raise if there are none."""
        indices = np.arange(total)[self.rows]
        if not total:
            raise InputError(f"{name}: it has no rows of data")
        if not len(indices):
            shown = ":".join("" if end is None else str(end) for end in (self.rows.start, self.rows.stop))
            raise InputError(f"{name}: the selection {shown} is empty; it has {total} rows")
        return indices


@dataclass(frozen=True)
class Columns:
    """Descriptions of a table's columns of labels and of values. `lines` has each row's line, in a text."""

    label: str
    values: list[str]
    label_is_guessed: bool
    has_header: bool
    lines: Array | None = None
    names: tuple[str, ...] = ()  # of the values, as the header has them
    label_names: tuple[str, ...] = ()
    other_names: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """The selected rows, in their stored type and shape. `indices` number them among the `total` of the source.

    The samples do not depend on the selection, so they decide how any selection is scaled and labelled.
    """

    name: str
    values: Array
    labels: Array | None = None
    indices: Array
    total: int
    sample: Array
    label_sample: Array | None = None
    columns: Columns | None = None
    files: Sequence[str] = ()  # of images, by row; then `values` have their channels last
    class_names: tuple[str, ...] = ()  # that the source itself lists, by label
    notices: tuple[str, ...] = ()
    is_single: bool = False
    is_predicted: bool = False
    is_centre: bool = False  # of a region

    def where(self, k: int) -> str:
        """Name the file, row and line of selected row k, for a message."""
        row = self.indices[k]
        if self.files or self.is_single:
            return self.files[row] if self.files else self.name
        lines = None if self.columns is None else self.columns.lines
        return f"{self.name}, row {row}" + ("" if lines is None else f" (line {lines[row]})")

    def with_labels(self, labels: Array) -> "Dataset":
        """Return the data set with these labels, which are given for all rows of the source."""
        if len(labels) != self.total:
            raise InputError(f"{self.name}: there are {self.total} rows of inputs and labels of shape {labels.shape}")
        return replace(self, labels=labels[self.indices], label_sample=labels)


def dataset_of(name: str, values: Array, labels: Array | None, reading: Reading) -> Dataset:
    """Select the wanted rows from the values and labels of a whole source."""
    if not values.ndim:
        raise InputError(f"{name} must be an array with a row for each input")
    indices = reading.selection(name, len(values))
    data = Dataset(name=name, values=values[reading.rows], indices=indices, total=len(values), sample=values)
    return data if labels is None else data.with_labels(np.atleast_1d(labels))


def as_array(values: Any, what: str, takes_text: bool = False) -> Array:
    """Convert a tensor, a list or a column into an array of real numbers, or of texts if it `takes_text`."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        sizes = [np.size(row) for row in values]
        odd = next((k for k, size in enumerate(sizes) if size != sizes[0]), 0)
        raise InputError(f"{what}: row {odd} has {sizes[odd]} values, but row 0 has {sizes[0]}") from None
    if array.dtype.kind in "OT" and array.ndim and array.size:  # as pandas and pyarrow hand over texts and lists
        entries = array.ravel().tolist()
        kinds = {isinstance(entry, str | bytes) for entry in entries}
        if len(kinds) == 1 and all(
            isinstance(entry, str | bytes | int | float | list | np.ndarray) for entry in entries
        ):
            unpacked = np.array(entries) if kinds == {True} else as_array([np.asarray(item) for item in entries], what)
            array = unpacked.reshape(*array.shape, *unpacked.shape[1:])
    if takes_text and array.dtype.kind in "US":
        return np.strings.strip(np.strings.decode(array, errors="replace") if array.dtype.kind == "S" else array)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be an array of real numbers, not of {array.dtype} with shape {array.shape}")
    return array
