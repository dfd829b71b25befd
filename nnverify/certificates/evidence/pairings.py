"""The step that rewrites a network with paired neurons."""

from dataclasses import dataclass, replace
from typing import ClassVar

from nnverify.proof.crown import NeuronBounds
from nnverify.proof.pairing import Pairs, paired


@dataclass(frozen=True)
class Pairing:
    """Go on with the same function, written with these pairs of neurons. It has no ranges yet."""

    KIND: ClassVar = "pairing"
    pairs: tuple[Pairs, ...]

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        return replace(bounds.first(0), layers=paired(bounds.layers, self.pairs))
