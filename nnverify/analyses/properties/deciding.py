"""Decide a statement through `verify`. Integers and categories are listed only where a counterexample needs it."""

import math
from fractions import Fraction

from nnverify.analyses.properties.cells import Cell, Piece
from nnverify.analyses.properties.results import PropertyResult
from nnverify.analyses.properties.writing import Pieces, Statement, has_outputs
from nnverify.analyses.robustness.verify import Settings, VerifyResult, decided
from nnverify.certificates.claims.cases import Question
from nnverify.deadlines import Deadline
from nnverify.errors import InputError, TooLargeError
from nnverify.readers.properties.binding import bound_network
from nnverify.readers.properties.vnnlib import parse_property

_FIRST_BOXES, _MOST_BOXES = 256, 2000  # up to which categories are listed at once, and an integer when it is in doubt
_ROUNDING_TIME = 0.2  # the rounded counterexample is only a guess
_TOO_MANY = "the property fails between the integers or categories, and they have too many combinations to try each"
_VERDICTS = {"sat": "violated", "unsat": "holds"}


def first_pieces(cells: list[Cell]) -> dict[Cell, list[Piece]]:
    pieces = {cell: [cell.hull] for cell in cells}
    for cell in sorted((cell for cell in cells if cell.feature.categories), key=lambda cell: cell.count):
        if _boxes(pieces) * cell.count <= _FIRST_BOXES:
            pieces[cell] = cell.exact_pieces()
    return pieces


def require_inputs(statement: Statement) -> None:
    """Refuse premises that plainly leave no input, since anything would follow from them."""
    spec = parse_property(statement.text(first_pieces(statement.cells), only_premises=True), "the property")
    network = bound_network(spec, statement.runs[0]._network, statement.further_networks)
    if has_outputs(statement.failure) and not Question(spec, network, links_inputs=True).cases:
        raise InputError("the region is empty: no input within the features' ranges meets the property's premises")


def decide(
    statement: Statement, settings: Settings, deadline: Deadline, within: Pieces | None = None
) -> PropertyResult:
    """For all inputs, or only `within` some pieces."""
    pieces = first = dict(within or first_pieces(statement.cells))
    found = _verified(statement, pieces, settings, deadline)
    while stray := _stray(statement, found):
        values = _values(statement, found)
        rounded = {cell: [cell.nearest(values[cell]) if cell.count < math.inf else first[cell][0]] for cell in pieces}
        if (nearby := _verified(statement, rounded, settings, deadline.share(_ROUNDING_TIME))).verdict == "sat":
            return _result(statement, nearby)
        cell = min(stray, key=lambda cell: cell.count)
        refined = pieces | {cell: _refined(cell, pieces, values[cell][0])}
        if deadline.passed or refined == pieces:
            return PropertyResult("timeout" if deadline.passed else "unknown")
        try:
            found = _verified(statement, pieces := refined, settings, deadline)
        except TooLargeError:
            return PropertyResult("unknown", notices=(_TOO_MANY,))
    return _result(statement, found)


def _verified(statement: Statement, pieces: Pieces, settings: Settings, deadline: Deadline) -> VerifyResult:
    spec = parse_property(statement.text(pieces), "the property")
    return decided(spec, statement.runs[0]._network, statement.further_networks, settings, deadline)


def _result(statement: Statement, found: VerifyResult) -> PropertyResult:
    inputs, outputs = [], []
    if found.witness is not None and found.outputs is not None:
        values, rest = _values(statement, found), iter(found.outputs.tolist())
        for run in statement.runs:
            inputs.append({name: cell.shown(values[cell]) for name, cell in run._cells.items()})
            outputs.append(dict(zip(run._network.classes or range(run._network._real_output_size), rest)))
    of_models = dict.fromkeys(notice for run in statement.runs for notice in run._network.notices)
    of_search = [notice for notice in found.notices if not notice.startswith("run") and notice not in of_models]
    return PropertyResult(
        _VERDICTS.get(found.verdict, found.verdict),
        inputs=tuple(inputs),
        outputs=tuple(outputs),
        notices=(*of_models, *of_search),
        _certificate=found._certificate,
    )


def _boxes(pieces: Pieces) -> int:
    return math.prod(map(len, pieces.values()))


def _values(statement: Statement, found: VerifyResult) -> dict[Cell, list[float]]:
    """Of each cell, at the witness."""
    values, start = dict[Cell, list[float]](), 0
    if found.witness is None:
        return values
    for run in statement.runs:
        for cell in run._cells.values():
            values.setdefault(cell, found.witness[start:][cell.columns].tolist())
        start += run._network.input_size
    return values


def _stray(statement: Statement, found: VerifyResult) -> list[Cell]:
    return [cell for cell, values in _values(statement, found).items() if not cell.holds(values)]


def _refined(cell: Cell, pieces: Pieces, value: float) -> list[Piece]:
    """Its pieces without the stray value."""
    if cell.feature.categories or _boxes(pieces) / len(pieces[cell]) * cell.count <= _MOST_BOXES:
        return cell.exact_pieces()
    below, above = (Fraction(math.floor(value)),), (Fraction(math.ceil(value)),)
    parts = (
        [Piece(own.lower, below), Piece(above, own.upper)] if own.lower[0] < value < own.upper[0] else [own]
        for own in pieces[cell]
    )
    return [piece for own in parts for piece in own]
