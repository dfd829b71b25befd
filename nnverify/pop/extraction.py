"""Points at which a sum of squares vanishes, by the method of Henrion and Lasserre."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from nnverify.arrays import Array
from nnverify.pop.moments import basis
from nnverify.pop.problem import Problem

_KERNEL = 1e-5  # of the largest eigenvalue: smaller ones count as zero
_INDEPENDENT = 1e-4  # the least singular value of rows that count as independent


def common_roots(problem: Problem, clique: tuple[int, ...], grams: Sequence[tuple[Array, Array]]) -> list[Array]:
    """`grams` are bases with their Gram matrices. There are no roots unless the kernel has finitely many."""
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


def glued(size: int, cliques: Sequence[tuple[int, ...]], roots: Sequence[list[Array]]) -> list[Array]:
    """For each root of the first clique, a point made of the roots that agree best where cliques overlap."""
    if not all(roots):
        return []
    points = []
    for first in roots[0]:
        point = np.full(size, np.nan)
        point[np.array(cliques[0]) - 1] = first
        for clique, options in zip(cliques[1:], roots[1:]):
            known = point[np.array(clique) - 1]
            point[np.array(clique) - 1] = options[int(np.argmin(np.nansum(np.abs(options - known), axis=1)))]
        points.append(point)
    return points
