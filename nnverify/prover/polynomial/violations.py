"""Find the subsets on which second moments are furthest from those of any distribution.

Scaled to [-1, 1], any three variables meet the triangle inequalities 1 + ab + bc + ca >= 0, with any signs. A
subset scores the sum of their violations over its triples, the constant 1 counting as a member.
"""

import itertools

import numpy as np

from nnverify.arrays import Array
from nnverify.pop.moments import Relaxed
from nnverify.pop.relaxations.subsets import Subset
from nnverify.proof.conic.program import Solution

_SEEDS_PER_ATOM = 3
_LEAST_VIOLATION = 1e-4
_LEAST_REACH = 1e-9
_DISCOUNT = 0.5  # each use of a pair adds this to the divisor of its later violations


def _violations(ab: Array, ac: Array, bc: Array) -> Array:
    return np.maximum(np.maximum(np.abs(ab + ac) - bc, np.abs(ab - ac) + bc) - 1, 0)


def _scaled_moments(relaxed: Relaxed, solution: Solution, clique: Array) -> Array:
    moments = relaxed.second_moments(solution, np.concatenate([[0], clique]))
    lower = relaxed.problem.lower[clique - 1]
    upper = relaxed.problem.upper[clique - 1]
    bounded = np.isfinite(lower) & np.isfinite(upper) & (upper > lower)
    reach = 2 * np.sqrt(np.abs(moments.diagonal()[1:])) + _LEAST_REACH
    lower, upper = np.where(bounded, lower, -reach), np.where(bounded, upper, reach)
    change = np.diag(np.concatenate([[1.0], 2 / (upper - lower)]))
    change[1:, 0] = -(upper + lower) / (upper - lower)
    return change @ moments @ change.T


def _grown(moments: Array, seed: list[int], level: int, used: Array) -> tuple[float, list[int]]:
    """Add the atom that adds most violation, until the level is reached. Pairs in `used` count for less."""
    members = [0]
    gains = np.zeros(len(moments))
    total = 0.0
    while len(members) <= min(level, len(moments) - 1):
        gains[members] = -np.inf
        new = seed[len(members) - 1] if len(members) <= len(seed) else int(gains.argmax())
        total += gains[new]
        found = _violations(moments[members, new][:, None], moments[members], moments[new])
        gains += (found / (1 + used[members] + used[new])).sum(axis=0)
        members.append(new)
    return total, members[1:]


def violated_subsets(
    relaxed: Relaxed, solution: Solution, cliques: list[Subset], level: int, count: int
) -> list[Subset]:
    """Return up to `count` subsets of `level` variables, each within a clique."""
    scored: dict[frozenset[int], tuple[float, Subset]] = {}
    for clique in map(np.array, cliques):
        moments = _scaled_moments(relaxed, solution, clique)
        used = np.zeros_like(moments)
        for _, first in itertools.product(range(_SEEDS_PER_ATOM if len(clique) > level else 1), range(1, len(moments))):
            triples = _violations(moments[first][:, None], moments[first], moments)
            triples /= 1 + used + used[first] + used[first][:, None]
            triples[first] = triples[:, first] = triples[np.diag_indices(len(moments))] = 0
            if triples.max() > _LEAST_VIOLATION:
                pair = np.unravel_index(triples.argmax(), triples.shape)
                total, members = _grown(moments, [first, *(int(k) for k in pair if k)], level, used)
                used[np.ix_(members, members)] += _DISCOUNT
                subset = tuple(clique[np.array(members) - 1].tolist())
                scored.setdefault(frozenset(subset), (total, subset))
    return [subset for _, subset in sorted(scored.values(), reverse=True)[:count]]
