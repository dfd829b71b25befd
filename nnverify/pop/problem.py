"""A polynomial optimisation problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arithmetic.rounding import inflate
from nnverify.arrays import Array
from nnverify.pop.polynomials import Polynomials

CONTINUOUS, BINARY, SIGN = 0, 1, 2  # any value in its range; 0 or 1; -1 or 1
RANGES, DISCRETE = "ranges", "discrete"  # the names of the constraints that come with the variables


@dataclass(frozen=True)
class Constraints:
    """Polynomials that are zero, or else not negative. A `cut` follows from the other constraints."""

    name: str
    polynomials: Polynomials
    equality: bool = False
    cut: bool = False


@dataclass(frozen=True)
class Family:
    """Variables that play one role. The ordered sublevel rule fills `share` of a subset from the family of its
    anchor, and the rest from `partners`: in their order, or heaviest first if each member has a row of `weights`."""

    members: Array
    partners: Array
    share: float
    weights: Array | None = None

    def partners_of(self, member: int) -> Array:
        if self.weights is None:
            return self.partners
        sizes = np.abs(self.weights[self.members.tolist().index(member)])
        return self.partners[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Maximise `objective`; if `minimises`, the user's objective is its negative.

    Atom k, from 1 to `size`, is a variable; the later atoms are the rows of `forms` times (1, variables).
    `lower` and `upper` follow from the constraints and the kinds. `subsets` are the atoms that belong together,
    and `repair` maps any point to a feasible one, where the formulation knows them.
    """

    objective: Polynomials
    constraints: tuple[Constraints, ...]
    lower: Array
    upper: Array
    kinds: Array
    forms: Array
    minimises: bool = False
    subsets: tuple[tuple[int, ...], ...] = ()
    families: tuple[Family, ...] = ()
    repair: Callable[[Array], Array] | None = None
    symbols: tuple[Any, ...] = ()  # the user's variables, if it was written with them
    notices: tuple[str, ...] = ()  # on how its file was read

    @property
    def size(self) -> int:
        return len(self.kinds)

    @property
    def degree(self) -> int:
        return max([self.objective.degree, *(group.polynomials.degree for group in self.constraints)])

    @property
    def least_order(self) -> int:
        """The least order of a moment relaxation that reaches the problem's degree."""
        return max(1, (self.degree + 1) // 2)

    @cached_property
    def atom_kinds(self) -> Array:
        return np.concatenate([[CONTINUOUS], self.kinds, np.full(len(self.forms), CONTINUOUS)]).astype(int)

    @cached_property
    def limits(self) -> Array:
        """Upper bounds on the absolute value of each atom."""
        variable_limits = np.concatenate([[1.0], np.maximum(np.abs(self.lower), np.abs(self.upper))])
        reach = np.abs(self.forms) @ np.where(np.isfinite(variable_limits), variable_limits, 0)
        reach[self.forms[:, ~np.isfinite(variable_limits)].any(axis=1)] = np.inf
        return np.concatenate([variable_limits, inflate(reach, len(variable_limits))])

    @cached_property
    def is_even(self) -> bool:
        """Whether negating all variables changes nothing, so that odd moments can be taken as zero."""
        parts = [self.objective, *(group.polynomials for group in self.constraints)]
        symmetric = np.array_equal(self.lower, -self.upper) and not len(self.forms)
        return symmetric and not any(np.any(part.term_degrees % 2) for part in parts)

    def atoms_at(self, point: Array) -> Array:
        variables = np.concatenate([[1.0], point])
        return np.concatenate([variables, self.forms @ variables])

    def stacked(self, equality: bool) -> Polynomials:
        """Return all equalities, or all inequalities, without the cuts."""
        return Polynomials.stack([c.polynomials for c in self.constraints if c.equality == equality and not c.cut])

    def with_constraints(self, *more: Constraints) -> "Problem":
        return replace(self, constraints=(*self.constraints, *more))

    def without_cuts(self) -> "Problem":
        return replace(self, constraints=tuple(group for group in self.constraints if not group.cut))

    def substituted(self, table: Polynomials) -> "Problem":
        """Replace every atom, forms included, by a polynomial in the variables."""
        return replace(
            self,
            objective=self.objective.substituted(table),
            constraints=tuple(replace(c, polynomials=c.polynomials.substituted(table)) for c in self.constraints),
            forms=self.forms[:0],
            subsets=(),
        )

    def expanded(self) -> "Problem":
        """Return the same problem without forms."""
        if not len(self.forms):
            return self
        variables = Polynomials.monomials(np.arange(self.size + 1))
        return self.substituted(Polynomials.stack([variables, Polynomials.linear(self.forms)]))

    def reduced(self, monomials: Array) -> Array:
        """Apply u u = u and s s = 1."""
        monomials = np.sort(monomials, axis=-1)
        if not self.kinds.any():
            return monomials
        for k in range(monomials.shape[-1] - 1):
            left, right = monomials[..., k], monomials[..., k + 1]
            kinds = np.where(left == right, self.atom_kinds[left], CONTINUOUS)
            left[kinds != CONTINUOUS] = 0
            right[kinds == SIGN] = 0
        return np.sort(monomials, axis=-1)

    def __repr__(self) -> str:
        rows = sum(group.polynomials.count for group in self.constraints)
        sense = "minimise" if self.minimises else "maximise"
        return f"Problem({sense}, degree {self.degree}, {self.size} variables, {rows} constraints)"
