"""Lasserre's hierarchy, dense and with correlative sparsity."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.pop.moments import MomentBuilder, Relaxed
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import (
    ProgramSize,
    Relaxation,
    add_subsets,
    full_name,
    require_count,
    require_degree,
    size_on_subsets,
)
from nnverify.pop.sparsity import cliques_of

_LARGEST_ENTRYWISE = 30  # variables; stored certificates depend on this


@dataclass(frozen=True)
class Lasserre(Relaxation):
    """Moments up to degree 2 * `order`; with `sparse`, only those within a clique of the problem's graph."""

    KIND: ClassVar = "Lasserre"
    order: int = 2
    sparse: bool = False

    def __post_init__(self) -> None:
        require_count(self.order, "order", 1)

    @property
    def name(self) -> str:
        return full_name("lasserre", self.sparse, self.order)

    def size(self, problem: Problem) -> ProgramSize:
        require_degree(problem, 2 * self.order, self.name, f"use order {problem.least_order} or more")
        dense = self._keeps_matrix(problem)
        return size_on_subsets(problem, [] if dense else cliques_of(problem, self.sparse), self.order, dense)

    def _keeps_matrix(self, problem: Problem) -> bool:
        """Return whether the one block is solved faster as a matrix variable than entry by entry."""
        return self.order == 1 and not self.sparse and problem.size > _LARGEST_ENTRYWISE

    def _build(self, problem: Problem) -> Relaxed:
        builder = MomentBuilder(problem.without_cuts().expanded(), dense=self._keeps_matrix(problem))
        add_subsets(builder, cliques_of(problem, self.sparse), self.order, everywhere=False)
        return builder.build()
