"""`load`: from a path or a module to a `Network`."""

import operator
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.readers.files import is_pickle, read_bytes, suffix_of
from nnverify.readers.models.cutting import module_up_to, onnx_up_to
from nnverify.readers.models.nnet import read_nnet
from nnverify.readers.models.symbolic import Unsupported

InputShape = Sequence[int] | Sequence[Sequence[int]]
_ZIP_START = b"PK\x03\x04"  # PyTorch wraps its pickles in a zip file


def load(model: Any, input_shape: InputShape | None = None) -> Network:
    """Read a model as exactly the function that it computes, or raise `InputError`.

    Args:
        model: the path of an `.onnx`, `.onnx.gz` or `.nnet` file, an `onnx.ModelProto`, a `torch.nn.Module`, an
            `ExportedProgram`, a fitted scikit-learn object, or a `Network`.
        input_shape: the shape of one input, without a batch axis. Needed for a module that does not start
            with a `Linear` layer, and for a file that leaves its shape open.
            A module with several inputs takes a list of shapes.
    """
    if isinstance(model, Network):
        return model
    if (
        is_module(model)
        and isinstance(input_shape, list | tuple)
        and any(isinstance(entry, list | tuple) for entry in input_shape)
    ):
        return _load_module_of_several(model, input_shape)
    shape = None if input_shape is None else _checked_shape(input_shape)
    if "onnx" in sys.modules and isinstance(model, sys.modules["onnx"].ModelProto):
        with _named("the ModelProto"):
            return _read_onnx(model.SerializeToString(), Path("model"), shape)
    if "sklearn.base" in sys.modules and isinstance(model, sys.modules["sklearn.base"].BaseEstimator):
        from nnverify.readers.models.estimators import read_estimator

        with _named(type(model).__name__):
            return read_estimator(model)
    if is_module(model):
        return load_module(model, shape, is_guess=False)
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"a model is a path, a torch.nn.Module, an onnx.ModelProto, a scikit-learn object or a Network, "
            f"not a {type(model).__name__}"
        )
    content = read_bytes(model)
    with _named(str(model)):
        return _read_file(content, Path(model), shape)


def is_module(model: Any) -> bool:
    """Return whether the model is a PyTorch module or an exported program."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(model, torch.nn.Module | torch.export.ExportedProgram)


def load_module(module: Any, shape: Sequence[int] | None, is_guess: bool) -> Network:
    from nnverify.readers.models.exported import read_exported
    from nnverify.readers.models.torch_model import is_exported, read_module

    with _named(type(module).__name__):
        if is_exported(module):
            return read_exported(module, shape)
        network = read_module(module, shape, is_guess)
    read = partial(load_module, shape=network.input_shape, is_guess=False)
    return replace(network, _up_to=partial(module_up_to, module, read, network.sha256))


def _load_module_of_several(module: Any, input_shapes: Sequence[Any]) -> Network:
    from nnverify.readers.models.exported import read_exported
    from nnverify.readers.models.several_inputs import read_module_of_several
    from nnverify.readers.models.torch_model import is_exported

    with _named(type(module).__name__):
        shapes = list(map(_checked_shape, input_shapes))
        if is_exported(module):  # it knows its shapes
            return read_exported(module, None)
        return read_module_of_several(module, shapes)


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, Unsupported) as error:
        kind = type(error) if isinstance(error, InputError) else InputError
        raise kind(f"{name}: {error}") from error.__cause__


def _checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise InputError(f"the input shape must be positive whole numbers, such as (1, 28, 28), not {shape}")
    return sizes


def _read_file(content: bytes, path: Path, shape: Sequence[int] | None) -> Network:
    if is_pickle(content, path) or content.startswith(_ZIP_START):
        raise InputError(
            "this looks like a saved PyTorch or pickle file, which is never opened because it can run code. "
            'Export it with: torch.onnx.export(model.eval(), (example_input,), "model.onnx")'
        )
    if content.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the model; run `git lfs pull`")
    if suffix_of(path) == ".nnet":
        return read_nnet(content, path)
    return _read_onnx(content, path, shape)


def _read_onnx(content: bytes, path: Path, shape: Sequence[int] | None) -> Network:
    from nnverify.readers.models.from_onnx.onnx_model import read_onnx

    read = partial(_read_onnx, path=path, shape=shape)
    return replace(read_onnx(content, path, shape), _up_to=partial(onnx_up_to, content, read))
