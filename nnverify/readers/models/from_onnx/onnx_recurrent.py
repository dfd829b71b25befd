"""ONNX's RNN, GRU and LSTM, unrolled over the fixed length of their input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.readers.models import symbolic as sym
from nnverify.readers.models.composites import Recurrence
from nnverify.readers.models.from_onnx.onnx_operators import Context, operator
from nnverify.readers.models.symbolic import Tensor, Unsupported, Value

_ACTIVATIONS = ("Sigmoid", "Tanh", "Relu")
_BACKWARD = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}  # per direction


@dataclass(frozen=True)
class _Cell:
    step: Callable[[Recurrence, Value, Sequence[Value]], list[Value]]
    order: str
    activations: tuple[str, ...]
    states: int = 1


def _stacked(values: Sequence[Value], axis: int) -> Value:
    return sym.rearrange(lambda *v: np.stack(v, axis), *values)


def _entry(value: Value, place: int, axis: int = 0) -> Value:
    return sym.rearrange(lambda v: v.take(place, axis), value)


def _recurrent(name: str, cell: _Cell) -> None:
    @operator(name)
    def apply(
        context: Context, x: Value, on_inputs: Value, on_hidden: Value, biases: Value | None = None,
        lengths: Value | None = None, /, *rest: Value | None, hidden_size: int = 0, direction: str = "forward",
        activations: Any = None, activation_alpha: Any = None, activation_beta: Any = None, layout: int = 0,
        linear_before_reset: int = 0, input_forget: int = 0, output_sequence: int = 0,
    ) -> list[Value]:  # fmt: skip
        """Unroll the cell over the sequence. With the `layout` 1, the batch comes first."""
        count, batch, ways = x.shape[layout], x.shape[1 - layout], _BACKWARD[direction]
        names = (
            [activation.decode() for activation in activations] if activations else list(cell.activations) * len(ways)
        )
        if any(activation not in _ACTIVATIONS for activation in names):
            raise Unsupported(f"has an activation other than {', '.join(_ACTIVATIONS)}")
        if input_forget or any(isinstance(peephole, Tensor) or np.any(peephole) for peephole in rest[cell.states :]):
            raise Unsupported("has peepholes or coupled gates, which are not supported")
        if lengths is not None and (isinstance(lengths, Tensor) or np.any(lengths != count)):
            raise Unsupported("has sequences that are shorter than its input")
        biases = np.zeros((len(ways), 2 * on_hidden.shape[1])) if biases is None else biases
        starts = [*rest, *[None] * cell.states][: cell.states]
        sequences, ends = [], []
        for k, is_backward in enumerate(ways):
            first, second = (sym.rearrange(np.transpose, _entry(weights, k)) for weights in (on_inputs, on_hidden))
            recurrence = Recurrence(
                context.algebra,
                weights=(first, second),
                biases=tuple(sym.rearrange(lambda v: np.split(v, 2), _entry(biases, k))),
                order=cell.order,
                activations=names[k * len(cell.activations) :][: len(cell.activations)],
                resets_after_weights=bool(linear_before_reset),
            )
            state = [
                np.zeros((batch, on_hidden.shape[2])) if start is None else _entry(start, k, layout) for start in starts
            ]
            hidden = dict[int, Value]()
            for time in range(count)[:: -1 if is_backward else 1]:
                state = cell.step(recurrence, _entry(x, time, layout), state)
                hidden[time] = state[0]
            sequences.append(_stacked([hidden[time] for time in range(count)], layout))
            ends.append(state)
        return [_stacked(sequences, 1 + layout), *(_stacked(states, layout) for states in zip(*ends))]


_recurrent("RNN", _Cell(Recurrence.plain, "n", ("Tanh",)))
_recurrent("GRU", _Cell(Recurrence.gru, "zrn", ("Sigmoid", "Tanh")))
_recurrent("LSTM", _Cell(Recurrence.lstm, "iofc", ("Sigmoid", "Tanh", "Tanh"), states=2))
