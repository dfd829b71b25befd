"""Strengthening by Christoffel-Darboux kernels: keep only where the moments suggest that the optimum lies.

The two heuristics of "Leveraging Christoffel-Darboux Kernels to Strengthen Moment-SOS Relaxations" can cut off the
optimum, so they give estimates. `splitting.py` has the sound form.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from nnverify.analyses.polynomial.relaxing import Outcome, bound_problem
from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.pop.moments import basis
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Constraints, Problem
from nnverify.pop.relaxations.base import Relaxation, require_count
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.proof.multipliers.program import Status
from nnverify.resources import Deadline
from nnverify.search.points.feasible import PointSearch, sampled_points

REGULARISATION = 1e-5
KERNEL = 1e-3  # smaller eigenvalues count as zero
CLOSE = 0.005  # the relative gap at which the iteration stops
_INTERIOR = 1e-7  # added to a level, so that its set has an interior
VARIANTS = ("iterative", "local", "split")


@dataclass(frozen=True)
class ChristoffelPolynomial:
    """The sum of p_i^2 / (e_i + regularisation) over the eigenvalues e_i of a moment matrix, outside its kernel."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, moments: Array) -> "ChristoffelPolynomial":
        values, vectors = np.linalg.eigh(moments)
        return cls(np.maximum(values, 0), vectors)

    @property
    def weights(self) -> Array:
        return np.where(self.values > KERNEL, 1 / (self.values + REGULARISATION), 0)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    def __call__(self, monomials: Array) -> float:
        return float(self.weights @ (monomials @ self.vectors) ** 2)

    def sublevel_set(self, problem: Problem, monomials: Array, level: float) -> Problem:
        """The problem where this is at most `level` and the kernel's polynomials are small."""
        count, size = len(monomials), problem.size
        if monomials.shape[1] == 1:
            forms = np.zeros((count, size + 1))
            forms[:, monomials[:, 0]] = self.vectors.T
            parts = Polynomials.monomials(1 + size + len(problem.forms) + np.arange(count))
            problem = replace(problem, forms=np.vstack([problem.forms, forms]))
        else:
            parts = Polynomials.of(
                count, np.arange(count).repeat(count), np.tile(monomials, (count, 1)), self.vectors.T.ravel()
            )
        squares = parts * parts
        rows = [level - (squares * self.weights).total(), REGULARISATION - squares[self.weights == 0]]
        return problem.with_constraints(Constraints("christoffel", Polynomials.stack(rows).merged()))


@dataclass(frozen=True)
class Christoffel:
    """Solve `relaxation`, then again on sublevel sets of the Christoffel polynomial of its moments.

    "iterative" (H1) shrinks the set by the fraction `epsilon`, up to `rounds` times. "local" (H2) takes for each
    variable the set through a local optimum, unless its level is above `threshold`. Both add an estimate to the
    bound. "split" bounds every side of `rounds` cuts, and so improves the bound itself.
    """

    relaxation: Relaxation = field(default_factory=Shor)
    variant: str = "iterative"
    epsilon: float = 0.1
    threshold: float = np.inf
    rounds: int = 15

    def __post_init__(self) -> None:
        require_count(self.rounds, "number of rounds", 1)
        if self.variant not in VARIANTS:
            raise InputError(f"unknown strengthening {self.variant!r}; choose from {', '.join(VARIANTS)}")
        if not isinstance(self.relaxation, Shor | Lasserre):
            raise InputError("Christoffel strengthening applies to shor and lasserre")
        if not (0 < self.epsilon < 1 and self.threshold > 1):
            raise InputError("epsilon must lie between 0 and 1, and the threshold above 1")

    def estimates(
        self, problem: Problem, first: Outcome, solver: str, deadline: Deadline, search: PointSearch
    ) -> list[float]:
        """The value after each round. `search` supplies local optima and receives the new points."""
        hierarchy = self.relaxation if isinstance(self.relaxation, Lasserre) else Lasserre(1)
        bases = [basis(problem, clique, hierarchy.order) for clique in hierarchy.cliques(problem)]
        last, values = first, []
        for _ in range(self.rounds if self.variant == "iterative" else 1):
            gap = last.solution.estimate - search.value
            if deadline.passed or (self.variant == "iterative" and gap <= CLOSE * (abs(search.value) or 1) < np.inf):
                break
            if self.variant == "local":
                problem = self._around(problem, first, search.point)
            else:
                for monomials in bases:
                    polynomial = ChristoffelPolynomial.of(_moment_matrix(last, monomials))
                    problem = polynomial.sublevel_set(problem, monomials, (1 - self.epsilon) * polynomial.mean)
            last = bound_problem(problem, self.relaxation, solver, deadline)
            if last.solution.status not in (Status.SOLVED, Status.INACCURATE):
                break
            values.append(last.solution.estimate)
            search.improve(sampled_points(problem, last.relaxed, last.solution, 1, 0), deadline, searches=1)
        return values

    def _around(self, problem: Problem, first: Outcome, point: Array) -> Problem:
        for k, value in enumerate(point):
            monomials = np.array([[0], [k + 1]])
            polynomial = ChristoffelPolynomial.of(_moment_matrix(first, monomials))
            if (level := polynomial(np.array([1.0, value]))) <= self.threshold:
                if abs(polynomial.vectors[:, 0] @ [1, value]) ** 2 > REGULARISATION and polynomial.weights[0] == 0:
                    continue  # the local optimum lies off the kernel's variety
                problem = polynomial.sublevel_set(problem, monomials, level + _INTERIOR)
        return problem


def _moment_matrix(outcome: Outcome, monomials: Array) -> Array:
    if monomials.shape[1] == 1:
        return outcome.relaxed.second_moments(outcome.solution, monomials[:, 0])
    products = np.concatenate(np.broadcast_arrays(monomials[:, None], monomials[None, :]), axis=2)
    return outcome.relaxed.moments_of(outcome.solution, products)
