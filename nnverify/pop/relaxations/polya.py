"""The hierarchy based on Pólya's Positivstellensatz."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.errors import InputError
from nnverify.pop.moments import MomentBuilder, Relaxed, basis
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import (
    ProgramSize,
    Relaxation,
    Solver,
    basis_size,
    full_name,
    require_count,
    require_degree,
)
from nnverify.pop.relaxations.orthant import Orthant, OrthantRelaxed, add_multiples, add_products, orthant_size
from nnverify.pop.sparsity import Cover, cliques_of

_MOMENTS_BY_DEFAULT = 1000


def default_degree(problem: Problem, sparse: bool) -> int:
    """Return the default degree, at least the problem's. 3 is much tighter than 2, and is taken where it is quick."""
    quick = sum(basis_size(problem, clique, 3) ** 2 for clique in cliques_of(problem, sparse)) <= _MOMENTS_BY_DEFAULT**2
    return max(problem.degree, 3 if quick else 2)


@dataclass(frozen=True)
class Polya(Relaxation):
    """Write (1 + sum of x)^order (bound - objective) with Gram matrices of at most `width` rows.

    Width 1 is a linear program; no width means no limit. Without an order, a small one is chosen. A positive
    `perturbation` gives the form for unbounded sets, which changes the objective: its value is only an estimate.
    `sparse_order` is the degree up to which neighbouring cliques agree; by default that of the objective.
    """

    KIND: ClassVar = "Polya"
    order: int | None = None
    width: int | None = None
    sparse: bool = False
    perturbation: float = 0.0
    sparse_order: int | None = None

    def __post_init__(self) -> None:
        require_count(self.order or 0, "order", 0)
        require_count(1 if self.width is None else self.width, "width", 1)
        require_count(1 if self.sparse_order is None else self.sparse_order, "sparse order", 1)
        if self.sparse_order and not self.sparse:
            raise InputError("a sparse order goes with the sparse hierarchy")
        if not 0 <= self.perturbation < np.inf:
            raise InputError(f"the perturbation must be finite and not negative, not {self.perturbation}")

    @property
    def name(self) -> str:
        return full_name("polya", self.sparse, self.order, self.width)

    @property
    def is_sound(self) -> bool:
        return self.perturbation == 0

    def _degrees(self, problem: Problem) -> tuple[int, int]:
        """Return the order, and the degree that the objective counts as."""
        degree = max(1, problem.objective.degree)
        if self.sparse_order and self.sparse_order < degree:
            raise InputError(f"the sparse order must be at least {degree}, the degree of the objective")
        degree = self.sparse_order or degree
        if self.perturbation:
            degree += 1
        order = max(0, default_degree(problem, self.sparse) - degree) if self.order is None else self.order
        return order, max(degree, 2 - order)

    def fixed(self, problem: Problem, solve: Solver | None = None) -> "Polya":
        return replace(self, order=self._degrees(problem)[0])

    def size(self, problem: Problem) -> ProgramSize:
        order, degree = self._degrees(problem)
        require_degree(problem, order + degree, self.name, f"use order {problem.degree - degree} or more")
        return orthant_size(
            problem, self.name, order + degree, width=self.width, sparse=self.sparse, bounded=self.is_sound
        )

    def _build(self, problem: Problem) -> Relaxed:
        order, degree = self._degrees(problem)
        orthant = Orthant.of(problem, self.sparse)
        moved = orthant.problem
        cliques = orthant.cliques
        count = len(cliques) if order else 0
        # Each clique's moments carry a weight w = 1 / theta^order, a new variable, so that w theta^order is 1.
        weights = list(range(problem.size + 1, problem.size + 1 + count)) or [0] * len(cliques)
        thetas = [1 + Polynomials.monomials(clique).total() for clique in cliques]
        ones = Polynomials.stack(
            [_times_power(Polynomials.monomials([w]), theta, order) for w, theta in zip(weights, thetas)]
        )
        cover, goal = Cover(cliques), moved.objective
        homes = [(cover.holders(frozenset(atoms) - {0}) or [0])[0] for atoms in goal.atoms.tolist()]
        shares = Polynomials.of(len(cliques), homes, goal.atoms, goal.value, goal.error)
        if self.perturbation:
            shares -= Polynomials.stack(
                [_times_power(Polynomials.constants(self.perturbation), theta, degree) for theta in thetas]
            )
        weighted = replace(
            moved,
            objective=(shares * ones).total(),
            lower=np.pad(moved.lower, (0, count)),
            upper=np.pad(moved.upper, (0, count), constant_values=1),
            kinds=np.pad(moved.kinds, (0, count)),
            forms=np.zeros((0, problem.size + 1 + count)),
        )
        builder = MomentBuilder(weighted, dense=False)
        labels = []
        for k, (clique, (signed, equal)) in enumerate(zip(cliques, orthant.constraints())):
            weight = Polynomials.monomials([weights[k]])
            signed = Polynomials.stack([Polynomials.constants(1.0), signed])
            labels.append(
                add_products(builder, signed * weight, (order + degree - signed.degrees).tolist(), clique, self.width)
            )
            add_multiples(builder, equal * weight, (order + degree - equal.degrees).tolist(), clique)
            if order:
                builder.add_means(ones[k] - 1, equality=True)
                shared = frozenset(atom for atom in clique if cover.holders(frozenset([atom]))[0] < k)
                if shared:
                    monomials = Polynomials.monomials(basis(moved, shared, degree)[1:])
                    builder.add_means((ones[k] - ones[cover.holders(shared)[0]]) * monomials, equality=True)
        return OrthantRelaxed(**vars(builder.build()), orthant=orthant, weights=weights, labels=labels)


def _times_power(start: Polynomials, factor: Polynomials, power: int) -> Polynomials:
    for _ in range(power):
        start = (start * factor).merged()
    return start
