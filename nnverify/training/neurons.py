"""The neurons of the relaxation that `relaxation_loss` trains against.

The first entry of a variable's vector is its mean, and the others are its spread. Going forward, a neuron gives the
feasible h that is best for the gradient g of the last sweep. Going back, it answers the new g, and passes on the
gradient of its Lagrangian. `solvers/kernels/closed_form.py` states the constraints.
"""

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch.nn import functional

from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.relu import RELU
from nnverify.network.nodes.smooth import functions
from nnverify.solvers.kernels import closed_form
from nnverify.training.arguments import is_on_host
from nnverify.training.rows import TINY, RowGate, as_batch, inner, unbatched, wide

_BLUR = 0.02  # the closed form of the cuts divides by spreads, so z and g get this share of their means as one
_LEAST_SIDE = 1e-4  # a range is widened until each side of zero has this share of it
_NARROW = 1e-6  # and it is at least so wide, since fourth powers of its width occur
_LANE_FUNCTIONS = {
    "root": torch.sqrt,
    "larger": lambda first, second: first.clamp(min=second),
    "smaller": lambda first, second: first.clamp(max=second) if torch.is_tensor(first) else second.clamp(max=first),
    "if_less": lambda left, right, then, otherwise: torch.where(left < right, then, otherwise),
}
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    type(RELU): torch.relu,
    functions.Sigmoid: torch.sigmoid,
    functions.Tanh: torch.tanh,
    functions.Silu: functional.silu,
    functions.Hardswish: functional.hardswish,
    functions.Gelu: functional.gelu,
    functions.TanhGelu: partial(functional.gelu, approximate="tanh"),
    functions.CutSoftplus: functional.softplus,
}


def _on_tensors(function: Any) -> Any:
    """Return a function of `closed_form.py` that calls PyTorch where the kernels' version works on lanes."""
    return FunctionType(function.__code__, function.__globals__ | _LANE_FUNCTIONS)


_best_cuts, _best_gate = _on_tensors(closed_form.best_cuts), _on_tensors(closed_form.best_gate)


class Relus(RowGate):
    """ReLUs without ranges: h lies on the sphere with the diameter from 0 to z, and its mean is at least relu(z)'s."""

    biased = 1
    g: Any = None
    memory = 0.0  # the share of the last gradient that is kept, since layers that answer each other in full can swing

    def settle(self) -> None:
        """Prepare the last pass, whose h must be feasible and whose gradient must be the loss's own."""
        self.memory = 0.0

    def take_gradient(self, g: Any) -> Any:
        self.g = g if self.g is None or not self.memory else g.lerp(self.g, self.memory)
        self.gg = inner(self.g[1:], self.g[1:]).add_(TINY)
        return self.g

    def _gate(self, z: Any, zz: Any) -> Any:
        """Return twice the gate's multiplier. It is the second quotient where the mean of h is at its least."""
        rising = self.g[0].relu()
        return torch.maximum(self.gg.addcmul(rising, rising) / zz.addcmul(z[0], z[0]), self.gg / zz).sqrt_()

    def forward(self, z: Any, h: Any, *ranges: Any) -> tuple[Any, ...]:
        zz = inner(z[1:], z[1:]).add_(TINY)
        if self.g is None:
            torch.mul(z, z[0].sign().relu_(), out=h)
        else:
            torch.addcmul(z, self.g, self._gate(z, zz).reciprocal_(), out=h).mul_(0.5)
            torch.maximum(h[0], z[0].relu(), out=h[0])
        return (zz,)

    def backward(self, g: Any, y: Any, z: Any, *saved: Any) -> tuple[Any, ...]:
        g = self.take_gradient(g)
        gate = self._gate(z, *saved)
        torch.addcmul(g[1:], z[1:], gate, out=y[1:])
        torch.addcmul(g[0], z[0].sign(), torch.minimum(gate.mul_(z[0].abs()), g[0]), out=y[0])
        y.mul_(0.5)
        return ()


class RelusWithCuts(Relus):
    """ReLUs with the two range cuts. A call takes the two ends of their ranges, to give them their gradients."""

    def __init__(self, rank: int, problems: int, lower: Any, upper: Any) -> None:
        super().__init__(rank, problems)
        self.range_shape, lower, upper = lower.shape, wide(lower.detach()).flatten(), wide(upper.detach()).flatten()
        self.is_on, self.is_open = (lower >= 0).to(lower), (lower < 0) & (upper > 0)
        # Only unstable neurons need the closed form. An accelerator would have to wait for the host to list them.
        self.places = self.is_open.nonzero()[:, 0] if is_on_host(lower) else None
        lower, upper = self._of_open(lower), self._of_open(upper)
        least = (_LEAST_SIDE * (upper - lower)).clamp_(min=_NARROW)
        self.depth, self.upper = torch.maximum(-lower, least), torch.maximum(upper, least)
        self.least_spread = (_LEAST_SIDE * (self.depth + self.upper)).square_()
        self.cuts: Any = None  # the multipliers of the upper and the lower cut

    def settle(self) -> None:
        super().settle()
        self.cuts = None

    def _of_open(self, values: Any) -> Any:
        return values.flatten() if self.places is None else values.flatten().index_select(0, self.places)

    def _of_all(self, values: Any, like: Any, passes_on: bool = False) -> Any:
        """Return these values for the unstable neurons. A stable one gets zero, or its slope if this `passes_on`."""
        if self.places is None:
            return torch.where(self.is_open, values, self.is_on if passes_on else 0).reshape(like.shape)
        stable = self.is_on.clone() if passes_on else torch.zeros_like(self.is_on)
        return stable.scatter_(0, self.places, values).reshape(like.shape)

    def _terms(self, z: Any, zz: Any) -> tuple[Any, Any, Any]:
        """Return the slope, the gate's multiplier and the lift in h = slope z + (g + lift e) / (2 gate)."""
        mean, g_mean, zz, gz, gg = map(self._of_open, (z[0], self.g[0], zz, inner(self.g[1:], z[1:]), self.gg))
        zz = zz.addcmul(mean, mean, value=_BLUR**2).add_(self.least_spread)
        products = mean, g_mean, zz, gz, (gg * (1 + _BLUR**2)).addcmul_(g_mean, g_mean, value=_BLUR**2)
        upper_cut, lower_cut = self.cuts = self.cuts or _best_cuts(products, self.upper, self.depth)
        tilt, lift = lower_cut - upper_cut, upper_cut * self.upper + lower_cut * self.depth
        gate = _best_gate(products, tilt, lift)
        return 0.5 + tilt / (2 * gate), gate, lift

    def forward(self, z: Any, h: Any, *ranges: Any) -> tuple[Any, ...]:
        zz = inner(z[1:], z[1:])
        if self.g is None:
            torch.mul(z, z[0].sign().relu_(), out=h)
        else:
            slope, gate, lift = self._terms(z, zz)
            torch.mul(z, self._of_all(slope, zz, passes_on=True), out=h).addcmul_(self.g, self._of_all(0.5 / gate, zz))
            torch.maximum(h[0] + self._of_all(0.5 * lift / gate, zz), z[0].relu(), out=h[0])
        return zz, h[0].clone() if ranges else None

    def backward(self, g: Any, y: Any, z: Any, *saved: Any) -> tuple[Any, ...]:
        (zz, h_mean), g, self.cuts = saved, self.take_gradient(g), None
        (slope, gate, lift), (upper_cut, lower_cut) = self._terms(z, zz), self.cuts
        twice_bend = self._of_all(2 * (gate * slope * slope - lower_cut), zz)
        torch.mul(g, self._of_all(slope, zz, passes_on=True), out=y).addcmul_(z, twice_bend)
        y[0] += self._of_all(slope * lift - lower_cut * self.depth, zz)
        if h_mean is None:
            return ()
        on_ends = self._of_all(lower_cut, zz) * (z[0] - h_mean), self._of_all(upper_cut, zz) * h_mean
        return tuple(gradient.reshape(self.range_shape) for gradient in on_ends)


def exactly(activation: Activation) -> Callable[[Any], Any]:
    """Return PyTorch's function for a gate's activation."""
    if isinstance(activation, functions.Elu):
        return partial(functional.elu, alpha=activation.alpha)
    return _FUNCTIONS[type(activation)]


class Curves:
    """Smooth activations, with z taken for two points: its mean, plus and minus the length of its spread.

    The mean of h is the curve's average at those points, or its value between them if the last gradient prefers that.
    """

    def __init__(self, rank: int, problems: int, curve: Activation) -> None:
        self.rank, self.problems, self.function = rank, problems, exactly(curve)
        self.g_mean: Any = 0.0

    def __call__(self, batch: Any, *ranges: Any) -> Any:
        rows, biases = unbatched(batch, self.rank, self.problems)
        mean, spread = rows[0], rows[1:] - biases
        length = (spread.square().sum(0) + _NARROW).sqrt()
        middle, above, below = (self.function(mean + step) for step in (0, length, -length))
        gain = (above + below) / 2 - middle
        h_mean = middle + gain * (gain * self.g_mean > 0)
        if h_mean.requires_grad:
            h_mean.register_hook(partial(setattr, self, "g_mean"))
        return as_batch(torch.cat([h_mean[None], spread * ((above - below) / (2 * length))])).flatten(0, 1)
