"""The differentiable estimates, against sampled outputs and the proved linear bounds."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nnverify import InputError
from nnverify.training import estimate_bounds, interval_loss

WEIGHT = torch.linspace(-1, 1, 16, dtype=torch.float64).reshape(4, 4)


def assigned(x):
    x[:, 0] = x[:, 1] * 2
    x[:, 1, 0] = 1.0
    return x


def in_place(x):
    same = x
    F.relu(x, inplace=True).mul_(2)
    x += 1
    x -= same.mean(1, keepdim=True)
    return x + same


# Each gets a batch of shape (2, 4, 4).
STEPS = {
    **{
        kind.__name__: kind()
        for kind in (nn.ReLU6, nn.LeakyReLU, nn.Tanh, nn.Sigmoid, nn.SiLU, nn.GELU, nn.ELU, nn.SELU)
    },
    **{
        kind.__name__: kind()
        for kind in (nn.CELU, nn.Softplus, nn.Hardswish, nn.Hardsigmoid, nn.Hardtanh, nn.Dropout2d)
    },
    "prelu": nn.PReLU(2, -0.5),
    "threshold": nn.Threshold(0.1, 0.1),
    "batch norm": nn.BatchNorm2d(2).eval(),
    "transposed": nn.ConvTranspose2d(2, 2, 2, stride=2),
    "reflected": nn.Conv2d(2, 2, 3, padding=1, padding_mode="reflect"),
    "max pool": nn.MaxPool2d(3, 2, 1),
    "adaptive": nn.Sequential(nn.AdaptiveMaxPool2d(3), nn.AdaptiveAvgPool2d(2)),
    "average": nn.AvgPool2d(2),
    "shuffle": nn.Sequential(nn.PixelUnshuffle(2), nn.ChannelShuffle(2), nn.PixelShuffle(2)),
    "resize": nn.Sequential(nn.Upsample(scale_factor=1.5, mode="bilinear"), nn.Upsample(size=3)),
    "pad": lambda x: F.pad(x, (1, 0, 0, 2), value=3.0),
    "arithmetic": lambda x: (1 - x) / 2 + WEIGHT * -x - torch.sub(x, x.flip(2), alpha=2) + abs(x),
    "broadcast": lambda x: x[:, :, :1] * WEIGHT + x[:, :1],
    "products": lambda x: WEIGHT @ x @ WEIGHT + torch.einsum("bcij,jk->bcik", x, WEIGHT),
    "addmm": lambda x: torch.addmm(WEIGHT[0], x.reshape(-1, 4), WEIGHT).reshape(len(x), -1),
    "join": lambda x: torch.cat([x, torch.ones_like(x), torch.stack(x.unbind(1)[::-1], 1)], 1),
    "split": lambda x: torch.maximum(*x.chunk(2, 1)) - torch.min(*x.split(1, dim=1)),
    "moves": lambda x: (
        x.permute(0, 2, 3, 1).roll(1, 1).repeat(1, 1, 1, 2)[..., [0, 3]].index_select(1, torch.tensor([2]))
    ),
    "select": lambda x: x.sort(-1).values.amax(1) + x.max(1)[0] + x.topk(2, 2)[0].amin(2)[:, :1] + x.sum(1),
    "clamp": lambda x: x.clamp(min=WEIGHT).clamp_max(0.5) + x.clamp(x.flip(1)),
    "spelled": lambda x: x * torch.sigmoid(x) + 0.5 * x * (1 + torch.erf(x / 2)) + torch.log1p(x.exp()) + x**3,
    "where": lambda x: torch.where(x > 0, x, x.exp() - 1) + 1 / (1 + torch.exp(-x)),
    "assigned": assigned,
    "in place": in_place,
}


class Around(nn.Module):
    def __init__(self, step, last=None):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.step = nn.Conv2d(1, 2, 3, padding=1), step
        self.rest = nn.Sequential(nn.Flatten(), nn.LazyLinear(6), nn.ReLU(), nn.Linear(6, 3), last or nn.Identity())
        self.double()(torch.zeros(2, 1, 4, 4, dtype=torch.float64))

    def forward(self, x):
        return self.rest(self.step(self.first(x)))


def assert_inside(module, radius):
    centres = torch.randn(3, 1, 4, 4, dtype=torch.float64)
    plain, linear = (
        estimate_bounds(module, centres - radius, centres + radius, method=method) for method in ("intervals", "linear")
    )
    outputs = torch.stack(
        [module.eval()(centres + radius * torch.randn_like(centres).mul(2).clamp(-1, 1)) for _ in range(40)]
    )
    chain = torch.stack([plain.lower, linear.lower, outputs.amin(0), outputs.amax(0), linear.upper, plain.upper])
    assert chain.diff(dim=0).min() > -1e-9
    return plain, linear


@pytest.mark.parametrize("name", STEPS)
def test_sampled_outputs_lie_inside(name):
    module = Around(STEPS[name])
    assert (lambda found: (found.upper - found.lower).max())(assert_inside(module, 0.0)[1]) < 1e-9
    assert_inside(module, 1e-3)
    linear = assert_inside(module, 0.3)[1]
    (linear.upper - linear.lower).sum().backward()
    assert module.first.weight.grad.isfinite().all() and module.first.weight.grad.any()


@pytest.mark.parametrize("last", [None, nn.Softmax(1), nn.LogSoftmax(1), nn.Sigmoid()], ids=str)
def test_the_linear_pass_is_much_tighter(last):
    plain, linear = assert_inside(Around(nn.ReLU(), last), 0.01)
    assert (linear.upper - linear.lower).sum() < 0.5 * (plain.upper - plain.lower).sum()
    assert "estimates" in linear._repr_html_()


@pytest.mark.parametrize("method", ["intervals", "linear"])
def test_live_batch_normalisation_and_the_loss(method):
    module, centres = Around(nn.BatchNorm2d(2)), torch.randn(8, 1, 4, 4, dtype=torch.float64)
    before, labels = module.step.running_mean.clone(), torch.arange(8) % 3
    found = estimate_bounds(module, centres - 0.01, centres + 0.01, method=method)
    assert not torch.equal(before, module.step.running_mean)
    assert (found.lower <= module(centres)).all() and (module(centres) <= found.upper).all()
    leads = torch.eye(3) - torch.eye(3)[labels, None]
    worst = estimate_bounds(module, centres - 0.01, centres + 0.01, method=method, combinations=leads).upper
    loss = interval_loss(module, centres, labels, 0.01, share=1, method=method)
    np.testing.assert_allclose(loss.item(), F.cross_entropy(worst, labels).item())


def test_several_inputs_and_one_flat_output():
    class Difference(nn.Module):
        def forward(self, first, second):
            return (first - 2 * second).sum(1)

    for method in ("intervals", "linear"):
        found = estimate_bounds(Difference(), (torch.zeros(2, 3),) * 2, (torch.ones(2, 3),) * 2, method=method)
        assert found.lower.tolist() == [-6, -6] and found.upper.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (torch.tan, "the operator 'tan'"),
        (lambda x: x % 2, "the operator 'mod'"),
        (lambda x: x.transpose(0, 1).relu().transpose(0, 1), "keeps the batch"),
        (lambda x: (x[:, 0].relu_(), x)[1], "through a view"),
    ],
)
def test_what_cannot_be_followed_is_refused(step, message):
    with pytest.raises(InputError, match=message):
        assert_inside(Around(step), 0.1)
