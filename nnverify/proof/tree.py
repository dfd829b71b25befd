"""Trees of branch and bound: how a node is cut in two.

A cut has an axis, which numbers the inputs and then the neurons, and a position. Both children are always derived
from their parent here, so the leaves of any tree cover its root.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arrays import Array, Integers, Vector
from nnverify.network.layers import Affine, non_lipschitz_names
from nnverify.proof.alpha_crown import Slopes, alpha_crown_bounds
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import unit_sign
from nnverify.proof.rows import RowEvidence, SemidefiniteEvidence
from nnverify.proof.zonotope import narrow_by_zonotopes

LEAF = -1
_BATCH_ENTRIES = 2**16


def children(
    parents: NeuronBounds, axes: Array, positions: Array, tighten: bool, by_zonotopes: bool = False
) -> NeuronBounds:
    """Split each parent. Nodes 2n and 2n + 1 are the parts of parent n below and above the cut.

    A ReLU is cut at zero. With `tighten`, the ranges of the unstable neurons are narrowed again: by CROWN, or if
    `by_zonotopes` by zonotopes.
    """
    nodes = parents[np.arange(len(axes)).repeat(2)]
    start = 0
    for k, (lower, upper) in enumerate([(nodes.domain.lower, nodes.domain.upper), *zip(nodes.lower, nodes.upper)]):
        cut_here = np.flatnonzero((start <= axes) & (axes < start + lower.shape[1]))
        place = axes[cut_here] - start
        wanted = np.nan_to_num(positions[cut_here])
        wanted = nodes.layers[k - 1].activation.split_at(wanted) if k else wanted
        cut = np.clip(wanted, lower[2 * cut_here, place], upper[2 * cut_here, place])
        upper[2 * cut_here, place] = lower[2 * cut_here + 1, place] = cut
        start += lower.shape[1]
    has_products = bool(non_lipschitz_names(nodes.layers))
    if tighten and by_zonotopes:
        nodes.arithmetic.run(narrow_by_zonotopes, nodes)
    elif tighten or has_products:
        for k in range(len(nodes.lower)):
            if has_products:  # their factors are often copies, which only IBP tightens
                nodes.bound_by_ibp(k)
            if tighten:
                nodes.tighten(k, nodes.improvable(k) if has_products else np.nonzero(nodes.in_doubt(k)))
            # Crossed ends mean an empty node, about which any range is true.
            np.minimum(nodes.lower[k], nodes.upper[k], out=nodes.lower[k])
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
    """A search tree. Each node has its cut, or the axis `LEAF`, and the number of its first child. 0 is the root."""

    axes: Integers
    positions: Vector
    first_children: Integers
    tighten: bool
    by_forms: bool = False  # the stored key of tightening by zonotopes

    def __post_init__(self) -> None:
        if not len(self.axes) == len(self.positions) == len(self.first_children):
            raise ValueError("its tree's arrays differ in length")
        inner = np.flatnonzero(self.axes != LEAF)
        firsts = self.first_children[inner]
        claimed = np.sort(np.concatenate([[0], firsts, firsts + 1]))
        if not np.array_equal(claimed, np.arange(len(self.axes))) or np.any(firsts <= inner):
            raise ValueError("its leaves do not cover the region")

    def leaves(self, root: NeuronBounds) -> Iterator[tuple[Array, NeuronBounds]]:
        """Yield the numbers and the bounds of the leaves, a batch at a time."""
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


@dataclass(frozen=True)
class TreeEvidence:
    """A proof by branch and bound.

    A leaf is either one of `leaves`, with that item of the `slopes`, or has an entry in `relaxations` or `ties`.
    """

    KIND: ClassVar = "tree"
    tree: Tree
    leaves: Integers
    slopes: Slopes | None
    relaxations: tuple[tuple[int, SemidefiniteEvidence], ...]
    ties: tuple[tuple[int, RowEvidence], ...] = ()

    def __post_init__(self) -> None:
        if len(self.leaves) != len(self.slopes or ()) or np.any(self.leaves < 0):
            raise ValueError("its leaves do not match its slopes")

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        items = np.full(len(self.tree.axes), -1)
        items[self.leaves] = np.arange(len(self.leaves))
        others = dict[int, RowEvidence]([*self.relaxations, *self.ties])
        found = []
        for numbers, nodes in self.tree.leaves(bounds):
            is_linear = items[numbers] >= 0
            if self.slopes is not None and is_linear.any():
                found += alpha_crown_bounds(nodes[is_linear], rows, self.slopes[items[numbers[is_linear]]]).tolist()
            for k in np.flatnonzero(~is_linear):
                if numbers[k] not in others:
                    raise ValueError(f"leaf {numbers[k]} of its tree has no proof")
                found.append(others[numbers[k]].bound(nodes[k], rows))
        return float(np.max(found))


@dataclass(frozen=True)
class SearchStep:
    """A tree that shows sign * z to be negative. A leaf may scale the row, so only the sign of its bound counts."""

    KIND: ClassVar = "search"
    layer: int
    neuron: int
    sign: float
    tree: TreeEvidence

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        row = bounds.layers[self.layer].signed(np.array([self.neuron]), np.array([self.sign]))
        if self.tree.bound(bounds.first(self.layer), row) < 0:
            self.record(bounds)
        return bounds

    def record(self, bounds: NeuronBounds) -> None:
        """Record what the tree has proved."""
        bounds.restrict(self.layer, self.neuron, unit_sign(self.sign), 0.0)
        if bounds.layers[self.layer].activation.has_phases:
            bounds.strict = [*bounds.strict, (self.layer, self.neuron)]
