"""The choice of a solver for a conic program."""

from dataclasses import replace

import numpy as np

from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.proof.conic.program import Program, Solution
from nnverify.solvers.conic.bridge import require_solver, solve_with_cvxpy
from nnverify.solvers.conic.interior import solve_interior
from nnverify.solvers.conic.low_rank import solve_low_rank, suits_low_rank

_LARGEST_INTERIOR = 1000  # order of the dense block
_BUILT_IN_SOLVERS = ("auto", "interior", "low-rank")
_NEGLIGIBLE_ERROR = 1e-6  # as a share of a row's coefficients


def check_solver(name: str) -> None:
    if name not in _BUILT_IN_SOLVERS:
        require_solver(name)


def solve_program(
    program: Program,
    solver: str,
    deadline: Deadline,
    *,
    seed: int = 0,
    start: Solution | None = None,
    tolerance: float = 1e-8,
) -> Solution:
    """Solve a conic program. "auto" takes the low-rank solver for a large one that suits it, else interior points."""
    program = _without_doubtful_rows(program)
    if solver not in _BUILT_IN_SOLVERS:
        return solve_with_cvxpy(program, solver, deadline)
    if solver == "low-rank" and not suits_low_rank(program):
        raise InputError(
            "the low-rank solver takes Shor's relaxation, with at most small blocks beside it; take the default one"
        )
    if solver == "low-rank" or (solver == "auto" and suits_low_rank(program) and program.order > _LARGEST_INTERIOR):
        with one_thread():
            return solve_low_rank(program, deadline, seed)
    return solve_interior(program, deadline, start, tolerance)


def _without_doubtful_rows(program: Program) -> Program:
    """Replace the rows that are mostly rounding error by trivial ones, such as those of a neuron that is always zero.

    A solver would give them huge multipliers, and the proof would charge each of those for the rounding.
    """
    errors = np.bincount(program.row, program.error, program.rows)
    sizes = np.bincount(program.row, np.abs(program.value), program.rows)
    is_doubtful = errors > _NEGLIGIBLE_ERROR * sizes
    is_doubtful[0] = False
    if not is_doubtful.any():
        return program
    for group in program.blocks:
        per_block = is_doubtful[group.rows].reshape(group.count, -1).any(axis=1)
        is_doubtful[group.rows] = per_block.repeat(group.triangle)
    # An inequality becomes 1 >= 0, and a block the identity. An equality becomes 0 = 0.
    ones = np.flatnonzero(is_doubtful & (program.doubling == 1))
    ones = ones[ones > program.equalities]
    kept = ~is_doubtful[program.row]
    return replace(
        program,
        row=np.concatenate([program.row[kept], ones]),
        column=np.concatenate([program.column[kept], np.zeros_like(ones)]),
        value=np.concatenate([program.value[kept], np.ones(len(ones))]),
        error=np.zeros(np.count_nonzero(kept) + len(ones)),
    )
