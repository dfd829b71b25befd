"""Search for an input at which several rows hold together, also where some of them make an equality.

PGD on the least row zigzags in a narrow set, and never lands on a thin one. Newton steps handle both cases.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, row_norms
from nnverify.deadlines import Deadline
from nnverify.network.layers import curved_names
from nnverify.network.regions import Region
from nnverify.proof.crown import NeuronBounds
from nnverify.prover.ties import unit_mixtures
from nnverify.solvers.linear.rational import LinearInequality, moved_onto
from nnverify.solvers.passes import Passes
from nnverify.spec.cases import StatedRows
from nnverify.spec.ties import ExactNode

Point = list[Fraction]
TIE = 1e-11  # of a row's change across the region
_STEPS = 30
_LONGEST_STEP = 0.5  # of the region's radius
_MARGINS = (1e-2, 1e-6)  # the starts aim this far inside the inequalities, from the first to the last
_WEIGHT_STEPS = 5
_LARGEST_WEIGHT = 20
_RIDGE = 1e-9
_SEGMENT_LENGTHS = (1e-10, 1e-7)  # of the region's radius


def equalities(rows: StatedRows) -> Array:
    """Return a mask of the rows that have an opposite one, up to the rounding of a final operator's inverse."""

    def scaled(row: int, sign: int) -> tuple[frozenset, Fraction]:
        comparison = rows.comparisons[row]
        size = sign * max(map(abs, comparison.terms.values()), default=1)
        return frozenset(
            (variable, factor / size) for variable, factor in comparison.terms.items()
        ), comparison.constant / size

    stated = [scaled(row, 1) for row in range(rows.size)]
    opposite = [scaled(row, -1) for row in range(rows.size)]
    constants: dict[frozenset, list[Fraction]] = {}
    for terms, constant in opposite:
        constants.setdefault(terms, []).append(constant)
    return np.array([any(abs(other - mine) <= TIE for other in constants.get(terms, ())) for terms, mine in stated])


def _linearised(passes: Passes, region: Region, points: Array) -> tuple[Array, Array]:
    """Return values (point, row) and gradients (point, row, input), for steps in units of the region's radius."""
    *hidden, values = passes.forward(points)
    count = values.shape[1]
    gates = [gate.repeat(count, axis=0) for gate in passes.gates(hidden)]
    gradients = passes.backward(np.tile(np.eye(count), (len(points), 1)), gates)[0].reshape(len(points), count, -1)
    gradients = gradients * region.reach
    lengths = row_norms(gradients) + NEAR_ZERO
    return values / lengths[..., 0], gradients / lengths


def _solved(gradients: Array, changes: Array) -> Array:
    """Return the weights of the gradients whose sum makes these changes."""
    return np.linalg.solve(gradients @ gradients.mT + _RIDGE * np.eye(changes.shape[-1]), changes[..., None])[..., 0]


def _least_steps(gradients: Array, changes: Array, is_equality: Array, low: Array, high: Array) -> Array:
    """Return the shortest steps within the limits that change each row by so much, an inequality by at least that.

    Such a step is a sum of the gradients, cut off at the limits. Its weights come from Newton steps of their own.
    """
    weights = np.zeros(changes.shape)
    for _ in range(_WEIGHT_STEPS):
        sums = np.einsum("prx,pr->px", gradients, weights)
        misses = changes - np.einsum("prx,px->pr", gradients, np.clip(sums, low, high))
        is_active = is_equality | (weights > 0) | (misses > 0)
        free = gradients * is_active[..., None] * ((low <= sums) & (sums <= high))[:, None]
        weights += np.clip(_solved(free, np.where(is_active, misses, 0)), -_LARGEST_WEIGHT, _LARGEST_WEIGHT)
        weights = np.where(is_equality, weights, np.maximum(weights, 0))
    return np.clip(np.einsum("prx,pr->px", gradients, weights), low, high)


def newton_points(
    passes: Passes, region: Region, is_equality: Array, starts: Array, deadline: Deadline
) -> tuple[Array, Array]:
    """Take Newton steps on the outputs of `passes`.

    Return the best points, and how far each is inside its worst row.
    """
    points = region.project(starts)
    best, depths = points.copy(), np.full(len(points), -np.inf)
    aims = np.where(is_equality, 0, np.geomspace(*_MARGINS, len(points))[:, None])
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            values, gradients = map(np.nan_to_num, _linearised(passes, region, points))
            is_better = values.min(axis=1) > depths
            best[is_better], depths[is_better] = points[is_better], values.min(axis=1)[is_better]
            if deadline.passed:
                break
            low, high = (
                np.clip((end - points) / (region.reach + NEAR_ZERO), -_LONGEST_STEP, _LONGEST_STEP)
                for end in (region.inner.lower, region.inner.upper)
            )
            steps = _least_steps(gradients, aims - values, is_equality, low, high)
            points = region.project(points + np.nan_to_num(steps) * region.reach)
    return best, depths


def exact_segments(
    passes: Passes, region: Region, rows: StatedRows, point: Array, through_layers: bool
) -> Iterator[tuple[Point, Point]]:
    """Yield segments, near a point at which some rows are almost zero, that may hold an input at which they are zero.

    Rows of the inputs are solved exactly, and the others too if `through_layers`. A segment crosses one other row.
    """
    (values,), (gradients,) = _linearised(passes, region, point[None])
    is_tied = (np.abs(values) <= TIE) & ~np.array([row.strict for row in rows.comparisons])
    on_inputs = np.array([all(kind == "X" for kind, _ in row.terms) for row in rows.comparisons])
    is_movable = (region.inner.lower < point) & (point < region.inner.upper)
    movable = np.flatnonzero(is_movable).tolist()
    values_at = [z[0].astype(float) for z in passes.forward(point[None])[:-1]]
    layers = [layer.layer for layer in passes.layers]
    if curved_names(layers):  # then only rows of the inputs are solved, and they read no layer
        layers, values_at, through_layers = layers[-1:], [], False
    node = ExactNode(NeuronBounds(layers, region.outer, values_at, values_at), rows, by_intervals=False)

    def equations(mask: Array) -> list[LinearInequality]:
        forms = (node.form(mixture, {}) for mixture, is_wanted in zip(unit_mixtures(rows.size), mask) if is_wanted)
        return [LinearInequality(form.on_inputs, form.constant) for form in forms]

    def exact(near: Array) -> Point:
        """Convert a point to fractions. An input at a closed end of the box takes the end's own decimal."""
        entries = list(map(Fraction, near.tolist()))
        for k in np.flatnonzero(~is_movable).tolist():
            sign = 1 if point[k] >= region.inner.upper[k] else -1
            if rows.box[k, sign].is_closed:
                entries[k] = sign * rows.box[k, sign].value
        return entries

    has_tied_output = np.any(is_tied & ~on_inputs)
    if through_layers or not has_tied_output:
        solved = moved_onto(exact(point), equations(is_tied), movable)
        yield solved, solved
    if has_tied_output:
        kept = equations(is_tied & on_inputs)
        crossed = np.flatnonzero(is_tied & ~on_inputs)[:1]
        system = gradients[np.concatenate([crossed, np.flatnonzero(is_tied & on_inputs)])] * is_movable
        direction = _solved(system, np.eye(len(system))[0]) @ system * region.reach
        for length in _SEGMENT_LENGTHS:
            start, end = (moved_onto(exact(point + sign * length * direction), kept, movable) for sign in (-1, 1))
            yield start, end
