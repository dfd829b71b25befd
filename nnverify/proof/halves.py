"""Evidence on the two halves of a region, each with ranges of its own from the start."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.network.domain import Domain
from nnverify.network.layers import Affine
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.refutation import Refutation


def halves_of(domain: Domain, axis: int, position: float) -> tuple[Domain, Domain]:
    is_cut, cut = np.arange(len(domain.lower)) == axis, np.clip(np.nan_to_num(position), domain.lower, domain.upper)
    below = replace(domain, upper=np.where(is_cut, cut, domain.upper))
    return below, replace(domain, lower=np.where(is_cut, cut, domain.lower))


@dataclass(frozen=True)
class HalvesEvidence:
    """Refutations of both halves of a region.

    A node of a tree inherits its root's allowance for rounding, which is infinite behind a pole. A half does not.
    """

    KIND: ClassVar = "halves"
    axis: int
    position: float
    below: Refutation
    above: Refutation

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        layers, highest = [*bounds.layers[: len(bounds.lower)], rows], -np.inf
        for half, refutation in zip(halves_of(bounds.domain, self.axis, self.position), (self.below, self.above)):
            unknown = NeuronBounds(layers, half, arithmetic=bounds.arithmetic)
            highest = max(highest, refutation.require(unknown, [np.arange(rows.size)], "a half of the region"))
        return highest
