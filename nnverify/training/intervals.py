"""IBP through a PyTorch module: run it on boxes in place of tensors, with a rule for each of PyTorch's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch.nn import functional
from torch.utils._pytree import tree_flatten, tree_unflatten

from nnverify.errors import InputError
from nnverify.training import boxes
from nnverify.training.activations import FINALS, OPERATORS
from nnverify.training.boxes import BoxNode
from nnverify.training.composites import COMPOSITES
from nnverify.training.gating import Gated

_RANKED = [f"{rank}d" for rank in (1, 2, 3)]
_LAYERS = {"linear", *(f"conv{kind}{rank}" for kind in ("", "_transpose") for rank in _RANKED)}
_PRODUCTS = {"matmul", "mm", "bmm", "mv", "dot", "einsum", "tensordot"}
_WITH_BIAS = {"addmm", "baddbmm", "addmv"}
_REORDERING = {"permute", "transpose", "t", "T", "mT", "swapaxes", "movedim", "moveaxis", "stack", "flip", "roll"}
_VIEWS = {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze", "getitem"),
    *("expand", "expand_as", "narrow", "select", "unfold", "split", "chunk", "unbind", "tensor_split", "contiguous"),
    *("to", "float", "double", "type", "type_as", "detach", "dropout", *(f"dropout{rank}" for rank in _RANKED)),
    *("alpha_dropout", "feature_alpha_dropout", "permute", "transpose", "t", "T", "mT", "swapaxes", "movedim"),
}
# Affine, with no negative weight.
_MOVING = {
    *(*_VIEWS, *_REORDERING, "clone", "repeat", "repeat_interleave", "tile", "index_select", "gather", "mean", "sum"),
    *("pixel_shuffle", "pixel_unshuffle", "channel_shuffle", "interpolate", "upsample"),
    *(f"{kind}avg_pool{rank}" for kind in ("", "adaptive_") for rank in _RANKED),
}
_WITH_CONSTANTS = {"cat", "concat", "concatenate", "stack", "hstack", "column_stack", "pad", "assigned"}
_SELECTING = {"amax", "amin", "max", "min", "sort", "topk", *(f"adaptive_max_pool{rank}" for rank in _RANKED)}
_LOWERED = {"maximum", "minimum", *(f"max_pool{rank}" for rank in _RANKED)}
# Curves that the penalty does not take, each with its turn.
_CURVES = dict.fromkeys(["erf", "erfc", "exp", "expm1", "log", "log1p", "atan", "rsqrt", "reciprocal", "rpow"]) | {
    "pow": 0.0,
    "square": 0.0,
    "mish": -1.1924,
}
_WAVES = {"sin": 0.0, "cos": math.pi / 2}  # their phases
_STEPS = {"floor", "ceil", "round", "sign", "sgn"}
_SHAPE_ONLY = {
    *("shape", "size", "dim", "ndim", "numel", "dtype", "device", "is_floating_point", "zeros_like", "ones_like"),
    *("full_like", "new_zeros", "new_ones", "new_full", "new_tensor", "is_cuda", "requires_grad", "is_nested"),
}
_LIKE_ANOTHER = {"to", "type_as", "expand_as", "view_as", "reshape_as"}  # that gives only its type or its shape
_SYNONYMS = {
    "multiply": "mul",
    "subtract": "sub",
    "divide": "div",
    "true_divide": "div",
    "truediv": "div",
    "negative": "neg",
}


def _refuse(name: str) -> NoReturn:
    raise InputError(f"the estimates of bounds cannot follow the operator '{name}'")


class _Picked(NamedTuple):
    values: "BoxTensor"
    indices: None = None


@dataclass(frozen=True, eq=False)
class _Mask:
    is_certain: Any
    is_possible: Any

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.__name__ != "where" or not any(isinstance(argument, BoxTensor) for argument in args):
            _refuse(f"{function.__name__} of a comparison")
        return _called("where", function, *args)


@dataclass
class _Storage:
    """The count of changes in place that views share. A view that has missed a change cannot be read."""

    changes: int = 0


@dataclass(eq=False)
class BoxTensor:
    """A box that stands in for a tensor.

    After a Softmax, `scores` holds the node before it, and the function that turns that node's bounds into these.
    """

    _node: BoxNode
    wants_lines: bool
    scores: "tuple[BoxNode, Callable[[Any, Any], tuple[Any, Any]]] | None" = None
    _storage: _Storage = field(default_factory=_Storage)
    _seen: int = 0

    @property
    def node(self) -> BoxNode:
        if self._seen != self._storage.changes:
            raise InputError("the estimates of bounds cannot follow a change in place through a view; clone it first")
        return self._node

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _called(function.__name__, function, *args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if name in _SHAPE_ONLY:
            return getattr(self._node.centre, name)
        if name in ("T", "mT"):
            return _called(name, lambda values: getattr(values, name), self)
        if name.startswith("_") or not hasattr(torch.Tensor, name):
            raise AttributeError(name)
        return partial(_called, name, getattr(torch.Tensor, name), self)

    def __len__(self) -> int:
        return len(self._node.centre)

    def __setitem__(self, key: Any, value: Any) -> None:
        def assigned(whole: Any, part: Any) -> Any:
            whole = whole.clone()
            whole[key] = part
            return whole

        self.become(_called("assigned", assigned, self, value))

    def become(self, other: "BoxTensor") -> "BoxTensor":
        self._storage.changes += 1
        self._node, self._seen = other.node, self._storage.changes
        return self


def _operator(name: str) -> Callable[..., Any]:
    return lambda *args: _called(name, getattr(torch.Tensor, name), *args)


for _name in (
    *(f"{kind}{name}" for name in ("add", "sub", "mul", "truediv") for kind in ("", "r", "i")),
    *("matmul", "rmatmul", "neg", "abs", "pow", "rpow", "mod", "floordiv", "getitem", "gt", "ge", "lt", "le"),
):
    setattr(BoxTensor, f"__{_name}__", _operator(f"__{_name}__"))


def _called(name: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    is_in_place = kwargs.pop("inplace", False) or name.startswith("__i") or (name[-1] == "_" and name[0] != "_")
    if name in ("__radd__", "__rsub__", "__rmul__", "__rtruediv__", "__rmatmul__"):
        name, function, args = name.replace("r", "", 1), torch.matmul, args[::-1]
    name = name.removeprefix("__i").strip("_")
    if is_in_place and name not in OPERATORS.keys() - _LOWERED and hasattr(torch, name):
        function = getattr(torch, name)
    call = _Call(_SYNONYMS.get(name, name), function, args, kwargs)
    result = call.result()
    if is_in_place and isinstance(args[0], BoxTensor):
        return args[0].become(result)
    if is_in_place and call.name not in ("add", "sub", "mul", "div"):
        _refuse(f"{name} in place, on a tensor that does not depend on the input")
    return result


class _Call:
    def __init__(self, name: str, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.name, self.function, self.args, self.kwargs = name, function, args, kwargs
        self._leaves, self._layout = tree_flatten((args, kwargs))
        self.boxes = [leaf for leaf in self._leaves if isinstance(leaf, BoxTensor)]
        self.nodes = [box.node for box in self.boxes]

    def at(self, *values: Any, others: Callable[[Any], Any] = lambda tensor: tensor) -> Any:
        """Call the function with these tensors in the places of the boxes."""
        rest = iter(values)
        leaves = [
            next(rest) if isinstance(leaf, BoxTensor) else others(leaf) if torch.is_tensor(leaf) else leaf
            for leaf in self._leaves
        ]
        args, kwargs = tree_unflatten(leaves, self._layout)
        return self.function(*args, **kwargs)

    def boxed(self, node: BoxNode) -> BoxTensor:
        return BoxTensor(node, self.boxes[0].wants_lines)

    def result(self) -> Any:
        name, first = self.name, self.nodes[0]
        if name in _SHAPE_ONLY or (name in _LIKE_ANOTHER and not isinstance(self.args[0], BoxTensor)):
            return self.at(*(node.centre for node in self.nodes))
        if name in ("add", "sub", "mul", "div", "neg", "copy") and not self.kwargs.get("rounding_mode"):
            return self._arithmetic()
        if name in _MOVING or name in _WITH_CONSTANTS:
            return self._moved()
        if name in _SELECTING or name in _LOWERED or (name in ("clamp", "clip") and len(self.nodes) > 1):
            return self._selected()
        if name in ("gt", "ge", "lt", "le", "where"):
            return self._conditional()
        if name in COMPOSITES:
            return COMPOSITES[name](*self.args, **self.kwargs)
        if name in _PRODUCTS and len(self.nodes) == 2:
            return self.boxed(boxes.bilinear(self.at, partial(self.at, others=torch.abs), *self.nodes))
        if len(self.nodes) > 1:
            _refuse(f"{name} of several activations")
        if name in _WAVES:
            return self.boxed(boxes.wave(first, _WAVES[name]))
        if name in _STEPS:
            return self.boxed(boxes.staircase(self.at, first))
        if name == "reciprocal" or (name == "pow" and self.args[0] is self.boxes[0]):
            exponents, (low, high) = (*self.args, self.kwargs.get("exponent", -1))[1], first.ends
            if ((low <= 0) & (high >= 0) & (exponents < 0)).any():
                raise InputError("the estimates of bounds divide by a value that may be zero on some box")
        if name in FINALS:
            return self._final()
        if name == "relu":
            return self.boxed(boxes.relu(first))
        if name in OPERATORS or name in _CURVES:
            return self.boxed(
                boxes.entrywise(self.at, first, _CURVES[name] if name in _CURVES else OPERATORS[name].turn)
            )
        return self.boxed(self._weighted())

    def _weighted(self) -> BoxNode:
        name, (source,) = self.name, self.nodes
        if name == "batch_norm":
            return boxes.scaled(source, self.at(source.centre), _gains(source.centre, *self.args[1:], **self.kwargs))
        if name in _PRODUCTS:
            return boxes.affine(self.at, partial(self.at, others=torch.abs), [source])
        if name in _WITH_BIAS:
            with_sizes = partial(self.at, others=torch.abs)
            return boxes.affine(self.at, lambda radius: (with_sizes(radius) - with_sizes(0 * radius)).abs(), [source])
        if name not in _LAYERS or not (self.args and self.args[0] is self.boxes[0]):
            _refuse(name)
        given = dict(zip(("input", "weight", "bias"), self.args)) | self.kwargs
        weight, geometry = (
            given["weight"],
            {key: value for key, value in self.kwargs.items() if key not in ("weight", "bias")},
        )
        node = boxes.affine(
            self.at, lambda radius: self.function(radius, weight.abs(), None, *self.args[3:], **geometry), [source]
        )
        if name == "linear" and weight.ndim == 2:
            node.line, node.is_dense = lambda rows: ([rows @ weight], ()), True
        return node

    def _moved(self) -> Any:
        def on_radii(*radii: Any) -> Any:
            if self.name in _WITH_CONSTANTS:
                return self.at(*radii) - self.at(*map(torch.zeros_like, radii))
            return self.at(*radii)

        if any(isinstance(leaf, str) and leaf == "bicubic" for leaf in self._leaves):
            _refuse("bicubic interpolation")
        first = self.boxes[0]
        if self.name in ("split", "chunk", "unbind", "tensor_split"):
            pieces = range(len(self.at(self.nodes[0].centre)))
            functions = (partial(lambda k, values: self.at(values)[k], k) for k in pieces)
            return tuple(
                replace(first, _node=boxes.affine(piece, piece, self.nodes), scores=None) for piece in functions
            )
        node = boxes.affine(self.at, on_radii, self.nodes)
        if self.name == "detach":  # it has no gradient to read the line from
            node.line = lambda rows: ([rows], ())
        if first.wants_lines and (self.name in _REORDERING or node.batch_axis is None):
            node.batch_axis = self._batch_axis()
        return replace(first, _node=node, scores=None) if self.name in _VIEWS else self.boxed(node)

    def _batch_axis(self) -> int | None:
        """Return the axis to which this operator moves the batch, or None if the batch is lost."""
        axes = [node.batch_axis for node in self.nodes if node.batch_axis is not None]
        if len(axes) < len(self.nodes):
            return None
        rows = torch.arange(self.nodes[0].centre.shape[axes[0]]).to(self.nodes[0].centre)
        marked = (
            node.centre.new_zeros(node.centre.shape).movedim(axis, -1).add_(rows).movedim(-1, axis)
            for node, axis in zip(self.nodes, axes)
        )
        moved = self.at(*marked)
        found = (k for k, size in enumerate(moved.shape) if size == len(rows) and (moved.movedim(k, -1) == rows).all())
        return next(found, None)

    def _arithmetic(self) -> BoxTensor:
        right: Any
        name, left, right = self.name, self.args[0], (*self.args, self.kwargs.get("other"))[1]
        if name == "neg":
            name, right = "mul", -1
        elif name == "copy":
            name, left = "add", torch.zeros_like(self.nodes[0].centre)
        elif name == "div":
            name, right = "mul", torch.reciprocal(right) if isinstance(right, BoxTensor) else 1 / right
        elif name == "sub" or "alpha" in self.kwargs:
            name, right = "add", right * (self.kwargs.get("alpha", 1) * (-1 if name == "sub" else 1))
        if not isinstance(left, BoxTensor):
            left, right = right, left
        source = left.node
        if not isinstance(right, BoxTensor):
            centre, factors = (source.centre + right, 1) if name == "add" else (source.centre * right, 1.0 * right)
            return self.boxed(boxes.scaled(source, centre, factors))
        nodes = [source, right.node]
        if name == "mul":
            return left.square() if source is right.node else self.boxed(boxes.product(*nodes))
        node = boxes.affine(torch.add, torch.add, nodes)
        if source.centre.shape == right.shape:
            node.line = lambda rows: ([rows, rows], ())
        return self.boxed(node)

    def _selected(self) -> Any:
        """Bound an operator that rises with each argument. For CROWN, a maximum is relaxed through its ReLUs."""
        low, high = (self.at(*ends) for ends in zip(*(node.ends for node in self.nodes)))
        if not torch.is_tensor(low):
            return _Picked(self.boxed(BoxNode.between(low[0], high[0], self.nodes)))
        node = BoxNode.between(low, high, self.nodes)
        if self.boxes[0].wants_lines and self.name in _LOWERED:
            lowering = Gated(lambda value, activation: torch.relu(value))
            lowered = OPERATORS[self.name].lowered(lowering, *self.args, **self.kwargs).node
            node = boxes.narrowed(lowered, low, high)
        return self.boxed(node)

    def _conditional(self) -> Any:
        if self.name != "where":
            low, high = (self.args[0] - self.args[1]).node.ends
            first, last = (getattr(torch, self.name)(end, 0) for end in (low, high))
            return _Mask(first & last, first | last)
        mask, *branches = (
            self.args if len(self.args) == 3 and not isinstance(self.args[0], BoxTensor) else _refuse("where")
        )
        masks = (mask.is_certain, mask.is_possible) if isinstance(mask, _Mask) else (mask,)
        ends = [branch.node.ends if isinstance(branch, BoxTensor) else (branch, branch) for branch in branches]
        lows, highs = (torch.stack([torch.where(condition, *side) for condition in masks]) for side in zip(*ends))
        return self.boxed(BoxNode.between(lows.amin(0), highs.amax(0), self.nodes))

    def _final(self) -> BoxTensor:
        axis = (*self.args, self.kwargs.get("dim"))[1]
        if axis is None:  # PyTorch's rule for a Softmax without an axis
            axis = 0 if self.nodes[0].centre.ndim in (0, 1, 3) else 1

        def ends(low: Any, high: Any) -> tuple[Any, Any]:
            axes = (axis, -1)
            low, high = low.movedim(*axes), high.movedim(*axes)
            is_diagonal = torch.eye(low.shape[-1], dtype=torch.bool, device=low.device)
            extremes = (
                torch.where(is_diagonal, this_class[..., None, :], other_classes[..., None, :])
                for this_class, other_classes in ((low, high), (high, low))
            )
            least, most = (
                getattr(functional, self.name)(extreme, -1).diagonal(dim1=-2, dim2=-1) for extreme in extremes
            )
            return least.movedim(*axes[::-1]), most.movedim(*axes[::-1])

        (scores,) = self.nodes
        return replace(self.boxed(BoxNode.between(*ends(*scores.ends), self.nodes)), scores=(scores, ends))


def _gains(
    centres: Any, running_mean: Any, running_var: Any, weight: Any = None, bias: Any = None, training: bool = False,
    momentum: float = 0.1, eps: float = 1e-5, *rest: Any,
) -> Any:  # fmt: skip
    """Return the factor by which a batch normalisation with these arguments stretches each channel."""
    variance = centres.var([0, *range(2, centres.ndim)], correction=0) if training else running_var
    gains = torch.rsqrt(variance + eps) * (1 if weight is None else weight)
    return gains.reshape(-1, *[1] * (centres.ndim - 2))
