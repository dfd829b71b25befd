"""What the hierarchies of Pólya and Handelman share: the move to x >= 0, and Gram matrices of limited width.

The paper writes x = z^2 and takes sums of squares in z. By even symmetry these split into blocks x^c b b', where
c has no repeated variable and b holds monomials in x.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from nnverify.arithmetic.rounding import add_up, sum_up
from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.pop.extraction import common_roots, consistent_points
from nnverify.pop.moments import MomentBuilder, Relaxed, basis
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, CONTINUOUS, Problem
from nnverify.pop.relaxations.base import ProgramSize, basis_size
from nnverify.pop.sparsity import Cover, cliques_of
from nnverify.proof.conic.program import Blocks, Solution


@dataclass(frozen=True)
class Orthant:
    """A problem moved to the orthant: `problem` has variables y >= 0, and the original ones are offset + scale * y."""

    problem: Problem
    offset: Array
    scale: Array
    cliques: list[tuple[int, ...]]

    @classmethod
    def of(cls, problem: Problem, sparse: bool) -> "Orthant":
        lower, upper = problem.lower, problem.upper
        above = np.isfinite(lower)
        both = np.isfinite(lower) & np.isfinite(upper)
        offset = np.where(above, lower, upper)
        scale = np.where(both & (lower != 0), add_up(np.where(both, upper, 1), -offset), np.where(above, 1.0, -1.0))
        table = Polynomials.monomials(np.arange(problem.size + 1)) * np.r_[1.0, scale] + np.r_[0.0, offset]
        moved = replace(
            problem.without_cuts().expanded().substituted(table),
            lower=np.zeros(problem.size),
            upper=np.where(both, np.where(lower == 0, upper, 1.0), np.inf),
            kinds=np.where(problem.kinds == CONTINUOUS, CONTINUOUS, BINARY),
        )
        return cls(moved, offset, scale, cliques_of(problem, sparse))

    def constraints(self) -> list[tuple[Polynomials, Polynomials]]:
        """Return each clique's inequalities and equalities. The first inequality is the simplex, if it is bounded."""
        cover, result = Cover(self.cliques), []
        for equality in (False, True):
            rows = self.problem.stacked(equality)
            if not equality:  # the blocks already say that sums of monomials are not negative
                rows = rows[np.bincount(rows.owner, rows.value < 0, rows.count) > 0]
            homes: list[list[int]] = [[] for _ in self.cliques]
            for row, support in enumerate(rows.supports()):
                for k in cover.holders(support) if support else [0]:
                    homes[k].append(row)
            result.append([rows[np.array(home, dtype=int)] for home in homes])
        return [(self._with_simplex(clique, *rows), rows[1]) for clique, *rows in zip(self.cliques, *result)]

    def _with_simplex(self, clique: tuple[int, ...], signed: Polynomials, equal: Polynomials) -> Polynomials:
        both = Polynomials.stack([signed, equal, -equal])
        falling = np.bincount(both.owner, (both.value < 0) & (both.term_degrees == 1), both.count)
        simplex_rows = np.flatnonzero((falling == len(clique)) & (both.degrees == 1))
        if len(simplex_rows):
            return Polynomials.stack([both[simplex_rows[0]], signed[np.arange(signed.count) != simplex_rows[0]]])
        radius = sum_up(self.problem.upper[np.array(clique) - 1])
        if not radius < np.inf:
            return signed
        simplex = (radius - Polynomials.monomials(clique).total()) * (1 / max(radius, 1.0))
        return Polynomials.stack([simplex, signed])


def orthant_size(
    problem: Problem, name: str, degree: int, *, width: int | None, sparse: bool, bounded: bool
) -> ProgramSize:
    ends = np.count_nonzero(np.isfinite([problem.lower, problem.upper]), axis=0)
    if np.any(ends < (2 if bounded else 1)):
        need = "both ends" if bounded else "at least one end"
        raise InputError(f"{name} needs {need} of each variable's range, and variable {np.argmin(ends)} lacks one")
    blocks: dict[int, int] = {}
    cliques = cliques_of(problem, sparse)
    for clique, odd in itertools.product(cliques, range(degree + 1)):
        full = basis_size(problem, clique, (degree - odd) // 2)
        size = min(full, width or full)
        blocks[size] = blocks.get(size, 0) + math.comb(len(clique), odd) * (full - size + 1)
    return ProgramSize(blocks, max((basis_size(problem, clique, degree) for clique in cliques), default=1))


def add_products(
    builder: MomentBuilder, rows: Polynomials, rooms: Iterable[int], clique: tuple[int, ...], width: int | None
) -> list[tuple[tuple[int, ...], int]]:
    """Ask that each row, times squares of degree up to its room, has a mean that is not negative.

    Returns the class c and the tag of each kind of block of the first row.
    """
    problem = builder.problem
    labels: list[tuple[tuple[int, ...], int]] = []
    for row, room in enumerate(rooms):
        for odd in range(min(room, len(clique)) + 1):
            classes = list(itertools.combinations(clique, odd))
            tags = builder.register(rows[row] * Polynomials.monomials([(0, *atoms) for atoms in classes])).tolist()
            if row == 0 and odd < 2:
                labels += zip(classes, tags)
            if room - odd < 2:
                builder.add_scalar_blocks(tags)
                continue
            for atoms, tag in zip(classes, tags):
                members = [atom for atom in clique if atom not in atoms or problem.atom_kinds[atom] == CONTINUOUS]
                monomials = basis(problem, members, (room - odd) // 2)
                size = min(len(monomials), width or len(monomials))
                for start in range(len(monomials) - size + 1):
                    builder.add_block(tag, monomials[start : start + size])
    return labels


def add_multiples(builder: MomentBuilder, rows: Polynomials, rooms: Iterable[int], clique: tuple[int, ...]) -> None:
    for tag, room in zip(builder.register(rows).tolist(), rooms):
        builder.add_zeros(tag, basis(builder.problem, clique, room))


@dataclass(frozen=True)
class OrthantRelaxed(Relaxed):
    """A relaxation on the orthant.

    It has per clique the atom that weights its moments (0 for none), and the labels of its plain sum of squares.
    """

    orthant: Orthant = field(kw_only=True)
    weights: list[int] = field(kw_only=True)
    labels: list[list[tuple[tuple[int, ...], int]]] = field(kw_only=True)

    def second_moments(self, solution: Solution, atoms: Array) -> Array:
        holders = Cover(self.orthant.cliques).holders(frozenset(atoms.tolist()) - {0})
        with_constant = np.concatenate([[0], atoms])
        weight = self.weights[holders[0] if holders else 0]
        products = np.stack(
            [*np.meshgrid(with_constant, with_constant), np.full((len(with_constant), len(with_constant)), weight)], -1
        )
        moments = self.moments_of(solution, products)
        change = np.column_stack(
            [np.r_[0.0, self.orthant.offset][atoms], np.diag(np.r_[1.0, self.orthant.scale][atoms])]
        )
        return change @ moments @ change.T / max(moments[0, 0], 1e-300)

    def candidates(self, solution: Solution) -> list[Array]:
        """Return the common roots of each clique's squares, which are minimisers (the paper's algorithms 1 and 2)."""
        grams: dict[int, list[tuple[Array, Array]]] = {}
        for start, block in self.blocks:
            gram = Blocks(start, 1, len(block.basis)).matrices(solution.multipliers)[0]
            grams.setdefault(block.tag, []).append((block.basis, gram))
        roots = []
        for clique, ((_, even), *odd) in zip(self.orthant.cliques, self.labels):
            # A block x_i * (a positive number) vanishes only where x_i does.
            singles = [(np.array([atoms]), g) for atoms, tag in odd for b, g in grams.get(tag, []) if not b.any()]
            roots.append(common_roots(self.problem, clique, grams.get(even, []) + singles))
        return [
            self.orthant.offset + self.orthant.scale * point
            for point in consistent_points(len(self.orthant.scale), self.orthant.cliques, roots)
        ]
