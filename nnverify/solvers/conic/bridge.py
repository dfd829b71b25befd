"""Hand a program to any solver that CVXPY knows. The multipliers are its variables, so they come back as such."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.errors import InputError
from nnverify.proof.multipliers.program import Program, Solution, Status, factor_of
from nnverify.resources import Deadline, require_memory
from nnverify.solvers.conic.embedding import row_sizes

_SEMIDEFINITE = ("CLARABEL", "SCS", "MOSEK", "SDPA", "CVXOPT", "COPT")
_TIME_OPTIONS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


def require_solver(name: str) -> None:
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
    require_solver(name)
    import cvxpy

    if name.upper() == "CLARABEL":
        entries = [(program.order**2 / 2) ** 2, *(group.count * group.triangle**2 for group in program.blocks)]
        require_memory(40.0 * sum(entries), f"Clarabel, on a block of size {program.order},", "use --solver auto")
    scale = np.concatenate([1 / row_sizes(program), np.ones(program.rows - program.scalar_rows)])
    weights = cvxpy.Variable(program.rows)
    totals = (sparse.diags_array(scale * program.doubling) @ program.matrix).T.tocsr()
    constraints = [weights[0] == 1, weights[1 + program.equalities : program.scalar_rows] >= 0][
        : 1 + bool(program.inequalities)
    ]
    for group in program.blocks:
        places = group.matrices(np.arange(program.rows)).astype(int)
        constraints += (
            [weights[places.ravel()] >= 0] if group.size == 1 else [_square(weights[p.ravel()]) >> 0 for p in places]
        )
    matching = [totals[1 : program.moments] @ weights == 0] if program.moments > 1 else []
    form = [_square(-(_pair_matrices(program) @ totals[program.moments :]) @ weights) >> 0] if program.order else []
    problem = cvxpy.Problem(cvxpy.Minimize((totals[[0]] @ weights)[0]), constraints + matching + form)
    status = _run(problem, name.upper(), deadline)
    moments, factor = np.eye(1, program.moments)[0], np.eye(program.order, 1)
    if weights.value is None:
        return Solution(status, np.zeros(program.rows), np.inf, moments, factor)
    if matching and matching[0].dual_value is not None:
        moments[1:] = matching[0].dual_value
    if form and form[0].dual_value is not None:
        factor = factor_of(np.nan_to_num(form[0].dual_value))
    return Solution(status, weights.value * scale / scale[0], float(problem.value) / scale[0], moments, factor)


def _square(entries: Any) -> Any:
    size = round(np.sqrt(entries.shape[0]))
    return entries.reshape((size, size), order="C")


def _pair_matrices(program: Program) -> Any:
    """Column p is the symmetric matrix of pair p, flattened."""
    forms = sparse.vstack([sparse.eye_array(program.order), sparse.csr_array(program.forms)], "csr")
    ones = np.ones((1, program.order))
    left, right = forms[program.pairs[:, 0]], forms[program.pairs[:, 1]]
    halves = [sparse.kron(a, ones, "csr") * sparse.kron(ones, b, "csr") for a, b in ((left, right), (right, left))]
    return ((halves[0] + halves[1]) / 2).T


def _run(problem: Any, name: str, deadline: Deadline) -> Status:
    import cvxpy

    options: dict[str, Any] = {}
    if deadline.is_set and name in _TIME_OPTIONS:
        options[_TIME_OPTIONS[name]] = max(deadline.remaining, 1e-3)
    if deadline.is_set and name == "MOSEK":
        options["mosek_params"] = {"MSK_DPAR_OPTIMIZER_MAX_TIME": deadline.remaining}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=name, **options)
    except Exception as error:  # solvers raise their own types
        if "licen" in str(error).lower():
            raise InputError(
                f"{name} found no valid licence. Install one (for MOSEK, as mosek/mosek.lic in your home folder), "
                "or leave out --solver: the default needs none"
            ) from None
        return Status.INACCURATE
    # CVXPY solved the dual, so its infeasible is our unbounded.
    names = {cvxpy.OPTIMAL: Status.SOLVED, cvxpy.INFEASIBLE: Status.UNBOUNDED, cvxpy.UNBOUNDED: Status.INFEASIBLE}
    return names.get(problem.status, Status.OUT_OF_TIME if deadline.passed else Status.INACCURATE)
