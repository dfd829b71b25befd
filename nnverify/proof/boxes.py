"""Proofs by input splitting: a tree of cuts whose leaves are bounded afresh, each from its box alone.

The halves of a box are always derived from it here, so the leaves of any tree cover its roots.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from nnverify.arrays import Array, Integers, Vector
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers
from nnverify.network.nodes.lined import is_fixed
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.forms import FormNetwork, FormPass, Forms
from nnverify.proof.refutation import Refutation


@dataclass(frozen=True)
class Boxes:
    """Some boxes of shape (box, side), with their `numbers` in a tree and those of their `roots`."""

    numbers: Array
    roots: Array
    lower: Array
    upper: Array

    @classmethod
    def as_roots(cls, lower: Array, upper: Array) -> "Boxes":
        lower, upper = np.atleast_2d(lower, upper)
        return cls(np.arange(len(lower)), np.arange(len(lower)), lower, upper)

    @classmethod
    def joined(cls, parts: list["Boxes"]) -> "Boxes":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, items: Any) -> "Boxes":
        return Boxes(self.numbers[items], self.roots[items], self.lower[items], self.upper[items])

    @property
    def middles(self) -> Array:
        return np.clip(self.lower / 2 + self.upper / 2, self.lower, self.upper)

    def halves(self, axes: Array, positions: Array, first_numbers: Array) -> "Boxes":
        """Cut each box. Boxes 2n and 2n + 1 of the result are the parts of box n below and above its position."""
        parts, each = self[np.arange(len(self)).repeat(2)], np.arange(len(self))
        cuts = np.clip(np.nan_to_num(positions), self.lower[each, axes], self.upper[each, axes])
        parts.upper[2 * each, axes] = parts.lower[2 * each + 1, axes] = cuts
        return replace(parts, numbers=(first_numbers[:, None] + np.arange(2)).ravel())


@dataclass(frozen=True)
class BoxTree:
    """Cut k splits the box with the number `cut[k]`. With r roots, its halves get the numbers r + 2 k and the next."""

    cut: Integers
    axes: Integers
    positions: Vector

    def __post_init__(self) -> None:
        if not len(self.cut) == len(self.axes) == len(self.positions) or np.any(self.cut < 0) or np.any(self.axes < 0):
            raise ValueError("its cuts differ in length, or one is negative")

    def leaves(self, roots: Boxes, batch: int) -> Iterator[Boxes]:
        """Yield all leaves, at most `batch` at a time."""
        steps = np.arange(len(self.cut))
        if np.any(self.cut >= len(roots) + 2 * steps):
            raise ValueError("it cuts a box that does not exist")
        step_of = np.full(len(roots) + 2 * len(steps), -1)
        step_of[self.cut] = steps
        pending, found = [roots], roots[:0]
        while pending:
            boxes = pending.pop()
            is_cut = step_of[boxes.numbers] >= 0
            found, cuts = Boxes.joined([found, boxes[~is_cut]]), step_of[boxes.numbers[is_cut]]
            halves = boxes[is_cut].halves(self.axes[cuts], self.positions[cuts], len(roots) + 2 * cuts)
            pending += [halves[start : start + 4 * batch] for start in range(0, len(halves), 4 * batch)]
            while len(found) >= (batch if pending else 1):
                yield found[:batch]
                found = found[batch:]


class InputForms:
    """Affine forms of a network on parts of some boxes. A part's variables are the free inputs of its root."""

    def __init__(self, layers: Layers, roots: Boxes) -> None:
        fixed = is_fixed(roots.lower, roots.upper)
        self.variables = np.argsort(fixed, kind="stable")[:, : np.count_nonzero(~fixed, axis=1).max(initial=0)]
        self.network = FormNetwork(layers[:-1], self.variables.shape[1], layers[-1])

    def passed(self, boxes: Boxes, rows: Affine) -> FormPass:
        return FormPass(self.network, Forms.of_boxes(boxes.lower, boxes.upper, self.variables[boxes.roots]), rows)


@dataclass(frozen=True)
class BoxEvidence:
    """A proof by input splitting. Affine forms bound each leaf, unless it has one of the `refutations`."""

    KIND: ClassVar = "boxes"
    tree: BoxTree
    refutations: tuple[tuple[int, Refutation], ...] = ()

    def highest(
        self,
        root: Boxes,
        batch: int,
        by_forms: Callable[[Boxes], Array],
        by_refutation: Callable[[Boxes, Refutation], float],
        is_claimed: Callable[[Boxes], Any] = lambda boxes: slice(None),
    ) -> float:
        """Return the highest bound among the leaves for which something `is_claimed`."""
        refutations, found = dict(self.refutations), [-np.inf]
        for leaves in self.tree.leaves(root, batch):
            leaves = leaves[is_claimed(leaves)]
            is_refuted = np.array([number in refutations for number in leaves.numbers.tolist()], bool)
            found += [by_refutation(leaves[[k]], refutations[leaves.numbers[k]]) for k in np.flatnonzero(is_refuted)]
            found += [] if is_refuted.all() else by_forms(leaves[~is_refuted]).tolist()
        return float(np.max(found))

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        layers, whole = [*bounds.layers[: len(bounds.lower)], rows], bounds.domain
        root = Boxes.as_roots(whole.lower, whole.upper)
        forms = InputForms(layers, root)

        def affine_forms(boxes: Boxes) -> Array:
            return forms.passed(boxes, rows).decided(needs_all=False)[0].bounds

        def by_refutation(box: Boxes, refutation: Refutation) -> float:
            unknown = NeuronBounds(layers, part_of(whole, box), arithmetic=bounds.arithmetic)
            return refutation.require(unknown, [np.arange(rows.size)], "a part of the region")

        return self.highest(
            root, forms.network.batch, lambda boxes: bounds.arithmetic.run(affine_forms, boxes), by_refutation
        )


def part_of(domain: Domain, box: Boxes) -> Domain:
    """Return the part of a domain in one box, or its nearest side where they do not meet."""
    lower, upper = (np.clip(end[0], domain.lower, domain.upper) for end in (box.lower, box.upper))
    return replace(domain, lower=lower, upper=upper)
