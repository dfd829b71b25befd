"""How many cores there are, and how many threads BLAS may use."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any


def core_count() -> int:
    """Return the number of cores that this process may use, within a container's limit."""
    import loky

    return int(loky.cpu_count())


@cache
def _blas_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimits:
    """The limits on BLAS threads. Calls in several threads share them, and the last to leave restores them."""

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


blas_limits = _BlasLimits()


def one_thread() -> AbstractContextManager[None]:
    """Limit BLAS to one thread. In worker processes and on small matrices, threads cost more than they give."""
    return blas_limits.of(lambda pools: [1] * len(pools))
