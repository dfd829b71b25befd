import numpy as np
import pytest
from scipy.optimize import linprog

from nnverify import InputError, pop
from nnverify.pop.formulations import combinatorial
from nnverify.readers.problems.matrices import Content, read_matrix

PENTAGON = np.roll(np.eye(5), 1, axis=1) + np.roll(np.eye(5), -1, axis=1)


def test_example_two_and_its_minimiser():
    x = pop.variables(3, lower=0)
    result = pop.solve(pop.minimize(x.sum(), [x.prod() >= 1, x.sum() <= 3]), pop.Polya(2, 4))
    assert 3 - 1e-5 < result.bound <= 3
    assert result.extracted == pytest.approx(np.ones(3), abs=1e-2)


@pytest.mark.parametrize("method", [pop.Polya(0, 1), pop.Handelman(1, 1)])
def test_width_one_is_a_linear_program(method):
    x, costs = pop.variables(3, lower=0), np.array([1.0, -2.0, -1.0])
    problem = pop.minimize(x @ costs, [x.sum() <= 2, x[1] - x[2] <= 0.5])
    assert {group.size for group in method.relax(problem).program.blocks} == {1}
    assert pop.solve(problem, method).bound == pytest.approx(
        linprog(costs, [[1, 1, 1], [0, 1, -1]], [2, 0.5]).fun, abs=1e-6
    )


@pytest.mark.parametrize(
    "method",
    [pop.Polya(0, sparse=True), pop.Polya(1, sparse=True), pop.Handelman(3, sparse=True), pop.Polya(1)],
    ids=repr,
)
def test_a_chain_off_the_orthant_is_solved_and_extracted(method):
    x, centre = pop.variables(5, lower=-2, upper=3), np.array([-1, 0.5, 2, 1, -0.5])
    objective = ((x - centre) ** 2).sum() + ((x - centre)[1:] * (x - centre)[:-1]).sum()
    result = pop.solve(pop.minimize(objective), method)
    assert -1e-4 < result.bound <= 0
    assert result.extracted == pytest.approx(centre, abs=1e-2)


def test_nothing_is_extracted_from_a_loose_bound():
    result = pop.solve(combinatorial.stable_set(PENTAGON), pop.Polya(0))
    assert (result.bound, result.value, result.extracted) == (pytest.approx(5**0.5, abs=1e-5), 2, None)


def test_the_noncompact_form_is_an_estimate():
    x = pop.variables(2, lower=0)
    problem = pop.minimize((x[0] - 1) ** 2 + x[1])
    result = pop.solve(problem, pop.Polya(1, perturbation=1e-4))
    assert not result.sound and 0 < result.bound < 1e-2
    with pytest.raises(InputError, match="both ends"):
        pop.solve(problem, pop.Polya(1))


def test_formulations_on_the_simplex_and_the_sphere():
    horn = 1 - 2 * PENTAGON  # copositive, but not the sum of a semidefinite and a non-negative matrix
    assert pop.solve(combinatorial.copositivity(horn), pop.Polya(0)).bound < -0.01
    assert -1e-5 < pop.solve(combinatorial.copositivity(horn), pop.Polya(1)).bound <= 0
    assert pop.solve(combinatorial.max_clique(PENTAGON), pop.Handelman(3)).bound == pytest.approx(0.5, abs=1e-5)
    assert pop.solve(
        combinatorial.positive_singular_value([[1.0, -2.0], [0.0, 1.0]]), pop.Polya(0)
    ).bound == pytest.approx(5, abs=1e-5)


@pytest.mark.parametrize("method", [pop.Polya(1, 16), pop.Handelman(3, 16)])
def test_burma14(shared, method):
    assert (
        30302
        <= pop.solve(
            combinatorial.max_cut(read_matrix(shared / "pop/tsplib/burma14.edges", Content.SYMMETRIC)), method
        ).bound
        < 30303
    )
