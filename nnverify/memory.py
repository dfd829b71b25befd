"""What fits into memory."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nnverify.errors import TooLargeError

_ALWAYS_FITS = 2**26  # bytes that are not worth asking the system about
_USABLE_SHARE = 0.8


def available_memory() -> int:
    """Return the free bytes, within the container's limit if there is one."""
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
    """Pause the garbage collector, which would take most of the time while millions of small objects are made."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
