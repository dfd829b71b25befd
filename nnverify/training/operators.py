"""The names under which a module calls PyTorch's functions, and the operations of the shared table on tensors."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch.nn import functional

from nnverify.arrays import Array
from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.relu import RELU
from nnverify.network.weights.window import Window
from nnverify.readers.models.lowering import Lowering, Unsupported
from nnverify.readers.models.torch_functions import TorchOperations, pool_window
from nnverify.readers.models.windows import max_columns

Gate = Callable[[Any, Activation], Any]  # stands in for an activation

RANKED = [f"{rank}d" for rank in (1, 2, 3)]
FINALS = ("softmax", "log_softmax")
ARITHMETIC = {"add", "sub", "mul", "div", "neg", "copy"}
LAYERS = {"linear", *(f"conv{kind}{rank}" for kind in ("", "_transpose") for rank in RANKED)}
PRODUCTS = {"matmul", "mm", "bmm", "mv", "dot", "einsum", "tensordot"}
PRODUCTS_WITH_BIAS = {"addmm", "baddbmm", "addmv"}
REORDERING = {"permute", "transpose", "t", "T", "mT", "swapaxes", "movedim", "moveaxis", "stack", "flip", "roll"}
VIEWS = {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze", "getitem"),
    *("expand", "expand_as", "narrow", "select", "unfold", "split", "chunk", "unbind", "tensor_split", "contiguous"),
    *("to", "float", "double", "type", "type_as", "detach", "dropout", *(f"dropout{rank}" for rank in RANKED)),
    *("alpha_dropout", "feature_alpha_dropout", "permute", "transpose", "t", "T", "mT", "swapaxes", "movedim"),
}
# Affine, with no negative weight.
MOVING = {
    *(*VIEWS, *REORDERING, "clone", "repeat", "repeat_interleave", "tile", "index_select", "gather", "mean", "sum"),
    *("pixel_shuffle", "pixel_unshuffle", "channel_shuffle", "interpolate", "upsample"),
    *(f"{kind}avg_pool{rank}" for kind in ("", "adaptive_") for rank in RANKED),
}
JOINING = {"cat", "concat", "concatenate", "stack", "hstack", "column_stack", "pad", "setitem"}  # also with constants
SHAPE_ONLY = {
    *("shape", "size", "dim", "ndim", "numel", "dtype", "device", "is_floating_point", "zeros_like", "ones_like"),
    *("full_like", "new_zeros", "new_ones", "new_full", "new_tensor", "is_cuda", "requires_grad", "is_nested"),
    *("empty_like", "new_empty"),
}
COMPARISONS = {"gt", "ge", "lt", "le"}
_SYNONYMS = {
    **dict.fromkeys(["divide", "true_divide", "truediv"], "div"),
    "multiply": "mul",
    "subtract": "sub",
    "negative": "neg",
    "absolute": "abs",
    "clip": "clamp",
}


class Picked(NamedTuple):
    """The result of a sort, or of a maximum along an axis. Its indices cannot be followed."""

    values: Any
    indices: None = None


def operator_name(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[str, bool]:
    """Return the one name of a call's operator, and whether it works in place. `inplace` is taken out of `kwargs`."""
    is_in_place = kwargs.pop("inplace", False) or name.startswith("__i") or (name[-1] == "_" and name[0] != "_")
    name = name.removeprefix("__i").strip("_")
    if name in ("max", "min") and ("other" in kwargs or (len(args) > 1 and hasattr(args[1], "shape"))):
        name += "imum"
    return _SYNONYMS.get(name, name), is_in_place


class OnTensors(Lowering, TorchOperations):
    """The operations of `torch_functions.py` on tensors or boxes. `gate` is called in place of each ReLU and curve."""

    def __init__(self, gate: Gate = lambda value, activation: torch.relu(value)) -> None:
        self.gate = gate

    @property
    def builder(self) -> "OnTensors":
        return self

    def relu(self, value: Any) -> Any:
        return self.gate(value, RELU)

    def curved(self, value: Any, curve: Activation) -> Any:
        return self.gate(value, curve)

    def activated(self, value: Any, name: str) -> Any:
        return getattr(torch, name.lower())(value)

    def add(self, left: Any, right: Any) -> Any:
        return left + right

    def subtract(self, left: Any, right: Any) -> Any:
        return left - right

    def negate(self, value: Any) -> Any:
        return -value

    def times(self, left: Any, right: Any) -> Any:
        return left * right

    def quotient(self, left: Any, right: Any) -> Any:
        return left / right

    multiply, divide = times, quotient  # type: ignore[assignment]

    def reciprocal(self, constant: float) -> float:
        return 1 / constant

    def matmul(self, left: Any, right: Any) -> Any:
        return torch.matmul(left, right)

    def power(self, base: Any, exponent: float) -> Any:
        """Return the base to a power. It is clamped before a root, since rounding may have made it negative."""
        return base**exponent if exponent == 2 else base.clamp(min=torch.finfo(base.dtype).eps ** 2) ** exponent

    def mean(self, value: Any, axes: Sequence[int]) -> Any:
        return value.mean(tuple(axes), keepdim=True)

    def total(self, value: Any, axes: Sequence[int] | None, keep: bool) -> Any:
        return value.sum(axes and tuple(axes), keepdim=keep)

    def reshaped(self, value: Any, shape: Sequence[int]) -> Any:
        return value.reshape(shape)

    def part(self, value: Any, span: slice | int) -> Any:
        return value[..., span]

    def taken(self, value: Any, axis: int, entries: Array) -> Any:
        return value.index_select(axis, torch.as_tensor(entries, device=value.device))

    def joined(self, left: Any, right: Any) -> Any:
        return torch.cat([left, right], -1) if right.shape[-1] else left

    def _reduced(self, function: Callable[[Any], Any], value: Any, axes: Sequence[int] | None, keep: bool) -> Any:
        """Move the axes to the end as one, and apply a function that removes that axis."""
        axes = sorted(axis % value.ndim for axis in axes or range(value.ndim))
        result = function(value.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes)))
        return result.reshape([1 if k in axes else size for k, size in enumerate(value.shape)]) if keep else result

    def largest_along(self, value: Any, axes: Sequence[int] | None, keep: bool) -> Any:
        return self._reduced(self.largest, value, axes, keep)

    def product_along(self, value: Any, axes: Sequence[int] | None, keep: bool) -> Any:
        return self._reduced(lambda factors: reduce(self.times, factors.unbind(-1)), value, axes, keep)

    def log_sum_exp(self, value: Any, axes: Sequence[int] | None, keep: bool) -> Any:
        def of_two(first: Any, second: Any) -> Any:
            return first + functional.softplus(second - first)

        return self._reduced(lambda terms: reduce(of_two, terms.unbind(-1)), value, axes, keep)

    def sorted_along(self, value: Any, axis: int, falling: bool) -> Any:
        ordered = self.rising(value.movedim(axis, -1))
        return (ordered.flip(-1) if falling else ordered).movedim(-1, axis)

    def first_along(self, value: Any, axis: int, count: int, falling: bool, is_ordered: bool) -> Any:
        return self.sorted_along(value, axis, falling).narrow(axis, 0, count)

    def max_pool(self, value: Any, window: Window) -> Any:
        rank = len(window.kernel)
        columns = max_columns((1, 1, *value.shape[-rank:]), window)[0, 0]
        # The cells of a window are gathered on an outer axis, so that each comparison reads contiguous memory.
        planes, by_cell = value.flatten(-rank), columns.reshape(-1, math.prod(window.kernel)).T
        entries = torch.as_tensor(by_cell.ravel(), device=value.device).expand(*planes.shape[:-1], -1)
        cells = planes.gather(-1, entries).unflatten(-1, (len(by_cell), *columns.shape[:-1]))
        return self.largest(cells.movedim(-rank - 1, -1))

    def adaptive_max_pool(self, value: Any, counts: Sequence[int]) -> Any:
        sizes = list(zip(value.shape[-len(counts) :], counts))
        if any(size % count for size, count in sizes):
            raise Unsupported("has an adaptive max pooling with bins of different sizes")
        return self.max_pool(
            value, pool_window(len(counts), [size // count for size, count in sizes], None, 0, 1, False)
        )
