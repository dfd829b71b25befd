"""The one builder of conic programs: replace each monomial by a moment."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from nnverify.arithmetic.rounding import product_up
from nnverify.arrays import Array
from nnverify.pop.polynomials import Polynomials, unique_rows, widened
from nnverify.pop.problem import BINARY, CONTINUOUS, SIGN, Problem
from nnverify.pop.redundancy import independent_rows, informative_rows, monomial_numbers
from nnverify.proof.conic.program import Blocks, Program, Solution

_LONGEST_SCALAR_BLOCK = 300


@cache
def _basis_pattern(repeats: tuple[bool, ...], degree: int) -> Array:
    rows = []
    for size in range(degree + 1):
        picks = itertools.combinations_with_replacement if any(repeats) else itertools.combinations
        for row in picks(range(1, len(repeats) + 1), size):
            if all(a != b or repeats[a - 1] for a, b in itertools.pairwise(row)):
                rows.append((0,) * (max(1, degree) - size) + row)
    return np.array(rows, dtype=np.int64)


def basis(problem: Problem, atoms: Iterable[int], degree: int) -> Array:
    """Return the reduced monomials of these atoms up to a degree, in graded lexicographic order."""
    chosen = np.array([0, *sorted(atoms)], dtype=np.int64)
    return chosen[_basis_pattern(tuple((problem.atom_kinds[chosen[1:]] == CONTINUOUS).tolist()), degree)]


def pair_products(monomials: Array) -> Array:
    return np.concatenate(np.broadcast_arrays(monomials[:, None], monomials[None, :]), axis=2)


@dataclass(frozen=True)
class Localiser:
    """The matrix g b b' for a basis b, or the rows g b. `tag` names g alike in all relaxations of a problem."""

    tag: int
    basis: Array


@dataclass(frozen=True)
class Relaxed:
    """A conic program, with the meaning of its moments and rows."""

    problem: Problem
    program: Program
    monomials: Array  # of the moments
    table: Polynomials  # by tag
    rows: dict[tuple[int, ...], int] = field(default_factory=dict)  # scalar rows, by their tag and monomial
    blocks: list[tuple[int, Localiser]] = field(default_factory=list)  # each with its first row

    def moments_of(self, solution: Solution, monomials: Array) -> Array:
        """Return the moments of these monomials, with zero for one that the program lacks."""
        width = max(monomials.shape[-1], self.monomials.shape[1])
        wanted = widened(self.problem.reduced(monomials), width).reshape(-1, width)
        keys, index = unique_rows(np.concatenate([widened(self.monomials, width), wanted]))
        values = np.zeros(len(keys))
        values[index[: len(self.monomials)]] = solution.moments
        return values[index[len(self.monomials) :]].reshape(monomials.shape[:-1])

    def second_moments(self, solution: Solution, atoms: Array) -> Array:
        """Return the moments of all products of two of these variables or atom 0."""
        if self.program.order:
            return solution.factor[atoms] @ solution.factor[atoms].T
        return self.moments_of(solution, np.stack(np.meshgrid(atoms, atoms), axis=-1))

    def moment_matrix(self, solution: Solution, monomials: Array) -> Array:
        if monomials.shape[1] == 1:
            return self.second_moments(solution, monomials[:, 0])
        return self.moments_of(solution, pair_products(monomials))

    def candidates(self, solution: Solution) -> list[Array]:
        """Return points that the solution suggests beyond its first and second moments."""
        return []


class MomentBuilder:
    """A builder of a moment relaxation.

    With `dense`, a matrix X holds all moments up to degree 2, and forms stay whole.
    """

    def __init__(self, problem: Problem, dense: bool) -> None:
        self.problem, self.dense = problem, dense
        self._degree_in_matrix = 2 if dense else 0
        self._table = [Polynomials.constants(1.0)]
        self._count = 1
        self._zeros: list[Localiser] = []
        self._scalars: list[tuple[Array, bool]] = []
        self._blocks: dict[int, list[Localiser]] = {}
        self._seen: set[tuple[int, bytes]] = set()

    def register(self, polynomials: Polynomials) -> Array:
        """Store these polynomials, and return their tags. Tag 0 is the constant 1."""
        self._table.append(polynomials)
        self._count += polynomials.count
        return np.arange(self._count - polynomials.count, self._count)

    def add_means(self, polynomials: Polynomials, equality: bool) -> Array:
        """Require that these constraints hold in the mean, and return their tags."""
        self._scalars.append((self.register(polynomials), equality))
        return self._scalars[-1][0]

    def add_constraints(self) -> list[Array]:
        return [self.add_means(group.polynomials, group.equality) for group in self.problem.constraints]

    def add_zeros(self, tag: int, monomials: Array) -> None:
        if self.problem.is_even:
            monomials = monomials[np.count_nonzero(monomials, axis=1) % 2 == 0]
        if len(monomials):
            self._zeros.append(Localiser(tag, monomials))

    def add_block(self, tag: int, monomials: Array) -> None:
        parts = [monomials]
        if self.problem.is_even:
            odd = np.count_nonzero(monomials, axis=1) % 2 == 1
            parts = [monomials[odd], monomials[~odd]]
        for part in parts:
            part = widened(part, max(1, int(part.any(axis=0).sum())))
            implied = self.dense and tag == 0 and part.shape[1] == 1
            if len(part) and not implied and (key := (tag, part.tobytes())) not in self._seen:
                self._seen.add(key)
                self._blocks.setdefault(len(part), []).append(Localiser(tag, part))

    def add_scalar_blocks(self, tags: list[int]) -> None:
        one = np.zeros((1, 1), np.int64)
        if tags:
            self._blocks.setdefault(1, []).extend(Localiser(tag, one) for tag in tags)

    def localise(self, tag: int, degree: int, equality: bool, atoms: Iterable[int], order: int) -> None:
        """Add what the relaxation of this order on these atoms asks of one constraint, beyond its mean."""
        if equality and 2 * order > degree:
            self.add_zeros(tag, basis(self.problem, atoms, 2 * order - degree)[1:])
        elif not equality and 2 * order >= degree + 2:
            self.add_block(tag, basis(self.problem, atoms, order - (degree + 1) // 2))

    def build(self) -> Relaxed:
        table = Polynomials.stack(self._table)
        equal = self._scalar_tags(equality=True)
        signed = self._scalar_tags(equality=False)
        if not self.dense:
            short = np.bincount(table.owner, minlength=table.count)[signed] <= _LONGEST_SCALAR_BLOCK
            self.add_scalar_blocks(signed[short].tolist())
            signed = signed[~short]
        zeros, zero_labels = self._zero_rows(table)
        goal = self._reduced(self.problem.objective)
        means = self._reduced(table[equal])
        inequalities = self._reduced(table[signed])
        if zeros.count and np.isfinite(self.problem.limits).all():
            self._drop_kernels(table, Polynomials.stack([means, zeros]))
        entries = Polynomials.stack([self._entries(table, group) for group in self._blocks.values()])
        if zeros.count:
            elsewhere = Polynomials.stack([goal, means, inequalities, entries])
            kept = informative_rows(zeros, elsewhere, least_degree=self._degree_in_matrix + 1)
            zeros, zero_labels = zeros[kept], zero_labels[kept]
        equalities = Polynomials.stack([means, zeros])
        if self._confine_loose_moments(Polynomials.stack([goal, equalities, inequalities]), entries):
            table = Polynomials.stack(self._table)
            entries = Polynomials.stack([self._entries(table, group) for group in self._blocks.values()])
        program, monomials = self._program(goal, equalities, inequalities, entries)
        labels: list[tuple[int, ...]] = [(tag,) for tag in equal.tolist()]
        labels += [(tag, *filter(None, rest)) for tag, *rest in zero_labels.tolist()]
        rows = dict(zip(labels, itertools.count(1)))
        rows.update(zip(((tag,) for tag in signed.tolist()), itertools.count(1 + program.equalities)))
        rows.update(zip(self._link_labels(monomials), itertools.count(1 + equalities.count)))
        blocks = [
            (group.start + k * group.triangle, block)
            for group, members in zip(program.blocks, self._blocks.values())
            for k, block in enumerate(members)
        ]
        return Relaxed(self.problem, program, monomials, table, rows, blocks)

    def _scalar_tags(self, equality: bool) -> Array:
        return np.concatenate([np.zeros(0, int), *(tags for tags, kind in self._scalars if kind == equality)])

    def _reduced(self, rows: Polynomials) -> Polynomials:
        atoms = self.problem.reduced(rows.atoms)
        return rows if np.array_equal(atoms, rows.atoms) else rows.with_atoms(atoms).merged()

    def _entries(self, table: Polynomials, group: Sequence[Localiser]) -> Polynomials:
        width = max(block.basis.shape[1] for block in group)
        bases = np.stack([widened(block.basis, width) for block in group])
        below, beside = np.tril_indices(bases.shape[1])
        products = np.concatenate([bases[:, below], bases[:, beside]], axis=2).reshape(-1, 2 * width)
        return self._times(table[np.repeat([block.tag for block in group], len(below))], products)

    def _times(self, rows: Polynomials, monomials: Array) -> Polynomials:
        return rows.with_atoms(self.problem.reduced(np.hstack([rows.atoms, monomials[rows.owner]])))

    def _zero_rows(self, table: Polynomials) -> tuple[Polynomials, Array]:
        """Return the distinct rows, and for each its tag and monomial."""
        width = max((zero.basis.shape[1] for zero in self._zeros), default=1)
        labels = [np.column_stack([np.full(len(z.basis), z.tag), widened(z.basis, width)]) for z in self._zeros]
        keys = unique_rows(np.concatenate([np.zeros((0, width + 1), np.int64), *labels]))[0]
        return self._times(table[keys[:, 0]], keys[:, 1:]).merged(), keys

    def _drop_kernels(self, table: Polynomials, equalities: Polynomials) -> None:
        groups = self._blocks
        self._blocks = {}
        self._seen = set()
        masks = independent_rows(equalities, [(size, self._entries(table, group)) for size, group in groups.items()])
        for group, kept in zip(groups.values(), masks):
            for block, rows in zip(group, kept):
                self.add_block(block.tag, block.basis[rows])

    def _confine_loose_moments(self, rows: Polynomials, entries: Polynomials) -> bool:
        """Give a generous range to each moment that is in no block, as the solver needs. Return whether any got one."""
        monomials, (_, held) = monomial_numbers(rows, entries)
        loose = np.count_nonzero(monomials, axis=1) > self._degree_in_matrix
        loose[held] = False
        factors = self.problem.limits[monomials[loose]]
        with np.errstate(all="ignore"):
            limits = np.fmax(2 * factors.prod(axis=1), product_up(factors))
        moments = Polynomials.monomials(monomials[loose][np.isfinite(limits)])
        ranges = Polynomials.stack([limits[np.isfinite(limits)] + side for side in (moments, -moments)])
        self.add_scalar_blocks(self.register(ranges).tolist())
        return ranges.count > 0

    def _program(
        self, goal: Polynomials, equalities: Polynomials, inequalities: Polynomials, entries: Polynomials
    ) -> tuple[Program, Array]:
        problem = self.problem
        scalars = Polynomials.stack([goal, equalities, inequalities])
        in_matrix = (scalars.term_degrees > 0) & (scalars.term_degrees <= self._degree_in_matrix)
        width = max(2, scalars.atoms.shape[1], entries.atoms.shape[1])
        listed = [
            np.zeros((1, width), np.int64),
            widened(scalars.atoms[~in_matrix], width),
            widened(entries.atoms, width),
        ]
        monomials, index = unique_rows(np.concatenate(listed))
        scalar_moments, entry_moments = np.split(index[1:], [len(listed[1])])
        links = self._links(monomials)
        link_row, link_sign, link_columns = links[:, :3].T.copy()
        link_count = len(links) // 2
        first_link = 1 + equalities.count
        pairs, index = unique_rows(np.concatenate([widened(scalars.atoms[in_matrix], 2), links[link_columns < 0, 3:]]))
        scalar_columns = np.zeros(len(scalars.owner), np.int64)
        scalar_columns[in_matrix], link_columns[link_columns < 0] = np.split(index + len(monomials), [in_matrix.sum()])
        scalar_columns[~in_matrix] = scalar_moments
        starts = np.cumsum([scalars.count + link_count] + [len(g) * s * (s + 1) // 2 for s, g in self._blocks.items()])
        scalar_rows = np.where(scalars.owner >= first_link, scalars.owner + link_count, scalars.owner)
        program = Program(
            row=np.concatenate([scalar_rows, link_row + first_link, entries.owner + starts[0]]),
            column=np.concatenate([scalar_columns, link_columns, entry_moments]),
            value=np.concatenate([scalars.value, link_sign, entries.value]),
            error=np.concatenate([scalars.error, np.zeros(len(links)), entries.error]),
            equalities=equalities.count + link_count,
            inequalities=inequalities.count,
            blocks=tuple(Blocks(int(start), len(g), size) for start, (size, g) in zip(starts, self._blocks.items())),
            limits=product_up(problem.limits[monomials]),
            pairs=pairs,
            forms=problem.forms if self.dense else np.zeros((0, 0)),
            variable_limits=problem.limits[1 : 1 + problem.size],
        )
        return program, monomials

    def _link_labels(self, monomials: Array) -> list[tuple[int, ...]]:
        links = self._links(monomials)
        return [(-1, a, b) for a, b in links[: len(links) // 2, 3:].tolist()]

    def _links(self, monomials: Array) -> Array:
        """Return rows "entry of X minus what it equals = 0", as terms (row, sign, moment or -1, pair).

        The squares of discrete variables come first, then the moments that X shares with the blocks.
        """
        if not self.dense:
            return np.zeros((0, 5), np.int64)
        shared = np.flatnonzero(np.count_nonzero(monomials, axis=1) <= 2)
        signs, binaries = (np.flatnonzero(self.problem.atom_kinds == kind) for kind in (SIGN, BINARY))
        discrete = np.concatenate([signs, binaries])
        entries = np.concatenate([np.column_stack([discrete, discrete]), monomials[shared, -2:]])
        moments = np.concatenate([0 * signs, np.full(len(binaries), -1), shared])
        others = np.zeros_like(entries)
        others[: len(discrete), 1] = discrete
        rows = np.arange(len(entries))
        ones = np.ones(len(entries), np.int64)
        return np.concatenate(
            [np.column_stack([rows, ones, -ones, entries]), np.column_stack([rows, -ones, moments, others])]
        )
