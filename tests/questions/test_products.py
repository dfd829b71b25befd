"""Every question on networks with products, curves and steps: samples lie inside the bounds, which shrink to them."""

import itertools

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify import Box, InputError, Run
from nnverify.deadlines import Deadline
from nnverify.pop import Shor
from nnverify.pop.formulations.product_networks import product_problem
from nnverify.proof.crown import NeuronBounds
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.training import LipschitzPenalty, estimate_bounds
from tests.product_modules import PRODUCT_EXAMPLES, Formula, product_example


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def network_of(function, inputs=1):
    return nnverify.load(Function(function), (inputs,))


def is_confirmed(result, network, folder):
    result.save(folder / "c")
    return nnverify.check(folder / "c", network).reason == ""


def around(name, radius):
    module, shape = product_example(name)
    centre = torch.randn(1, *shape, dtype=torch.float64)
    return module.double(), centre, centre + radius * (2 * torch.rand(200, *shape, dtype=torch.float64) - 1)


@pytest.mark.parametrize("name", PRODUCT_EXAMPLES)
def test_linear_bounds_and_training_estimates_tend_to_the_value(name):
    for radius, widest in ((0.1, np.inf), (1e-7, 1e-3)):
        module, centre, points = around(name, radius)
        network, values = nnverify.load(module, centre.shape[1:]), module(points).detach().numpy()
        bounds, last = NeuronBounds.of(network.layers, Box.around(centre, radius).outer), network.layers[-1]
        found = [(-bounds.maximum(last.signed(np.arange(2), -np.ones(2))), bounds.maximum(last))]
        boxes = centre.repeat_interleave(5, 0)
        for method in ("intervals", "linear"):
            ends = estimate_bounds(module, boxes - radius, boxes + radius, method=method)
            found.append([end[0].detach().numpy() for end in ends])
        for lower, upper in found:
            assert np.all((lower - 1e-12 <= values) & (values <= upper + 1e-12) & (upper - lower < widest))


@pytest.mark.parametrize("name", ["quotient", "waves", "LayerNorm", "GRU", "attention"])
def test_ranges_and_slopes(name, tmp_path):
    module, centre, points = around(name, 0.05)
    network, region = nnverify.load(module, centre.shape[1:]), Box.around(centre, 0.05)
    values = module(points.requires_grad_())[:, 0]
    gradients = torch.autograd.grad(values.sum(), points)[0].flatten(1).numpy()
    ranges, slopes = (ask(network, region, output=0, timeout=0.4) for ask in (nnverify.bounds, nnverify.jacobian))
    assert ranges.lower[0] <= values.min() <= values.max() <= ranges.upper[0] < np.inf
    assert np.all((slopes.lower <= gradients) & (gradients <= slopes.upper) & (slopes.upper < np.inf))
    problem = nnverify.lipschitz(network, output=0, region=region, norm=2, timeout=0.6)
    assert np.linalg.norm(gradients, axis=1).max() <= problem.upper < np.inf and problem.lower <= problem.upper
    assert all(is_confirmed(answer, network, tmp_path) for answer in (ranges, slopes, problem))


@pytest.mark.parametrize("name", ["LSTM", "steps"])
def test_certify(name, tmp_path):
    module, centre, _ = around(name, 0)
    label = module(centre).argmax(1)
    if name == "LSTM":  # so that the classes are close
        module.last.bias.data[label] -= 0.9 * module(centre).detach().diff().abs()[0]
    result = nnverify.certify(module, centre, label, eps=[1e-4, 3], input_shape=centre.shape[1:])
    assert result.verdicts(1e-4) + result.verdicts(3) == ["certified", "falsified"]
    assert module(torch.tensor(result.counterexamples[0]).reshape(centre.shape)).argmax(1) != label
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", nnverify.load(module, centre.shape[1:])).reason == ""


def test_a_fixed_factor_leaves_a_linear_map():
    result = nnverify.bounds(network_of(lambda x: x[:, :1] * x[:, 1:] - 3 * x[:, 1:], 2), Box([3, -1], [3, 1]))
    assert np.abs([result.lower, result.upper]).max() < 1e-8


def test_a_pole_that_only_the_ranges_reach_is_cut_away(tmp_path):
    network = network_of(lambda x: 1 / (x * x.sin() * x - 2 * x * x.sin() + x.sin() + 0.05))  # (x - 1)^2 sin x + 0.05
    run = Run(network, {"x": (0, 3)})
    result = nnverify.prove(run.output() <= 25)
    assert result.holds and is_confirmed(result, network, tmp_path)
    assert nnverify.prove(run.output() <= 19).verdict == "violated"
    ranges = nnverify.bounds(network, Box([0.5], [1.5]), tolerance=50)
    assert 20 <= ranges.upper[0] < np.inf and is_confirmed(ranges, network, tmp_path)


@pytest.mark.parametrize(("name", "function"), [("reciprocal", lambda x: (1 / x).tanh() * 2), ("log", torch.log)])
def test_a_real_pole_is_named(name, function):
    network, region = network_of(function), Box([-1], [1.1])
    result = nnverify.prove(Run(network, region).output() <= 5)
    assert result.verdict == "unknown"
    unbounded = [nnverify.bounds(network, region), nnverify.jacobian(network, region)]
    assert all(answer.upper.max() == np.inf for answer in unbounded)
    for answer in (result, *unbounded, nnverify.lipschitz(network, region=region)):
        assert any(notice.startswith(f"{name} in forward may be infinite") for notice in answer.notices)


def test_the_length_of_a_vector_has_no_pole():
    result = nnverify.bounds(network_of(lambda x: x.norm(dim=1, keepdim=True), 2), Box([-3, -4], [3, 4]))
    assert -1e-2 < result.lower[0] <= 0 and 5 <= result.upper[0] < 5.001


def test_slopes_without_a_bound_are_refused_by_name():
    with pytest.raises(InputError, match="has Product, whose slope has no bound over all inputs; give a region"):
        nnverify.lipschitz(Formula(torch.mul))
    with pytest.raises(InputError, match="has Round, whose slope has no bound"):
        LipschitzPenalty(Formula(lambda a, b: a.round()))
    assert nnverify.lipschitz(network_of(lambda x: 2 * x.sin())).upper == pytest.approx(2, rel=1e-3)
    stairs = nnverify.lipschitz(network_of(torch.floor), region=Box([0.5], [1.5]))
    assert stairs.upper == np.inf and "Floor may jump" in stairs.notices[-1]


def test_an_equality_is_not_met_inside_a_jump():
    run = Run(network_of(lambda x: x + x.floor()), {"x": (0.5, 1.5)})
    assert nnverify.prove(run.output() != 1.5, timeout=0.5).verdict != "violated"


def test_a_quadratic_form_needs_the_moment_matrix(tmp_path):
    """It is convex, so its least value is zero. McCormick's planes would have to cut 24 inputs."""
    factor = torch.randn(24, 24, generator=torch.Generator().manual_seed(0)) / 5
    network = network_of(lambda x: ((x @ factor @ factor.T) * x).sum(1, keepdim=True), 24)
    text = (Run(network, Box(-np.ones(24), np.ones(24))).output() >= -0.01).vnnlib()
    result = nnverify.verify(network, text, timeout=30)
    assert result.verdict == "unsat" and is_confirmed(result, network, tmp_path)
    assert nnverify.verify(network, text, timeout=1, method="linear").verdict == "timeout"


@pytest.mark.parametrize("seed", range(4))
def test_the_moment_matrix_stays_above_the_values(seed):
    torch.manual_seed(seed)
    functions = [lambda a, b: a.relu() * b.tanh(), lambda a, b: a * b * a - b**2, lambda a, b: a / (b**2 + 1).sqrt()]
    network = nnverify.load(Formula([*functions, lambda a, b: a.exp() * b.sin()][seed]))
    bounds, rows = NeuronBounds.of(network.layers, Box(-np.ones(3), np.ones(3)).outer), network.layers[-1]
    values = network(np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=3))))
    found = bound_problem(product_problem(bounds, rows[np.arange(1)]), Shor(), "interior", Deadline()).bound
    assert values[:, 0].max() <= found <= bounds.maximum(rows)[0] + 0.05


def test_polynomial_properties(tmp_path):
    network = network_of(lambda x: x.sum(1, keepdim=True).sigmoid(), 2)
    run = Run(network, {"a": (-1, 1), "b": (-1, 1)})
    in_disc, largest = run["a"] ** 2 + run["b"] ** 2 <= 1, 1 / (1 + np.exp(-np.sqrt(2)))
    result = nnverify.prove(in_disc.implies(run.output() ** 3 <= largest**3 + 1e-3))
    assert result.holds and is_confirmed(result, network, tmp_path)
    result = nnverify.prove(in_disc.implies((run.output() + 1) * (run.output() - 1) <= largest**2 - 1.01))
    (point,) = result.inputs
    assert point["a"] ** 2 + point["b"] ** 2 <= 1 and result.outputs[0][0] ** 2 > largest**2 - 0.01
    assert is_confirmed(result, network, tmp_path)


@pytest.mark.parametrize(("limit", "verdict"), [(0.26, "unsat"), (0.24, "sat")])
def test_many_thin_boxes_are_halved_together(limit, verdict, tmp_path):
    network = network_of(lambda x: (x[:, :1] * (1 - x[:, :1])).relu() * x[:, 1:2].tanh() / x[:, 2:], 3)
    names = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "X_2", "Y_0"))
    boxes = (f"(and (>= X_0 0) (<= X_0 1) (= X_1 {k}) (>= X_2 1) (<= X_2 1) (>= Y_0 {limit}))" for k in range(20))
    result = nnverify.verify(network, f"{names}(assert (or {' '.join(boxes)}))")
    assert result.verdict == verdict and is_confirmed(result, network, tmp_path)
    assert verdict == "sat" or (result.certificate.proof.halved and not result.certificate.proof.cases)
