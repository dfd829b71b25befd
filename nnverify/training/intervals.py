"""Run a module on boxes in place of points, differentiably. The rounding is not directed, so nothing here is proved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import torch
from torch.nn import functional

from nnverify.errors import InputError
from nnverify.training.operators import FINALS, OPERATORS

_WEIGHTED = {"linear", "conv1d", "conv2d", "conv3d", "conv_transpose1d", "conv_transpose2d", "conv_transpose3d"}
_AVERAGING = {"mean", "sum", *(f"{kind}avg_pool{rank}d" for kind in ("", "adaptive_") for rank in (1, 2, 3))}
_MOVING = {"flatten", "view", "reshape", "permute", "transpose", "contiguous", "squeeze", "unsqueeze", "dropout"}


def _refuse(name: str) -> NoReturn:
    raise InputError(f"interval_loss cannot follow the operator '{name}'")


def _gains(
    centres: Any, running_mean: Any, running_var: Any, weight: Any = None, bias: Any = None, training: bool = False,
    momentum: float = 0.1, eps: float = 1e-5,
) -> Any:  # fmt: skip
    """By how much a batch normalisation with these arguments stretches each channel."""
    variance = centres.var([0, *range(2, centres.ndim)], correction=0) if training else running_var
    gains = torch.rsqrt(variance + eps) * (1 if weight is None else weight.abs())
    return gains.reshape(-1, *[1] * (centres.ndim - 2))


@dataclass(frozen=True)
class Box:
    """Stands in for a tensor. One that left a linear layer remembers it, so that margins skip that layer's slack."""

    centre: Any
    radius: Any
    linear_source: "tuple[Box, Any] | None" = None

    @classmethod
    def between(cls, low: Any, high: Any) -> "Box":
        return cls((high + low) / 2, (high - low) / 2)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> "Box":
        name = function.__name__.rstrip("_")
        if not isinstance(args[0], Box):
            _refuse(name)
        named = {key: value for key, value in (kwargs or {}).items() if key != "inplace"}
        return args[0]._through(name, function, *args[1:], **named)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "size", "dim", "ndim", "dtype", "device"):
            return getattr(self.centre, name)
        if name.startswith("_") or not hasattr(torch.Tensor, name):
            raise AttributeError(name)
        return partial(self._through, name, getattr(torch.Tensor, name))

    def _through(self, name: str, function: Callable[..., Any], *rest: Any, **named: Any) -> "Box":
        def applied(values: Any) -> Any:
            return function(values, *rest, **named)

        if name in _WEIGHTED:
            weight, _, *geometry = (*rest, None) if len(rest) == 1 else rest
            named_geometry = {key: value for key, value in named.items() if key != "bias"}
            radius = function(self.radius, weight.abs(), None, *geometry, **named_geometry)
            return Box(applied(self.centre), radius, (self, weight) if name == "linear" else None)
        if name in OPERATORS:
            return self._through_nonlinear(name, partial(function, **named), rest)
        if name in _AVERAGING or name in _MOVING:
            return Box(applied(self.centre), applied(self.radius))
        if name == "batch_norm":
            return Box(applied(self.centre), self.radius * _gains(self.centre, *rest, **named))
        if name in FINALS:
            return self
        _refuse(name)

    def _through_nonlinear(self, name: str, function: Callable[..., Any], rest: tuple[Any, ...]) -> "Box":
        def at_ends(sign: int) -> Any:
            return function(*(one.centre + sign * one.radius if isinstance(one, Box) else one for one in (self, *rest)))

        if not torch.is_tensor(low := at_ends(-1)):
            _refuse(name)
        if (turn := OPERATORS[name].turn) is None:
            return Box.between(low, at_ends(1))
        nearest = torch.full_like(self.centre, turn).clamp(self.centre - self.radius, self.centre + self.radius)
        values = torch.stack([low, at_ends(1), function(nearest, *rest)])
        return Box.between(values.amin(0), values.amax(0))

    def __add__(self, other: Any) -> "Box":
        if isinstance(other, Box):
            return Box(self.centre + other.centre, self.radius + other.radius)
        return Box(self.centre + other, self.radius)

    def __mul__(self, factor: Any) -> "Box":
        if isinstance(factor, Box):
            _refuse("mul")
        return Box(self.centre * factor, self.radius * abs(factor))

    def __sub__(self, other: Any) -> "Box":
        return self + other * -1

    def __truediv__(self, divisor: Any) -> "Box":
        return self * (1 / divisor)

    def __len__(self) -> int:
        return len(self.centre)

    __radd__ = __add__
    __rmul__ = __mul__

    def margin_radii(self, labels: Any) -> Any:
        """For each input, how far each score minus that of its label can be from its value at the centre."""
        radius = self.radius.reshape(len(labels), -1)
        if radius.shape[1] == 1:  # the score of class 1 against a zero
            return radius * functional.one_hot(1 - labels, 2)
        if self.linear_source is None or self.centre.ndim != 2:
            return (radius + radius.gather(1, labels[:, None])) * (1 - functional.one_hot(labels, radius.shape[1]))
        before, weight = self.linear_source
        return torch.einsum("bcn,bn->bc", (weight - weight[labels, None]).abs(), before.radius)
