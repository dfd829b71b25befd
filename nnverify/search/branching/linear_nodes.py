"""Branch and bound with linear bounds: show that some row is negative everywhere on a region.

Nodes are taken in batches from a stack, so memory grows with the depth and not with the number of nodes.
"""

import time
from dataclasses import dataclass

import numpy as np

from nnverify import costs
from nnverify.arrays import NEAR_ZERO, Array
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds, chord_slopes
from nnverify.proof.trees import LEAF, Slopes, children, joined_nodes, neuron_spans, slope_bounds
from nnverify.resources import Deadline
from nnverify.search.branching.tree import GrowingTree, Visit
from nnverify.solvers.linear.leaves import solve_leaf
from nnverify.solvers.linear.slopes import Tuned, tune
from nnverify.solvers.passes import Passes

_FIRST_BATCH = 4
_BATCH_SECONDS = 0.15
_BATCH_ENTRIES = 2**17
_STACK_BYTES = 2**30
_BYTES_PER_INPUT, _BYTES_PER_NEURON = 16, 21  # of a node on the stack
_INPUT_CUT_STEPS, _NEURON_CUT_STEPS = 6, 12  # of the tuning at each node
_LOWER_LINE_WEIGHT = 0.3  # a neuron that is bounded from below loses less than one under its chord
_EVEN_WEIGHT = 1e-3  # of the mean coefficient, so that a wide neuron without one can still be cut


@dataclass(frozen=True)
class _Batch:
    """Open nodes, each with the slopes to start from and the cut that it is to get."""

    numbers: Array
    nodes: NeuronBounds
    slopes: Slopes
    axes: Array
    positions: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, items: Array | slice) -> "_Batch":
        return _Batch(
            self.numbers[items], self.nodes[items], self.slopes[items], self.axes[items], self.positions[items]
        )

    @staticmethod
    def joined(parts: list["_Batch"]) -> "_Batch":
        return _Batch(
            numbers=np.concatenate([part.numbers for part in parts]),
            nodes=joined_nodes([part.nodes for part in parts]),
            slopes=Slopes.joined([part.slopes for part in parts]),
            axes=np.concatenate([part.axes for part in parts]),
            positions=np.concatenate([part.positions for part in parts]),
        )


def _taken(stack: list[_Batch], count: int) -> _Batch:
    """The top nodes, removed from the stack."""
    parts = []
    while stack and count > 0:
        top = stack.pop()
        if len(top) > count:
            stack.append(top[:-count])
            top = top[-count:]
        parts.append(top)
        count -= len(top)
    return _Batch.joined(parts)


class LinearBranching:
    """`passes` has the network's hidden layers."""

    def __init__(self, passes: Passes, root: NeuronBounds, rows: Affine, visit: Visit, deadline: Deadline) -> None:
        self.passes = passes.with_output(rows)
        self.root = root
        self.rows = rows
        self.visit = visit
        self.deadline = deadline
        self.inputs = len(root.domain.lower)
        self.neurons = sum(end.size for end in root.lower)
        self.cuts_inputs = costs.cuts_inputs(root.domain)
        self.tree = GrowingTree(tighten=self.cuts_inputs or costs.tightens_each_node(costs.Size.of_ranges(root)))
        self.is_stopped = self.is_stuck = False

    def run(self, start: Slopes) -> bool:
        """Whether every leaf was closed."""
        stack = self._bounded(np.zeros(1, int), self.root[None], start)
        size = _FIRST_BATCH
        most_nodes = _STACK_BYTES // (_BYTES_PER_INPUT * self.inputs + _BYTES_PER_NEURON * self.neurons)
        while stack and not self.is_stopped and not self.deadline.passed:
            began = time.monotonic()
            batch = _taken(stack, size)
            nodes = children(batch.nodes, batch.axes, batch.positions, self.tree.tighten)
            numbers = self.tree.cut(batch.numbers, batch.axes, batch.positions)
            stack += self._bounded(numbers, nodes, batch.slopes[np.arange(len(numbers)) // 2])
            in_time = int(len(batch) * _BATCH_SECONDS / (time.monotonic() - began + NEAR_ZERO))
            size = max(1, min(in_time, 2 * size, _BATCH_ENTRIES // (self.inputs + self.neurons)))
            if sum(map(len, stack)) > most_nodes:
                size = 1  # depth first, until the stack has shrunk
        return not (stack or self.is_stopped or self.is_stuck)

    def _bounded(self, numbers: Array, nodes: NeuronBounds, start: Slopes) -> list[_Batch]:
        """Close the nodes that can be closed. The others, if any, are returned with the most doubtful last."""
        steps = _INPUT_CUT_STEPS if self.cuts_inputs else _NEURON_CUT_STEPS
        tuned = tune(self.passes, nodes, start, steps, self.deadline, goal=0.0)
        is_closed = tuned.values < 0
        if is_closed.any():
            bounds = slope_bounds(nodes[is_closed], self.rows, tuned.slopes[is_closed])
            is_closed[is_closed] = bounds < 0
            self.tree.close_linear(numbers[is_closed], tuned.slopes[is_closed], bounds[bounds < 0])
        if is_closed.all():
            return []
        order = np.flatnonzero(~is_closed)[np.argsort(tuned.values[~is_closed])]
        nodes, tuned = nodes[order], tuned[order]
        batch = _Batch(numbers[order], nodes, tuned.slopes, *self._cuts(nodes, tuned))
        self.is_stopped = self.visit(
            np.concatenate([tuned.points, nodes.domain.enclosure()[0]]) if self.cuts_inputs else tuned.points
        )
        for k in np.flatnonzero(batch.axes == LEAF):
            if self.is_stopped or not self._is_solved(batch.numbers[k : k + 1], nodes[k]):
                self.is_stuck = True
        return [batch[batch.axes != LEAF]] if np.any(batch.axes != LEAF) else []

    def _is_solved(self, number: Array, node: NeuronBounds) -> bool:
        """For a node with nothing left to cut, by its linear programme."""
        if self.deadline.passed or (leaf := solve_leaf(node, self.rows, self.deadline)) is None:
            return False
        slopes, point = leaf
        bounds = slope_bounds(node, self.rows, slopes)
        if bounds[0] < 0:
            self.tree.close_linear(number, slopes, bounds)
        else:
            self.is_stopped = self.visit(point[None])
        return bool(bounds[0] < 0)

    def _cuts(self, nodes: NeuronBounds, tuned: Tuned) -> tuple[Array, Array]:
        """Per node, an axis and a position: the neuron whose triangle costs the bound most, or a better input."""
        count = len(tuned.values)
        if not self.neurons:
            return np.full(count, LEAF), np.zeros(count)
        lower, upper = np.concatenate(nodes.lower, 1), np.concatenate(nodes.upper, 1)
        chords = chord_slopes(lower, upper)
        unstable = (lower < 0) & (upper > 0)
        weights = np.maximum(tuned.coefficients, -_LOWER_LINE_WEIGHT * tuned.coefficients)
        weights += _EVEN_WEIGHT * weights.mean(axis=1, keepdims=True)
        losses = np.where(unstable, weights * chords * -lower + 1e-300, 0)
        axes = self.inputs + losses.argmax(axis=1)
        positions = np.zeros(count)
        if self.cuts_inputs and self.root.domain.free:
            inputs, gains = self._best_inputs(nodes, chords, losses)
            low = nodes.domain.lower[np.arange(count), inputs]
            high = nodes.domain.upper[np.arange(count), inputs]
            positions = low / 2 + high / 2
            axes = np.where((low < positions) & (positions < high) & (gains > losses.max(axis=1)), inputs, axes)
        return np.where(unstable.any(axis=1), axes, LEAF), positions

    def _best_inputs(self, nodes: NeuronBounds, chords: Array, losses: Array) -> tuple[Array, Array]:
        """Each neuron's loss is shared among the inputs that its width comes from. Returns the largest shares."""
        free = np.flatnonzero(self.root.domain.upper > self.root.domain.lower)
        count = len(losses)
        gates = [np.repeat(chords[:, span], len(free), axis=0) for span in neuron_spans(nodes)]
        directions = np.tile(np.arange(self.inputs) == free[:, None], (count, 1))
        tangents = np.concatenate(self.passes.forward(directions, gates)[:-1], 1).reshape(count, len(free), -1)
        shares = np.abs(tangents) * (nodes.domain.upper - nodes.domain.lower)[:, free, None]
        gains = np.einsum("nij,nj->ni", shares, losses / (shares.sum(axis=1) + 1e-300))
        return free[gains.argmax(axis=1)], gains.max(axis=1)
