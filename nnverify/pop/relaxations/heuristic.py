"""The heuristic relaxations HR-d of "Semialgebraic Optimization for Lipschitz Constants of ReLU Networks"."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import product_up
from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.pop.moments import MomentBuilder, Relaxed
from nnverify.pop.polynomials import Polynomials, unique_rows, widened
from nnverify.pop.problem import BINARY, CONTINUOUS, Constraints, Problem
from nnverify.pop.relaxations.base import (
    ProgramSize,
    Relaxation,
    add_subsets,
    require_count,
    require_degree,
    size_on_subsets,
)
from nnverify.pop.sparsity import Cover, chordal_cliques, objective_supports

_LARGEST_NICE = 6


@dataclass(frozen=True)
class Heuristic(Relaxation):
    """A dense moment matrix of order 1, and matrices of `order` on small subsets of the variables.

    A constraint that fits no subset holds only in the mean. A cubic term a b c of the objective gets the block on
    (1, a, b c) if `cubic` is "blocks", and a new variable for b c if it is "lifted". With "joint", all terms that end
    in c share one block on 1, each a and each b c: the paper's equation (8).
    """

    KIND: ClassVar = "Heuristic"
    order: int = 2
    cubic: str = "blocks"

    def __post_init__(self) -> None:
        require_count(self.order, "order", 1)
        if self.cubic not in ("blocks", "joint", "lifted"):
            raise InputError(f'cubic terms are treated as "blocks", "joint" or "lifted", not {self.cubic!r}')

    @property
    def name(self) -> str:
        return f"hr{self.order}"

    def _subsets(self, problem: Problem) -> list[tuple[int, ...]]:
        return list(problem.subsets or _nice_cliques(problem)) if self.order > 1 else []

    def _cubic_terms(self, problem: Problem, subsets: Collection[tuple[int, ...]]) -> Array:
        goal = problem.objective
        cover = Cover(subsets)
        terms = unique_rows(widened(goal.atoms[goal.term_degrees == 3], 3))[0]
        return terms[np.array([not cover.holders(frozenset(term)) for term in terms.tolist()], bool)]

    def size(self, problem: Problem) -> ProgramSize:
        require_degree(problem, max(3, 2 * self.order), self.name, "use a higher order")
        subsets = self._subsets(problem)
        size = size_on_subsets(problem, subsets, self.order, dense=True)
        cubic = self._cubic_terms(problem, subsets)
        blocks = dict(size.blocks)
        products = len(unique_rows(cubic[:, 1:])[0])
        if self.cubic == "joint":
            sizes = [len(block) for block in _joint_blocks(cubic)]
            blocks = dict(Counter(blocks) + Counter(sizes))
            products += max(sizes, default=0) ** 2 // 2
        elif len(cubic):
            blocks |= {3: len(cubic)} if self.cubic == "blocks" else {problem.size + 1 + products: 1}
        return ProgramSize(
            blocks, size.moments + sum(len(subset) * (len(subset) + 3) // 2 for subset in subsets) + products
        )

    def _build(self, problem: Problem) -> Relaxed:
        subsets = self._subsets(problem)
        cubic = self._cubic_terms(problem, subsets)
        problem = replace(problem.without_cuts(), subsets=tuple(subsets))
        if self.cubic == "lifted" and len(cubic):
            problem, cubic = _lifted(problem), cubic[:0]
        builder = MomentBuilder(problem, dense=True)
        add_subsets(builder, problem.subsets, self.order, everywhere=False)
        singles = (np.array([[0, 0], [0, a], [b, c]]) for a, b, c in cubic.tolist())
        for block in _joint_blocks(cubic) if self.cubic == "joint" else singles:
            builder.add_block(0, block)
        for b, c in unique_rows(cubic[:, 1:])[0].tolist():
            limit = float(product_up(problem.limits[[b, c]]))
            if CONTINUOUS in problem.atom_kinds[[b, c]] and np.isfinite(limit):
                product = Polynomials.monomials([[b, c]])
                builder.add_means((limit - product) * (product + limit), equality=False)
        return builder.build()


def _joint_blocks(cubic: Array) -> list[Array]:
    groups = (cubic[cubic[:, 2] == last] for last in np.unique(cubic[:, 2]))
    return [unique_rows(np.vstack([[0, 0], widened(terms[:, :1], 2), terms[:, 1:]]))[0] for terms in groups]


def _nice_cliques(problem: Problem) -> list[tuple[int, ...]]:
    """Return the cliques that are left when long constraints, and if need be the quadratic objective, are set aside."""
    rows = [group.polynomials for group in problem.without_cuts().constraints]
    supports = [(support, degree) for part in rows for support, degree in zip(part.supports(), part.degrees)]
    needed = [support for support, degree in supports if degree > 2] + objective_supports(problem, 4)
    short = [support for support, _ in supports if len(support) <= _LARGEST_NICE]
    size = problem.size + len(problem.forms)
    for extra in (short + objective_supports(problem), short):
        cliques = chordal_cliques(size, needed + extra)
        if max(map(len, cliques), default=0) <= _LARGEST_NICE + 2:
            return cliques
    singles = [frozenset([k + 1]) for k in range(problem.size)]
    return [tuple(sorted(subset)) for subset in dict.fromkeys(needed + short + singles)]


def _lifted(problem: Problem) -> Problem:
    """Give the last two atoms of each cubic term a variable of their own."""
    goal, size = problem.objective, problem.size
    cubic = goal.term_degrees == 3
    pairs, which = unique_rows(goal.atoms[cubic, -2:])

    def renumbered(atoms: Array) -> Array:
        return np.where(atoms > size, atoms + len(pairs), atoms)

    atoms = renumbered(goal.atoms)
    atoms[cubic, -2:] = np.column_stack([0 * which, size + 1 + which])
    new = Polynomials.monomials(size + 1 + np.arange(len(pairs)))
    binary = (problem.atom_kinds[pairs] == BINARY).all(axis=1)
    limits = np.where(binary, 1.0, product_up(problem.limits[pairs]))
    ranged = ~binary & np.isfinite(limits)
    moved = [
        replace(c, polynomials=c.polynomials.with_atoms(renumbered(c.polynomials.atoms))) for c in problem.constraints
    ]
    return replace(
        problem,
        objective=goal.with_atoms(atoms),
        constraints=(
            *moved,
            Constraints("products", new - Polynomials.monomials(renumbered(pairs)), equality=True),
            Constraints("product ranges", (limits[ranged] - new[ranged]) * (new[ranged] + limits[ranged])),
        ),
        lower=np.concatenate([problem.lower, np.where(binary, 0, -limits)]),
        upper=np.concatenate([problem.upper, limits]),
        kinds=np.concatenate([problem.kinds, np.where(binary, BINARY, CONTINUOUS)]),
        forms=np.pad(problem.forms, ((0, 0), (0, len(pairs)))),
        subsets=tuple(tuple(renumbered(np.array(subset)).tolist()) for subset in problem.subsets),
    )
