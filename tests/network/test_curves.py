"""The enclosures of the smooth activations, against arbitrary precision."""

import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnverify.network.nodes.smooth import functions
from nnverify.network.nodes.smooth.curve import SLIP

mp = mpmath.mp.clone()
mp.dps = 60
FAR = 10**4  # past it, mpmath's exponentials take too long, and are far below its precision


def near(z):
    return max(-FAR, min(FAR, z))


def sigmoid(z):
    return 1 / (1 + mp.exp(-near(z)))


CURVES = {
    functions.Sigmoid(): sigmoid,
    functions.Tanh(): lambda z: mp.tanh(near(z)),
    functions.Softplus(): lambda z: max(z, 0) + mp.log1p(mp.exp(-abs(near(z)))),
    functions.Elu(): lambda z: z if z > 0 else mp.expm1(near(z)),
    functions.Elu(0.3): lambda z: z if z > 0 else mp.mpf(0.3) * mp.expm1(near(z)),
    functions.Elu(10.0): lambda z: z if z > 0 else 10 * mp.expm1(near(z)),
    functions.Hardswish(): lambda z: z * max(0, min(6, z + 3)) / 6,
    functions.Gelu(): lambda z: z * mp.ncdf(near(z)),
    functions.Silu(): lambda z: z * sigmoid(z),
    functions.TanhGelu(): lambda z: z * (1 + mp.tanh(near(mp.sqrt(2 / mp.pi) * (z + mp.mpf("0.044715") * z**3)))) / 2,
    functions.TanhGelu(1.0, 0.05): lambda z: z * sigmoid(z + mp.mpf(0.05) * z**3),
}
each_curve = pytest.mark.parametrize("curve", CURVES, ids=repr)
ends = st.one_of(st.floats(-8, 8), st.floats(-60, 60), st.floats(-1e300, 1e300), st.sampled_from([-3.0, 0.0, 3.0]))


def slope(curve, z):
    step = mp.mpf(10) ** -25 * max(1, abs(z))
    step *= -1 if -step < z < 0 else 1  # it must not cross the kink of an ELU
    return (CURVES[curve](z + step) - CURVES[curve](z)) / step


def samples(curve, low, high):
    special = [*curve.bends, curve.lowest, *np.linspace(-6, 6, 13)]
    return [mp.mpf(z) for z in np.clip([*special, *(low + (high - low) * np.linspace(0, 1, 9))], low, high)]


@each_curve
def test_single_values_are_far_within_the_allowance(curve):
    points = np.concatenate(
        [np.linspace(-60, 60, 241) + 0.013, np.outer([-1, 1], np.geomspace(1e-300, 1e300, 21)).ravel()]
    )
    for z, value, derivative in zip(map(mp.mpf, points), curve(points), curve.derivative(points)):
        assert abs(value - CURVES[curve](z)) <= SLIP / 100 * (1 + abs(value))
        assert abs(derivative - slope(curve, z)) <= SLIP / 100 or abs(z) < 1e-20


@each_curve
def test_it_is_convex_and_concave_in_turn_between_its_bends(curve):
    sign = 1 if curve.starts_convex else -1
    for start, end in itertools.pairwise([-30, *curve.bends, 30]):
        points = np.concatenate([[start + 1e-9], np.linspace(start + 2e-9, end - 2e-9, 100), [end - 1e-9]])
        slopes = [slope(curve, mp.mpf(z)) for z in points]
        assert min(sign * (second - first) for first, second in itertools.pairwise(slopes)) > -1e-30
        sign = -sign


@each_curve
@given(ends, ends, st.floats(-2, 2), st.floats(-2, 2))
def test_enclosures_hold_on_any_range(curve, first, second, a, g):
    low, high = sorted([first, second])
    lower, upper = np.array([low]), np.array([high])
    with np.errstate(all="ignore"):
        (least,), (greatest,) = curve.values(lower, upper)
        (flattest,), (steepest,) = curve.slopes(lower, upper)
        (gap,) = curve.gap(np.array([[a]]), np.array([[g]]), lower, upper)
        ((line,),), (lift,) = curve.through_crown_lines(np.array([[a]]), lower, upper, None)
    for z in samples(curve, low, high):
        value = CURVES[curve](z)
        assert least <= value <= greatest and flattest <= slope(curve, z) <= steepest
        assert a * value - g * z <= gap
        assert a * value - line * z <= lift + abs(line * z) * 2.0**-52


@each_curve
@pytest.mark.parametrize("ends", [(-5, 4), (-1, 0.5), (0.5, 3.5), (-40, -2), (1, 1.001)], ids=str)
def test_enclosures_are_tight(curve, ends):
    lower, upper = np.array(ends, float)[:, None]
    z = np.unique(np.clip([*np.linspace(*ends, 20001), *curve.bends], *ends))
    assert np.ravel(curve.values(lower, upper)) == pytest.approx([curve(z).min(), curve(z).max()], abs=1e-5)
    for a, g in itertools.product([-1.0, 1.0], [-0.3, 0.1, 0.6]):
        found = curve.gap(np.array([[a]]), np.array([[g]]), lower, upper)[0]
        assert found == pytest.approx((a * curve(z) - g * z).max(), abs=2e-3)
