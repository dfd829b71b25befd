"""The Burer-Monteiro method: an augmented Lagrangian on X = U U', for large programs whose other blocks are small.

Primal. Maximise the objective's row over U of shape (order, rank), subject to the program's scalar rows.
Dual. One multiplier per scalar row, as `proof/conic/duality.py` takes them.

Rows that bound a sum of squares are met exactly, by keeping those rows of U on a sphere; one more coordinate
turns a ball into a sphere. The other rows are penalised.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.proof.conic.program import Program, Solution, Status
from nnverify.solvers.conic.block_penalty import BlockPenalty
from nnverify.solvers.conic.embedding import row_sizes
from nnverify.solvers.conic.lbfgs import minimise

_REAL = np.float32
_ROUNDS = 30
_TOP_PENALTY, _LAST_PENALTY = 40.0, 2.0  # rows are scaled to length 1
_PENALTY_GROWTH = 1.5
_RANKS, _RANK_STEP, _ROOT_PER_RANK = (12, 32), 8, 3  # the rank grows with the root of the number of rows
_STEPS_PER_ROUND = (15, 50)  # the fewest and the most
_LAST_ROUNDS, _LAST_ACCURACY = 6, 40  # the last rounds aim at the tolerance divided by this
_MEMORY = 5
_FREE_START, _SLACK_START, _LEAST_SLACK = 0.1, 0.3, 1e-2  # relative to a sphere's radius
_EVEN_STIFFNESS, _LEAST_STIFFNESS = 0.3, 1e-12  # added to each group's: a share of the mean, and a floor
_MOST_RUNS = 8
_LEAST_SIZE = 1e-30
_LARGEST_BLOCK = 10
_BLOCK_PATIENCE, _BLOCK_STIFFNESS = 4, 10  # times the steps of a round and the penalties, where there are blocks


@dataclass(frozen=True)
class _Spheres:
    """The rows that bound a sum of squares.

    Row `rows[g]` says: coefficient * (sum of X_ii over the group - radius^2) is zero, or not negative.
    """

    rows: Array
    coefficient: Array
    radius: Array
    group: Array  # per row of X; -1 if it is in none

    @classmethod
    def of(cls, program: Program) -> "_Spheres":
        matrix, first_pair = program.matrix, program.moments
        plain = np.equal(*program.pairs.T) & (program.pairs[:, 0] < program.order)
        other = np.concatenate([[0.0], np.ones(first_pair - 1), np.where(plain, 0.0, 1.0)])
        group = np.full(program.order, -1)
        found = list[tuple[int, float, float]]()
        for row in np.flatnonzero(abs(matrix[: program.scalar_rows]) @ other == 0).tolist():
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            columns, values = matrix.indices[span], matrix.data[span]
            if row and len(columns) > 1 and columns[0] == 0 and values[0] * values[1] < 0:
                members = program.pairs[columns[1:] - first_pair, 0]
                convex = row <= program.equalities or values[1] < 0
                if convex and (values[1:] == values[1]).all() and (group[members] < 0).all():
                    group[members] = len(found)
                    found.append((row, values[1], np.sqrt(-values[0] / values[1])))
        rows, coefficient, radius = np.array(found).T
        return cls(rows.astype(int), coefficient, radius, group)


def _dense_parts(forms: Array) -> list[tuple[slice, slice, Array]]:
    """Return runs of forms that use the same range of variables, so that products skip the zeros."""
    used = forms[:, 1:] != 0
    if not used.size:
        return []
    first = used.argmax(axis=1) + 1
    last = forms.shape[1] - used[:, ::-1].argmax(axis=1)
    edges = [0, *(np.flatnonzero((first[1:] >= last[:-1]) | (last[1:] <= first[:-1])) + 1), len(forms)]
    if len(edges) - 1 > _MOST_RUNS:
        edges = [0, len(forms)]
    spans = [(slice(a, b), slice(first[a:b].min(), last[a:b].max())) for a, b in itertools.pairwise(edges)]
    return [(rows, columns, np.ascontiguousarray(forms[rows, columns], _REAL)) for rows, columns in spans]


class _Lagrangian:
    def __init__(self, program: Program, rank: int) -> None:
        self.program = program
        self.rank = rank
        self.spheres = _Spheres.of(program)
        self.rows = np.setdiff1d(np.arange(program.scalar_rows), self.spheres.rows)  # the objective first
        self.scale = 1 / row_sizes(program)[self.rows]
        self.scale[0] *= np.sqrt(program.order)
        matrix = sparse.diags_array(self.scale) @ program.matrix[self.rows]
        used = np.unique(matrix[:, program.moments :].indices)
        self.on_moments = matrix[:, : program.moments]
        self.blocks = BlockPenalty(program)
        self.split = program.order * rank + len(self.spheres.rows)  # a point has U and the slacks, then the moments
        self.table = matrix[:, used + program.moments]
        self.transposed = sparse.csr_array(self.table.T)
        self.first, self.second = program.pairs[used].T.copy()
        sides = np.concatenate([self.first, self.second])
        order = np.argsort(sides, kind="stable")
        size = program.order + len(program.forms)
        self.source = order % max(1, len(used))
        layout = (np.concatenate([self.second, self.first])[order], np.searchsorted(sides[order], np.arange(size + 1)))
        self.weighted = sparse.csr_array((np.zeros(len(order), _REAL), *layout), shape=(size, size))
        self.parts = _dense_parts(program.forms)
        self.offsets = program.forms[:, 0].astype(_REAL)
        self.floor = np.where(self.rows > program.equalities, 0, -np.inf)
        self.multipliers = np.zeros(len(self.rows))
        self.penalty = 1.0
        self.free = self.spheres.group < 0
        self.group = np.where(self.free, len(self.spheres.rows), self.spheres.group)
        self.is_ball = self.spheres.rows > program.equalities

    def factor(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """Return the raw rows, their slack coordinates, the squared length of each group, and each row's stretch."""
        count = len(self.spheres.rows)
        raw = point[: self.split - count].reshape(-1, self.rank)
        slack = point[self.split - count : self.split]
        squares = np.bincount(self.group, np.einsum("ij,ij->i", raw, raw), count + 1)[:count] + slack * slack
        stretch = np.append(self.spheres.radius / np.sqrt(squares), 1.0).astype(_REAL)[self.group]
        return raw, slack, squares, stretch[:, None]

    def __call__(self, point: Array) -> tuple[float, Array]:
        raw, slack, squares, stretch = self.factor(point)
        order = self.program.order
        lifted = np.empty((self.weighted.shape[0], self.rank), _REAL)
        np.multiply(raw, stretch, out=lifted[:order])
        np.multiply(self.offsets[:, None], lifted[0], out=lifted[order:])
        for rows, columns, block in self.parts:
            lifted[order:][rows] += block @ lifted[columns]
        entries = np.einsum("ij,ij->i", lifted.take(self.first, 0), lifted.take(self.second, 0))
        self.moments = np.concatenate([[1.0], point[self.split :]])
        self.values = self.table @ entries + self.on_moments @ self.moments
        self.updated = np.maximum(self.multipliers - self.penalty * self.values, self.floor)
        cost = (self.updated[1:] @ self.updated[1:] - self.multipliers[1:] @ self.multipliers[1:]) / (2 * self.penalty)
        self.updated[0] = 1
        self.weighted.data[:] = (self.transposed @ self.updated)[self.source]
        pulls = self.weighted @ lifted
        pull = pulls[:order]
        pull[0] += self.offsets @ pulls[order:]
        for rows, columns, block in self.parts:
            pull[columns] += block.T @ pulls[order:][rows]
        # The part of the pull along the radius is what the sphere's multiplier answers.
        self.radial = np.bincount(self.group, np.einsum("ij,ij->i", pull, lifted[:order]), len(slack) + 1)[:-1]
        inward = np.append(self.radial / squares, 0.0).astype(_REAL)
        gradient = np.empty_like(point)
        np.subtract(raw * inward[self.group, None], pull * stretch, out=gradient[: raw.size].reshape(raw.shape))
        gradient[raw.size : self.split] = slack * inward[:-1]
        if self.program.blocks:
            block_cost, block_slope = self.blocks(self.moments, self.penalty)
            cost += block_cost
            gradient[self.split :] = (block_slope - self.updated @ self.on_moments)[1:]
        return float(cost - self.values[0]), gradient

    def accept(self) -> None:
        """Move to the multipliers that the last point suggests."""
        self.multipliers = self.updated
        self.blocks.grams = self.blocks.updated

    def rebalanced(self, point: Array) -> Array:
        """Return the same U, with each group's raw length set so that its curvature is about 1."""
        raw, slack, squares, _ = self.factor(point)
        stiffness = np.abs(self.radial) + _EVEN_STIFFNESS * np.abs(self.radial).mean() + _LEAST_STIFFNESS
        growth = np.append(np.sqrt(stiffness / squares), 1.0)
        slack = np.where(self.is_ball, np.maximum(np.abs(slack), _LEAST_SLACK * np.sqrt(squares)), 0) * growth[:-1]
        return np.concatenate([(raw * growth[self.group, None]).ravel(), slack, point[self.split :]]).astype(_REAL)

    def solution(self, status: Status, point: Array, steps: int) -> Solution:
        multipliers = self.blocks.updated * self.blocks.scale
        multipliers[self.rows] = self.updated * self.scale
        multipliers[self.spheres.rows] = -self.radial / (2 * self.spheres.radius**2 * self.spheres.coefficient)
        raw, _, _, stretch = self.factor(point)
        estimate = self.updated @ self.values / self.scale[0]
        return Solution(
            status, multipliers / self.scale[0], estimate, self.moments, (raw * stretch).astype(float), steps
        )


def suits_low_rank(program: Program) -> bool:
    return program.order > 0 and all(group.size <= _LARGEST_BLOCK for group in program.blocks)


def solve_low_rank(
    program: Program, deadline: Deadline | None = None, seed: int = 0, tolerance: float = 5e-3
) -> Solution:
    """Solve a program that `suits_low_rank`, with L-BFGS on the augmented Lagrangian in each round."""
    deadline = deadline or Deadline()
    rank = int(np.clip(_RANK_STEP * round(np.sqrt(program.rows) / (_ROOT_PER_RANK * _RANK_STEP)), *_RANKS))
    lagrangian = _Lagrangian(program, rank)
    raw = np.random.default_rng(seed).standard_normal((program.order, rank)) / np.sqrt(rank)
    raw[lagrangian.free] *= _FREE_START
    point = np.concatenate(
        [raw.ravel(), np.where(lagrangian.is_ball, _SLACK_START, 0), np.zeros(program.moments - 1)]
    ).astype(_REAL)
    steps = int(np.clip(np.sqrt(program.order), *_STEPS_PER_ROUND)) * (_BLOCK_PATIENCE if program.blocks else 1)
    stiffness = _BLOCK_STIFFNESS if program.blocks else 1
    status = Status.INACCURATE
    lagrangian(point)

    def descend(start: Array, count: int) -> tuple[Array, float, float]:
        """Run L-BFGS. Return the new point, and the relative sizes of its gradient and of the multipliers' change."""
        end = minimise(lagrangian, lagrangian.rebalanced(start), count, lambda: deadline.passed, memory=_MEMORY)
        slope = float(np.linalg.norm(lagrangian(end)[1]))
        size = np.sqrt(np.abs(lagrangian.radial).sum()) + _LEAST_SIZE
        return (end, slope / size, float(np.linalg.norm((lagrangian.updated - lagrangian.multipliers)[1:])) / size)

    for rounds in range(1, _ROUNDS + 1):  # noqa: B007
        point, slope, moved = descend(point, steps)
        if max(slope, moved) <= tolerance or deadline.passed:
            status = Status.OUT_OF_TIME if deadline.passed else Status.SOLVED
            break
        lagrangian.accept()
        lagrangian.penalty = min(_PENALTY_GROWTH * lagrangian.penalty, stiffness * _TOP_PENALTY)
    # Any multipliers give a bound once U is stationary for them, so the last effort goes there.
    lagrangian.accept()
    lagrangian.penalty = min(lagrangian.penalty, stiffness * _LAST_PENALTY)
    for _ in range(_LAST_ROUNDS):
        if slope < tolerance / _LAST_ACCURACY or deadline.passed:
            break
        point, slope, _ = descend(point, 2 * steps)
    return lagrangian.solution(status, point, rounds * steps)
