"""Correlative sparsity: the maximal cliques of a chordal extension of the graph of variables."""

import heapq
from collections.abc import Collection, Iterable

from nnverify.pop.polynomials import unique_rows
from nnverify.pop.problem import Problem


def chordal_cliques(size: int, together: Iterable[Collection[int]]) -> list[tuple[int, ...]]:
    """Return cliques over the atoms 1..size that contain each given set, by minimum degree.

    Their order has the running intersection property.
    """
    neighbours: dict[int, set[int]] = {atom: set() for atom in range(1, size + 1)}
    for members in together:
        if len(members) == size:
            return [tuple(neighbours)]
        for atom in members:
            neighbours[atom].update(members)
    for atom, near in neighbours.items():
        near.discard(atom)
    queue = [(len(near), atom) for atom, near in neighbours.items()]
    heapq.heapify(queue)
    cliques: list[set[int]] = []
    holding: dict[int, list[int]] = {atom: [] for atom in neighbours}
    rank: dict[int, int] = {}
    borders: dict[int, set[int]] = {}  # what was left of each clique when its last own atom went
    while queue:
        degree, atom = heapq.heappop(queue)
        if atom not in neighbours or degree != len(neighbours[atom]):
            continue
        near = neighbours.pop(atom)
        home = next((k for k in holding[atom] if borders[k] == near | {atom}), len(cliques))
        borders[home] = near
        rank[home] = len(neighbours)
        if home == len(cliques):
            cliques.append(near | {atom})
            for other in near:
                holding[other].append(home)
        for other in near:
            neighbours[other] |= near
            neighbours[other] -= {other, atom}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return [tuple(sorted(cliques[k])) for k in sorted(rank, key=rank.__getitem__)]


def objective_supports(problem: Problem, least_degree: int = 2) -> list[frozenset[int]]:
    goal = problem.objective
    monomials = unique_rows(goal.atoms[goal.term_degrees >= least_degree])[0]
    return [frozenset(row) - {0} for row in monomials.tolist()]


def correlative_cliques(problem: Problem) -> list[tuple[int, ...]]:
    """Return sets of variables such that each constraint, and each monomial of the objective, lies in one."""
    problem = problem.without_cuts().expanded()
    supports = [support for group in problem.constraints for support in group.polynomials.supports()]
    return chordal_cliques(problem.size, [*supports, *objective_supports(problem)])


def cliques_of(problem: Problem, sparse: bool) -> list[tuple[int, ...]]:
    """Return the correlative cliques if `sparse`, and otherwise one clique of all variables."""
    return correlative_cliques(problem) if sparse else [tuple(range(1, problem.size + 1))]


class Cover:
    """An index of subsets that finds those which hold a given set of atoms."""

    def __init__(self, subsets: Iterable[Collection[int]]) -> None:
        self.subsets = list(dict.fromkeys(map(frozenset, subsets)))
        self._holding: dict[int, list[int]] = {}
        for k, subset in enumerate(self.subsets):
            for atom in subset:
                self._holding.setdefault(atom, []).append(k)

    def holders(self, atoms: frozenset[int]) -> list[int]:
        nearest = min((self._holding.get(atom, []) for atom in atoms), key=len, default=[])
        return [k for k in nearest if atoms <= self.subsets[k]]

    def maximal(self) -> "Cover":
        """Return the cover without the subsets that lie in another."""
        return Cover(subset for subset in self.subsets if len(self.holders(subset)) == 1)
