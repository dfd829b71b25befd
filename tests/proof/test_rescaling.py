"""Powers of two rescale a question exactly, so its exact answer is known over the whole range of the floats."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify.arithmetic.rounding import product_up
from nnverify.certificates.archive import read_archive
from nnverify.certificates.claims.problems import problem_hash
from nnverify.certificates.saving import write_archive
from nnverify.pop import Lasserre, TermSparse, maximize, minimize, solve, variables
from tests.oracles import exact_lipschitz, exact_maximum, network_of, random_weights
from tests.properties import write_property

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
EXPONENTS = st.one_of(st.integers(-1000, 1000), st.integers(-560, -500), st.integers(-40, 40))
COEFFICIENTS = st.one_of(st.integers(-1070, 330), st.integers(-600, -500), st.integers(-40, 40))
WEIGHTS = random_weights([2, 5, 4, 1], 3)
BOX = -np.ones(2), np.ones(2)
SLACK = Fraction(1, 10**6)  # of the oracles, which solve the unscaled question in floats


def seeded(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def at_least(bound, value):
    return bound == math.inf or (math.isfinite(bound) and Fraction(bound) >= value)


def rescaled(inputs, first, second, outputs):
    """The network whose inputs and layers have these powers of two as their units, if doubles hold it exactly."""
    units = [inputs, first, second, outputs]
    weights = []
    for (weight, bias), before, after in zip(WEIGHTS, units, units[1:]):
        weights.append((np.ldexp(weight, after - before), np.ldexp(bias, after)))
        if not np.array_equal(np.ldexp(weights[-1][0], before - after), weight):
            return None
    return network_of(weights)


@seeded(200)
@given(st.lists(EXPONENTS, min_size=1, max_size=5), st.floats(1, 2))
def test_a_product_is_bounded_whatever_its_order(exponents, mantissa):
    factors = np.ldexp(mantissa, exponents)
    assert at_least(float(product_up(factors)), math.prod(map(Fraction, factors)))


@seeded(40)
@given(COEFFICIENTS, COEFFICIENTS, st.integers(-500, 160), st.sampled_from(["auto", Lasserre(2), TermSparse(2)]))
def test_a_rescaled_problem_keeps_its_maximum(of_row, of_goal, of_x, method):
    row, goal, unit = 2.0**of_row, 2.0**of_goal, 2.0**of_x
    x, y = variables(2)
    try:
        problem = maximize(goal * (x + x * y), [row * (unit * unit - x * x) >= 0, y * y <= 1, x >= unit / 2])
    except nnverify.InputError:
        return
    result = solve(problem, method, timeout=0.3)
    assert problem.upper[0] >= unit and result.status != "infeasible"
    assert not result.sound or at_least(result.bound, 2 * Fraction(goal) * Fraction(unit))


def test_huge_ranges_give_a_bound():
    (z,) = variables(1)
    x, y = variables(2, lower=[-1e200, -np.inf], upper=[1e200, np.inf])
    assert maximize(z, [1e-300 * z <= 1e50]).upper[0] == np.inf
    result = solve(minimize(x * x + y * y))
    assert not result.sound or result.bound <= 0


def test_a_limit_that_underflows_does_not_bound_an_unbounded_problem(tmp_path):
    (x,), (y,) = variables(1, lower=0, upper=1e-170), variables(1)
    unbounded = maximize(x * x * y)
    u, v = variables(2, lower=0, upper=1)
    solve(maximize(u * u * v), Lasserre(2)).save(tmp_path / "c")
    fields = read_archive(tmp_path / "c")[1]
    fields["model"], fields["claim"]["bound"] = problem_hash(unbounded), 1e-100
    fields["proof"]["multipliers"] = np.zeros(1)
    write_archive(tmp_path / "c", fields)
    assert not nnverify.check(tmp_path / "c", unbounded).accepted


@pytest.mark.parametrize("norm", ["inf", 2])
def test_a_rescaled_network_keeps_its_constant(norm):
    exact = {is_local: exact_lipschitz(WEIGHTS, norm, BOX if is_local else None) for is_local in (False, True)}

    @seeded(15)
    @given(EXPONENTS, EXPONENTS, EXPONENTS, EXPONENTS, st.booleans())
    def holds(inputs, first, second, outputs, is_local):
        if (network := rescaled(inputs, first, second, outputs)) is None:
            return
        try:
            region = nnverify.Box(*np.ldexp(BOX, inputs)) if is_local else None
            result = nnverify.lipschitz(network, norm=norm, region=region, timeout=0.3)
        except nnverify.InputError:
            return
        value = Fraction(exact[is_local]) * Fraction(2) ** (outputs - inputs)
        assert at_least(result.upper, value * (1 - SLACK)) and Fraction(result.lower) <= value * (1 + SLACK)

    holds()


def test_a_rescaled_property_keeps_its_verdict(tmp_path):
    peak = exact_maximum(WEIGHTS, *BOX, [1.0])

    @seeded(30)
    @given(EXPONENTS, EXPONENTS, EXPONENTS, EXPONENTS, st.sampled_from([(-1e-3, "unsat"), (1e-3, "sat")]))
    def holds(inputs, first, second, outputs, case):
        if (network := rescaled(inputs, first, second, outputs)) is None:
            return
        offset, wrong_verdict = case
        level = math.ldexp(peak + offset, outputs)
        spec = write_property(tmp_path, *np.ldexp(BOX, inputs).tolist(), 1, f"(assert (>= Y_0 {level!r}))")
        try:
            assert nnverify.verify(network, spec, timeout=0.3, jobs=1).verdict != wrong_verdict
        except nnverify.InputError:
            return

    holds()


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_stored_arrays_are_read_in_double_precision(tmp_path, kind):
    module = torch.nn.Linear(1, 1).double()
    module.weight.data[:], module.bias.data[:] = 1e18, -1
    options = {"eps": 1e-19, "eps_scale": 2.0, "clip": None, "method": "linear", "jobs": 1}
    nnverify.certify(module, np.zeros((1, 1)), np.array([0]), **options).save_certificate(tmp_path / "c")
    fields = read_archive(tmp_path / "c")[1]
    fields["claim"]["radii"], fields["claim"]["features"]["scales"] = np.array([1e-46]), np.array([1e29], kind)
    write_archive(tmp_path / "c", fields)
    assert not nnverify.check(tmp_path / "c", module).accepted
