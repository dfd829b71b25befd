"""Read labelled rows from CSV, as programs and spreadsheets save it."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, quoted

_SURE_LABELS = ("label", "labels", "class", "target")
_LIKELY_LABELS = ("y", "digit")
_INDEX_NAMES = ("", "unnamed: 0")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{ZERO WIDTH NO-BREAK SPACE}": None})
_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
_LONGEST_CHANCE_COUNT = 8  # a longer row 0, 1, 2, ... is the header that pandas writes, and no data
_LAST_CHANCE_NUMBER = 3  # a row 1, 2, 3 is taken as data
_SAMPLE_CHARACTERS = 200_000


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """`label` and `columns` describe the columns of the labels and of the values; `lines` has each row's line."""

    values: Array
    labels: Array
    lines: Array
    label: str
    columns: list[str]
    label_is_guessed: bool
    has_header: bool


def read_table(text: str, label_column: str | None) -> Table:
    text = text if text.isascii() else text.translate(_PLAIN)
    delimiter = _delimiter(text)
    rows = _rows(text, delimiter)
    while len(rows) > 1 and sum(bool(cell.strip()) for cell in rows[0].cells) == 1 and not _is_number(rows[0].cells[0]):
        rows.pop(0)  # a title
    header = [cell.strip() for cell in rows.pop(0).cells] if rows and _is_header(rows) else []
    if not rows:
        raise InputError("it has no rows of data")
    values = _values(rows, header, delimiter)
    first = 1 if header and header[0].lower() in _INDEX_NAMES else 0
    if values.shape[1] <= first:
        raise InputError("it has no column of labels")
    named = _label_place([name.lower() for name in header], label_column, values.shape[1])
    label = first if named is None else named
    names = [_column_name(header, k) for k in range(values.shape[1])]
    kept = [k for k in range(first, values.shape[1]) if k != label]
    lines = np.array([row.line for row in rows])
    return Table(
        values=values[:, kept],
        labels=values[:, label],
        lines=lines,
        label=names[label],
        columns=[names[k] for k in kept],
        label_is_guessed=named is None,
        has_header=bool(header),
    )


def _column_name(header: list[str], k: int) -> str:
    return f"the column {quoted(header[k])} (position {k})" if header else f"the column at position {k}"


def _delimiter(text: str) -> str:
    sample = [line for line in text[-_SAMPLE_CHARACTERS:].split("\n") if re.search(r"\d", line)][-2:]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip() for line in sample]
    return next((mark for mark in "\t;|, " if any(mark in line for line in unquoted)), ",")


def _rows(text: str, delimiter: str) -> list[Row]:
    """Without empty rows, comments, and the empty cells at the end of a row."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells and not cells[0].startswith(("# ", "sep=")):
                rows.append(Row(reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return rows


def _values(rows: list[Row], header: list[str], delimiter: str) -> Array:
    width = len(header or rows[0].cells)
    values = np.empty((len(rows), width))
    with_commas = []
    for k, row in enumerate(rows):
        if len(row.cells) != width:
            first = "header" if header else "first row"
            raise InputError(f"row {k} (line {row.line}) has {len(row.cells)} values, but the {first} has {width}")
        try:
            values[k] = row.cells
        except ValueError:
            values[k] = [_number(cell, _place(k, row, column)) for column, cell in enumerate(row.cells)]
            with_commas += [(cell, _place(k, row, column)) for column, cell in enumerate(row.cells) if "," in cell]
    if with_commas:
        has_points = any("." in cell for row in rows for cell in row.cells)
        may_be_thousands = delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for cell, _ in with_commas)
        if has_points or may_be_thousands:
            cell, place = with_commas[0]
            raise InputError(
                f"{place}: the comma in {quoted(cell)} may mark decimals or thousands; write every number with the "
                "same decimal mark, and without separators"
            )
    return values


def _place(k: int, row: Row, column: int) -> str:
    return f"row {k} (line {row.line}), column {column + 1}"


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _number(cell: str, place: str) -> float:
    if not _is_number(cell):
        raise InputError(f"{place}: {quoted(cell)} is not a number" if cell.strip() else f"{place} is empty")
    return float(cell.replace(",", "."))


def _is_header(rows: list[Row]) -> bool:
    words = [cell.strip().lower() for cell in rows[0].cells]
    names = [word for word in words if not _is_number(word)]
    if 2 * len(names) > len(words) or any(name in _SURE_LABELS + _LIKELY_LABELS for name in names):
        return True
    numbers = [word for word in words if _is_number(word)]
    if not any(numbers == [str(start + k) for k in range(len(numbers))] for start in (0, 1)):
        return False
    if len(numbers) > _LONGEST_CHANCE_COUNT or names:
        return True
    has_decimals = any("." in cell for row in rows[1:] for cell in row.cells)
    if int(numbers[-1]) > _LAST_CHANCE_NUMBER or (numbers[0] == "0" and (has_decimals or len(numbers) > 2)):
        raise InputError(
            f"line {rows[0].line}, column 1: the row {','.join(numbers)} may be a header or data; give the columns "
            f"names such as label, or if it is data, write its first cell as {numbers[0]}.0"
        )
    return False


def _label_place(header: list[str], wanted: str | None, width: int) -> int | None:
    """None if neither the user nor the header names it."""
    if wanted is None:
        places = [k for k, name in enumerate(header) if name in _SURE_LABELS]
        places = places or [k for k, name in enumerate(header) if name in _LIKELY_LABELS]
    else:
        places = [k for k, name in enumerate(header) if name == str(wanted).strip().lower()]
        if not places and re.fullmatch(r"-?\d{1,9}", str(wanted)) and -width <= int(wanted) < width:
            places = [int(wanted) % width]
        if not places:
            raise InputError(f"it has no column named {wanted!r}")
    if len(places) > 1:
        first, second = (_column_name(header, k) for k in places[:2])
        raise InputError(f"the labels may be in {first} or {second}; choose with --label-column")
    return places[0] if places else None
