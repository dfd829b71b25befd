"""PyTorch's fused layers, in the operators that they are made of. The arguments have PyTorch's names."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch.nn import functional

from nnverify.errors import InputError
from nnverify.readers.models.composites import Operations, Recurrence

_MASKED = -1e4  # in place of minus infinity, which a box cannot hold; its share of a Softmax is zero all the same
_LEAST_FILL = -1e6  # a lower one is a mask too, and would drown the scores beside it in rounding


class _InTorch(Operations):
    def add(self, left: Any, right: Any) -> Any:
        return left + right

    def subtract(self, left: Any, right: Any) -> Any:
        return left - right

    def times(self, left: Any, right: Any) -> Any:
        return left * right

    def matmul(self, left: Any, right: Any) -> Any:
        return torch.matmul(left, right)

    def power(self, base: Any, exponent: float) -> Any:
        """Return the base to a power. It is clamped before a root, since rounding may have made it negative."""
        return base**exponent if exponent == 2 else base.clamp(min=torch.finfo(base.dtype).eps ** 2) ** exponent

    def mean(self, value: Any, axes: Sequence[int]) -> Any:
        return value.mean(tuple(axes), keepdim=True)

    def total(self, value: Any, axes: Sequence[int] | None, keep: bool) -> Any:
        return value.sum(axes, keepdim=keep)

    def reshaped(self, value: Any, shape: Sequence[int]) -> Any:
        return value.reshape(shape)

    def part(self, value: Any, span: slice) -> Any:
        return value[..., span]

    def activated(self, value: Any, name: str) -> Any:
        return getattr(torch, name.lower())(value)


_TO = _InTorch()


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


def _layer_norm(
    input: Any, normalized_shape: Sequence[int], weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> Any:
    return _TO.scaled(_TO.layer_norm(input, range(-len(normalized_shape), 0), eps), weight, bias)


def _rms_norm(input: Any, normalized_shape: Sequence[int], weight: Any = None, eps: float | None = None) -> Any:
    epsilon = torch.finfo(input.dtype).eps if eps is None else eps
    return _TO.scaled(_TO.rms_norm(input, range(-len(normalized_shape), 0), epsilon), weight, None)


def _group_norm(input: Any, num_groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5) -> Any:
    normal = _TO.layer_norm(input.reshape(len(input), num_groups, -1), [-1], eps).reshape(input.shape)
    return _TO.scaled(
        normal,
        *(
            None if parameter is None else parameter.reshape(-1, *[1] * (input.ndim - 2))
            for parameter in (weight, bias)
        ),
    )


def _instance_norm(input: Any, *, weight: Any, bias: Any, eps: float, running_mean: Any, **more: Any) -> Any:
    if running_mean is not None:
        raise InputError("the estimates of bounds cannot follow an instance normalisation with running statistics")
    return _group_norm(input, input.shape[1], weight, bias, eps)


def _masked(input: Any, mask: Any, value: float) -> Any:
    if not torch.is_tensor(mask):
        raise InputError("the estimates of bounds cannot follow masked_fill with a mask that depends on the input")
    return input * ~mask + torch.where(mask, _MASKED if value < _LEAST_FILL else value, 0.0)


def _folded(function: Callable[[Any, Any], Any], input: Any, dim: Any = None, keepdim: bool = False) -> Any:
    if not isinstance(dim, int):
        raise InputError("the estimates of bounds follow prod and logsumexp only along one axis")
    result = reduce(function, input.unbind(dim))
    return result.unsqueeze(dim) if keepdim else result


def _bilinear(input1: Any, input2: Any, weight: Any, bias: Any = None) -> Any:
    weighted = functional.linear(input2, weight.flatten(0, 1)).unflatten(-1, weight.shape[:2])
    return _TO.scaled((weighted * input1.unsqueeze(-2)).sum(-1), None, bias)


def _cross(input: Any, other: Any, dim: int | None = None) -> Any:
    axis = list(input.shape).index(3) if dim is None else dim
    return input.roll(-1, axis) * other.roll(1, axis) - input.roll(1, axis) * other.roll(-1, axis)


def _gated(input: Any, dim: int = -1) -> Any:
    value, gate = input.chunk(2, dim)
    return value * gate.sigmoid()


def _variance(
    input: Any, dim: Any = None, unbiased: bool = True, keepdim: bool = False, correction: float | None = None
) -> Any:
    squares = (input - input.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return squares / (input.numel() / squares.numel() - (int(unbiased) if correction is None else correction))


def _norm(input: Any, p: Any = None, dim: Any = None, keepdim: bool = False, **more: Any) -> Any:
    order = more.get("ord", p)
    if order not in (None, "fro", 1, 2) or not isinstance(dim, int):
        raise InputError("the estimates of bounds follow a norm only of order 1 or 2, along one axis")
    return input.abs().sum(dim, keepdim=keepdim) if order == 1 else input.square().sum(dim, keepdim=keepdim).sqrt()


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


COMPOSITES: dict[str, Callable[..., Any]] = {
    "layer_norm": _layer_norm,
    "rms_norm": _rms_norm,
    "group_norm": _group_norm,
    "instance_norm": _instance_norm,
    "masked_fill": _masked,
    "sqrt": partial(_TO.power, exponent=0.5),
    "prod": partial(_folded, _TO.times),
    "logsumexp": partial(_folded, lambda first, second: first + functional.softplus(second - first)),
    "bilinear": _bilinear,
    "cross": _cross,
    "linalg_cross": lambda input, other, dim=-1: _cross(input, other, dim),
    "lerp": lambda input, end, weight: input + weight * (end - input),
    "addcmul": lambda input, tensor1, tensor2, value=1: input + value * (tensor1 * tensor2),
    "glu": _gated,
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs).sqrt(),
    **dict.fromkeys(["norm", "linalg_norm", "linalg_vector_norm"], _norm),
    "normalize": _normalised,
    **{name: partial(_recurrent, kind) for name, kind in _KINDS.items()},
    **{f"{name}_cell": partial(_cell, kind) for name, kind in _KINDS.items()},
    "scaled_dot_product_attention": _attention,
    "multi_head_attention_forward": _multi_head_attention,
}
