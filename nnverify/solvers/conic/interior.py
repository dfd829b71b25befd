"""A primal-dual interior-point method: Nesterov-Todd scaling with Mehrotra's predictor and corrector.

`embedding.py` states the equations. G scales both sides to one diagonal matrix: G'PG = G^-1 Y G^-T = diag(d).
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.proof.conic.program import Program, Solution, Status
from nnverify.solvers.conic.cones import BlockCone, FormCone
from nnverify.solvers.conic.embedding import Embedding
from nnverify.solvers.conic.frontal import Frontal
from nnverify.solvers.pools import one_pool

_ITERATIONS = 120
_DIVERGED = 1e8
EIGENVALUE_FLOOR = 1e-3  # of a warm start
_COLD_START = 3.0  # times the identity
# Once the error is below `_NEAR`, an iteration stalls unless it takes the error below this share of the least.
_NEAR, _PROGRESS, _PATIENCE = 1e-3, 0.95, 7
_GOOD_ENOUGH, _ACCEPTABLE = 30, 100  # times the tolerance: to stop at the first stalls, and to count as solved
_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 5e-16, 20, 1e-6  # of the Newton matrix's diagonal
_THREADED_SYSTEM, _THREADED_CONE = 1200, 400  # orders from which threads pay
_TRUSTED_PREDICTOR = 0.05  # the product of its two steps
_CORRECTOR_ACCURACY = 0.1  # of the residual
_REFINEMENTS, _REFINEMENT_PROGRESS = 6, 0.7
_LONGEST_STEP = 2.0
_CAUTIOUS, _BOLD = 0.9, 0.99  # shares of the way to the boundary, after a short step and after a full one
_MULTIPLIERS, _MOMENTS = 0, 1  # the two sides, as places in an array


@dataclass(frozen=True)
class _Point:
    w: Array
    slacks: list[Array]
    duals: list[Array]


@dataclass(frozen=True)
class _Direction:
    change: _Point
    scaled_slacks: list[Array]
    scaled_duals: list[Array]


def solve_interior(
    program: Program, deadline: Deadline | None = None, start: Solution | None = None, tolerance: float = 1e-8
) -> Solution:
    """Solve a program by the interior-point method.

    `start` may lie on the boundary or outside; its eigenvalues are raised to a floor.
    """
    problem = Embedding(program)
    system = Frontal(problem.split, [cone.variables for cone in problem.cones], problem.coupling, problem.in_form)
    point = _cold_start(problem) if start is None else _warm_start(problem, start)
    best = point
    least = np.inf
    stalls = 0
    shift = _FIRST_SHIFT
    status = Status.INACCURATE
    with _threads(problem, system), np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS):
            step = _Step(problem, system, point)
            stalls = 0 if step.error < _PROGRESS * least or least > _NEAR else stalls + 1
            if step.error < least:
                best, least = point, step.error
            if least <= tolerance or stalls > _PATIENCE or (stalls > 1 and least < _GOOD_ENOUGH * tolerance):
                break
            if (verdict := step.divergence()) is not None:
                return problem.solution(verdict, point.w, point.duals, iteration)
            if deadline is not None and deadline.passed:
                status = Status.OUT_OF_TIME
                break
            try:
                shift = step.factorise(shift)
                point = step.advance(tolerance)
            except np.linalg.LinAlgError:
                break
    if least <= _ACCEPTABLE * tolerance:
        status = Status.SOLVED
    return problem.solution(status, best.w, best.duals, iteration)


def _threads(problem: Embedding, system: Frontal) -> AbstractContextManager[None]:
    """Give the cores to the busier library: SciPy factorises the Newton matrix, and NumPy handles the cones."""
    order = max((cone.offset.shape[1] for cone in problem.cones), default=0)
    if system.largest > max(_THREADED_SYSTEM, 3 * order):
        return one_pool("scipy")
    return one_pool() if order > _THREADED_CONE else one_thread()


def _sides(cone: BlockCone | FormCone) -> tuple[int, int]:
    """Return the side, moments or multipliers, of the cone's slack and that of its dual."""
    return (_MOMENTS, _MULTIPLIERS) if cone.moment_side else (_MULTIPLIERS, _MOMENTS)


def _cold_start(problem: Embedding) -> _Point:
    slacks, duals = [], []
    for cone in problem.cones:
        identity = np.broadcast_to(np.eye(cone.offset.shape[1]), cone.offset.shape)
        size = np.sqrt(np.square(cone.offset).sum(axis=(1, 2), keepdims=True) / identity.shape[1])
        slacks.append(identity * _COLD_START * np.maximum(1, size))
        duals.append(identity * _COLD_START)
    return _Point(np.zeros(problem.size), slacks, duals)


def _warm_start(problem: Embedding, start: Solution) -> _Point:
    def floored(matrices: Array) -> Array:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * np.maximum(values, EIGENVALUE_FLOOR)[:, None, :]) @ vectors.mT

    w, duals = problem.point(start)
    return _Point(w, [floored(cone.offset + cone.apply(w)) for cone in problem.cones], list(map(floored, duals)))


def _scaling(slack: Array, dual: Array) -> tuple[Array, Array]:
    """Return the Nesterov-Todd scaling G and the diagonal d."""
    if slack.shape[1] == 1:
        return np.sqrt(np.sqrt(dual / slack)), np.sqrt(dual * slack)[:, 0]
    dual_root = np.linalg.cholesky(dual)
    product = dual_root.mT @ np.linalg.cholesky(slack)
    squares, vectors = np.linalg.eigh(product @ product.mT)
    return (dual_root @ vectors) / np.sqrt(np.sqrt(squares))[:, None, :], np.sqrt(squares)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _longest_step(diagonal: Array, change: Array) -> float:
    root = diagonal**-0.5
    relative = change * root[:, :, None] * root[:, None, :]
    # Only blocks whose norm exceeds the worst diagonal entry can hold the least eigenvalue.
    floor = min(float(np.diagonal(relative, axis1=1, axis2=2).min()), -1 / _LONGEST_STEP)
    relative = relative[np.square(relative).sum(axis=(1, 2)) > np.square(floor)]
    return -1 / min(floor, float(np.linalg.eigvalsh(relative).min(initial=0)))


class _Step:
    """One iteration, from its residuals to the next point."""

    def __init__(self, problem: Embedding, system: Frontal, point: _Point) -> None:
        self.problem = problem
        self.system = system
        self.point = point
        self.gaps = [cone.offset + cone.apply(point.w) - slack for cone, slack in zip(problem.cones, point.slacks)]
        self.residual = problem.adjoint(point.duals) + problem.skew(point.w) + problem.linear
        self.value, self.bound = problem.values(point.w, point.duals)
        self.product = sum(float(np.vdot(slack, dual)) for slack, dual in zip(point.slacks, point.duals))
        self.degree = max(1, sum(slack.shape[0] * slack.shape[1] for slack in point.slacks))
        squares = [float(part @ part) for part in np.split(self.residual, [problem.split])]
        sizes = [1 + float(part @ part) for part in np.split(problem.linear, [problem.split])]
        for cone, gap in zip(problem.cones, self.gaps):
            side = _sides(cone)[0]
            squares[side] += float(np.vdot(gap, gap))
            sizes[side] += float(np.vdot(cone.offset, cone.offset))
        self.infeasibility = np.sqrt(squares)
        self.sizes = np.sqrt(sizes)
        gap = max(abs(self.bound - self.value), self.product) / (1 + abs(self.value) + abs(self.bound))
        self.error = float(np.nan_to_num(max(gap, *self.infeasibility / self.sizes), nan=np.inf))

    def divergence(self) -> Status | None:
        """Return the status if the iterates diverge.

        A side that grows without limit while it stays feasible is a ray, which shows that the other side is empty.
        """
        room = _DIVERGED * (self.sizes + self.infeasibility)
        if -self.bound > room[_MULTIPLIERS]:
            return Status.INFEASIBLE
        return Status.UNBOUNDED if self.value > room[_MOMENTS] else None

    def factorise(self, shift: float) -> float:
        """Factorise the Newton matrix, and return the regularisation that was needed."""
        pairs = [_scaling(slack, dual) for slack, dual in zip(self.point.slacks, self.point.duals)]
        self.roots = [root for root, _ in pairs]
        self.diagonals = [diagonal for _, diagonal in pairs]
        if not all(np.isfinite(root).all() for root in self.roots):
            raise np.linalg.LinAlgError("the scaling broke down")

        def parts() -> Iterator[tuple[int, slice, Array]]:
            for k, (cone, root) in enumerate(zip(self.problem.cones, self.roots)):
                for span, matrices in cone.newton_parts(root @ root.mT):
                    yield k, span, matrices if cone.moment_side else np.negative(matrices, out=matrices)

        while True:
            try:
                self.system.factorise(parts(), shift)
                return shift
            except np.linalg.LinAlgError:
                shift *= _SHIFT_GROWTH
                if shift > _LARGEST_SHIFT:
                    raise

    def advance(self, tolerance: float) -> _Point:
        current = [diagonal[:, :, None] * np.eye(diagonal.shape[1]) for diagonal in self.diagonals]
        self.scaled_gaps = [root.mT @ gap @ root for root, gap in zip(self.roots, self.gaps)]
        predictor = self._direction([-matrix for matrix in current], np.inf)
        accuracy = _CORRECTOR_ACCURACY * max(float(np.linalg.norm(self.residual)), tolerance)
        corrector = self._direction(self._corrected_targets(current, predictor), accuracy)
        steps = self._longest_steps(corrector)
        share = _CAUTIOUS + (_BOLD - _CAUTIOUS) * min(1, *steps)
        return self._moved(corrector.change, np.minimum(steps * share, 1))

    def _corrected_targets(self, current: list[Array], predictor: _Direction) -> list[Array]:
        """Return the corrector's targets on the central path. They lie further along it after a good predictor."""
        steps = np.minimum(self._longest_steps(predictor), 1)
        changes = list(zip(predictor.scaled_slacks, predictor.scaled_duals))
        predicted = 0.0
        for cone, matrix, (slack, dual) in zip(self.problem.cones, current, changes):
            slack_side, dual_side = _sides(cone)
            predicted += float(np.vdot(matrix + steps[slack_side] * slack, matrix + steps[dual_side] * dual))
        centring = min(1.0, max(predicted / self.product, 0.0)) ** max(1.0, 3 * steps.min() ** 2)
        trust = min(1.0, steps.prod() / _TRUSTED_PREDICTOR)  # after a tiny step, its second-order term misleads
        targets = []
        for d, matrix, (slack, dual) in zip(self.diagonals, current, changes):
            wanted = centring * self.product / self.degree * np.eye(d.shape[1]) - trust * _symmetric(slack @ dual)
            targets.append(2 * wanted / (d[:, :, None] + d[:, None, :]) - matrix)
        return targets

    def _direction(self, targets: list[Array], accuracy: float) -> _Direction:
        """Solve the Newton equations with scaled slack change + scaled dual change = target."""
        problem, roots = self.problem, self.roots
        w = np.zeros(problem.size)
        slacks = self.gaps
        scaled_slacks = self.scaled_gaps
        best, least = None, np.inf
        for refinement in range(_REFINEMENTS):
            scaled_duals = [target - slack for target, slack in zip(targets, scaled_slacks)]
            duals = [_symmetric(root @ dual @ root.mT) for root, dual in zip(roots, scaled_duals)]
            defect = self.residual + problem.adjoint(duals) + problem.skew(w)
            if refinement:
                size = float(np.linalg.norm(defect))
                if best is None or size < least:
                    best = _Direction(_Point(w, slacks, duals), scaled_slacks, scaled_duals)
                if not accuracy < size < _REFINEMENT_PROGRESS * least:
                    break
                least = size
            defect[problem.split :] *= -1
            w = w + self.system.solve(defect)
            slacks = [gap + cone.apply(w) for cone, gap in zip(problem.cones, self.gaps)]
            scaled_slacks = [root.mT @ slack @ root for root, slack in zip(roots, slacks)]
        if best is None or not np.isfinite(best.change.w).all():
            raise np.linalg.LinAlgError("the Newton system broke down")
        return best

    def _longest_steps(self, direction: _Direction) -> Array:
        """Return for each side the longest step that stays in the cones."""
        steps = np.full(2, _LONGEST_STEP)
        for k, (cone, diagonal) in enumerate(zip(self.problem.cones, self.diagonals)):
            slack_side, dual_side = _sides(cone)
            steps[slack_side] = min(steps[slack_side], _longest_step(diagonal, direction.scaled_slacks[k]))
            steps[dual_side] = min(steps[dual_side], _longest_step(diagonal, direction.scaled_duals[k]))
        return steps

    def _moved(self, change: _Point, steps: Array) -> _Point:
        point = self.point
        slacks, duals = [], []
        for k, cone in enumerate(self.problem.cones):
            slack_side, dual_side = _sides(cone)
            slacks.append(point.slacks[k] + steps[slack_side] * change.slacks[k])
            duals.append(point.duals[k] + steps[dual_side] * change.duals[k])
        lengths = np.where(np.arange(self.problem.size) < self.problem.split, steps[_MOMENTS], steps[_MULTIPLIERS])
        return _Point(point.w + lengths * change.w, slacks, duals)
