"""Branching trees: how a node is cut in two, and the linear bounds at its leaves.

A cut has an axis, which numbers the inputs and then the neurons, and a position. Both children are always derived
from their parent here, so the leaves of any tree cover its root.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, ByteTable, Integers, Table, Vector
from nnverify.network.layers import Affine
from nnverify.network.weights.patches import Patch
from nnverify.proof.linear import Choice, NeuronBounds

LEAF = -1
SLOPE_LEVELS = 255  # a stored slope is a byte, divided by this
_BATCH_ENTRIES = 2**16


@dataclass(frozen=True)
class Slopes:
    """Per item: the weights of the objective's rows, each neuron's choice of a line, and an addition to its g."""

    mixtures: Table
    below: ByteTable
    extra: Table

    def __post_init__(self) -> None:
        if self.below.shape != self.extra.shape or len(self.mixtures) != len(self.below):
            raise ValueError("its slopes, additions and mixtures differ in shape")

    def __len__(self) -> int:
        return len(self.mixtures)

    def __getitem__(self, items: Any) -> "Slopes":
        return Slopes(self.mixtures[items], self.below[items], self.extra[items])

    @staticmethod
    def joined(parts: list["Slopes"]) -> "Slopes":
        return Slopes(
            np.concatenate([part.mixtures for part in parts]),
            np.concatenate([part.below for part in parts]),
            np.concatenate([part.extra for part in parts]),
        )

    def choice(self, bounds: NeuronBounds) -> Choice:
        spans = neuron_spans(bounds)
        if self.below.shape[1] != sum(end.shape[-1] for end in bounds.lower):
            raise ValueError("its slopes are for another number of neurons")

        def choose(k: int, patch: Patch, lower: Array, upper: Array) -> Array:
            shares = patch.of(self.below[:, spans[k]]) / SLOPE_LEVELS
            slopes = bounds.layers[k].activation.line_slopes(patch.values, shares, lower, upper)
            return patch.values * slopes + patch.of(self.extra[:, spans[k]])

        return choose


def neuron_spans(bounds: NeuronBounds) -> list[slice]:
    ends = np.cumsum([0, *(end.shape[-1] for end in bounds.lower)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def mixed(objective: Affine, mixtures: Array) -> Affine:
    """Sums of the rows with weights that are not negative: where such a sum is negative, so is some row."""
    if mixtures.shape[1:] != (objective.size,):
        raise ValueError(f"a mixture needs one weight for each of {objective.size} rows")
    return objective.densified().combined(Interval(np.clip(np.nan_to_num(mixtures.astype(float)), 0, 1)))


def slope_bounds(bounds: NeuronBounds, objective: Affine, slopes: Slopes, choice: Choice | None = None) -> Array:
    """Upper bounds on the mixtures, one per node."""
    # A split reaches the bound only through its own neuron's coefficient, even if the objective does not read that.
    may_add = np.asarray(slopes.extra.any(axis=0) | (choice is not None))
    visited = {k + 1: may_add[span] for k, span in enumerate(neuron_spans(bounds)) if may_add[span].any()}
    with np.errstate(all="ignore"):
        return bounds.maximum(mixed(objective, slopes.mixtures), choice or slopes.choice(bounds), visited)


def children(
    parents: NeuronBounds, axes: Array, positions: Array, tighten: bool, by_forms: bool = False
) -> NeuronBounds:
    """Nodes 2n and 2n + 1 are the parts of parent n below and above the cut. A ReLU is cut at zero.

    With `tighten`, the ranges of the unstable neurons are narrowed again: by backward passes, or `by_forms`.
    """
    nodes = parents[np.arange(len(axes)).repeat(2)]
    start = 0
    for k, (lower, upper) in enumerate([(nodes.domain.lower, nodes.domain.upper), *zip(nodes.lower, nodes.upper)]):
        own = np.flatnonzero((start <= axes) & (axes < start + lower.shape[1]))
        place = axes[own] - start
        wanted = np.nan_to_num(positions[own])
        wanted = nodes.layers[k - 1].activation.split_at(wanted) if k else wanted
        cut = np.clip(wanted, lower[2 * own, place], upper[2 * own, place])
        upper[2 * own, place] = lower[2 * own + 1, place] = cut
        start += lower.shape[1]
    if tighten and by_forms:
        from nnverify.proof.forms import narrow_by_forms

        narrow_by_forms(nodes)
    elif tighten:
        for k, (lower, upper) in enumerate(zip(nodes.lower, nodes.upper)):
            nodes.tighten(k, np.nonzero(nodes.in_doubt(k)))
            np.minimum(lower, upper, out=lower)  # crossed ends mean an empty node, about which any range is true
    return nodes


def joined_nodes(parts: list[NeuronBounds]) -> NeuronBounds:
    domain = replace(
        parts[0].domain,
        lower=np.concatenate([part.domain.lower for part in parts]),
        upper=np.concatenate([part.domain.upper for part in parts]),
    )
    lower = [np.concatenate(ends) for ends in zip(*(part.lower for part in parts))]
    upper = [np.concatenate(ends) for ends in zip(*(part.upper for part in parts))]
    return replace(parts[0], domain=domain, lower=lower, upper=upper)


@dataclass(frozen=True)
class Tree:
    """Per node: its cut, or the axis `LEAF`, and the number of its first child. Node 0 is the root."""

    axes: Integers
    positions: Vector
    first_children: Integers
    tighten: bool
    by_forms: bool = False

    def __post_init__(self) -> None:
        if not len(self.axes) == len(self.positions) == len(self.first_children):
            raise ValueError("its tree's arrays differ in length")
        inner = np.flatnonzero(self.axes != LEAF)
        firsts = self.first_children[inner]
        claimed = np.sort(np.concatenate([[0], firsts, firsts + 1]))
        if not np.array_equal(claimed, np.arange(len(self.axes))) or np.any(firsts <= inner):
            raise ValueError("its leaves do not cover the region")

    def leaves(self, root: NeuronBounds) -> Iterator[tuple[Array, NeuronBounds]]:
        """The numbers and ranges of the leaves, a batch at a time."""
        batch = max(1, _BATCH_ENTRIES // (root.domain.lower.size + sum(end.size for end in root.lower)))
        pending = [(np.zeros(1, int), root[None])]
        while pending:
            numbers, nodes = pending.pop()
            is_cut = self.axes[numbers] != LEAF
            if not is_cut.all():
                yield numbers[~is_cut], nodes[~is_cut]
            if is_cut.any():
                parents = numbers[is_cut]
                nodes = children(
                    nodes[is_cut], self.axes[parents], self.positions[parents], self.tighten, self.by_forms
                )
                numbers = (self.first_children[parents, None] + np.arange(2)).ravel()
                pending += [(numbers[k : k + batch], nodes[k : k + batch]) for k in range(0, len(numbers), batch)]
