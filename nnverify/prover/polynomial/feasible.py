"""Feasible points, by rounding moments and local search. They show how far a bound may be from the optimum."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.pop.moments import Relaxed
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, CONTINUOUS, RANGES, SIGN, Problem
from nnverify.pop.sparsity import cliques_of
from nnverify.proof.conic.program import Solution, factor_of
from nnverify.prover.polynomial.descent import TOLERANCE, by_penalties, by_slsqp

_LARGEST_SLSQP = 150  # variables: its dense matrices cost the cube of this
_LARGEST_JOINT_SAMPLE = 30  # variables
_LEAST_VARIANCE = 1e-6  # relative
_FLIPS, _FLIPS_PER_VARIABLE, _FEWEST_FLIPS, _MOST_FLIPS = 60, 3, 20, 1500
_SHORTEST_TABU, _VARIABLES_PER_TABU_STEP = 3, 10
_PRICE_RISE, _PRICE_FALL = 1.1, 0.95


def sampled_points(problem: Problem, relaxed: Relaxed, solution: Solution, count: int, seed: int) -> Array:
    """Return the mean, then Gaussian samples with the solution's second moments, drawn a clique at a time."""
    if relaxed.program.order:
        factor = np.nan_to_num(solution.factor[: problem.size + 1])
        mean = factor[0] / max(factor[0] @ factor[0], 1e-300)
        steps = np.random.default_rng(seed).standard_normal((count, len(mean)))
        steps[0] = 0
        return (mean + steps - np.outer(steps @ factor[0], mean)) @ factor[1:].T
    noise = np.random.default_rng(seed).standard_normal((problem.size + 1, count))
    noise[:, 0] = 0
    points = np.ones((problem.size + 1, count))
    known = np.arange(problem.size + 1) == 0
    for clique in cliques_of(problem, sparse=problem.size > _LARGEST_JOINT_SAMPLE):
        atoms = np.array([0, *clique])
        moments = np.nan_to_num(relaxed.second_moments(solution, atoms))
        old = known[atoms]
        regression = moments[~old][:, old] @ np.linalg.pinv(moments[old][:, old], _LEAST_VARIANCE, hermitian=True)
        spread = factor_of(moments[~old][:, ~old] - regression @ moments[old][:, ~old])
        points[atoms[~old]] = regression @ points[atoms[old]] + spread @ noise[atoms[~old]]
        known[atoms] = True
    return points[1:].T


def _normalised(rows: Polynomials) -> Polynomials:
    """Scale each row to a largest coefficient of 1."""
    sizes = np.zeros(rows.count)
    np.maximum.at(sizes, rows.owner, np.abs(rows.value))
    return rows * (1 / np.where(sizes > 1e-300, sizes, 1))


class PointSearch:
    """A local search that keeps the best feasible point that it has seen."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.value = -np.inf
        self.point = np.zeros(0)
        # The ranges hold by clipping, so the local solvers get them as bounds.
        plain = replace(problem, constraints=tuple(group for group in problem.constraints if group.name != RANGES))
        plain = plain if problem.repair else plain.expanded()
        parts = (plain.objective, plain.stacked(equality=True), plain.stacked(equality=False))
        self.goal, *constraints = (part.with_atoms(plain.reduced(part.atoms)) for part in parts)
        self.equal, self.signed = map(_normalised, constraints)
        self.free = problem.kinds == CONTINUOUS

    def rounded(self, point: Array) -> Array:
        problem = self.problem
        if problem.repair:
            return problem.repair(point)
        point = np.where(problem.kinds == SIGN, np.where(point < 0, -1, 1), point)
        point = np.where(problem.kinds == BINARY, np.round(point), point)
        return np.clip(point, problem.lower, problem.upper)

    def violation(self, point: Array) -> float:
        atoms = self.problem.atoms_at(point)
        return float(max(np.abs(self.equal(atoms)).max(initial=0), -self.signed(atoms).min(initial=0)))

    def offer(self, point: Array) -> float:
        """Keep the point if it is feasible and the best so far. Return the objective there."""
        value = float(self.goal(self.problem.atoms_at(point))[0])
        if self.value < value < np.inf and self.violation(point) <= TOLERANCE:
            self.value, self.point = value, point.copy()
        return value

    def improve(self, starts: Iterable[Array], deadline: Deadline, searches: int = 4) -> None:
        """Round all starts, and search on from the first and the most promising."""
        with np.errstate(all="ignore"):
            points = [self.rounded(start) for start in starts]
            values = np.array([self.offer(point) for point in points])
            if self.problem.repair or not points or np.any(self.problem.lower > self.problem.upper):
                return
            for k in [0, *(1 + np.argsort(-values[1:]))][:searches]:
                point = points[k] if self.free.all() else self._flipped(points[k], deadline)
                if self.free.any() and not (deadline.passed and len(self.point)):
                    self.offer(self._descended(point))

    def _flipped(self, point: Array, deadline: Deadline) -> Array:
        """Run a tabu search on the discrete variables. The penalty on violations rises while there are any."""
        size = self.problem.size
        best = (-np.inf, point)
        point = point.copy()
        price = 2 * np.abs(self.goal.jacobian(self.problem.atoms_at(point)).data).max(initial=1)
        free_from = np.where(self.free, np.inf, 0)
        random = np.random.default_rng(0)
        for step in range(min(_FLIPS + _FLIPS_PER_VARIABLE * size, _MOST_FLIPS)):
            atoms = self.problem.atoms_at(point)
            change = np.where(self.problem.kinds == SIGN, -2 * point, 1 - 2 * point)
            gains = self.goal.jacobian(atoms).toarray()[0, 1:] * change
            for rows, cost in ((self.equal, np.abs), (self.signed, lambda values: np.maximum(-values, 0))):
                if rows.count:
                    slopes = rows.jacobian(atoms)[:, 1:].tocoo()
                    before = rows(atoms)[slopes.row]
                    gains -= price * np.bincount(
                        slopes.col, cost(before + slopes.data * change[slopes.col]) - cost(before), size
                    )
            k = int(np.argmax(np.where(free_from <= step, gains, -np.inf)))
            if free_from[k] <= step:
                point[k] += change[k]
                free_from[k] = step + 1 + random.integers(1, _SHORTEST_TABU + size // _VARIABLES_PER_TABU_STEP)
            value = self.offer(point)
            violation = self.violation(point)
            best = max(best, (value - price * violation, point.copy()), key=lambda pair: pair[0])
            price *= _PRICE_RISE if violation > TOLERANCE else _PRICE_FALL
            if deadline.passed and step > _FEWEST_FLIPS:
                break
        return best[1]

    def _descended(self, start: Array) -> Array:
        """Return a local optimum in the continuous variables."""
        problem = self.problem
        bounds = np.column_stack([np.where(self.free, end, start) for end in (problem.lower, problem.upper)])
        goal = self.goal * (1 / (np.abs(self.goal.value).max(initial=0) or 1))
        if problem.size <= _LARGEST_SLSQP:
            point = self.rounded(by_slsqp(goal, self.equal, self.signed, bounds, start))
            if self.equal.count < 2 or self.violation(point) <= TOLERANCE:
                return point
        return self.rounded(by_penalties(goal, self.equal, self.signed, bounds, start))
