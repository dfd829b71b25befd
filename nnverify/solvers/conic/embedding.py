"""A program in the scaled, symmetric form that the interior-point method works on.

The unknowns w are the moments after y[0], then the multipliers of the scalar rows. Find w and matrices Y with

    P = F0 + F(w) >= 0,    Y >= 0,    F*(Y) + K w + q = 0,    <P, Y> = 0,

where K = [[0, L'], [-L, 0]] and L holds the moment terms of the scalar rows. For a block, P holds moments and Y is
a Gram matrix. For X and for the sign of a multiplier it is the other way round.
"""

import numpy as np
from scipy import sparse

from nnverify.arrays import Array, Matrix
from nnverify.proof.conic.program import Program, Solution, Status, factor_of
from nnverify.solvers.conic.cones import BlockCone, FormCone

_BLOCK_ROWS_PER_UNIT = 10  # in scaling the objective, this many rows of blocks count as one of X


def row_sizes(program: Program) -> Array:
    """Return the Euclidean norm of each scalar row, roughly; 1 for an empty row."""
    lengths = np.concatenate([np.ones(program.order), np.linalg.norm(program.forms, axis=1)])
    columns = np.concatenate([[0.0], np.ones(program.moments - 1), lengths[program.pairs].prod(axis=1)])
    rows = program.matrix[: program.scalar_rows]
    sizes = np.sqrt((rows * rows) @ columns**2)
    return np.where(sizes > 0, sizes, 1.0)


class Embedding:
    """The scaled data of a program, and the maps between the method's unknowns and a `Solution`."""

    def __init__(self, program: Program) -> None:
        self.program = program
        moments, scalars = program.moments, program.scalar_rows
        self.split, self.size = moments - 1, moments + scalars - 2
        self.scale = self._row_scale()
        matrix = sparse.diags_array(self.scale) @ program.matrix
        constants = matrix[:, [0]].toarray()[:, 0]
        on_moments = matrix[:, 1:moments]
        self.coupling = on_moments[1:scalars]
        self.constant = constants[0]
        self.linear = np.concatenate([on_moments[[0]].toarray()[0], -constants[1:scalars]])
        self.cones: list[BlockCone | FormCone] = []
        self.rows: list[Array] = []  # of the program, for each cone of blocks
        for group in program.blocks:
            for rows in _by_width(on_moments[group.rows], group.count):
                entries = on_moments[rows + group.start]
                entries.resize(len(rows), self.size)
                self.cones.append(BlockCone(group.size, constants[rows + group.start], entries, moment_side=True))
                self.rows.append(rows + group.start)
        if program.inequalities:
            picks = sparse.eye_array(program.inequalities, self.size, k=self.split + program.equalities)
            self.cones.append(BlockCone(1, np.zeros(program.inequalities), picks, moment_side=False))
        self.in_form = np.zeros(0, int)
        if program.order:
            padding = sparse.csr_array((self.split, len(program.pairs)))
            on_pairs = sparse.vstack([padding, matrix[1:scalars, moments:]], "csr")
            self.cones.append(FormCone(program, matrix[[0], moments:].toarray()[0], on_pairs))
            self.in_form = self.cones[-1].variables[0] - self.split

    def _row_scale(self) -> Array:
        program = self.program
        largest = abs(program.matrix).max(axis=1).toarray().ravel()
        sizes = [row_sizes(program)]
        sizes[0][0] /= np.sqrt(
            max(1, program.order) + sum(g.count * g.size for g in program.blocks) / _BLOCK_ROWS_PER_UNIT
        )
        for group in program.blocks:
            size = largest[group.rows].reshape(group.count, -1).max(axis=1)
            sizes.append(np.repeat(np.where(size > 0, size, 1), group.triangle))
        return 1 / np.concatenate(sizes)

    def skew(self, w: Array) -> Array:
        return np.concatenate([w[self.split :] @ self.coupling, -(self.coupling @ w[: self.split])])

    def adjoint(self, duals: list[Array]) -> Array:
        return sum((cone.adjoint(dual) for cone, dual in zip(self.cones, duals)), np.zeros(self.size))

    def values(self, w: Array, duals: list[Array]) -> tuple[float, float]:
        """Return the scaled objective on the moment side, and the bound that the multipliers suggest."""
        totals = self.linear * w
        value = self.constant + totals[: self.split].sum()
        bound = self.constant - totals[self.split :].sum()
        for cone, dual in zip(self.cones, duals):
            product = float(np.vdot(cone.offset, dual))
            if cone.moment_side:
                bound += product
            else:
                value -= product
        return float(value), float(bound)

    def solution(self, status: Status, w: Array, duals: list[Array], iterations: int) -> Solution:
        program = self.program
        multipliers = np.ones(program.rows)
        multipliers[1 : program.scalar_rows] = w[self.split :]
        for rows, dual in zip(self.rows, duals):
            multipliers[rows] = dual[:, *np.tril_indices(dual.shape[1])].ravel()
        factor = factor_of(duals[-1][0]) if program.order else np.zeros((0, 0))
        estimate = self.values(w, duals)[1] / self.scale[0]
        moments = np.concatenate([[1.0], w[: self.split]])
        return Solution(status, multipliers * self.scale / self.scale[0], estimate, moments, factor, iterations)

    def point(self, start: Solution) -> tuple[Array, list[Array]]:
        """Return the unknowns w and the matrices Y of a solution. This is the inverse of `solution`."""
        program = self.program
        scaled = start.multipliers / self.scale * self.scale[0]
        w = np.concatenate([start.moments[1:], scaled[1 : program.scalar_rows]])
        blocks = [cone for cone in self.cones if isinstance(cone, BlockCone)]
        duals = [cone.layout.matrices(scaled[rows]) for cone, rows in zip(blocks, self.rows)]
        matrix = start.factor @ start.factor.T
        if program.inequalities:
            columns = np.concatenate([start.moments, program.lifted(matrix)[*program.pairs.T]])
            slack = (self.scale * (program.matrix @ columns))[1 + program.equalities : program.scalar_rows]
            duals.append(slack.reshape(-1, 1, 1))
        if program.order:
            duals.append(matrix[None])
        return w, duals


def _by_width(entries: Matrix, count: int) -> list[Array]:
    """Group the rows of blocks by about how many moments each block uses, so that little is padded."""
    triangle = entries.shape[0] // count
    merged = sparse.kron(sparse.eye_array(count), np.ones((1, triangle)), "csr") @ abs(entries)
    classes = np.ceil(2 * np.log2(np.maximum(np.diff(merged.indptr), 2)))
    return [
        (np.flatnonzero(classes == c)[:, None] * triangle + np.arange(triangle)).ravel() for c in np.unique(classes)
    ]
