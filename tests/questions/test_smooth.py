"""Networks with smooth activations, against PyTorch's own values and gradients, and against LipSDP."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify import Box, InputError
from nnverify.training import LipschitzPenalty
from tests.properties import write_property

ACTIVATIONS = {
    "Tanh": nn.Tanh,
    "Sigmoid": nn.Sigmoid,
    "GELU": nn.GELU,
    "GELU by tanh": lambda: nn.GELU("tanh"),
    "SiLU": nn.SiLU,
    "ELU": lambda: nn.ELU(1.5),
    "Softplus": nn.Softplus,
    "Hardswish": nn.Hardswish,
}
each_activation = pytest.mark.parametrize("name", ACTIVATIONS)


def smooth_module(name, scale=2.0, second=None, outputs=2):
    torch.manual_seed(1)
    make = ACTIVATIONS[name]
    module = nn.Sequential(nn.Linear(3, 7), make(), nn.Linear(7, 6), (second or make)(), nn.Linear(6, outputs)).double()
    for parameter in module.parameters():
        parameter.data *= scale
    return module


def gradients(module, points):
    points = torch.tensor(points, requires_grad=True)
    return torch.autograd.grad(module(points)[:, 0].sum(), points)[0].numpy()


def checked(result, module, folder):
    result.save(folder / "c")
    return nnverify.check(folder / "c", module).reason == ""


@each_activation
@pytest.mark.parametrize(("norm", "dual", "scale"), [("inf", 1, 2.0), (2, 2, 30.0)], ids=["l-inf", "l2, saturated"])
def test_gradients_bound_and_product(name, norm, dual, scale, tmp_path):
    module = smooth_module(name, scale)
    result, product = (nnverify.lipschitz(module, output=0, norm=norm, method=way) for way in ("auto", "product"))
    points = np.random.default_rng(0).standard_normal((3000, 3)) * np.geomspace(0.01, 30, 3000)[:, None]
    assert np.linalg.norm(gradients(module, points), dual, axis=1).max() <= result.upper <= product.upper
    assert result.lower == pytest.approx(np.linalg.norm(gradients(module, result.witness[None])[0], dual), rel=1e-6)
    assert checked(result, module, tmp_path)


@each_activation
@pytest.mark.parametrize("second", [None, nn.ReLU], ids=["alone", "with ReLU"])
def test_the_local_bound_tends_to_the_gradient(name, second, tmp_path):
    module, centre = smooth_module(name, second=second), np.array([0.3, -0.6, 0.2])
    at_centre = np.abs(gradients(module, centre[None])).sum()
    for radius, closeness in ((0.5, 3), (1e-3, 1.02), (1e-6, 1.001)):
        result = nnverify.lipschitz(module, output=0, region=Box.around(centre, radius), method="shor")
        points = centre + radius * np.random.default_rng(0).uniform(-1, 1, (500, 3))
        assert np.abs(gradients(module, points)).sum(axis=1).max() <= result.upper
        assert radius == 0.5 or result.upper <= closeness * at_centre
    assert checked(result, module, tmp_path)


@pytest.mark.parametrize("name", ["Tanh", "SiLU"])
def test_branching_narrows_a_local_bound(name, tmp_path):
    module, region = smooth_module(name, second=nn.ReLU), Box([-1] * 3, [1] * 3)
    plain = nnverify.lipschitz(module, output=0, region=region, method="shor")
    result = nnverify.lipschitz(module, output=0, region=region, timeout=1.5)
    steepest = np.abs(gradients(module, np.random.default_rng(0).uniform(-1, 1, (5000, 3)))).sum(axis=1).max()
    assert steepest <= result.upper < plain.upper and checked(result, module, tmp_path)


def lipsdp(weights, least, greatest):
    """LipSDP-Neuron, as in "Efficient and Accurate Estimation of Lipschitz Constants for Deep Neural Networks"."""
    sizes = [weight.shape[1] for weight in weights]
    picks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    z, w = np.vstack([weight @ pick for weight, pick in zip(weights[:-1], picks)]), np.vstack(picks[1:])
    square, multipliers = cp.Variable(), cp.diag(cp.Variable(len(z), nonneg=True))
    sector = (w - least * z).T @ multipliers @ (greatest * z - w)
    output = weights[-1] @ picks[-1]
    problem = cp.Problem(cp.Minimize(square), [sector + sector.T + output.T @ output << square * picks[0].T @ picks[0]])
    return problem.solve(solver="CLARABEL") ** 0.5


@each_activation
def test_the_l2_bound_is_lipsdp(name):
    module, z = smooth_module(name), torch.linspace(-30, 30, 600_001, dtype=torch.float64, requires_grad=True)
    slopes = torch.autograd.grad(module[1](z).sum(), z)[0]
    expected = lipsdp(
        [layer.weight.detach().numpy() for layer in module[::2]], slopes.min().item(), slopes.max().item()
    )
    assert nnverify.lipschitz(module, norm=2, joint=True, witness=False).upper == pytest.approx(expected, rel=1e-3)


@each_activation
def test_the_penalty_meets_the_proved_bound(name):
    penalty = LipschitzPenalty(smooth_module(name), output=0, sweeps=100)
    assert penalty().item() == pytest.approx(penalty.bound(), rel=0.01)


@each_activation
@pytest.mark.parametrize("second", [None, nn.ReLU], ids=["alone", "with ReLU"])
def test_verify_decides_both_sides_of_the_maximum(name, second, tmp_path):
    module = smooth_module(name, scale=3.0, second=second, outputs=1)
    axis = torch.linspace(-1, 1, 61, dtype=torch.float64)
    values = module(torch.cartesian_prod(axis, axis, axis)).detach()
    peak, room = values.max().item(), 0.01 * (values.max() - values.min()).item()
    for level, verdict in ((peak - room / 100, "sat"), (peak + room, "unsat")):
        spec = write_property(tmp_path, [-1] * 3, [1] * 3, 1, f"(assert (>= Y_0 {level:.9f}))")
        result = nnverify.verify(module, spec, timeout=60, jobs=1)
        assert result.verdict == verdict and checked(result, module, tmp_path)


@pytest.mark.parametrize("name", ["Tanh", "GELU"])
@pytest.mark.parametrize("norm", ["inf", 2])
def test_certify_branches_on_ranges_and_is_never_fooled(name, norm, tmp_path):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(20, 8), ACTIVATIONS[name](), nn.Linear(8, 3, bias=False)).double()
    inputs = torch.randn(8, 20, dtype=torch.float64)
    labels, radius = module(inputs).argmax(1), 0.12 if norm == "inf" else 0.5
    result = nnverify.certify(
        module, inputs, labels, eps=[radius, 2 * radius, 3 * radius], norm=norm, timeout=3, jobs=1
    )
    assert sum(row["undecided"] for row in result.summary) <= 1 and result.summary[0]["certified"]
    for eps in (radius, 2 * radius):
        attacked = nnverify.training.adversarial_examples(module, inputs, labels, eps, norm=norm, steps=30)
        assert "certified" not in np.array(result.verdicts(eps))[module(attacked).argmax(1) != labels]
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", module).reason == ""


@each_activation
def test_ranges_near_the_largest_float(name, tmp_path):
    module = nn.Sequential(*(part for _ in range(5) for part in (nn.Linear(2, 2), nn.ReLU())), ACTIVATIONS[name]())
    module = nn.Sequential(module.double(), nn.Linear(2, 1).double())
    for layer in module[0][:-1:2]:
        layer.weight.data = 1e48 * torch.tensor([[1.0, -0.5], [0.25, 1.0]], dtype=torch.float64)
    region = Box([-1e60] * 2, [1e60] * 2)
    result = nnverify.lipschitz(module, region=region, timeout=0.3)
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2)) * np.geomspace(1e-250, 1e60, 200)[:, None]
    assert np.nanmax(np.abs(gradients(module, points)).sum(axis=1)) <= result.upper < np.inf
    spec = write_property(tmp_path, [-1e60] * 2, [1e60] * 2, 1, "(assert (>= Y_0 -1))")
    assert nnverify.verify(module, spec, timeout=1).verdict != "unsat"


def test_what_needs_relus_says_so(tmp_path):
    module = smooth_module("Tanh")
    spec = write_property(tmp_path, [-1] * 3, [1] * 3, 2, "(assert (>= Y_0 9))")
    nnverify.verify(module, spec).save(tmp_path / "c")
    for call in (
        lambda: nnverify.lipschitz(module, method="hr2"),
        lambda: nnverify.certify(module, np.zeros((1, 3)), [0], eps=0.1, method="shor"),
        lambda: nnverify.verify(module, spec, method="sublevel"),
        lambda: nnverify.check(tmp_path / "c", module, exact=True),
    ):
        with pytest.raises(InputError, match="needs a network of ReLUs, and this one has Tanh"):
            call()


def test_a_certificate_is_not_for_another_activation(tmp_path):
    nnverify.lipschitz(smooth_module("Sigmoid"), witness=False).save(tmp_path / "c")
    assert "it is for the model" in nnverify.check(tmp_path / "c", smooth_module("Tanh")).reason
