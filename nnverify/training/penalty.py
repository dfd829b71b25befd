"""Shor's relaxation of a Lipschitz constant (LipSDP) as a differentiable penalty.

The module runs on a batch of low-rank rows. A forward and a backward pass are one Burer-Monteiro sweep, as in
`solvers/sweeps/gates.py`. With the rows held fixed, the gradient of the value is that of the relaxation's optimum, by
Danskin's theorem.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from nnverify.arithmetic.rounding import inflate
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names
from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.relu import RELU
from nnverify.network.regions import is_euclidean
from nnverify.questions.lipschitz.api import lipschitz
from nnverify.questions.lipschitz.targets import chosen_groups
from nnverify.readers.models.load import load
from nnverify.spec.targets import target_rows
from nnverify.training.arguments import checked_count
from nnverify.training.gating import SPELLING_ADVICE, run_gated, with_gradients
from nnverify.training.rows import TINY, RowGate, as_batch, inner, unbatched, wide

_FIRST_SWEEPS = 25
_TRIAL_BATCH = 13  # a prime, so that an axis of another length is seldom taken for the batch
_RANK, _RANK_OF_MANY, _MANY_TARGETS = 8, 3, 10


class _Gate(NamedTuple):
    """A call of an activation, with its least and greatest slope.

    A ReLU `repeats` the one before it if it gets the same values (1) or their negatives (-1). That is how the maximum
    and the minimum of a pair arrive. They must share their turns, or a sort would seem to stretch distances.
    """

    low: float
    high: float
    repeats: int


class _Sector(RowGate):
    """Neurons whose slopes lie between two ends: h = middle z + half |z| turn, for a unit vector `turn`.

    In a sweep, the backward pass turns it along the gradient. Otherwise that pass is the forward one's derivative.
    """

    def __init__(self, turn: Any, low: float, high: float) -> None:
        super().__init__(*turn.shape[:2])
        self.turn, self.middle, self.half = turn, (high + low) / 2, (high - low) / 2
        self.is_sweeping = False

    def forward(self, z: Any, h: Any, *parameters: Any) -> tuple[Any, ...]:
        lengths, turn = inner(z, z).add_(TINY).sqrt_(), self.turn.reshape(z.shape)
        torch.mul(turn, lengths * self.half, out=h).add_(z, alpha=self.middle)
        return lengths, turn

    def backward(self, g: Any, y: Any, z: Any, *saved: Any) -> tuple[Any, ...]:
        lengths, turn = saved
        if self.is_sweeping:
            self.turn, along = _unit(g, inner(g, g))
        else:
            along = inner(g, turn)
        torch.mul(z, along.mul_(self.half).div_(lengths), out=y).add_(g, alpha=self.middle)
        return ()


class _WithGradients(torch.autograd.Function):
    """A value whose gradients for some weights are already known."""

    @staticmethod
    def forward(context: Any, value: Any, gradients: list[Any], *weights: Any) -> Any:
        context.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    def backward(context: Any, factor: Any) -> tuple[Any, ...]:
        return None, None, *(None if gradient is None else factor * gradient for gradient in context.saved_tensors)


def _unit(rows: Any, squares: Any) -> tuple[Any, Any]:
    """Return the rows divided by their lengths, and those lengths. Rows of zeros become the first unit vector."""
    lengths = squares.nan_to_num_(0.0).sqrt_()
    is_zero = 1 - lengths.sign()
    units = rows / (lengths + is_zero)
    units[0] += is_zero
    return units, lengths


class LipschitzPenalty(torch.nn.Module):
    """A penalty whose call returns a differentiable estimate of the global Lipschitz bound, averaged over the targets.

    It has no parameters, and the module is no part of its `state_dict`.

    Args:
        module: read as in eval mode. Its parameters, mode and device are never changed.
        input_shape: of one input; it may be left out if the module starts with a `Linear` layer.
        output, margin: as in `nnverify.lipschitz`. By default every output is a target. Targets are about the scores
            before any final Softmax, Sigmoid or Tanh.
        norm: "inf" or 2.
        joint: make the whole output vector the one target, measured in the input's norm.
        rank: columns of the factors that are kept between calls; by default 8, or 3 for more than 10 targets.
        sweeps: how many times each call updates them.
    """

    def __init__(
        self,
        module: Any,
        input_shape: Sequence[int] | None = None,
        *,
        output: int | Sequence[int] | None = None,
        margin: Sequence[int] | Sequence[Sequence[int]] | str | None = None,
        joint: bool = False,
        norm: str | float = "inf",
        rank: int | None = None,
        sweeps: int = 1,
    ) -> None:
        super().__init__()
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"the penalty needs a torch.nn.Module, not a {type(module).__name__}")
        if joint and (output is not None or margin is not None):
            raise InputError("a joint penalty is about all outputs; make a second one for `output` or `margin`")
        network = load(module, input_shape)._literally()  # as `gating.py` lowers it
        if names := non_lipschitz_names(network.layers):
            raise InputError(
                f"{network.name} has {names}, whose slope has no bound over all inputs, so it has no penalty"
            )
        object.__setattr__(self, "_module", module)  # a plain assignment would make it a part of this module
        self._shape, self._outputs = network.input_shape, network.output_size
        self._final = network.final.name if network.final else None
        self._sweeps = checked_count(sweeps, 1, "sweeps")
        self._euclidean, self._joint = is_euclidean(norm), bool(joint)
        self._question: dict[str, Any] = {
            "output": output,
            "margin": margin,
            "joint": self._joint,
            "norm": "2" if self._euclidean else "inf",
        }
        self._targets = chosen_groups(network.name, network.output_size, output, margin, joint=False)[0].targets
        # In l2 the whole vector is one problem. In l-inf its constant is the largest of its outputs'.
        is_one = self._joint and self._euclidean
        self._mixing = None if is_one else torch.tensor(target_rows(self._targets, network.output_size).toarray())
        problems = 1 if is_one else len(self._targets)
        rank = checked_count(
            (_RANK_OF_MANY if problems > _MANY_TARGETS else _RANK) if rank is None else rank, 2, "rank"
        )
        self._gates = self._followed_gates(network)
        # The inputs' directions, and then each layer's turns: unit vectors of shape (rank, problem, entry).
        random, sizes = torch.Generator().manual_seed(0), [network.input_size, *network.hidden_sizes]
        with torch.inference_mode(False):
            noise = (torch.randn(rank, problems, size, generator=random, device="cpu") for size in sizes)
            self._rows = [self._directions(next(noise)), *(_unit(rows, inner(rows, rows))[0] for rows in noise)]
        self._swept(_FIRST_SWEEPS)

    def _like(self) -> Any:
        tensors = itertools.chain(self._module.parameters(), self._module.buffers())
        return next((tensor for tensor in tensors if tensor.is_floating_point()), torch.zeros(0))

    def _followed_gates(self, network: Network) -> list[_Gate | None]:
        """Return a gate for each activation that the module calls, or None for a final one."""
        waiting = list(network.layers[:-1])
        gates: list[_Gate | None] = []
        strays, last = [], [torch.zeros(0)]

        def follow(values: Any, activation: Activation) -> Any:
            size = values.numel() // _TRIAL_BATCH if len(values) % _TRIAL_BATCH == 0 else None
            if waiting and (waiting[0].size, waiting[0].activation) == (size, activation):
                low, high = waiting.pop(0).activation.slopes(np.array(-np.inf), np.array(np.inf))
                signs = (1, -1) if activation == RELU and (values != values[0]).any() else ()
                repeats = sum(sign for sign in signs if torch.equal(sign * values.cpu(), last[0]))
                gates.append(_Gate(float(low), float(high), repeats))
            else:
                gates.append(None)
                strays.append(activation.name)
            last[0] = values.to("cpu", copy=True) if activation == RELU else torch.zeros(0)
            return values / 2

        points = torch.randn(_TRIAL_BATCH, *self._shape, generator=torch.Generator().manual_seed(0), device="cpu")
        with torch.inference_mode(False), torch.no_grad():
            run_gated(self._module, points.to(self._like()), follow, is_checked=True)
        if waiting or not set(strays) <= {
            output.operator for output in (network.final.outputs if network.final else ())
        }:
            raise InputError(
                "the penalty cannot follow this module's activations: keep the batch axis first, do not script it, "
                f"and {SPELLING_ADVICE}"
            )
        return gates

    def _directions(self, pulls: Any) -> Any:
        """Return the inputs' directions that gain most along these gradients."""
        pulls = pulls / pulls.abs().amax((0, 2), keepdim=True).clamp_min(torch.finfo(pulls.dtype).tiny)
        if not self._euclidean:
            return _unit(pulls, inner(pulls, pulls))[0]
        return pulls / inner(pulls, pulls).sum(1, keepdim=True).add_(TINY).sqrt_()

    def _values(self, directions: Any, sectors: dict[int, _Sector]) -> Any:
        """Return each problem's value, by one forward pass. `sectors` gets the gates, by the places of their rows."""
        gates, places, like, last = iter(self._gates), itertools.count(1), self._like(), [None]

        def gate(values: Any, activation: Activation) -> Any:
            if (known := next(gates)) is None:
                return values
            place = next(places)
            if not known.repeats:
                sectors[place] = _Sector(self._rows[place], known.low, known.high)
                last[0] = sectors[place](values)
            elif known.repeats < 0:
                last[0] = last[0] + values  # relu(-z) = relu(z) - z
            return last[0]

        batch = as_batch(directions.to(like.dtype)).reshape(-1, *self._shape)
        rows, biases = unbatched(wide(run_gated(self._module, batch, gate, is_checked=True)), *directions.shape[:2])
        if self._mixing is None:
            return torch.linalg.vector_norm(rows - biases).reshape(1)
        return ((rows[0] - biases).flatten(1) * self._mixing).sum(1)

    def _sweep(self, weights: Sequence[Any]) -> tuple[Any, list[Any]]:
        """Run one sweep. Return the values that it began with, and the gradients of their sum for these weights."""
        sectors: dict[int, _Sector] = {}
        directions = self._rows[0].detach().requires_grad_()
        values = self._values(directions, sectors)
        for sector in sectors.values():
            sector.is_sweeping = True
        pulls, *gradients = torch.autograd.grad(
            values.sum(), [directions, *weights], retain_graph=not weights, allow_unused=True
        )
        # A trace of the old directions keeps them where the gradient vanishes for a while.
        self._rows[0] = self._directions(pulls.nan_to_num(0.0, 0.0, 0.0).add_(self._rows[0], alpha=TINY))
        for place, sector in sectors.items():
            self._rows[place], sector.is_sweeping = sector.turn.flatten(2), False
        return values, gradients

    def _swept(self, sweeps: int, as_mean: bool = False) -> Any:
        """Run so many sweeps, and return the targets' estimates or their mean. With no sweep, the rows stay."""
        is_differentiable, like = torch.is_grad_enabled(), wide(self._like().new_zeros(0))
        # The mean's gradient comes out of the last sweep, which saves a backward pass.
        is_eager = as_mean and is_differentiable and not self._joint
        weights = [weight for weight in self._module.parameters() if is_eager and weight.requires_grad]
        with with_gradients():
            self._rows = [rows.to(like) for rows in self._rows]
            self._mixing = None if self._mixing is None else self._mixing.to(like)
            for _ in range(sweeps - 1):
                self._sweep([])
            values, gradients = self._sweep(weights) if sweeps else (self._values(self._rows[0], {}), [])
        if weights:
            values = _WithGradients.apply(values.detach().sum(), gradients, *weights) / len(values)
        values = values.amax(0, keepdim=True) if self._joint else values
        values = (values.mean() if as_mean else values).to(self._like().dtype)
        return values if is_differentiable else values.detach()

    def estimates(self) -> Any:
        """Sweep, and return a differentiable estimate for each target."""
        return self._swept(self._sweeps)

    def forward(self) -> Any:
        return self._swept(self._sweeps, as_mean=True)

    def _by_pair(self, classes: int) -> Any:
        """Sweep, and return the estimates of all margins as a symmetric matrix."""
        pairs = [(0, 1)] if self._outputs == 1 else self._targets
        if sorted(map(sorted, pairs)) != list(map(list, itertools.combinations(range(classes), 2))):
            raise InputError('margin_loss needs the constant of every margin: make the penalty with margin="all"')
        estimates = self.estimates()
        places = tuple(torch.tensor(pairs, device=estimates.device).T)
        half = estimates.new_zeros(classes, classes).index_put(places, estimates)
        return half + half.T

    def bound(self, timeout: float | None = None) -> float:
        """Prove what a call estimates, for the current weights: return the mean of the targets' upper bounds."""
        network = load(self._module, self._shape)
        result = lipschitz(network, **self._question, after_final=False, witness=False, timeout=timeout)
        return float(inflate(np.mean([bound.upper for bound in result]), len(result)))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination |= {f"{prefix}rows.{k}": rows.clone() for k, rows in enumerate(self._rows)}

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        """Take over the saved rows, with their rank. A checkpoint that has none leaves the rows as they are."""
        saved = {key.removeprefix(prefix): rows for key, rows in state.items() if key.startswith(prefix)}
        shapes = {key: tuple(getattr(rows, "shape", ()))[1:] for key, rows in saved.items()}
        if saved and shapes != {f"rows.{k}": rows.shape[1:] for k, rows in enumerate(self._rows)}:
            raise InputError("the state is from a penalty with another module or other targets")
        with torch.inference_mode(False):
            self._rows = [saved.get(f"rows.{k}", rows).detach().clone() for k, rows in enumerate(self._rows)]

    def load_state_dict(self, state: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Continue from a `state_dict`. Release 0.5.0 saved a list of the rows, with the problems on the first axis."""
        if isinstance(state, Mapping) and state.get("format") == 1:
            state = {f"rows.{k}": rows.transpose(0, 1).contiguous() for k, rows in enumerate(state["rows"])}
        if not (isinstance(state, Mapping) and state):
            raise InputError("the state is not one that a penalty's state_dict() gave")
        return super().load_state_dict(state, strict, assign)
