"""Term sparsity, from "TSSOS: a Moment-SOS hierarchy that exploits term sparsity" and "CS-TSSOS".

Two monomials of a basis are joined if their product, times a term of the constraint, is in the support so far. The
cliques of that graph become blocks, whose entries are the support of the next step. Leaving out entries only relaxes.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.memory import require_memory
from nnverify.pop.moments import MomentBuilder, Relaxed, basis, pair_products
from nnverify.pop.polynomials import Polynomials, widened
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
from nnverify.pop.sparsity import Cover, chordal_cliques, cliques_of

_BYTES_PER_PRODUCT_ATOM = 40
_ONE = np.zeros((1, 1), np.int64)


@dataclass(frozen=True)
class TermSparse(Relaxation):
    """Lasserre's relaxation of `order`, by default the least, with only the entries that `steps` steps reach.

    With `sparse`, it works within the cliques of the variables. The `closure` "chordal" gives small blocks that
    overlap. "block" gives larger ones, which after enough steps are those of the sign symmetries and lose nothing.
    """

    KIND: ClassVar = "TermSparse"
    order: int | None = None
    steps: int = 1
    sparse: bool = True
    closure: str = "chordal"

    def __post_init__(self) -> None:
        require_count(1 if self.order is None else self.order, "order", 1)
        require_count(self.steps, "number of steps", 1)
        if self.closure not in ("chordal", "block"):
            raise InputError(f'the closure is "chordal" or "block", not {self.closure!r}')

    @property
    def name(self) -> str:
        return f"{full_name('term-sparse', False, self.order)}, step {self.steps}"

    def fixed(self, problem: Problem, solve: Solver | None = None) -> "TermSparse":
        return replace(self, order=self.order_for(problem))

    def order_for(self, problem: Problem) -> int:
        return self.order or problem.least_order

    def size(self, problem: Problem) -> ProgramSize:
        require_degree(problem, 2 * self.order_for(problem), self.name, "use a higher order")
        pattern = _pattern(self, problem)
        sizes = Counter(len(block) for part in pattern.parts if not part.is_equality for block in part.blocks)
        return ProgramSize(dict(sizes), pattern.most_moments)

    def _build(self, problem: Problem) -> Relaxed:
        pattern = _pattern(self, problem)
        builder = MomentBuilder(pattern.problem, dense=False)
        tags = np.concatenate([[0], *builder.add_constraints()]).tolist()
        for part in pattern.parts:
            for block in part.blocks:
                if part.is_equality:
                    builder.add_zeros(tags[part.row], block[block.any(axis=1)])
                elif part.row == 0 or block.any():  # the means are there already
                    builder.add_block(tags[part.row], block)
        return builder.build()


@dataclass
class _Part:
    """A constraint with the monomials of its `terms`, on a clique. Row 0 is the constant 1."""

    row: int
    clique: int
    is_equality: bool
    terms: Array
    basis: Array
    blocks: list[Array]


class _Pattern:
    def __init__(self, settings: TermSparse, problem: Problem) -> None:
        self.problem = problem = problem.without_cuts().expanded()
        self.order = settings.order_for(problem)
        cliques = cliques_of(problem, settings.sparse)
        rows = Polynomials.stack([Polynomials.constants(1.0), *(group.polynomials for group in problem.constraints)])
        products = max(basis_size(problem, clique, self.order) for clique in cliques) ** 2
        require_memory(products * 2 * self.order * _BYTES_PER_PRODUCT_ATOM, settings.name, "choose a lower order")
        self.parts = self._parts(cliques, rows)
        squares = [np.hstack([part.basis, part.basis]) for part in self.parts if part.row == 0]
        support = np.unique(np.concatenate([self._keys(m) for m in (problem.objective.atoms, rows.atoms, *squares)]))
        for _ in range(settings.steps):
            for part in self.parts:
                part.blocks = self._blocks(part, support, settings.closure)
            entries = [self._entries(part) for part in self.parts]
            known, support = len(support), np.unique(np.concatenate([support, *entries]))
            if len(support) == known:
                break
        per_clique: list[list[Array]] = [[] for _ in cliques]
        for part, keys in zip(self.parts, entries):
            per_clique[part.clique].append(keys)
        self.most_moments = max(len(np.unique(np.concatenate(keys))) for keys in per_clique)

    def _parts(self, cliques: list[tuple[int, ...]], rows: Polynomials) -> list[_Part]:
        problem, cover = self.problem, Cover(cliques)
        parts = [_Part(0, k, False, _ONE, basis(problem, clique, self.order), []) for k, clique in enumerate(cliques)]
        kinds = [False, *(group.equality for group in problem.constraints for _ in range(group.polynomials.count))]
        for row, (support, degree) in enumerate(zip(rows.supports(), rows.degrees.tolist())):
            room = 2 * self.order - degree
            for k in cover.holders(support)[:1]:
                monomials = basis(problem, cliques[k], room if kinds[row] else room // 2)
                parts.append(_Part(row, k, kinds[row], rows[row].atoms, monomials, []))
        return parts

    def _keys(self, monomials: Array) -> Array:
        """Return each monomial as one value that can be sorted and searched."""
        rows = widened(self.problem.reduced(monomials), 2 * self.order)
        return np.ascontiguousarray(rows, ">u4").view(f"S{8 * self.order}")[..., 0]

    def _shifted(self, part: _Part, monomials: Array) -> list[Array]:
        """Return, for each term of the constraint, the keys of these monomials times it."""
        shape = (*monomials.shape[:-1], part.terms.shape[1])
        return [self._keys(np.concatenate([monomials, np.broadcast_to(term, shape)], -1)) for term in part.terms]

    def _blocks(self, part: _Part, support: Array, closure: str) -> list[Array]:
        candidates = part.basis if part.is_equality else pair_products(part.basis)
        places = [(keys, np.searchsorted(support, keys) % len(support)) for keys in self._shifted(part, candidates)]
        is_joined = np.any([support[found] == keys for keys, found in places], axis=0)
        if part.is_equality:
            return [part.basis[is_joined]]
        if closure == "block":
            count, labels = sparse.csgraph.connected_components(is_joined, directed=False)
            return [part.basis[labels == label] for label in range(count)]
        edges = (np.argwhere(np.triu(is_joined, 1)) + 1).tolist()
        return [part.basis[np.array(clique) - 1] for clique in chordal_cliques(len(part.basis), edges)]

    def _entries(self, part: _Part) -> Array:
        pieces = [b if part.is_equality else pair_products(b).reshape(len(b) ** 2, -1) for b in part.blocks]
        return np.unique(np.concatenate(self._shifted(part, np.concatenate(pieces))))


@lru_cache(maxsize=1)  # the size is asked for several times before the program is built
def _pattern(settings: TermSparse, problem: Problem) -> _Pattern:
    return _Pattern(settings, problem)
