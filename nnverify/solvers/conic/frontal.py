"""Multifrontal factorisation of the Newton matrix [[H, -L'], [-L, -G]], with H and G sums of dense elements.

The unknowns are the moments, then the multipliers of the rows L. A multiplier is eliminated after all of its
moments, so each pivot block is definite. Only lower triangles count; whatever lands above them is never read.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack

from nnverify.arrays import Array, Matrix
from nnverify.memory import require_memory
from nnverify.solvers.conic.ordering import elimination_tree, members

_INDEXED_WIDTH = 300  # wider elements find their places anew each time, to save memory
_CHUNK_ENTRIES = 2**16


@dataclass
class _Node:
    """A front of the elimination tree.

    Its panel has a column per pivot and a row per unknown, and turns into those columns of the factor.
    """

    unknowns: Array  # the pivots, then the border, in the order of elimination
    pivots: int
    sign: float
    children: list[int]
    places: Array = field(default_factory=lambda: np.zeros(0, int))  # of the border, in the parent

    @property
    def border(self) -> int:
        return len(self.unknowns) - self.pivots


class Frontal:
    def __init__(self, moments: int, elements: Sequence[Array], coupling: Matrix, last: Array) -> None:
        """Lay out the fronts.

        `elements` are stacks of lists of unknowns, padded with -1. The multipliers `last` go to the root.
        """
        self.size = moments + coupling.shape[0]
        self.nodes = _nodes(moments, elements, coupling.tocsc(), last)
        sizes, self._widths = np.array([(len(node.unknowns), node.pivots) for node in self.nodes]).T
        self.largest = int(sizes.max())
        require_memory(
            8.0 * (sizes @ self._widths + 2 * self.largest**2),
            f"the interior-point solver, with a dense system of size {self.largest:,},",
            "choose a lower order, level or width",
        )
        self._starts = np.concatenate([[0], np.cumsum(sizes * self._widths)])
        self.buffer = np.zeros(self._starts[-1] + self.largest + 1)  # the tail takes what belongs in no panel
        order = np.concatenate([node.unknowns[: node.pivots] for node in self.nodes])
        self._rank = np.argsort(order)
        self._home = np.repeat(np.arange(len(sizes)), self._widths)[self._rank]
        self._column = self._rank - (np.cumsum(self._widths) - self._widths)[self._home]
        for node in self.nodes:
            node.unknowns = order[np.sort(self._rank[node.unknowns])]
        keys = [k * self.size + self._rank[node.unknowns] for k, node in enumerate(self.nodes)]
        self._keys = np.concatenate(keys)
        self._first = np.cumsum(sizes) - sizes
        for k, node in enumerate(self.nodes):
            for child in (self.nodes[c] for c in node.children):
                child.places = self._place(np.array(k), child.unknowns[child.pivots :])
        self._elements = elements
        self._targets = [self._stack_targets(stack) if stack.shape[1] <= _INDEXED_WIDTH else None for stack in elements]
        terms = coupling.tocoo()
        everything = np.arange(self.size)
        self._coupling = self._row_start(self._home[terms.col], terms.row + moments) + self._column[terms.col]
        self._coupling_values = -terms.data
        self._diagonal = self._row_start(self._home, everything) + self._column

    def _place(self, front: Array, unknown: Array) -> Array:
        """Return the unknown's position in the front, or -1 if it is eliminated before the front."""
        found = np.searchsorted(self._keys, front * self.size + self._rank[unknown]) - self._first[front]
        return np.where(self._home[unknown] < front, -1, found)

    def _row_start(self, front: Array, unknown: Array) -> Array:
        place = self._place(front, unknown)
        return np.where(place < 0, self._starts[-1], self._starts[front] + place * self._widths[front])

    def _element_targets(self, element: Array) -> Iterator[tuple[slice, Array]]:
        """Yield ranges of the rows of an element without padding, with the place of each entry in the buffer."""
        fronts, local = np.unique(self._home[element], return_inverse=True)
        starts = self._row_start(fronts, element[:, None])
        columns = self._column[element]
        for rows in _ranges(len(element), len(element)):
            yield rows, starts[rows].take(local, axis=1) + columns

    def _stack_targets(self, stack: Array) -> Array:
        targets = np.full((*stack.shape, stack.shape[1]), self._starts[-1], np.min_scalar_type(-len(self.buffer)))
        for element, element_targets in zip(stack, targets):
            count = np.count_nonzero(element >= 0)
            for rows, flat in self._element_targets(element[:count]):
                element_targets[rows, :count] = flat
        return targets

    def _panel(self, k: int) -> Array:
        return self.buffer[self._starts[k] : self._starts[k + 1]].reshape(len(self.nodes[k].unknowns), self._widths[k])

    def factorise(self, parts: Iterable[tuple[int, slice, Array]], shift: float) -> None:
        """Assemble and factorise the matrix. `parts` are (stack, range of its elements, their signed matrices).

        Raises LinAlgError if `shift` is too small.
        """
        self._assemble(parts)
        self.buffer[self._diagonal] *= 1 + shift
        updates: dict[int, Array] = {}
        for k, node in enumerate(self.nodes):
            panel = self._panel(k)
            update = np.zeros((node.border, node.border))
            for child in node.children:
                _extend_add(panel, update, self.nodes[child].places, updates.pop(child))
            if node.pivots:
                _eliminate(panel, update, node.sign, shift)
            updates[k] = update

    def _assemble(self, parts: Iterable[tuple[int, slice, Array]]) -> None:
        self.buffer[:] = 0
        for stack, span, matrices in parts:
            if (targets := self._targets[stack]) is not None:
                np.add.at(self.buffer, targets[span].ravel().astype(np.intp), matrices.ravel())
                continue
            for element, matrix in zip(self._elements[stack][span], matrices):
                for rows, flat in self._element_targets(element[element >= 0]):
                    np.add.at(self.buffer, flat.ravel(), matrix[rows, : flat.shape[1]].ravel())
        self.buffer[self._coupling] = self._coupling_values

    def solve(self, right: Array) -> Array:
        result = right.copy()
        stages = [
            (node.unknowns[:count], node.unknowns[count:], self._panel(k)[:count].T, self._panel(k)[count:], node.sign)
            for k, node in enumerate(self.nodes)
            if (count := node.pivots)
        ]
        for pivots, border, factor, side, sign in stages:
            result[pivots] = reduced = blas.dtrsv(factor, result[pivots], trans=1)
            result[border] -= sign * (side @ reduced)
        for pivots, border, factor, side, sign in reversed(stages):
            result[pivots] = blas.dtrsv(factor, sign * (result[pivots] - result[border] @ side))
        return result


def _nodes(moments: int, elements: Sequence[Array], coupling: Matrix, last: Array) -> list[_Node]:
    """Return a node for each front of the moments, and after it one for the multipliers that have no moments left."""
    lists = (
        [v for v in row if v >= 0] for stack in elements if stack.max(initial=0) < moments for row in stack.tolist()
    )
    fronts = elimination_tree(moments, lists)
    needed = np.bincount(coupling.indices, minlength=coupling.shape[0]).astype(float)
    needed[last] = np.inf
    nodes: list[_Node] = []
    # By front: its last node, and for each moment seen of an unfinished row, that row.
    handed_up: dict[int, tuple[int, Array]] = {}
    for front in fronts:
        pivots = members(front.pivots)
        border = members(front.border)
        below = [handed_up.pop(id(child)) for child in front.children]
        seen = np.concatenate([coupling[:, pivots].indices, *(rows for _, rows in below)]).astype(np.int64)
        rows, counts = np.unique(seen, return_counts=True)
        complete = counts == needed[rows]
        if front is fronts[-1]:
            finished = np.union1d(rows, np.flatnonzero(np.isinf(needed) | (needed == 0)))
            waiting = rows[:0]
        else:
            finished, waiting = rows[complete], rows[~complete]
        rest = np.concatenate([finished + moments, border, waiting + moments])
        nodes.append(_Node(np.concatenate([pivots, rest]), len(pivots), 1.0, [number for number, _ in below]))
        if len(finished):
            nodes.append(_Node(rest, len(finished), -1.0, [len(nodes) - 1]))
        handed_up[id(front)] = len(nodes) - 1, np.repeat(rows[~complete], counts[~complete])
    return nodes


def _ranges(count: int, width: int) -> Iterator[slice]:
    step = max(1, _CHUNK_ENTRIES // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _extend_add(panel: Array, update: Array, places: Array, matrix: Array) -> None:
    """Add a child's update to its parent: the columns of pivots to the panel, and the others to the next update."""
    pivots = panel.shape[1]
    split = int(np.searchsorted(places, pivots))
    _add_lower(panel, places, places[:split], matrix)
    _add_lower(update, places[split:] - pivots, places[split:] - pivots, matrix[split:, split:])


def _add_lower(target: Array, rows: Array, columns: Array, matrix: Array) -> None:
    if target.shape == (len(rows), len(columns)):
        target += matrix[:, : len(columns)]
        return
    for span in _ranges(len(rows) if len(columns) else 0, len(columns)):
        flat = rows[span, None] * target.shape[1] + columns[: span.stop]
        np.add.at(target.reshape(-1), flat.ravel(), matrix[span, : flat.shape[1]].ravel())


def _eliminate(panel: Array, update: Array, sign: float, shift: float) -> None:
    """Eliminate a front's pivots in place. LAPACK sees the transposes, in which lower triangles are upper ones."""
    pivot, side = np.split(panel, [panel.shape[1]])
    if sign < 0:
        np.negative(pivot, out=pivot)
    diagonal = np.abs(pivot.diagonal())
    np.fill_diagonal(pivot, np.where(diagonal > 0, diagonal * (1 + shift), 1.0))
    if lapack.dpotrf(pivot.T, overwrite_a=True, clean=False)[1]:
        raise np.linalg.LinAlgError("a pivot is not positive")
    if len(side):
        blas.dtrsm(1.0, pivot.T, side.T, trans_a=True, overwrite_b=True)
        blas.dsyrk(-sign, side.T, 1.0, update.T, trans=True, overwrite_c=True)
