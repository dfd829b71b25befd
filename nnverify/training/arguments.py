"""What the losses are given: a batch of balls, and labels. No check here copies a value to the host."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import torch
from torch._subclasses.fake_tensor import is_fake
from torch.nn import functional

from nnverify.errors import InputError
from nnverify.network.regions import Clip, checked_radius, is_euclidean

_SLACK = 0.02  # in the sum of a row of soft labels, which may have been rounded to half precision


def is_on_host(tensor: Any) -> bool:
    """Return whether the tensor's values can be read without a copy."""
    return bool(tensor.is_cpu and not is_fake(tensor))


def require(condition: Any, message: str) -> None:
    """Raise an `InputError` unless every entry holds. On an accelerator, the device asserts it in its own time."""
    if not is_on_host(condition):
        torch._assert_async(condition.all(), message)
    elif not condition.all():
        raise InputError(message)


def checked_count(count: Any, least: int, name: str) -> int:
    if not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {count!r}")
    return int(count)


def _as_tensor(given: Any, like: Any, what: str) -> Any:
    try:
        return torch.as_tensor(given, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be numbers, not a {type(given).__name__}") from None


def fitted_radius(radius: Any, inputs: Any) -> Any:
    """Return the radius as a number, or as a tensor that broadcasts to the batch of inputs."""
    if isinstance(radius, Real):
        return checked_radius(float(radius))
    radii = _as_tensor(radius, inputs, "the radius").detach().to(inputs.dtype, copy=True)
    require(radii.isfinite() & (radii >= 0), "every radius must be finite and not negative")
    shape, count = tuple(radii.shape), len(inputs)
    broadcasts = radii.ndim <= inputs.ndim and all(n in (1, size) for n, size in zip(shape[::-1], inputs.shape[::-1]))
    if shape[:1] == (count,) and radii.numel() == count:
        if broadcasts and radii.ndim < inputs.ndim and count > 1:
            raise InputError(
                f"a radius of shape {shape} may be one for each row or one for each feature of inputs of shape "
                f"{tuple(inputs.shape)}; give it as many axes as the inputs have"
            )
        return radii.reshape(count, *[1] * (inputs.ndim - 1))
    if not broadcasts:
        raise InputError(
            f"the radius must be a number, one for each row, or one for each feature; its shape {shape} does not fit "
            f"inputs of shape {tuple(inputs.shape)}"
        )
    return radii


def _checked_clip(clip: Any) -> Clip:
    """Return the clip range. Unlike that of a proof, it may be read while the processor flushes subnormal numbers."""
    with suppress(TypeError, ValueError):
        low, high = map(float, (-math.inf, math.inf) if clip is None else clip)
        if low <= high:
            return low, high
    raise InputError(f"the clip range must be two numbers, the lower first, not {clip}")


@dataclass(frozen=True)
class Balls:
    """A ball around each input of a batch, cut to the clip range. Radii that differ by feature stretch it."""

    centres: Any
    radius: Any
    is_euclidean: bool
    clip: Clip

    @classmethod
    def checked(cls, inputs: Any, radius: Any, norm: str | float, clip: Clip | None) -> "Balls":
        if not (torch.is_tensor(inputs) and inputs.is_floating_point() and inputs.ndim > 1 and inputs.numel()):
            raise InputError("the inputs must be a tensor of floats with the batch on its first axis, and not empty")
        return cls(inputs.detach(), fitted_radius(radius, inputs), is_euclidean(norm), _checked_clip(clip))

    def taken(self, rows: Any) -> "Balls":
        radius = self.radius.expand_as(self.centres)[rows] if torch.is_tensor(self.radius) else self.radius
        return replace(self, centres=self.centres[rows], radius=radius)

    def box(self) -> tuple[Any, Any]:
        """Return the lower and the upper end of each feature."""
        return (self.centres - self.radius).clamp(*self.clip), (self.centres + self.radius).clamp(*self.clip)

    def in_radii(self, change: Any) -> Any:
        """Divide a change of the inputs by the radius. It is zero where the radius is."""
        return (change / self.radius).nan_to_num(0.0, 0.0, 0.0)


def class_scores(logits: Any) -> Any:
    """Return a score for each class. A single output is the score of class 1, against a zero for class 0."""
    if not (torch.is_tensor(logits) and logits.ndim):
        raise InputError(f"the module must return one tensor with a row for each input, not a {type(logits).__name__}")
    logits = logits.reshape(len(logits), -1)
    return functional.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def class_shares(labels: Any, scores: Any) -> Any:
    """Return the labels as a probability for each class, in the shape of the scores.

    They may be class numbers, one-hot rows or soft rows. With two classes, a number between 0 and 1 is that of class 1.
    """
    labels, (count, classes) = _as_tensor(labels, scores, "the labels"), scores.shape
    if labels.shape == scores.shape:
        shares = labels.to(scores.dtype, copy=True)
        is_whole = (shares.sum(1, keepdim=True) - 1).abs() < _SLACK
        require((shares >= 0) & is_whole, "each row of one-hot or soft labels must add up to 1, with nothing negative")
        return shares
    if labels.numel() != count:
        raise InputError(
            f"for {count} rows of {classes} classes, the labels must have the shape ({count},) or "
            f"({count}, {classes}), not {tuple(labels.shape)}"
        )
    distances = labels.reshape(-1, 1) * 1 - torch.arange(classes, device=scores.device)
    is_class = (distances[:, 0] >= 0) & (distances[:, -1] <= 0) & ((distances[:, 0] % 1 == 0) | (classes == 2))
    require(is_class, f"each label must be a class from 0 to {classes - 1}")
    return (1 - distances.abs()).clamp(min=0).to(scores.dtype)
