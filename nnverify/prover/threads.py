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
class _Team:
    size: int
    pool: ThreadPoolExecutor


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    pool = ThreadPoolExecutor(count)
    token = _team.set(_Team(count, pool) if count > 1 else None)
    try:
        with one_thread():
            yield
    finally:
        _team.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)  # only an error or Ctrl-C leaves work behind


def thread_count() -> int:
    team = _team.get()
    return 1 if team is None else team.size


def each_on_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The results in the items' order. Outside `threads`, and within one of them, the items run one by one."""
    team, items = _team.get(), list(items)
    if team is None or len(items) < 2:
        return list(map(work, items))
    settings = np.geterr()

    def run(item: _Item) -> _Result:
        with np.errstate(**settings):
            return work(item)

    return list(team.pool.map(run, items))
