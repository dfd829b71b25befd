"""Read labelled rows from CSV, as programs and spreadsheets save it."""

import csv
import io
import re

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError

_LABEL_NAMES = ("label", "labels", "class", "target", "y", "digit")
_INDEX_NAMES = ("", "unnamed: 0")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{ZERO WIDTH NO-BREAK SPACE}": None})


def read_table(text: str, label_column: str | None) -> tuple[Array, Array, Array]:
    """The values, the labels, and the line of each row."""
    text = text if text.isascii() else text.translate(_PLAIN)
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            (reader.line_num, row)
            for row in reader
            if any(map(str.strip, row)) and not row[0].startswith(("# ", "sep="))
        ]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    while len(rows) > 1 and sum(bool(cell.strip()) for cell in rows[0][1]) == 1 and not _is_number(rows[0][1][0]):
        rows.pop(0)  # a title
    header = [cell.strip().lower() for cell in rows.pop(0)[1]] if rows and _is_header(rows[0][1]) else []
    if not rows:
        raise InputError("it has no rows of data")
    width = len(_trimmed(header or rows[0][1]))
    values = np.empty((len(rows), width))
    for k, (line, row) in enumerate(rows):
        cells = _trimmed(row)
        if len(cells) != width:
            raise InputError(
                f"row {k} (line {line}) has {len(cells)} values, but the "
                f"{'header' if header else 'first row'} has {width}"
            )
        try:
            values[k] = cells
        except ValueError:
            values[k] = [
                _number(cell, f"row {k} (line {line}), column {column}") for column, cell in enumerate(cells, 1)
            ]
    indexed = bool(header) and header[0] in _INDEX_NAMES
    label = _label_place(header[:width], label_column, int(indexed))
    return (np.delete(values, [label, *[0] * indexed], axis=1), values[:, label], np.array([line for line, _ in rows]))


def _delimiter(text: str) -> str:
    sample = [line for line in text[-200_000:].split("\n") if re.search(r"\d", line)][-3:]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in sample[-2:]]
    return next((mark for mark in "\t;|, " if any(mark in line for line in unquoted)), ",")


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_header(row: list[str]) -> bool:
    words = [cell.strip().lower() for cell in _trimmed(row)]
    names = [word for word in words if not _is_number(word)]
    counting = [word for word in words if word not in names]
    # Columns named 0, 1, 2, ..., as pandas writes them; too many to be a row of data by chance.
    numbered = len(counting) > 8 and counting == [str(k) for k in range(len(counting))]
    return 2 * len(names) > len(words) or any(name in _LABEL_NAMES for name in names) or numbered


def _number(cell: str, where: str) -> float:
    if not _is_number(cell):
        raise InputError(f"{where}: {cell[:30]!r} is not a number" if cell.strip() else f"{where} is empty")
    return float(cell.replace(",", "."))


def _label_place(header: list[str], name: str | None, default: int) -> int:
    if name is not None:
        if name.strip().lower() not in header:
            raise InputError(f"it has no column named {name!r}")
        return header.index(name.strip().lower())
    return next((header.index(known) for known in _LABEL_NAMES if known in header), default)
