"""An elimination tree for a matrix that is a sum of dense elements: minimum degree, then merging of small fronts."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from nnverify.arrays import Array

_DENSE_BELOW = 700
_WIDE_ELEMENT = 100
_PER_ENTRY, _PER_BORDER_ENTRY, _PER_FRONT = 150, 300, 5e6  # operations: moving entries costs more than multiplying


@dataclass
class Front:
    """A node of the elimination tree. Sets of variables are Python integers, one bit each."""

    pivots: int
    border: int
    children: list["Front"] = field(default_factory=list)


def members(bits: int) -> Array:
    raw = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(raw, bitorder="little"))


def elimination_tree(size: int, elements: Iterable[list[int]]) -> list[Front]:
    """Return the fronts, with children before parents. The last is the only root."""
    everything = (1 << size) - 1
    if size < _DENSE_BELOW:
        return [Front(everything, 0)]
    live: dict[int, int] = {}
    touching: list[set[int]] = [set() for _ in range(size)]
    for element in sorted(elements, key=len, reverse=True):
        if len(element) > 1:
            bits = sum(1 << variable for variable in element)
            if not any(bits & live[other] == bits for other in touching[element[0]]):
                for variable in element:
                    touching[variable].add(len(live))
                live[len(live)] = bits

    def reach(variable: int) -> int:
        bits = 1 << variable
        for element in touching[variable]:
            bits |= live[element]
        return bits

    fronts: dict[int, Front] = {}
    queue = [(reach(variable).bit_count(), variable) for variable in range(size)]
    heapq.heapify(queue)
    done, label = [False] * size, len(live)
    while queue:
        degree, variable = heapq.heappop(queue)
        if done[variable]:
            continue
        bits = reach(variable)
        if bits.bit_count() > degree:
            heapq.heappush(queue, (bits.bit_count(), variable))
            continue
        merged = set(touching[variable])
        inside = members(bits).tolist()
        if (
            len(inside) > _WIDE_ELEMENT
        ):  # elements that the new one covers would keep their variables from leaving with it
            near = set().union(*(touching[other] for other in inside))
            merged |= {element for element in near if live[element] & bits == live[element]}
        pivots = 0
        for other in inside:
            touching[other] -= merged
            if touching[other]:
                touching[other].add(label)
            else:
                done[other] = True
                pivots |= 1 << other
        for absorbed in merged:
            del live[absorbed]
        live[label] = bits ^ pivots
        fronts[label] = _merged(Front(pivots, bits ^ pivots, [fronts.pop(e) for e in merged if e in fronts]))
        label += 1
    order = []
    pending = [_merged(Front(0, 0, list(fronts.values())))]
    while pending:
        order.append(pending.pop())
        pending += order[-1].children
    return order[::-1]


def _cost(pivots: int, border: int) -> float:
    products = pivots**3 / 3 + pivots * border * (pivots + border)
    return products + _PER_ENTRY * (pivots + border) ** 2 + _PER_BORDER_ENTRY * border**2 + _PER_FRONT


def _merged(front: Front) -> Front:
    """Merge into the front each child that is cheaper to eliminate together with it."""
    children = sorted(front.children, key=lambda child: -child.border.bit_count())
    front.children = []
    border = front.border.bit_count()
    for child in children:
        pivots = front.pivots.bit_count()
        child_pivots = child.pivots.bit_count()
        if _cost(pivots + child_pivots, border) <= _cost(pivots, border) + _cost(
            child_pivots, child.border.bit_count()
        ):
            front.pivots |= child.pivots
            front.children += child.children
        else:
            front.children.append(child)
    return front
