"""Read a polynomial problem from a file in one of the formats of `nnverify pop`."""

import hashlib
from dataclasses import replace
from typing import Literal

from scipy import sparse

from nnverify.arrays import Matrix
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.pop.formulations import combinatorial
from nnverify.pop.problem import Problem
from nnverify.readers.files import read_bytes
from nnverify.readers.problems.matrices import Content, read_matrix
from nnverify.readers.problems.qcqp import read_qcqp

ProblemFormat = Literal["maxcut", "bqp", "stable-set", "max-clique", "copositive", "singular-value", "json"]
DESCRIPTIONS = {
    "maxcut": "the weight of a cut",
    "bqp": "x'Qx over {0, 1}",
    "stable-set": "the size of a stable set",
    "max-clique": "x'Ax on the simplex",
    "copositive": "x'Qx on the simplex",
    "singular-value": "the squared length of Mx over unit vectors x >= 0",
    "json": "its objective under its constraints",
}


def file_hash(path: PathLike) -> str:
    return hashlib.sha256(read_bytes(path)).hexdigest()


def read_problem(path: PathLike, file_format: ProblemFormat) -> Problem:
    notices: list[str] = []
    match file_format:
        case "json":
            problem = read_qcqp(path)
        case "singular-value":
            problem = combinatorial.positive_singular_value(read_matrix(path, Content.MATRIX, notices))
        case "stable-set":
            problem = combinatorial.stable_set(read_matrix(path, Content.GRAPH, notices))
        case "max-clique":
            problem = combinatorial.max_clique(read_matrix(path, Content.GRAPH, notices))
        case "maxcut":
            problem = combinatorial.max_cut(_edge_weights(read_matrix(path, Content.WEIGHTS, notices), path))
        case "bqp":
            problem = combinatorial.binary_quadratic(read_matrix(path, Content.SYMMETRIC, notices))
        case "copositive":
            problem = combinatorial.copositivity(read_matrix(path, Content.SYMMETRIC, notices))
    return replace(problem, notices=tuple(notices))


def _edge_weights(matrix: Matrix, path: PathLike) -> Matrix:
    """Return the weights as an upper triangle. An edge may be given in either direction, or in both with one weight."""
    upper = sparse.triu(matrix, 1, "csr")
    mirrored = sparse.triu(matrix.T, 1, "csr")
    in_both = (upper != 0).multiply(mirrored != 0)
    for i, j in zip(*(upper - mirrored).multiply(in_both).nonzero()):
        raise InputError(f"{path}: the edge {i + 1} {j + 1} has another weight in each direction")
    return upper + (mirrored - mirrored.multiply(in_both))
