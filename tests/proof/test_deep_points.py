"""Values and slopes at one point of networks so deep that IBP in double precision says nothing."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

import nnverify
from nnverify.arithmetic.digits import Digits, OutOfRange
from nnverify.arithmetic.rounding import Interval
from nnverify.network.domain import Domain
from nnverify.network.weights.convolution import Convolution, Geometry
from nnverify.network.weights.deferred import Product, Sum, Transposed
from nnverify.network.weights.window import Window
from nnverify.proof import precise_ibp
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.witness import slope_at
from nnverify.proof.points import PointOutputs, output_ranges
from tests.oracles import network_of, save_onnx
from tests.properties import assert_proves_witnesses

fractions = np.vectorize(Fraction, otypes=[object])


def centres(digits):
    return sum(row.astype(object) * Fraction(2) ** (16 * k - digits.bits) for k, row in enumerate(digits.rows))


def assert_encloses(digits, values, radius):
    assert np.all(abs(centres(digits) - values) <= fractions(digits.rad)) and digits.rad.max() < radius
    assert np.all(abs(fractions(digits.rounded.mid) - values) <= fractions(digits.rounded.rad))


def scattered(random, *shape):
    return random.standard_normal(shape) * 10.0 ** random.integers(-30, 3, shape)


def deep_weights(depth, width=40, seed=0):
    random = np.random.default_rng(seed)
    sizes = [6, *[width] * depth, 3]
    return [
        (random.standard_normal((rows, columns)) * (2 / columns) ** 0.5, 0.05 * random.standard_normal(rows))
        for columns, rows in pairwise(sizes)
    ]


def gradient_of(weights, point):
    jacobian = np.eye(len(point))
    for weight, bias in weights[:-1]:
        point = np.maximum(weight @ point + bias, 0)
        jacobian = (point > 0)[:, None] * (weight @ jacobian)
    return weights[-1][0][0] @ jacobian


@pytest.mark.parametrize("bits", [32, 128])
def test_digits_enclose_what_fractions_give(bits):
    random = np.random.default_rng(bits)
    left, right = scattered(random, 2, 200)
    first, second = Digits.of(Interval(left), bits), Digits.of(Interval(right), bits)
    radius = 2.0 ** (16 - bits)
    assert_encloses(first + -second, fractions(left) - fractions(right), radius)
    assert_encloses(first * second, fractions(left) * fractions(right), radius)
    assert_encloses(first[np.arange(3)].joined(second), fractions(np.append(left[:3], right)), radius)
    thirds = fractions(left) / 3
    assert_encloses(Digits.of_fractions(thirds, bits), thirds, radius)
    sizes = random.uniform(0.1, 50, 40)
    assert_encloses(Digits.of(Interval(-sizes), bits).reciprocal(root=False), -1 / fractions(sizes), radius)
    squares = Digits.of_fractions(fractions(sizes) ** 2, bits)
    assert_encloses(squares.reciprocal(root=True), 1 / fractions(sizes), radius)


@pytest.mark.parametrize("bits", [32, 128])
def test_every_kind_of_weight_maps_digits(bits):
    random = np.random.default_rng(bits)
    geometry = Geometry(2, (4, 4), Window((3, 3), (1, 1), (1, 1), (1, 1), (1, 1)), (4, 4), 1)
    kernel = Convolution(Interval(scattered(random, 2, 2, 9)), geometry)
    full = Interval(scattered(random, 32, 32))
    thin = Interval(sparse.csc_array(scattered(random, 32, 32) * (random.random((32, 32)) < 0.2)))
    of_kernel, of_full, of_thin = (fractions(weight.densified().mid) for weight in (kernel, full, thin))
    point = scattered(random, 32)
    for weight, matrix in [
        (kernel, of_kernel),
        (Transposed(kernel), of_kernel.T),
        (Sum(full, Product(thin, kernel)), of_full + of_thin @ of_kernel),
    ]:
        image = Digits.of(Interval(point), bits).mapped(weight)
        assert_encloses(image, matrix @ fractions(point), 2.0 ** (26 - bits))


def test_the_radii_of_weights_and_values_are_kept():
    image = Digits.of(Interval(np.ones(2), np.full(2, 0.5)), 128).mapped(Interval(np.ones((1, 2)), np.ones((1, 2))))
    assert_encloses(image, fractions([6.0]), 5.001)


def test_digits_refuse_what_they_cannot_hold():
    for value in (np.nan, np.inf, 1e300):
        with pytest.raises(OutOfRange):
            Digits.of(Interval(np.array([value])), 128)
    with pytest.raises(OutOfRange):
        Digits.of(Interval(np.ones(1), np.ones(1)), 128).reciprocal(root=False)


def test_the_outputs_of_a_deep_network_enclose_those_in_fractions():
    weights, point = deep_weights(30, width=16), np.linspace(-1, 1, 6)
    weights = [(np.round(weight * 2**20) / 2**20, bias) for weight, bias in weights]
    layers, thirds = network_of(weights).layers, fractions(point) / 3
    for start in (point, list(thirds)):
        values = fractions(start)
        for weight, bias in weights:
            outputs = fractions(weight) @ values + fractions(bias)
            values = np.maximum(outputs, 0)
        lower, upper = precise_ibp.precise_outputs(layers, start)
        assert np.all((fractions(lower) <= outputs) & (outputs <= fractions(upper)) & (upper - lower < 1e-12))


@pytest.mark.parametrize("depth", [30, 90])
def test_values_and_slopes_are_sharp_at_any_depth(depth):
    weights, points = deep_weights(depth), np.random.default_rng(1).standard_normal((2, 6))
    network = network_of(weights)
    bounds = NeuronBounds(network.layers, Domain(points, points))
    for k in range(len(network.layers)):
        bounds.bound_by_ibp(k)
    assert np.all(bounds.upper[-1] - bounds.lower[-1] > 1)
    for ends in output_ranges(network.layers, points):
        assert ends == pytest.approx(network(points), rel=1e-8)
    low, high = PointOutputs(network.layers, points[0]).rounded([0])[0]
    assert high - low < 1e-8
    for order in (1, 2):
        slope = np.linalg.norm(gradient_of(weights, points[0]), order)
        assert slope * (1 - 1e-8) < slope_at(network.layers, points[0], Interval(np.eye(3)[0]), order == 2) < slope


def test_a_kink_gives_no_slope_that_only_one_side_has():
    weights, point = deep_weights(30), np.zeros(6)
    weights[0][1][:] = 0
    layers, direction = network_of(weights).layers, Interval(np.eye(3)[0])
    assert precise_ibp.precise_slope(layers, point, direction, True, lambda _: Interval(np.ones(6))) == 0


def test_a_shallow_network_needs_no_more_bits(monkeypatch, tmp_path):
    monkeypatch.setattr(precise_ibp, "_values", None)
    model = save_onnx(tmp_path / "shallow.onnx", deep_weights(2, width=10))
    point = np.zeros((1, 6))
    assert nnverify.certify(model, point, nnverify.load(model)(point).argmax(axis=1), eps=5.0).counterexamples
    assert nnverify.lipschitz(model, output=0, method="product")[0].lower > 0


def test_a_counterexample_and_a_slope_of_a_deep_file_are_proved(tmp_path, monkeypatch):
    monkeypatch.setattr("nnverify.proof.rational_points._MOST_RATIONAL_TERMS", 0)  # as in a large network
    weights, point = deep_weights(26), np.full((1, 6), 0.5)
    weights[-1][1][:] += [1e-3, 0, 0] - network_of(weights)(point)[0]
    assert_proves_witnesses(tmp_path, save_onnx(tmp_path / "deep.onnx", weights), point)
