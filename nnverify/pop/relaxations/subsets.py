"""The rules of "A Sublevel Moment-SOS Hierarchy for Polynomial Optimization" for choosing subsets of a clique."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.pop.polynomials import widened
from nnverify.pop.problem import Family, Problem
from nnverify.pop.sparsity import Cover

Subset = tuple[int, ...]
RULES = (
    "ordered",
    "cyclic",
    "random",
    "moment",
    "weight",
    "most-shared",
    "least-shared",
    "weight-unshared",
    "moment-unshared",
)


def window(members: Sequence[int], start: int, size: int) -> Subset:
    return tuple(members[(start + k) % len(members)] for k in range(min(size, len(members))))


def anchored(members: Sequence[int], anchor: int, step: int, size: int) -> Subset:
    """Return the anchor, and the members that come `step` and more places after it."""
    place = members.index(anchor)
    return (anchor, *window([*members[place + 1 :], *members[:place]], step, size - 1))


def in_family(family: Family, anchor: int, step: int, size: int) -> Subset:
    members = family.members.tolist()
    partners = family.partners_of(anchor).tolist()
    from_family = min(len(members), max(1, round(size * family.share), size - len(partners)))
    return tuple(
        dict.fromkeys([*anchored(members, anchor, step, from_family), *window(partners, step, size - from_family)])
    )


def objective_weights(problem: Problem) -> Callable[[Array], Array]:
    """Return submatrices of the objective's quadratic part, with the diagonal of a Laplacian."""
    goal = problem.expanded().objective
    quadratic = goal.term_degrees == 2
    size = problem.size + 1
    half = sparse.csr_array((np.abs(goal.value[quadratic]), tuple(widened(goal.atoms[quadratic], 2).T)), (size, size))
    full = half + half.T + sparse.diags_array((half + half.T).sum(axis=1))
    return lambda atoms: full[atoms][:, atoms].toarray()


def ranked_windows(
    clique: Subset, size: int, rule: str, cliques: Cover, matrix: Callable[[Array], Array] | None
) -> list[Subset]:
    """Return the cyclic windows of a clique, best first. `matrix` gives the moments or weights on some atoms."""
    places = (np.arange(len(clique))[:, None] + np.arange(size)) % len(clique)
    windows = [tuple(row) for row in np.array(clique)[places].tolist()]
    norms = np.zeros(len(windows))
    shared = np.zeros(len(windows))
    if matrix is not None:
        rows = np.pad(places + 1, ((0, 0), (1, 0)))
        norms = np.abs(matrix(np.array([0, *clique])))[rows[:, :, None], rows[:, None, :]].sum(axis=2).max(axis=1)
    if "shared" in rule:
        shared = np.array([len(cliques.holders(frozenset(subset))) for subset in windows])
    if rule == "most-shared":
        shared = -shared
    return [windows[k] for k in np.lexsort((-norms, shared))]
