"""Each trusted primitive is on the safe side of the rational value, with no tolerance, where terms cancel.

A property returns whether it holds on one seeded case. Without its allowances for rounding, some case must fail.
"""

import sys
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import sparse

import nnverify
from nnverify.arithmetic.definite import congruence_bound, inverse_form_bound, largest_eigenvalue_bound
from nnverify.arithmetic.frontal import Bordered, least_corner
from nnverify.arithmetic.rounding import Interval, product_up, sum_up
from nnverify.network.domain import Domain
from nnverify.network.weights.convolution import Convolution
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.norms import row_lengths
from nnverify.proof.lipschitz.witness import slope_at
from nnverify.proof.points import output_ranges
from nnverify.proof.sdp.quadratic import Quadratic, concave_maximum
from tests.oracles import network_of

SEEDS = range(40)
exact = np.vectorize(Fraction, otypes=[object])


def pivots(matrix):
    """Of the elimination of a symmetric rational matrix. Their signs are those of its eigenvalues."""
    matrix, found = matrix.copy(), []
    while len(matrix):
        found.append(pivot := matrix[0, 0])
        if pivot == 0 and matrix[0].any():
            return [*found, -1]
        matrix = matrix[1:, 1:] - (np.outer(matrix[0, 1:], matrix[0, 1:]) / pivot if pivot else 0)
    return found


def is_semidefinite(matrix):
    return min(pivots(matrix)) >= 0


def cancelling(random, rows, columns):
    """A matrix of large entries, and a vector that it all but sends to zero."""
    vector, matrix = random.standard_normal(columns), 1e8 * random.standard_normal((rows, columns))
    return matrix - np.outer(matrix @ vector, vector) / (vector @ vector), vector


def ill_conditioned(random, size, digits):
    basis = np.linalg.qr(random.standard_normal((size, size)))[0]
    matrix = basis * np.logspace(0, -digits, size) @ basis.T
    return (matrix + matrix.T) / 2


def cancelling_network(random):
    """Its neurons are all on at the point, so that its rational value is that of one affine map."""
    first, point = cancelling(random, 6, 9)
    last = random.standard_normal((1, 6))
    last -= last.mean()
    value = (exact(last) @ (exact(first) @ exact(point) + 1000))[0]
    return network_of([(first, np.full(6, 1000.0)), (last, np.zeros(1))]), point, value


def sums(random):
    matrix, vector = cancelling(random, 1, 30)
    return Fraction(sum_up(matrix * vector)) >= exact(matrix * vector).sum()


def products_of_limits(random):
    factors = 1 + random.random(30)
    return Fraction(float(product_up(factors))) >= exact(factors).prod()


def interval_products(random):
    matrix, vector = cancelling(random, 4, 20)
    found = Interval(matrix) @ Interval(vector)
    return np.all(abs(exact(found.mid) - exact(matrix) @ exact(vector)) <= exact(found.radius()))


def supports(random):
    matrix, point = cancelling(random, 4, 20)
    domains = Domain(point, point), Domain(point - 1, point + 1, point, 0.0)
    return all(np.all(exact(domain.support(matrix)) >= exact(matrix) @ exact(point)) for domain in domains)


def forward_ranges(random):
    network, point, value = cancelling_network(random)
    (lower,), (upper,) = output_ranges(network.layers, point)
    return Fraction(lower) <= value <= Fraction(upper)


def backward_passes(random):
    network, point, value = cancelling_network(random)
    return Fraction(NeuronBounds.of(network.layers, Domain(point, point)).maximum(network.layers[-1])[0]) >= value


def convolutions(random):
    module = torch.nn.Conv1d(3, 1, 3, bias=False).double()
    kernel, window = cancelling(random, 1, 9)
    module.weight.data[:] = torch.tensor(kernel.reshape(1, 3, 3))
    layers, point = nnverify.load(module, (3, 300)).layers, np.tile(window.reshape(3, 3), 100).ravel()
    assert isinstance(layers[0].weights[0], Convolution)
    lower, upper = output_ranges(layers, point)
    return Fraction(lower[0]) <= (exact(kernel) @ exact(window))[0] <= Fraction(upper[0])


def lengths_of_rows(random):
    matrix = random.standard_normal((4, 30))
    in_l1, in_l2 = (exact(row_lengths(Interval(matrix), euclidean)) for euclidean in (False, True))
    return np.all(in_l1 >= abs(exact(matrix)).sum(axis=1)) and np.all(in_l2**2 >= (exact(matrix) ** 2).sum(axis=1))


def slopes_of_witnesses(random):
    transposed, last = cancelling(random, 3, 8)
    network = network_of([(transposed.T, np.ones(8)), (last[None], np.zeros(1))])
    found = slope_at(network.layers, np.zeros(3), Interval(np.ones(1)), False)
    return Fraction(found) <= abs(exact(transposed) @ exact(last)).sum()


def inverse_forms(random):
    pivot, border = ill_conditioned(random, 6, 10), random.standard_normal((6, 2))
    found = inverse_form_bound(Interval(pivot), border)
    return found is not None and is_semidefinite(exact(np.block([[pivot, border], [border.T, found]])))


def congruences(random):
    transform, shape = random.standard_normal((5, 3)), ill_conditioned(random, 3, 8)
    found = congruence_bound(Interval(transform), shape)
    return is_semidefinite(exact(found) - exact(transform) @ exact(shape) @ exact(transform).T)


def eigenvalues(random):
    spread = random.standard_normal((6, 1))
    matrix = spread @ spread.T
    return is_semidefinite(exact(largest_eigenvalue_bound(matrix) * np.eye(6)) - exact(matrix))


def corners(random):
    """The matrix has sparse and dense parts, and as many negative eigenvalues as it may."""
    size, first = 9, np.arange(9) < 3
    coupling = np.tril(random.standard_normal((size, size)) * (random.random((size, size)) < 0.5), -1)
    coupling[np.ix_(first, first)] = 0
    diagonal, border = random.standard_normal(size) * 10.0 ** random.integers(-2, 3, size), random.random((3, size))
    border_diagonal = np.array([1.0, -2.0, 0.0])
    whole = exact(np.block([[coupling + coupling.T + np.diag(diagonal), border.T], [border, np.diag(border_diagonal)]]))
    negatives = sum(pivot < 0 for pivot in pivots(whole[:-1, :-1]))
    parts = diagonal, sparse.csr_array(coupling), border, border_diagonal, first, np.arange(3, size)
    assert not negatives or least_corner(Bordered(*parts), negatives - 2) is None
    corner = least_corner(Bordered(*parts), negatives)
    whole[-1, -1] = Fraction(0 if corner is None else corner.item())
    return corner is None or sum(pivot <= 0 for pivot in pivots(whole)) <= negatives


def concave_maxima(random):
    """The linear part all but cancels the slopes of the squares, and the constant is far from the maximum."""
    forms, constants = random.standard_normal((4, 5)), 1e6 * random.standard_normal(4)
    on_squares = random.standard_normal(4) / 100
    linear, curvatures = -2 * (on_squares * constants) @ forms, 1 + random.random(5)
    found = concave_maximum(Quadratic(curvatures, Interval(linear), [forms], constants, on_squares, np.ones(5), 5))
    forms, constants, on_squares = map(exact, (forms, constants, on_squares))
    slopes = exact(linear) + 2 * (on_squares * constants) @ forms
    concavity = np.diag(exact(curvatures)) - forms.T * on_squares @ forms
    room = Fraction(found) - on_squares @ constants**2
    return is_semidefinite(np.block([[concavity, slopes[:, None] / 2], [slopes[None] / 2, np.array([[room]])]]))


def schur_complements(random):
    matrix = np.zeros((9, 9))
    matrix[:7, :7], matrix[7:, :7] = ill_conditioned(random, 7, 5), random.standard_normal((2, 7))
    scale = np.append(matrix.diagonal()[:7] ** -0.5, [1, 1])
    lower, diagonal = np.tril(matrix * np.outer(scale, scale), -1), np.append(np.ones(7), [0, 0])
    lower[7:] /= np.abs(lower[7:]).max()
    inside = diagonal[:5], sparse.csr_array(lower)[:5, :5], lower[5:, :5], diagonal[5:], np.arange(5) < 1
    found = least_corner(Bordered(*inside, np.arange(1, 5), lower[5:, 5:], corners=2, is_balanced=True), 0)
    whole = exact(lower + lower.T + np.diag(diagonal))
    whole[7:, 7:] += exact(found)
    return is_semidefinite(whole)


WITH_ALLOWANCES = [
    products_of_limits,
    interval_products,
    supports,
    forward_ranges,
    backward_passes,
    convolutions,
    lengths_of_rows,
    slopes_of_witnesses,
    congruences,
    concave_maxima,
]
FACTORISATIONS = [inverse_forms, corners, schur_complements]


def holds(property_):
    with np.errstate(all="ignore"):
        return all(property_(np.random.default_rng(seed)) for seed in SEEDS)


@pytest.mark.parametrize("property_", [sums, eigenvalues, *WITH_ALLOWANCES, *FACTORISATIONS])
def test_it_is_on_the_safe_side(property_):
    assert holds(property_)


def without_allowances(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("nnverify.") and hasattr(module, "gamma"):
            monkeypatch.setattr(module, "gamma", lambda operations: 0.0)


@pytest.mark.parametrize("property_", WITH_ALLOWANCES)
def test_it_is_not_without_its_allowance(property_, monkeypatch):
    without_allowances(monkeypatch)
    assert not holds(property_)


def test_a_factorisation_checks_what_it_is_suggested(monkeypatch):
    """Each gets a factor that is a little wrong, and must refuse it or pay for it."""
    from scipy.linalg import lapack

    cholesky, factorised = np.linalg.cholesky, lapack.dpotrf
    monkeypatch.setattr(np.linalg, "cholesky", lambda matrix: cholesky(matrix) * (1 + 1e-6))
    monkeypatch.setattr(lapack, "dpotrf", lambda *given, **more: (factorised(*given, **more)[0] * (1 + 1e-6), 0))
    random, lower = np.random.default_rng(0), sparse.csr_array(np.tril(np.full((4, 4), 0.1), -1))
    assert inverse_form_bound(Interval(ill_conditioned(random, 4, 1)), np.ones((4, 1))) is None
    parts = np.ones(4), lower, np.ones((1, 4)), np.zeros(1), np.arange(4) < 1, np.arange(1, 4)
    assert all(least_corner(Bordered(*parts, is_balanced=is_balanced), 0) is None for is_balanced in (False, True))


def test_most_corners_are_found():
    """Or else the property above would say nothing."""
    random, found = np.random.default_rng(0), []
    for _ in range(10):
        forms = random.standard_normal((4, 5))
        quadratic = Quadratic(
            np.ones(5), Interval(np.ones(5)), [sparse.csr_array(forms)], np.ones(4), -np.ones(4), np.ones(5), 5
        )
        found.append(concave_maximum(quadratic))
    assert np.isfinite(found).all()
