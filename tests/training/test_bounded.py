"""`LipschitzBounded`, against slopes that are sampled and searched for, and the penalty on sorts."""

import copy

import pytest
import torch
from torch import nn

import nnverify
from nnverify import InputError
from nnverify.training import LipschitzBounded, LipschitzPenalty


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.GELU(), nn.Linear(8, 4))

    def forward(self, x):
        return x + self.body(x)


def pairs(x):
    return x.unflatten(1, (-1, 2))


def assigned(x):
    result = torch.zeros(x.shape)
    result[:, ::2], result[:, 1::2] = torch.min(x[:, ::2], x[:, 1::2]), torch.max(x[:, 1::2], x[:, ::2])
    return result


SORTS = {
    "sort": lambda x: pairs(x).sort(2).values.flatten(1),
    "topk": lambda x: pairs(x).topk(2, largest=False)[0].flatten(1),
    "along an axis": lambda x: torch.cat([pairs(x).min(2, keepdim=True)[0], pairs(x).amax(2, True)], 2).flatten(1),
    "assigned": assigned,
}


def with_sorts(sort):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), Applying(sort), nn.Linear(6, 6), Applying(sort), nn.Linear(6, 4))


MODULES = {
    "sorts": lambda: with_sorts(SORTS["sort"]),
    "residual": Residual,
    "normalised weights": lambda: nn.Sequential(
        nn.Linear(4, 8), nn.ReLU(), nn.utils.parametrizations.spectral_norm(nn.Linear(8, 4))
    ),
}


def steepest(module, order):
    """The greatest slope between pairs of inputs, in a search that starts from random ones."""
    points = torch.randn(2, 200, 4, dtype=torch.float64, requires_grad=True)
    module, optimiser, found = copy.deepcopy(module).double(), torch.optim.Adam([points], 0.05), 0.0
    for _ in range(60):
        slopes = (module(points[0]) - module(points[1])).norm(order, 1) / (points[0] - points[1]).norm(order, 1)
        found = max(found, slopes.max().item())
        optimiser.zero_grad()
        (-slopes.sum()).backward()
        optimiser.step()
    return found


@pytest.mark.parametrize(("name", "norm"), [*((name, 2) for name in MODULES), ("residual", "inf")])
def test_a_finished_module_is_never_steeper_than_its_bound(name, norm, tmp_path):
    torch.manual_seed(0)
    bounded, inputs = LipschitzBounded(MODULES[name](), 1.5, norm), torch.randn(64, 4)
    optimiser = torch.optim.Adam(bounded.parameters(), 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        (bounded(inputs) - 5 * inputs.roll(1, 1)).square().mean().backward()
        optimiser.step()
    plain, certificate = bounded.finish()
    assert (1.3 if norm == 2 else 0.9) < steepest(plain, float(norm)) <= certificate.upper <= 1.5
    assert bounded.training and isinstance(plain, type(bounded.module)) == (name == "sorts" or "weights" in name)
    torch.testing.assert_close(plain(inputs), bounded.eval()(inputs), rtol=0.1, atol=1e-4)
    certificate.save(tmp_path / "proof")
    assert nnverify.check(tmp_path / "proof", plain)


def test_the_gradient_matches_finite_differences():
    bounded = LipschitzBounded(with_sorts(SORTS["sort"]).double(), sweeps=40)
    inputs, weight = torch.randn(5, 4, dtype=torch.float64), bounded.module[2].weight
    bounded(inputs).sum().backward()
    direction, values = 1e-4 * torch.randn_like(weight), []
    for sign in (1, -2):
        weight.data += sign * direction
        values.append(bounded(inputs).sum().item())
    assert (values[0] - values[1]) / 2 == pytest.approx((weight.grad * direction).sum().item(), rel=0.01)


def test_the_modules_own_constant_stays_near_the_bound():
    bounded, inputs = LipschitzBounded(with_sorts(SORTS["sort"]), 3.0), torch.randn(64, 4)
    optimiser = torch.optim.Adam(bounded.parameters(), 0.05)
    for _ in range(150):
        optimiser.zero_grad()
        (bounded(inputs) - 5 * inputs.roll(1, 1)).square().mean().backward()
        optimiser.step()
    assert 1.5 < bounded.penalty().item() < 6


def test_a_last_layer_of_zeros_can_be_trained():
    module, inputs = with_sorts(SORTS["sort"]), torch.randn(64, 4)
    module[-1].weight.data[:], module[-1].bias.data[:] = 0, 0
    bounded, optimiser = LipschitzBounded(module), torch.optim.Adam(module.parameters(), 0.03)
    for _ in range(150):
        optimiser.zero_grad()
        (loss := (bounded(inputs) - inputs / 2).square().mean()).backward()
        optimiser.step()
    assert loss < 0.6 * inputs.var() / 4


def test_eval_mode_changes_nothing_and_the_state_is_complete():
    first, second = (LipschitzBounded(Residual()).eval() for _ in range(2))
    inputs = torch.randn(3, 4)
    second.load_state_dict(first.state_dict())
    assert torch.equal(first(inputs), first(inputs)) and torch.equal(first(inputs), second(inputs))


@pytest.mark.parametrize("name", SORTS)
def test_every_spelling_of_a_sort_has_the_proved_constant(name):
    proved = nnverify.lipschitz(with_sorts(SORTS["sort"]), joint=True, norm=2, method="shor", witness=False).upper
    penalty = LipschitzPenalty(with_sorts(SORTS[name]), joint=True, norm=2, sweeps=30)
    assert penalty().item() == pytest.approx(proved, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((nn.Linear(2, 2), 0.0), "positive number"),
        ((nn.Linear(2, 2), 1.0, 3), "norm"),
        ((nn.Sequential(nn.Linear(2, 2), nn.Tanh()),), "ends in Tanh"),
        ((torch.relu,), "torch.nn.Module"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        LipschitzBounded(*arguments)
