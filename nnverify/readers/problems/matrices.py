"""Read a matrix from a list of entries, a Matrix Market or DIMACS file, or a table of all its values.

Every list of entries is rewritten as Matrix Market and left to `scipy.io.mmread`. The entries are checked first, since
it reads 1,5 as 1 and adds up repeated entries.
"""

import io
from enum import Enum

import numpy as np
from scipy import sparse

from nnverify.arrays import Matrix
from nnverify.errors import InputError, quoted
from nnverify.names import PathLike
from nnverify.readers.data.numbers import split_numbers
from nnverify.readers.files import errors_after, read_text

MAX_VARIABLES = 1_000_000
_LARGEST = 1e60
_MOST_DIGITS = 11
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "pattern"),
    ("general", "symmetric", "hermitian", "skew-symmetric"),
)
_Line = tuple[int, list[str]]  # its number and its words


class Content(Enum):
    """What the matrix stands for. It decides how a file without a Matrix Market banner is read."""

    MATRIX = "every entry is listed"
    SYMMETRIC = "each pair is listed once"
    WEIGHTS = "each pair is listed once, and values may be left out"
    GRAPH = "a pair may be listed twice, and values may be left out"

    @property
    def is_graph(self) -> bool:
        return self in (Content.WEIGHTS, Content.GRAPH)


def read_matrix(path: PathLike, content: Content, notices: list[str] | None = None) -> Matrix:
    """Read a sparse matrix. If the file has no header, append to `notices` how it was read."""
    notices = [] if notices is None else notices
    text = read_text(path)
    uncommented = ((k, line) for k, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith(("%", "#")))
    lines = [(number, words) for number, line in uncommented if (words := split_numbers(line))]
    if not lines:
        raise InputError(f"{path}: the file has no header line")
    with errors_after(f"{path},"):
        if (banner := text.lstrip().partition("\n")[0].lower().split())[0].lstrip("%") == "matrixmarket":
            if len(banner) != 5 or any(word not in words for word, words in zip(banner[1:], _BANNER_WORDS)):
                raise InputError(f"line 1: only real matrices are read, not {quoted(' '.join(banner[1:]))}")
            return _matrix(lines, content, *banner[2:])
        if content.is_graph and lines[0][1][0] in ("c", "p"):
            return _dimacs(lines, content)
        if not _has_header(lines, content):
            if not content.is_graph:
                return _table(lines, content, notices)
            lines = _with_header(lines, notices)
        return _matrix(lines, content, symmetry="general" if content is Content.MATRIX else "symmetric")


def _unexpected(line: _Line, expected: str) -> InputError:
    return InputError(f"line {line[0]}: expected {expected}, found {quoted(' '.join(line[1]))}")


def _values(line: _Line, words: list[str], expected: str) -> list[float]:
    """Parse some words of a line as finite numbers."""
    try:
        values = list(map(float, words))
    except ValueError:
        raise _unexpected(line, expected) from None
    if not all(abs(value) < _LARGEST for value in values):
        raise InputError(f"line {line[0]}: values must be finite")
    return values


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) <= _MOST_DIGITS


def _has_header(lines: list[_Line], content: Content) -> bool:
    """Return whether the first line could be a header. A file that is cut off must not pass for one without any."""
    (_, first), *rest = lines
    if not rest or any(len(words) != len(first) for _, words in rest):
        return True
    indices = [word for _, words in rest for word in words[:2]]
    if len(first) not in (2, 3) or not all(map(_is_count, [*first, *indices])):
        return False
    rows, columns, count = int(first[0]), int(first[-2]), int(first[-1])
    if len(first) == 2 and not content.is_graph:
        return False
    holds_all = (min(map(int, indices)) >= 1) and max(map(int, indices)) <= max(rows, columns)
    return holds_all or len(rest) == count <= rows * columns


def _with_header(lines: list[_Line], notices: list[str]) -> list[_Line]:
    """Give a bare list of edges its header, and number its vertices from 1."""
    for number, words in lines:
        if len(words) not in (2, 3) or not all(map(_is_count, words[:2])):
            raise _unexpected((number, words), "the numbers of two vertices")
    vertices = [int(word) for _, words in lines for word in words[:2]]
    shift = 1 if min(vertices) == 0 else 0
    notices.append(
        f"the file has no header, so each line is an edge between vertices from {1 - shift} to {max(vertices)}"
    )
    edges = [(number, [str(int(word) + shift) for word in words[:2]] + words[2:]) for number, words in lines]
    return [(lines[0][0], [str(max(vertices) + shift), str(len(edges))]), *edges]


def _table(lines: list[_Line], content: Content, notices: list[str]) -> Matrix:
    """Read lines that each hold a whole row of the matrix."""
    rows = [_values(line, line[1], "a row of numbers") for line in lines]
    if content is not Content.MATRIX and len(rows) != len(rows[0]):
        raise InputError(f"line {lines[0][0]}: expected a square matrix, not one of {len(rows)} by {len(rows[0])}")
    notices.append(f"the file has no header, so it is the whole matrix, of {len(rows)} by {len(rows[0])}")
    return sparse.csr_array(np.array(rows))


def _dimacs(lines: list[_Line], content: Content) -> Matrix:
    """Read a DIMACS graph: comments `c`, the header `p edge n m`, and edges `e i j`, which may have a weight."""
    lines = [(number, words) for number, words in lines if words[0] != "c"]
    if not lines or lines[0][1][0] != "p":
        raise InputError(f"line {lines[0][0] if lines else 1}: expected the DIMACS header 'p edge n m'")
    (first, header), *edges = lines
    for number, words in edges:
        if words[0] != "e":
            raise _unexpected((number, words), "an edge 'e i j'")
    is_weighted = any(len(words) > len(("e", "i", "j")) for _, words in edges)
    listed = [(first, header[2:]), *((number, words[1:]) for number, words in edges)]
    return _matrix(listed, content if is_weighted else Content.GRAPH)


def _matrix(
    lines: list[_Line], content: Content, layout: str = "coordinate", field: str = "real", symmetry: str = "symmetric"
) -> Matrix:
    """Build the matrix from a header and its entries. The last three arguments are the words of a banner."""
    from scipy.io import mmread

    (header, *entries), is_dense, is_mirrored = lines, layout == "array", symmetry != "general"
    rows, columns = _shape(header, is_dense, may_be_oblong=content is Content.MATRIX and not is_mirrored)
    triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    count = (triangle if is_mirrored else rows * columns) if is_dense else int(header[1][-1])
    if len(entries) != count:
        raise InputError(f"line {lines[-1][0]}: the header promises {count} entries, but there are {len(entries)}")
    if is_dense:
        body = [f"{rows} {columns}", *(repr(_value(line, line[1], "a value")) for line in entries)]
    else:
        # Among weighted edges, one without a weight is a mistake.
        is_pattern = field == "pattern" or (content.is_graph and all(len(words) == 2 for _, words in entries))
        body = _coordinates(entries, (rows, columns), content, is_mirrored, is_pattern)
        body.insert(0, f"{rows} {columns} {len(body)}")
    text = "\n".join([f"%%MatrixMarket matrix {layout} real {symmetry}", *body, ""])
    return sparse.csr_array(mmread(io.StringIO(text), spmatrix=False))


def _shape(header: _Line, is_dense: bool, may_be_oblong: bool) -> tuple[int, int]:
    """Return the shape from `n count`, `rows columns count` or a dense `rows columns`."""
    number, words = header
    if not all(map(_is_count, words)) or len(words) not in ((2,) if is_dense else (2, 3)):
        raise _unexpected(header, "the numbers of variables and entries")
    rows, columns = int(words[0]), int(words[1] if is_dense else words[-2])
    if not (1 <= rows <= MAX_VARIABLES and 1 <= columns <= MAX_VARIABLES):
        raise InputError(f"line {number}: the number of variables must be from 1 to {MAX_VARIABLES:,}")
    if rows != columns and not may_be_oblong:
        raise InputError(f"line {number}: expected a square matrix, not one of {rows} by {columns}")
    return rows, columns


def _value(line: _Line, words: list[str], expected: str) -> float:
    if len(words) != 1:
        raise _unexpected(line, expected)
    return _values(line, words, expected)[0]


def _coordinates(
    lines: list[_Line], shape: tuple[int, int], content: Content, is_mirrored: bool, is_pattern: bool
) -> list[str]:
    """Return a checked text `i j value` for each entry. Only a graph without weights may repeat one."""
    texts, seen, expected = dict[tuple[int, int], str](), dict[tuple[int, int], int](), "two indices and a value"
    for line in lines:
        number, words = line
        has_no_value = len(words) == 2 and (is_pattern or content is Content.GRAPH)
        value = 1.0 if has_no_value else _value(line, words[2:], expected)
        if not all(_is_count(word.removeprefix("+")) for word in words[:2]):
            raise _unexpected(line, expected)
        i, j = map(int, words[:2])
        if not (1 <= i <= shape[0] and 1 <= j <= shape[1]):
            raise InputError(f"line {number}: indices run from 1 to {max(shape)}")
        key = (min(i, j), max(i, j)) if is_mirrored else (i, j)
        if seen.setdefault(key, number) != number and content is not Content.GRAPH:
            raise InputError(f"line {number}: the entry {key[0]} {key[1]} is already on line {seen[key]}")
        if value:
            texts[key] = f"{i} {j} {value!r}"
    return list(texts.values())
