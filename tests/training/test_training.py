import copy
import io
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify.training import LipschitzPenalty, Monitor, adversarial_examples, margin_loss
from tests.modules import EXAMPLES, example


def classifier():
    torch.manual_seed(0)
    inputs = torch.randn(64, 6)
    return (
        nn.Sequential(nn.Linear(6, 12), nn.ReLU(), nn.Linear(12, 8), nn.ReLU(), nn.Linear(8, 3)),
        inputs,
        inputs[:, :3].argmax(1),
    )


def train(module, loss, steps):
    optimiser = torch.optim.SGD(module.parameters(), 0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


@pytest.mark.parametrize("norm", ["inf", 2])
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_estimate_meets_the_proved_relaxation(name, norm):
    module, shape = example(name)
    penalty = LipschitzPenalty(module, shape, output=0, norm=norm, sweeps=100)
    literal = nnverify.load(module, shape)._literally()
    proved = nnverify.lipschitz(literal, output=0, norm=norm, method="shor", witness=False).upper
    assert penalty().item() == pytest.approx(proved, rel=0.02)
    assert penalty.bound() <= proved * 1.001 and all(part.training for part in module.modules())


def test_the_gradient_matches_finite_differences():
    module = classifier()[0].double()
    penalty = LipschitzPenalty(module, margin=(0, 1), sweeps=200)
    penalty().backward()
    for weight in (module[0].weight, module[2].weight, module[4].weight):
        direction, values = torch.randn_like(weight) * 1e-4, []
        for sign in (1, -2, 1):
            weight.data += sign * direction
            values.append(penalty().item())
        assert (values[0] - values[1]) / 2 == pytest.approx((weight.grad * direction).sum().item(), rel=5e-3)


def test_training_lowers_the_proved_bound_and_certifies_more():
    figures = []
    for radius in (0.0, 0.2):
        module, inputs, labels = classifier()
        penalty = LipschitzPenalty(module, margin="all")
        train(module, lambda: margin_loss(module(inputs), labels, penalty, radius), 200)  # noqa: B023
        figures.append((penalty.bound(), nnverify.certify(module, inputs, labels, eps=0.2, method="lipschitz").ratio()))
    assert figures[1][0] < 0.7 * figures[0][0] and figures[1][1] > figures[0][1]
    with pytest.raises(nnverify.InputError, match='margin="all"'):
        margin_loss(module(inputs), labels, LipschitzPenalty(module), 0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_dead_neurons_and_zero_rows_give_no_nan(dtype):
    module = classifier()[0].to(dtype)
    (module[0].weight.data[:4], module[0].weight.data[:, 0], module[2].weight.data[:, 5:], module[4].weight.data[1]) = (
        0,
        0,
        0,
        0,
    )
    value = LipschitzPenalty(module)()
    value.backward()
    assert (
        value.dtype == dtype and value.isfinite() and all(layer.weight.grad.isfinite().all() for layer in module[::2])
    )


def test_a_resumed_checkpoint_continues_identically():
    module = classifier()[0]
    penalty = LipschitzPenalty(module)
    train(module, penalty, 3)
    torch.save(penalty.state_dict(), file := io.BytesIO())
    resumed = LipschitzPenalty(twin := copy.deepcopy(module))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(module, penalty, 3)
    train(twin, resumed, 3)
    assert all(map(torch.equal, module.parameters(), twin.parameters()))


@pytest.mark.parametrize(("norm", "order"), [("inf", np.inf), (2, 2)])
def test_adversarial_examples_stay_close_and_raise_the_loss(norm, order):
    module, inputs, labels = classifier()
    found = adversarial_examples(module, inputs, labels, 0.3, norm=norm, steps=5)
    assert (found - inputs).norm(order, dim=1).max() <= 0.3 + 1e-6 and module[0].weight.grad is None
    assert nn.functional.cross_entropy(module(found), labels) > nn.functional.cross_entropy(module(inputs), labels)


def test_the_monitor_changes_nothing():
    module, inputs, labels = classifier()
    state, monitor = torch.get_rng_state(), Monitor(module, inputs, labels, eps=0.05, every=2, seconds=60)
    first, second = monitor(), monitor()
    assert first is None and module.training and torch.equal(state, torch.get_rng_state())
    assert {type(value) for value in second.values()} <= {int, float}
    assert second["certified_ratio"] == nnverify.certify(module, inputs, labels, eps=0.05, jobs=1).ratio() > 0


def test_an_unsupported_layer_is_named_at_once():
    with pytest.raises(nnverify.InputError, match="Hardshrink"):
        LipschitzPenalty(nn.Sequential(nn.Linear(2, 2), nn.Hardshrink(), nn.Linear(2, 2)))


def test_without_torch_the_extra_is_named():
    result = subprocess.run(
        [sys.executable, "-c", "import sys; sys.modules['torch'] = None; import nnverify.training"],
        capture_output=True,
        text=True,
    )
    assert "extra [torch]" in result.stderr
