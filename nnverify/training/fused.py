"""PyTorch's fused layers, in the operators that they are made of. The arguments have PyTorch's names.

PyTorch takes these apart before the reader sees them. Boxes stand in for tensors at an earlier stage.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch.nn import functional

from nnverify.errors import InputError
from nnverify.readers.models.composites import Recurrence
from nnverify.readers.models.torch_functions import COMPOSITES
from nnverify.training.operators import OnTensors

_MASKED = -1e4  # in place of minus infinity, which a box cannot hold; its share of a Softmax is zero all the same
_TO = OnTensors()
_LEAST_FILL = -1e6  # a lower one is a mask too, and would drown the scores beside it in rounding


@dataclass(frozen=True)
class _Kind:
    """A kind of recurrent cell: its step, the order of its gates, and its activations."""

    step: Callable[..., list[Any]]
    order: str
    activations: Sequence[str]

    def with_weights(self, weights: Sequence[Any]) -> Recurrence:
        first, second, *given = weights
        biases = [0.0 if bias is None else bias for bias in given or (None, None)]
        return Recurrence(_TO, (first.T, second.T), (biases[0], biases[1]), self.order, self.activations)


_KINDS = {
    "lstm": _Kind(Recurrence.lstm, "ifco", ("Sigmoid", "Tanh", "Tanh")),
    "gru": _Kind(Recurrence.gru, "rzn", ("Sigmoid", "Tanh")),
    "rnn_tanh": _Kind(Recurrence.plain, "n", ("Tanh",)),
    "rnn_relu": _Kind(Recurrence.plain, "n", ("Relu",)),
}


def _rms_norm(input: Any, normalized_shape: Sequence[int], weight: Any = None, eps: float | None = None) -> Any:
    epsilon = torch.finfo(input.dtype).eps if eps is None else eps
    return _TO.scaled(_TO.rms_norm(input, range(-len(normalized_shape), 0), epsilon), weight, None)


def _instance_norm(input: Any, *, weight: Any, bias: Any, eps: float, running_mean: Any, **more: Any) -> Any:
    if running_mean is not None:
        raise InputError("the estimates of bounds cannot follow an instance normalisation with running statistics")
    return _TO.group_norm(input, input.shape[1], weight, bias, eps)


def _masked(input: Any, mask: Any, value: float) -> Any:
    if not torch.is_tensor(mask):
        raise InputError("the estimates of bounds cannot follow masked_fill with a mask that depends on the input")
    return input * ~mask + torch.where(mask, _MASKED if value < _LEAST_FILL else value, 0.0)


def _bilinear(input1: Any, input2: Any, weight: Any, bias: Any = None) -> Any:
    weighted = functional.linear(input2, weight.flatten(0, 1)).unflatten(-1, weight.shape[:2])
    return _TO.scaled((weighted * input1.unsqueeze(-2)).sum(-1), None, bias)


def _norm(input: Any, p: Any = None, dim: Any = None, keepdim: bool = False, **more: Any) -> Any:
    if not isinstance(dim, int):
        raise InputError("the estimates of bounds follow a norm only along one axis")
    order = more.get("ord", p)
    return torch.linalg.vector_norm(input, 2 if order in (None, "fro") else order, dim, keepdim)


def _normalised(input: Any, p: float = 2, dim: int = 1, eps: float = 1e-12, out: None = None) -> Any:
    return input / _norm(input, p, dim, keepdim=True).clamp(min=eps)


def _cell(kind: _Kind, input: Any, hx: Any, *weights: Any) -> Any:
    state = kind.step(kind.with_weights(weights), input, hx if isinstance(hx, tuple | list) else [hx])
    return tuple(state) if len(state) > 1 else state[0]


def _recurrent(
    kind: _Kind, input: Any, hx: Any, params: Sequence[Any],
    has_biases: bool, num_layers: int, dropout: float, train: bool, bidirectional: bool, batch_first: bool,
) -> tuple[Any, ...]:  # fmt: skip
    ways, starts = (1, -1) if bidirectional else (1,), hx if isinstance(hx, tuple | list) else [hx]
    if (count := len(params) // num_layers // len(ways)) != (4 if has_biases else 2):
        raise InputError("the estimates of bounds cannot follow an LSTM with projections")
    input = input if batch_first else input.transpose(0, 1)
    values, ends = [input[:, time] for time in range(input.shape[1])], list[list[Any]]()
    for _ in range(num_layers):
        sequences = []
        for way in ways:
            recurrence = kind.with_weights(params[count * len(ends) :][:count])
            state, hidden = [start[len(ends)] for start in starts], []
            for x in values[::way]:
                state = kind.step(recurrence, x, state)
                hidden.append(state[0])
            sequences.append(hidden[::way])
            ends.append(state)
        values = [torch.cat(parts, -1) for parts in zip(*sequences)]
    return torch.stack(values, 1 if batch_first else 0), *(torch.stack(parts) for parts in zip(*ends))


def _as_scores(mask: Any, is_hidden: bool) -> Any:
    """Return what a mask adds to the attention scores. A boolean one hides the places that equal `is_hidden`."""
    return torch.where(mask == is_hidden, _MASKED, 0.0) if mask.dtype == torch.bool else mask.clamp(min=_MASKED)


def _attention(
    query: Any, key: Any, value: Any, attn_mask: Any = None, dropout_p: float = 0.0, is_causal: bool = False,
    scale: float | None = None, enable_gqa: bool = False,
) -> Any:  # fmt: skip
    if enable_gqa:
        key, value = (part.repeat_interleave(query.shape[-3] // part.shape[-3], -3) for part in (key, value))
    scores = (query @ key.transpose(-1, -2)) * (1 / math.sqrt(query.shape[-1]) if scale is None else scale)
    if is_causal:
        attn_mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).tril()
    if attn_mask is not None:
        scores = scores + _as_scores(attn_mask, is_hidden=False)
    return scores.softmax(-1) @ value


def _multi_head_attention(
    query: Any, key: Any, value: Any, embed_dim_to_check: int, num_heads: int, in_proj_weight: Any, in_proj_bias: Any,
    bias_k: Any, bias_v: Any, add_zero_attn: bool, dropout_p: float, out_proj_weight: Any, out_proj_bias: Any,
    key_padding_mask: Any = None, attn_mask: Any = None, **more: Any,
) -> tuple[Any, None]:  # fmt: skip
    """Compute multi-head attention, with the sequence on the first axis. The attention weights are not returned."""
    if bias_k is not None or add_zero_attn or key_padding_mask is not None or query.ndim != 3:
        raise InputError("the estimates of bounds follow attention only on a batch, without added or padded keys")
    weights = [more[f"{letter}_proj_weight"] for letter in "qkv"] if in_proj_weight is None else in_proj_weight.chunk(3)
    biases = [None] * 3 if in_proj_bias is None else in_proj_bias.chunk(3)
    queries, keys, values = (
        functional.linear(sequence.transpose(0, 1), weight, bias).unflatten(-1, (num_heads, -1)).transpose(1, 2)
        for sequence, weight, bias in zip((query, key, value), weights, biases)
    )
    mask = None if attn_mask is None else _as_scores(attn_mask, is_hidden=True)
    if mask is not None and mask.ndim == 3:
        mask = mask.unflatten(0, (-1, num_heads))
    mixed = _attention(queries, keys, values, attn_mask=mask).transpose(1, 2).flatten(2)
    return functional.linear(mixed, out_proj_weight, out_proj_bias).transpose(0, 1), None


FUSED: dict[str, Callable[..., Any]] = {
    **{name: partial(function, _TO) for name, function in COMPOSITES.items()},
    "rms_norm": _rms_norm,
    "instance_norm": _instance_norm,
    "masked_fill": _masked,
    "bilinear": _bilinear,
    "cross": lambda input, other, dim=None: torch.linalg.cross(
        input, other, dim=input.shape.index(3) if dim is None else dim
    ),
    **dict.fromkeys(["norm", "linalg_norm"], _norm),
    "normalize": _normalised,
    **{name: partial(_recurrent, kind) for name, kind in _KINDS.items()},
    **{f"{name}_cell": partial(_cell, kind) for name, kind in _KINDS.items()},
    "scaled_dot_product_attention": _attention,
    "multi_head_attention_forward": _multi_head_attention,
}
