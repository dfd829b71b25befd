"""The randomised test of concavity, against factorisations and eigenvalues."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import nnverify
from nnverify.arithmetic.floats import Deterministic
from nnverify.arithmetic.rounding import Application, Interval
from nnverify.certificates.chance import BY_CHANCE
from nnverify.kernels.grouped import GroupedProduct
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine
from nnverify.network.norms import Norms
from nnverify.network.weights.deferred import Product
from nnverify.proof.concavity import circuit, lanczos
from nnverify.proof.concavity.circuit import Circuit, Pass
from nnverify.proof.concavity.lanczos import Lanczos, Trial
from nnverify.proof.concavity.maximum import CircuitQuadratic
from nnverify.proof.concavity.maximum import tested_maximum as maximum_by_test
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.matrix_free_lipsdp import LipSdpLanczosEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.sdp.matrix_free import LanczosEvidence, bound_by_passes
from nnverify.proof.sdp.range_cuts import CutMultipliers, RangeCutEvidence
from nnverify.solvers.sweeps.dual import Dual, Padding
from tests.conftest import ROOT
from tests.oracles import exact_graph_maximum, network_of, random_weights, spoiled
from tests.properties import write_property
from tests.solvers.relaxations import built, paired, region_of, swept


def chain(matrices, weights):
    """The circuit that applies the matrices in turn, and weighs the squares of the last values."""
    ends = np.cumsum([0, matrices[0].shape[1], *map(len, matrices)])
    slots = [np.arange(start, end, dtype=np.int32) for start, end in itertools.pairwise(ends)]
    applied = (Application(Interval(matrix), to, by) for matrix, to, by in zip(matrices, slots[1:], slots))
    return Circuit(len(slots[0]), ends[-1], list(map(GroupedProduct.of, applied)), slots[-1], slots[-1], weights)


def with_eigenvalues(values, seed):
    """A circuit whose I - K has them."""
    rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return chain([rotation], 1 - np.asarray(values))


def least_eigenvalue(passes, seed, steps):
    random = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        test = Lanczos(passes, passes.measured_gain(random), random, None, 1.0)
        while test.steps < steps and test.most_provable > max(0, test.least_eigenvalue):
            test.step()
    return test.least_eigenvalue


@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(-7, -0.5))
def test_the_least_eigenvalue_is_bounded_closely_and_a_negative_one_is_found(seed, size, exponent):
    values = np.append(10**exponent, np.random.default_rng(seed).uniform(0.4, 3, size - 1))
    assert values[0] / 4 <= least_eigenvalue(Pass(with_eigenvalues(values, seed)), seed, 200) <= values[0]
    values[0] *= -1
    assert least_eigenvalue(Pass(with_eigenvalues(values, seed)), seed, 200) == -np.inf


def test_a_false_bound_is_accepted_no_more_often_than_the_stated_chance(monkeypatch):
    passes = Pass(with_eigenvalues([-1e-9, *np.linspace(0.9, 1.1, 19)], 0))

    def accepted(chance, trials):
        monkeypatch.setattr(lanczos, "OVERLAP", chance ** (1 / 15) / 0.8)
        return sum(least_eigenvalue(passes, seed, 30) > 0 for seed in range(trials))

    assert accepted(2.0**-8, 2048) <= 2048 / 2**8
    assert accepted(2.0**15, 20) > 0  # with no limit on the chance, the same matrix does get through


def test_the_chance_of_the_three_events_together():
    assert 3 * (0.8 * circuit.OVERLAP) ** len(range(16)[circuit.RANDOM_LANES]) <= 2.0**-80


def test_the_allowance_for_rounding_is_needed(monkeypatch):
    """The form is 4 u_0^2, but u_0 is lost beside a huge multiple of u_1, which then cancels."""
    hidden = chain([np.array([[1, 1e20], [0, 1e20]]), np.array([[1.0, -1]])], np.array([4.0]))
    assert least_eigenvalue(Pass(hidden), 0, 50) == -np.inf
    monkeypatch.setattr(circuit, "gamma", lambda operations: 0.0)
    assert least_eigenvalue(Pass(hidden), 0, 50) > 0


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-9, 1e-7]))
def test_the_maximum_covers_offsets_and_noise(seed, noise):
    random = np.random.default_rng(seed)
    matrix, weights = random.standard_normal((7, 19)), random.uniform(-1, 1, 7)
    weights *= 0.9 / np.abs(np.linalg.eigvalsh(matrix.T * weights @ matrix)).max()
    linear, offsets = random.standard_normal(19), random.standard_normal(7)

    def exact(offsets):
        half = linear / 2 + matrix.T @ (weights * offsets)
        return weights @ offsets**2 + half @ np.linalg.solve(np.eye(19) - matrix.T * weights @ matrix, half)

    on_slots = (np.append(np.zeros(19), values) for values in (offsets, np.full(7, noise)))
    quadratic = CircuitQuadratic(chain([matrix], weights), linear, *on_slots, 1.0)
    with np.errstate(all="ignore"):
        bound = maximum_by_test(quadratic, np.inf, 1e-8 + noise, Trial(seed)).bound
    worst = max(exact(offsets + noise * signs) for signs in random.choice([-1, 1], (40, 7)))
    assert worst <= bound <= worst + 1e-6 + 1000 * noise


def convolutional(seed):
    torch.manual_seed(seed)
    features = [nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(3, 4, 2), nn.ReLU()]
    return nnverify.load(nn.Sequential(*features, nn.Flatten(), nn.Linear(16, 1)).eval(), (1, 8, 8))


@pytest.mark.parametrize("has_pairs", [False, True])
@pytest.mark.parametrize("kind", ["deep", "residual", "pooling", "convolutional", "ball", "twenty layers"])
def test_the_test_and_the_factorisation_agree_on_both_sides_of_concavity(kind, has_pairs):
    special = {
        "convolutional": convolutional,
        "twenty layers": lambda seed: network_of(random_weights([5, *[9] * 20, 1], seed)),
    }
    network = special[kind](1) if kind in special else built("deep" if kind == "ball" else kind, 1)
    region = region_of(network, 1, 0.1 if kind in special else 0.5)
    region = nnverify.Ball(region.middle, 0.7, clip=(-0.6, 0.6)) if kind == "ball" else region
    bounds, row = NeuronBounds.of(network.layers, region.outer), network.layers[-1]
    with np.errstate(all="ignore"):
        evidence = Dual(paired(network, bounds, 3) if has_pairs else swept(network, bounds)).evidence(
            Padding(0.05, 0.3)
        )

    def both(factor):
        """With the gates' multipliers scaled."""
        values = replace(evidence.values, gates=factor * evidence.values.gates.astype(float))
        multipliers = replace(evidence.multipliers, values=values) if evidence.KIND == "pairs" else values
        return replace(evidence, multipliers=multipliers).bound(bounds, row), multipliers

    outside, inside = 0.0, 1.0
    for _ in range(14):
        middle = (outside + inside) / 2
        outside, inside = (outside, middle) if both(middle)[0] < np.inf else (middle, inside)
    for factor, is_concave in ((outside - 1e-3, False), (inside + 1e-3, True), (1.0, True)):
        factorised, multipliers = both(factor)
        tested = bound_by_passes(bounds, row, multipliers, np.inf, 1e-6, Trial(0)).bound
        assert (factorised < np.inf) == is_concave and tested == pytest.approx(factorised, rel=1e-3, abs=2e-6)


def test_evidence_proves_its_level_and_no_lower_one():
    network = built("residual", 2)
    region = region_of(network, 2)
    bounds, row = NeuronBounds.of(network.layers, region.outer), network.layers[-1]
    cuts = Dual(swept(network, bounds)).evidence(Padding(0.03, 0.03))
    value, exact = cuts.bound(bounds, row), exact_graph_maximum(network, region)
    value, exact = value - row.bias.mid[0], exact - row.bias.mid[0]
    for ranges in (bounds, replace(bounds, arithmetic=Deterministic())):
        assert LanczosEvidence(cuts, value + 1e-6).bound(ranges, row) == value + 1e-6 + row.bias.mid[0]
        assert LanczosEvidence(cuts, value - 1e-6).bound(ranges, row) >= value + row.bias.mid[0]
    for name, values in ((name, values) for name, values in vars(cuts.values).items() if name != "neurons"):
        for bad in [*spoiled(values, np.random.default_rng(0)), np.full(len(values), 1e80)]:
            forged = replace(cuts, multipliers=replace(cuts.values, **{name: bad}))
            assert LanczosEvidence(forged, exact - 1e-9).bound(bounds, row) == np.inf
    nothing_open = replace(cuts.values, neurons=np.packbits(np.zeros(36, bool)))
    assert LanczosEvidence(replace(cuts, multipliers=nothing_open), exact - 1e-9).bound(bounds, row) == np.inf


def test_results_and_checks_say_when_they_rest_on_the_test(cli, tmp_path, monkeypatch):
    model, certificate = ROOT / "models/mnist_lenet5.onnx", tmp_path / "proof.cert"
    result = nnverify.certify(model, ROOT / "examples/digits", eps=0.04, rows=slice(1), out=tmp_path / "report")
    result.save_certificate(certificate)
    assert result.ratio(0.04) == 1 and BY_CHANCE in result.notices
    assert "2^-64" in (tmp_path / "report/report.html").read_text()
    assert BY_CHANCE in nnverify.check(certificate, model).notices
    assert BY_CHANCE not in nnverify.certify(model, ROOT / "examples/digits", eps=0.001, rows=slice(1)).notices

    monkeypatch.setattr("nnverify.proof.concavity.lanczos.Lanczos.step", None)
    assert "2^-64" not in cli("check", certificate, "--model", model, "--deterministic").stderr
    monkeypatch.setattr("nnverify.memory.available_memory", lambda: 2**20)
    assert "leave out --deterministic" in cli.refused("check", certificate, "--model", model, "--deterministic")


def test_a_circular_convolution_gets_the_norm_of_its_spectrum():
    torch.manual_seed(0)
    circular = nn.Conv2d(16, 16, 3, padding=1, padding_mode="circular", bias=False)
    steep = nnverify.lipschitz(circular, joint=True, norm=2, input_shape=(16, 32, 32), witness=False)
    spectrum = np.fft.fft2(circular.weight.detach().double().numpy(), (32, 32)).transpose(2, 3, 0, 1)
    assert 1 <= steep.upper / np.linalg.svd(spectrum, compute_uv=False).max() < 1.01


def test_every_question_can_rest_on_the_test(tmp_path, monkeypatch):
    monkeypatch.setattr("nnverify.solvers.costs.factorises", lambda size, has_pairs: False)
    model = ROOT / "models/mnist_small.onnx"
    region = nnverify.Box.around(np.full(784, 0.3), 0.05)
    ranges = nnverify.bounds(model, region, output=0, jobs=1)
    limit = f"(assert (>= Y_0 {ranges.upper[0] + 0.02 * (ranges.upper[0] - ranges.lower[0])}))"
    verdict = nnverify.verify(model, write_property(tmp_path, region.inner.lower, region.inner.upper, 10, limit))
    torch.manual_seed(0)
    # The ReLU is on for large inputs, so the constant is at least the norm of the two convolutions in a row.
    first, second = (nn.Conv2d(16, 16, 3, padding=1, padding_mode="circular", bias=False) for _ in range(2))
    first.weight.data.abs_()
    both = nnverify.load(nn.Sequential(first, nn.ReLU(), second), (16, 16, 16))
    steep = nnverify.lipschitz(both, joint=True, norm=2, witness=False)
    spectra = [np.fft.fft2(part.weight.detach().numpy(), (16, 16)).transpose(2, 3, 0, 1) for part in (second, first)]
    assert np.linalg.svd(np.matmul(*spectra), compute_uv=False).max() <= steep.upper < steep[0].norm_product
    assert verdict.verdict == "unsat"
    for result, subject in ((ranges, model), (verdict, model), (steep, both)):
        result.save(tmp_path / "proof.cert")
        assert BY_CHANCE in result.notices and nnverify.check(tmp_path / "proof.cert", subject).reason == ""


def scalar(weight):
    return Interval(np.array([[weight]]))


def test_a_weight_whose_parts_underflow_together_is_still_read():
    tiny = Product(scalar(1e-110), Product(scalar(1e-110), scalar(1e-110)))
    layers = [Affine({k: weight}, Interval(np.zeros(1))) for k, weight in enumerate([*[scalar(1e60)] * 6, tiny])]
    evidence = LipSdpLanczosEvidence(None, (np.ones(1),) * 6, 1e-3)
    assert LipschitzProblem(layers, 1, Norms("2", "2")).proved(evidence) >= 1e30


def test_a_coefficient_that_underflows_against_a_huge_range_gives_no_false_bound():
    weights = [*[1e60] * 5, *[1e-60] * 6, 1e60, 1.0]  # so the output is the input
    network = network_of([(np.array([[weight]]), np.zeros(1)) for weight in weights])
    with np.errstate(all="ignore"):
        assert NeuronBounds.of(network.layers, nnverify.Box([0], [1]).outer).maximum(network.layers[-1]) >= 1


def test_an_input_that_is_fixed_away_from_the_centre_is_refused():
    network = network_of([(np.array([[1.0, 0]]), np.array([2.0])), (np.ones((1, 1)), np.array([-2.0]))])
    bounds = NeuronBounds.of(network.layers, Domain(np.array([1.0, -1]), np.ones(2), np.zeros(2), 1.0))
    with pytest.raises(ValueError, match="centre"):
        RangeCutEvidence(CutMultipliers(np.array([1e-3]), *np.zeros((6, 0)))).bound(bounds, network.layers[-1])
