"""The steps for ties and equalities, which floating-point numbers alone cannot decide."""

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.proof.crown import NeuronBounds
from nnverify.prover import ties
from nnverify.prover.attacks import conjunctions
from nnverify.prover.attacks.moves import random_points
from nnverify.prover.query import Group, Query
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.spec.cases import StatedRows
from nnverify.spec.ties import TieEvidence

_NEAR_TIE = {np.float32: 3e-7, np.float64: 1e-11}  # relative to the rows' terms, by the precision of the search
_JUDGED = 3  # so many of the best points are tested as witnesses
_FOLLOW_UP = costs.seconds(0.01)
_MOST_STARTS = 300
_ONE_START_OVERRUN = 10  # a single start is taken even if it costs this many times what was set aside
_MOST_FRACTIONS = 200_000  # weights; a product of fractions takes some microseconds
_MOST_SOLVED_EXACTLY = 10_000  # weights, up to which an exact witness is tried where a segment would do


def _affords_fractions(size: costs.NetworkSize) -> bool:
    return size.weights < _MOST_FRACTIONS and size.is_piecewise_linear


def _newton_starts(size: costs.NetworkSize, rows: int, operations: float) -> int:
    starts = operations / costs.newton_attack(size, rows)
    return max(1, int(starts)) if starts * _ONE_START_OVERRUN > 1 else 0


def _stated(query: Query, group: Group) -> StatedRows | None:
    """Return the group's rows as the property states them, or None if it has none or a range is not finite."""
    rows = query.rows_of(group)
    is_finite = all(np.isfinite(end).all() for end in (*query.bounds.lower, *query.bounds.upper))
    return rows if isinstance(rows, StatedRows) and is_finite else None


def is_tied(query: Query, group: Group) -> bool:
    """Return whether the best attack or the best bound has stalled at zero, or an equality holds it there."""
    rows = query.rows_of(group)
    values = query.passes.forward(query.region.middle[None])
    sources = [query.region.middle[None], *(layer.activation(z) for layer, z in zip(query.layers, values))]
    sizes = rows.reach([np.abs(source) + query.region.reach.max() for source in sources]) + np.abs(rows.bias.mid)
    if min(abs(group.attained), abs(group.linear), abs(group.bound)) <= _NEAR_TIE[query.passes.real] * sizes.min():
        return True
    return isinstance(rows, StatedRows) and bool(conjunctions.equalities(rows).any())


def settle_ties(query: Query, deadline: Deadline) -> None:
    """Try to refute each open group in exact arithmetic, on the whole region and without a split."""
    for group in query.open:
        if deadline.passed or (rows := _stated(query, group)) is None:
            return
        evidence = ties.contradiction(rows, deadline) if rows.size > 1 else None
        if evidence is None and _affords_fractions(query.size) and is_tied(query, group):
            evidence = ties.by_ibp(query.bounds, rows, deadline)
        if evidence is not None:
            query.take(group, evidence.bound(query.bounds, rows), evidence)


def settle_leaf(query: Query, group: Group, deadline: Deadline, node: NeuronBounds) -> TieEvidence | None:
    """Try to refute a node with nothing left to split, in exact arithmetic. This may find a witness instead."""
    rows = _stated(query, group)
    if rows is None or not _affords_fractions(query.size):
        return None
    found = ties.settled_leaf(node[0], rows, deadline)
    if isinstance(found, list):
        query.witness = query.judge_segment(found, found) if query.witness is None else query.witness
        return None
    return found


def attack_conjunctions(operations: float, query: Query, deadline: Deadline) -> None:
    """Attack each open group of several rows by Newton steps from random points."""
    groups = [group for group in query.open if len(group.rows) > 1]
    for group in groups:
        count = _newton_starts(query.size, len(group.rows), operations / len(groups))
        if count and query.witness is None and not deadline.passed:
            solve_from(query, group, random_points(query.region, min(count, _MOST_STARTS), query.random), deadline)


def solve_from_best(query: Query, group: Group, points: Array, deadline: Deadline) -> None:
    """Take Newton steps from the best of these points, as many as a small budget allows."""
    if count := _newton_starts(query.size, len(group.rows), _FOLLOW_UP):
        values = query.passes.forward(points)[-1][:, group.rows].min(axis=1)
        solve_from(query, group, np.nan_to_num(points[np.argsort(-values)[:count]]), deadline)


def solve_from(query: Query, group: Group, starts: Array, deadline: Deadline) -> None:
    """Look for a witness by Newton steps on the group's rows, and then by exact steps where those end on a tie."""
    rows = query.rows_of(group)
    is_equality = conjunctions.equalities(rows) if isinstance(rows, StatedRows) else np.zeros(rows.size, bool)
    passes = query.passes.with_output(rows)
    if is_equality.any():
        passes = Passes([*query.layers[:-1], rows], passes.inputs, np.float64)
    points, depths = conjunctions.newton_points(passes, query.region, is_equality, starts, deadline)
    for k in np.argsort(-depths)[:_JUDGED]:
        if query.witness is not None or depths[k] < -conjunctions.TIE or deadline.passed:
            return
        query.witness = query.judge(points[k])
        if query.witness is None and is_equality.any() and isinstance(rows, StatedRows):
            through_layers = query.size.weights < _MOST_SOLVED_EXACTLY
            segments = conjunctions.exact_segments(passes, query.region, rows, points[k], through_layers)
            witnesses = (query.judge_segment(start, end) for start, end in segments)
            query.witness = next((witness for witness in witnesses if witness is not None), None)
