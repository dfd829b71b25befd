"""Polynomials of a high degree in few variables, against grids and exact values."""

import math
import time
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest

import nnverify
from nnverify import pop
from nnverify.certificates.archive import read_archive
from nnverify.certificates.saving import write_archive
from nnverify.pop.bernstein import suits_bernstein
from nnverify.pop.evidence import UNCUT, BernsteinEvidence
from nnverify.pop.frames import Frame
from tests.certificates.stored import STORED


def series(t):
    return sum((-1) ** k * t**k / (k + 1) for k in range(1, 29))


def two_wells(t):
    sine = sum((-1) ** k * (t / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(4))
    return (1 - 1.1 * sine**2 - 0.01 * t) ** 2 + 0.001 * t**2


def chebyshev(t):
    before, last = 1, t
    for _ in range(35):
        before, last = last, 2 * t * last - before
    return last + t / 8


@pytest.mark.parametrize(
    ("objective", "low", "high", "least_square"),
    [
        (series, -1, 1, 0),
        (two_wells, -10, 10, 0),
        (two_wells, -1e3, 9.7, 30),
        (chebyshev, -1, 1, 0),
        (two_wells, 0, np.inf, 0),
    ],
)
def test_one_variable(objective, low, high, least_square, tmp_path):
    (x,), grid = pop.variables(1, lower=low, upper=high), np.linspace(max(low, -10), min(high, 10), 200_001)
    problem = pop.minimize(objective(x), [x * x >= least_square] if least_square else [])
    result, least = pop.solve(problem), objective(grid[grid * grid >= least_square]).min()
    assert result.sound and least - 1e-3 < result.bound <= least and result.bound <= result.value < least + 1e-3
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", problem, exact=result.method == "bernstein").reason == ""


def test_a_change_of_coordinates_holds_few_terms():
    (x,) = pop.variables(1, lower=-1, upper=1)
    problem = pop.minimize(series(x))
    tracemalloc.start()
    moved = Frame(np.array([0.5]), np.array([0.25])).applied(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8 and -moved.objective(np.array([1, 1.0])) == pytest.approx(series(0.75))


@pytest.mark.parametrize("seed", range(8))
def test_any_tree_gives_a_true_bound_and_a_full_one_a_close_bound(seed):
    random = np.random.default_rng(seed)
    weights, (low, high) = random.standard_normal((4, 3)), np.sort(random.uniform(-2, 2, (2, 2)), axis=0)
    (x, y), (s, t) = pop.variables(2, lower=low, upper=high), np.meshgrid(*np.linspace(low, high, 301).T)
    level = np.median(s * t)
    goal = sum(weight * x**i * y**j for (i, j), weight in np.ndenumerate(weights)) / Fraction(3)
    problem = pop.maximize(goal, [x * y <= level])
    highest = np.polynomial.polynomial.polyval2d(s, t, weights)[s * t <= level].max() / 3

    def tree(depth):
        return [depth % 2, *tree(depth - 1) * 2] if depth else [UNCUT]

    bounds = [BernsteinEvidence(np.array(tree(depth))).bound(problem) for depth in (0, 3, 8)]
    assert highest - 1e-12 <= bounds[2] <= bounds[1] <= bounds[0] and bounds[2] < highest + 0.5


def test_an_open_end_counts_only_where_the_objective_falls():
    (x,), (y,) = pop.variables(1), pop.variables(1, lower=0)
    assert [suits_bernstein(pop.maximize(goal)) for goal in (x**3, -(x**3), x**4, y**3)] == [False] * 4
    evidence = BernsteinEvidence(np.array([UNCUT]))
    assert evidence.bound(pop.maximize(300 * y - y**3)) >= 2000
    assert evidence.bound(pop.maximize(-(x**4), [x**3 >= 1e6])) >= -1e8  # no point of its box is feasible


def test_a_forged_tree_is_rejected(tmp_path):
    problem = pop.minimize(two_wells(pop.variables(1, lower=-10, upper=10)[0]))
    pop.solve(problem).save(tmp_path / "c")
    fields = read_archive(tmp_path / "c")[1]
    axes = fields["proof"]["axes"]
    for forged in (axes[:-1], axes[:0], axes[-1:], np.append(axes, UNCUT), np.where(axes == 0, 1, axes), axes - 1):
        write_archive(tmp_path / "forged", fields | {"proof": fields["proof"] | {"axes": forged}})
        assert not nnverify.check(tmp_path / "forged", problem)


def test_the_time_limit_is_kept():
    x = pop.variables(2, lower=-10, upper=10)
    problem, began = pop.minimize(two_wells(x[0]) + two_wells(x[1]) + x[0] * x[1] / 100), time.monotonic()
    result = pop.solve(problem, timeout=0.3)
    assert time.monotonic() - began < 5 and result.sound and result.bound <= -0.4540


def test_a_stored_certificate_of_bernstein_coefficients_still_checks():
    (x,) = pop.variables(1, lower=-1, upper=1)
    assert nnverify.check(STORED / "format-6/polynomial/bernstein.cert", pop.minimize(chebyshev(x))).reason == ""
