"""Time, memory and threads."""

import contextvars
import ctypes
import gc
import logging
import math
import numbers
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from nnverify.errors import InputError, TooLargeError

_ALWAYS_FITS = 2**26  # bytes that are not worth asking the system about
_USABLE_SHARE = 0.8
_ONLY_FATAL = 4  # onnxruntime's level of logging
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT, _MOST_KEPT = 2**25, 2**27  # bytes of one freed array, and of all

# How long past its limit a call may go. The rest of a tenth and two seconds is for starting and ending.
_GRACE_SHARE, _GRACE_SECONDS = 0.08, 1.0
Result = TypeVar("Result")

# Gets a short text at each stage of a run.
Progress = Callable[[str], None]

# Set by the command line on Ctrl-C. Every deadline then counts as passed.
interrupted = threading.Event()
# Set while the command line is ready to end the whole process at its time limit.
is_watched = contextvars.ContextVar("is_watched", default=False)


class Deadline:
    """The moment at which solvers hand in the multipliers that they have."""

    def __init__(self, seconds: float | None = None, within: "Deadline | None" = None) -> None:
        seconds = checked_timeout(seconds)
        self._is_off: threading.Event = within._is_off if within else threading.Event()
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return 0.0 if interrupted.is_set() or self._is_off.is_set() else max(0.0, self._end - time.monotonic())

    @property
    def passed(self) -> bool:
        return self.remaining == 0

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that uses only this fraction of the time left."""
        return Deadline(self.remaining * fraction if self.is_set else None, self)

    @property
    def patience(self) -> float:
        """How long a step that cannot be stopped is waited for."""
        return min(self.remaining * (1 + _GRACE_SHARE) + _GRACE_SECONDS, threading.TIMEOUT_MAX)

    def held(self, work: Callable[[], Result], give_up: Callable[[], Result]) -> Result:
        """The result of `work`, or else of `give_up`. The work then ends by itself, after its present step."""
        if not self.is_set or is_watched.get():
            return work()
        outcome = Future[Result]()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
        try:
            is_done = bool(wait([outcome], self.patience).done)
        except KeyboardInterrupt:
            self._is_off.set()
            raise
        return outcome.result() if is_done else give_up()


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


@contextmanager
def steps_on_stderr() -> Iterator[None]:
    """For our own processes. A user's program sets up `logging` as it likes."""
    log, handler = logging.getLogger("nnverify"), logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def keep_freed_memory() -> None:
    """For our own processes. glibc would hand each large array back to the system, and fault its pages in again."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)


def quiet_session_options() -> Any:
    """For onnxruntime: one thread, and no messages of its own on stderr."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL
    options.intra_op_num_threads = 1
    return options


@cache
def _blas_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimits:
    """Calls in several threads share the limits of the process, and the last to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted = dict[object, list[int]]()  # the first entry is what the process had

    @contextmanager
    def of(self, choose: Callable[[list[Any]], list[int]]) -> Iterator[None]:
        pools, key = _blas_pools().lib_controllers, object()
        with self._lock:
            self._wanted = self._wanted or {self: [pool.num_threads for pool in pools]}
            self._wanted[key] = choose(pools)
            self._apply(pools)
        try:
            yield
        finally:
            with self._lock:
                del self._wanted[key]
                self._apply(pools)
                if len(self._wanted) == 1:
                    self._wanted.clear()

    def _apply(self, pools: list[Any]) -> None:
        for pool, count in zip(pools, next(reversed(self._wanted.values()))):
            if pool.num_threads != count:
                pool.set_num_threads(count)


_blas_limits = _BlasLimits()


def one_thread() -> AbstractContextManager[None]:
    """For worker processes and small matrices, where threads cost more than they give."""
    return _blas_limits.of(lambda pools: [1] * len(pools))


def one_pool(owner: str = "numpy") -> AbstractContextManager[None]:
    """Leave the cores to the BLAS of "numpy" or of "scipy". Each wheel brings a pool, and two busy pools fight."""
    other = "scipy" if owner == "numpy" else "numpy"

    def choose(pools: list[Any]) -> list[int]:
        most = max((pool.num_threads for pool in pools), default=1)  # so that an inner call can swap them
        paths = (pool.filepath for pool in pools)
        return [1 if other in Path(path).parts[-3:-1] or f"{other}.libs" in path else most for path in paths]

    return _blas_limits.of(choose)


def checked_seed(seed: int) -> int:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, not {seed!r}")
    return int(seed)


def checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
        raise InputError(f"the timeout must be zero or more seconds, not {seconds}")
    return None if seconds is None else float(seconds)
