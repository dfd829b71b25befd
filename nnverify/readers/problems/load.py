"""`pop`: from a file to a problem and its result."""

from scipy import sparse

from nnverify.analyses.polynomial.methods import Method
from nnverify.analyses.polynomial.solve import Result, solve
from nnverify.formulations import combinatorial
from nnverify.pop.problem import Problem
from nnverify.readers.problems.formats import read_qcqp, read_triples
from nnverify.resources import Deadline
from nnverify.storage import PathLike


def read_problem(path: PathLike, kind: str) -> Problem:
    if kind == "json":
        return read_qcqp(path)
    if kind == "singular-value":
        return combinatorial.positive_singular_value(read_triples(path, symmetric=False))
    if kind in ("stable-set", "max-clique"):
        return (combinatorial.stable_set if kind == "stable-set" else combinatorial.max_clique)(
            read_triples(path, graph=True)
        )
    upper = read_triples(path)
    if kind == "maxcut":
        return combinatorial.max_cut(upper)
    return (combinatorial.binary_quadratic if kind == "bqp" else combinatorial.copositivity)(
        upper + sparse.triu(upper, 1).T
    )


def solve_file(path: PathLike, kind: str, method: Method | str, solver: str, deadline: Deadline, seed: int) -> Result:
    return solve(
        read_problem(path, kind),
        method,
        solver=solver,
        timeout=deadline.remaining if deadline.is_set else None,
        seed=seed,
    )
