"""Folded operators are evaluated unfolded at a point, since a deep network enlarges the radii of folded weights."""

import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify.arithmetic.rounding import Interval
from nnverify.network.recipes import Recipe, recipe_of
from nnverify.proof.lipschitz.witness import slope_at
from nnverify.proof.precise_ibp import precise_outputs, precise_slope
from nnverify.readers.models.wrapping import Normalisation
from tests.modules import EXAMPLES, example
from tests.product_modules import PRODUCT_EXAMPLES, product_example
from tests.properties import assert_proves_witnesses


def randomised(module):
    torch.manual_seed(0)
    for part in module.modules():
        if isinstance(part, nn.Linear | nn.Conv2d):
            nn.init.kaiming_normal_(part.weight)
            nn.init.normal_(part.bias, 0, 0.05)
        elif isinstance(part, nn.BatchNorm1d | nn.BatchNorm2d):
            for values in (part.weight, part.running_var):
                nn.init.uniform_(values, 0.8, 1.2)
            for values in (part.bias, part.running_mean):
                nn.init.normal_(values, 0, 0.05)
    return module.eval()


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.branch = nn.Sequential(nn.BatchNorm2d(8), nn.LeakyReLU(0.1), nn.Conv2d(8, 8, 3, padding=1))

    def forward(self, x):
        return torch.relu(torch.cat([x[:, 4:], x[:, :4]], 1) / 3 - self.branch(x))


def deep_module():
    stem = [nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2), nn.AvgPool2d(3, 1, 1)]
    dense = [part for _ in range(22) for part in (nn.Linear(72, 72), nn.BatchNorm1d(72), nn.ReLU())]
    return randomised(nn.Sequential(*stem, Block(), Block(), nn.Flatten(), *dense, nn.Linear(72, 3)))


def test_a_deep_module_has_sharp_values_and_slopes():
    module, point = deep_module().double(), np.random.default_rng(0).random(36)
    network = Normalisation(np.full(36, 0.4), np.full(36, 0.3)).applied(nnverify.load(module, (1, 6, 6)))
    layers = pickle.loads(pickle.dumps(network.layers))
    x = torch.tensor(point, requires_grad=True)
    outputs = module((x.reshape(1, 1, 6, 6) - 0.4) / 0.3)[0]
    for ends in precise_outputs(layers, point):
        assert ends == pytest.approx(outputs.detach().numpy(), rel=1e-9)
    outputs[0].backward()
    assert slope_at(layers, point, Interval(np.eye(3)[0]), True) == pytest.approx(float(x.grad.norm()), rel=1e-8)


@pytest.mark.parametrize("name", [*EXAMPLES, *PRODUCT_EXAMPLES])
def test_recipes_give_the_function_of_the_folded_weights(name):
    module, shape = example(name) if name in EXAMPLES else product_example(name)
    network = nnverify.load(module.eval(), shape)
    point = np.random.default_rng(0).random(network.input_size)
    for ends in precise_outputs(network.layers, point):
        assert ends == pytest.approx(network.scores(point)[0], abs=1e-6)


def test_a_batch_norm_is_evaluated_past_double_precision():
    """The second layer cancels the leading 53 bits of the first."""
    norm, last = nn.BatchNorm1d(1).double().eval(), nn.Linear(1, 1).double()
    norm.running_var.fill_(3)
    with mpmath.workprec(200), torch.no_grad():
        value = 1 / mpmath.sqrt(3 + mpmath.mpf(norm.eps))
        last.weight.fill_(1), last.bias.fill_(-float(value))
        rest = float(value - float(value))
    layers = nnverify.load(nn.Sequential(norm, nn.ReLU(), last), (1,)).layers
    (lower,), (upper,) = precise_outputs(layers, np.ones(1))
    assert lower <= rest <= upper < lower + 1e-30


def test_a_smooth_activation_keeps_its_slope():
    module = randomised(nn.Sequential(nn.Linear(2, 5), nn.BatchNorm1d(5), nn.SiLU(), nn.Linear(5, 1))).double()
    x = torch.ones(1, 2, dtype=torch.float64, requires_grad=True)
    module(x).backward()
    layers, gradient = nnverify.load(module, (2,)).layers, Interval(x.grad[0].numpy())
    slope = precise_slope(layers, np.ones(2), Interval(np.ones(1)), True, lambda _: gradient)
    assert slope == pytest.approx(float(x.grad.norm()), rel=1e-8)


def test_a_changed_layer_loses_its_recipe():
    layer = nnverify.load(randomised(nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))), (2,)).layers[0]
    assert isinstance(recipe_of(layer), Recipe)
    for changed in (replace(layer, bias=-layer.bias), layer.rewired(lambda weights: {0: -weights[0]})):
        assert recipe_of(changed) is changed


def test_a_counterexample_and_a_slope_of_a_deep_module_are_proved(tmp_path):
    module, point = deep_module(), np.random.default_rng(0).random((1, 1, 6, 6), np.float32)
    with torch.no_grad():
        module[-1].bias += torch.tensor([1e-3, 0, 0]) - module(torch.tensor((point - 0.4) / 0.3))[0]
    assert_proves_witnesses(tmp_path, module, point, mean=0.4, std=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_slope_is_proved_where_overlapping_windows_compare_a_value_with_itself(seed):
    layers = nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.MaxPool2d(3, 2, 1), nn.Flatten(), nn.Linear(64, 1)
    module = randomised(nn.Sequential(*layers)).double()
    point = torch.tensor(np.random.default_rng(seed).standard_normal((1, 1, 8, 8)), requires_grad=True)
    true = float(torch.autograd.grad(module(point).sum(), point)[0].norm())
    proved = slope_at(
        nnverify.load(module, (1, 8, 8)).layers, point.detach().numpy().ravel(), Interval(np.ones(1)), True
    )
    assert true * (1 - 1e-6) < proved <= true * (1 + 1e-12)
