"""The one loop of branch and bound. A bounder splits and bounds nodes, and a frontier says which come next."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sized
from typing import Any, Protocol, TypeVar

from nnverify.deadlines import Deadline

Nodes = TypeVar("Nodes", bound=Sized)  # some open nodes; a slice of them is of the same kind


class Bounder(Protocol[Nodes]):
    @property
    def size(self) -> int:
        """How many nodes it has made."""

    def batch_size(self, waiting: int) -> int: ...

    def children(self, parents: list[Nodes]) -> Iterable[Nodes] | None:
        """Split the parents, and return the open children with the most doubtful last. None ends the search."""


class Frontier(Protocol[Nodes]):
    def __len__(self) -> int: ...

    def add(self, nodes: Nodes) -> None: ...

    def take(self, count: int) -> list[Nodes]: ...


def branch_and_bound(bounder: Bounder[Nodes], frontier: Frontier[Nodes], deadline: Deadline, most_nodes: float) -> bool:
    """Split nodes until none is left or a limit is reached, and return whether none is left."""
    while waiting := len(frontier):
        if deadline.passed or bounder.size >= most_nodes:
            return False
        if (children := bounder.children(frontier.take(bounder.batch_size(waiting)))) is None:
            return False
        for nodes in children:
            frontier.add(nodes)
    return True


class DepthFirst(Frontier[Any]):
    """A stack of nodes. Memory grows with the depth, and not with the number of nodes."""

    def __init__(self, first: Iterable[Any]) -> None:
        self._stack = list(first)

    def __len__(self) -> int:
        return sum(map(len, self._stack))

    def add(self, nodes: Any) -> None:
        if len(nodes):
            self._stack.append(nodes)

    def take(self, count: int) -> list[Any]:
        parts = []
        while self._stack and count > 0:
            top = self._stack.pop()
            self.add(top[:-count])
            parts.append(top[-count:])
            count -= len(parts[-1])
        return parts


class BestFirst(Frontier[list[Any]]):
    """A heap that gives the node with the highest `bound` first, so that the overall bound falls steadily."""

    def __init__(self, first: list[Any]) -> None:
        self._heap = list[tuple[float, int, Any]]()
        self._arrivals = itertools.count()
        self.add(first)

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def highest(self) -> float:
        return -self._heap[0][0] if self._heap else -math.inf

    def add(self, nodes: list[Any]) -> None:
        for node in nodes:
            heapq.heappush(self._heap, (-node.bound, next(self._arrivals), node))

    def take(self, count: int) -> list[list[Any]]:
        return [[heapq.heappop(self._heap)[-1] for _ in range(min(count, len(self)))]]
