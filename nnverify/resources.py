"""Time, memory and threads."""

import ctypes
import gc
import math
import numbers
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from nnverify.errors import InputError, TooLargeError

_ALWAYS_FITS = 2**26  # bytes that are not worth asking the system about
_USABLE_SHARE = 0.8
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT, _MOST_KEPT = 2**25, 2**27  # bytes of one freed array, and of all

# Gets a short text at each stage of a run.
Progress = Callable[[str], None]

# Set by the command line on Ctrl-C. Every deadline then counts as passed.
interrupted = threading.Event()


class Deadline:
    """The moment at which solvers hand in the multipliers that they have."""

    def __init__(self, seconds: float | None = None) -> None:
        seconds = checked_timeout(seconds)
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return 0.0 if interrupted.is_set() else max(0.0, self._end - time.monotonic())

    @property
    def passed(self) -> bool:
        return self.remaining == 0

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that uses only this fraction of the time left."""
        return Deadline(self.remaining * fraction if self.is_set else None)


def available_memory() -> int:
    """Free bytes, within the container's limit if there is one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def fits_in_memory(size: float) -> bool:
    return size < _ALWAYS_FITS or size <= _USABLE_SHARE * available_memory()


def require_memory(size: float, what: str, advice: str) -> None:
    if not fits_in_memory(size):
        free = gigabytes(available_memory())
        raise TooLargeError(f"{what} needs about {gigabytes(size)} of memory, and {free} are free; {advice}")


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB"


def megabytes(size: float) -> str:
    return f"{size / 2**20:,.0f} MB"


@contextmanager
def without_collection() -> Iterator[None]:
    """While millions of small objects are made, Python's search for cycles would take most of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def keep_freed_memory() -> None:
    """For our own processes. glibc would hand each large array back to the system, and fault its pages in again."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)


@cache
def _blas_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """For worker processes and small matrices, where threads cost more than they give."""
    with _blas_pools().limit(limits=1):
        yield


@contextmanager
def one_pool(owner: str = "numpy") -> Iterator[None]:
    """Leave the cores to the BLAS of "numpy" or of "scipy". Each wheel brings a pool, and two busy pools fight."""
    pools = _blas_pools()
    other = "scipy" if owner == "numpy" else "numpy"
    paths = [
        pool.filepath
        for pool in pools.lib_controllers
        if other in Path(pool.filepath).parts[-3:-1] or f"{other}.libs" in pool.filepath
    ]
    most = max((pool.num_threads for pool in pools.lib_controllers), default=1)  # so that an inner call can swap them
    with pools.limit(limits=most), pools.select(filepath=paths).limit(limits=1):
        yield


def checked_seed(seed: int) -> int:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, not {seed!r}")
    return int(seed)


def checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
        raise InputError(f"the timeout must be zero or more seconds, not {seconds}")
    return None if seconds is None else float(seconds)
