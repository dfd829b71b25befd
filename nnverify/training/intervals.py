"""IBP through a PyTorch module: run it on boxes in place of tensors, with a rule for each of PyTorch's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import torch
from torch.nn import functional
from torch.utils._pytree import tree_flatten, tree_unflatten

from nnverify.errors import InputError
from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.smooth.functions import Gelu, Hardswish, Silu
from nnverify.readers.models.torch_functions import ACTIVATIONS
from nnverify.training import boxes, operators
from nnverify.training.arguments import require
from nnverify.training.batch_norm import batch_norm_gains
from nnverify.training.boxes import BoxNode
from nnverify.training.fused import FUSED
from nnverify.training.operators import RANKED, OnTensors, Picked, operator_name

_SELECTING = {"amax", "amin", "max", "min", "sort", "msort", "topk", *(f"adaptive_max_pool{rank}" for rank in RANKED)}
_LOWERED = {"maximum", "minimum", *(f"max_pool{rank}" for rank in RANKED)}
_CURVES = {
    "erf",
    "erfc",
    "exp",
    "expm1",
    "log",
    "log1p",
    "atan",
    "rsqrt",
    "reciprocal",
    "rpow",
    "pow",
    "square",
    "mish",
}
# An entrywise function is monotone, unless it has an input here at which it may change direction.
_TURNS = dict.fromkeys(["leaky_relu", "prelu", "abs", "pow", "square"], 0.0) | {
    "silu": Silu().lowest,
    "hardswish": Hardswish().lowest,
    "gelu": Gelu().lowest,
    "mish": -1.1924,
}
_WAVES = {"sin": 0.0, "cos": math.pi / 2}  # their phases
_STEPS = {"floor", "ceil", "round", "sign", "sgn"}
_LIKE_ANOTHER = {"to", "type_as", "expand_as", "view_as", "reshape_as"}  # that gives only its type or its shape


def _refuse(name: str) -> NoReturn:
    raise InputError(f"the estimates of bounds cannot follow the operator '{name}'")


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

    If there is a list of `ranges`, it gets the pre-activation bounds of each gate that `run_gated` would call.
    After a Softmax, `scores` holds the node before it, and the function that turns that node's bounds into these.
    """

    _node: BoxNode
    uses_crown: bool
    ranges: list[tuple[Any, Any]] | None = None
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
        if name in operators.SHAPE_ONLY:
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

        self.become(_called("setitem", assigned, self, value))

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
    if name in ("__radd__", "__rsub__", "__rmul__", "__rtruediv__", "__rmatmul__"):
        name, function, args = name.replace("r", "", 1), torch.matmul, args[::-1]
    name, is_in_place = operator_name(name, args, kwargs)
    if is_in_place and name == "requires_grad":
        raise InputError(
            "the estimates of bounds cannot follow a derivative that the module takes; write it as a formula"
        )
    if is_in_place and name not in ACTIVATIONS and hasattr(torch, name):
        function = getattr(torch, name)
    call = _Call(name, function, args, kwargs)
    result = call.result()
    if is_in_place and isinstance(args[0], BoxTensor):
        return args[0].become(result)
    if is_in_place and call.name not in ("add", "sub", "mul", "div"):
        _refuse(f"{name} in place, on a tensor that does not depend on the input")
    return result


def _noting_ranges(value: BoxTensor, activation: Activation) -> BoxTensor:
    """Note the pre-activation bounds of a gate. Only a ReLU's result is read by further gates of the same operator."""
    if value.ranges is not None:
        value.ranges.append(value.node.ends)
    return BoxTensor(boxes.relu(value.node), value.uses_crown, value.ranges)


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
        return BoxTensor(node, self.boxes[0].uses_crown, self.boxes[0].ranges)

    def result(self) -> Any:
        name, first = self.name, self.nodes[0]
        if name in operators.SHAPE_ONLY or (name in _LIKE_ANOTHER and not isinstance(self.args[0], BoxTensor)):
            return self.at(*(node.centre for node in self.nodes))
        if name in ACTIVATIONS and self.boxes[0].ranges is not None:
            ACTIVATIONS[name](OnTensors(_noting_ranges), *self.args, **self.kwargs)
        if name in operators.ARITHMETIC and not self.kwargs.get("rounding_mode"):
            return self._arithmetic()
        if name in operators.MOVING or name in operators.JOINING:
            return self._moved()
        if name in _SELECTING or name in _LOWERED or (name == "clamp" and len(self.nodes) > 1):
            return self._selected()
        if name in operators.COMPARISONS or name == "where":
            return self._conditional()
        if name in FUSED:
            return FUSED[name](*self.args, **self.kwargs)
        if name in operators.PRODUCTS and len(self.nodes) == 2:
            return self.boxed(boxes.bilinear(self.at, partial(self.at, others=torch.abs), *self.nodes))
        if len(self.nodes) > 1:
            _refuse(f"{name} of several activations")
        if name in _WAVES:
            return self.boxed(boxes.wave(first, _WAVES[name]))
        if name in _STEPS:
            return self.boxed(boxes.staircase(self.at, first))
        if name == "reciprocal" or (name == "pow" and self.args[0] is self.boxes[0]):
            exponents, (low, high) = (*self.args, self.kwargs.get("exponent", -1))[1], first.ends
            may_fail = (low <= 0) & (high >= 0) & (exponents < 0)
            require(~may_fail, "the estimates of bounds divide by a value that may be zero on some box")
        if name in operators.FINALS:
            return self._final()
        if name == "relu":
            return self.boxed(boxes.relu(first))
        if name in ACTIVATIONS or name in _CURVES:
            return self.boxed(boxes.entrywise(self.at, first, _TURNS.get(name)))
        return self.boxed(self._weighted())

    def _weighted(self) -> BoxNode:
        name, (source,) = self.name, self.nodes
        if name == "batch_norm":
            return boxes.scaled(
                source, self.at(source.centre), batch_norm_gains(source.centre, *self.args[1:], **self.kwargs)
            )
        if name in operators.PRODUCTS:
            return boxes.affine(self.at, partial(self.at, others=torch.abs), [source])
        if name in operators.PRODUCTS_WITH_BIAS:
            with_sizes = partial(self.at, others=torch.abs)
            return boxes.affine(self.at, lambda radius: (with_sizes(radius) - with_sizes(0 * radius)).abs(), [source])
        if name not in operators.LAYERS or not (self.args and self.args[0] is self.boxes[0]):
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
            node.backward, node.is_dense = lambda rows: ([rows @ weight], ()), True
        return node

    def _moved(self) -> Any:
        def on_radii(*radii: Any) -> Any:
            if self.name in operators.JOINING:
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
        if self.name == "detach":  # it has no gradient to read the backward step from
            node.backward = lambda rows: ([rows], ())
        if first.uses_crown and (self.name in operators.REORDERING or node.batch_axis is None):
            node.batch_axis = self._batch_axis()
        return replace(first, _node=node, scores=None) if self.name in operators.VIEWS else self.boxed(node)

    def _batch_axis(self) -> int | None:
        """Return the axis to which this operator moves the batch, or None if the batch is lost."""
        axes = [node.batch_axis for node in self.nodes if node.batch_axis is not None]
        if len(axes) < len(self.nodes):
            return None
        # The rows are numbered on the host, so that nothing has to be read from the module's device.
        rows = torch.arange(self.nodes[0].centre.shape[axes[0]], device="cpu").float()
        marked = (
            rows.new_zeros(node.centre.shape).movedim(axis, -1).add_(rows).movedim(-1, axis)
            for node, axis in zip(self.nodes, axes)
        )
        moved = self.at(
            *marked, others=lambda tensor: tensor if tensor.is_cpu else torch.zeros_like(tensor, device="cpu")
        )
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
            node.backward = lambda rows: ([rows, rows], ())
        return self.boxed(node)

    def _selected(self) -> Any:
        """Bound an operator that rises with each argument. For CROWN, a maximum is relaxed through its ReLUs."""
        low, high = (self.at(*ends) for ends in zip(*(node.ends for node in self.nodes)))
        if not torch.is_tensor(low):
            return Picked(self.boxed(BoxNode.between(low[0], high[0], self.nodes)))
        node = BoxNode.between(low, high, self.nodes)
        if self.boxes[0].uses_crown and self.name in _LOWERED:
            lowered = ACTIVATIONS[self.name](OnTensors(), *self.args, **self.kwargs).node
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
