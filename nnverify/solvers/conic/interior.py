"""A primal-dual interior-point method: Nesterov-Todd scaling with Mehrotra's predictor and corrector.

`embedding.py` states the equations. G scales both sides to one diagonal matrix: G'PG = G^-1 Y G^-T = diag(d).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.multipliers.program import Program, Solution, Status
from nnverify.resources import Deadline, one_pool, one_thread
from nnverify.solvers.conic.embedding import Embedding
from nnverify.solvers.conic.frontal import Frontal

_ITERATIONS = 120
_PATIENCE = 7
_DIVERGED = 1e8
EIGENVALUE_FLOOR = 1e-3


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
    """`start` may lie on the boundary or outside; its eigenvalues are raised to a floor."""
    problem = Embedding(program)
    system = Frontal(problem.split, [cone.variables for cone in problem.cones], problem.coupling, problem.in_form)
    point = _cold_start(problem) if start is None else _warm_start(problem, start)
    best = point
    least = np.inf
    since = 0
    shift = 5e-16
    status = Status.INACCURATE
    order = max((cone.offset.shape[1] for cone in problem.cones), default=0)
    # The Newton matrix is factorised by SciPy and the cones are handled by NumPy; the busier one gets the cores.
    threads = (
        one_pool("scipy") if system.largest > max(1200, 3 * order) else one_pool() if order > 400 else one_thread()
    )
    with threads, np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS):
            step = _Step(problem, system, point)
            since = 0 if step.error < 0.95 * least or least > 1e-3 else since + 1
            if step.error < least:
                best, least = point, step.error
            if least <= tolerance or since > _PATIENCE or (since > 1 and least < 30 * tolerance):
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
    return problem.solution(Status.SOLVED if least <= 100 * tolerance else status, best.w, best.duals, iteration)


def _cold_start(problem: Embedding) -> _Point:
    slacks, duals = [], []
    for cone in problem.cones:
        identity = np.broadcast_to(np.eye(cone.offset.shape[1]), cone.offset.shape)
        size = np.sqrt(np.square(cone.offset).sum(axis=(1, 2), keepdims=True) / identity.shape[1])
        slacks.append(identity * 3 * np.maximum(1, size))
        duals.append(identity * 3.0)
    return _Point(np.zeros(problem.size), slacks, duals)


def _warm_start(problem: Embedding, start: Solution) -> _Point:
    def floored(matrices: Array) -> Array:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * np.maximum(values, EIGENVALUE_FLOOR)[:, None, :]) @ vectors.mT

    w, duals = problem.point(start)
    return _Point(w, [floored(cone.offset + cone.apply(w)) for cone in problem.cones], list(map(floored, duals)))


def _scaling(slack: Array, dual: Array) -> tuple[Array, Array]:
    """G and d."""
    if slack.shape[1] == 1:
        return (dual / slack) ** 0.25, np.sqrt(dual * slack)[:, 0]
    dual_root = np.linalg.cholesky(dual)
    product = dual_root.mT @ np.linalg.cholesky(slack)
    squares, vectors = np.linalg.eigh(product @ product.mT)
    return (dual_root @ vectors) / squares[:, None, :] ** 0.25, np.sqrt(squares)


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _longest_step(diagonal: Array, change: Array) -> float:
    root = diagonal**-0.5
    relative = change * root[:, :, None] * root[:, None, :]
    # Only blocks whose norm exceeds the worst diagonal entry can hold the least eigenvalue.
    floor = min(float(np.diagonal(relative, axis1=1, axis2=2).min()), -0.5)
    relative = relative[np.square(relative).sum(axis=(1, 2)) > floor**2]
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
            squares[cone.moment_side] += float(np.vdot(gap, gap))
            sizes[cone.moment_side] += float(np.vdot(cone.offset, cone.offset))
        self.infeasibility = np.sqrt(squares)
        self.sizes = np.sqrt(sizes)  # multiplier side, moment side
        gap = max(abs(self.bound - self.value), self.product) / (1 + abs(self.value) + abs(self.bound))
        self.error = float(np.nan_to_num(max(gap, *self.infeasibility / self.sizes), nan=np.inf))

    def divergence(self) -> Status | None:
        """A side that runs off while it stays feasible is a ray, which shows that the other side is empty."""
        room = _DIVERGED * (self.sizes + self.infeasibility)
        return Status.INFEASIBLE if -self.bound > room[0] else Status.UNBOUNDED if self.value > room[1] else None

    def factorise(self, shift: float) -> float:
        """Returns the regularisation that was needed."""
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
                shift *= 20
                if shift > 1e-6:
                    raise

    def advance(self, tolerance: float) -> _Point:
        eyes = [np.eye(diagonal.shape[1]) for diagonal in self.diagonals]
        current = [diagonal[:, :, None] * eye for diagonal, eye in zip(self.diagonals, eyes)]
        self.scaled_gaps = [root.mT @ gap @ root for root, gap in zip(self.roots, self.gaps)]
        predictor = self._direction([-matrix for matrix in current], np.inf)
        steps = np.minimum(self._longest_steps(predictor), 1)
        predicted = sum(
            float(np.vdot(matrix + steps[int(cone.moment_side)] * slack, matrix + steps[1 - cone.moment_side] * dual))
            for cone, matrix, slack, dual in zip(
                self.problem.cones, current, predictor.scaled_slacks, predictor.scaled_duals
            )
        )
        centring = min(1.0, max(predicted / self.product, 0.0)) ** max(1.0, 3 * steps.min() ** 2)
        trust = min(1.0, 20 * steps.prod())  # after a tiny predictor step, its second-order term misleads
        targets = [
            2
            * (centring * self.product / self.degree * eye - trust * _symmetric(slack @ dual))
            / (d[:, :, None] + d[:, None, :])
            - matrix
            for eye, d, matrix, slack, dual in zip(
                eyes, self.diagonals, current, predictor.scaled_slacks, predictor.scaled_duals
            )
        ]
        corrector = self._direction(targets, 0.1 * max(float(np.linalg.norm(self.residual)), tolerance))
        steps = self._longest_steps(corrector)
        return self._moved(corrector.change, np.minimum(steps * (0.9 + 0.09 * min(1, *steps)), 1))

    def _direction(self, targets: list[Array], accuracy: float) -> _Direction:
        """Solve the Newton equations with scaled slack change + scaled dual change = target."""
        problem, roots = self.problem, self.roots
        w = np.zeros(problem.size)
        slacks = self.gaps
        scaled_slacks = self.scaled_gaps
        best, least = None, np.inf
        for refinement in range(6):
            scaled_duals = [target - slack for target, slack in zip(targets, scaled_slacks)]
            duals = [_symmetric(root @ dual @ root.mT) for root, dual in zip(roots, scaled_duals)]
            defect = self.residual + problem.adjoint(duals) + problem.skew(w)
            if refinement:
                size = float(np.linalg.norm(defect))
                if best is None or size < least:
                    best = _Direction(_Point(w, slacks, duals), scaled_slacks, scaled_duals)
                if not accuracy < size < 0.7 * least:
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
        steps = np.full(2, 2.0)
        for cone, diagonal, slack, dual in zip(
            self.problem.cones, self.diagonals, direction.scaled_slacks, direction.scaled_duals
        ):
            side = int(cone.moment_side)
            steps[side] = min(steps[side], _longest_step(diagonal, slack))
            steps[1 - side] = min(steps[1 - side], _longest_step(diagonal, dual))
        return steps

    def _moved(self, change: _Point, steps: Array) -> _Point:
        point = self.point
        sides = [int(cone.moment_side) for cone in self.problem.cones]
        lengths = np.where(np.arange(self.problem.size) < self.problem.split, steps[1], steps[0])
        return _Point(
            point.w + lengths * change.w,
            [slack + steps[side] * move for side, slack, move in zip(sides, point.slacks, change.slacks)],
            [dual + steps[1 - side] * move for side, dual, move in zip(sides, point.duals, change.duals)],
        )
