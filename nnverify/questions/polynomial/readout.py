"""What a solved relaxation says beyond its bound, in the user's own variables. None of it is proved."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.pop.expressions import Polynomial, polynomials_of, rows_of
from nnverify.pop.extraction import common_roots, consistent_points
from nnverify.pop.frames import Frame
from nnverify.pop.moments import Relaxed, basis
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Problem
from nnverify.pop.sparsity import cliques_of
from nnverify.proof.conic.program import Blocks
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.relaxing import Outcome

_RANKS = (1e-3, 1e-5)  # of the largest eigenvalue: where a moment matrix is taken to end
_LARGEST_BASIS = 500
_SAME_POINT = 1e-3  # in the coordinates of the solve
_OPTIMAL = 1e-4  # a minimiser's distance from the bound, relative to that or to 1


@dataclass(frozen=True)
class Square:
    """The polynomial `constraint` * (`basis` @ `gram` @ `basis`), with a positive semidefinite `gram`."""

    constraint: Polynomial
    basis: Array
    gram: Array


@dataclass(frozen=True, repr=False)
class SumOfSquares:
    """The objective's distance from the bound, as `squares` plus a multiple of each equality.

    `multiples` has pairs (multiplier, equality). The identity holds up to the solver's accuracy, and where there are
    discrete variables, at their values.
    """

    squares: tuple[Square, ...]
    multiples: tuple[tuple[Polynomial, Polynomial], ...]

    def polynomial(self) -> Polynomial:
        terms = [part.constraint * (part.basis @ part.gram @ part.basis) for part in self.squares]
        return sum(terms[1:] + [factor * equality for factor, equality in self.multiples], terms[0])

    def __repr__(self) -> str:
        return f"SumOfSquares({len(self.squares)} Gram matrices, {len(self.multiples)} multiples of equalities)"


@dataclass(frozen=True)
class Readout:
    """A reader of moments, minimisers and squares. `frame` leads from the program's variables to those of `problem`."""

    problem: Problem
    frame: Frame
    outcome: Outcome

    @property
    def _relaxed(self) -> Relaxed:
        if type(self.outcome.relaxed) is not Relaxed or self.outcome.relaxed.problem.size != self.problem.size:
            raise InputError(f"{self.outcome.relaxation.name} works in other variables; use lasserre for this")
        return self.outcome.relaxed

    def _known(self) -> dict[tuple[int, ...], float]:
        relaxed, solution = self._relaxed, self.outcome.solution
        known = {tuple(filter(None, row)): value for row, value in zip(relaxed.monomials.tolist(), solution.moments)}
        matrix = solution.factor @ solution.factor.T
        for a, b in itertools.combinations_with_replacement(range(relaxed.program.order), 2):
            known[tuple(filter(None, (a, b)))] = matrix[a, b]
        if relaxed.problem.is_even and not relaxed.program.order:  # the odd ones are zero, and were left out
            known |= {atoms[:k] + atoms[k + 1 :]: 0.0 for atoms in list(known) for k in range(len(atoms))}
        return known

    def _means(self, rows: Polynomials, known: dict[tuple[int, ...], float]) -> Array:
        """Return each row's mean, or NaN for a row that needs a moment which the relaxation lacks."""
        moved = rows.substituted(self.frame.table())
        atoms = self._relaxed.problem.reduced(moved.atoms).tolist()
        moments = [known.get(tuple(filter(None, row)), np.nan) for row in atoms]
        return np.bincount(moved.owner, moved.value * moments, moved.count)

    def mean(self, polynomial: Polynomial) -> float:
        mean = float(self._means(rows_of(self.problem, polynomial), self._known())[0])
        if np.isnan(mean):
            raise InputError(f"{self.outcome.relaxation.name} lacks a moment of {polynomial}; use a higher order")
        return mean

    def moments(self) -> dict[tuple[int, ...], float]:
        known = self._known()
        monomials = sorted(known, key=lambda atoms: (len(atoms), atoms))
        table = np.array([(0,) * (1 + len(monomials[-1]) - len(atoms)) + atoms for atoms in monomials])
        means = self._means(Polynomials.monomials(table), known).tolist()
        powers = (tuple(np.bincount(row, minlength=self.problem.size + 1)[1:].tolist()) for row in table)
        return {exponents: mean for exponents, mean in zip(powers, means) if not np.isnan(mean)}

    def minimisers(self, bound: float, best: Array | None) -> list[Array]:
        """Return the distinct feasible points that meet `bound`, which is for the maximum of the objective."""
        inside = self.frame.applied(self.problem)
        starts = [*self._extracted(inside), *([] if best is None else [self.frame.inverse().outside(best)])]
        points: list[Array] = []
        for start in starts:
            search = PointSearch(inside)
            search.improve([start], Deadline(), searches=1)
            is_optimal = np.isfinite(bound) and bound - search.value <= _OPTIMAL * max(1.0, abs(bound))
            if is_optimal and all(np.abs(search.point - other).max() > _SAME_POINT for other in points):
                points.append(search.point)
        outside = [np.clip(self.frame.outside(point), self.problem.lower, self.problem.upper) for point in points]
        return sorted(outside, key=lambda point: point.round(3).tolist())

    def _extracted(self, inside: Problem) -> Iterator[Array]:
        """Yield the atoms of each flat truncation of the moment matrices."""
        relaxed, solution = self.outcome.relaxed, self.outcome.solution
        if type(relaxed) is not Relaxed:
            yield from relaxed.candidates(solution)
            return
        cliques = cliques_of(inside, getattr(self.outcome.relaxation, "sparse", False))
        for degree, rank in itertools.product(range(1, max(1, relaxed.monomials.shape[1] // 2) + 1), _RANKS):
            roots = []
            for clique in cliques:
                monomials = basis(inside, clique, degree)
                if len(monomials) > _LARGEST_BASIS:
                    return
                values, vectors = np.linalg.eigh(np.nan_to_num(relaxed.moment_matrix(solution, monomials)))
                kernel = vectors[:, values < rank * values[-1]]
                roots.append(common_roots(inside, clique, [(monomials, kernel @ kernel.T)]) if kernel.size else [])
            yield from consistent_points(inside.size, cliques, roots)

    def sum_of_squares(self) -> SumOfSquares:
        relaxed, solution = self._relaxed, self.outcome.solution
        program, weights = relaxed.program, solution.multipliers
        back = self.frame.inverse().table()

        def users(rows: Polynomials) -> Array:
            return polynomials_of(self.problem, rows.substituted(back))

        constraints = users(relaxed.table)
        one = constraints[:1]
        squares = [
            Square(
                constraints[block.tag],
                users(Polynomials.monomials(block.basis)),
                Blocks(start, 1, len(block.basis)).matrices(weights)[0],
            )
            for start, block in relaxed.blocks
        ]
        factors: dict[int, Polynomial] = {}
        for (tag, *atoms), row in relaxed.rows.items():
            if row > program.equalities:
                squares.append(Square(constraints[tag], one, np.array([[weights[row]]])))
            elif tag >= 0:  # the other rows only say that two unknowns are the same moment
                factors[tag] = users(Polynomials.of(1, [0], [[0, *atoms]], weights[row]))[0] + factors.get(tag, 0)
        if program.order:
            totals = (weights * program.doubling) @ program.matrix
            gram = -program.quadratic(totals[program.moments :])
            gram[0, 0] += self.outcome.bound - totals[0]
            squares.append(Square(one[0], users(Polynomials.monomials(np.arange(program.order))), gram))
        return SumOfSquares(tuple(squares), tuple((factor, constraints[tag]) for tag, factor in factors.items()))
