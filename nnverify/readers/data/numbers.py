"""Read numbers from texts that are no tables: a line of a matrix, the values of one input, or a list of labels."""

import csv
import re

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.readers.data.columns import SURE_LABELS

_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{ZERO WIDTH NO-BREAK SPACE}": None})
_ONE_DECIMAL = re.compile(r'"?[-+]?\d+(,\d+)?([eE][-+]?\d+)?"?')


def with_plain_signs(text: str) -> str:
    """Replace the typographic minus and spaces, which come with numbers that are pasted from a document."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with a decimal point or a decimal comma."""
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return "_" not in cell


def split_numbers(line: str) -> list[str]:
    """Split a line of numbers at its semicolons, or else at its commas and white space.

    Between semicolons, a comma is a decimal mark and becomes a point. Where white space alone separates some numbers, a
    comma before a digit may be one too. It stays in its word, so that `float` refuses it.
    """
    words = with_plain_signs(line).strip().rstrip(",; \t")
    if ";" in line:
        words = words.replace(",", ".")
    elif "," in words or '"' in words:
        comma = r",(?!\d)" if re.search(r"[^,\s]\s+[^,\s]", words) else ","
        words = re.sub(rf"\s*{comma}\s*|\s+", ";", words)
    else:
        return words.split()
    try:
        return [cell.strip() for cell in next(csv.reader([words], delimiter=";", skipinitialspace=True))]
    except csv.Error:  # a cell is too long to be a number
        return [line]


def _decimal_commas(path: PathLike, line: int) -> InputError:
    return InputError(f"{path}: line {line}: its commas may mark decimals; write the numbers with decimal points")


def read_numbers(text: str, path: PathLike) -> Array:
    """Read numbers that are separated by white space, commas, semicolons or brackets."""
    lines = {number: line.strip() for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    if (with_comma := next((k for k, line in lines.items() if re.search(r"\d,\d", line)), None)) is not None:
        is_column = all(_ONE_DECIMAL.fullmatch(line) for line in lines.values())
        looks_decimal = is_column and (len(lines) > 1 or re.match(r'"?[-+]?(0,\d\d|\d+,0\d)', lines[with_comma]))
        if looks_decimal or ";" in text or re.search(r"\d[ \t]+[-+]?\d", text):
            raise _decimal_commas(path, with_comma)
    try:
        return np.array([word for part in re.split(r'[\n;\[\]"]', text) for word in split_numbers(part) if word], float)
    except ValueError:
        raise InputError(f"{path}: expected an image, a .npy file, or a text of numbers") from None


def read_label_list(text: str, path: PathLike) -> Array:
    """Read a line for each input, with a name, a number, or several numbers. A line of column names may come first."""
    numbered = enumerate(text.split("\n"), 1)
    lines = {number: row.strip('"') for number, line in numbered if (row := line.rstrip(" \t,;").strip())}
    rows = list(lines.values())
    cells = [split_numbers(row) or [row] for row in rows]
    are_numbers = [all(map(is_number, words)) for words in cells]
    has_header = len(rows) > 1 and not are_numbers[0] and (all(are_numbers[1:]) or rows[0].lower() in SURE_LABELS)
    start = 1 if has_header else 0
    if not all(are_numbers[start:]):
        return np.array(rows[start:])
    if len({len(words) for words in cells[start:]}) != 1:
        raise InputError(f"{path}: expected a line for each input, all with the same number of values")
    for number, words in zip(list(lines)[start:], cells[start:]):
        if any("," in word for word in words):
            raise _decimal_commas(path, number)
    return np.array(cells[start:], float)
