"""Points at which a sum of squares vanishes, by the method of Henrion and Lasserre."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from nnverify.arrays import Array
from nnverify.pop.moments import basis
from nnverify.pop.problem import Problem

_KERNEL = 1e-5  # of the largest eigenvalue: smaller ones count as zero
_INDEPENDENT = 1e-4  # the least singular value of rows that count as independent
_AGREEING = 1e-2
_MOST_POINTS = 64


def common_roots(problem: Problem, clique: tuple[int, ...], grams: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Return the common roots of sums of squares, given in `grams` as bases with their Gram matrices.

    The list is empty unless the kernel has finitely many roots.
    """
    monomials = basis(problem, clique, max([1, *(part.shape[1] for part, _ in grams)]))
    place = {tuple(filter(None, row)): k for k, row in enumerate(monomials.tolist())}
    total = np.zeros((len(monomials), len(monomials)))
    for part, gram in grams:
        rows = [place[tuple(filter(None, row))] for row in part.tolist()]
        total[np.ix_(rows, rows)] += gram
    if not np.isfinite(total).all():
        return []
    values, vectors = np.linalg.eigh(total)
    kernel = vectors[:, : max(1, np.count_nonzero(values < _KERNEL * values[-1]))]
    pivots: list[int] = []  # the lowest monomials whose values fix those of all others
    for k in range(len(kernel)):
        if len(pivots) < kernel.shape[1] and np.linalg.svd(kernel[[*pivots, k]], compute_uv=False)[-1] > _INDEPENDENT:
            pivots.append(k)
    products = [problem.reduced(np.column_stack([monomials[pivots], [atom] * len(pivots)])) for atom in clique]
    places = np.array([[place.get(tuple(filter(None, row)), -1) for row in rows.tolist()] for rows in products])
    if len(pivots) < kernel.shape[1] or np.any(places < 0):
        return []
    multiplications = (kernel @ np.linalg.inv(kernel[pivots]))[places]
    mixture = np.tensordot(np.random.default_rng(0).random(len(clique)), multiplications, 1)
    return [np.einsum("i,kij,j->k", vector, multiplications, vector) for vector in linalg.schur(mixture)[1].T]


def consistent_points(size: int, cliques: Sequence[tuple[int, ...]], roots: Sequence[list[Array]]) -> list[Array]:
    """Return points made of one root of each clique, from the roots that agree best where cliques overlap."""
    if not roots or not all(roots):
        return []
    points = [np.full(size, np.nan)]
    for clique, options in zip(cliques, roots):
        places = np.array(clique) - 1
        extended = []
        for point in points:
            distances = np.nansum(np.abs(options - point[places]), axis=1)
            for k in np.flatnonzero(distances <= distances.min() + _AGREEING):
                extended.append(point.copy())
                extended[-1][places] = options[k]
        points = extended[:_MOST_POINTS]
    return points
