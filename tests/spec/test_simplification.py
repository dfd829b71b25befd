"""The layers of Lipschitz networks: each has its known constant, and the rewritten network is the same function."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import nnverify
from nnverify.spec.simplification import simplified
from tests.models import exported


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def of_halves(function):
    return lambda x: torch.cat(function(x[:, :4], x[:, 4:]), 1)


def along_an_axis(x):
    pairs = x.view(len(x), -1, 2)
    return torch.cat([pairs.min(2, keepdim=True)[0], pairs.max(2, keepdim=True)[0]], 2).view(x.shape)


SORTS = {
    "along an axis": along_an_axis,
    "amax first": lambda x: torch.cat([x.unflatten(1, (2, 4)).amax(1), x.unflatten(1, (2, 4)).amin(1)], 1),
    "maximum": of_halves(lambda a, b: [torch.maximum(a, b), torch.minimum(b, a)]),
    "negated": of_halves(lambda a, b: [torch.maximum(a, b), -torch.maximum(-a, -b)]),
    "pooling": lambda x: torch.cat([functional.max_pool1d(x[:, None], 2), -functional.max_pool1d(-x[:, None], 2)], 2)[
        :, 0
    ],
    "relus": of_halves(lambda a, b: [a + torch.relu(b - a), a - torch.relu(a - b)]),
    "abs": of_halves(lambda a, b: [(a + b + (a - b).abs()) / 2, (a + b - (a - b).abs()) / 2]),
}


def require_same_function(network):
    points = np.random.default_rng(0).standard_normal((50, network.input_size))
    np.testing.assert_allclose(simplified(network)(points), network(points), atol=1e-12)


def accepts(result, model, folder):
    result.save(folder / "c")
    return nnverify.check(folder / "c", model).accepted


@pytest.mark.parametrize("name", SORTS)
def test_orthogonal_layers_with_sorts_have_the_constant_one(name, tmp_path):
    torch.manual_seed(0)
    linear = [nn.utils.parametrizations.orthogonal(nn.Linear(8, 8)) for _ in range(3)]
    # The factors round the weights, so equal values cannot be told by their weights.
    parts = [part for layer in linear for part in (layer, Function(lambda x: x * 0.3 / 0.3), Function(SORTS[name]))]
    network = nnverify.load(nn.Sequential(*parts).eval())
    require_same_function(network)
    result = nnverify.lipschitz(network, joint=True, norm=2, witness=False)
    assert 0.9999 < result.lower <= result.upper < 1.005 and accepts(result, network, tmp_path)


def test_different_pairs_are_not_joined():
    def mixed(x):
        return torch.cat([x.view(-1, 4, 2).amax(2), x.view(-1, 2, 4).amin(1)], 1)

    network = nnverify.load(Function(mixed), (8,))
    assert simplified(network) is network


BLOCKS = {
    "LPPool2d": (nn.LPPool2d(2, 2), (1, 4, 4), 1),
    "overlapping": (nn.LPPool1d(2, 2, 1), (1, 6), 2**0.5),
    "spelled": (Function(lambda x: (4 * functional.avg_pool2d(x * x, 2) + 1e-9).sqrt()), (1, 4, 4), 1),
    "norm": (Function(lambda x: (0.3 * x).norm(dim=1, keepdim=True)), (4,), 0.3),
    "LayerNorm": (nn.LayerNorm(8, eps=1e-2), (8,), 10),
    "GroupNorm": (nn.GroupNorm(2, 4, eps=0.25), (4, 3), 2),
    "RMSNorm": (nn.RMSNorm(5, eps=1.0), (5,), 1),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_blocks_have_their_known_constants(name, tmp_path):
    module, shape, constant = BLOCKS[name]
    network = nnverify.load(module, shape)
    require_same_function(network)
    result = nnverify.lipschitz(network, joint=True, norm=2)
    assert 0.9 * constant < result.lower <= result.upper < 1.0001 * constant and accepts(result, network, tmp_path)
    assert not result.notices
    for norm in ("inf", 1):
        other = nnverify.lipschitz(network, joint=True, norm=norm)
        assert 0 < other.lower <= other.upper < np.inf


@pytest.mark.parametrize("name", ["LPPool2d", "LayerNorm"])
def test_blocks_are_found_in_onnx_files_and_on_regions(name):
    module, shape, constant = BLOCKS[name]
    region = nnverify.Box(np.zeros(shape), np.ones(shape))
    for where in (None, region):
        assert nnverify.lipschitz(exported(module, shape), joint=True, norm=2, region=where).upper < 1.0001 * constant


def test_another_value_over_the_same_root_is_no_normalisation():
    module = Function(lambda x: x.flip(1) * ((x[:, :2] ** 2).mean(1, keepdim=True) + 1).rsqrt())
    with pytest.raises(nnverify.InputError, match="no bound over all inputs"):
        nnverify.lipschitz(module, input_shape=(4,))


@pytest.mark.parametrize("stride", [1, 2])
def test_a_large_circular_convolution_has_the_norm_of_its_fourier_transform(stride):
    torch.manual_seed(0)
    layer, side = nn.Conv2d(16, 16, 3, stride, 1, padding_mode="circular"), 32 * stride
    spectrum = np.fft.fft2(layer.weight.detach().double().numpy(), (side, side)).transpose(2, 3, 0, 1)
    aliases = spectrum.reshape(stride, 32, stride, 32, 16, 16).transpose(1, 3, 4, 0, 2, 5).reshape(32, 32, 16, -1)
    exact = np.linalg.svd(aliases, compute_uv=False).max() / stride
    options = {"joint": True, "norm": 2, "method": "product", "witness": False}
    assert exact <= nnverify.lipschitz(layer, input_shape=(16, side, side), **options).upper <= exact * (1 + 1e-6)
