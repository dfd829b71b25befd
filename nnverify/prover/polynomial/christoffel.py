"""Strengthening by Christoffel-Darboux kernels: keep only where the moments suggest that the optimum lies.

The two heuristics of "Leveraging Christoffel-Darboux Kernels to Strengthen Moment-SOS Relaxations" can cut off the
optimum, so they give estimates. `splitting.py` has the sound form.
"""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.pop.moments import basis
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Constraints, Problem
from nnverify.pop.relaxations.base import Relaxation, require_count
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.sparsity import cliques_of
from nnverify.proof.conic.program import Status
from nnverify.prover.polynomial.feasible import PointSearch, sampled_points
from nnverify.prover.polynomial.relaxing import Outcome, bound_problem

_REGULARISATION = {"iterative": 1e-5, "local": 1e-3}  # the paper's
KERNEL = 1e-3  # smaller eigenvalues count as zero
CLOSE = 0.005  # the relative gap at which the iteration stops
_INTERIOR = 1e-7  # added to a level, so that its set has an interior
VARIANTS = ("iterative", "local", "split")


@dataclass(frozen=True)
class ChristoffelPolynomial:
    """The sum of p_i^2 / (e_i + regularisation) over the eigenvalues e_i of a moment matrix, outside its kernel."""

    values: Array
    vectors: Array
    regularisation: float

    @classmethod
    def of(cls, moments: Array, regularisation: float) -> "ChristoffelPolynomial":
        values, vectors = np.linalg.eigh(moments)
        return cls(np.maximum(values, 0), vectors, regularisation)

    @property
    def weights(self) -> Array:
        return np.where(self.values > KERNEL, 1 / (self.values + self.regularisation), 0)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    def __call__(self, monomials: Array) -> float:
        return float(self.weights @ (monomials @ self.vectors) ** 2)

    def sublevel_set(self, problem: Problem, monomials: Array, level: float) -> Problem:
        """Return the problem where this is at most `level` and the kernel's polynomials are small."""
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
        rows = [level - (squares * self.weights).total(), self.regularisation - squares[self.weights == 0]]
        return problem.with_constraints(Constraints("christoffel", Polynomials.stack(rows).merged()))


@dataclass(frozen=True)
class Christoffel:
    """Solve `relaxation`, then again on sublevel sets of the Christoffel polynomial of its moments.

    "iterative" (H1) shrinks the set by the fraction `epsilon`, up to `rounds` times. "local" (H2) takes for each
    variable the set through a local optimum, unless its level is above `threshold`. Both add an estimate to the
    bound. "split" bounds every side of `rounds` cuts, and so improves the bound itself.

    `regularisation` is added to the eigenvalues: by default 1e-5 for H1, and 1e-3 for H2. `kernel_degree` lets H1 use a
    moment matrix of lower degree than the relaxation's order.
    """

    relaxation: Relaxation = field(default_factory=Shor)
    variant: str = "iterative"
    epsilon: float = 0.1
    threshold: float = np.inf
    rounds: int = 15
    regularisation: float | None = None
    kernel_degree: int | None = None

    def __post_init__(self) -> None:
        require_count(self.rounds, "number of rounds", 1)
        if self.variant not in VARIANTS:
            raise InputError(f"unknown strengthening {self.variant!r}; choose from {', '.join(VARIANTS)}")
        if not isinstance(self.relaxation, Shor | Lasserre):
            raise InputError("Christoffel strengthening applies to shor and lasserre")
        if not (0 < self.epsilon < 1 and self.threshold > 1):
            raise InputError("epsilon must lie between 0 and 1, and the threshold above 1")
        if self.regularisation is not None and not 0 < self.regularisation < np.inf:
            raise InputError(f"the regularisation must be a positive number, not {self.regularisation}")
        if self.kernel_degree not in (None, *range(1, self._hierarchy.order + 1)):
            raise InputError(f"the kernel's degree must be from 1 to the order, {self._hierarchy.order}")

    @property
    def _hierarchy(self) -> Lasserre:
        return self.relaxation if isinstance(self.relaxation, Lasserre) else Lasserre(1)

    def _polynomial(self, outcome: Outcome, monomials: Array) -> ChristoffelPolynomial:
        moments = outcome.relaxed.moment_matrix(outcome.solution, monomials)
        return ChristoffelPolynomial.of(moments, self.regularisation or _REGULARISATION[self.variant])

    def estimates(
        self, problem: Problem, first: Outcome, solver: str, deadline: Deadline, search: PointSearch
    ) -> list[float]:
        """Return the value after each round. `search` supplies local optima and receives the new points."""
        degree = self.kernel_degree or self._hierarchy.order
        bases = [basis(problem, clique, degree) for clique in cliques_of(problem, self._hierarchy.sparse)]
        last, values = first, []
        for _ in range(self.rounds if self.variant == "iterative" else 1):
            gap = last.solution.estimate - search.value
            if deadline.passed or (self.variant == "iterative" and gap <= CLOSE * (abs(search.value) or 1) < np.inf):
                break
            if self.variant == "local":
                problem = self._around(problem, first, search.point)
            else:
                for monomials in bases:
                    polynomial = self._polynomial(last, monomials)
                    problem = polynomial.sublevel_set(problem, monomials, (1 - self.epsilon) * polynomial.mean)
            last = bound_problem(problem, self.relaxation, solver, deadline)
            if last.solution.status not in (Status.SOLVED, Status.INACCURATE):
                break
            values.append(last.solution.estimate)
            search.improve(sampled_points(problem, last.relaxed, last.solution, 1, 0), deadline, searches=1)
        if self.variant == "iterative":  # a round that has passed a feasible value has cut off the optimum
            return list(itertools.takewhile(lambda value: value >= search.value, values))
        return values

    def _around(self, problem: Problem, first: Outcome, point: Array) -> Problem:
        for k, value in enumerate(point):
            monomials = np.array([[0], [k + 1]])
            polynomial = self._polynomial(first, monomials)
            if (level := polynomial(np.array([1.0, value]))) <= self.threshold:
                if (
                    abs(polynomial.vectors[:, 0] @ [1, value]) ** 2 > polynomial.regularisation
                    and polynomial.weights[0] == 0
                ):
                    continue  # the local optimum lies off the kernel's variety
                problem = polynomial.sublevel_set(problem, monomials, level + _INTERIOR)
        return problem
