"""Branching trees: how a node is cut in two, and the bounds at its leaves.

A cut has an axis, which numbers the inputs and then the neurons, and a position. Both children are always derived
from their parent here, so the leaves of any tree cover its root.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.layers import Affine
from nnverify.proof.linear import Choice, Domain, NeuronBounds, chord_slopes
from nnverify.proof.rounding import Interval

LEAF = -1


@dataclass(frozen=True)
class Slopes:
    """Per item: the weights of the objective's rows, each ReLU's lower slope in 255ths, and an addition to g."""

    mixtures: Array
    below: Array
    extra: Array

    def __getitem__(self, items: Any) -> "Slopes":
        return Slopes(self.mixtures[items], self.below[items], self.extra[items])

    def choice(self, bounds: NeuronBounds) -> Choice:
        spans = neuron_spans(bounds)

        def choose(k: int, on_output: Array, lower: Array, upper: Array) -> Array:
            free = (on_output < 0) & (lower < 0) & (upper > 0)
            return (
                on_output * np.where(free, self.below[:, spans[k]] / 255, chord_slopes(lower, upper))
                + self.extra[:, spans[k]]
            )

        return choose


def neuron_spans(bounds: NeuronBounds) -> list[slice]:
    ends = np.cumsum([0, *(end.shape[-1] for end in bounds.lower)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def mixed(objective: Affine, mixtures: Array) -> Affine:
    """Sums of the rows with weights that are not negative: where such a sum is negative, so is some row."""
    weights = np.clip(np.nan_to_num(np.asarray(mixtures, float)), 0, 1).reshape(len(mixtures), objective.size)
    return objective.densified().combined(Interval(weights))


def slope_bounds(bounds: NeuronBounds, objective: Affine, slopes: Slopes, choice: Choice | None = None) -> Array:
    """Upper bounds on the mixtures, one per node."""
    goal = mixed(objective, slopes.mixtures)
    # A split reaches the bound only through its own layer's coefficients, so every layer takes part.
    idle = {k + 1: Interval(np.zeros((goal.size, end.shape[-1]))) for k, end in enumerate(bounds.lower)}
    with np.errstate(all="ignore"):
        return bounds.maximum(Affine(idle | goal.weights, goal.bias), choice=choice or slopes.choice(bounds))


def children(parents: NeuronBounds, axes: Array, positions: Array, tighten: bool) -> NeuronBounds:
    """Nodes 2n and 2n + 1 are the parts of parent n below and above the cut. A neuron is cut at zero.

    With `tighten`, the ranges of the open neurons are narrowed again.
    """
    nodes = parents[np.arange(len(axes)).repeat(2)]
    inputs = nodes.domain.lower.shape[-1]
    ends = [
        (nodes.domain.lower, nodes.domain.upper, slice(-inputs, 0)),
        *zip(nodes.lower, nodes.upper, neuron_spans(nodes)),
    ]
    for k, (lower, upper, span) in enumerate(ends):
        own = np.flatnonzero((span.start <= axes - inputs) & (axes - inputs < span.stop))
        place = axes[own] - inputs - span.start
        cut = np.clip(0.0 if k else np.nan_to_num(positions[own]), lower[2 * own, place], upper[2 * own, place])
        upper[2 * own, place] = lower[2 * own + 1, place] = cut
    for k in range(len(nodes.lower) * tighten):
        nodes.tighten(k, (nodes.lower[k] <= 0) & (nodes.upper[k] >= 0))
        # Crossed ends mean an empty node, about which any range is true.
        np.minimum(nodes.lower[k], nodes.upper[k], out=nodes.lower[k])
    return nodes


def joined(parts: list[NeuronBounds]) -> NeuronBounds:
    first = parts[0]
    low, high = (np.concatenate([getattr(part.domain, end) for part in parts]) for end in ("lower", "upper"))
    lower, upper = (
        [np.concatenate(ends) for ends in zip(*(getattr(part, end) for part in parts))] for end in ("lower", "upper")
    )
    return NeuronBounds(
        first.layers,
        Domain(low, high, first.domain.center, first.domain.radius),
        lower,
        upper,
        first.noise,
        first.strict,
    )


def leaves(
    root: NeuronBounds, axes: Array, positions: Array, first_children: Array, tighten: bool
) -> Iterator[tuple[Array, NeuronBounds]]:
    """The numbers and ranges of a tree's leaves, a batch at a time. Raises ValueError if the arrays are no tree."""
    inner = np.flatnonzero(axes != LEAF)
    claimed = np.sort(np.concatenate([[0], first_children[inner], first_children[inner] + 1]))
    if not np.array_equal(claimed, np.arange(len(axes))) or np.any(first_children[inner] <= inner):
        raise ValueError("its leaves do not cover the region")
    batch = max(1, 2**16 // (root.domain.lower.size + sum(end.size for end in root.lower)))
    pending = [(np.zeros(1, int), root[None])]
    while pending:
        numbers, nodes = pending.pop()
        cut = axes[numbers] != LEAF
        if not cut.all():
            yield numbers[~cut], nodes[~cut]
        if cut.any():
            nodes = children(nodes[cut], axes[numbers[cut]], positions[numbers[cut]], tighten)
            numbers = (first_children[numbers[cut], None] + np.arange(2)).ravel()
            pending += [(numbers[k : k + batch], nodes[k : k + batch]) for k in range(0, len(numbers), batch)]
