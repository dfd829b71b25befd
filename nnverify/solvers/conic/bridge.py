"""Hand a program to any solver that CVXPY knows. The multipliers are its variables, so they come back as such."""

import warnings
from concurrent.futures import BrokenExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.deadlines import Deadline
from nnverify.errors import InputError, TooLargeError
from nnverify.memory import require_memory
from nnverify.proof.conic.program import Program, Solution, Status, factor_of
from nnverify.solvers.conic.embedding import row_sizes

_SEMIDEFINITE = ("CLARABEL", "SCS", "MOSEK", "SDPA", "CVXOPT", "COPT")
_LICENSED = ("MOSEK", "COPT")
_TIME_OPTIONS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}
_BYTES_PER_ENTRY = 160  # CVXPY and the solver each keep a few copies of the data
_QUICK_BYTES = 2**21  # a program so small is solved before another process has started
_SOLVER_TIME = 0.9  # of the time left; the rest is for handing in what it has
_POLL_SECONDS = 0.2
_SHORTEST_LIMIT = 1e-3  # seconds; to some solvers, zero means no limit
# Bytes per entry of each solver's largest matrix, as measured.
_CLARABEL_BYTES, _CVXOPT_BYTES, _SCHUR_BYTES, _BLOCK_BYTES = 10.0, 24.0, 16.0, 200.0


def require_solver(name: str) -> None:
    """Raise `InputError` unless CVXPY is installed and has this semidefinite solver."""
    if name.upper() not in _SEMIDEFINITE:
        choices = ", ".join(["auto", "interior", "low-rank", *map(str.lower, _SEMIDEFINITE)])
        raise InputError(f"unknown solver {name!r}; choose from {choices}")
    try:
        import cvxpy
    except ImportError:
        raise InputError(f"the solver {name} needs CVXPY: install nnverify with the extra [cvxpy]") from None
    if name.upper() not in cvxpy.installed_solvers():
        how = "nnverify with the extra [mosek]" if name.upper() == "MOSEK" else "its Python package"
        raise InputError(f"the solver {name} is not installed: install {how}")


def solve_with_cvxpy(program: Program, name: str, deadline: Deadline) -> Solution:
    """Solve the program with the named solver. Under a time limit, a large one runs in another process."""
    require_solver(name)
    memory = _memory(program, name.upper())
    require_memory(memory, f"the solver {name}, on a program of {program.rows:,} rows,", "take the default solver")
    if not deadline.is_set or memory < _QUICK_BYTES:
        return _solved(program, name.upper(), deadline)
    return _solved_apart(program, name.upper(), deadline)


def _memory(program: Program, name: str) -> float:
    """Estimate the bytes of the data that CVXPY builds, and of the largest matrix of the solver."""
    widths = np.concatenate([np.ones(program.order), np.count_nonzero(program.forms, axis=1)])[program.pairs]
    uses = np.bincount(program.column, minlength=program.moments + len(program.pairs))[program.moments :]
    entries = len(program.value) + program.order * widths.sum() + 2 * uses @ widths.prod(axis=1)
    squares = [(1, program.order**2), *((group.count, group.size**2) for group in program.blocks)]
    if name == "CLARABEL":  # it factorises a dense matrix over the entries of each block
        solver_bytes = _CLARABEL_BYTES * sum(count * square**2 for count, square in squares)
    elif name == "CVXOPT":  # it holds all constraints as one dense matrix
        solver_bytes = _CVXOPT_BYTES * program.rows * (program.rows + sum(count * square for count, square in squares))
    else:  # a Schur complement, or the fill of a sparse factorisation
        solver_bytes = _SCHUR_BYTES * program.scalar_rows**2 + _BLOCK_BYTES * sum(
            count * square for count, square in squares
        )
    return float(_BYTES_PER_ENTRY * entries + solver_bytes)


def _solved_apart(program: Program, name: str, deadline: Deadline) -> Solution:
    """Solve in a process that can be killed. Not every solver keeps to a time limit, and none does during setup."""
    import loky

    pool = loky.ProcessPoolExecutor(1)
    try:
        future = pool.submit(_solved, program, name, deadline.share(_SOLVER_TIME))
        while not (deadline.passed or wait([future], min(_POLL_SECONDS, deadline.remaining)).done):
            pass
        return future.result() if future.done() else _without_solution(program, Status.OUT_OF_TIME)
    except BrokenExecutor:
        raise TooLargeError(f"the solver {name} died, perhaps for lack of memory; take the default solver") from None
    finally:
        pool.shutdown(kill_workers=True)


def _without_solution(program: Program, status: Status) -> Solution:
    return Solution(status, np.zeros(program.rows), np.inf, np.eye(1, program.moments)[0], np.eye(program.order, 1))


def _solved(program: Program, name: str, deadline: Deadline) -> Solution:
    """Minimise the constant of the Lagrangian, such that it has no other moment and its quadratic form is concave."""
    import cvxpy

    scale = np.concatenate([1 / row_sizes(program), np.ones(program.rows - program.scalar_rows)])
    weights = cvxpy.Variable(program.rows)
    totals = (sparse.diags_array(scale * program.doubling) @ program.matrix).T.tocsr()
    constraints = [weights[0] == 1]
    if program.inequalities:
        constraints.append(weights[1 + program.equalities : program.scalar_rows] >= 0)
    for group in program.blocks:
        places = group.matrices(np.arange(program.rows)).astype(int)
        if group.size == 1:
            constraints.append(weights[places.ravel()] >= 0)
        else:
            constraints += [_square(weights[block.ravel()]) >> 0 for block in places]
    matching = [totals[1 : program.moments] @ weights == 0] if program.moments > 1 else []
    form = [_square(-(_pair_matrices(program) @ totals[program.moments :]) @ weights) >> 0] if program.order else []
    problem = cvxpy.Problem(cvxpy.Minimize((totals[[0]] @ weights)[0]), constraints + matching + form)
    solution = _without_solution(program, _run(problem, name, deadline))
    if weights.value is None:
        return solution
    if matching and matching[0].dual_value is not None:
        solution.moments[1:] = matching[0].dual_value
    if form and form[0].dual_value is not None:
        solution = replace(solution, factor=factor_of(np.nan_to_num(form[0].dual_value)))
    return replace(solution, multipliers=weights.value * scale / scale[0], estimate=float(problem.value) / scale[0])


def _square(entries: Any) -> Any:
    size = round(np.sqrt(entries.shape[0]))
    return entries.reshape((size, size), order="C")


def _pair_matrices(program: Program) -> Any:
    """Return a sparse matrix whose column p is the symmetric matrix of pair p, flattened."""
    forms = sparse.vstack([sparse.eye_array(program.order), sparse.csr_array(program.forms)], "csr")
    ones = np.ones((1, program.order))
    left, right = forms[program.pairs[:, 0]], forms[program.pairs[:, 1]]
    halves = [sparse.kron(a, ones, "csr") * sparse.kron(ones, b, "csr") for a, b in ((left, right), (right, left))]
    return ((halves[0] + halves[1]) / 2).T


def _run(problem: Any, name: str, deadline: Deadline) -> Status:
    import cvxpy

    options: dict[str, Any] = {}
    if deadline.is_set and name in _TIME_OPTIONS:
        options[_TIME_OPTIONS[name]] = max(deadline.remaining, _SHORTEST_LIMIT)
    if deadline.is_set and name == "MOSEK":
        options["mosek_params"] = {"MSK_DPAR_OPTIMIZER_MAX_TIME": deadline.remaining}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=name, **options)
    except Exception as error:  # solvers raise their own types
        # A numerical failure is CVXPY's plain SolverError. Any other error is the solver's refusal to run.
        if name in _LICENSED and (error.__cause__ or not isinstance(error, cvxpy.SolverError)):
            raise InputError(
                f"{name} cannot run ({error}). If it has no valid licence, install one (for MOSEK, as mosek/mosek.lic "
                "in your home folder), or take the default solver, which needs none"
            ) from None
        return Status.INACCURATE
    # CVXPY solved the dual, so its infeasible is our unbounded.
    names = {cvxpy.OPTIMAL: Status.SOLVED, cvxpy.INFEASIBLE: Status.UNBOUNDED, cvxpy.UNBOUNDED: Status.INFEASIBLE}
    return names.get(problem.status, Status.OUT_OF_TIME if deadline.passed else Status.INACCURATE)
