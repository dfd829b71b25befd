from decimal import Decimal
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from nnverify.arithmetic import rationals
from nnverify.arithmetic.definite import congruence_bound, inverse_form_bound, largest_eigenvalue_bound
from nnverify.arithmetic.rounding import Interval, add_down, add_up, sum_up
from nnverify.decimals import rounded_down, rounded_up
from nnverify.proof.conic.shifted import quadratic_maximum

seeds, floats = st.integers(0, 10**6), st.floats(-1e200, 1e200)
fractions = np.frompyfunc(Fraction, 1, 1)


def wild(random, *shape):
    return random.standard_normal(shape) * 10.0 ** random.integers(-12, 12, shape)


@given(floats, floats)
def test_directed_sums_enclose_the_exact_sum(a, b):
    assert Fraction(float(add_down(a, b))) <= Fraction(a) + Fraction(b) <= Fraction(float(add_up(a, b)))


@given(seeds)
def test_sum_up_survives_cancellation(seed):
    values = wild(np.random.default_rng(seed), 30)
    values = np.concatenate([values, -values[:20]])
    assert Fraction(sum_up(values)) >= fractions(values).sum()


@given(seeds, st.booleans())
def test_interval_products_enclose_the_exact_ones(seed, is_sparse):
    random = np.random.default_rng(seed)
    a, b, c = wild(random, 4, 6), wild(random, 6, 5), wild(random, 5, 3)
    found = (Interval(sparse.csr_array(a) if is_sparse else a) @ Interval(b)) @ Interval(c) - Interval(c[:4])
    assert np.all(
        abs(fractions(a) @ fractions(b) @ fractions(c) - fractions(c[:4]) - fractions(found.mid))
        <= fractions(found.radius())
    )


@given(seeds)
def test_matrix_bounds_hold_exactly(seed):
    random = np.random.default_rng(seed)
    factor = random.standard_normal((5, 5)) * 10.0 ** random.integers(-4, 4, (5, 1))
    shape, transform, border = factor @ factor.T, wild(random, 4, 5), random.standard_normal((5, 2))
    exact = rationals.exact
    assert rationals.is_definite(
        exact(congruence_bound(Interval(transform), shape)) - exact(transform) @ exact(shape) @ exact(transform).T
    )
    assert rationals.is_definite(exact(largest_eigenvalue_bound(shape) * (1 + 1e-15) * np.eye(5)) - exact(shape))
    form = inverse_form_bound(Interval(shape), border)
    assert rationals.is_definite(exact(np.block([[shape, border], [border.T, form]])))


def test_a_barely_indefinite_matrix_is_refused():
    matrix = np.array([[1, 1 + 2.0**-52], [1 + 2.0**-52, 1]])
    assert inverse_form_bound(Interval(matrix), np.ones((2, 1))) is None
    assert not rationals.is_definite(rationals.exact(matrix))
    assert not rationals.is_definite(rationals.exact(np.ones((2, 2))))


@given(seeds)
def test_quadratic_maximum_is_above_every_sample(seed):
    random = np.random.default_rng(seed)
    form = random.standard_normal((5, 5))
    form += form.T
    points = np.column_stack([np.ones(500), np.clip(3 * random.standard_normal((500, 4)), -2, 2)])
    assert (
        np.einsum("ni,ij,nj->n", points, form, points).max()
        <= quadratic_maximum(Interval(form), np.full(4, 2.0))
        < np.inf
    )


@given(floats)
def test_printed_bounds_are_bounds(value):
    assert Decimal(rounded_down(value)) <= Decimal(value) <= Decimal(rounded_up(value))
