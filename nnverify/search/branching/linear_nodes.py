"""Branch and bound: show that some row is negative everywhere on a region, or come upon an input where none is.

Nodes are taken in batches from a stack, so memory grows with the depth and not with the number of nodes.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.refutation import mixture_system
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds, chord_slopes
from nnverify.proof.multipliers.relu_program import ReluMultipliers
from nnverify.proof.trees import LEAF, Slopes, children, joined, neuron_spans, slope_bounds
from nnverify.resources import Deadline
from nnverify.search.branching.leaves import solve_leaf
from nnverify.search.semidefinite import negative_rows
from nnverify.search.slopes import Tuned, tune
from nnverify.solvers.passes import Passes

FEW_INPUTS = 16
_BATCH_SECONDS = 0.15
_QUEUE_BYTES, _EVIDENCE_BYTES = 2**30, 2**29


class Tree:
    """The cuts made so far, and the proofs of the closed leaves, while they fit in memory."""

    def __init__(self, tighten: bool) -> None:
        self.tighten, self.size, self.bytes, self.highest = tighten, 1, 0, -np.inf
        self._cuts: list[tuple[Array, ...]] = [(np.zeros(0, int),) * 4]
        self._leaves: list[tuple[Array, ...]] = []
        self._relaxations: list[tuple[int, Evidence]] = []

    def _record(self, entries: list, entry: tuple, size: int) -> None:
        self.bytes += size
        if self.bytes <= _EVIDENCE_BYTES:
            entries.append(entry)

    def cut(self, numbers: Array, axes: Array, positions: Array) -> Array:
        """Returns the numbers of the children."""
        new = self.size + np.arange(2 * len(numbers))
        self.size += len(new)
        self._record(self._cuts, (numbers, axes, positions, new[::2]), 32 * len(numbers))
        return new

    def close(self, numbers: Array, slopes: Slopes, limits: Array) -> None:
        self.highest = max(self.highest, limits.max(initial=-np.inf))
        self._record(self._leaves, (numbers, slopes.mixtures, slopes.below, slopes.extra), 5 * slopes.below.size)

    def close_relaxed(self, number: int, mixture: Array, multipliers: Array, limit: float) -> None:
        self.highest = max(self.highest, limit)
        self._record(self._relaxations, (number, {"mixture": mixture, "multipliers": multipliers}), multipliers.nbytes)

    def evidence(self) -> Evidence:
        if self.bytes > _EVIDENCE_BYTES:
            return {"kind": "too large"}
        numbers, *parts = map(np.concatenate, zip(*self._cuts))
        arrays = {
            "axes": np.full(self.size, LEAF),
            "positions": np.zeros(self.size),
            "first_children": np.zeros(self.size, int),
        }
        for array, part in zip(arrays.values(), parts):
            array[numbers] = part
        closed = map(np.concatenate, zip(*self._leaves)) if self._leaves else [np.zeros(0, int)] * 4
        arrays |= dict(zip(("leaves", "mixtures", "below", "extra"), closed))
        return {"kind": "tree", "tighten": self.tighten, "relaxations": self._relaxations, **arrays}


@dataclass(frozen=True)
class _Batch:
    """Open nodes, each with the slopes to start from and the cut that it is to get."""

    numbers: Array
    nodes: NeuronBounds
    slopes: Slopes
    axes: Array
    positions: Array

    def __getitem__(self, items: Array | slice) -> "_Batch":
        return _Batch(
            self.numbers[items], self.nodes[items], self.slopes[items], self.axes[items], self.positions[items]
        )

    @staticmethod
    def joined(parts: list["_Batch"]) -> "_Batch":
        numbers, axes, positions = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("numbers", "axes", "positions")
        )
        slopes = Slopes(*map(np.concatenate, zip(*(vars(part.slopes).values() for part in parts))))
        return _Batch(numbers, joined([part.nodes for part in parts]), slopes, axes, positions)


class Branching:
    """`visit` gets inputs that the bounds point to, and returns True to end the search."""

    def __init__(
        self, root: NeuronBounds, rows: Affine, visit: Callable[[Array], bool], deadline: Deadline, on_inputs: bool
    ) -> None:
        self.root, self.rows, self.visit, self.deadline, self.on_inputs = (root, rows, visit, deadline, on_inputs)
        self.inputs, self.neurons = len(root.domain.lower), sum(end.size for end in root.lower)
        self.tree = Tree(tighten=on_inputs or (self.neurons <= 400 and self.inputs <= 100 and len(root.lower) > 1))
        self.passes = Passes([*root.layers[:-1], rows], self.inputs)
        self.stopped = self.stuck = False
        extents = [root.domain.extent, *(np.maximum(upper, 0) for upper in root.upper)]
        self.resolution = float(rows.noise(extents, rows.fan_in).min())

    def run(self, start: Slopes) -> bool:
        """Whether every leaf was closed."""
        stack, size = [self._bounded(np.zeros(1, int), self.root[None], start)], 4
        node_bytes = 16 * self.inputs + 21 * self.neurons
        while not self.stopped and not self.deadline.passed:
            taken: list[_Batch] = []
            while stack and (room := size - sum(len(part.numbers) for part in taken)) > 0:
                top = stack.pop()
                stack += [top[:-room]] if len(top.numbers) > room else []
                taken += [top[-room:]] if len(top.numbers) else []
            if not taken:
                return not self.stuck
            began, batch = time.monotonic(), _Batch.joined(taken)
            nodes = children(batch.nodes, batch.axes, batch.positions, self.tree.tighten)
            numbers = self.tree.cut(batch.numbers, batch.axes, batch.positions)
            stack.append(self._bounded(numbers, nodes, batch.slopes[np.arange(len(numbers)) // 2]))
            rate = len(batch.numbers) / (time.monotonic() - began)
            crowded = node_bytes * sum(len(part.numbers) for part in stack) > _QUEUE_BYTES
            size = (
                1
                if crowded
                else int(np.clip(rate * _BATCH_SECONDS, 1, min(2 * size, 1 + 2**16 // (self.inputs + self.neurons))))
            )
        return False

    def _bounded(self, numbers: Array, nodes: NeuronBounds, start: Slopes) -> _Batch:
        """Close the nodes that can be closed. The others are returned with the most doubtful last."""
        steps = 6 if self.on_inputs else 12
        tuned = tune(nodes, self.rows, start, steps, self.deadline, mix=self.rows.size > 1, goal=0.0)
        closed = tuned.values < 0
        if closed.any():
            limits = slope_bounds(nodes[closed], self.rows, tuned.slopes[closed])
            closed[closed] = limits < 0
            self.tree.close(numbers[closed], tuned.slopes[closed], limits[limits < 0])
        order = np.flatnonzero(~closed)[np.argsort(tuned.values[~closed])]
        nodes, tuned = nodes[order], Tuned(*(part[order] for part in vars(tuned).values()))
        batch = _Batch(numbers[order], nodes, tuned.slopes, *self._cuts(nodes, tuned))
        batch.axes[tuned.values < self.resolution] = LEAF  # no cut can help where only rounding is left
        if len(order):
            middles = nodes.domain.enclosure()[0] if self.on_inputs else tuned.points[:0]
            self.stopped = self.visit(np.concatenate([tuned.points, middles]))
        for k in np.flatnonzero(batch.axes == LEAF):
            self.stuck |= self.stopped or not self._solved(batch.numbers[k : k + 1], nodes[k])
        return batch[batch.axes != LEAF]

    def _solved(self, number: Array, node: NeuronBounds) -> bool:
        if self.deadline.passed or (leaf := solve_leaf(node, self.rows, self.deadline)) is None:
            return False
        limits = slope_bounds(node, self.rows, leaf[0])
        if limits[0] < 0:
            self.tree.close(number, leaf[0], limits)
        else:
            self.stopped = self.visit(leaf[1][None])
        return bool(limits[0] < 0)

    def _cuts(self, nodes: NeuronBounds, tuned: Tuned) -> tuple[Array, Array]:
        """Cut what costs the bound most: a neuron's triangle, or the input that most of the triangles' width
        comes from.
        """
        count = len(tuned.values)
        if not count or not self.neurons:
            return np.full(count, LEAF), np.zeros(count)
        lower, upper = np.concatenate(nodes.lower, 1), np.concatenate(nodes.upper, 1)
        chord, unstable = chord_slopes(lower, upper), (lower < 0) & (upper > 0)
        sizes = np.maximum(tuned.coefficients, -0.3 * tuned.coefficients)
        costs = np.where(unstable, (sizes + 1e-3 * sizes.mean(axis=1, keepdims=True)) * chord * -lower + 1e-300, 0)
        axes, positions = self.inputs + costs.argmax(axis=1), np.zeros(count)
        if self.on_inputs:
            free = np.flatnonzero(self.root.domain.upper > self.root.domain.lower)
            gates = [np.repeat(chord[:, span], len(free), axis=0) for span in neuron_spans(nodes)]
            tangents = np.concatenate(
                self.passes.forward(np.tile(np.arange(self.inputs) == free[:, None], (count, 1)), gates)[:-1], 1
            )
            shares = (
                np.abs(tangents).reshape(count, len(free), -1)
                * (nodes.domain.upper - nodes.domain.lower)[:, free, None]
            )
            scores = np.einsum("nij,nj->ni", shares, costs / (shares.sum(axis=1) + 1e-300))
            axis = free[scores.argmax(axis=1)]
            low, high = nodes.domain.lower[np.arange(count), axis], nodes.domain.upper[np.arange(count), axis]
            positions = low / 2 + high / 2
            better = (low < positions) & (positions < high) & (scores.max(axis=1) > costs.max(axis=1))
            axes = np.where(better, axis, axes)
        return np.where(unstable.any(axis=1), axes, LEAF), positions


def branch_with_relaxations(
    root: NeuronBounds,
    rows: Affine,
    mixture: Array,
    visit: Callable[[Array], bool],
    deadline: Deadline,
    most_nodes: float = np.inf,
) -> Tree | None:
    """As `Branching`, with a semidefinite bound at each node, started from its parent's multipliers."""
    tree, inputs = Tree(tighten=False), len(root.domain.lower)
    offset, scale = root.domain.enclosure()
    neurons = np.flatnonzero(np.concatenate(root.phases().unstable))  # a cut neuron stays in the system
    stack: list[tuple[int, NeuronBounds, ReluMultipliers | None]] = [(0, root, None)]
    while stack and not deadline.passed and tree.size <= most_nodes:
        number, node, start = stack.pop()
        system = mixture_system(node, rows, mixture)
        ((_, found),) = negative_rows(system, deadline, start=start)
        if found.bound < 0:
            tree.close_relaxed(number, mixture, found.multipliers, found.bound)
            continue
        point, gaps = (offset.copy(), np.where((system.lower < -1e-100) & (system.upper > 1e-100), found.gaps, -np.inf))
        point[scale > 0] += scale[scale > 0] * found.mean
        if visit(point[None]) or gaps.max() == -np.inf:
            return None
        axes = inputs + neurons[[int(gaps.argmax())]]
        parts, multipliers = (
            children(node[None], axes, np.zeros(1), False),
            ReluMultipliers.unpacked(found.multipliers.astype(float), len(gaps)),
        )
        stack += [
            (int(child), parts[k], multipliers)
            for k, child in enumerate(tree.cut(np.array([number]), axes, np.zeros(1)))
        ]
    return None if stack else tree
