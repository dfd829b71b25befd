"""Shor's relaxation."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.pop.moments import MomentBuilder, Relaxed
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import ProgramSize, Relaxation, require_degree


@dataclass(frozen=True)
class Shor(Relaxation):
    """One moment matrix of order 1, and the mean of each constraint.

    With `cuts`, also the valid inequalities that a formulation offers; on a Lipschitz problem this is compact HR-2.
    """

    KIND: ClassVar = "Shor"
    cuts: bool = False

    @property
    def name(self) -> str:
        return "shor with cuts" if self.cuts else "shor"

    def size(self, problem: Problem) -> ProgramSize:
        require_degree(problem, 2, "Shor's relaxation", "use Lasserre's, of a higher order")
        return ProgramSize({problem.size + 1: 1}, 0)

    def _build(self, problem: Problem) -> Relaxed:
        builder = MomentBuilder(problem if self.cuts else problem.without_cuts(), dense=True)
        builder.add_constraints()
        return builder.build()
