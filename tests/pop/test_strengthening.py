import json

import numpy as np
import pytest

from nnverify import pop
from nnverify.deadlines import Deadline
from nnverify.pop.formulations.combinatorial import binary_quadratic, max_cut
from nnverify.proof.conic.duality import conic_bound
from nnverify.prover.polynomial.christoffel import ChristoffelPolynomial
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import run_method
from nnverify.prover.polynomial.multilevel import prolongated
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.solvers.conic.interior import solve_interior


def box_problem(seed, size=6, band=9):
    random, x = np.random.default_rng(seed), pop.variables(size, lower=0, upper=1)
    return pop.minimize(
        x @ np.triu(np.tril(random.standard_normal((size, size)), band)) @ x + x @ random.standard_normal(size)
    )


MATRIX = np.random.default_rng(1).standard_normal((7, 7))


@pytest.mark.parametrize(
    "problem", [max_cut(MATRIX), binary_quadratic(MATRIX), box_problem(0, 5, 2)], ids=["cut", "binary", "box"]
)
@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        (pop.Lasserre(1), pop.Lasserre(2)),
        (pop.Shor(), pop.Lasserre(2)),
        (pop.Lasserre(1, True), pop.Lasserre(2, True)),
        (pop.Sublevel(3), pop.Sublevel(4)),
    ],
    ids=repr,
)
def test_prolongated_points_are_feasible_and_lead_to_the_same_bound(problem, coarse, fine):
    below, relaxed = bound_problem(problem, coarse, "auto", Deadline()), fine.relax(problem)
    start, program = prolongated(below, np.ones(problem.size), relaxed), relaxed.program
    rows = program.matrix @ np.concatenate(
        [start.moments, program.lifted(start.factor @ start.factor.T)[*program.pairs.T]]
    )
    assert np.allclose(rows[1 : 1 + program.equalities], 0)
    assert all(np.linalg.eigvalsh(group.matrices(rows)).min() > -1e-9 for group in program.blocks)
    assert conic_bound(program, start.multipliers) == pytest.approx(below.bound, abs=1e-5)
    assert solve_interior(program, start=start).estimate == pytest.approx(solve_interior(program).estimate, abs=1e-5)


def test_the_climb_stops_when_a_point_meets_the_bound():
    result = pop.solve(binary_quadratic(-np.eye(5)), pop.Multilevel(pop.Lasserre(3)))
    assert (result.method, result.value) == ("lasserre order 1", -5)


def test_the_mean_of_the_christoffel_polynomial_is_the_rank():
    points = np.column_stack([np.ones(3), np.random.default_rng(0).standard_normal((3, 5))])
    polynomial = ChristoffelPolynomial.of(points.T @ points / 3, regularisation=1e-5)
    assert polynomial.mean == pytest.approx(3, abs=1e-3) == np.mean([polynomial(point) for point in points])


@pytest.mark.parametrize("relaxation", [pop.Shor(), pop.Lasserre(1, sparse=True)], ids=repr)
@pytest.mark.parametrize("variant", ["iterative", "local"])
def test_heuristics_add_an_estimate_and_leave_the_bound(relaxation, variant):
    problem = box_problem(3, 10, 4)
    method = pop.Christoffel(relaxation, variant, epsilon=0.01)  # a larger step would pass the optimum at once
    plain, result = pop.solve(problem, relaxation), pop.solve(problem, method)
    assert result.bound == plain.bound < result.estimate - 1e-3


def test_a_round_that_overshoots_is_dropped(shared):
    entry = json.loads((shared / "pop/cdk/boxqp_n20.jsonl").read_text().splitlines()[0])
    x = pop.variables(20, lower=0, upper=1)
    result = pop.solve(
        pop.minimize(x @ np.array(entry["Q"]) @ x + x @ np.array(entry["q"])), pop.Christoffel(epsilon=0.3)
    )
    assert result.bound == pytest.approx(entry["f1"], rel=1e-6)
    assert result.bound <= result.estimate + 1e-6 < entry["f2"]


@pytest.mark.parametrize("problem", [box_problem(3, 10, 4), max_cut(MATRIX)], ids=["box", "cut"])
def test_splitting_tightens_the_proved_bound(problem):
    search = PointSearch(problem)
    answer = run_method(problem, pop.Christoffel(variant="split", rounds=6), "auto", Deadline(), seed=0, search=search)
    assert search.value - 1e-7 <= answer.bound < answer.outcome.bound - 1e-3
    assert answer.evidence.bound(problem) == pytest.approx(answer.bound)
