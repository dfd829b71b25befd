"""Run a PyTorch module once, and follow each of its operators on symbolic tensors.

Symbolic values are kept per storage, not per tensor, so views and in-place operators need no special care.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.final import Operator, Output, outputs_of
from nnverify.readers.models import symbolic
from nnverify.readers.models.spelling import Unfinished, settled, spelled
from nnverify.readers.models.symbolic import Builder, Tensor, Unsupported, Value
from nnverify.readers.models.torch_operators import (
    COPIES,
    FINALS,
    OPERATORS,
    SHAPE_ONLY,
    SPELLING,
    VIEWS,
    spelling_operands,
)
from nnverify.readers.models.torch_products import CONDITIONS

HALF_TYPES = (torch.float16, torch.bfloat16)
_CASTS = ("_to_copy", "clone")
_MATRIX_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv", "dot")


def storage_key(tensor: Any) -> int:
    return int(tensor.untyped_storage().data_ptr())


def _cells(tensor: Any) -> Array:
    """Return the index of each of the tensor's entries in its storage."""
    grids = np.indices(tuple(tensor.shape), sparse=True)
    return sum((grid * step for grid, step in zip(grids, tensor.stride())), np.array(tensor.storage_offset()))


def _view(tensor: Any) -> tuple[Any, ...]:
    return tensor.storage_offset(), tuple(tensor.shape), tensor.stride()


def _fills_storage(tensor: Any) -> bool:
    return bool(tensor.untyped_storage().nbytes() == tensor.numel() * tensor.element_size())


def _is_random(function: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Return whether this call of an operator is random.

    The tag is not enough: attention has it for the dropout that it may have.
    """
    if torch.Tag.nondeterministic_seeded not in function.tags:
        return False
    parameters = function._schema.arguments
    given = {parameter.name: parameter.default_value for parameter in parameters} | dict(
        zip((parameter.name for parameter in parameters), args)
    )
    given |= kwargs
    return not any(given.get(name) == 0 for name in ("dropout_p", "dropout", "train", "training"))


@dataclass(frozen=True)
class _Ending:
    """An operator that may be the final one, with its `result`. A Softmax normalises along `axes`."""

    name: str

    operator: Operator
    scores: Tensor
    axes: tuple[int, ...]
    result: Any = None


class Follower(TorchDispatchMode):
    """A dispatch mode that computes a symbolic value for each storage that depends on the input."""

    def __init__(self, builder: Builder) -> None:
        super().__init__()
        self.builder = builder
        self.values: dict[int, Tensor] = {}
        self.endings: dict[int, _Ending] = {}
        self.views: dict[int, dict[tuple[Any, ...], Any]] = {}  # a spelled activation must meet the same x again
        self.unfinished: dict[int, tuple[Any, Unfinished]] = {}
        self.lost: dict[int, str | None] = {}  # results without a symbolic value, and a fault if one is used
        self.alive: list[Any] = []  # a freed storage's address could be used again
        self.faults: list[str] = []
        self.place = ["forward"]
        self.folds_by_blas = False
        self.half_types = set[str]()  # in which it rounds values that depend on the input

    def follows(self, value: Any) -> bool:
        """Return whether this is a tensor that depends on the input."""
        known = (self.values, self.endings, self.unfinished, self.lost)
        return torch.is_tensor(value) and value.numel() > 0 and any(storage_key(value) in table for table in known)

    def read(self, value: Any) -> Value:
        """Return a tensor's symbolic value, or its numbers if it is a constant."""
        if not torch.is_tensor(value):
            return value
        if self.follows(value):
            views = self.views.setdefault(storage_key(value), {})
            if _view(value) not in views:
                views[_view(value)] = self.values[storage_key(value)].take(_cells(value))
            return views[_view(value)]
        return (value.detach().double() if value.is_floating_point() else value).numpy().copy()

    def write(self, tensor: Any, value: Value) -> None:
        """Store the symbolic value of a tensor. The rest of its storage keeps what it held."""
        self.alive.append(tensor)
        if tensor.dtype in HALF_TYPES:
            self.half_types.add(str(tensor.dtype).removeprefix("torch."))
        value = value if _fills_storage(tensor) else settled(value)
        self.unfinished.pop(storage_key(tensor), None)
        self.views[storage_key(tensor)] = {_view(tensor): value} if getattr(value, "formula", None) else {}
        if _fills_storage(tensor):
            self.lost.pop(storage_key(tensor), None)
        if isinstance(value, Unfinished):
            self.unfinished[storage_key(tensor)] = tensor.detach(), value
            return
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        parts = [symbolic.lift(value)]
        places = np.arange(size) + tensor.numel()
        if tensor.numel() < size:
            old = self.values.get(storage_key(tensor))
            parts.append(old or symbolic.lift(np.nan_to_num(self.read(tensor.as_strided((size,), (1,), 0)))))
        places[_cells(tensor).ravel()] = np.arange(tensor.numel())
        if size:
            self.values[storage_key(tensor)] = symbolic.concatenated(parts).take(places)

    def hide(self, key: int) -> None:
        """Turn a possible final operator into a hidden layer, because something is computed from its storage."""
        if (ending := self.endings.pop(key, None)) is not None:
            self.write(ending.result, self._computed(ending.name, [ending.scores, *ending.axes], {}))

    def settle(self, key: int) -> None:
        """Compute the values of a storage that was kept back as part of an activation written as a formula."""
        if key in self.unfinished:
            tensor, value = self.unfinished[key]
            self.write(tensor, value.plain)

    def is_unfinished(self, value: Any) -> bool:
        return self.follows(value) and isinstance(self.views.get(storage_key(value), {}).get(_view(value)), Unfinished)

    def fault(self, text: str) -> None:
        if (fault := f"{self.place[-1]}: {text}") not in self.faults:
            self.faults.append(fault)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = function.overloadpacket.__name__.removesuffix("_")
        if _is_random(function, args, kwargs):
            self.fault(f"{name} is random even in eval mode")
        followed = [storage_key(leaf) for leaf in tree_leaves((args, kwargs)) if self.follows(leaf)]
        if followed and function is torch.ops.aten.view.dtype and args[1] != args[0].dtype:
            self.fault("view reads the bits of an activation as another type")
            self.lost[followed[0]] = None
        if (
            not followed
            or name in SHAPE_ONLY
            or name in VIEWS
            or function.is_view
            or torch.Tag.inplace_view in function.tags
        ):
            return function(*args, **kwargs)
        value = None
        try:
            value = self._value(name, function, args, kwargs, followed)
        except Unsupported as error:
            self.fault(f"{name} {error}")
        result = function(*args, **kwargs)
        outputs = [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf)]
        self.alive += outputs
        for extra in outputs[1:]:
            self.lost[storage_key(extra)] = f"uses a further result of {name}, which is not supported"
        is_condition = name in CONDITIONS or (name in _CASTS and args[0].dtype == torch.bool)
        if outputs and (value is None or not (outputs[0].is_floating_point() or is_condition)):
            self.views.pop(storage_key(outputs[0]), None)
            self.unfinished.pop(storage_key(outputs[0]), None)
            self.lost[storage_key(outputs[0])] = None if value is None else "uses an activation that was rounded"
        elif isinstance(value, _Ending):
            self.unfinished.pop(storage_key(outputs[0]), None)
            self.endings[storage_key(outputs[0])] = replace(value, result=outputs[0].detach())
            if not _fills_storage(outputs[0]):
                self.hide(storage_key(outputs[0]))
        elif outputs:
            self.write(outputs[0], value)
        return result

    def _value(self, name: str, function: Any, args: Any, kwargs: Any, followed: list[int]) -> Any:
        """Return the symbolic result of an operator, or None if an operand has no symbolic value."""
        if name == "_local_scalar_dense":
            raise Unsupported("turns an activation into a Python value, so control flow may depend on the input")
        if name not in (*OPERATORS, *COPIES, *FINALS):
            raise Unsupported("is not a supported operator")
        self.builder.place = f"{name} in {self.place[-1]}"
        if name in _CASTS and args[0].dtype == torch.bool and self.is_unfinished(args[0]):
            return self.read(args[0])  # 0 and 1 in any type
        spelling = [storage_key(operand) for operand in args if name in SPELLING and self.is_unfinished(operand)]
        for key in followed:
            self.hide(key)
            if followed.count(key) > spelling.count(key):
                self.settle(key)
            if key in self.lost:
                if reason := self.lost[key]:
                    raise Unsupported(reason)
                return None
        if name in FINALS and not spelling and not symbolic.has_mask(self.read(args[0])):
            return _Ending(name, FINALS[name], self.read(args[0]), tuple(args[1:2]) if args[0].ndim else ())
        if any(self.follows(operand) and not operand.is_floating_point() for operand in tree_leaves(args)):
            if name in _CASTS:
                return self.read(args[0])
            has_integers = any(getattr(operand, "dtype", None) != torch.bool for operand in args)
            if name in COPIES or (name.startswith("bitwise") and has_integers):
                raise Unsupported("reads a mask that depends on the input; use torch.where")
        if name in COPIES:
            return self._copied(function, args, kwargs)
        args, kwargs = tree_map(self.read, (args, kwargs))
        return self._computed(name, args, {key: value for key, value in kwargs.items() if key != "out"})

    def _computed(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        def ordinary() -> Value:
            return OPERATORS[name](self.builder, *map(settled, args), **kwargs)

        if name in _MATRIX_PRODUCTS:
            maps = (operand.affine for operand in args[-2:] if isinstance(operand, Tensor))
            self.folds_by_blas |= any(not affine.is_sparse or affine.bias.mid.any() for affine in maps)
        if name in SPELLING and (operands := spelling_operands(name, args, kwargs)) is not None:
            return spelled(self.builder, SPELLING[name], operands, ordinary)
        return ordinary()

    def _copied(self, function: Any, args: Any, kwargs: Any) -> Tensor:
        """Follow an operator that only moves entries, by running it on their indices."""
        parts: list[Tensor] = []
        # Which entry is the nearest is computed in the precision of the tensor.
        is_single = "nearest" in function.__name__ and args[0].dtype != torch.float64
        kind = torch.float32 if is_single else torch.float64

        def numbered(value: Any) -> Any:
            if not (torch.is_tensor(value) and value.is_floating_point()):
                return value
            start = sum(part.size for part in parts)
            parts.append(symbolic.lift(self.read(value)))
            return torch.arange(start, start + value.numel(), dtype=kind).reshape(value.shape)

        moved = function(*tree_map(numbered, args), **{k: v for k, v in kwargs.items() if k != "dtype"})
        return symbolic.concatenated(parts).take(moved.long().numpy())


class _Exits(TorchFunctionMode):
    """A function mode that notices what the dispatcher does not see, such as values that leave PyTorch."""

    def __init__(self, follower: Follower) -> None:
        super().__init__()
        self.follower = follower

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self.follower.follows(args[0]):
            self.follower.fault(f"{name} takes an activation out of PyTorch")
        kwargs = kwargs or {}
        if function is functional.instance_norm and kwargs["use_input_stats"]:
            # The dispatcher would see a batch normalisation, which cannot be told from one that mixes rows.
            return functional.group_norm(args[0], args[0].shape[1], kwargs["weight"], kwargs["bias"], kwargs["eps"])
        return function(*args, **kwargs)


@contextmanager
def _unfused() -> Iterator[None]:
    """Make recurrent layers and attention run as the operators that they are made of."""
    was_enabled, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mkldnn.enabled = was_enabled


def _follow(module: Any, example: Any, follower: Follower) -> Any:
    """Run the module on the example under the follower, which is told the current submodule for its messages."""

    def enter(label: str) -> Any:
        return lambda *_: follower.place.append(label)

    def leave(*_: Any) -> None:
        follower.place.pop()

    hooks = []
    for name, part in module.named_modules():
        if name and not isinstance(part, torch.jit.ScriptModule):
            hooks.append(part.register_forward_pre_hook(enter(f"layer {name!r} ({type(part).__name__})")))
            hooks.append(part.register_forward_hook(leave))
    follower.write(example, follower.builder.input)
    try:
        with torch.random.fork_rng(devices=[]), torch.no_grad(), _unfused(), _Exits(follower), follower:
            return module(example)
    except InputError:
        raise
    except Exception as error:  # the user's forward may raise anything
        raise InputError(f"it fails on one input of shape {list(example.shape[1:])}: {error}") from error
    finally:
        for hook in hooks:
            hook.remove()


def followed_by(module: Any, builder: Builder, dtype: Any) -> tuple[Follower, list[Any]]:
    """Follow the module once. Return the follower, and the tensors that the module returns."""
    follower = Follower(builder)
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        output = _follow(module, torch.zeros(builder.input.shape, dtype=dtype), follower)
    _require_followed(follower, output)
    return follower, tree_leaves(output)


def scores_of(follower: Follower, tensors: list[Any]) -> tuple[Tensor, list[Output]]:
    """Return the inputs of the final operators as one vector, and the real outputs."""
    parts: list[Tensor] = []
    outputs: list[Output] = []
    for tensor in tensors:
        ending = follower.endings.get(storage_key(tensor))
        if ending and not np.array_equal(_cells(tensor).ravel(), _cells(ending.result).ravel()):
            follower.hide(storage_key(tensor))
    for tensor in tensors:
        ending = follower.endings.get(storage_key(tensor)) or _Ending("", "", symbolic.lift(follower.read(tensor)), ())
        outputs += outputs_of(ending.operator, len(outputs) + ending.scores.indices(), ending.axes)
        parts.append(ending.scores)
    return symbolic.concatenated(parts), outputs


def _require_followed(follower: Follower, output: Any) -> None:
    """Raise `InputError`, with all faults that were found, unless the whole output could be followed."""
    leaves = tree_leaves(output)
    for leaf in filter(follower.follows, leaves):
        try:
            follower.settle(storage_key(leaf))
        except Unsupported as error:
            follower.fault(f"its output {error}")
    if not follower.faults and not (leaves and all(map(torch.is_tensor, leaves))):
        raise InputError(f"it returns a {type(output).__name__} that is not made of tensors alone; wrap it")
    lost = [
        follower.lost[storage_key(leaf)]
        for leaf in leaves
        if torch.is_tensor(leaf) and storage_key(leaf) in follower.lost
    ]
    if follower.faults or lost:
        raise InputError(
            "cannot be read:\n  "
            + "\n  ".join(follower.faults or [f"its output {lost[0] or 'cannot be followed'}"])
            + "\nPass the part of the module before these, or replace them with operators in docs/models.md."
        )
