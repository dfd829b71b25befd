"""What all relaxations share: they are values that know their size and turn a problem into a program."""

import math
import operator
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.memory import require_memory
from nnverify.pop.moments import MomentBuilder, Relaxed, basis
from nnverify.pop.problem import CONTINUOUS, Problem
from nnverify.pop.sparsity import Cover
from nnverify.proof.conic.program import Program, Solution

Solver = Callable[[Program], Solution]
_BYTES_PER_COUPLING, _BYTES_PER_ENTRY = 24, 150  # of the interior-point solver
_MOST_BYTES = 10**30  # so that the count fits a float
_LONGEST_SHOWN, _SIZES_SHOWN = 10**15, 3
_LARGEST_SETTING = 10_000


@dataclass(frozen=True)
class ProgramSize:
    """The size of a relaxation.

    `blocks` maps the size of a moment matrix to how many there are. `moments` is the most that are coupled.
    """

    blocks: dict[int, int]
    moments: int

    @property
    def bytes(self) -> float:
        entries = sum(size**2 * count for size, count in self.blocks.items())
        return float(min(_BYTES_PER_COUPLING * self.moments**2 + _BYTES_PER_ENTRY * entries, _MOST_BYTES))

    def __str__(self) -> str:
        def number(value: int) -> str:
            return f"{value:,}" if value < _LONGEST_SHOWN else f"over 1e{int(math.log10(value))}"

        largest = sorted(self.blocks.items(), reverse=True)[:_SIZES_SHOWN]
        parts = [f"{number(count)} of size {number(size)}" for size, count in largest]
        if len(self.blocks) > _SIZES_SHOWN:
            parts.append("and smaller")
        coupled = f" and {number(self.moments)} coupled moments" if self.moments else ""
        return f"blocks ({', '.join(parts)}){coupled}"


class Relaxation(ABC):
    @abstractmethod
    def size(self, problem: Problem) -> ProgramSize:
        """Return the size of the program, without building it."""

    @abstractmethod
    def _build(self, problem: Problem) -> Relaxed: ...

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def is_sound(self) -> bool:
        """Whether its value is a bound. A variant that changes the problem gives only an estimate."""
        return True

    def fixed(self, problem: Problem, solve: Solver | None = None) -> "Relaxation":
        """Return the same relaxation with all choices made, so that it can be built again without a solver.

        Only a choice that depends on the moments of a first relaxation needs `solve`.
        """
        return self

    def require_room(self, problem: Problem) -> None:
        size = self.size(problem)
        require_memory(
            size.bytes, f"{self.name}, with {size},", "choose a lower order, level or width, or a cheaper method"
        )

    def relax(self, problem: Problem) -> Relaxed:
        self.require_room(problem)
        return self._build(problem)


def full_name(hierarchy: str, sparse: bool, order: int | None, width: int | None = None) -> str:
    """Return a name such as "sparse polya order 1, width 4"."""
    name = f"sparse {hierarchy}" if sparse else hierarchy
    if order is not None:
        name += f" order {order}"
    return name if width is None else f"{name}, width {width}"


def require_count(value: int, what: str, least: int) -> None:
    try:
        if least <= operator.index(value) <= _LARGEST_SETTING:
            return
    except TypeError:
        pass
    raise InputError(f"the {what} must be a whole number from {least} to {_LARGEST_SETTING:,}, not {value}")


def require_degree(problem: Problem, highest: int, name: str, advice: str) -> None:
    if problem.degree > highest:
        raise InputError(f"{name} reaches degree {highest}, but the problem has degree {problem.degree}; {advice}")


def basis_size(problem: Problem, atoms: Collection[int], degree: int) -> int:
    free = int((problem.atom_kinds[list(atoms)] == CONTINUOUS).sum())
    discrete = len(atoms) - free
    return sum(math.comb(discrete, k) * math.comb(free + degree - k, free) for k in range(min(degree, discrete) + 1))


def size_on_subsets(problem: Problem, subsets: Iterable[Collection[int]], order: int, dense: bool) -> ProgramSize:
    blocks = Counter([problem.size + 1] if dense else [])
    moments = 0
    for subset in subsets:
        blocks[basis_size(problem, subset, order)] += 1
        moments = max(moments, basis_size(problem, subset, 2 * order))
    return ProgramSize(dict(blocks), moments)


def add_subsets(
    builder: MomentBuilder, subsets: Iterable[Collection[int]], order: int, everywhere: bool
) -> list[Array]:
    """Add a moment matrix per subset, and localise each constraint on one subset that holds it, or on all.

    Returns the constraints' tags.
    """
    tags = builder.add_constraints()
    add_matrices(builder, tags, Cover(subsets).maximal(), order, everywhere)
    return tags


def add_matrices(builder: MomentBuilder, tags: list[Array], cover: Cover, order: int, everywhere: bool) -> None:
    """Do as `add_subsets`, for constraints that have their tags already."""
    problem = builder.problem
    for subset in cover.subsets:
        builder.add_block(0, basis(problem, subset, order))
    for group_tags, group in zip(tags, problem.constraints if cover.subsets else ()):
        for tag, degree, support in zip(
            group_tags.tolist(), group.polynomials.degrees.tolist(), group.polynomials.supports()
        ):
            holders = cover.holders(support)
            for k in holders if everywhere else holders[:1]:
                builder.localise(tag, degree, group.equality, cover.subsets[k], order)
