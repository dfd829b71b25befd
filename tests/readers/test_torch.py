import copy
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._pytree import tree_leaves

import nnverify
from nnverify.legacy.opening import StoredFormat
from tests.modules import EXAMPLES, example


def assert_same_function(network, module, shape, name=""):
    points, head = (
        torch.randn(6, *shape),
        {"residual": lambda y: y.log_softmax(1), "sequence": torch.sigmoid}.get(name, lambda y: y),
    )
    np.testing.assert_allclose(
        head(torch.tensor(network.scores(points))), module.eval()(points).detach().flatten(1), atol=1e-4
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_module_is_read_and_left_untouched(name):
    module, shape = example(name)
    before, state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    network = nnverify.load(module, input_shape=shape)
    assert all(part.training for part in module.modules()) and torch.equal(state, torch.get_rng_state())
    assert all(torch.equal(value, before[key]) for key, value in module.state_dict().items())
    assert_same_function(network, module, shape, name)


@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.parametrize("name", ["residual", "convolutional", "sequence"])
def test_both_exporters(tmp_path, name, dynamo):
    module, shape = example(name)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module.eval(), (torch.zeros(1, *shape),), tmp_path / "m.onnx", dynamo=dynamo, verbose=False)
    assert_same_function(nnverify.load(tmp_path / "m.onnx"), module, shape, name)


LAYERS = [
    lambda k: nn.Conv2d(2, 2, k, stride=1 + k % 2, padding=k // 2),
    lambda k: nn.Conv2d(2, 2, k, padding=k, dilation=2, padding_mode="replicate"),
    lambda k: nn.ConvTranspose2d(2, 2, k, stride=2, output_padding=1),
    lambda k: nn.AvgPool2d(k, 1, k // 2, count_include_pad=k == 2),
    lambda k: nn.MaxPool2d(k, 2, k // 2),
    lambda k: nn.AdaptiveAvgPool2d((k + 1, 3)),
    lambda k: nn.ConstantPad2d((k, 0, 1, 2), 0.5),
    lambda k: nn.Hardtanh(-0.1 * k, 0.3),
    lambda k: nn.Upsample(scale_factor=2),
]


@given(st.lists(st.tuples(st.sampled_from(LAYERS), st.integers(1, 3)), min_size=1, max_size=3))
def test_random_stacks(choices):
    torch.manual_seed(0)
    module = nn.Sequential(*(make(k) for make, k in choices))
    assert_same_function(nnverify.load(module, (2, 4, 4)), module, (2, 4, 4))


class Custom(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Sequential(nn.Hardshrink(), nn.Linear(4, 4), nn.LogSigmoid()), r"(?s)'0' \(Hardshrink\).*'2' \(LogS"),
        (Custom(lambda x: x * (x == 0.5)), "eq is not a supported"),
        (Custom(lambda x: x if x.sum().item() > 1e9 else -x), "control flow"),
        (Custom(lambda x: x if x.sum() > 1e9 else -x), "control flow"),
        (Custom(lambda x: x if x.tolist()[0][0] > 1e9 else -x), "out of PyTorch"),
        (Custom(lambda x: x + torch.randn(4)), "random"),
        (Custom(lambda x: x.long().float()), "rounded"),
        (Custom(lambda x: x.view(torch.int32).float()), "another type"),
        (Custom(lambda x: x + torch.full((4,), -torch.inf)), "only a Softmax may"),
        (Custom(lambda x: (x, "text")), "returns a tuple"),
        (Custom(lambda x: x.sort().indices.float()), "further result of sort"),
        (nn.Linear(5, 2), r"fails on one input of shape \[4\]"),
    ],
)
def test_refusals(module, message):
    with pytest.raises(nnverify.InputError, match=message):
        nnverify.load(module, (4,))


def test_a_saved_module_is_never_unpickled(tmp_path):
    torch.save(nn.Linear(2, 2), tmp_path / "m.pt")
    with pytest.raises(nnverify.InputError, match=r"torch\.onnx\.export"):
        nnverify.load(tmp_path / "m.pt")


def test_the_hash_of_a_module_never_changes():
    """Stored certificates name a module by it."""
    convolutions = [nn.Conv2d(2, 4, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(4, 4, 3, stride=2), nn.ReLU6()]
    module = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(36, 3), nn.LeakyReLU(0.25))
    for parameter in module.parameters():
        parameter.data = (torch.arange(parameter.numel()) % 7 - 3).view(parameter.shape) / 8
    released = "0a3cca008c4ad5390dbe6847daf4696866f6a5421ac30617a4aca2661a32ef79"
    network = nnverify.load(module, (2, 16, 16))
    assert StoredFormat(2).names(network, released) and not StoredFormat(3).names(network, released)
    assert network.sha256 == "7af64c0bd741f5e89fb9dbb055439928d518a887ac34a9ffcb9ad2a1badc48f6"


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.view(-1, 2, 4).sort().values,
        lambda x: x.view(-1, 8)[:, :5].sort(1, descending=True)[0],
        lambda x: nn.functional.hardsigmoid(4 * x),
        lambda x: nn.functional.interpolate(x, scale_factor=2, mode="bilinear"),
        lambda x: nn.functional.interpolate(x, (3, 7), mode="bilinear", align_corners=True),
        lambda x: nn.functional.interpolate(x[:, 0], 3, mode="linear"),
        lambda x: (x.relu(), {"share": x.flatten(1).softmax(1), "total": x.sum((1, 2, 3))}),
    ],
)
def test_sorting_resizing_and_several_outputs(function):
    torch.manual_seed(0)
    batch, network = torch.randn(3, 1, 2, 4), nnverify.load(Custom(function), (1, 2, 4))
    expected = torch.cat([part.reshape(3, -1) for part in tree_leaves(function(batch))], 1)
    np.testing.assert_allclose(network(batch), expected, atol=1e-6)


def test_calling_a_network_gives_its_real_outputs():
    module, points = nn.Sequential(nn.Linear(1, 1), nn.Tanh()), torch.tensor([[3.0], [-9.0]])
    network = nnverify.load(module)
    np.testing.assert_allclose(network(points), module(points).detach(), atol=1e-6)
    np.testing.assert_allclose(network.scores(points), module[0](points).detach(), atol=1e-6)


def test_a_module_with_several_outputs_is_no_classifier():
    with pytest.raises(nnverify.InputError, match="several tensors"):
        nnverify.certify(Custom(lambda x: (x, -x)), torch.ones(1, 4), [0], eps=0.1)
