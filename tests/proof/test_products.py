"""The enclosures of products, elementary curves and steps, against arbitrary precision."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnverify.network.nodes.jumps import Floor, Round, Sign, Step
from nnverify.network.nodes.product import Products
from nnverify.network.nodes.smooth.elementary import Atan, Cos, Exp, Log, Power, Sin, Tan
from nnverify.network.nodes.smooth.functions import Erf
from nnverify.network.weights.patches import Patch

mp = mpmath.mp.clone()
mp.dps = 400  # so that a wave keeps its phase at 1e300
FAR = 10**4


def power(exponent):
    return lambda z: z**exponent, lambda z: exponent * z ** (exponent - 1) if z or exponent >= 1 else mp.inf


def exp(z):
    return mp.exp(max(-FAR, min(FAR, z)))


NODES = {
    Exp(): (exp, exp),
    Log(): (mp.log, lambda z: 1 / z),
    Sin(): (mp.sin, mp.cos),
    Cos(): (mp.cos, lambda z: -mp.sin(z)),
    Tan(): (mp.tan, lambda z: mp.sec(z) ** 2),
    Atan(): (mp.atan, lambda z: 1 / (1 + z * z)),
    Erf(): (lambda z: mp.erf(max(-9, min(9, z))), lambda z: 2 / mp.sqrt(mp.pi) * exp(-z * z)),
    **{Power(float(exponent)): power(exponent) for exponent in (2, 3, 4, 7, -1, -2, -3, 0.5, -0.5, 1.5)},
    Floor(): (mp.floor, lambda z: 0),
    Round(): (mp.nint, lambda z: 0),
    Sign(): (mp.sign, lambda z: 0),
    Step(): (lambda z: int(z > 0), lambda z: 0),
    Step(is_closed=True): (lambda z: int(z >= 0), lambda z: 0),
}
each_node = pytest.mark.parametrize("node", NODES, ids=repr)
ends = st.one_of(
    st.floats(-4, 4),
    st.floats(-40, 40),
    st.floats(0, 1e-3),
    st.floats(-1e300, 1e300),
    st.sampled_from([0.0, 0.5, 1.0, np.pi, 1e-300, -1e-300, 1e300, -1e300]),
)
factors = st.one_of(st.floats(-3, 3), st.sampled_from([0.0, 1e-9, -1e9]))


def is_undefined(node, low, high):
    if isinstance(node, Log):
        return low <= 0
    if isinstance(node, Tan):
        return mp.nint(mp.mpf(low) / mp.pi) != mp.nint(mp.mpf(high) / mp.pi)
    exponent = getattr(node, "exponent", 1)
    return (exponent % 1 and low < 0) or (exponent < 0 and low <= 0 <= high)


@each_node
@settings(max_examples=40)
@given(ends, ends, factors, factors)
def test_ranges_lines_and_slopes(node, first, second, a, g):
    low, high = sorted([first, second])
    lower, upper = np.array([low]), np.array([high])
    with np.errstate(all="ignore"):
        (least, greatest), slopes = node.values(lower, upper), node.slopes(lower, upper)
        height = node.gap(np.array([[a]]), np.array([[g]]), lower, upper)[0]
        peak = node.peak(np.array(np.sign(a)), np.array([g / (a or 1)]), lower, upper)[0]
        slope, shift, half = (part[0] for part in node.strip(lower, upper))
    if is_undefined(node, low, high):
        assert greatest[0] == height == np.inf
        return
    value, derivative = NODES[node]
    points = [low + (mp.mpf(high) - low) * k / 7 for k in range(8)] + [mp.mpf(np.clip(peak[0], low, high))]
    for z in (z for z in points if low <= z <= high):
        assert least[0] <= value(z) <= greatest[0] or (abs(z) > FAR and isinstance(node, Exp))
        assert slopes[0][0] <= derivative(z) <= slopes[1][0]
        assert a * value(z) - g * z <= height
        assert not abs(value(z) - slope * z - shift) > half


@each_node
def test_lines_touch_across_several_periods(node):
    random = np.random.default_rng(0)
    lower = random.uniform(0.1, 3, 40) if is_undefined(node, -1, 1) else random.uniform(-9, 3, 40)
    upper = lower + random.uniform(0, 2 if isinstance(node, Exp | Power) else 20, 40)
    if isinstance(node, Tan):
        lower, upper = np.sort(random.uniform(-1.5, 1.5, (2, 40)), axis=0) + np.pi * random.integers(-3, 4, 40)
    a, g = random.standard_normal((2, 40))
    grid = np.linspace(lower, upper, 20_001)
    seen = (a * node(grid) - g * grid).max(axis=0)
    assert np.all(np.abs(node.heights(a, g, lower, upper) - seen - 2e-3) < 2e-3 + 1e-4 * np.abs(seen))


@given(st.lists(ends, min_size=4, max_size=4), st.lists(factors, min_size=4, max_size=4))
def test_planes(corners, weights):
    node, (lower, upper) = Products(), np.sort(np.reshape(corners, (2, 2)), axis=0)
    a, g = np.reshape(weights, (2, 1, 2))
    with np.errstate(all="ignore"):
        (least, greatest), gap = node.values(lower, upper), node.gap(a, g, lower, upper)[0]
        usual, usual_gap = node.through_crown_lines(a, lower, upper, slice(None))
    for x in map(mp.mpf, (lower[0], upper[0])):
        for y in map(mp.mpf, (lower[1], upper[1])):
            value = (mp.mpf(a[0, 0]) + a[0, 1]) * x * y / 2
            assert least[0] <= x * y / 2 <= greatest[0]
            assert value - g[0, 0] * x - g[0, 1] * y <= gap
            rounding = 2.0**-50 * (abs(usual[0, 0] * x) + abs(usual[0, 1] * y))
            assert not value - usual[0, 0] * x - usual[0, 1] * y - rounding > usual_gap[0]


def test_a_lone_factor_gets_its_partner():
    found = Products().completed(Patch(np.array([1, 2]), np.array([[5.0, 7.0]])))
    assert found.entries.tolist() == [0, 1, 2, 3] and found.values.tolist() == [[0, 5, 7, 0]]
