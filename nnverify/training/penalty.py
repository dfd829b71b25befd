"""Shor's relaxation of a Lipschitz constant as a differentiable penalty.

The module runs on a batch of low-rank rows, plus a row of zeros whose results are subtracted to remove the biases. A
forward and a backward pass are one Burer-Monteiro sweep, as in `solvers/sweeps/gates.py`. With the rows held fixed,
the gradient of the value is that of the relaxation's optimum, by Danskin's theorem.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from nnverify.arithmetic.rounding import inflate
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names
from nnverify.network.nodes.activation import Activation
from nnverify.network.regions import is_euclidean
from nnverify.questions.lipschitz.api import lipschitz
from nnverify.questions.lipschitz.targets import chosen_groups
from nnverify.readers.models.load import load
from nnverify.spec.targets import target_rows
from nnverify.training.gating import run_gated

_FORMAT = 1
_FIRST_SWEEPS = 25
_TRIAL_BATCH = 13  # a prime, so that an axis of another length is seldom taken for the batch
_TRACE = 1e-30


def _lengths(rows: Any, axes: Any = 1) -> Any:
    return (rows * rows).sum(axes, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny).sqrt()


class LipschitzPenalty:
    """A penalty whose call returns a differentiable estimate of the global Lipschitz bound, averaged over the targets.

    Args:
        module: read as in eval mode. Its parameters, mode and device are never changed.
        input_shape: of one input; it may be left out if the module starts with a `Linear` layer.
        output, margin, norm: as in `nnverify.lipschitz`. By default every output is a target.
        rank: columns of the factors that are kept between calls.
        sweeps: how many times each call updates them.
    """

    def __init__(
        self,
        module: Any,
        input_shape: Sequence[int] | None = None,
        *,
        output: int | Sequence[int] | None = None,
        margin: Sequence[int] | Sequence[Sequence[int]] | str | None = None,
        norm: str | float = "inf",
        rank: int = 8,
        sweeps: int = 1,
    ) -> None:
        if not isinstance(module, torch.nn.Module) or rank < 2 or sweeps < 1:
            raise InputError("the penalty needs a torch.nn.Module, a rank of at least 2, and at least one sweep")
        network = load(module, input_shape)._literally()  # as `gating.py` lowers it
        if names := non_lipschitz_names(network.layers):
            raise InputError(
                f"{network.name} has {names}, whose slope has no bound over all inputs, so it has no penalty"
            )
        self._module = module
        self._shape = network.input_shape
        self._sweeps = sweeps
        self._euclidean = is_euclidean(norm)
        self._asked: dict[str, Any] = {"output": output, "margin": margin, "norm": norm}
        self._targets = chosen_groups(network.name, network.output_size, output, margin, joint=False)[0].targets
        self._mixing = torch.tensor(target_rows(self._targets, network.output_size).toarray())
        # The first holds the input directions, the others each gate's derivative: (target, rank, entry), as unit rows.
        random = torch.Generator().manual_seed(0)
        self._gates = self._followed_gates(network)
        sizes = [network.input_size, *network.hidden_sizes]
        self._rows = [
            self._unit(torch.randn(len(self._targets), rank, size, generator=random, device="cpu"), k)
            for k, size in enumerate(sizes)
        ]
        for _ in range(_FIRST_SWEEPS):
            self._sweep()

    def _like(self) -> Any:
        tensors = [*self._module.parameters(), *self._module.buffers()]
        return next((tensor for tensor in tensors if tensor.is_floating_point()), torch.zeros(0))

    def _followed_gates(self, network: Network) -> list[tuple[float, float] | None]:
        """Return the least and greatest slope of each activation that the module calls, or None for a final one."""
        waiting = list(network.layers[:-1])
        gates: list[tuple[float, float] | None] = []
        strays = []

        def follow(values: Any, activation: Activation) -> Any:
            size = values.numel() // _TRIAL_BATCH if len(values) % _TRIAL_BATCH == 0 else None
            if waiting and (waiting[0].size, waiting[0].activation) == (size, activation):
                low, high = waiting.pop(0).activation.slopes(np.array(-np.inf), np.array(np.inf))
                gates.append((float(low), float(high)))
            else:
                gates.append(None)
                strays.append(activation.name)
            return values.clone()

        try:
            with torch.no_grad():
                run_gated(self._module, self._like().new_zeros(_TRIAL_BATCH, *self._shape), follow)
        except (RuntimeError, TypeError) as error:
            raise InputError(f"the penalty needs a module that takes batches of any size: {error}") from error
        if waiting or not set(strays) <= {
            output.operator for output in (network.final.outputs if network.final else ())
        }:
            raise InputError(
                "the penalty cannot follow this module's activations: keep the batch axis first, do not script it, "
                "and call each activation by its own function, such as silu, in place of spelling it out"
            )
        return gates

    def _unit(self, rows: Any, k: int) -> Any:
        rows = rows / rows.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        return rows / _lengths(rows, (1, 2) if k == 0 and self._euclidean else 1)

    def _values(self, directions: Any, passed: list[Any]) -> Any:
        """Return each target's value, by one forward pass. What each gate passes on is appended to `passed`."""
        targets, rank, _ = directions.shape

        def with_zero_row(rows: Any) -> Any:
            return torch.nn.functional.pad(rows.reshape(targets * rank, -1), (0, 0, 0, 1))

        def tangents(values: Any) -> Any:
            rows, zero = values.reshape(targets * rank + 1, -1).split(targets * rank)
            return (rows - zero).reshape(targets, rank, -1)

        sectors = iter(self._gates)

        def gate(values: Any, activation: Activation) -> Any:
            if (sector := next(sectors)) is None:
                return values
            rows = tangents(values)
            low, high = sector
            turn = self._rows[len(passed) + 1]
            passed.append(torch.addcmul(rows * ((low + high) / 2), _lengths(rows), turn, value=(high - low) / 2))
            return with_zero_row(passed[-1]).reshape(values.shape)

        outputs = run_gated(self._module, with_zero_row(directions).reshape(-1, *self._shape), gate)
        return (tangents(outputs)[:, 0] * self._mixing).sum(1)

    def _sweep(self) -> None:
        like = self._like()
        with torch.inference_mode(False), torch.enable_grad():
            self._rows = [rows.to(like) for rows in self._rows]
            self._mixing = self._mixing.to(like)
            passed: list[Any] = []
            directions = self._rows[0].detach().requires_grad_()
            found = torch.autograd.grad(
                self._values(directions, passed).sum(), [directions, *passed], allow_unused=True
            )
            # Adding a trace of the old rows keeps a direction where the derivative vanishes for a while.
            self._rows = [
                old if new is None else self._unit(torch.nan_to_num(new, 0.0, 0.0, 0.0) + _TRACE * old, k)
                for k, (old, new) in enumerate(zip(self._rows, found))
            ]

    def estimates(self) -> Any:
        """Sweep, and return a differentiable estimate for each target."""
        for _ in range(self._sweeps):
            self._sweep()
        return self._values(self._rows[0], [])

    def __call__(self) -> Any:
        return self.estimates().mean()

    def bound(self, timeout: float | None = None) -> float:
        """Prove what a call estimates, for the current weights: return the mean of the targets' upper bounds."""
        result = lipschitz(
            self._module, input_shape=self._shape, after_final=False, witness=False, timeout=timeout, **self._asked
        )
        return float(inflate(np.mean([bound.upper for bound in result]), len(result)))

    def state_dict(self) -> dict[str, Any]:
        return {"format": _FORMAT, "rows": [rows.detach().clone() for rows in self._rows]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        shapes = [rows.shape for rows in self._rows]
        if state.get("format") != _FORMAT or [rows.shape for rows in state["rows"]] != shapes:
            raise InputError("the state is from a penalty with another format, module, targets or rank")
        self._rows = [rows.detach().clone() for rows in state["rows"]]
