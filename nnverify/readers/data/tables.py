"""Read rows from CSV, as programs and spreadsheets save it. Only the rows that are needed are parsed.

The `csv` module splits cells, and NumPy parses numbers. This file decides what titles, headers and commas mean.
"""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag, quoted
from nnverify.readers.data.columns import LIKELY_LABELS, SURE_LABELS, Roles
from nnverify.readers.data.dataset import Dataset, Reading
from nnverify.readers.data.numbers import is_number, with_plain_signs
from nnverify.readers.files import errors_after

_DELIMITERS = "\t;|, "  # a later one is more likely to stand within a cell
_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_MISSING = ("", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "?", "-", "--", ".")
_LONGEST_CHANCE_COUNT = 8  # a longer row 0, 1, 2, ... is the header that pandas writes, and no data
_LAST_CHANCE_NUMBER = 3  # a row 1, 2, 3 is taken as data
_VOTING_LINES = 200
_MOST_VOTES = 20  # of one line
_QUOTED_CELL = re.compile(rf'(?<![^{_DELIMITERS}\n])"(?:[^"]|"")*"?')
_HEAD_ROWS = 20
_SAMPLE_CELLS = 1_000_000  # a larger table is judged by evenly spaced rows of about so many cells
_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]


@dataclass
class _Lines:
    """The rows of a text, without empty ones, comments, and the empty cells at their ends."""

    texts: list[str]
    numbers: list[int]
    delimiter: str

    @classmethod
    def of(cls, text: str) -> "_Lines":
        texts = with_plain_signs(text).split("\n")
        lines = cls([], [], _delimiter(texts))
        numbered = enumerate(texts, 1)
        for number, line in numbered:
            if _is_comment(line):
                continue
            if line.count('"') % 2:  # a quoted cell may go on in the next lines
                reader = lines._reader(chain([line], (rest for _, rest in numbered), [""]))
                _next_cells(reader, number)
                if number - 1 + reader.line_num > len(texts):
                    raise InputError(f"line {number}: a quotation mark is never closed")
                line = "\n".join(texts[number - 1 : number - 1 + reader.line_num])
            if (line := line.rstrip(lines.delimiter + " \t")).strip(lines.delimiter + ' "'):
                lines.texts.append(line)
                lines.numbers.append(number)
        return lines

    def _reader(self, texts: Iterable[str]) -> Any:
        return csv.reader(texts, delimiter=self.delimiter, skipinitialspace=True)

    def row(self, k: int) -> _Row:
        cells = _next_cells(self._reader([self.texts[k]]), self.numbers[k])
        while cells and not cells[-1].strip():
            cells.pop()
        return _Row(self.numbers[k], cells)

    def pop(self) -> _Row:
        first = self.row(0)
        del self.texts[0], self.numbers[0]
        return first

    def cell(self, k: int, column: int) -> str:
        is_plain = '"' not in self.texts[k] and self.delimiter != " "
        cells = self.texts[k].split(self.delimiter, column + 1) if is_plain else self.row(k).cells
        return cells[column].strip() if column < len(cells) else ""


def _next_cells(reader: Iterator[list[str]], line: int) -> list[str]:
    try:
        return next(reader)
    except csv.Error as error:
        raise InputError(f"line {line}: a cell is too long, or its quotation mark is never closed ({error})") from None


def _is_comment(line: str) -> bool:
    return line.lstrip('"').startswith(("# ", "sep="))


def _delimiter(texts: list[str]) -> str:
    """Choose the delimiter by a vote of the first lines, so that no title or text cell decides alone.

    A line gives its first delimiter that sets values apart a vote for each of them. One that the last such line lacks
    occurs only in titles or texts. `csv.Sniffer` is no help, since it splits at decimal commas and fails on titles.
    """
    head = islice((line for line in texts if line.strip(_DELIMITERS) and not _is_comment(line)), _VOTING_LINES)
    lines = [line.strip() for line in _QUOTED_CELL.sub("0", "\n".join(head)).split("\n")]
    votes, last = Counter[str](), ""
    for line in lines:
        for mark in [mark for mark in _DELIMITERS if mark in line] or [","]:
            if values := list(islice(filter(_is_value, line.split(mark)), _MOST_VOTES)):
                votes[mark] += len(values)
                last = line if mark == " " else line.replace(" ", "")  # beside another delimiter, spaces are text
                break
    votes = votes or Counter(mark for mark in _DELIMITERS for line in lines if mark in line)
    return max(_DELIMITERS, key=lambda mark: (mark in last, votes[mark]))


def read_table(text: str, name: str, reading: Reading) -> Dataset:
    """Read a CSV text, and infer its delimiter, title lines and header."""
    with errors_after(f"{name}:"):
        lines = _Lines.of(text)
        del text
        while len(lines.texts) > 1 and _is_title(lines.row(0), lines.row(1)):
            lines.pop()
        head = [lines.row(k) for k in range(min(_HEAD_ROWS, len(lines.texts)))]
        is_decided = reading.count_is_header is not None and head and _is_count(head[0])
        has_header = reading.count_is_header if is_decided else head and _is_header(head)
        header = [cell.strip() for cell in lines.pop().cells] if has_header else []
        if not lines.texts:
            raise InputError("it has no rows of data")
        body = _Body(lines, header, reading)
    indices = reading.selection(name, len(lines.texts))
    with errors_after(f"{name}:"):
        return body.dataset(name, indices)


def _is_count(row: _Row) -> bool:
    return [cell.strip() for cell in row.cells] == list(map(str, range(len(row.cells))))


def starts_with_count(text: str) -> bool:
    """Return whether a row 0, 1, 2, ... comes first and others follow. It is data, or the header that pandas writes."""
    with suppress(InputError):
        lines = _Lines.of(text)
        return len(lines.texts) > 1 and len(lines.row(0).cells) > 1 and _is_count(lines.row(0))
    return False


def as_row(text: str) -> str:
    """Turn lines of a name and a number, as a Series is saved, into a header and a row. Leave any other text."""
    with suppress(InputError):
        lines = _Lines.of(text)
        if not all(len(lines.row(k).cells) == 2 for k in range(len(lines.texts))):
            return text
        rows = [[cell.strip() for cell in lines.row(k).cells] for k in range(len(lines.texts))]
        rows = rows[1:] if rows and not (rows[0][0] and _is_value(rows[0][1])) else rows
        if rows and not any(_is_value(name) or name.lower() in _MISSING for name, _ in rows):
            csv.writer(turned := io.StringIO(), delimiter=";", lineterminator="\n").writerows(zip(*rows))
            return turned.getvalue()
    return text


def _is_title(row: _Row, following: _Row) -> bool:
    is_one_word = sum(bool(cell.strip()) for cell in row.cells) == 1 and not _is_value(row.cells[0])
    is_word = row.cells[0].strip().lower() not in _MISSING[1:] and not any(map(_is_value, row.cells))
    return is_one_word and is_word and not (len(following.cells) == 1 and _is_value(following.cells[0]))


class _Body:
    """The rows of a table below its header, which are parsed on demand."""

    def __init__(self, lines: _Lines, header: list[str], reading: Reading) -> None:
        self.lines = lines
        self.has_header = bool(header)
        self.keeps_columns = reading.keeps_columns
        self.width = len(header or lines.row(0).cells)
        self.roles = Roles.of(header, self.width, reading)
        self.has_points = False
        self.with_commas: list[tuple[str, str]] = []  # cells, each with its place

    def dataset(self, name: str, indices: Array) -> Dataset:
        total = len(self.lines.texts)
        sampled = np.arange(0, total, max(1, total * self.width // _SAMPLE_CELLS))
        sample = self._values(sampled)
        values = sample[indices] if len(sampled) == total else self._values(indices)
        data = Dataset(
            name=name,
            values=values,
            indices=indices,
            total=total,
            sample=sample,
            columns=replace(self.roles.described, lines=np.array(self.lines.numbers)),
        )
        if self.roles.labels:
            data = data.with_labels(np.column_stack([self._labels(column) for column in self.roles.labels]))
        self._require_one_decimal_mark()
        return data

    def _labels(self, column: int) -> Array:
        """Return a column of labels for all rows. They are numbers if most of them are."""
        cells = [self.lines.cell(k, column) for k in range(len(self.lines.texts))]
        if "" in cells:
            raise InputError(f"{self._place(cells.index(''), column)} is empty")
        if 2 * sum(map(is_number if len(self.roles.labels) == 1 else _is_value, cells)) >= len(cells):
            return np.array([self._number(cell, k, column) for k, cell in enumerate(cells)])
        return np.array(cells)

    def _values(self, rows: Array) -> Array:
        """Return the values of these rows, in single precision if that loses nothing."""
        step = max(1, _CHUNK_CELLS // self.width)
        values = np.empty((len(rows), len(self.roles.values)), np.float32)
        for start in range(0, len(rows), step):
            chunk = self._chunk(rows[start : start + step].tolist())
            with np.errstate(over="ignore"):
                if values.dtype == np.float32 and not np.array_equal(chunk, chunk.astype(np.float32)):
                    values = np.concatenate([values[:start], np.empty((len(rows) - start, values.shape[1]))])
            values[start : start + step] = chunk
        return values

    def _chunk(self, rows: list[int]) -> Array:
        """Parse some rows with NumPy's parser, or cell by cell where that fails."""
        texts, delimiter = [self.lines.texts[k] for k in rows], self.lines.delimiter
        ignored: Any = dict.fromkeys(set(range(self.width)) - set(self.roles.values), lambda cell: 0)
        is_plain = not any('"' in text or "." in text for text in texts)
        if (
            delimiter == ";"
            and is_plain
            and (first := next((k for k in rows if "," in self.lines.texts[k]), None)) is not None
        ):
            self._by_cells(first)  # it notes the comma, for the comparison with the other rows
            texts = [text.replace(",", ".") for text in texts]
        cells = _parsed(texts, delimiter, ignored)
        if cells.shape != (len(rows), self.width):
            return np.array([self._by_cells(k) for k in rows])
        values = cells[:, self.roles.values]
        self.has_points |= not is_plain and bool(np.any(values != np.trunc(values)))
        return values

    def _by_cells(self, k: int) -> list[float]:
        row = self.lines.row(k)
        ends_in_dropped = len(row.cells) < self.width and max(self.roles.values + self.roles.labels) < len(row.cells)
        if len(row.cells) != self.width and not ends_in_dropped:
            first = "header" if self.has_header else "first row"
            raise InputError(f"row {k} (line {row.line}) has {len(row.cells)} values, but the {first} has {self.width}")
        return [self._number(row.cells[column], k, column) for column in self.roles.values]

    def _place(self, k: int, column: int) -> str:
        return f"row {k} (line {self.lines.numbers[k]}), column {column + 1}"

    def _number(self, cell: str, k: int, column: int) -> float:
        if not is_number(cell):
            if cell.strip().lower() in _TRUTH_VALUES:
                return _TRUTH_VALUES[cell.strip().lower()]
            if not cell.strip():
                raise InputError(f"{self._place(k, column)} is empty")
            is_text_column = self.has_header and k == 0 and column in self.roles.values and not self.keeps_columns
            advice = (
                f"; choose it with {flag('label_column')}, or leave it out with {flag('drop_columns')}"
                if is_text_column
                else ""
            )
            raise InputError(f"{self._place(k, column)}: {quoted(cell)} is not a number{advice}")
        self.has_points |= "." in cell
        if "," in cell and (not self.with_commas or _THOUSANDS.fullmatch(self.with_commas[-1][0])):
            self.with_commas.append((cell, self._place(k, column)))
        return float(cell.replace(",", "."))

    def _require_one_decimal_mark(self) -> None:
        if not self.with_commas:
            return
        may_be_thousands = self.lines.delimiter != ";" and _THOUSANDS.fullmatch(self.with_commas[-1][0])
        if self.has_points or may_be_thousands:
            cell, place = self.with_commas[0]
            raise InputError(
                f"{place}: the comma in {quoted(cell)} may mark decimals or thousands; write every number with the "
                "same decimal mark, and without separators"
            )


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.strip().lower() in _TRUTH_VALUES


def _is_header(rows: list[_Row]) -> bool:
    """Return whether the first row is a header, and raise if it may be either a header or data.

    A name over a column of numbers speaks for a header, and a number among the names against one.
    """
    words = [cell.strip().lower() for cell in rows[0].cells]
    below = [[row.cells[k].strip().lower() for row in rows[1:] if k < len(row.cells)] for k in range(len(words))]
    is_name = [not (_is_value(word) or word in _MISSING or word in column) for word, column in zip(words, below)]
    names = [word for word, is_one in zip(words, is_name) if is_one]
    titles = [
        word for word, column in zip(words, below) if word in names and (not column or any(map(_is_value, column)))
    ]
    numbers = [word for word in words if _is_value(word)]
    has_label = any(name in SURE_LABELS or (name in LIKELY_LABELS and name in titles) for name in names)
    if has_label or len(set(titles)) > len(numbers):
        return True
    is_count = bool(numbers) and any(numbers == [str(start + k) for k in range(len(numbers))] for start in (0, 1))
    has_decimals = any("." in cell for row in rows[1:] for cell in row.cells)
    from_zero = is_count and numbers[0] == "0" and (has_decimals or len(numbers) > 2)
    if is_count and (len(numbers) > _LONGEST_CHANCE_COUNT or not words[0]):
        return True
    if any(word in _MISSING[1:] for word in words) or len(set(titles)) < len(titles):
        return False
    if is_count and len(numbers) > 1 and (titles or (names and from_zero)):
        return True
    if is_count and (int(numbers[-1]) > _LAST_CHANCE_NUMBER or from_zero or (names and has_decimals)):
        raise InputError(
            f"line {rows[0].line}, column 1: the row {','.join(words)} may be a header or data; give the columns "
            f"names such as label, or if it is data, write its first number as {numbers[0]}.0"
        )
    return False


def _parsed(texts: list[str], delimiter: str | None, converters: Any) -> Array:
    """Parse rows with NumPy, and return an empty array if it cannot.

    It reads integers more quickly than floats, but they lose the sign of a zero.
    """
    may_be_whole = not any("." in text or "-0" in text for text in texts)
    for kind in (np.int64, np.float64) if may_be_whole else (np.float64,):
        try:
            # Older NumPy only warns when it cuts 1e-3 to an integer.
            with warnings.catch_warnings(action="error", category=DeprecationWarning):
                cells = np.loadtxt(texts, kind, None, delimiter, converters, ndmin=2, quotechar='"')
        except (ValueError, DeprecationWarning):
            continue
        return cells.astype(float, copy=False)
    return np.zeros((0, 0))
