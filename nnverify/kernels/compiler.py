"""Compile the kernels once, keep their machine code in the user's cache, and load it when a kernel is first called.

A kernel's annotations are its signature. It allocates nothing, checks no index, and releases Python's lock.
"""

import hashlib
import inspect
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np
from filelock import FileLock

from nnverify.deadlines import clock

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_log = logging.getLogger(__name__)
_kernels: list["Kernel"] = []
_unregistered: list[tuple[Any, bool]] = []  # helpers that Numba does not know yet, and whether each is inlined
_lock = threading.RLock()


def helper(function: _Function) -> _Function:
    """Let kernels call this function."""
    _unregistered.append((function, False))
    return function


def inlined(function: _Function) -> _Function:
    """Let kernels call this function, at no cost for the call."""
    _unregistered.append((function, True))
    return function


class Kernel:
    """A function that Python calls as `function[real](...)`, where `real` is one of its precisions."""

    def __init__(self, function: Callable[..., Any], precisions: tuple[str, ...]) -> None:
        self.function = function
        self.precisions = precisions
        self._loaded: dict[Any, Any] = {}
        _kernels.append(self)

    def __getitem__(self, real: Any) -> Callable[..., Any]:
        if real not in self._loaded:
            with _lock:
                _compile_missing()
                self._loaded[real] = self.dispatcher(np.dtype(real).name)
        return self._loaded[real]

    def dispatcher(self, real: str) -> Any:
        """Return Numba's callable for one precision, from the cache if it is there."""
        import numba
        from numba.extending import register_jitable

        import nnverify.kernels.llvm  # noqa: F401

        while _unregistered:
            function, is_inlined = _unregistered.pop()
            register_jitable(forceinline=is_inlined, no_cpython_wrapper=True, **_OPTIONS)(function)
        hints = get_type_hints(self.function, include_extras=True)
        signature = tuple(_numba_type(hints[name], real) for name in inspect.signature(self.function).parameters)
        # Numba reads this setting when a function is declared. The program may have functions of its own.
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self.folder / real)
        try:
            return numba.njit([signature], cache=True, nogil=True, **_OPTIONS)(self.function)
        finally:
            numba.config.CACHE_DIR = before

    @property
    def folder(self) -> Path:
        return _cache_folder() / _fingerprint(Path(inspect.getfile(self.function)).parent)

    @property
    def mark(self) -> Path:
        """The file whose presence says that this kernel is in the cache."""
        return self.folder / f"{self.function.__module__}.{self.function.__name__}"


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function, ("float32", "float64"))


def double_kernel(function: Callable[..., Any]) -> Kernel:
    """Declare a kernel that exists only in double precision, as those of the proofs do."""
    return Kernel(function, ("float64",))


def _compile_missing() -> None:
    """Compile every kernel that has been imported, so that a user waits only once. Other processes wait meanwhile."""
    if all(declared.mark.exists() for declared in _kernels):
        return
    with clock.stopped(), FileLock(_cache_folder() / "lock"):
        if not (missing := [declared for declared in _kernels if not declared.mark.exists()]):
            return
        _log.warning("compiling the kernels for this processor, which is done once and takes some seconds")
        with ExitStack() as waiting:
            with suppress(OSError):  # another core takes the other precision. What it leaves undone is done below.
                waiting.enter_context(_compiling_elsewhere({declared.function.__module__ for declared in missing}))
            compile_all("float32")
        compile_all("float64")
        for declared in missing:
            declared.mark.touch()


def compile_all(real: str) -> None:
    for declared in _kernels:
        if real in declared.precisions:
            declared.dispatcher(real)


def _compiling_elsewhere(modules: set[str]) -> subprocess.Popen[bytes]:
    script = f"import {', '.join(modules)}, {__name__} as compiler; compiler.compile_all('float64')"
    quiet = subprocess.DEVNULL
    return subprocess.Popen([sys.executable, "-P", "-c", script], stdin=quiet, stdout=quiet, stderr=quiet)


@cache
def _fingerprint(sources: Path) -> str:
    """Return a hash of all that the machine code depends on. Numba itself would not notice a change to a helper."""
    import numba
    from llvmlite import binding

    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {processor} {numba.config.CPU_FEATURES}".encode())
    for path in sorted({*Path(__file__).parent.glob("*.py"), *sources.glob("*.py")}):
        digest.update(f"{path} {path.stat().st_mtime_ns}".encode() + path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _cache_folder() -> Path:
    """Return the user's cache, or else a private folder among the temporary files if the first cannot be written."""
    try:
        return _writable(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nnverify")
    except (OSError, RuntimeError):
        user = os.getuid() if hasattr(os, "getuid") else 0
        folder = Path(tempfile.gettempdir()) / f"nnverify-{user}"
        folder.mkdir(0o700, exist_ok=True)
        # Machine code is loaded from there, so a folder that someone else has made will not do.
        return folder if folder.lstat().st_uid == user else Path(tempfile.mkdtemp())


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def _numba_type(hint: Any, real: str) -> Any:
    from numba import types

    if hint in (bool, int, float):
        return {bool: types.boolean, int: types.int64, float: types.float64}[hint]
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field, real) for field in fields], hint)
    layout = get_args(hint)[1]
    return types.Array(getattr(types, layout.dtype or real), layout.axes, "C")
