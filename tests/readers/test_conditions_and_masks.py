"""Comparisons, masks, tan and atan, against PyTorch and its exports."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify import Box, InputError
from nnverify.network.layers import curved_names
from nnverify.training import estimate_bounds
from tests.models import exported


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x).flatten(1)


def both_readings(module, shape):
    return nnverify.load(module, shape), nnverify.load(exported(module, shape))


GRID = torch.cartesian_prod(*[torch.linspace(-2, 2, 17)] * 2)  # it has the points at which the comparisons tie
CONTINUOUS = {
    "leaky": lambda x: torch.where(x > 0, x, 0.1 * x),
    "zeros": lambda x: torch.where(x >= 0, x, torch.zeros_like(x)),
    "absolute": lambda x: torch.where(x < 0, -x, x),
    "capped": lambda x: torch.where(2 * x > 1, 0.5, x),
    "filled": lambda x: x.masked_fill(x < 0, 0),
    "in place": lambda x: (y := x + 0.5).masked_fill_(y > 1, 1.0),
    "times a mask": lambda x: x * (x > 0).float(),
    "larger": lambda x: torch.where(x > x.flip(1), x, x.flip(1)),
    "smaller": lambda x: torch.where(x[:, :1] >= x[:, 1:], x[:, 1:], x[:, :1]),
}
OTHERS = {
    "open": lambda x: torch.where(x > 0, 1.0, -1.0),
    "closed": lambda x: torch.where(x >= 0, 1.0, -1.0),
    "threshold": lambda x: torch.where(x <= 0.5, 0.0, x),
    "gated by another": lambda x: torch.where(x.flip(1) < 1, x, -x),
    "between": lambda x: torch.where((x > -1) & ~(x >= 1), x, 0.0),
    "outside": lambda x: x.masked_fill((x < -1) | (x > 1), 3.0),
    "count": lambda x: (x > 0).float().sum(1, keepdim=True),
    "huber": lambda x: torch.where(x.abs() < 1, x * x / 2, x.abs() - 0.5),
    "tan": lambda x: torch.tan(0.7 * x + 3),
    "atan": lambda x: torch.atan(3 * x) - x,
}


@pytest.mark.parametrize("name", [*CONTINUOUS, *OTHERS])
def test_values_and_ranges(name, tmp_path):
    module = Applying((CONTINUOUS | OTHERS)[name])
    values = module(GRID).numpy()
    for network in both_readings(module, (2,)):
        np.testing.assert_allclose(network(GRID), values, rtol=1e-4, atol=1e-6)
        assert (curved_names(network.layers) == "") == (name in CONTINUOUS)
        assert any("compares" in notice for notice in network.notices) == ("Step" in curved_names(network.layers))
    found = nnverify.bounds(network, Box([-2, -2], [2, 2]), tolerance=0.5, jobs=1)
    assert np.all(found.lower <= values + 1e-4) and np.all(values - 1e-4 <= found.upper)
    assert np.all(found.upper - found.lower < np.ptp(values, axis=0) + 1.5)
    found.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network).reason == ""


def test_a_jump_and_a_pole_have_no_bound():
    square = Box([-2, -2], [2, 2])
    assert nnverify.lipschitz(Applying(CONTINUOUS["leaky"]), input_shape=(2,)).upper == pytest.approx(1, abs=1e-4)
    assert nnverify.lipschitz(Applying(OTHERS["atan"]), input_shape=(2,)).upper == pytest.approx(2, abs=1e-3)
    assert np.isinf(nnverify.jacobian(Applying(OTHERS["threshold"]), square, input_shape=(2,)).upper[0, 0])
    pole = nnverify.bounds(Applying(torch.tan), square, input_shape=(2,), timeout=0.5, jobs=1)
    assert np.isinf(pole.upper).all() and "tan in forward may be infinite" in " ".join(pole.notices)


@pytest.mark.parametrize(
    "function", [lambda x: x[x > 0][None], lambda x: x if (x > 0).all() else -x, lambda x: x * ((x > 0) + (x > 1))]
)
def test_other_uses_of_a_comparison_are_refused(function):
    with pytest.raises(InputError):
        nnverify.load(Applying(function), (2,))


FAR = (torch.arange(4)[:, None] - torch.arange(4)).abs() > 1
PADDED = torch.tensor([True, False, False, False])
MASKED = {
    "attention": lambda x, fill: (x @ x.mT).masked_fill(FAR, fill).softmax(-1) @ x,
    "added": lambda x, fill: (x @ x.transpose(1, 2) + torch.where(FAR, fill, 0.0)).softmax(-1) @ x,
    "final": lambda x, fill: x[..., 0].masked_fill(PADDED, fill).softmax(-1),
    "whole row": lambda x, fill: (x @ x.mT).masked_fill(PADDED[:, None] | PADDED, fill).softmax(-1) @ x,
    "maximum": lambda x, fill: x.masked_fill(PADDED[:, None], fill).amax(1),
}


@pytest.mark.parametrize(
    ("name", "fill"),
    [(name, fill) for name in MASKED for fill in (-9e15, torch.finfo().min)] + [("final", -np.inf), ("added", -1e9)],
)
def test_a_mask_of_a_large_number(name, fill):
    torch.manual_seed(0)
    module, point = Applying(lambda x: MASKED[name](x, fill)), torch.randn(1, 4, 2)
    for network in both_readings(module, (4, 2)) if name in ("added", "final") else [nnverify.load(module, (4, 2))]:
        np.testing.assert_allclose(network(point), module(point), atol=1e-6)
    found = nnverify.bounds(network, Box.around(point[0], 0.01), tolerance=10.0, jobs=1)
    assert (found.upper - found.lower).sum() < 1.1 * (found.attained_upper - found.attained_lower).sum()


class Padded(nn.Module):
    def __init__(self, kept):
        super().__init__()
        self.encoder, self.kept = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1), kept

    def forward(self, x):
        return self.encoder(x, src_key_padding_mask=torch.tensor([[False, False, True]]))[:, : self.kept].flatten(1)


@pytest.mark.parametrize("kept", [2, 3])
def test_a_padding_mask(kept):
    torch.manual_seed(0)
    module, point = Padded(kept).eval(), torch.randn(1, 3, 4)
    network = nnverify.load(module, (3, 4))
    np.testing.assert_allclose(network(point), module(point).detach(), atol=1e-5)
    assert any("padded places" in notice for notice in network.notices) == (kept == 3)
    assert module.encoder.use_nested_tensor


def test_an_exported_key_padding_mask():
    torch.manual_seed(0)
    attention, point = nn.MultiheadAttention(2, 1, batch_first=True).eval().requires_grad_(False), torch.randn(1, 4, 2)
    module = Applying(lambda x: attention(x, x, x, key_padding_mask=PADDED[None])[0])
    np.testing.assert_allclose(nnverify.load(exported(module, (4, 2)))(point), module(point), atol=1e-6)


def test_estimates_hold_the_outputs():
    torch.manual_seed(0)
    point = torch.randn(2, 4, 2)
    for function in (torch.atan, lambda x: MASKED["attention"](x, -9e15), lambda x: nn.functional.softmax(x)):
        with warnings.catch_warnings(action="ignore"):  # of the Softmax without an axis
            module = Applying(function)
            (lower, upper), values = estimate_bounds(module, point - 1e-3, point + 1e-3), module(point)
        assert (lower <= values).all() and (values <= upper).all() and (upper - lower).max() < 0.1
