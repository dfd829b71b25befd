"""The interval loss, against the losses of points in its box."""

import copy
import json

import pytest
import torch
from torch import nn
from torch.nn import functional

from nnverify import InputError
from nnverify.training import Monitor, adversarial_examples, estimate_bounds, interval_loss


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.norm, self.last = nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), nn.Linear(8, 3)
        self.norm.weight.data = torch.tensor([-1.5, 0.5])

    def forward(self, x):
        x = functional.max_pool2d(self.norm(self.convolution((x - 0.5) / 0.3)).relu() + x, 2)
        return functional.log_softmax(self.last(x.view(x.size(0), -1)), dim=1)


MODULES = {
    "residual": Residual,
    "dense": lambda: nn.Sequential(nn.Flatten(), nn.Linear(16, 6), nn.ReLU(True), nn.Dropout(), nn.Linear(6, 3, False)),
    "pooled": lambda: nn.Sequential(nn.Conv2d(1, 3, 2), nn.Tanh(), nn.AdaptiveAvgPool2d(1), nn.Flatten()),
    "binary": lambda: nn.Sequential(nn.Flatten(), nn.Linear(16, 4), nn.Sigmoid(), nn.Linear(4, 1)),
}


def point_loss(module, points, labels):
    scores = module.eval()(points)
    return functional.cross_entropy(functional.pad(scores, (1, 0)) if scores.shape[1] == 1 else scores, labels)


@pytest.mark.parametrize("name", MODULES)
def test_the_whole_box_covers_every_attack_and_no_box_is_the_attack(name):
    torch.manual_seed(0)
    module, inputs, labels = MODULES[name](), torch.rand(8, 1, 4, 4), torch.arange(8) % 2
    whole = interval_loss(module, inputs, labels, 0.1, clip=(0, 1), share=1)
    whole.backward()
    assert module.training and all(weight.grad is not None for weight in module.parameters())
    assert point_loss(module, adversarial_examples(module, inputs, labels, 0.1, clip=(0, 1), steps=20), labels) <= whole
    torch.manual_seed(1)
    none = interval_loss(module, inputs, labels, 0.1, share=0)
    torch.manual_seed(1)
    assert torch.isclose(none, point_loss(module, adversarial_examples(module, inputs, labels, 0.1, steps=2), labels))


def test_it_is_exact_for_a_linear_classifier():
    torch.manual_seed(0)
    module, inputs, labels = nn.Linear(5, 2), torch.rand(6, 5), torch.arange(6) % 2
    worst = adversarial_examples(module, inputs, labels, 0.2, steps=10)
    assert torch.isclose(interval_loss(module, inputs, labels, 0.2, share=1), point_loss(module, worst, labels))


def test_an_operator_that_it_cannot_follow_is_named():
    with pytest.raises(InputError, match="hardshrink"):
        interval_loss(nn.Sequential(nn.Linear(2, 2), nn.Hardshrink()), torch.rand(3, 2), torch.zeros(3), 0.1)


def test_the_monitor_gives_plain_numbers():
    module = nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 2))
    figures = Monitor(module, torch.rand(5, 2), torch.arange(5) % 2, eps=0.01).measure()
    assert {type(value) for value in figures.values()} == {int, float}
    assert json.loads(json.dumps(figures, allow_nan=False)) == figures


def test_batch_statistics_are_used_and_updated_in_train_mode():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
    twin, inputs, labels = copy.deepcopy(module), 5 + torch.randn(32, 4), torch.randint(2, (32,))
    plain = nn.functional.cross_entropy(twin(inputs), labels)
    assert interval_loss(module, inputs, labels, 0.0).item() == pytest.approx(plain.item())
    torch.testing.assert_close(module[1].state_dict(), twin[1].state_dict())
    assert interval_loss(module, inputs, labels, 0.1, share=1) > plain
    interval_loss(module.eval(), inputs, labels, 0.1)
    assert module[1].num_batches_tracked == 2


@pytest.mark.parametrize("kind", [nn.GELU, nn.SiLU, nn.Hardswish, nn.PReLU, nn.SELU, lambda: nn.LeakyReLU(-0.5)])
def test_a_box_holds_every_value_of_an_activation(kind):
    activation, centres = kind(), torch.linspace(-4, 4, 33)[:, None]
    box = estimate_bounds(activation, centres - 1, centres + 1)
    values = torch.cat([activation(centres + step) for step in torch.linspace(-1, 1, 2001)], dim=1)
    torch.testing.assert_close(box.lower, values.amin(1, keepdim=True), atol=1e-3, rtol=0)
    torch.testing.assert_close(box.upper, values.amax(1, keepdim=True), atol=1e-3, rtol=0)
