"""Read a PyTorch module: turn a copy of it into a `Network`, and compare the two."""

import copy
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from ml_dtypes import bfloat16
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.final import Final, grouping_fault
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.readers.models.agreement import Reference, compared, half_precision_notice
from nnverify.readers.models.digests import function_hash
from nnverify.readers.models.pooling import PoolingBuilder
from nnverify.readers.models.symbolic import Builder
from nnverify.readers.models.torch_follower import HALF_TYPES, followed_by, scores_of, storage_key
from nnverify.readers.models.torch_operators import (
    FINALS,
)

_BATCH_TOLERANCE = 0.03  # of the largest output: half precision rounds a batch and a single input differently
_TYPES = {torch.bfloat16: bfloat16, torch.float16: np.float16, torch.float32: np.float32, torch.float64: np.float64}
_NESTED_NOTICE = (
    "under torch.no_grad(), its TransformerEncoder gives zeros at padded places, and that changes its outputs; "
    "results are about the module as it runs with gradients, or with enable_nested_tensor=False"
)


def frozen_copy(module: Any) -> Any:
    """Return a copy of the module on the CPU, in eval mode."""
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
        frozen = frozen_copy(module)
        dtype = next((p.dtype for p in frozen.parameters() if p.is_floating_point()), torch.get_default_dtype())
    if dtype not in _TYPES:
        raise InputError(f"its weights are {dtype}, in which it cannot be run; pass a copy made with .float()")
    shape, encoders = (1, *input_shape), _without_nesting(frozen)
    builder = PoolingBuilder(shape)
    follower, tensors = followed_by(frozen, builder, dtype)
    scores, outputs = scores_of(follower, tensors)
    has_final = any(output.operator for output in outputs)
    endings = [k for k, tensor in enumerate(tensors) if storage_key(tensor) in follower.endings]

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
    if dtype in HALF_TYPES:
        with torch.inference_mode(False), suppress(RuntimeError):  # a module may insist on half precision
            wide = frozen_copy(module).float()
            _run(wide, shape, torch.float32, (), np.zeros((1, *shape)))
            return wide, torch.float32
    return module, dtype


def _layers(builder: type[Builder], module: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Affine, ...]:
    """Read the module once more, with this kind of builder, and return its layers."""
    follower, tensors = followed_by(module, builder(shape), dtype)
    return follower.builder.finish(scores_of(follower, tensors)[0])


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
                seen[storage_key(result)] = scores, result
            return result

    with Listener() if stops_before else nullcontext():
        tensors = tree_leaves(module(example))
    parts = [seen[storage_key(tensor)][0] if k in stops_before else tensor for k, tensor in enumerate(tensors)]
    rows = len(example) if len(parts) > 1 else 1
    return np.hstack([part.double().numpy().reshape(rows, -1) for part in parts]).ravel()
