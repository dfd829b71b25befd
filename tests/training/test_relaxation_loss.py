"""The relaxation as a loss, against attacks, proved bounds and finite differences."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import nnverify
from nnverify import InputError
from nnverify.training import adversarial_examples, neurons, relaxation_loss

NORMS = pytest.mark.parametrize(("norm", "radius"), [("inf", 0.15), (2, 0.6)])


class Around(nn.Module):
    def __init__(self, step):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.step, self.last = nn.Conv2d(1, 4, 3, padding=1), step, nn.LazyLinear(2)
        self.double().eval()(torch.zeros(2, 1, 4, 4, dtype=torch.float64))

    def forward(self, x):
        return self.last(self.step(self.first(x)).flatten(1))


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.norm = nn.Conv2d(4, 4, 3, padding=1), nn.BatchNorm2d(4)

    def forward(self, x):
        x = functional.relu(x, inplace=True)
        return (x + self.norm(self.convolution(x))).relu()


STEPS = {
    "relu": nn.ReLU,
    "block": Block,
    "max pool": lambda: nn.Sequential(nn.ReLU(), nn.MaxPool2d(2)),
    "average": lambda: nn.Sequential(nn.LeakyReLU(0.2), nn.AvgPool2d(2), nn.Hardtanh(-0.1, 0.1)),
    "sort": lambda: lambda x: x.unflatten(1, (2, 2)).sort(2).values,
    "gelu": nn.GELU,
    "tanh": nn.Tanh,
}


def batch(count=3):
    return torch.rand(count, 1, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def margins(module, inputs, radius, **options):
    """By how much class 1 can lead class 0."""
    torch.manual_seed(0)
    labels = torch.zeros(len(inputs), dtype=torch.long)
    return relaxation_loss(module, inputs, labels, radius, reduction="none", **options).expm1().log()


def attacked_margins(module, inputs, radius, **threat):
    return module(adversarial_examples(module, inputs, torch.zeros(len(inputs)), radius, steps=30, **threat)).diff()[
        :, 0
    ]


@NORMS
@pytest.mark.parametrize("name", STEPS)
def test_the_relaxed_margin_is_at_least_an_attacks(name, norm, radius):
    module, inputs, threat = Around(STEPS[name]()), batch(), {"norm": norm, "clip": (0, 1)}
    relaxed = margins(module, inputs, radius, rank=4, sweeps=20, hardest=1, **threat)
    plain, attacked = module(inputs).diff()[:, 0], attacked_margins(module, inputs, radius, **threat)
    assert (relaxed - plain >= 0.97 * (attacked - plain)).all()
    relaxed.sum().backward()
    assert module.first.weight.grad.isfinite().all() and module.first.weight.grad.any()
    torch.testing.assert_close(margins(module, inputs, 0.0, **threat), plain, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("norm", "radius", "method"), [("inf", 0.4, nnverify.pop.Shor(cuts=True)), (2, 1.0, "shor")])
def test_it_comes_near_the_proved_relaxation_from_below(norm, radius, method):
    module, inputs = Around(nn.ReLU()), batch(1)
    attacked, short = attacked_margins(module, inputs, radius, norm=norm), margins(module, inputs, radius, norm=norm)
    long = margins(module, inputs, radius, norm=norm, rank=8, sweeps=60)
    assert attacked < long and short <= long

    def proves(margin):
        lowered = copy.deepcopy(module)
        lowered.last.bias.data[1] -= margin.item()
        return nnverify.certify(lowered, inputs, [0], eps=radius, norm=norm, method=method, jobs=1).ratio() == 1

    assert proves(long + 0.5 * (long - attacked)) and not proves(long - 0.1 * (long - attacked))


@NORMS
def test_one_row_is_an_attack(norm, radius):
    module, inputs, seen = Around(Block()), batch(), []
    module.register_forward_pre_hook(lambda _, given: seen.append(given[0].detach().clone()))
    found, points = margins(module, inputs, radius, norm=norm, clip=(0, 1), rank=1, sweeps=10), seen[-1][:-1]
    assert (points - inputs).flatten(1).norm(float(norm), 1).max() < radius + 1e-9
    assert points.min() > -1e-9 and points.max() < 1 + 1e-9
    torch.testing.assert_close(found, module(points).diff()[:, 0])


@NORMS
@pytest.mark.parametrize("name", ["relu", "block", "gelu"])
def test_the_gradient_matches_finite_differences(name, norm, radius):
    module, inputs = Around(STEPS[name]()), batch()

    def value():
        return margins(module, inputs, radius, norm=norm, rank=6, sweeps=40, hardest=1).sum()

    value().backward()
    weight, values = module.first.weight, []
    direction = 0.01 * (weight.grad / weight.grad.norm() + torch.randn_like(weight) / 12)
    for sign in (1, -2):
        weight.data += sign * direction
        values.append(value().item())
    assert (values[0] - values[1]) / 2 == pytest.approx((weight.grad * direction).sum().item(), rel=0.05)


def test_the_hardest_inputs_are_relaxed_and_the_others_attacked():
    module, inputs = Around(Block()), batch(40)
    attacked, mixed = margins(module, inputs, 0.2, rank=1, sweeps=2), margins(module, inputs, 0.2, hardest=0.5)
    is_hard = attacked > attacked.median()
    assert torch.equal(mixed[~is_hard], attacked[~is_hard]) and (mixed >= attacked).all()
    assert (mixed > attacked).sum() > 15


def test_accelerators_get_the_same_neurons(monkeypatch):
    module, inputs = Around(Block()), batch()
    listed = margins(module, inputs, 0.1, hardest=1)
    monkeypatch.setattr(neurons, "is_on_host", lambda tensor: False)
    torch.testing.assert_close(margins(module, inputs, 0.1, hardest=1), listed)


@NORMS
def test_batch_statistics_come_from_the_plain_inputs(norm, radius):
    module, inputs, labels = Around(Block()).train(), batch(20), torch.arange(20) % 2
    twin = copy.deepcopy(module)
    losses = relaxation_loss(module, inputs, labels, 0.0, norm=norm), functional.cross_entropy(twin(inputs), labels)
    torch.testing.assert_close(module.state_dict(), twin.state_dict())
    gradients = (torch.autograd.grad(loss, part.first.weight) for loss, part in zip(losses, (module, twin)))
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0.01)
    assert relaxation_loss(module, inputs, labels, radius, norm=norm) > losses[1] and module.step.norm.training


@pytest.mark.parametrize("last", [nn.Softmax(1), nn.LogSoftmax(1), nn.Sigmoid()], ids=str)
def test_a_final_operator_is_set_aside(last):
    module = Around(nn.ReLU())
    torch.testing.assert_close(margins(nn.Sequential(module, last), batch(), 0.1), margins(module, batch(), 0.1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@NORMS
def test_dead_neurons_and_confident_scores_give_no_nan(norm, radius, dtype):
    module = Around(Block()).to(dtype)
    module.first.weight.data[:2], module.first.bias.data[0], module.last.bias.data[0] = 0, 0, 500
    loss = relaxation_loss(module, batch().to(dtype), torch.zeros(3), radius, norm=norm, clip=(0, 1))
    loss.backward()
    assert np.isfinite([loss.item(), *(weight.grad.sum().item() for weight in module.parameters())]).all()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (torch.exp, "the operator 'exp'"),
        (lambda x: x * x.sigmoid(), "'mul' of several"),
        (lambda x: 1 / (x + 5), "cannot follow"),
        (lambda x: x.softmax(1), "does not come last"),
        (torch.no_grad()(torch.relu), "no_grad"),
        (nn.LayerNorm(4), "layer_norm"),
        (lambda x: x.transpose(0, 1).relu().transpose(0, 1), "keep the batch"),
    ],
)
@pytest.mark.parametrize("hardest", [0.5, 1])
def test_what_cannot_be_followed_is_refused(step, message, hardest):
    with pytest.raises(InputError, match=message):
        margins(Around(step), batch(), 0.1, norm=2, hardest=hardest)
