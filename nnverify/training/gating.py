"""Run a module with each of its activations replaced by a function of ours, a gate."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any, NoReturn
from unittest import mock
from weakref import WeakValueDictionary

import torch
import torch.utils.checkpoint
from torch.overrides import TorchFunctionMode

from nnverify.errors import InputError
from nnverify.readers.models.lowering import Unsupported
from nnverify.readers.models.torch_functions import ACTIVATIONS
from nnverify.training import operators
from nnverify.training.operators import Gate, OnTensors, Picked, operator_name

SPELLING_ADVICE = "call each activation by its own function, such as silu, in place of spelling it out"
_AFFINE = {"add", "sub", "rsub", "neg", "copy", "get", "len", *operators.MOVING, *operators.JOINING}
_AFFINE_IN_ONE = {"mul", "div", "batch_norm", *operators.LAYERS, *operators.PRODUCTS, *operators.PRODUCTS_WITH_BIAS}
_CAN_RUN_EAGERLY = hasattr(torch.compiler, "set_stance")  # from PyTorch 2.6
# With these in place, `checkpoint` only calls its function. It would call it again in the backward pass, without gates.
_NO_CHECKPOINTS: dict[str, Any] = {
    "CheckpointFunction": SimpleNamespace(apply=lambda function, keeps_random_state, *args: function(*args)),
    "_checkpoint_without_reentrant_generator": lambda *args, **kwargs: (once for once in [None]),
}


@contextmanager
def as_function(module: Any, but: tuple[type, ...] = ()) -> Iterator[None]:
    """Let the module be called as a plain function: not compiled, without checkpoints, and in eval mode.

    Parts of the types in `but` keep their mode. What the module raises meanwhile becomes an `InputError`.
    """
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"the module must be a torch.nn.Module, not a {type(module).__name__}")
    training = [part for part in module.modules() if part.training and not isinstance(part, but)]
    is_compiled = any(part._compiled_call_impl or "_orig_mod" in part._modules for part in module.modules())
    eagerly = torch.compiler.set_stance("force_eager") if is_compiled and _CAN_RUN_EAGERLY else nullcontext()
    try:
        for part in training:
            part.training = False
        with eagerly, mock.patch.multiple(torch.utils.checkpoint, **_NO_CHECKPOINTS):
            yield
    except (InputError, torch.cuda.OutOfMemoryError):
        raise
    except Unsupported as error:
        raise InputError(f"an operator of the module {error}") from None
    except (RuntimeError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"the module cannot be followed on these inputs: {error}") from error
    finally:
        for part in training:
            part.training = True


@contextmanager
def with_gradients() -> Iterator[None]:
    """Record gradients, even under `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _refuse(what: str) -> NoReturn:
    raise InputError(
        f"the relaxation cannot follow {what}; it takes affine layers and activations, so {SPELLING_ADVICE}"
    )


class _Gating(TorchFunctionMode):
    """Follows which tensors depend on the input, and lowers the activations of those. Weights are left alone.

    If it `is_checked`, the reader has already made sure that all other operators are affine.
    """

    def __init__(self, gate: Gate, is_checked: bool) -> None:
        super().__init__()
        self.to, self.is_checked = OnTensors(gate), is_checked
        self.followed = WeakValueDictionary[int, Any]()
        self.records_gradients = torch.is_grad_enabled()
        self.has_ended = False  # with a Softmax

    def follows(self, value: Any) -> bool:
        return id(value) in self.followed

    def follow(self, result: Any) -> Any:
        self.followed.update((id(value), value) for value in _unpacked([result]) if torch.is_tensor(value))
        return result

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not (count := sum(map(self.follows, _unpacked([*args, *kwargs.values()])))):
            return function(*args, **kwargs)
        arguments = dict(kwargs)
        name, is_in_place = operator_name(getattr(function, "__name__", "?"), args, arguments)
        if not (self.is_checked or name in operators.SHAPE_ONLY):
            self._check(name, count, args, arguments)
        if name in operators.FINALS:
            self.has_ended = True
            return args[0] if args else kwargs["input"]
        if name == "setitem":
            self.follow(args[0])
        if name not in ACTIVATIONS:
            return self.follow(function(*args, **kwargs))
        result = ACTIVATIONS[name](self.to, *((args[0].clone(), *args[1:]) if is_in_place else args), **arguments)
        result = self.follow(args[0].copy_(result) if is_in_place else result)
        has_indices = name in ("sort", "topk") or (name in ("max", "min") and len(args) + len(arguments) > 1)
        return Picked(result) if has_indices else result

    def _check(self, name: str, count: int, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        """Refuse an operator that is neither affine nor an activation. `count` of its operands depend on the input."""
        if self.records_gradients and not torch.is_grad_enabled():
            _refuse("activations that pass through an autograd.Function or no_grad")
        if self.has_ended and name not in {"get", "len", *operators.VIEWS}:
            _refuse("a Softmax that does not come last")
        if name in _AFFINE_IN_ONE:
            if count > 1 or (name == "div" and (not self.follows(args[0]) or kwargs.get("rounding_mode"))):
                _refuse(f"'{name}' of several values that depend on the input, or by one")
            if name == "batch_norm" and kwargs.get("training"):
                _refuse("a batch normalisation that has no running statistics")
        elif name not in _AFFINE and name not in ACTIVATIONS and name not in operators.FINALS:
            _refuse(f"the operator '{name}'")


def _unpacked(values: Sequence[Any]) -> list[Any]:
    """Return the values, with the entries of each list or tuple in its place."""
    return [entry for value in values for entry in (value if isinstance(value, list | tuple) else [value])]


def run_gated(module: Any, rows: Any, gate: Gate, is_checked: bool) -> Any:
    """Run the module in eval mode on `rows`, with `gate` in place of each activation. A last Softmax is left out."""
    gating = _Gating(gate, is_checked)
    # The rows are differences, which need the full precision.
    with as_function(module), torch._C._DisableAutocast(), gating:
        output = module(gating.follow(rows))
    if not gating.follows(output):
        raise InputError(f"the module must return one tensor that depends on its input, not a {type(output).__name__}")
    return output
