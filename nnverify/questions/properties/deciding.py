"""Decide a statement through `verify`, by counterexample-guided refinement.

Integers and categories are first relaxed to ranges of real numbers. Their values are enumerated only where a spurious
counterexample falls between them.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.errors import TooLargeError
from nnverify.network.domain import Domain
from nnverify.network.layers import non_lipschitz_names
from nnverify.network.regions import Region
from nnverify.proof.crown import NeuronBounds
from nnverify.prover.poles import pole_notices
from nnverify.prover.settings import Settings
from nnverify.questions.properties.cells import Cell, Piece
from nnverify.questions.properties.result import PropertyResult
from nnverify.questions.properties.runs import Run
from nnverify.questions.properties.writing import Pieces, Statement
from nnverify.questions.verify.analysis import decided
from nnverify.questions.verify.result import VerifyResult
from nnverify.readers.properties.binding import bound_network
from nnverify.readers.properties.vnnlib import MAX_DISJUNCTS
from nnverify.spec.boxes import End, region_of
from nnverify.spec.cases import Question

# The most boxes for enumerating categories from the start, and an integer after a spurious counterexample.
_FIRST_BOXES, _MOST_BOXES = 256, 2000
# Like limits on boxes times inputs, since the time to check the property grows with that product.
_FIRST_ENTRIES, _MOST_ENTRIES = 50_000, 1_100_000
_ROUNDING_TIME = 0.2  # share of the time for confirming a rounded or sampled counterexample, which is only a guess
_MANY_CATEGORIES, _SIMPLEX_TIME = 32, 0.3
_TOO_MANY = "the property may fail only between the values of {}, and there are too many combinations to try each"
_VERDICTS = {"sat": "violated", "unsat": "holds"}


def first_pieces(cells: list[Cell], disjuncts: int = 1) -> dict[Cell, list[Piece]]:
    """Return the pieces to start with: each cell's hull, but with categories enumerated as far as that is cheap."""
    pieces, boxes = {cell: [cell.hull] for cell in cells}, 1.0
    most = min(_FIRST_BOXES, MAX_DISJUNCTS // max(disjuncts, 1), _FIRST_ENTRIES // sum(cell.width for cell in cells))
    for cell in sorted((cell for cell in cells if cell.feature.categories), key=lambda cell: cell.count):
        if (boxes := boxes * cell.count) <= most:
            pieces[cell] = cell.exact_pieces()
    return pieces


def region_of_run(run: Run, pieces: dict[Cell, Piece]) -> Region:
    """Return the run's input box for one piece of each cell, rounded both outward and inward."""
    ends = np.empty((4, run.network.input_size))
    for name, cell in run.cells.items():
        lower, upper, _ = pieces[cell]
        if cell.feature.categories:
            ends[:, run.columns[name]] = np.tile(np.array([lower, upper], float), (2, 1))
        else:
            part = region_of({(0, -1): End(-lower[0], True), (0, 1): End(upper[0], True)})
            ends[:, run.columns[name]] = part.outer.lower, part.outer.upper, part.inner.lower, part.inner.upper
    return Region(Domain(ends[0], ends[1]), Domain(ends[2], ends[3]))


def undefined_nodes(runs: list[Run]) -> list[str]:
    """Return a notice for each node that may be undefined somewhere within the features' ranges."""
    notices = list[str]()
    for run in (run for run in runs if non_lipschitz_names(run.network.layers)):
        region = region_of_run(run, {cell: cell.hull for cell in run.cells.values()})
        notices += pole_notices(NeuronBounds.of(run.network.layers, region.outer))
    return list(dict.fromkeys(notices))


def violation_within(
    statement: Statement, pieces: Pieces, settings: Settings, deadline: Deadline
) -> PropertyResult | None:
    """Look briefly for a proved counterexample within these pieces, and return None if none is found."""
    found = decide(statement, settings, deadline.share(_ROUNDING_TIME), pieces)
    return found if found.verdict == "violated" else None


def decide(
    statement: Statement, settings: Settings, deadline: Deadline, within: Pieces | None = None
) -> PropertyResult:
    """Decide the statement for all inputs, or only `within` some pieces. Refine after each spurious counterexample."""
    pieces = first = dict(within or first_pieces(statement.cells, statement.failure.disjuncts))
    found, found_on = _verified(statement, pieces, settings, deadline), pieces
    wide = [
        cell for cell in _spurious_cells(statement, found) if cell.feature.categories and cell.count > _MANY_CATEGORIES
    ]
    if wide:  # relax to the simplex, which costs one constraint, while enumeration costs a box for each category
        summed = pieces | {cell: [cell.hull._replace(adds_up=True)] for cell in wide}
        on_simplex = _verified(statement, summed, settings, deadline.share(_SIMPLEX_TIME))
        if on_simplex.verdict in _VERDICTS:
            found, found_on = on_simplex, summed
    while spurious := _spurious_cells(statement, found):
        values = _values(statement, found)
        rounded = {cell: [cell.nearest(values[cell]) if cell.count < math.inf else first[cell][0]] for cell in pieces}
        nearby = _verified(statement, rounded, settings, deadline.share(_ROUNDING_TIME))
        if nearby.verdict == "sat" and not _spurious_cells(statement, nearby):
            return _result(statement, rounded, nearby)
        if deadline.passed:
            return PropertyResult("timeout")
        cell = min(spurious, key=lambda cell: cell.count)
        too_many = PropertyResult("unknown", notices=(_TOO_MANY.format(cell.feature.name),))
        if (refined := _refined(cell, pieces, values[cell][0])) == pieces[cell]:
            return too_many
        pieces = found_on = pieces | {cell: refined}
        try:
            found = _verified(statement, pieces, settings, deadline)
        except TooLargeError:
            return too_many
    undefined = undefined_nodes(statement.runs) if found.verdict == "unsat" else []
    # A comparison such as Sigmoid <= 2 is settled without a look at the network, but it is false for a NaN.
    if undefined and any(not comparison.terms for comparison in question_of(statement, pieces).formula.comparisons()):
        return PropertyResult("unknown", notices=tuple(undefined))
    return _result(statement, found_on, found)


def question_of(statement: Statement, pieces: Pieces, only_premises: bool = False) -> Question:
    spec = statement.on(pieces, only_premises)
    return Question(spec, bound_network(spec, statement.runs[0].network, statement.further_networks), True)


def _verified(statement: Statement, pieces: Pieces, settings: Settings, deadline: Deadline) -> VerifyResult:
    return decided(statement.on(pieces), statement.runs[0].network, statement.further_networks, settings, deadline)


def _result(statement: Statement, pieces: Pieces, found: VerifyResult) -> PropertyResult:
    """Translate a result of `verify` on these pieces into the features and outputs of each run."""
    inputs, outputs = [], []
    if found.witness is not None and found.outputs is not None:
        values, rest, start = _values(statement, found), iter(found.outputs.tolist()), 0
        for run in statement.runs:
            network = run.network
            network._require_agreement_at(found.witness[None, start : (start := start + network.input_size)])
            inputs.append({name: cell.shown(values[cell]) for name, cell in run.cells.items()})
            outputs.append(dict(zip(network.classes or range(network._real_output_size), rest)))
    certificate = found.certificate
    return PropertyResult(
        _VERDICTS.get(found.verdict, found.verdict),
        inputs=tuple(inputs),
        outputs=tuple(outputs),
        notices=found.search_notices,
        certificate=certificate and replace(certificate, claim=statement.claim(pieces, certificate.claim.verdict)),
    )


def _values(statement: Statement, found: VerifyResult) -> dict[Cell, list[Fraction]]:
    """Return the values of each cell's columns at the witness.

    If the witness is proved only to lie on a segment, the one that is shown is a rounding, which may be whole where the
    true one is not. So this takes a point of the segment, with a fraction that makes no value whole that varies on it.
    """
    values, start = dict[Cell, list[Fraction]](), 0
    if found.witness is None:
        return values
    point = list(map(Fraction, found.witness.tolist()))
    if found.certificate and (segment := found.certificate.proof.segment):
        point = list(map(_between, segment.start, segment.end))
    for run in statement.runs:
        for name, cell in run.cells.items():
            values.setdefault(cell, [point[start + k] for k in run.columns[name]])
        start += run.network.input_size
    return values


def _between(start: Fraction, end: Fraction) -> Fraction:
    """Return a number between the two, which is whole only if they are equal."""
    middle = (start + end) / 2
    return middle if middle.denominator > 1 else middle + min(abs(end - start), Fraction(1)) / 4


def _spurious_cells(statement: Statement, found: VerifyResult) -> list[Cell]:
    """Return the cells whose value at the witness lies between their integers or categories."""
    return [cell for cell, values in _values(statement, found).items() if not cell.holds(values)]


def _refined(cell: Cell, pieces: Pieces, value: Fraction) -> list[Piece]:
    """Return the cell's pieces without the spurious value, or unchanged if it has too many categories to enumerate."""
    boxes = math.prod(len(listed) for other, listed in pieces.items() if other is not cell) * cell.count
    if cell.feature.categories:
        is_affordable = boxes * sum(other.width for other in pieces) <= _MOST_ENTRIES
        return cell.exact_pieces() if is_affordable else list(pieces[cell])
    if boxes <= _MOST_BOXES:
        return cell.exact_pieces()
    below, above = (Fraction(math.floor(value)),), (Fraction(math.ceil(value)),)
    parts = (
        [Piece(piece.lower, below), Piece(above, piece.upper)] if piece.lower[0] < value < piece.upper[0] else [piece]
        for piece in pieces[cell]
    )
    return [piece for halves in parts for piece in halves]
