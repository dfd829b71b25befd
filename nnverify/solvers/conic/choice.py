"""Which solver takes a program."""

from nnverify import costs
from nnverify.errors import InputError
from nnverify.proof.multipliers.program import Program, Solution
from nnverify.resources import Deadline, one_thread
from nnverify.solvers.conic.bridge import require_solver, solve_with_cvxpy
from nnverify.solvers.conic.interior import solve_interior
from nnverify.solvers.conic.low_rank import solve_low_rank, suits_low_rank

_OWN = ("auto", "interior", "low-rank")


def check_solver(name: str) -> None:
    if name not in _OWN:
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
    if solver not in _OWN:
        return solve_with_cvxpy(program, solver, deadline)
    if solver == "low-rank" and not suits_low_rank(program):
        raise InputError("the low-rank solver takes Shor's relaxation only; leave out --solver")
    if solver == "low-rank" or (solver == "auto" and suits_low_rank(program) and costs.takes_low_rank(program.order)):
        with one_thread():
            return solve_low_rank(program, deadline, seed)
    return solve_interior(program, deadline, start, tolerance)
