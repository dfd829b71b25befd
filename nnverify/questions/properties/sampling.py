"""Look for a counterexample among real rows, whose integers are whole and whose categories are one-hot."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.network.layers import weight_count
from nnverify.questions.properties.cells import Cell, Piece
from nnverify.questions.properties.formulas import Factors, RunVariable
from nnverify.questions.properties.runs import Run
from nnverify.readers.properties.vnnlib import Formula, Junction

Rows = Mapping[Cell, Array]  # for each cell, the number that stands for its value in each row
Margin = Callable[[Rows], Array]  # it is positive on a counterexample

_WORK, _MOST_ENTRIES = 10**8, 2**21  # weights that are applied, and inputs that are held, in one generation
_FEWEST_ROWS, _MOST_ROWS = 8, 4096
_GENERATIONS, _PARENTS = 8, 16


def inputs_at(run: Run, rows: Rows) -> Array:
    """Return the model's input for each row, with the categories one-hot encoded."""
    count = len(next(iter(rows.values())))
    points = np.zeros((count, run.network.input_size))
    for name, cell in run.cells.items():
        if cell.feature.categories:
            points[np.arange(count), np.take(run.columns[name], rows[cell].astype(int))] = 1
        else:
            points[:, run.columns[name][0]] = rows[cell]
    return points


def outputs_at(run: Run, rows: Rows) -> Array:
    return run.network(inputs_at(run, rows))


def sampled(runs: Sequence[Run], random: np.random.Generator, count: int) -> Rows:
    cells = dict.fromkeys(cell for run in runs for cell in run.cells.values())
    return {cell: cell.sampled(random, count) for cell in cells}


def pieces_at(row: Rows) -> dict[Cell, list[Piece]]:
    """Return the pieces that fix each cell at its value in a single row."""
    return {cell: [cell.piece_at(numbers.item())] for cell, numbers in row.items()}


def best_row(
    runs: Sequence[Run], margin: Margin, random: np.random.Generator, deadline: Deadline
) -> tuple[Rows, float]:
    """Return the row with the largest margin that a short evolutionary search finds, and that margin.

    Each generation copies the best rows so far, and draws a few of their features again. Unlike PGD, that needs no
    gradient and keeps each row a real one.
    """
    weights, inputs = (
        sum(sizes) for sizes in zip(*((weight_count(r.network.layers), r.network.input_size) for r in runs))
    )
    count = int(np.clip(min(_WORK // (weights + 1), _MOST_ENTRIES // inputs), _FEWEST_ROWS, _MOST_ROWS))
    rows, kept = sampled(runs, random, count), min(_PARENTS, count // 4)
    for generation in range(_GENERATIONS):
        margins = np.nan_to_num(margin(rows), nan=-np.inf)
        best = np.argsort(-margins, kind="stable")[:kept]
        if deadline.passed or generation == _GENERATIONS - 1:
            break
        rates = np.where(np.arange(count) < kept, 0, len(rows) ** -random.random(count))
        rows = {
            cell: np.where(random.random(count) < rates, cell.sampled(random, count), np.resize(numbers[best], count))
            for cell, numbers in rows.items()
        }
    return {cell: numbers[best[:1]] for cell, numbers in rows.items()}, float(margins[best[0]])


def margin_of(failure: Formula, runs: Sequence[Run]) -> Margin:
    """Return a function that says by how much each row satisfies a formula.

    Premises that hold do not count, so that the outputs guide the search.
    """

    def margin(rows: Rows) -> Array:
        inputs = {run: inputs_at(run, rows) for run in runs}
        values = {"X": inputs, "Y": {run: run.network(points) for run, points in inputs.items()}}

        def total(factors: Factors, constant: Any) -> Array:
            result = np.full(len(inputs[runs[0]]), float(constant))
            for entry, factor in factors.items():
                if isinstance(entry, RunVariable):
                    result += float(factor) * values[entry.kind][entry.run][:, entry.place]
                else:
                    result += float(factor) * total(*entry.sides[0]) * total(*entry.sides[1])
            return result

        def of(formula: Formula) -> Array:
            if isinstance(formula, Junction):
                return (np.min if formula.every else np.max)(list(map(of, formula.parts)), axis=0)
            value = total(formula.terms, formula.constant)
            if any(not isinstance(entry, RunVariable) or entry.kind == "Y" for entry in formula.terms):
                return value
            return np.where(value > 0 if formula.strict else value >= 0, np.inf, -np.inf)

        return of(failure)

    return margin
