"""`nnverify.pop` as an optimiser uses it, on problems whose optima are known."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify import InputError, pop
from nnverify.readers.problems.load import read_problem
from tests.pop.problems import camel

CAMEL_MINIMUM = -1.0316284534898774


def rosenbrock(count):
    x = pop.variables(count, lower=-5, upper=10)
    return pop.minimize((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def broyden(count):
    x = pop.variables(count, lower=-1, upper=1)
    near = ([j for j in range(max(0, i - 5), min(count, i + 2)) if j != i] for i in range(count))
    return pop.minimize(sum((v * (2 + 5 * v**2) + 1 - ((1 + x[js]) * x[js]).sum()) ** 2 for v, js in zip(x, near)))


def accepted(result, problem, folder):
    result.save(folder / "c")
    return nnverify.check(folder / "c", problem)


def test_auto_climbs_until_the_gap_is_closed():
    x, y = pop.variables(2, lower=0, upper=[3, 4])
    limits = [y <= 2 * x**4 - 8 * x**3 + 8 * x**2 + 2, y <= 4 * x**4 - 32 * x**3 + 88 * x**2 - 96 * x + 36]
    result = pop.solve(pop.minimize(-x - y, limits), timeout=60)
    assert result.sound and -5.5081 < result.bound <= result.value + 1e-7 < -5.508


@pytest.mark.parametrize("method", ["auto", pop.Lasserre(3)])
@pytest.mark.parametrize("radius", [2, 100, 1e4])
def test_a_wide_box_costs_no_accuracy(radius, method, tmp_path):
    problem = camel(radius)
    result = pop.solve(problem, method, timeout=60)
    assert result.sound and CAMEL_MINIMUM - 1e-4 < result.bound <= CAMEL_MINIMUM < result.value + 1e-9 < -1.0316
    assert np.allclose(result.minimisers, [[-0.0898, 0.7127], [0.0898, -0.7127]], atol=1e-3)
    assert accepted(result, problem, tmp_path)


def test_a_valley_on_a_wide_box(tmp_path):
    problem = rosenbrock(10)
    result = pop.solve(problem, timeout=60)
    assert result.sound and -1e-4 < result.bound <= 0 and np.allclose(result.point, 1, atol=1e-3)
    assert accepted(result, problem, tmp_path)


def test_a_narrow_box_far_from_zero():
    x, y = pop.variables(2, lower=[990, -510], upper=[1010, -490])
    result = pop.solve(pop.minimize(((x - 1000) ** 2 - 4) ** 2 + (y + 500) ** 2 + 1), pop.Lasserre(2))
    assert result.sound and 0.8 < result.bound <= 1
    assert result.mean(y) == pytest.approx(-500, abs=1e-2)


def infeasible_problems():
    x, y = pop.variables(2)
    yield pop.minimize(x, [x**2 + y**2 <= 1, x + y >= 2])
    yield pop.maximize(x * y, [x**2 + y**2 + 1 <= 0])
    yield pop.minimize(x, [x >= 1, x <= 0])
    b = pop.variables(3, "binary")
    yield pop.minimize(b.sum(), [2 * b.sum() == 3])
    z = pop.variables(2, lower=0, upper=1)
    yield pop.minimize(z[0] ** 3, [z.sum() >= 3])


@pytest.mark.parametrize("problem", list(infeasible_problems()))
def test_an_infeasible_problem_is_named_and_proved(problem, tmp_path):
    result = pop.solve(problem)
    assert result.status == "infeasible" and "infeasible" in repr(result) and result.point is None
    assert result.sound and result.bound == (np.inf if problem.minimises else -np.inf)
    assert "no point is feasible" in accepted(result, problem, tmp_path).claims[0]


def unbounded_problems():
    x, y = pop.variables(2)
    yield pop.minimize(x)
    yield pop.minimize(x**3 + y**2)
    yield pop.minimize(x * y)
    yield pop.maximize(x, [y == x**2])
    yield pop.minimize(-x - y, [x - y <= 1, y - x <= 1, x >= 0])
    yield pop.minimize(x + y, [x * y >= 1])
    yield pop.minimize((x - y) ** 2 + x)
    yield pop.minimize(x**4 - y**2)
    yield pop.minimize(y, [y == x**3])


@pytest.mark.parametrize("problem", list(unbounded_problems()))
def test_an_unbounded_problem_is_named(problem):
    result = pop.solve(problem)
    assert result.status == "unbounded" and "unbounded" in repr(result)
    assert result.bound == (-np.inf if problem.minimises else np.inf)


def test_a_bounded_problem_is_never_called_unbounded():
    x, y = pop.variables(2)
    motzkin = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
    for objective in (motzkin, x**2 + (x * y - 1) ** 2, (x - 1e5) ** 2 + y**2):
        assert pop.solve(pop.minimize(objective), timeout=2).status != "unbounded"


def test_arrays_compare_and_broadcast_as_in_numpy():
    from scipy.optimize import linprog

    random = np.random.default_rng(0)
    matrix, limits, cost, tops = random.random((3, 4)), random.random(3), -random.random(4), random.random(4)
    x = pop.variables(4, lower=-1, upper=tops)
    best = linprog(cost, matrix, limits, bounds=[(0, top) for top in tops]).fun
    for rows in (
        [matrix @ x <= limits, x >= 0],
        [limits >= matrix @ x, np.zeros(4) <= x],
        {"a": [x @ matrix.T <= limits, x[:, None] >= 0]},
    ):
        assert pop.solve(pop.minimize(cost @ x, rows)).bound == pytest.approx(best, abs=1e-5)
    assert pop.solve(pop.maximize(x[0], x[0] <= np.array([0.01, 0.02]))).bound == pytest.approx(0.01, abs=1e-5)
    with pytest.raises(InputError, match="4 numbers"):
        pop.variables(4, lower=[0, 1])


def test_polynomials_print_and_evaluate():
    x, y = pop.variables(2, names="speed, y")
    assert repr(-2 * x**2 * y + y - 0.5) == "-2*speed**2*y + y - 0.5" and repr(x * 0) == "0"
    assert (x**2 * y - 1)([2, 3]) == 11
    w = pop.variables(2, names="w")
    assert repr(w @ w >= 1) == "w[0]**2 + w[1]**2 - 1 >= 0" and (2 * w)([1, 3]).tolist() == [2, 6]


@pytest.mark.parametrize("method", [pop.Shor(), pop.Lasserre(2), pop.TermSparse(2), pop.Sublevel(2)])
def test_the_sum_of_squares_is_the_distance_from_the_bound(method):
    x = pop.variables(3, lower=-9, upper=20)
    objective = x[0] * x[1] - x[2] ** 2 + 3 * x[1]
    result = pop.solve(pop.minimize(objective, [x @ x <= 50, x[0] + x[2] == 1]), method)
    assert all(np.linalg.eigvalsh(part.gram).min() > -1e-5 for part in result.sum_of_squares.squares)
    for point in np.random.default_rng(0).uniform(-5, 5, (4, 3)):
        assert result.sum_of_squares.polynomial()(point) == pytest.approx(objective(point) - result.bound, abs=1e-3)
    assert result.mean(objective) == pytest.approx(result.bound, abs=1e-3)
    assert result.moments[0, 0, 0] == pytest.approx(1) and result.moments[1, 1, 0] == pytest.approx(
        result.mean(x[0] * x[1])
    )


def test_every_minimiser_is_extracted():
    x, y = pop.variables(2)
    rows = [(x - 1) ** 2 <= 1, (x - y) ** 2 <= 1, (y - 3) ** 2 <= 1]
    result = pop.solve(pop.minimize(-((x - 1) ** 2) - (x - y) ** 2 - (y - 3) ** 2, rows), pop.Lasserre(2))
    assert np.allclose(result.minimisers, [[1, 2], [2, 2], [2, 3]], atol=1e-3)


def random_quartic(seed):
    random = np.random.default_rng(seed)
    x = pop.variables(4, lower=-1, upper=1)
    objective = sum(random.normal() * x[random.integers(4, size=random.integers(2, 5))].prod() for _ in range(6))
    objective += (x**4).sum() / 10
    return objective, pop.minimize(objective, [x[0] ** 2 + x[1] * x[2] <= 1, x[3] ** 2 == x[2] ** 2])


@given(st.integers(0, 1000))
@settings(max_examples=6)
def test_term_sparsity_and_sublevels_lie_between_the_orders(seed):
    problem = random_quartic(seed)[1]

    def bound(method):
        return pop.solve(problem, method).bound

    second, third = bound(pop.Lasserre(2)), pop.solve(problem, pop.Lasserre(3))
    assert bound(pop.TermSparse(2)) <= bound(pop.TermSparse(2, 2)) + 1e-4 <= second + 2e-4
    assert bound(pop.TermSparse(2, 10, sparse=False, closure="block")) == pytest.approx(second, abs=1e-4)
    assert second - 1e-4 <= bound(pop.Sublevel(2, sparse=False)) <= third.value + 1e-7
    assert bound(pop.Sublevel(4, sparse=False)) == pytest.approx(third.bound, abs=1e-4)


def test_term_sparsity_bounds_the_banded_function_with_small_blocks(tmp_path):
    problem = broyden(8)
    assert 4 * max(pop.TermSparse().size(problem).blocks) < max(pop.Lasserre(3, sparse=True).size(problem).blocks)
    result = pop.solve(problem, pop.TermSparse())
    assert -1e-3 < result.bound <= result.value < 1e-6 and accepted(result, problem, tmp_path)


def test_a_sparse_order_tightens_polya():
    x = pop.variables(3, lower=0, upper=1)
    problem = pop.minimize(x[0] * x[1] - x[1] * x[2] + (x[1] - 0.3) ** 2 - x[0], [x[0] + x[1] <= 1, x[1] + x[2] <= 1])
    usual, higher = (pop.solve(problem, pop.Polya(1, sparse=True, sparse_order=d)) for d in (None, 3))
    assert usual.bound - 1e-5 <= higher.bound <= higher.value + 1e-7


def test_a_file_can_mix_kinds(cli, tmp_path):
    objective = {"quad": [[1, 2, -3], [2, 2, 1], [3, 2, 1]], "lin": [1, 0, 0]}
    document = {"domain": ["binary", "real", "sign"], "lower": [0, -1, None], "upper": [None, 1.5, None]}
    (tmp_path / "p.json").write_text(json.dumps({**document, "sense": "minimize", "objective": objective}))
    grid = itertools.product((0, 1), np.linspace(-1, 1.5, 251), (-1, 1))
    best = min(-3 * b * x + x * x + s * x + b for b, x, s in grid)
    assert cli.json("pop", tmp_path / "p.json", "--format", "json")["bound"] == pytest.approx(best, abs=1e-4)


PENTAGONS = {
    "header": "5 5\n1 2\n2 3\n3 4\n4 5\n5 1\n",
    "none": "1 2\n2 3\n3 4\n4 5\n5 1\n",
    "from zero": "# a comment\n0,1\r\n1,2\r\n2,3\r\n3,4\r\n4,0\r\n",
    "weights": "1 2 1.0\n2 3 1.0\n3 4 1.0\n4 5 1.0\n5 1 1.0\n",
    "dimacs": "c a cycle\np edge 5 6\ne 1 2\ne 2 1\ne 2 3\ne 3 4\ne 4 5\ne 5 1\n",
}


@pytest.mark.parametrize("form", PENTAGONS)
def test_each_form_of_a_graph(form, cli, tmp_path):
    (tmp_path / "g").write_text(PENTAGONS[form])
    for kind, best in (("maxcut", 4), ("stable-set", 2)):
        document = cli.json("pop", tmp_path / "g", "--format", kind)
        assert document["value"] == best and document["bound"] == pytest.approx(best, abs=1e-4)
        assert bool(document["notices"]) == (form not in ("header", "dimacs"))


@pytest.mark.parametrize("text", ["5 5\n1 2\n2 3\n", "p edge 5 5\ne 1 2\n", "5 2\n1 2\n2 7\n"])
def test_a_damaged_graph_is_not_taken_for_another(text, tmp_path):
    (tmp_path / "g").write_text(text)
    with pytest.raises(InputError, match="line"):
        read_problem(tmp_path / "g", "stable-set")


@pytest.mark.parametrize("shape", [(2, 3), (4, 2), (3, 5)])
def test_a_rectangular_table(shape, cli, tmp_path):
    matrix = np.random.default_rng(0).random(shape)
    np.savetxt(tmp_path / "m.csv", matrix, delimiter=",")
    document = cli.json("pop", tmp_path / "m.csv", "--format", "singular-value")
    assert document["bound"] == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=1e-4)
