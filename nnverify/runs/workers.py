"""Run one function on many tasks: here, in worker processes, or on a Dask cluster. A dead worker loses no task."""

import concurrent.futures
import itertools
import signal
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from nnverify.errors import InputError
from nnverify.resources import interrupted

_ATTEMPTS = 4
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_installed: list[Callable[[Any], Any]] = []


def core_count() -> int:
    import loky

    return int(loky.cpu_count())


def mapped(function: Callable[[Any], Any], tasks: Iterable[Any], jobs: int, scheduler: str | None) -> Iterator[Any]:
    """Results as they finish. It ends early on Ctrl-C."""
    if scheduler is not None:
        return _on_cluster(function, iter(tasks), scheduler)
    if jobs > 1:
        return _in_processes(function, iter(tasks), jobs)
    return itertools.takewhile(lambda _: not interrupted.is_set(), map(function, tasks))


def _install(function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    _installed.append(function)


def _call(task: Any) -> Any:
    return _installed[0](task)


def _streamed(
    submit: Callable[[Any], Any], tasks: Iterator[Any], window: Callable[[], int], running: dict[Any, Any]
) -> Iterator[Any]:
    """Only a few tasks are out at a time. `running` keeps those without a result."""
    while not interrupted.is_set():
        for task in itertools.islice(tasks, max(0, window() - len(running))):
            running[placeholder := object()] = task
            running[submit(task)] = task
            del running[placeholder]
        if not running:
            return
        for future in concurrent.futures.wait(running, 0.2, concurrent.futures.FIRST_COMPLETED).done:
            yield future.result()
            del running[future]


def _in_processes(function: Callable[[Any], Any], tasks: Iterator[Any], jobs: int) -> Iterator[Any]:
    import loky

    failures = 0
    while True:
        running: dict[Any, Any] = {}
        # Idle workers leave by themselves, so none outlives a parent that was killed.
        pool = loky.ProcessPoolExecutor(jobs, timeout=10, initializer=_install, initargs=(function,), env=_ONE_THREAD)
        try:
            for result in _streamed(lambda task, pool=pool: pool.submit(_call, task), tasks, lambda: 3 * jobs, running):  # type: ignore[misc]
                failures = 0
                yield result
            return
        except concurrent.futures.BrokenExecutor:
            if (failures := failures + 1) == _ATTEMPTS:
                raise InputError("worker processes keep dying, perhaps for lack of memory; try --jobs 1") from None
            tasks = itertools.chain(list(running.values()), tasks)
        finally:
            pool.shutdown(kill_workers=True)


def _apply(function: Callable[[Any], Any], task: Any) -> Any:
    return function(task)


def _on_cluster(function: Callable[[Any], Any], tasks: Iterator[Any], address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: install nnverify with the extra [dask]") from None
    import pickle
    import warnings

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client, client.get_executor(pure=False) as pool, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # A task, not scattered data, so that the scheduler can make it again when its worker dies.
        shared = client.submit(pickle.loads, pickle.dumps(function))
        running: dict[Any, Any] = {}
        try:
            yield from _streamed(
                lambda task: pool.submit(_apply, shared, task),
                tasks,
                lambda: 4 + 3 * sum(client.nthreads().values()),
                running,
            )
        except (KilledWorker, OSError, concurrent.futures.CancelledError, ImportError) as error:
            raise InputError(
                f"the cluster at {address} failed ({error}); its workers need this version of nnverify"
            ) from None
        finally:
            pool.shutdown(wait=False)
