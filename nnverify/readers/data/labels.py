"""Map the labels of a data set to a model's outputs."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag, printable, quoted
from nnverify.network.graph import Network
from nnverify.readers.data.dataset import Dataset
from nnverify.readers.files import read_text
from nnverify.readers.models.classes import MultiLabel, as_number, place_among

_MOST_NAMED_COLUMNS = 64  # a wider table holds images, whose labels are first or last
_MOST_LISTED = 12
TEXT_ORDER, NUMBER_ORDER = ORDERS = ("text-order", "number-order")


@dataclass(frozen=True)
class Classes:
    """Per output, the label that the data uses and the name that a report shows. `numbers` are the rows' outputs."""

    labels: list[Any]
    names: list[str]
    numbers: Array
    notices: tuple[str, ...]


def _listed(labels: Sequence[Any]) -> str:
    if list(labels) == list(range(len(labels))):
        return f"0 to {len(labels) - 1}"
    shown = [quoted(label) if isinstance(label, str) else f"{label:g}" for label in labels[:_MOST_LISTED]]
    return ", ".join(shown) + (", ..." if len(labels) > _MOST_LISTED else "")


def _given_names(given: Any, count: int) -> list[str]:
    """Read class names from a list, a text with commas, or a file with a name on each line."""
    if isinstance(given, str) and "," in given and not os.path.isfile(given):
        given = given.split(",")
    elif isinstance(given, str | os.PathLike):
        given = [line for line in read_text(given).split("\n") if line.strip()]
    names = [str(name).strip() for name in given]
    if len(set(names)) != count or len(names) != count:
        raise InputError(
            f"{flag('classes')} needs a different name for each of the model's {count} classes, not {len(set(names))}"
        )
    return names


def is_one_hot(labels: Array) -> bool:
    is_table = labels.ndim == 2 and labels.shape[1] > 1 and labels.dtype.kind != "U"
    return bool(is_table and np.isin(labels, (0, 1)).all() and np.all(labels.sum(axis=1) == 1))


def _flat(labels: Array, data: Dataset) -> Array:
    if is_one_hot(labels):
        return labels.argmax(axis=1)
    if labels.size != len(labels):
        raise InputError(f"{data.name}: there are {data.total} rows of inputs and labels of shape {labels.shape}")
    return labels.ravel()


def classes_of(data: Dataset, network: Network, given: Any) -> Classes:
    """Match each row's label with an output of the model.

    The whole source decides, so that a selection of rows cannot change what a label means.
    """
    if data.labels is None or data.label_sample is None:
        raise InputError(
            f"{data.name}: it has no labels; give them with {flag('labels')}, or in a folder for each class"
        )
    if isinstance(network.final, MultiLabel):
        raise InputError(f"{network.name} is a multi-label model, so each input needs a 0 or 1 for each of its labels")
    count = max(2, network.output_size)
    seen, by_row = np.unique(_flat(data.label_sample, data)).tolist(), _flat(data.labels, data)
    if isinstance(given, str) and given in ORDERS:
        given = _in_order(seen, given, data)
    names = None if given is None else _given_names(given, count)
    if names is not None:
        _require_model_order(names, network)
    if is_one_hot(data.label_sample):  # it marks an output, whatever that is called
        labels, notices = list[Any](range(count)), list[str]()
    else:
        labels, notices = (_text_labels if by_row.dtype.kind == "U" else _number_labels)(
            seen, count, names, network, data
        )
    notices += _column_notices(data, labels)
    numbers = {label: k for k, label in enumerate(labels)}
    found = [numbers.get(label, -1) for label in by_row.tolist()]
    if -1 in found:
        k = found.index(-1)
        shown = quoted(str(by_row[k])) if by_row.dtype.kind == "U" else f"{by_row[k]:g}"
        source = "" if data.columns is None or not data.columns.label else f" in {data.columns.label}"
        raise InputError(
            f"{data.where(k)}: the label {shown}{source} is not one of the model's classes, {_listed(labels)}"
            + (f"; a regression needs a {flag('tolerance')}" if network._real_output_size == 1 else "")
        )
    known = [option for option in (names, data.class_names, network.classes, labels) if option and len(option) == count]
    return Classes(labels, [printable(str(name)) for name in known[0]], np.array(found), tuple(notices))


def _require_model_order(names: list[str], network: Network) -> None:
    places = [place_among(name, network.classes) for name in names]
    if None not in places and places != list(range(len(names))):
        raise InputError(
            f"{network.name} has its classes in the order {_listed(network.classes)}; leave out {flag('classes')}"
        )


def _in_order(seen: list[Any], order: str, data: Dataset) -> list[str]:
    texts = [label if isinstance(label, str) else f"{label:.15g}" for label in seen]
    if order == TEXT_ORDER:
        return sorted(texts)
    if any(isinstance(_as_label(text), str) for text in texts):
        raise InputError(f"{data.name}: its labels are not all numbers, so they have no {NUMBER_ORDER}")
    return sorted(texts, key=_as_label)


def _as_label(name: str) -> Any:
    """Return the number that a name stands for, or else the name itself."""
    try:
        return int(name) if float(name).is_integer() and "." not in name else float(name)
    except ValueError:
        return {"false": 0, "true": 1}.get(name.lower(), name)


def _number_labels(
    seen: list[Any], count: int, names: list[str] | None, network: Network, data: Dataset
) -> tuple[list[Any], list[str]]:
    """Return the label of each output for data whose labels are numbers, and any notices."""
    numbers = list(range(count))
    listed = [_as_label(name) for name in names or ()]
    are_numbers = bool(listed) and not any(isinstance(label, str) for label in listed)
    if set(listed) & set(seen) or (are_numbers and not set(seen) <= set(numbers)):
        return listed, []
    if are_numbers:
        return numbers, ["no label is among the classes that are given, so the labels number those from 0"]
    if network.classes:
        codes, known = list(map(as_number, network.classes)), ", ".join(map(repr, network.classes))
        if all(code is None for code in codes):
            return numbers, [f"the labels number, from 0, the model's own classes: {known}"]
        labels = [name if code is None else code for name, code in zip(network.classes, codes)]
        return labels, [] if labels == numbers else [f"the labels are the model's own classes: {known}"]
    if seen == [-1]:
        raise InputError(
            f"{data.name}: every label is -1, which marks a split without labels; "
            f"if -1 is a class, give {flag('classes')}"
        )
    if count == 2 and seen == [-1, 1]:
        return [-1, 1], ["the label -1 is class 0, and the label 1 is class 1"]
    return numbers, []


def _text_labels(
    seen: list[str], count: int, names: list[str] | None, network: Network, data: Dataset
) -> tuple[list[Any], list[str]]:
    """Return the label of each output for data whose labels are texts, and any notices."""
    if names and set(seen) & set(names):
        return names, []
    numbers, classes = list(map(str, range(count))), network.classes
    places = {place_among(label, classes): label for label in seen}
    has_numbers = any(as_number(name) is not None for name in classes)
    if places.keys() - {None} or (has_numbers and set(seen) <= set(numbers)):
        return [places.get(k, str(name)) for k, name in enumerate(classes)], []
    if set(seen) <= set(numbers):
        is_in_order = numbers == sorted(numbers)
        notice = (
            f"the labels number the outputs; {flag('classes', 'text-order')} takes 0, 1, 10, 11, 2 and so on, as "
            "torchvision does"
        )
        return numbers, [] if is_in_order else [notice]
    if classes and not (names or has_numbers):
        raise InputError(
            f"{data.name}: its labels {_listed(seen)} are not the classes of {network.name}, {_listed(classes)}; "
            f"give the label of each of those, in their order, with {flag('classes')}"
        )
    if names or len(seen) != count:
        raise InputError(
            f"{data.name}: it has the {len(seen)} labels {_listed(seen)}, and {network.name} has {count} classes; "
            f"name those in their order with {flag('classes')}"
        )
    return seen, [
        f"the outputs are taken to be the labels in sorted order, {_listed(seen)}; {flag('classes')} changes that"
    ]


def _column_notices(data: Dataset, labels: list[Any]) -> list[str]:
    columns = data.columns
    if columns is None or not columns.label:
        return []
    others = range(len(columns.values)) if columns.label_is_guessed and not isinstance(labels[0], str) else range(0)
    for k in others if columns.has_header and len(others) < _MOST_NAMED_COLUMNS else others[-1:]:
        column = data.sample[:, k]
        if np.isin(column, labels).all() and np.any(column != column[0]):
            raise InputError(
                f"{data.name}: the labels may be in {columns.label} or {columns.values[k]}; "
                f"choose with {flag('label_column')}"
            )
    return [f"the labels are read from {columns.label}"]


def label_sets(data: Dataset, network: Network) -> Array | None:
    """Return rows of 0 and 1, one for each output, if the model decides each label on its own.

    Otherwise return None.
    """
    rows, count = data.label_sample, network.output_size
    if data.labels is None or rows is None or count == 1 or rows.shape[1:] != (count,) or rows.dtype.kind == "U":
        return None
    if not (has_sigmoids(network) or (network.final is None and not is_one_hot(rows))):
        return None
    for k in np.flatnonzero(~np.isin(data.labels, (0, 1)).all(axis=1)).tolist():
        raise InputError(f"{data.where(k)}: with a label for each output, every one must be 0 or 1")
    return data.labels.astype(float)


def has_sigmoids(network: Network) -> bool:
    """Return whether the model has several outputs, each with a Sigmoid of its own."""
    count = network.output_size
    return count > 1 and network.final is not None and network.final.is_on_each("Sigmoid", count)


def targets_of(data: Dataset, network: Network) -> tuple[Array | None, str]:
    """Return the targets of a regression, and a notice. None stands for the model's own predictions."""
    if data.labels is None:
        return None, "there are no targets, so each output is compared with the model's own prediction at the input"
    if data.columns is not None and data.columns.label_is_guessed:
        raise InputError(
            f"{data.name}: no column is surely that of the targets; "
            f"choose with {flag('label_column')} or {flag('drop_columns')}"
        )
    if data.labels.dtype.kind == "U" or data.labels[0].size != network.output_size:
        raise InputError(
            f"{data.name}: {flag('tolerance')} needs {network.output_size} numbers a row as targets, "
            f"one for each output of {network.name}, not {data.labels[0].size} of type {data.labels.dtype}"
        )
    targets = data.labels.reshape(len(data.labels), -1).astype(float)
    for k in np.flatnonzero(~np.isfinite(targets).all(axis=1)).tolist():
        raise InputError(f"{data.where(k)}: a target is NaN or infinite")
    source = f"read from {data.columns.label}" if data.columns and data.columns.label else "the labels"
    return targets, f"the targets are {source}"
