"""Load the kernels for a precision. A call into them releases Python's lock."""

import math
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.solvers.kernels import build

LANES = 16
_ALIGNMENT = 64  # bytes of a cache line
_C_NAMES = {"float32": "float", "float64": "double"}


class Kernels:
    """`call` has the functions of `c/kernels.h`."""

    def __init__(self, real: Any, level: build.Level) -> None:
        import cffi

        self.real = np.dtype(real)
        name = _C_NAMES[self.real.name]
        self._ffi = cffi.FFI()
        self._ffi.cdef(f"typedef {name} real;\n{(build.SOURCES / 'kernels.h').read_text()}")
        self.null = self._ffi.NULL
        self.call: Any = self._ffi.dlopen(str(_library(name, level)))
        self._types = {self.real: self._ffi.typeof("real[]"), np.dtype(np.int32): self._ffi.typeof("int32_t[]")}

    def pointer(self, array: Array) -> Any:
        """To a contiguous array. It keeps the array alive, but a structure that it is stored in does not."""
        return self._ffi.from_buffer(self._types[array.dtype], array)

    def new(self, kind: str, content: Any = None) -> Any:
        return self._ffi.new(kind, content)

    def structure(self, kind: str, **fields: Any) -> Any:
        """The caller must keep the arrays among the fields."""
        return self.new(f"{kind} *", self.fields(**fields))

    def fields(self, **fields: Any) -> dict[str, Any]:
        return {name: self.pointer(value) if isinstance(value, np.ndarray) else value for name, value in fields.items()}

    def rows(self, *shape: int) -> Array:
        """Zeros with a last axis of lanes, none of which straddles two cache lines."""
        return self._zeros((*shape, LANES))

    def aligned(self, array: Array) -> Array:
        """A copy that starts at a cache line."""
        result = self._zeros(array.shape)
        result[...] = array
        return result

    def _zeros(self, shape: tuple[int, ...]) -> Array:
        room = np.zeros(math.prod(shape) + _ALIGNMENT, self.real)
        start = -int(self._ffi.cast("uintptr_t", self.pointer(room))) % _ALIGNMENT // self.real.itemsize
        return room[start : start + math.prod(shape)].reshape(shape)


def usable_levels() -> list[build.Level]:
    extensions: Any = np.show_config(mode="dicts")["SIMD Extensions"]
    present = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return [level for level in build.levels() if not level.features or present.intersection(level.features)]


@cache
def _kernels(name: str) -> Kernels:
    return Kernels(name, usable_levels()[0])


def kernels(real: Any) -> Kernels:
    return _kernels(np.dtype(real).name)


def _library(real: str, level: build.Level) -> Path:
    """An installation brings it. Only sources that were changed or never built are compiled here, once."""
    name = build.library_name(real, level)
    if (build.FOLDER / name).exists():
        return build.FOLDER / name
    try:
        cache_folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nnverify"
        cache_folder.mkdir(parents=True, exist_ok=True)
        with FileLock(cache_folder / "kernels.lock"):
            if not (cache_folder / name).exists():
                build.compile_library(real, level, cache_folder)
    except (OSError, RuntimeError) as error:
        raise InputError(f"the kernels are not built, so install nnverify again. Building them here: {error}") from None
    return cache_folder / name
