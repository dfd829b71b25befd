"""A module whose Lipschitz constant is held at a bound while it trains, and proved to keep it afterwards."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.conv import _ConvNd

from nnverify.errors import InputError
from nnverify.questions.lipschitz.api import lipschitz
from nnverify.questions.lipschitz.result import LipschitzResult
from nnverify.readers.models.load import load
from nnverify.readers.models.torch_model import frozen_copy
from nnverify.training.gating import as_function
from nnverify.training.penalty import LipschitzPenalty

_FREE_DRIFT = 0.2  # in the logarithm of the module's own constant, before that is pulled back
_FADING = 0.99  # of the further drift that a new module is allowed, at each step
_CONSTANT = 1e-9  # an estimate below this is only the smoothing of the sweeps
_SETTLING_SWEEPS = 10
_LOOSE = 1.15  # a proved constant is usually within a few percent of the estimate
_FIRST_ROOM, _ROOM_GROWTH, _ATTEMPTS = 1e-3, 4, 5  # a second proof is never quite the first one, scaled


class Finished(NamedTuple):
    """A plain module, and the result of `nnverify.lipschitz` on it, whose `save` writes the proof."""

    module: Any
    certificate: LipschitzResult


class _Scale(torch.nn.Module):
    def __init__(self, like: Any) -> None:
        super().__init__()
        self.register_buffer("weight", like.new_ones(()))

    def forward(self, values: Any) -> Any:
        return values * self.weight


class LipschitzBounded(torch.nn.Module):
    """Divides a module by an estimate of its Lipschitz constant, as `spectral_norm` does for one layer.

    The estimate is that of a joint `LipschitzPenalty`. In train mode each call improves it by a sweep. It lags the
    weights a little and proves nothing, so call `finish` when the training is over. If the module's own constant drifts
    from the bound in train mode, the gradient gets a part that pulls it back.

    Args:
        module: any that the penalty takes, without a final Softmax, Sigmoid or Tanh.
        bound: the constant of the whole output vector.
        norm: 2 or "inf", of the inputs and the outputs.
        input_shape, rank, sweeps: as in `LipschitzPenalty`.
    """

    def __init__(
        self,
        module: Any,
        bound: float = 1.0,
        norm: str | float = 2,
        input_shape: Sequence[int] | None = None,
        *,
        rank: int | None = None,
        sweeps: int = 1,
    ) -> None:
        super().__init__()
        if not (isinstance(bound, int | float | np.number) and 0 < bound < math.inf):
            raise InputError(f"the bound must be a positive number, not {bound!r}")
        self.penalty = LipschitzPenalty(module, input_shape, joint=True, norm=norm, rank=rank, sweeps=sweeps)
        if self.penalty._final is not None:
            raise InputError(
                f"the module ends in {self.penalty._final}, which a factor would spoil; apply it afterwards"
            )
        self.module, self.bound = module, float(bound)
        with torch.inference_mode(False), torch.no_grad():
            self.register_buffer("first_drift", self._drift(self.penalty._swept(0)[0]))

    def _divisor(self, estimate: Any) -> Any:
        """Return the estimate, unless the module is constant, as one is that starts with a last layer of zeros."""
        return torch.where(estimate > _CONSTANT, estimate, self.bound)

    def _drift(self, estimate: Any) -> Any:
        """Return the logarithm of the factor that the module's outputs are divided by."""
        return (self._divisor(estimate.detach()) / self.bound).log()

    def forward(self, inputs: Any) -> Any:
        outputs = self.module(inputs)
        (estimate,) = self.penalty.estimates() if self.training else self.penalty._swept(0)
        if self.training and estimate.requires_grad:
            self._hold(estimate)
        return outputs * (self.bound / self._divisor(estimate))

    def _hold(self, estimate: Any) -> None:
        """Add a gradient that keeps the module's own constant near the bound.

        The loss does not depend on that constant, so the weights would grow, and the steps and the biases would count
        for less and less. The pull is in proportion to the loss's, and spares a new module's drift at first.
        """
        first, drift = self.get_buffer("first_drift"), self._drift(estimate)
        excess = drift - drift.clamp(first.clamp(max=0) - _FREE_DRIFT, first.clamp(min=0) + _FREE_DRIFT)
        estimate.register_hook(lambda gradient: gradient + gradient.abs() * excess.clamp(-1, 1).to(gradient))
        self.first_drift = _FADING * first

    def finish(self, timeout: float | None = None) -> Finished:
        """Return a copy of the module with a factor folded in, and the proof that its constant is at most `bound`.

        The factor goes into the last layer's weights, or else into a layer of its own at the end. The copy is in eval
        mode. `timeout` is in seconds, for each of the two or more proofs that this takes.
        """
        shape = self.penalty._shape
        with torch.inference_mode(False):
            plain, scaled = _with_scale(frozen_copy(self.module), shape)

        def proved() -> LipschitzResult:
            return lipschitz(load(plain, shape), **self.penalty._question, timeout=timeout)

        result = proved()
        with torch.no_grad():
            estimate = float(self.penalty._swept(_SETTLING_SWEEPS))
        if result.upper > _LOOSE * estimate > 0:
            warnings.warn(
                f"the proved constant is {result.upper / estimate:.2f} times the estimate, so the finished module's "
                "outputs are that much smaller than those in training; a longer timeout or a higher rank may help",
                RuntimeWarning,
                stacklevel=2,
            )
        for attempt in range(_ATTEMPTS):
            if result.upper > 0:
                _multiply(scaled, self.bound / result.upper / (1 + _FIRST_ROOM * _ROOM_GROWTH**attempt))
            if (result := proved()).upper <= self.bound:
                return Finished(plain.to(self.penalty._like().device), result)
        raise InputError(f"no constant of at most {self.bound:g} could be proved in this time; give a longer timeout")


def _multiply(tensors: Sequence[Any], factor: float) -> None:
    with torch.no_grad():
        for tensor in tensors:
            tensor.mul_(factor)


def _with_scale(module: Any, shape: Sequence[int]) -> tuple[Any, list[Any]]:
    """Return the module, with a last layer added if it needs one, and the tensors that its outputs scale with."""
    like = next(module.parameters(), torch.zeros(0))
    points = torch.randn(8, *shape, generator=torch.Generator().manual_seed(0)).to(like)
    with torch.no_grad(), as_function(module):
        wanted = 2 * module(points.clone())
        for part in reversed(list(module.modules())):
            if isinstance(part, torch.nn.Linear | _ConvNd | _BatchNorm):
                tensors = list(part.parameters())
                _multiply(tensors, 2.0)
                slip = (module(points.clone()) - wanted).abs().max()
                _multiply(tensors, 0.5)
                if slip == 0:  # doubling is exact in floating point
                    return module, tensors
    scale = _Scale(like)
    return torch.nn.Sequential(module, scale).eval(), [scale.weight]
