"""Narrow the ranges of some derivatives on one region, by cutting it where they are furthest from what is wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.claims.jacobians import JacobianProof
from nnverify.deadlines import Deadline
from nnverify.network.layers import Layers
from nnverify.network.regions import Region
from nnverify.proof.jacobian import Care, jacobian_ends
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.trees import children, joined_nodes
from nnverify.search.branching.loop import BestFirst, branch_and_bound
from nnverify.search.branching.splits import cuts_inputs
from nnverify.search.branching.tree import GrowingTree
from nnverify.search.moves import random_points
from nnverify.search.ranges import Ranges
from nnverify.search.threads import each_on_threads, thread_count
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes

_MOST_TRIED = 4  # neurons at a node; as many kinks as there are free inputs may meet in one point
_MOST_TRIED_CURVES = 2  # as in the probabilities of two classes
_MOST_FOLLOWED_ENTRIES, _MOST_PULLED_ENTRIES = 2**23, 2**25  # of one layer, and of a whole backward pass
_SAMPLE_WORK, _FEWEST_SAMPLES, _MOST_SAMPLES = costs.seconds(0.1), 8, 2000
_LOT_ENTRIES, _LOTS_PER_THREAD = 2**12, 4
_MOST_ENTRIES = 2**25  # of the nodes that wait
_NARROWEST = 1e-9  # of the region, for a side that is still cut


class Wanted(NamedTuple):
    """Ends that would do, and the unit in which an excess over them counts."""

    lower: Array
    upper: Array
    unit: Array


@dataclass(frozen=True)
class _Lot:
    """Some nodes with their ranges of the derivatives. `bound` is by how much the worst exceeded what was wanted."""

    numbers: Array
    nodes: NeuronBounds
    lower: Array
    upper: Array
    bound: float = np.inf

    def __getitem__(self, items: Array) -> "_Lot":
        return _Lot(self.numbers[items], self.nodes[items], self.lower[items], self.upper[items])


class Derivatives:
    """`least` and `most` are estimates of shape (output, input), which `at_least` and `at_most` attain."""

    def __init__(self, layers: Layers, region: Region, inputs: Array, seed: int) -> None:
        self.layers, self.region, self.inputs = layers, region, inputs
        self.passes = Passes(layers, region.size)
        self.ranges = Ranges(NeuronBounds(layers, region.outer), self.passes)
        self.care = Care()
        self.tree = GrowingTree(tighten=True)
        shape = (layers[-1].size, len(inputs))
        self.least, self.most = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.at_least, self.at_most = (np.empty(shape, object) for _ in range(2))
        self.lower, self.upper = np.full(shape, np.inf), np.full(shape, -np.inf)  # of the closed leaves
        self._entries = region.size + sum(layer.size for layer in layers) + layers[-1].size * len(inputs)
        self.root: tuple[Array, Array, JacobianProof] | None = None  # the ranges before any cut
        self._wanted: Callable[[], Wanted | None] = lambda: None
        count = costs.attack_points(costs.Size.of(layers[:-1], region.size), _SAMPLE_WORK) / layers[-1].size
        samples = random_points(
            region, int(np.clip(count, _FEWEST_SAMPLES, _MOST_SAMPLES)), np.random.default_rng(seed)
        )
        self._visit(np.vstack([region.middle, samples]))

    def run(self, wanted: Callable[[], Wanted | None], deadline: Deadline, most_nodes: float) -> None:
        """It stops early once nothing is `wanted` any more."""
        self._wanted = wanted
        self.ranges.by_lines_from(0, deadline)
        self.care = self._affordable_care(deadline)
        root = self._bounded(np.zeros(1, int), self.ranges.bounds[None])
        self.root, frontier = (root.lower[0], root.upper[0], self.proof()), BestFirst([root])
        branch_and_bound(self, frontier, deadline, min(most_nodes, _MOST_ENTRIES / self._entries))
        for lot in frontier.take(len(frontier))[0]:
            self._close(lot)

    def proof(self) -> JacobianProof:
        return JacobianProof(tuple(self.ranges.steps), self.tree.cuts(), self.care)

    def _affordable_care(self, deadline: Deadline) -> Care:
        curved = sum(layer.size for layer in self.layers if not layer.activation.is_piecewise_linear)
        if cuts_inputs(self.region.outer) and curved <= _MOST_TRIED_CURVES:
            return Care(tried=min(self.region.outer.free, _MOST_TRIED) + curved)
        widest = max(self.region.size, *(layer.size for layer in self.layers))
        rows = self.layers[-1].size + np.cumsum(self.ranges.bounds.phases().counts[::-1])
        # Each weight gives its source an array, and in a recurrent network most of those wait at the same time.
        pulled = sum(weight.shape[1] for layer in self.layers for weight in layer.weights.values())
        fits = (rows * widest <= _MOST_FOLLOWED_ENTRIES) & (rows * pulled <= _MOST_PULLED_ENTRIES)
        return Care(followed=0 if deadline.passed else int(np.count_nonzero(fits)))

    @property
    def size(self) -> int:
        return self.tree.size

    def batch_size(self, waiting: int) -> int:
        return _LOTS_PER_THREAD * thread_count()

    def children(self, parents: list[list[_Lot]]) -> list[list[_Lot]] | None:
        lot = _joined(parents[0])
        if (wanted := self._wanted()) is None:
            self._close(lot)
            return None
        axes, positions, can_be_cut = self._cuts(lot.nodes)
        is_open = can_be_cut & (_excess(lot, *wanted) > 0)
        self._close(lot[~is_open])
        if not is_open.any():
            return []
        lot, axes, positions = lot[is_open], axes[is_open], positions[is_open]
        numbers = self.tree.cut(lot.numbers, axes, positions).reshape(-1, 2)

        def split(own: Array) -> _Lot:
            return self._bounded(
                numbers[own].ravel(), children(lot.nodes[own], axes[own], positions[own], tighten=True)
            )

        found = _joined(each_on_threads(split, np.array_split(np.arange(len(axes)), min(thread_count(), len(axes)))))
        self._visit(self.region.project(found.nodes.domain.lower / 2 + found.nodes.domain.upper / 2))
        excess, step = _excess(found, *wanted), max(1, _LOT_ENTRIES // self._entries)
        order = np.argsort(-excess)
        parts = (order[start : start + step] for start in range(0, len(order), step))
        return [[replace(found[own], bound=float(excess[own[0]])) for own in parts]]

    def _bounded(self, numbers: Array, nodes: NeuronBounds) -> _Lot:
        return _Lot(numbers, nodes, *jacobian_ends(nodes, self.inputs, self.care))

    def _close(self, lot: _Lot) -> None:
        self.lower = np.minimum(self.lower, lot.lower.min(axis=0, initial=np.inf))
        self.upper = np.maximum(self.upper, lot.upper.max(axis=0, initial=-np.inf))

    def _cuts(self, nodes: NeuronBounds) -> tuple[Array, Array, Array]:
        """Halve the input that moves the doubtful neurons of the first layers most, or else the widest."""
        lower, upper, whole = nodes.domain.lower, nodes.domain.upper, self.region.outer
        shares = (upper - lower) / (whole.upper - whole.lower + NEAR_ZERO)
        scores, has_doubts = shares, np.zeros(len(lower), bool)
        for layer, *ends in zip(self.layers, nodes.lower, nodes.upper):
            least, most = layer.activation.slopes(*ends)
            has_doubts |= np.any(least < most, axis=1)
        if 0 in self.layers[0].weights:
            scores = (upper - lower) * self.layers[0].sizes[0].backward(np.ones((1, self.layers[0].size)))
            scores = shares + scores / (scores.max(axis=1, keepdims=True) + NEAR_ZERO)
        axes, each = scores.argmax(axis=1), np.arange(len(lower))
        return axes, lower[each, axes] / 2 + upper[each, axes] / 2, has_doubts & (shares[each, axes] > _NARROWEST)

    def _visit(self, points: Array) -> None:
        *hidden, outputs = self.passes.forward(points)
        gates = self.passes.gates(hidden)
        for k, top in enumerate(np.eye(outputs.shape[1])):
            gradients = self.passes.backward(np.tile(top, (len(points), 1)), gates)[0][:, self.inputs]
            for sign, values, places in ((-1, self.least, self.at_least), (1, self.most, self.at_most)):
                best = np.nan_to_num(sign * gradients, nan=-np.inf).argmax(axis=0)
                for j in np.flatnonzero(sign * gradients[best, np.arange(len(best))] > sign * values[k]):
                    values[k, j], places[k, j] = gradients[best[j], j], points[best[j]].copy()


def _joined(lots: list[_Lot]) -> _Lot:
    numbers, lower, upper = (
        np.concatenate([getattr(lot, name) for lot in lots]) for name in ("numbers", "lower", "upper")
    )
    return _Lot(numbers, joined_nodes([lot.nodes for lot in lots]), lower, upper)


def _excess(lot: _Lot, lower: Array, upper: Array, unit: Array) -> Array:
    """A sign that is wanted and still in doubt comes first."""
    lacks_sign = ((lower >= 0) & (lot.lower < -NEAR_ZERO)) | ((upper <= 0) & (lot.upper > NEAR_ZERO))
    return np.where(lacks_sign, np.inf, np.fmax(lower - lot.lower, lot.upper - upper) / unit).max(axis=(1, 2))
