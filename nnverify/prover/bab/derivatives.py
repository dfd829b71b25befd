"""Bound some derivatives on one region, by branch and bound on the inputs.

The nodes whose bounds are furthest from the wanted ones are split first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.claims.jacobians import JacobianProof
from nnverify.deadlines import Deadline
from nnverify.network.layers import Layers
from nnverify.network.regions import Region
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.jacobian import JacobianPrecision, jacobian_ends
from nnverify.proof.tree import children, joined_nodes
from nnverify.prover.attacks.moves import random_points
from nnverify.prover.bab.loop import BestFirst, branch_and_bound
from nnverify.prover.bab.splits import cuts_inputs
from nnverify.prover.bab.tree import GrowingTree
from nnverify.prover.ranges import Ranges
from nnverify.prover.threads import each_on_threads, thread_count
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes

_MOST_TRIED = 4  # neurons at a node; as many kinks as there are free inputs may meet in one point
_MOST_TRIED_CURVES = 2  # as in the probabilities of two classes
_MOST_FOLLOWED_ENTRIES, _MOST_PULLED_ENTRIES = 2**23, 2**25  # of one layer, and of a whole backward pass
_SAMPLE_WORK, _FEWEST_SAMPLES, _MOST_SAMPLES = costs.seconds(0.1), 8, 2000
_BATCH_ENTRIES, _BATCHES_PER_THREAD = 2**12, 4
_MOST_ENTRIES = 2**25  # of the nodes that wait
_NARROWEST = 1e-9  # of the region, for a side that is still split


class Wanted(NamedTuple):
    """Bounds that would be tight enough, and the unit in which an excess over them is measured."""

    lower: Array
    upper: Array
    unit: Array


@dataclass(frozen=True)
class _Batch:
    """A batch of nodes with bounds on their derivatives.

    `bound` is by how much the worst exceeded the wanted bounds.
    """

    numbers: Array
    nodes: NeuronBounds
    lower: Array
    upper: Array
    bound: float = np.inf

    def __getitem__(self, items: Array) -> "_Batch":
        return _Batch(self.numbers[items], self.nodes[items], self.lower[items], self.upper[items])


class Derivatives:
    """The branch and bound search on one region.

    `least` and `most` are the extreme derivatives that were seen, at the inputs `at_least` and `at_most`. They are
    estimates of shape (output, input).
    """

    def __init__(self, layers: Layers, region: Region, inputs: Array, seed: int) -> None:
        self.layers, self.region, self.inputs = layers, region, inputs
        self.passes = Passes(layers, region.size)
        self.ranges = Ranges(NeuronBounds(layers, region.outer), self.passes)
        self.precision = JacobianPrecision()
        self.tree = GrowingTree(tighten=True)
        shape = (layers[-1].size, len(inputs))
        self.least, self.most = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.at_least, self.at_most = (np.empty(shape, object) for _ in range(2))
        self.lower, self.upper = np.full(shape, np.inf), np.full(shape, -np.inf)  # of the closed leaves
        self._entries = region.size + sum(layer.size for layer in layers) + layers[-1].size * len(inputs)
        self.root: tuple[Array, Array, JacobianProof] | None = None  # the bounds before any branching
        self._wanted: Callable[[], Wanted | None] = lambda: None
        count = costs.attack_points(costs.NetworkSize.of(layers[:-1], region.size), _SAMPLE_WORK) / layers[-1].size
        samples = random_points(
            region, int(np.clip(count, _FEWEST_SAMPLES, _MOST_SAMPLES)), np.random.default_rng(seed)
        )
        self._visit(np.vstack([region.middle, samples]))

    def run(self, wanted: Callable[[], Wanted | None], deadline: Deadline, most_nodes: float) -> None:
        """Branch until the bounds are as `wanted`, or time or nodes run out. Stop early if `wanted` returns None."""
        self._wanted = wanted
        self.ranges.by_crown_from(0, deadline)
        self.precision = self._affordable_precision(deadline)
        root = self._bounded(np.zeros(1, int), self.ranges.bounds[None])
        self.root, frontier = (root.lower[0], root.upper[0], self.proof()), BestFirst([root])
        branch_and_bound(self, frontier, deadline, min(most_nodes, _MOST_ENTRIES / self._entries))
        for batch in frontier.take(len(frontier))[0]:
            self._close(batch)

    def proof(self) -> JacobianProof:
        return JacobianProof(tuple(self.ranges.steps), self.tree.cuts(), self.precision)

    def _affordable_precision(self, deadline: Deadline) -> JacobianPrecision:
        """Return the most precise settings of the Jacobian's backward pass that are affordable."""
        curved = sum(layer.size for layer in self.layers if not layer.activation.is_piecewise_linear)
        if cuts_inputs(self.region.outer) and curved <= _MOST_TRIED_CURVES:
            return JacobianPrecision(tried=min(self.region.outer.free, _MOST_TRIED) + curved)
        widest = max(self.region.size, *(layer.size for layer in self.layers))
        rows = self.layers[-1].size + np.cumsum(self.ranges.bounds.phases().counts[::-1])
        # Each weight gives its source an array, and in a recurrent network most of those wait at the same time.
        pulled = sum(weight.shape[1] for layer in self.layers for weight in layer.weights.values())
        fits = (rows * widest <= _MOST_FOLLOWED_ENTRIES) & (rows * pulled <= _MOST_PULLED_ENTRIES)
        return JacobianPrecision(followed=0 if deadline.passed else int(np.count_nonzero(fits)))

    @property
    def size(self) -> int:
        return self.tree.size

    def batch_size(self, waiting: int) -> int:
        return _BATCHES_PER_THREAD * thread_count()

    def children(self, parents: list[list[_Batch]]) -> list[list[_Batch]] | None:
        """Close the nodes that are tight enough, halve the others, and return their children in batches."""
        batch = _joined(parents[0])
        if (wanted := self._wanted()) is None:
            self._close(batch)
            return None
        axes, positions, can_be_cut = self._cuts(batch.nodes)
        is_open = can_be_cut & (_excess(batch, *wanted) > 0)
        self._close(batch[~is_open])
        if not is_open.any():
            return []
        batch, axes, positions = batch[is_open], axes[is_open], positions[is_open]
        numbers = self.tree.cut(batch.numbers, axes, positions).reshape(-1, 2)

        def split(share: Array) -> _Batch:
            return self._bounded(
                numbers[share].ravel(), children(batch.nodes[share], axes[share], positions[share], tighten=True)
            )

        found = _joined(each_on_threads(split, np.array_split(np.arange(len(axes)), min(thread_count(), len(axes)))))
        self._visit(self.region.project(found.nodes.domain.lower / 2 + found.nodes.domain.upper / 2))
        excess, step = _excess(found, *wanted), max(1, _BATCH_ENTRIES // self._entries)
        order = np.argsort(-excess)
        parts = (order[start : start + step] for start in range(0, len(order), step))
        return [[replace(found[part], bound=float(excess[part[0]])) for part in parts]]

    def _bounded(self, numbers: Array, nodes: NeuronBounds) -> _Batch:
        return _Batch(numbers, nodes, *jacobian_ends(nodes, self.inputs, self.precision))

    def _close(self, batch: _Batch) -> None:
        self.lower = np.minimum(self.lower, batch.lower.min(axis=0, initial=np.inf))
        self.upper = np.maximum(self.upper, batch.upper.max(axis=0, initial=-np.inf))

    def _cuts(self, nodes: NeuronBounds) -> tuple[Array, Array, Array]:
        """Return for each node the input to halve, its midpoint, and whether splitting can still help.

        The input is chosen by its width, and by how far it moves the neurons of the first layer.
        """
        lower, upper, whole = nodes.domain.lower, nodes.domain.upper, self.region.outer
        shares = (upper - lower) / (whole.upper - whole.lower + NEAR_ZERO)
        scores, has_unstable = shares, np.zeros(len(lower), bool)
        for layer, *ends in zip(self.layers, nodes.lower, nodes.upper):
            least, most = layer.activation.slopes(*ends)
            has_unstable |= np.any(least < most, axis=1)
        if 0 in self.layers[0].weights:
            scores = (upper - lower) * self.layers[0].sizes[0].backward(np.ones((1, self.layers[0].size)))
            scores = shares + scores / (scores.max(axis=1, keepdims=True) + NEAR_ZERO)
        axes, each = scores.argmax(axis=1), np.arange(len(lower))
        return axes, lower[each, axes] / 2 + upper[each, axes] / 2, has_unstable & (shares[each, axes] > _NARROWEST)

    def _visit(self, points: Array) -> None:
        """Compute the gradients at these points, and keep the extremes."""
        *hidden, outputs = self.passes.forward(points)
        gates = self.passes.gates(hidden)
        for k, top in enumerate(np.eye(outputs.shape[1])):
            gradients = self.passes.backward(np.tile(top, (len(points), 1)), gates)[0][:, self.inputs]
            for sign, values, places in ((-1, self.least, self.at_least), (1, self.most, self.at_most)):
                best = np.nan_to_num(sign * gradients, nan=-np.inf).argmax(axis=0)
                for j in np.flatnonzero(sign * gradients[best, np.arange(len(best))] > sign * values[k]):
                    values[k, j], places[k, j] = gradients[best[j], j], points[best[j]].copy()


def _joined(batches: list[_Batch]) -> _Batch:
    numbers, lower, upper = (
        np.concatenate([getattr(batch, name) for batch in batches]) for name in ("numbers", "lower", "upper")
    )
    return _Batch(numbers, joined_nodes([batch.nodes for batch in batches]), lower, upper)


def _excess(batch: _Batch, lower: Array, upper: Array, unit: Array) -> Array:
    """Return by how much each node exceeds the wanted bounds. It is infinite if a wanted sign is not yet proved."""
    lacks_sign = ((lower >= 0) & (batch.lower < -NEAR_ZERO)) | ((upper <= 0) & (batch.upper > NEAR_ZERO))
    return np.where(lacks_sign, np.inf, np.fmax(lower - batch.lower, batch.upper - upper) / unit).max(axis=(1, 2))
