"""Remove what equalities make redundant. None of it can make a bound false: dropping conditions only relaxes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.pop.polynomials import Polynomials, unique_rows, widened
from nnverify.proof.conic.program import Blocks

_SHORTEST_ROW = 1e-150
_REGULARISATION = 1e-10  # the equalities may depend on each other
_PROJECTIONS = 4
_LEAST_PIVOT = 1e-10  # relative to the block's entries


def monomial_numbers(*parts: Polynomials) -> tuple[Array, list[Array]]:
    """Return the distinct monomials of all parts, and for each part the number of each term's monomial."""
    width = max(part.atoms.shape[1] for part in parts)
    monomials, index = unique_rows(np.concatenate([widened(part.atoms, width) for part in parts]))
    return monomials, np.split(index, np.cumsum([len(part.owner) for part in parts])[:-1])


def independent_rows(equalities: Polynomials, groups: Sequence[tuple[int, Polynomials]]) -> list[Array]:
    """Mark in each stack of blocks, given by size and entries, the rows that no equality ties to earlier rows.

    A block that is singular at all feasible moments leaves an interior-point method no interior. Its kernel shows
    at random moments that meet the equalities.
    """
    from scipy.sparse.linalg import splu

    monomials, (columns, *others) = monomial_numbers(equalities, *(entries for _, entries in groups))
    matrix = sparse.csr_array((equalities.value, (equalities.owner, columns)), (equalities.count, len(monomials)))
    matrix = sparse.diags_array(1 / np.maximum(np.sqrt((matrix * matrix).sum(axis=1)), _SHORTEST_ROW)) @ matrix
    gram = matrix @ matrix.T + _REGULARISATION * sparse.eye_array(equalities.count)
    normal = splu(sparse.csc_array(gram), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    moments = np.random.default_rng(0).standard_normal(len(monomials))
    for _ in range(_PROJECTIONS):
        moments -= normal.solve(matrix @ moments) @ matrix
    masks = []
    for (size, entries), index in zip(groups, others):
        layout = Blocks(0, entries.count // (size * (size + 1) // 2), size)
        values = layout.matrices(np.bincount(entries.owner, entries.value * moments[index], entries.count))
        scales = layout.matrices(np.bincount(entries.owner, np.abs(entries.value), entries.count))
        pivots = np.abs(np.diagonal(np.linalg.qr(values, "r"), axis1=1, axis2=2))
        masks.append(pivots > _LEAST_PIVOT * scales.max(axis=1))
    return masks


def informative_rows(rows: Polynomials, elsewhere: Polynomials, least_degree: int) -> Array:
    """Mark the equalities to keep. One whose moment, of `least_degree` or more, occurs nowhere else only defines it."""
    monomials, (columns, others) = monomial_numbers(rows, elsewhere)
    private = np.count_nonzero(monomials, axis=1) >= least_degree
    private[others] = False
    kept = np.bincount(rows.owner, rows.value != 0, rows.count) > 0
    while True:
        present = kept[rows.owner] & (rows.value != 0)
        alone = present & private[columns] & (np.bincount(columns[present], minlength=len(monomials))[columns] == 1)
        if not alone.any():
            return kept
        kept[rows.owner[alone]] = False
