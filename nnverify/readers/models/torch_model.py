"""Read a PyTorch module by running a copy of it once and following each operator.

Symbolic values are kept per storage, not per tensor, so views and in-place operators need no special care.
"""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from ml_dtypes import bfloat16
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.final import Final, Operator, Output, grouping_fault, outputs_of
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.readers.models import symbolic
from nnverify.readers.models.agreement import Reference, compared, half_precision_notice
from nnverify.readers.models.digests import function_hash
from nnverify.readers.models.pooling import PoolingBuilder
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

_BATCH_TOLERANCE = 0.03  # of the largest output: half precision rounds a batch and a single input differently
_HALF_TYPES = (torch.float16, torch.bfloat16)
_CASTS = ("_to_copy", "clone")
_MATRIX_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv", "dot")
_TYPES = {torch.bfloat16: bfloat16, torch.float16: np.float16, torch.float32: np.float32, torch.float64: np.float64}
_NESTED_NOTICE = (
    "under torch.no_grad(), its TransformerEncoder gives zeros at padded places, and that changes its outputs; "
    "results are about the module as it runs with gradients, or with enable_nested_tensor=False"
)


def _key(tensor: Any) -> int:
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


class _Follower(TorchDispatchMode):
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
        return torch.is_tensor(value) and value.numel() > 0 and any(_key(value) in table for table in known)

    def read(self, value: Any) -> Value:
        """Return a tensor's symbolic value, or its numbers if it is a constant."""
        if not torch.is_tensor(value):
            return value
        if self.follows(value):
            views = self.views.setdefault(_key(value), {})
            if _view(value) not in views:
                views[_view(value)] = self.values[_key(value)].take(_cells(value))
            return views[_view(value)]
        return (value.detach().double() if value.is_floating_point() else value).numpy().copy()

    def write(self, tensor: Any, value: Value) -> None:
        """Store the symbolic value of a tensor. The rest of its storage keeps what it held."""
        self.alive.append(tensor)
        if tensor.dtype in _HALF_TYPES:
            self.half_types.add(str(tensor.dtype).removeprefix("torch."))
        value = value if _fills_storage(tensor) else settled(value)
        self.unfinished.pop(_key(tensor), None)
        self.views[_key(tensor)] = {_view(tensor): value} if getattr(value, "formula", None) else {}
        if _fills_storage(tensor):
            self.lost.pop(_key(tensor), None)
        if isinstance(value, Unfinished):
            self.unfinished[_key(tensor)] = tensor.detach(), value
            return
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        parts = [symbolic.lift(value)]
        places = np.arange(size) + tensor.numel()
        if tensor.numel() < size:
            old = self.values.get(_key(tensor))
            parts.append(old or symbolic.lift(np.nan_to_num(self.read(tensor.as_strided((size,), (1,), 0)))))
        places[_cells(tensor).ravel()] = np.arange(tensor.numel())
        if size:
            self.values[_key(tensor)] = symbolic.concatenated(parts).take(places)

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
        return self.follows(value) and isinstance(self.views.get(_key(value), {}).get(_view(value)), Unfinished)

    def fault(self, text: str) -> None:
        if (fault := f"{self.place[-1]}: {text}") not in self.faults:
            self.faults.append(fault)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = function.overloadpacket.__name__.removesuffix("_")
        if _is_random(function, args, kwargs):
            self.fault(f"{name} is random even in eval mode")
        followed = [_key(leaf) for leaf in tree_leaves((args, kwargs)) if self.follows(leaf)]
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
            self.lost[_key(extra)] = f"uses a further result of {name}, which is not supported"
        is_condition = name in CONDITIONS or (name in _CASTS and args[0].dtype == torch.bool)
        if outputs and (value is None or not (outputs[0].is_floating_point() or is_condition)):
            self.views.pop(_key(outputs[0]), None)
            self.unfinished.pop(_key(outputs[0]), None)
            self.lost[_key(outputs[0])] = None if value is None else "uses an activation that was rounded"
        elif isinstance(value, _Ending):
            self.unfinished.pop(_key(outputs[0]), None)
            self.endings[_key(outputs[0])] = replace(value, result=outputs[0].detach())
            if not _fills_storage(outputs[0]):
                self.hide(_key(outputs[0]))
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
        spelling = [_key(operand) for operand in args if name in SPELLING and self.is_unfinished(operand)]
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

    def __init__(self, follower: _Follower) -> None:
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


def _frozen_copy(module: Any) -> Any:
    # Weights that a hook computes are not leaves, and deepcopy refuses those.
    derived = [v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v) and v.grad_fn]
    try:
        return copy.deepcopy(module, {id(value): value.detach().clone() for value in derived}).cpu().eval()
    except (TypeError, RuntimeError) as error:
        raise InputError(f"it cannot be copied for reading: {error}") from None


def _without_nesting(module: Any) -> list[Any]:
    """Make transformer encoders compute padded places too, as they do with gradients. Return those it changed."""
    encoders = [part for part in module.modules() if getattr(part, "use_nested_tensor", False)]
    for encoder in encoders:
        encoder.use_nested_tensor = False
    return encoders


def _nesting_matters(encoders: list[Any], network: Network) -> bool:
    """Return whether the outputs change if these encoders skip padded places."""
    point = np.random.default_rng(0).standard_normal((1, network.input_size))
    plain = network.replay(point)
    with warnings.catch_warnings(action="ignore"):  # PyTorch calls nested tensors a prototype
        try:
            for encoder in encoders:
                encoder.use_nested_tensor = True
            nested = network.replay(point)
        finally:
            for encoder in encoders:
                encoder.use_nested_tensor = False
    return nested.shape != plain.shape or bool(np.any(np.abs(nested - plain) > _BATCH_TOLERANCE * np.abs(plain).max()))


@contextmanager
def _unfused() -> Iterator[None]:
    """Make recurrent layers and attention run as the operators that they are made of."""
    was_enabled, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mkldnn.enabled = was_enabled


def _follow(module: Any, example: Any, follower: _Follower) -> Any:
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


def is_exported(module: Any) -> bool:
    """Return whether this is an `ExportedProgram`, or the `module()` of one."""
    return hasattr(module, "range_constraints")


def read_module(module: Any, input_shape: Sequence[int] | None, is_guess: bool = False) -> Network:
    """Convert a module to a `Network`, and compare the two.

    Without a shape, that of a first `Linear` layer is guessed. A guess must keep the rows of a batch apart.
    """
    if input_shape is None:
        first = next((part for part in module.modules() if list(part.parameters(recurse=False))), None)
        if not isinstance(first, torch.nn.Linear):
            raise InputError("give the shape of one input, such as input_shape=(1, 28, 28)")
        input_shape, is_guess = [first.in_features], True
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        frozen = _frozen_copy(module)
        dtype = next((p.dtype for p in frozen.parameters() if p.is_floating_point()), torch.get_default_dtype())
    if dtype not in _TYPES:
        raise InputError(f"its weights are {dtype}, in which it cannot be run; pass a copy made with .float()")
    shape, encoders = (1, *input_shape), _without_nesting(frozen)
    builder = PoolingBuilder(shape)
    follower, tensors = _followed(frozen, builder, dtype)
    scores, outputs = _scores(follower, tensors)
    has_final = any(output.operator for output in outputs)
    endings = [k for k, tensor in enumerate(tensors) if _key(tensor) in follower.endings]

    final = Final(tuple(outputs), partial(_run, frozen, shape, dtype, ())) if has_final else None
    layers = builder.finish(scores)
    notices = [*builder.notices, *([final.notice] if final else [])]
    if follower.half_types:
        notices.append(half_precision_notice(" and ".join(sorted(follower.half_types))))
    if len(tensors) > 1:
        notices.append(f"the {len(tensors)} tensors that it returns are numbered as one vector, in their order")
    network = Network(
        layers,
        input_shape=shape[1:],
        name=type(module).__name__,
        original=partial(_run, frozen, shape, dtype, endings),
        input_type=_TYPES[dtype],
        final=final,
        not_a_classifier="it returns several tensors" if len(tensors) > 1 else grouping_fault(outputs),
        _literal=builder.literal_form(scores, partial(_layers, Builder, frozen, shape, dtype)),
        _has_given_shape=True,
        _is_hash_rounded=follower.folds_by_blas,
    )
    wide, wide_type = _widened(frozen, shape, dtype)
    if not _keeps_batch(wide, wide_type, shape, tensors, endings):
        fault = f"on inputs of shape {tuple(input_shape)} it does not keep the rows of a batch apart"
        if is_guess:
            raise InputError(f"{fault}; give the shape of one input, such as input_shape=(3, 32, 32)")
        notices.append(f"{fault}: results are about a batch of one, with all of its outputs as one vector")
    reference = Reference("the module's own output", partial(_run, wide, shape, wide_type, endings), wide_type.itemsize)
    network = compared(network, reference)
    if encoders and _nesting_matters(encoders, network):
        notices.append(_NESTED_NOTICE)

    def read_again(kind: type[Builder]) -> Network:
        return replace(network, layers=_layers(kind, frozen, shape, dtype))

    return replace(network, sha256=function_hash(network), notices=tuple(notices), _read_again=read_again)


def _run(module: Any, shape: tuple[int, ...], dtype: Any, stops_before: Sequence[int], points: Array) -> Array:
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        examples = (torch.tensor(row, dtype=dtype).reshape(shape) for row in points)
        return np.array([_outputs(module, example, stops_before) for example in examples])


def _widened(module: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Any, Any]:
    """Return the module and its input type, in single precision if it was in half.

    Half precision rounds so coarsely that it could hide a misreading.
    """
    if dtype in _HALF_TYPES:
        with torch.inference_mode(False), suppress(RuntimeError):  # a module may insist on half precision
            wide = _frozen_copy(module).float()
            _run(wide, shape, torch.float32, (), np.zeros((1, *shape)))
            return wide, torch.float32
    return module, dtype


def _followed(module: Any, builder: Builder, dtype: Any) -> tuple[_Follower, list[Any]]:
    """Follow the module once. Return the follower, and the tensors that the module returns."""
    follower = _Follower(builder)
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        output = _follow(module, torch.zeros(builder.input.shape, dtype=dtype), follower)
    _require_followed(follower, output)
    return follower, tree_leaves(output)


def _layers(builder: type[Builder], module: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Affine, ...]:
    """Read the module once more, with this kind of builder, and return its layers."""
    follower, tensors = _followed(module, builder(shape), dtype)
    return follower.builder.finish(_scores(follower, tensors)[0])


def _scores(follower: _Follower, tensors: list[Any]) -> tuple[Tensor, list[Output]]:
    """Return the inputs of the final operators as one vector, and the real outputs."""
    parts: list[Tensor] = []
    outputs: list[Output] = []
    for tensor in tensors:
        ending = follower.endings.get(_key(tensor))
        if ending and not np.array_equal(_cells(tensor).ravel(), _cells(ending.result).ravel()):
            follower.hide(_key(tensor))
    for tensor in tensors:
        ending = follower.endings.get(_key(tensor)) or _Ending("", "", symbolic.lift(follower.read(tensor)), ())
        outputs += outputs_of(ending.operator, len(outputs) + ending.scores.indices(), ending.axes)
        parts.append(ending.scores)
    return symbolic.concatenated(parts), outputs


def _require_followed(follower: _Follower, output: Any) -> None:
    """Raise `InputError`, with all faults that were found, unless the whole output could be followed."""
    leaves = tree_leaves(output)
    for leaf in filter(follower.follows, leaves):
        try:
            follower.settle(_key(leaf))
        except Unsupported as error:
            follower.fault(f"its output {error}")
    if not follower.faults and not (leaves and all(map(torch.is_tensor, leaves))):
        raise InputError(f"it returns a {type(output).__name__} that is not made of tensors alone; wrap it")
    lost = [follower.lost[_key(leaf)] for leaf in leaves if torch.is_tensor(leaf) and _key(leaf) in follower.lost]
    if follower.faults or lost:
        raise InputError(
            "cannot be read:\n  "
            + "\n  ".join(follower.faults or [f"its output {lost[0] or 'cannot be followed'}"])
            + "\nPass the part of the module before these, or replace them with operators in docs/models.md."
        )


def _keeps_batch(module: Any, dtype: Any, shape: tuple[int, ...], tensors: list[Any], endings: Sequence[int]) -> bool:
    """Return whether one input gives one row of scores, and two inputs the same rows together as apart."""
    if any(tensor.ndim > 1 and len(tensor) != 1 for tensor in tensors):
        return False
    points = np.random.default_rng(0).standard_normal((2, *shape[1:]))
    try:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            together = _outputs(module, torch.tensor(points, dtype=dtype), endings)
    except Exception:  # a module may be written for a batch of one, and raise anything on another
        return True
    apart = _run(module, shape, dtype, endings, points).ravel()
    return together.shape == apart.shape and not np.any(
        np.abs(together - apart) > _BATCH_TOLERANCE * np.abs(apart).max()
    )


def _outputs(module: Any, example: Any, stops_before: Sequence[int]) -> Array:
    """Return the module's flat output.

    For the tensors at the places `stops_before`, take the inputs of their final operators instead.
    """
    seen: dict[int, tuple[Any, Any]] = {}

    class Listener(TorchDispatchMode):
        def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            scores = args[0].clone() if function.overloadpacket.__name__.removesuffix("_") in FINALS else None
            result = function(*args, **(kwargs or {}))
            if scores is not None:
                seen[_key(result)] = scores, result
            return result

    with Listener() if stops_before else nullcontext():
        tensors = tree_leaves(module(example))
    parts = [seen[_key(tensor)][0] if k in stops_before else tensor for k, tensor in enumerate(tensors)]
    rows = len(example) if len(parts) > 1 else 1
    return np.hstack([part.double().numpy().reshape(rows, -1) for part in parts]).ravel()
