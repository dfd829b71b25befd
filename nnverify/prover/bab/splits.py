"""The branching heuristic: where to split a node of a search with linear bounds."""

import numpy as np

from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import curved_names
from nnverify.proof.alpha_crown import neuron_spans
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.tree import LEAF
from nnverify.solvers import costs
from nnverify.solvers.linear.slopes import OptimisedSlopes, values_after_splits
from nnverify.solvers.reduced import ReducedNetwork

FEW_INPUTS = 16  # halving each of so few inputs in turn takes fewer nodes than cutting neurons
_MOST_ENUMERATED, _MOST_ENUMERATED_INPUTS = 24, 100  # unstable neurons and inputs, for a few hundred nodes to do
_EVEN_WEIGHT = 1e-3  # of the mean coefficient, so that a wide neuron without one can still be cut
_TRIED = 3  # neurons whose children are bounded roughly before one is chosen
_WORSE_CHILD_WEIGHT = 0.75
_FEW, _FEW_AT_A_TIE = 3, 12  # with no more unstable neurons, no input is cut, since along a kink that might never end
# With so few unstable neurons, cutting them soon leads to leaves, which each cost a linear programme.
_NEAR_LEAVES, _INPUT_PREFERENCE = 30, 4
_LEAST = 1e-300


def cuts_inputs(domain: Domain) -> bool:
    return domain.center is None and domain.free <= FEW_INPUTS


def is_enumerable(size: costs.NetworkSize) -> bool:
    """Return whether a few hundred nodes are likely to close the gap."""
    is_small = sum(size.unstable) <= _MOST_ENUMERATED and size.inputs <= _MOST_ENUMERATED_INPUTS
    return is_small and size.is_piecewise_linear


class Splitter:
    def __init__(self, network: ReducedNetwork, root: NeuronBounds, cuts_inputs: bool, is_tied: bool) -> None:
        self.network = network
        self.passes = network.passes
        self.inputs = len(root.domain.lower)
        self.free = np.flatnonzero((root.domain.upper > root.domain.lower) & cuts_inputs)
        self.fewest_for_inputs = _FEW_AT_A_TIE if is_tied else _FEW

    def cuts(self, nodes: NeuronBounds, tuned: OptimisedSlopes) -> tuple[Array, Array]:
        """Return an axis and a position per node: a neuron whose triangle costs the bound much, or a better input."""
        count = len(tuned.values)
        positions = np.zeros(count)
        if not (count and tuned.coefficients.shape[1]):
            return np.full(count, LEAF), positions
        chords, weights, gaps, middles = np.zeros((4, *tuned.coefficients.shape))
        for layer, span, lower, upper in zip(nodes.layers, neuron_spans(nodes), nodes.lower, nodes.upper):
            found = layer.activation.slack(tuned.coefficients[:, span], lower, upper)
            chords[:, span], weights[:, span], gaps[:, span] = found
            middles[:, span] = layer.activation.best_split(lower, upper)
        unstable = ~np.isnan(middles)
        weights += _EVEN_WEIGHT * weights.mean(axis=1, keepdims=True)
        losses = np.where(unstable, weights * gaps + _LEAST, 0)
        if not len(self.free):
            axes = self.inputs + self._best_neurons(nodes, tuned, losses)
        else:
            inputs, gains = self._best_inputs(nodes, chords, losses)
            low = nodes.domain.lower[np.arange(count), inputs]
            high = nodes.domain.upper[np.arange(count), inputs]
            positions = low / 2 + high / 2
            preference = np.where(unstable.sum(axis=1) <= _NEAR_LEAVES, _INPUT_PREFERENCE, 1)
            is_better = (preference * gains > losses.max(axis=1)) & (unstable.sum(axis=1) > self.fewest_for_inputs)
            # A split of a neuron leaves the box as it is. That pays only on the way to a leaf, and a curve has none.
            is_better |= bool(curved_names(nodes.layers))
            is_better &= (low < positions) & (positions < high)
            axes = np.where(is_better, inputs, self.inputs + losses.argmax(axis=1))
        positions = np.where(
            axes < self.inputs, positions, middles[np.arange(count), np.maximum(axes - self.inputs, 0)]
        )
        return np.where(unstable.any(axis=1), axes, LEAF), np.nan_to_num(positions)

    def _best_neurons(self, nodes: NeuronBounds, tuned: OptimisedSlopes, losses: Array) -> Array:
        """Return, of the few neurons with the largest losses, the one whose children do best at the parent's slopes."""
        if losses.shape[1] <= _TRIED or curved_names(nodes.layers):
            return losses.argmax(axis=1)
        tried = np.argpartition(-losses, _TRIED, axis=1)[:, :_TRIED]
        tried_losses = np.take_along_axis(losses, tried, axis=1)
        values = values_after_splits(self.network, nodes, tuned.slopes, tried)
        values = np.minimum(values, tuned.values[:, None, None])
        scores = _WORSE_CHILD_WEIGHT * values.max(axis=2) + (1 - _WORSE_CHILD_WEIGHT) * values.min(axis=2)
        scores = np.where(tried_losses > 0, np.nan_to_num(scores - _EVEN_WEIGHT * tried_losses), np.inf)
        return tried[np.arange(len(tried)), scores.argmin(axis=1)]

    def _best_inputs(self, nodes: NeuronBounds, chords: Array, losses: Array) -> tuple[Array, Array]:
        """Return each node's best input and its gain. A neuron's loss is shared among the inputs that widen it."""
        free, count = self.free, len(losses)
        gates = [np.repeat(chords[:, span], len(free), axis=0) for span in neuron_spans(nodes)]
        directions = np.tile(np.arange(self.inputs) == free[:, None], (count, 1))
        tangents = np.concatenate(self.passes.forward(directions, gates)[:-1], 1).reshape(count, len(free), -1)
        shares = np.abs(tangents) * (nodes.domain.upper - nodes.domain.lower)[:, free, None]
        gains = np.einsum("nij,nj->ni", shares, losses / (shares.sum(axis=1) + _LEAST))
        return free[gains.argmax(axis=1)], gains.max(axis=1)
