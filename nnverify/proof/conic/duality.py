"""From any multipliers of a conic program to an upper bound on the problem behind it.

Adding multiplier times row to the objective cannot lower it at a feasible point. The sum is a quadratic in the
variables plus a leftover on each moment; the first is maximised and the second charged against the limits.
"""

import numpy as np

from nnverify.arithmetic.definite import inverse_form_bound
from nnverify.arithmetic.rounding import Interval, gamma, inflate, magnitude, product_up, sum_up
from nnverify.arrays import Array
from nnverify.proof.conic.program import Program, factor_of
from nnverify.proof.conic.shifted import quadratic_maximum

_LARGEST = 1e100
_LEAN_SHARE = 0.55  # of gamma(n), for a plain sum of n products. The textbook bound is a half.


def conic_bound(program: Program, multipliers: Array, is_lean: bool = False) -> float:
    """Return an upper bound by weak duality, or infinity if nothing can be proved.

    A lean bound allows less for rounding; see `proof/retries.py`.
    """
    share = _LEAN_SHARE if is_lean else 1.0
    with np.errstate(all="ignore"):
        weights = admissible(program, multipliers, share)
        totals = _column_totals(program, weights, share)
        leftover = totals[: program.moments].largest()
        leftover[0] = 0
        unbounded = np.flatnonzero((leftover > 0) & ~np.isfinite(program.limits))
        if len(unbounded) and not _absorbed(program, weights, unbounded, totals):
            return np.inf
        leftover[unbounded] = 0
        charge = inflate(leftover[leftover > 0] * program.limits[leftover > 0])
        peak = _quadratic_part(program, totals[program.moments :]) if program.order else 0.0
        return sum_up(totals.mid[0], totals.radius()[0], charge, peak)


def term_bound(values: Array, errors: Array, limits: Array, is_constant: Array) -> float:
    """Bound a sum of terms from above, with no multipliers. Each is a value times atoms within a row of `limits`."""
    with np.errstate(all="ignore"):
        sizes = inflate((np.abs(values) + errors) * product_up(limits), 2)
        return sum_up(np.where(is_constant, values, sizes), errors[is_constant])


def admissible(program: Program, multipliers: Array, share: float = 1.0) -> Interval:
    """Return multipliers with the right signs, and Gram matrices that enclose F F' for some F."""
    given = np.asarray(multipliers, dtype=float).ravel()[: program.rows]
    mid = np.zeros(program.rows)
    mid[: len(given)] = np.where(np.abs(given) < _LARGEST, given, 0)
    mid[0] = 1
    signed = slice(1 + program.equalities, program.scalar_rows)
    mid[signed] = np.maximum(mid[signed], 0)
    rad = np.zeros(program.rows)
    for group in program.blocks:
        factor = np.nan_to_num(factor_of(group.matrices(mid)))
        size = magnitude(factor)
        mid[group.rows] = group.triangles(factor @ factor.mT)
        rad[group.rows] = share * gamma(group.size) * group.triangles(size @ size.mT)
    return Interval(mid, rad)


def _column_totals(program: Program, weights: Interval, share: float) -> Interval:
    def per_column(terms: Array) -> Array:
        return np.bincount(program.column, terms, program.moments + len(program.pairs))

    doubled = weights.rearranged(lambda part: (part * program.doubling)[program.row])
    terms = doubled * Interval(program.value, program.error)
    counts = np.bincount(program.column, minlength=program.moments + len(program.pairs))
    slip = gamma(int(counts.max())) / (counts.max() + 4) * (counts + 4)
    rad = per_column(terms.radius()) + share * slip * per_column(np.abs(terms.mid))
    return Interval(per_column(terms.mid), rad * (1 + 2 * slip))


def _quadratic_part(program: Program, on_pairs: Interval) -> float:
    """Return an upper bound on the part of the Lagrangian that X stands for."""
    matrix = program.quadratic(on_pairs.mid)
    limits = program.variable_limits
    slip = inflate(on_pairs.radius() + gamma(len(program.forms) + 2) * magnitude(on_pairs.mid))
    if not len(program.forms):  # entry by entry, which also serves unbounded variables
        return quadratic_maximum(Interval(matrix, inflate(program.quadratic(slip), 2)), limits)
    extents = np.concatenate([[1.0], limits])
    reach = np.concatenate([extents, inflate(np.abs(program.forms) @ extents, len(extents))])
    return sum_up(quadratic_maximum(Interval(matrix), limits), inflate(slip * product_up(reach[program.pairs])))


def _absorbed(program: Program, weights: Interval, moments: Array, totals: Interval) -> bool:
    """Return whether the Gram matrices stay positive definite when they absorb the leftover of unbounded moments."""
    alone = np.bincount(program.row, minlength=program.rows)[program.row] == 1
    plain = alone & (program.row >= program.scalar_rows) & (program.value == 1) & (program.error == 0)
    homes = np.full(program.moments + len(program.pairs), -1)
    homes[program.column[plain][::-1]] = program.row[plain][::-1]
    if np.any(homes[moments] < 0):
        return False
    room = np.zeros(program.rows)
    room[homes[moments]] = totals[moments].largest()
    for group in program.blocks:
        parts = (group.matrices(part) for part in (weights.mid, inflate(weights.radius() + room), room))
        for gram, radius, used in zip(*parts):
            if used.any() and inverse_form_bound(Interval(gram, radius), np.zeros((group.size, 0))) is None:
                return False
    return True
