"""The sublevel hierarchy: a relaxation of one order, plus moment matrices of the next on small subsets.

It follows "A Sublevel Moment-SOS Hierarchy for Polynomial Optimization".
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.pop.moments import MomentBuilder, Relaxed, basis
from nnverify.pop.problem import CONTINUOUS, DISCRETE, RANGES, Problem
from nnverify.pop.relaxations import subsets as rules
from nnverify.pop.relaxations.base import (
    ProgramSize,
    Relaxation,
    Solver,
    add_matrices,
    add_subsets,
    require_count,
    require_degree,
    size_on_subsets,
)
from nnverify.pop.relaxations.subsets import RULES, Subset
from nnverify.pop.sparsity import Cover, cliques_of

_LARGEST_DENSE = 300


@dataclass(frozen=True)
class OnSubsets(Relaxation):
    """The sublevel relaxation for given subsets of the variables, numbered from 1.

    Each constraint is localised on every subset that holds it. `extra` has entries (group, row, *subset) that
    localise a longer constraint on a subset all the same.
    """

    KIND: ClassVar = "OnSubsets"
    subsets: tuple[Subset, ...]
    extra: tuple[tuple[int, ...], ...] = ()
    sparse: bool = False
    cuts: bool = False
    label: str = "sublevel"
    order: int = 1

    @property
    def name(self) -> str:
        return self.label

    def _is_dense(self, problem: Problem) -> bool:
        return self.order == 1 and (not self.sparse or problem.size <= _LARGEST_DENSE or len(problem.forms) > 0)

    def _cliques(self, problem: Problem) -> list[Subset]:
        """Return the cliques on which the lower order holds, or none if that is one dense matrix."""
        return [] if self._is_dense(problem) else cliques_of(problem, self.sparse)

    def size(self, problem: Problem) -> ProgramSize:
        require_count(self.order, "order", 1)
        require_degree(problem, 2 * self.order, f"sublevel above order {self.order}", "use a higher order")
        atoms = {atom for subset in (*self.subsets, *(entry[2:] for entry in self.extra)) for atom in subset}
        if not atoms <= set(range(1, problem.size + 1)):
            raise InputError(f"a subset must consist of variables from 1 to {problem.size}")
        size = size_on_subsets(problem, self.subsets, self.order + 1, self._is_dense(problem))
        if self.order > 1:
            lower = size_on_subsets(problem, self._cliques(problem), self.order, dense=False)
            return ProgramSize(dict(Counter(size.blocks) + Counter(lower.blocks)), size.moments + lower.moments)
        if not self._is_dense(problem):
            return size
        pairs = {(a, b) for subset in self.subsets for a in subset for b in subset if a <= b}
        return ProgramSize(size.blocks, size.moments + len(pairs))

    def _build(self, problem: Problem) -> Relaxed:
        problem = problem if self.cuts else problem.without_cuts()
        problem = problem.expanded() if self.order > 1 else problem
        builder = MomentBuilder(problem, self._is_dense(problem))
        # The forms that a subset's first variable is tied to count as part of it.
        forms: dict[int, set[int]] = {}
        for atoms in problem.subsets:
            forms.setdefault(atoms[0], set()).update(atom for atom in atoms if atom > problem.size)
        subsets = [{*subset, *forms.get(subset[0], ())} for subset in self.subsets]
        tags = add_subsets(builder, subsets, self.order + 1, everywhere=True)
        for group, row, *subset in self.extra:
            constraints = problem.constraints[group]
            degree = constraints.polynomials[row].degree
            if constraints.equality:
                builder.add_zeros(int(tags[group][row]), basis(problem, subset, self._equality_room(degree))[1:])
            else:
                builder.localise(int(tags[group][row]), degree, equality=False, atoms=subset, order=self.order + 1)
        cover = Cover(subsets)
        uncovered = [clique for clique in self._cliques(problem) if not cover.holders(frozenset(clique))]
        add_matrices(builder, tags, Cover(uncovered), self.order, everywhere=False)
        return builder.build()

    def _equality_room(self, degree: int) -> int:
        """Return the degree of a long equality's multiplier. At a lower order of 1, the products stay in its matrix."""
        return 2 - degree if self.order == 1 else 2 * self.order + 2 - degree


@dataclass(frozen=True)
class Sublevel(Relaxation):
    """`depth` subsets of `level` variables for each constraint, chosen by `rule`.

    With `sparse`, subsets are chosen in each clique of the problem's graph that holds the constraint.
    `per_constraint` maps the name of a group of constraints to its own (level, depth); "discrete" names those of
    the binary and sign variables. The rule "adaptive" adds the most violated subsets, round by round.
    The relaxation lies between `order`, by default the least that reaches the problem's degree, and the next.
    """

    level: int = 6
    depth: int = 1
    rule: str = "ordered"
    sparse: bool = True
    per_constraint: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    seed: int = 0
    order: int | None = None

    def __post_init__(self) -> None:
        for level, depth in [(self.level, self.depth), *self.per_constraint.values()]:
            require_count(level, "level", 0)
            require_count(depth, "depth", 0)
        require_count(1 if self.order is None else self.order, "order", 1)
        if self.rule not in (*RULES, "adaptive"):
            raise InputError(f"unknown subset rule {self.rule!r}; choose from {', '.join(RULES)}, adaptive")

    @property
    def name(self) -> str:
        name = f"sublevel {self.level}, " + (f"depth {self.depth}" if self.rule == "ordered" else self.rule)
        return name if self.order in (None, 1) else f"{name}, above order {self.order}"

    def order_for(self, problem: Problem) -> int:
        return self.order or problem.least_order

    def size(self, problem: Problem) -> ProgramSize:
        return self._chosen(problem, None).size(problem)

    def _build(self, problem: Problem) -> Relaxed:
        return self.fixed(problem).relax(problem)

    def fixed(self, problem: Problem, solve: Solver | None = None) -> OnSubsets:
        if "moment" not in self.rule:
            return self._chosen(problem, rules.objective_weights(problem) if "weight" in self.rule else None)
        if solve is None:
            raise InputError(f"the rule {self.rule} chooses its subsets from a first solution, so it needs a solver")
        self.require_room(problem)
        first = OnSubsets((), sparse=self.sparse, order=self.order_for(problem)).relax(problem)
        solution = solve(first.program)
        return self._chosen(problem, lambda atoms: first.second_moments(solution, atoms))

    def _chosen(self, problem: Problem, matrix: Callable[[Array], Array] | None) -> OnSubsets:
        problem = problem.without_cuts()
        unknown = set(self.per_constraint) - {DISCRETE, *(group.name for group in problem.constraints)}
        if unknown:
            raise InputError(f"the problem has no constraints named {min(unknown)!r}")
        cliques = cliques_of(problem, self.sparse and not problem.families)
        cover = Cover(cliques)
        random = np.random.default_rng(self.seed)
        families = {atom: family for family in problem.families for atom in family.members.tolist()}
        ranked: dict[tuple[int, int], list[Subset]] = {}
        subsets, extra = [], []
        for name, place, support in _anchors(problem, self.order_for(problem)):
            level, depth = self.per_constraint.get(name, (self.level, self.depth))
            if not (level and depth):
                continue
            anchor = min(support)
            for k in cover.holders(support):
                clique = cliques[k]
                if level >= len(clique):
                    found = [clique]
                elif len(support) > 1:
                    found = [rules.window(sorted(support), step, level) for step in range(min(depth, len(support)))]
                elif self.rule == "random":
                    others = [atom for atom in clique if atom != anchor]
                    found = [(anchor, *random.choice(others, level - 1, replace=False).tolist()) for _ in range(depth)]
                elif self.rule in ("ordered", "adaptive") and anchor in families:
                    found = [rules.in_family(families[anchor], anchor, step, level) for step in range(depth)]
                elif self.rule in ("ordered", "adaptive", "cyclic"):
                    steps = len(clique) - 1 if self.rule == "cyclic" else min(depth, len(clique) - 1)
                    found = [rules.anchored(clique, anchor, step, level) for step in range(steps)]
                else:
                    if (k, level) not in ranked:
                        ranked[k, level] = rules.ranked_windows(clique, level, self.rule, cover, matrix)
                    found = [subset for subset in ranked[k, level] if anchor in subset][:depth]
                subsets += found
                extra += [(*place, *subset) for subset in found if not support <= set(subset) and len(support) > 1]
        return OnSubsets(
            tuple(dict.fromkeys(subsets)), tuple(extra), self.sparse, label=self.name, order=self.order_for(problem)
        )


def _anchors(problem: Problem, order: int) -> Iterator[tuple[str, tuple[int, int], frozenset[int]]]:
    """Yield the constraints that get subsets, each with its group's name, its place and its variables.

    As in the paper, these are the ones on a single variable, the linear ones and the spheres. Above a higher order,
    all constraints do, and so does each variable that is in none.
    """
    for atom in np.flatnonzero(problem.atom_kinds != CONTINUOUS).tolist():
        yield DISCRETE, (0, 0), frozenset([atom])
    idle = set((np.flatnonzero(problem.kinds == CONTINUOUS) + 1).tolist())
    for k, group in enumerate(problem.constraints):
        rows = group.polynomials
        mixed = np.bincount(rows.owner, (rows.term_degrees == 2) & (rows.atoms[:, 0] != rows.atoms[:, -1]), rows.count)
        for row, support in enumerate(rows.supports()):
            variables = frozenset(atom for atom in support if atom <= problem.size)
            if len(variables) == 1 or (variables and (order > 1 or not mixed[row])):
                idle -= variables
                yield group.name, (k, row), variables
    for atom in sorted(idle) if order > 1 else ():
        yield RANGES, (0, 0), frozenset([atom])
