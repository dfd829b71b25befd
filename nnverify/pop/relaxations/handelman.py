"""The hierarchy based on a Positivstellensatz of Handelman's type."""

from dataclasses import dataclass, replace
from typing import ClassVar

from nnverify.pop.moments import MomentBuilder, Relaxed
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import ProgramSize, Relaxation, Solver, full_name, require_count, require_degree
from nnverify.pop.relaxations.orthant import Orthant, OrthantRelaxed, add_multiples, add_products, orthant_size
from nnverify.pop.relaxations.polya import default_degree


@dataclass(frozen=True)
class Handelman(Relaxation):
    """Products of a constraint, powers of the simplex constraint and squares, up to degree `order`.

    Gram matrices have at most `width` rows: 1 is a linear program, and no width means no limit. Without an order, a
    small one is chosen.
    """

    KIND: ClassVar = "Handelman"
    order: int | None = None
    width: int | None = None
    sparse: bool = False

    def __post_init__(self) -> None:
        require_count(1 if self.order is None else self.order, "order", 1)
        require_count(1 if self.width is None else self.width, "width", 1)

    @property
    def name(self) -> str:
        return full_name("handelman", self.sparse, self.order, self.width)

    def fixed(self, problem: Problem, solve: Solver | None = None) -> "Handelman":
        return replace(self, order=self.order or default_degree(problem, self.sparse))

    def size(self, problem: Problem) -> ProgramSize:
        degree = self.order or default_degree(problem, self.sparse)
        require_degree(problem, degree, self.name, f"use order {problem.degree} or more")
        return orthant_size(problem, self.name, degree, width=self.width, sparse=self.sparse, bounded=True)

    def _build(self, problem: Problem) -> Relaxed:
        degree = self.order or default_degree(problem, self.sparse)
        orthant = Orthant.of(problem, self.sparse)
        builder = MomentBuilder(orthant.problem, dense=False)
        labels = []
        for clique, (signed, equal) in zip(orthant.cliques, orthant.constraints()):
            rows = Polynomials.stack([Polynomials.constants(1.0), signed[1:]])
            rooms = degree - rows.degrees
            products = []
            all_rooms = []
            while rows.count:
                products.append(rows)
                all_rooms += rooms.tolist()
                rows = (rows[rooms > 0] * signed[0]).merged()
                rooms = rooms[rooms > 0] - 1
            labels.append(add_products(builder, Polynomials.stack(products), all_rooms, clique, self.width))
            add_multiples(builder, equal, (degree - equal.degrees).tolist(), clique)
        return OrthantRelaxed(**vars(builder.build()), orthant=orthant, weights=[0] * len(labels), labels=labels)
