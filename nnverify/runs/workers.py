"""Run one function on many tasks: here, in worker processes, or on a Dask cluster. A dead worker loses no task."""

import concurrent.futures
import ctypes
import itertools
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from nnverify.deadlines import interrupted
from nnverify.errors import InputError, flag

Work = Callable[[Any], Any]
_ATTEMPTS = 4
_TASKS_PER_WORKER = 3  # that are out at a time
_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 10  # for a scheduler to answer, and for it to get a worker
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LARGEST_KEPT, _MOST_KEPT = 2**25, 2**27  # bytes of one freed array, and of all
_installed: list[Work] = []
_for_life = ExitStack()


@dataclass(frozen=True)
class Workers:
    """`jobs` processes, or the workers of the Dask scheduler at this address."""

    jobs: int | None = None
    scheduler: str | None = None

    def mapped(self, work: Work, tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield the result of `work` on each task as it finishes, and end early on Ctrl-C.

        A daemon process does the work itself, since it may have no children.
        """
        if self.scheduler is not None:
            return _on_cluster(work, iter(tasks), self.scheduler)
        if self.jobs is not None and self.jobs > 1 and not multiprocessing.current_process().daemon:
            return _in_processes(work, iter(tasks), self.jobs)
        return itertools.takewhile(lambda _: not interrupted.is_set(), map(work, tasks))


def _streamed(submit: Work, tasks: Iterator[Any], room: Callable[[], int], unfinished: dict[Any, Any]) -> Iterator[Any]:
    """Submit tasks, at most `room()` at a time, and yield their results.

    `unfinished` keeps the tasks without a result, even if `submit` fails.
    """
    while not interrupted.is_set():
        for task in itertools.islice(tasks, max(0, room() - len(unfinished))):
            unfinished[None] = task
            unfinished[submit(task)] = task
            del unfinished[None]
        if not unfinished:
            return
        for future in concurrent.futures.wait(unfinished, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED).done:
            yield future.result()
            del unfinished[future]


def _end_with(parent: int) -> None:
    """Wait until the parent process is gone, and then end this worker."""
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)


def _install(parent: int, is_verbose: bool, work: bytes) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    keep_freed_memory()
    _installed.append(pickle.loads(work))
    if is_verbose:
        _for_life.enter_context(steps_on_stderr())


def _call_installed(task: Any) -> Any:
    return _installed[0](task)


def _in_processes(work: Work, tasks: Iterator[Any], jobs: int) -> Iterator[Any]:
    """Yield the results from a pool of processes. If a worker dies, give the unfinished tasks to a new pool."""
    import cloudpickle
    import loky

    # A worker reads bytes at once. It would read the object only after its imports, and hold up the next one's start.
    pickled = cloudpickle.dumps(work)
    failures, is_verbose = 0, logging.getLogger("nnverify").level == logging.INFO
    while failures < _ATTEMPTS:
        unfinished: dict[Any, Any] = {}
        pool = loky.ProcessPoolExecutor(
            jobs, initializer=_install, initargs=(os.getpid(), is_verbose, pickled), env=_ONE_THREAD
        )
        try:
            for result in _streamed(
                partial(pool.submit, _call_installed), tasks, lambda: _TASKS_PER_WORKER * jobs, unfinished
            ):
                failures = 0
                yield result
            return
        except concurrent.futures.BrokenExecutor:
            failures += 1
            tasks = itertools.chain(list(unfinished.values()), tasks)
        finally:
            pool.shutdown(kill_workers=True)
    raise InputError(f"worker processes keep dying, perhaps for lack of memory; try {flag('jobs', 1)}")


def _apply(work: Work, task: Any) -> Any:
    return work(task)


def _on_cluster(work: Work, tasks: Iterator[Any], address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(f"{flag('scheduler')} needs Dask: install nnverify with the extra [dask]") from None
    import warnings

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    last_seen = time.monotonic()

    def room() -> int:
        nonlocal last_seen
        if threads := sum(client.nthreads().values()):
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _CONNECT_SECONDS:
            raise InputError(f"the Dask scheduler at {address} has no workers; start some with `dask worker {address}`")
        return _TASKS_PER_WORKER * (threads + 1)

    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        pool = client.get_executor(pure=False)
        # A task, not scattered data, so that the scheduler can make it again when its worker dies.
        shared = client.submit(pickle.loads, pickle.dumps(work))
        try:
            yield from _streamed(partial(pool.submit, _apply, shared), tasks, room, {})
        except (KilledWorker, OSError, concurrent.futures.CancelledError, ImportError) as error:
            raise InputError(
                f"the cluster at {address} failed ({error}); its workers need this version of nnverify"
            ) from None
        finally:
            pool.shutdown(wait=False)


@contextmanager
def steps_on_stderr() -> Iterator[None]:
    """Log each step to stderr. It is only for our own processes, since a user's program sets up `logging` itself."""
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
    """Make glibc keep freed memory.

    Use it only in our own processes. Otherwise it would hand each large array back to the system, and fault its pages
    in again.
    """
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
        library.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
