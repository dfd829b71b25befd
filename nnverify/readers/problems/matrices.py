"""Read a matrix from a list of entries, a Matrix Market or DIMACS file, or a table of all its values.

Matrix Market is not left to `scipy.io.mmread`, which reads 1,5 as 1 and adds up repeated entries without a word.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import sparse

from nnverify.arrays import Matrix
from nnverify.errors import InputError, quoted
from nnverify.names import PathLike
from nnverify.readers.data.numbers import split_numbers
from nnverify.readers.files import read_text

MAX_VARIABLES = 1_000_000
_LARGEST = 1e60
_MOST_DIGITS = 11
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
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


@dataclass(frozen=True)
class _Layout:
    """How a file lists its entries.

    An entry off the diagonal also stands for its mirror image times `mirror`. A dense file lists only values, and a
    pattern only indices.
    """

    mirror: int
    is_dense: bool = False
    is_pattern: bool = False


def read_matrix(path: PathLike, content: Content, notices: list[str] | None = None) -> Matrix:
    """Read a sparse matrix. If the file has no header, append to `notices` how it was read."""
    notices = [] if notices is None else notices
    text = read_text(path)
    uncommented = ((k, line) for k, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith(("%", "#")))
    lines = [(number, words) for number, line in uncommented if (words := split_numbers(line))]
    if not lines:
        raise InputError(f"{path}: the file has no header line")
    try:
        banner = text.lstrip().partition("\n")[0].lower().split()
        layout = _layout(banner, content)
        if content.is_graph and lines[0][1][0] in ("c", "p"):
            return _dimacs(lines, content)
        if not _is_banner(banner) and not _has_header(lines, content):
            if not content.is_graph:
                return _table(lines, content, notices)
            lines = _with_header(lines, notices)
        return _matrix(lines, layout, content)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None


def _is_banner(words: list[str]) -> bool:
    return bool(words) and words[0].lstrip("%") == "matrixmarket"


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
            raise InputError(f"line {number}: expected the numbers of two vertices, found {quoted(' '.join(words))}")
    vertices = [int(word) for _, words in lines for word in words[:2]]
    shift = 1 if min(vertices) == 0 else 0
    notices.append(
        f"the file has no header, so each line is an edge between vertices from {1 - shift} to {max(vertices)}"
    )
    edges = [(number, [str(int(word) + shift) for word in words[:2]] + words[2:]) for number, words in lines]
    return [(lines[0][0], [str(max(vertices) + shift), str(len(edges))]), *edges]


def _table(lines: list[_Line], content: Content, notices: list[str]) -> Matrix:
    """Read lines that each hold a whole row of the matrix."""
    rows = []
    for number, words in lines:
        try:
            rows.append(np.array(words, dtype=float))
        except ValueError:
            raise InputError(f"line {number}: expected a row of numbers, found {quoted(' '.join(words))}") from None
        if not np.all(np.abs(rows[-1]) < _LARGEST):
            raise InputError(f"line {number}: values must be finite")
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
            raise InputError(f"line {number}: expected an edge 'e i j', found {quoted(' '.join(words))}")
    is_weighted = any(len(words) > len(("e", "i", "j")) for _, words in edges)
    listed = [(first, header[2:]), *((number, words[1:]) for number, words in edges)]
    return _matrix(listed, _Layout(mirror=1), content if is_weighted else Content.GRAPH)


def _layout(banner: list[str], content: Content) -> _Layout:
    """Return the layout that a Matrix Market banner states, or else the usual one for this content."""
    if not _is_banner(banner):
        return _Layout(mirror=0 if content is Content.MATRIX else 1)
    allowed = (("matrix",), ("coordinate", "array"), ("real", "double", "integer", "pattern"), _MIRROR_SIGNS)
    if len(banner) != 5 or any(word not in words for word, words in zip(banner[1:], allowed)):
        raise InputError(f"line 1: only real matrices are read, not {quoted(' '.join(banner[1:]))}")
    return _Layout(_MIRROR_SIGNS[banner[4]], banner[2] == "array", banner[3] == "pattern")


def _matrix(lines: list[_Line], layout: _Layout, content: Content) -> Matrix:
    """Build the matrix from a header and its entries. Only a graph without weights may repeat an entry."""
    shape, count = _header(lines[0], layout, may_be_oblong=content is Content.MATRIX and not layout.mirror)
    if len(lines) - 1 != count:
        raise InputError(f"line {lines[-1][0]}: the header promises {count} entries, but there are {len(lines) - 1}")
    values: dict[tuple[int, int], float] = {}
    seen: dict[tuple[int, int], int] = {}
    for number, i, j, value in _entries(lines[1:], shape, layout, content):
        key = (min(i, j), max(i, j)) if layout.mirror else (i, j)
        if seen.setdefault(key, number) != number and content is not Content.GRAPH:
            raise InputError(f"line {number}: the entry {key[0]} {key[1]} is already on line {seen[key]}")
        if value:
            values[i - 1, j - 1] = value
        if value and layout.mirror and i != j:
            values[j - 1, i - 1] = layout.mirror * value
    places = np.array(list(values), int).reshape(-1, 2).T
    return sparse.csr_array((np.array(list(values.values())), tuple(places)), shape=shape)


def _header(line: _Line, layout: _Layout, may_be_oblong: bool) -> tuple[tuple[int, int], int]:
    """Return the shape and the count of entries, from `n count`, `rows columns count` or a dense `rows columns`."""
    number, words = line
    are_counts = all(map(_is_count, words))
    if not are_counts or len(words) not in ((2,) if layout.is_dense else (2, 3)):
        raise InputError(
            f"line {number}: expected the numbers of variables and entries, found {quoted(' '.join(words))}"
        )
    rows, columns = int(words[0]), int(words[1] if layout.is_dense else words[-2])
    if not (1 <= rows <= MAX_VARIABLES and 1 <= columns <= MAX_VARIABLES):
        raise InputError(f"line {number}: the number of variables must be from 1 to {MAX_VARIABLES:,}")
    if rows != columns and not may_be_oblong:
        raise InputError(f"line {number}: expected a square matrix, not one of {rows} by {columns}")
    if not layout.is_dense:
        return (rows, columns), int(words[-1])
    return (rows, columns), rows * (rows + layout.mirror) // 2 if layout.mirror else rows * columns


def _entries(
    lines: list[_Line], shape: tuple[int, int], layout: _Layout, content: Content
) -> Iterator[tuple[int, int, int, float]]:
    """Yield each entry's line number, its two indices and its value."""
    dense_places = (
        (i, j)
        for j in range(1, shape[1] + 1)
        for i in range(1, shape[0] + 1)
        if not layout.mirror or i > j or (i == j and layout.mirror > 0)
    )
    # Among weighted edges, one without a weight is a mistake.
    may_lack_values = content is Content.GRAPH or (content.is_graph and all(len(words) == 2 for _, words in lines))
    for number, words in lines:
        fields = [*map(str, next(dense_places)), *words] if layout.is_dense else words
        if len(fields) == 2 and (layout.is_pattern or may_lack_values):
            fields = [*fields, "1"]
        try:
            first, second, last = fields
            i = int(first)
            j = int(second)
            value = float(last)
        except ValueError:
            expected = "a value" if layout.is_dense else "two indices and a value"
            raise InputError(f"line {number}: expected {expected}, found {quoted(' '.join(words))}") from None
        if not (1 <= i <= shape[0] and 1 <= j <= shape[1] and abs(value) < _LARGEST):
            raise InputError(f"line {number}: indices run from 1 to {max(shape)}, and values must be finite")
        yield number, i, j, value
