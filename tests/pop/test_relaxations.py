import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnverify import InputError, pop
from nnverify.deadlines import Deadline
from nnverify.errors import TooLargeError
from nnverify.pop.formulations import combinatorial
from nnverify.pop.relaxations.subsets import RULES
from nnverify.pop.sparsity import chordal_cliques
from nnverify.readers.problems.matrices import Content, read_matrix
from nnverify.solvers.conic.choice import solve_program


def binary_problem(seed, size=7, band=9):
    random = np.random.default_rng(seed)
    matrix = np.triu(np.tril(random.standard_normal((size, size)), band))
    points = np.array(list(itertools.product((0, 1), repeat=size)))
    return combinatorial.binary_quadratic(matrix), np.einsum("ni,ij,nj->n", points, matrix, points).min()


@pytest.mark.parametrize(
    "method",
    [
        pop.Lasserre(2),
        pop.Lasserre(2, sparse=True),
        pop.Heuristic(1),
        pop.Heuristic(2),
        pop.Polya(),
        pop.Handelman(),
        *(pop.Sublevel(3, 2, rule) for rule in (*RULES, "adaptive")),
    ],
    ids=repr,
)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), band=st.sampled_from([3, 9]))
def test_between_enumeration_and_shor(method, seed, band):
    problem, optimum = binary_problem(seed, band=band)
    result = pop.solve(problem, method)
    assert result.sound
    assert pop.solve(problem, "shor").bound - 1e-4 <= result.bound <= optimum <= result.value + 1e-12
    assert set(result.point) <= {0, 1}


@pytest.mark.parametrize("seed", range(3))
def test_the_full_level_is_the_next_order(seed):
    x, matrix = pop.variables(4, lower=0, upper=1), np.random.default_rng(seed).standard_normal((4, 4))
    for problem in (binary_problem(seed)[0], pop.minimize(x @ matrix @ x - x[0])):
        assert pop.solve(problem, pop.Sublevel(problem.size)).bound == pytest.approx(
            pop.solve(problem, pop.Lasserre(2)).bound, abs=1e-5
        )


@pytest.mark.parametrize("seed", range(3))
def test_sparse_equals_dense_at_order_one(seed):
    problem = binary_problem(seed, 12, band=2)[0]
    bounds = [
        pop.solve(problem, method).bound
        for method in (pop.Lasserre(1, sparse=True), pop.Lasserre(1), pop.Shor(), pop.Sublevel(0))
    ]
    assert bounds == pytest.approx([bounds[0]] * 4, abs=1e-5)


def test_a_large_sparse_problem_keeps_small_blocks():
    ring = np.diag(np.ones(400), 1) + np.eye(401, k=400)  # an odd cycle cuts all edges but one
    assert pop.Sublevel(4).relax(combinatorial.max_cut(ring)).program.order == 0
    assert 400 <= pop.solve(combinatorial.max_cut(ring), pop.Sublevel(4), timeout=60).bound < 400.001


def test_a_solve_that_is_cut_off_falls_back_on_shor(monkeypatch):
    def without_time_for_blocks(program, solver, deadline, **rest):
        return solve_program(program, solver, Deadline(0) if program.blocks else deadline, **rest)

    problem = binary_problem(0)[0]
    monkeypatch.setattr("nnverify.prover.polynomial.relaxing.solve_program", without_time_for_blocks)
    result = pop.solve(problem, pop.Sublevel(4), timeout=1000)
    assert (result.method, result.status) == ("shor", "out of time")
    assert result.bound == pytest.approx(pop.solve(problem, "shor").bound)


def test_levels_per_constraint():
    problem = binary_problem(4)[0]
    assert (
        pop.Sublevel(0, per_constraint={"discrete": (4, 2)}).size(problem)
        == pop.Sublevel(4, 2).size(problem)
        != pop.Sublevel(0).size(problem)
    )
    with pytest.raises(InputError, match="no constraints named 'edges'"):
        pop.solve(problem, pop.Sublevel(per_constraint={"edges": (4, 1)}))


@given(st.lists(st.sets(st.integers(1, 12), min_size=1, max_size=4), max_size=14))
def test_cliques_cover_and_intersect_in_a_running_way(sets):
    cliques = list(map(set, chordal_cliques(12, sets)))
    assert all(any(members <= clique for clique in cliques) for members in sets)
    assert not any(a <= b for a, b in itertools.permutations(cliques, 2))
    for k in range(1, len(cliques)):
        assert any(cliques[k] & set().union(*cliques[:k]) <= earlier for earlier in cliques[:k])


def test_squares_reduce_the_basis():
    x = pop.variables(4)
    problem = pop.maximize(
        x[0] * x[1] - x[2] * x[3] + x[3], [x[0] ** 2 == 1, x[1] ** 2 == 1, x[2] ** 2 == x[2], x[3] == x[3] * x[3]]
    )
    assert pop.Lasserre(2).size(problem).blocks == {11: 1}
    assert 2 <= pop.solve(problem, pop.Lasserre(2)).bound < 2 + 1e-6


@pytest.mark.parametrize("cubic", ["blocks", "lifted"])
def test_cubic_terms_of_continuous_variables(cubic):
    x = pop.variables(12, lower=-1, upper=1)
    result = pop.solve(
        pop.maximize(sum(x[k] * x[(k + 5) % 12] * x[(k + 1) % 12] for k in range(12))), pop.Heuristic(1, cubic)
    )
    assert 12 <= result.bound < 12.001


def test_unbounded_variables_get_a_proof_or_an_estimate():
    x, y = pop.variables(2)
    proved = pop.solve(pop.minimize((x - 0.1) ** 2 + (x * y - 1) ** 2 + x**4 / 3 + y**4))
    assert proved.sound and proved.value - 1e-6 < proved.bound <= proved.value
    motzkin = pop.solve(pop.minimize(x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2))  # no sum of squares bounds it
    assert not motzkin.sound and "estimate" in repr(motzkin)
    assert pop.solve(pop.minimize(x * y)).status == "unbounded"


def test_ranges_are_inferred_and_large_ones_scaled():
    x, y = pop.variables(2)
    result = pop.solve(pop.maximize(x * y, [x**2 + y**2 <= 2e6]), pop.Lasserre(2))
    assert result.sound and 1e6 <= result.bound < 1e6 * (1 + 1e-6)
    assert result.value == pytest.approx(1e6, rel=1e-6)


def test_a_large_constrained_problem_gets_a_feasible_point():
    x = pop.variables(160, lower=0, upper=1)
    result = pop.solve(
        pop.maximize((x[::2] * x[1::2]).sum(), [a + b <= 1 for a, b in zip(x[::2], x[1::2])]), pop.Polya(0, sparse=True)
    )
    assert result.value == pytest.approx(20, abs=1e-4) == result.bound


def test_an_infeasible_problem():
    x, y = pop.variables(2)
    result = pop.solve(pop.minimize(x, [x**2 + y**2 <= 1, x + y >= 3]))
    assert (result.status, result.point) == ("infeasible", None)


def test_too_large_or_too_low_is_refused_at_once():
    with pytest.raises(TooLargeError, match=r"blocks \(1 of size 166,751\)"):
        pop.solve(combinatorial.max_cut(np.ones((100, 100))), pop.Lasserre(3))
    (x,) = pop.variables(1, lower=0, upper=1)
    for method in (pop.Shor(), pop.Lasserre(1), pop.Handelman(2), pop.Sublevel(order=1)):
        with pytest.raises(InputError, match="has degree 4"):
            pop.solve(pop.minimize(x**4), method)


@pytest.mark.parametrize(
    ("name", "shor", "level_four"), [("maxcut/g05_60.0", 550.1, 548.5), ("maxcut/pm1s_80.0", 90.3, 87.4)]
)
def test_published_cuts(shared, name, shor, level_four):
    problem = combinatorial.max_cut(read_matrix(shared / "pop" / name, Content.SYMMETRIC))
    assert pop.solve(problem, "shor").bound == pytest.approx(shor, abs=0.06)
    assert pop.solve(problem, pop.Sublevel(4)).bound < level_four
