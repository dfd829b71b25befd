"""Batch normalisation in train mode, for passes on rows and boxes, whose own statistics would mean nothing."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode

from nnverify.training.gating import as_function


def batch_norm_gains(
    centres: Any, running_mean: Any, running_var: Any, weight: Any = None, bias: Any = None, training: bool = False,
    momentum: float = 0.1, eps: float = 1e-5, *rest: Any,
) -> Any:  # fmt: skip
    """Return the factor by which a batch normalisation with these arguments stretches each channel."""
    variance = centres.var([0, *range(2, centres.ndim)], correction=0) if training else running_var
    gains = torch.rsqrt(variance + eps) * (1 if weight is None else weight)
    return gains.reshape(-1, *[1] * (centres.ndim - 2))


def fixed_statistics(module: Any, inputs: Any) -> AbstractContextManager[Any]:
    """Return a context in which the module's batch normalisations are the affine maps that they are on these inputs.

    The maps are differentiable. If one is in train mode, the module runs once, which updates its running statistics.
    """
    with as_function(module, but=(_BatchNorm,)):
        if not any(isinstance(part, _BatchNorm) and part.training for part in module.modules()):
            return nullcontext()
        with _FixedStatistics() as mode:
            module(inputs.clone())
    mode.replay = itertools.cycle(mode.maps)
    return mode


class _FixedStatistics(TorchFunctionMode):
    """Notes a gain and a shift for each call of `batch_norm` in train mode, and later applies those in its place."""

    def __init__(self) -> None:
        super().__init__()
        self.maps: list[tuple[Any, Any] | None] = []
        self.replay: Iterator[tuple[Any, Any] | None] | None = None

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function is functional.batch_norm and self.replay is None:
            self.maps.append(self._map(*args, **kwargs) if kwargs["training"] else None)
        elif function is functional.batch_norm and self.replay and (found := next(self.replay)):
            return args[0] * found[0] + found[1]
        return function(*args, **kwargs)

    @staticmethod
    def _map(values: Any, *running: Any, **settings: Any) -> tuple[Any, Any]:
        gains = batch_norm_gains(values, *running, **settings)
        shifts = -gains * values.mean([0, *range(2, values.ndim)]).reshape(gains.shape)
        return gains, shifts if settings["bias"] is None else shifts + settings["bias"].reshape(gains.shape)
