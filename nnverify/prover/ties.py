"""Look for exact multipliers where the rows of a property reach zero, or miss it by less than rounding."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.proof.crown import NeuronBounds
from nnverify.solvers.linear.rational import LinearInequality, alternative
from nnverify.spec.cases import StatedRows
from nnverify.spec.ties import ExactNode, TieEvidence

_ZERO, _ONE = Fraction(0), Fraction(1)
_MOST_VARIABLES = 60  # of an exact linear programme, which then takes up to a few seconds


def unit_mixtures(count: int) -> Iterator[tuple[Fraction, ...]]:
    """Yield the weights that pick each single row in turn."""
    return (tuple(_ONE if k == row else _ZERO for k in range(count)) for row in range(count))


def contradiction(rows: StatedRows, deadline: Deadline) -> TieEvidence | None:
    """Look for a contradiction among the comparisons and the input box, whatever the network's outputs are."""
    numbers = {variable: k for k, variable in enumerate({v: None for row in rows.comparisons for v in row.terms})}
    if len(numbers) > _MOST_VARIABLES:
        return None
    inequalities = [
        LinearInequality(
            {numbers[variable]: factor for variable, factor in row.terms.items()}, row.constant, row.strict
        )
        for row in rows.comparisons
    ]
    for (k, sign), end in rows.box.items():
        if ("X", k) in numbers:
            inequalities.append(LinearInequality({numbers["X", k]: Fraction(-sign)}, end.value, not end.is_closed))
    weights = alternative(inequalities, deadline).weights
    return None if weights is None else TieEvidence(tuple(weights[: rows.size]))


def by_ibp(bounds: NeuronBounds, rows: StatedRows, deadline: Deadline) -> TieEvidence | None:
    """Try to refute a single row by IBP in exact arithmetic."""
    node = ExactNode(bounds, rows, by_intervals=True)
    ways = {False, any(layer.selection for layer in bounds.layers)}
    for mixture, stops_at_picks in itertools.product(unit_mixtures(rows.size), ways):
        if not deadline.passed and node.is_refuted_by(mixture, {}, stops_at_picks):
            return TieEvidence(mixture, by_intervals=True, stops_at_picks=stops_at_picks)
    return None


def settled_leaf(bounds: NeuronBounds, rows: StatedRows, deadline: Deadline) -> TieEvidence | list[Fraction] | None:
    """Solve a node without unstable neurons as an exact linear programme.

    Return its refutation, an input that may satisfy the rows, or None.
    """
    if bounds.domain.free > _MOST_VARIABLES:
        return None
    node = ExactNode(bounds, rows, by_intervals=False)
    inequalities = []
    for mixture, row in zip(unit_mixtures(rows.size), rows.comparisons):
        form = node.form(mixture, {})
        inequalities.append(LinearInequality(form.on_inputs, form.constant, row.strict))
    splits = [
        (k, place, sign)
        for sign, ends in ((1, bounds.lower), (-1, bounds.upper))
        for k, end in enumerate(ends)
        for place in np.flatnonzero(end == 0).tolist()
    ]
    for k, place, sign in splits:
        if deadline.passed:
            return None
        form = node.form([_ZERO] * rows.size, {(k, place): Fraction(sign)})
        inequalities.append(LinearInequality(form.on_inputs, form.constant))
    ends = {side: node.end(*side) for side in rows.box}
    fixed = {k: end.value for (k, sign), end in ends.items() if sign > 0 and end.value == -ends[k, -1].value}
    inequalities = [_with_fixed(inequality, fixed) for inequality in inequalities]
    for (k, sign), end in ends.items():
        if k not in fixed:
            inequalities.append(LinearInequality({k: Fraction(-sign)}, end.value, not end.is_closed))
    found = alternative(inequalities, deadline)
    if found.weights is None:
        return None if found.point is None else [(found.point | fixed)[k] for k in range(len(ends) // 2)]
    extra = dict[tuple[int, int], Fraction]()
    for (k, place, sign), weight in zip(splits, found.weights[rows.size :]):
        extra[k, place] = extra.get((k, place), _ZERO) + sign * weight
    evidence = TieEvidence(tuple(found.weights[: rows.size]), tuple((*at, g) for at, g in extra.items() if g))
    return evidence if evidence.bound(bounds, rows) < 0 else None


def _with_fixed(inequality: LinearInequality, fixed: dict[int, Fraction]) -> LinearInequality:
    """Substitute the values of the fixed inputs into an inequality."""
    constant = inequality.constant + sum(factor * fixed.get(k, 0) for k, factor in inequality.factors.items())
    factors = {k: factor for k, factor in inequality.factors.items() if k not in fixed}
    return replace(inequality, factors=factors, constant=constant)
