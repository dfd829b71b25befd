"""Spread the independent parts of one search over the cores.

NumPy, SciPy and onnxruntime release Python's lock while they compute. So threads can share a search tree, which
processes could not, and each keeps its BLAS to one core.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nnverify.cores import one_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class _Workers:
    size: int
    pool: ThreadPoolExecutor


_workers: ContextVar[_Workers | None] = ContextVar("team", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give `each_on_threads` this many threads within the block."""
    pool = ThreadPoolExecutor(count)
    token = _workers.set(_Workers(count, pool) if count > 1 else None)
    try:
        with one_thread():
            yield
    finally:
        _workers.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)  # only an error or Ctrl-C leaves work behind


def thread_count() -> int:
    workers = _workers.get()
    return 1 if workers is None else workers.size


def each_on_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Apply `work` to each item, and return the results in order.

    Outside `threads`, and within one of its threads, the items run one by one.
    """
    workers, items = _workers.get(), list(items)
    if workers is None or len(items) < 2:
        return list(map(work, items))
    settings = np.geterr()

    def run(item: _Item) -> _Result:
        with np.errstate(**settings):
            return work(item)

    return list(workers.pool.map(run, items))
