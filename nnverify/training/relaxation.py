"""The semidefinite relaxation of a batch of balls, by a few Burer-Monteiro sweeps through the module itself.

Each input becomes `rank` rows: a mean and a spread. Affine layers act on each row, and `neurons.py` relaxes the
activations. A sweep is a forward and a backward pass, after which the inputs' rows take a step. The rows are a feasible
point of the relaxation, so its optimum lies above their value, which proves nothing.
"""

import itertools
from typing import Any

import torch

from nnverify.errors import InputError
from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.relu import RELU
from nnverify.network.nodes.smooth.functions import Sigmoid
from nnverify.training.arguments import Balls, class_scores, class_shares
from nnverify.training.boxes import BoxNode
from nnverify.training.gating import as_function, run_gated, with_gradients
from nnverify.training.intervals import BoxTensor
from nnverify.training.neurons import Curves, Relus, RelusWithCuts, exactly
from nnverify.training.rows import TINY, as_batch, inner, unbatched, wide

_FIRST_SPREAD = 2.0  # in l2 radii; more than is feasible, so that the first gradient sees many kinks
_STRIDE, _ATTACK_STRIDE = 10.0, 2.0  # of the first step, in radii; the later ones are shorter
_MOMENTUM = 0.6
_MEMORY, _HALF_MEMORY = 0.75, 10.0  # of the gradients, in the end; and the sweeps after which it is half that
_BALL_ROUNDS = 3


def _lengths(rows: Any) -> Any:
    """Return the length of all rows of each input together."""
    return torch.linalg.vector_norm(rows, dim=2, keepdim=True).square_().sum(0).add_(TINY).sqrt_()


class _InputRows:
    """The rows of the inputs, as changes in units of the radius, with the shape (rank, input, feature).

    A feature's vector lies in the ball whose diameter is the feature's interval. In l2, all of them together also have
    a length of at most 1.
    """

    def __init__(self, balls: Balls, rank: int) -> None:
        self.balls = balls
        low, high = (wide(balls.in_radii(end - balls.centres)).flatten(1) for end in balls.box())
        self.middles, self.halves = (high + low) / 2, (high - low) / 2
        spread = torch.randn(rank - 1, *low.shape, dtype=low.dtype, device=low.device)
        if balls.is_euclidean:
            self.rows = torch.cat([torch.zeros_like(low)[None], spread * (_FIRST_SPREAD / _lengths(spread))])
        else:
            self.rows = torch.cat([self.middles[None], spread * (self.halves / rank**0.5)])
        self.previous = None

    def as_batch(self) -> Any:
        centres = self.balls.centres
        rows = self.rows.reshape(-1, *centres.shape) * self.balls.radius
        rows[0] += centres
        return as_batch(rows.to(centres.dtype))

    def step(self, gradient: Any, stride: float) -> None:
        """Take a step of projected gradient ascent with momentum, given the gradient at the batch."""
        pull = wide(unbatched(gradient, *self.rows.shape[:2])[0][:, :, 0] * self.balls.radius).flatten(2)
        if self.previous is None:
            # The first spread is random, so its gradient is weak. It gets as much weight as the mean's.
            ahead = torch.cat([pull[:1] / _lengths(pull[:1]), pull[1:] / _lengths(pull[1:])])
            ahead = ahead if self.balls.is_euclidean else self._scaled(ahead, stride)
        else:
            ahead = self._scaled(pull, stride).add_(self.previous.lerp(self.rows, 1 + _MOMENTUM))
        rows = self._in_ball(ahead) if self.balls.is_euclidean else self._in_box(ahead)
        self.rows, self.previous = rows, rows if self.previous is None else self.rows

    def _scaled(self, pull: Any, stride: float) -> Any:
        if self.balls.is_euclidean:
            return pull * (stride / _lengths(pull))
        return pull * (stride * self.halves * inner(pull, pull).add_(TINY).rsqrt_())

    def _shrinks(self, offsets: Any, squared_spreads: Any) -> Any:
        return (self.halves * squared_spreads.addcmul(offsets, offsets).add_(TINY).rsqrt_()).clamp_(max=1)

    def _in_box(self, rows: Any) -> Any:
        rows[0] -= self.middles
        rows *= self._shrinks(rows[0], inner(rows[1:], rows[1:]))
        rows[0] += self.middles
        return rows

    def _in_ball(self, rows: Any) -> Any:
        """Scale the rows so that their projection on the features' balls has length 1, and project them."""
        scale = 1 / _lengths(rows)
        if self.balls.clip == (-torch.inf, torch.inf):
            return rows * scale
        spreads = inner(rows[1:], rows[1:])
        for _ in range(_BALL_ROUNDS - 1):
            offsets, squares = rows[0] * scale - self.middles, spreads * scale**2
            shrinks = self._shrinks(offsets, squares)
            lengths = self.middles.addcmul(offsets, shrinks).square_().addcmul_(squares, shrinks.square_())
            scale = scale * lengths.sum(1, keepdim=True).add_(TINY**0.5).rsqrt_()
        rows = self._in_box(rows * scale)
        return rows.div_(_lengths(rows).clamp_(min=1))


class Relaxation:
    """The relaxed module on a batch of balls. In l-inf its ReLUs have range cuts, on the ranges of IBP.

    With one row the activations are exact, and the sweeps are PGD.
    """

    def __init__(self, module: Any, balls: Balls, rank: int) -> None:
        if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
            raise InputError("the relaxation cannot follow a scripted module; pass the one that it was made from")
        self.module, self.balls, self.rank = module, balls, rank
        self.gates: list[Any] = []
        self.ranges: list[tuple[Any, Any]] = []
        if rank > 1 and not balls.is_euclidean:
            with as_function(module):
                module(BoxTensor(BoxNode.between(*balls.box()), uses_crown=False, ranges=self.ranges))

    def worst_scores(self, labels: Any, sweeps: int) -> tuple[Any, Any]:
        """Return differentiable scores with a large cross-entropy, and the labels as `class_shares` gives them."""
        shares = None
        with with_gradients():
            inputs = _InputRows(self.balls, self.rank)
            for sweep in range(sweeps):
                batch = inputs.as_batch().requires_grad_()
                scores = self._scores(batch.clone(), is_last=False)
                shares = class_shares(labels, scores) if shares is None else shares
                (gradient,) = torch.autograd.grad(scores, batch, _direction(scores.detach(), shares))
                inputs.step(gradient, (_STRIDE if self.rank > 1 else _ATTACK_STRIDE) / (1 + sweep))
                for relus in self._relus():
                    relus.memory = _MEMORY * sweep / (sweep + _HALF_MEMORY)
        for relus in self._relus():
            relus.settle()
        return self._scores(inputs.as_batch(), is_last=True), shares

    def _relus(self) -> list[Relus]:
        return [gate for gate in self.gates if isinstance(gate, Relus)]

    def _new_gate(self, activation: Activation) -> Any:
        shape = self.rank, len(self.balls.centres)
        if self.rank == 1:
            return exactly(activation)
        if activation != RELU:
            return Curves(*shape, activation)
        return RelusWithCuts(*shape, *self.ranges[len(self.gates)]) if self.ranges else Relus(*shape)

    def _scores(self, batch: Any, is_last: bool) -> Any:
        """Return the means of the scores, before a final Sigmoid. Only the last pass differentiates the ranges."""
        numbers, sigmoid = itertools.count(), list[Any]()

        def gate(values: Any, activation: Activation) -> Any:
            if (k := next(numbers)) == len(self.gates):
                self.gates.append(self._new_gate(activation))
            result = self.gates[k](values, *(self.ranges[k] if self.ranges and is_last else ()))
            sigmoid[:] = (torch.empty_like(result).copy_(values), result) if isinstance(activation, Sigmoid) else ()
            return result

        output = run_gated(self.module, batch, gate, is_checked=False)
        if sigmoid and output.untyped_storage() is sigmoid[1].untyped_storage():
            output = sigmoid[0].as_strided(output.shape, output.stride(), output.storage_offset())
        return class_scores(unbatched(output, self.rank, len(self.balls.centres))[0][0])


def _direction(scores: Any, shares: Any) -> Any:
    """Return the gradient of the cross-entropy, scaled so that it does not vanish where the module is confident."""
    chances = wide(scores).softmax(1)
    others = wide(scores).masked_fill(shares == 1, -torch.inf).softmax(1)
    is_hard = (shares == 1).any(1, keepdim=True)
    return (torch.where(is_hard, others, chances) - shares).to(scores.dtype)
