"""Multifrontal factorisation of the Newton matrix [[H, -L'], [-L, -G]], with H and G sums of dense elements.

The unknowns are the moments, then the multipliers of the rows L. A multiplier is eliminated after all of its
moments, so each pivot block is definite.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack

from nnverify.arrays import Array, Matrix
from nnverify.resources import require_memory
from nnverify.sdp.ordering import elimination_tree, members

_INDEXED_WIDTH = 300


@dataclass
class _Node:
    unknowns: Array  # moment pivots, multiplier pivots, then the border
    moments: int
    pivots: int
    children: list[int]
    start: int = 0
    places: Array = field(default_factory=lambda: np.zeros(0, int))  # of the border, in the parent


class Frontal:
    def __init__(self, moments: int, elements: Sequence[Array], coupling: Matrix, last: Array) -> None:
        """`elements` are stacks of lists of unknowns, padded with -1. The multipliers `last` go to the root."""
        self.moments, self.size = moments, moments + coupling.shape[0]
        self.nodes = self._nodes(elements, coupling.tocsc(), last)
        sizes = np.array([len(node.unknowns) for node in self.nodes])
        require_memory(
            8.0 * ((sizes**2).sum() + 2 * sizes.max() ** 2),
            f"the interior-point solver, with a dense system of size {sizes.max():,},",
            "choose a lower order, level or width",
        )
        self.largest = int(sizes.max())
        starts = np.concatenate([[0], np.cumsum(sizes**2)])
        self.buffer = np.zeros(starts[-1] + 1)  # padding lands in the last entry
        self._sizes, self._starts = sizes, starts
        self._home = np.zeros(self.size, int)
        keys = np.concatenate([k * self.size + node.unknowns for k, node in enumerate(self.nodes)])
        self._order = np.argsort(keys)
        self._keys, self._first = keys[self._order], np.cumsum(sizes) - sizes
        for k, node in enumerate(self.nodes):
            node.start = starts[k]
            self._home[node.unknowns[: node.pivots]] = k
            for child in (self.nodes[c] for c in node.children):
                child.places = self._place(np.array(k), child.unknowns[child.pivots :])
        self._targets = [self._element_targets(stack) for stack in elements]
        terms = coupling.tocoo()
        front = self._home[terms.col]
        a, b = self._place(front, terms.col), self._place(front, terms.row + moments)
        self._coupling = (np.tile(starts[front], 2) + np.r_[a * sizes[front] + b, b * sizes[front] + a], terms.data)
        own = self._place(self._home, np.arange(self.size))
        self._diagonal = starts[self._home] + own * (sizes[self._home] + 1)
        self._stages: list[tuple[Array, Array, Array, Array, float]] = []

    def _nodes(self, elements: Sequence[Array], coupling: Matrix, last: Array) -> list[_Node]:
        lists = (
            [v for v in row if v >= 0]
            for stack in elements
            if stack.max(initial=0) < self.moments
            for row in stack.tolist()
        )
        fronts = elimination_tree(self.moments, lists)
        numbers = {id(front): k for k, front in enumerate(fronts)}
        needed = np.bincount(coupling.indices, minlength=coupling.shape[0]).astype(float)
        needed[last] = np.inf
        nodes, carried = [], dict[int, Array]()
        for k, front in enumerate(fronts):
            pivots, children = members(front.pivots), [numbers[id(child)] for child in front.children]
            seen = np.concatenate([coupling[:, pivots].indices, *(carried.pop(child) for child in children)])
            rows, counts = np.unique(seen, return_counts=True)
            complete = counts == needed[rows]
            if front is fronts[-1]:
                finished, waiting = (np.union1d(rows, np.flatnonzero(np.isinf(needed) | (needed == 0))), rows[:0])
            else:
                finished, waiting = rows[complete], rows[~complete]
            carried[k] = np.repeat(rows[~complete], counts[~complete])
            unknowns = np.concatenate([pivots, finished + self.moments, members(front.border), waiting + self.moments])
            nodes.append(_Node(unknowns.astype(np.int64), len(pivots), len(pivots) + len(finished), children))
        return nodes

    def _place(self, front: Array, unknown: Array) -> Array:
        return self._order[np.searchsorted(self._keys, front * self.size + unknown)] - self._first[front]

    def _element_targets(self, stack: Array) -> tuple[Array, Array, Array | None]:
        present = stack >= 0
        front = np.where(present, self._home[stack], len(self.nodes) - 1).min(axis=1, keepdims=True)
        places = np.where(present, self._place(front, np.maximum(stack, 0)), -1)
        if stack.shape[1] > _INDEXED_WIDTH:
            return front[:, 0], places, None
        flat = (self._starts[front] + places * self._sizes[front])[:, :, None] + places[:, None, :]
        flat[~(present[:, :, None] & present[:, None, :])] = len(self.buffer) - 1
        return front[:, 0], places, flat

    def _front(self, k: int) -> Array:
        return self.buffer[self._starts[k] : self._starts[k + 1]].reshape(self._sizes[k], self._sizes[k])

    def factorise(self, parts: Iterable[tuple[int, slice, Array]], shift: float) -> None:
        """`parts` are (stack, range of its elements, their signed matrices). Raises LinAlgError if `shift` is
        too small.
        """
        self._stages = []
        self.buffer[:] = 0
        for stack, span, matrices in parts:
            fronts, places, flat = self._targets[stack]
            if flat is not None:
                np.add.at(self.buffer, flat[span].ravel(), matrices.ravel())
                continue
            for front, where, matrix in zip(fronts[span], places[span], matrices):
                count = int((where >= 0).sum())
                _add_at(self._front(front), where[:count], matrix[:count, :count])
        self.buffer[self._coupling[0]] = -np.tile(self._coupling[1], 2)
        self.buffer[self._diagonal] *= 1 + shift
        for k, node in enumerate(self.nodes):
            front = self._front(k)
            for child in node.children:
                done = self.nodes[child].pivots
                _add_at(front, self.nodes[child].places, self._front(child)[done:, done:])
            for first, stop, sign in ((0, node.moments, 1.0), (node.moments, node.pivots, -1.0)):
                if stop > first:
                    self._eliminate(front[first:, first:], node.unknowns[first:], stop - first, sign, shift)

    def _eliminate(self, front: Array, unknowns: Array, count: int, sign: float, shift: float) -> None:
        pivot = sign * front[:count, :count]
        diagonal = np.abs(pivot.diagonal())
        np.fill_diagonal(pivot, np.where(diagonal > 0, diagonal * (1 + shift), 1.0))
        factor, failed = lapack.dpotrf(pivot.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("a pivot is not positive")
        side = np.zeros((count, 0))
        if count < len(front):
            side = blas.dtrsm(1.0, factor, front[count:, :count].T, lower=True)
            front[count:, count:] -= blas.dgemm(sign, side, side, trans_a=True).T
        self._stages.append((unknowns[:count], unknowns[count:], factor, side, sign))

    def solve(self, right: Array) -> Array:
        result = right.copy()
        for pivots, border, factor, side, sign in self._stages:
            result[pivots] = reduced = blas.dtrsv(factor, result[pivots], lower=True)
            result[border] -= sign * (reduced @ side)
        for pivots, border, factor, side, sign in reversed(self._stages):
            result[pivots] = blas.dtrsv(factor, sign * (result[pivots] - side @ result[border]), lower=True, trans=1)
        return result


def _add_at(target: Array, places: Array, matrix: Array) -> None:
    if len(places) and np.all(np.diff(places) == 1):
        target[places[0] : places[-1] + 1, places[0] : places[-1] + 1] += matrix
        return
    step = max(1, 2**16 // max(1, len(places)))
    for start in range(0, len(places), step):
        flat = places[start : start + step, None] * len(target) + places
        np.add.at(target.reshape(-1), flat.ravel(), matrix[start : start + step].ravel())
