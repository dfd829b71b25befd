"""The problems of the papers' experiments."""

import itertools
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import sparse

import nnverify
from nnverify.arithmetic.rounding import Interval
from nnverify.deadlines import Deadline
from nnverify.network.layers import Affine
from nnverify.network.norms import Norms
from nnverify.pop.domains import plain_problem
from nnverify.pop.formulations.combinatorial import copositivity, quadratic
from nnverify.pop.formulations.lipschitz import gradient_problem
from nnverify.pop.formulations.robustness import robustness_problem
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import Constraints, Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.proof.condense import ReluSystem
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.readers.problems.load import read_problem
from nnverify.readers.problems.matrices import Content, read_matrix


def from_file(path: Path) -> Problem:
    return read_problem(path, {"bqp": "bqp", "qplib": "json"}.get(path.parent.name, "maxcut"))


def on_sphere(path: Path) -> Problem:
    binary = from_file(path)
    sphere = Constraints("sphere", 1 - quadratic(sparse.eye_array(binary.size)), equality=True)
    return plain_problem(-binary.objective, [sphere], 0 * binary.kinds, minimises=True, lower=0, upper=1)


def stability(path: Path, ball: bool) -> Problem:
    edges = sparse.triu(read_matrix(path, Content.GRAPH))
    identity = sparse.eye_array(edges.shape[0])
    problem = copositivity(((edges + edges.T + identity) != 0) * 1.0)
    return problem.with_constraints(Constraints("ball", 1 - quadratic(identity))) if ball else problem


def random_network(sizes: list[int], seed: int = 0, sparsity: float = np.inf) -> nnverify.Network:
    """With the weights that PyTorch gives new `Linear` layers. Those of hidden layers are cut to a band."""
    random = np.random.default_rng(seed)

    def band(k: int, after: int, before: int) -> np.ndarray:
        distances = np.abs(np.subtract.outer(np.arange(after), np.arange(before)))
        return distances <= (np.inf if k == len(sizes) - 2 else (sparsity - 1) / 2)

    layers = [
        Affine(
            {k: Interval(random.uniform(-1, 1, (after, before)) * band(k, after, before) / before**0.5)},
            Interval(random.uniform(-1, 1, after) / before**0.5),
        )
        for k, (before, after) in enumerate(itertools.pairwise(sizes))
    ]
    return nnverify.Network(tuple(layers), (sizes[0],))


def local_problem(network: nnverify.Network, center: np.ndarray, question: str, radius: float) -> Problem:
    bounds = NeuronBounds.of(network.layers, nnverify.Box.around(center, radius).outer)
    if question == "robustness":
        return robustness_problem(ReluSystem.of(bounds, network.layers[-1]))
    return gradient_problem(
        LipschitzProblem(network.layers, network.input_size, Norms("inf"), bounds=bounds),
    )


def of_network(path: Path, question: str, radius: float) -> Problem:
    return local_problem(nnverify.load(path), np.load(path.with_name(f"{path.stem}_center.npy")), question, radius)


def box_qp(matrix: np.ndarray, linear: np.ndarray) -> Problem:
    objective = quadratic(matrix) + Polynomials.linear(np.concatenate([[0], linear])[None])
    return plain_problem(objective, [], np.zeros(len(linear), int), minimises=True, lower=0, upper=1)


def sparse_qcqp(size: int, clique: int, inequalities: int, seed: int = 0) -> Problem:
    """As in section 6.7.1 of the Pólya paper: overlapping cliques, each with a simplex and random quadratics."""
    random = np.random.default_rng(seed)
    point = np.zeros(size + 1)
    cliques = [np.arange(max(1, start), min(size, start + clique) + 1) for start in range(0, size, clique)]
    for atoms in cliques:
        point[atoms] = random.dirichlet(np.ones(len(atoms) + 1))[:-1] / 2
    point[0] = 1

    def random_quadratic(atoms: np.ndarray) -> Polynomials:
        pairs = np.concatenate([[0], atoms])[np.column_stack(np.triu_indices(len(atoms) + 1))]
        return Polynomials.of(1, np.zeros(len(pairs)), pairs, random.uniform(-1, 1, len(pairs)))

    rows = [1 - Polynomials.monomials(atoms).total() for atoms in cliques]
    for k in range(inequalities - len(cliques)):
        row = random_quadratic(cliques[k % len(cliques)])
        rows.append(row - row(point) + 0.125)
    objective = Polynomials.stack([random_quadratic(atoms) for atoms in cliques]).total()
    constraints = [Constraints("inequalities", Polynomials.stack(rows))]
    return plain_problem(objective, constraints, np.zeros(size, int), minimises=True, lower=0)


def timed_bound(
    problem: Problem, relaxation: Relaxation, seconds: float | None = None, tolerance: float = 1e-8
) -> tuple[float, float]:
    """For the maximum of the objective, and the seconds."""
    began = time.process_time()
    bound = bound_problem(problem, relaxation, "auto", Deadline(seconds), tolerance=tolerance).bound
    return bound, time.process_time() - began


def random_polynomial(random: np.random.Generator, size: int, degrees: Iterable[int]) -> Polynomials:
    """Each monomial of these degrees, with a coefficient in (-1, 1)."""
    rows = [row for degree in degrees for row in itertools.combinations_with_replacement(range(1, size + 1), degree)]
    width = max(map(len, rows))
    atoms = [(0,) * (width - len(row)) + row for row in rows]
    return Polynomials.of(1, np.zeros(len(rows)), atoms, random.uniform(-1, 1, len(rows)))


def dense_qcqp(size: int, inequalities: int, equalities: int, seed: int = 0) -> Problem:
    """As in section 4.1 of the Pólya paper, whose count of inequalities includes the constant 1."""
    random = np.random.default_rng(seed)
    point = np.concatenate([[1.0], random.dirichlet(np.ones(size + 1))[:-1]])
    objective, *rows = (random_polynomial(random, size, range(3)) for _ in range(inequalities - 1 + equalities))
    rows = [row - row(point) for row in rows]
    simplex = 1 - Polynomials.monomials(np.arange(size) + 1).total()
    groups = [
        Constraints("inequalities", Polynomials.stack([simplex, *(row + 0.125 for row in rows[equalities:])])),
        Constraints("equalities", Polynomials.stack(rows[:equalities]), equality=True),
    ]
    return plain_problem(objective, groups, np.zeros(size, int), minimises=True, lower=0)


def impulse_response(size: int, seed: int = 0) -> np.ndarray:
    """The block matrix (4.5) of the Pólya paper."""
    a, b, c, d = np.random.default_rng(seed).uniform(-1, 1, (4, size, size))
    blocks = [d, *(c @ np.linalg.matrix_power(a, power) @ b for power in range(size - 1))]
    return np.block([[blocks[i - j] if i >= j else 0 * d for j in range(size)] for i in range(size)])
