"""The Lipschitz problem of some outputs of a network.

The `bounds` of any evidence give an upper bound on the Lipschitz constant of every target.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import or_infinity
from nnverify.arrays import Array
from nnverify.network.layers import Layers, Phases
from nnverify.network.norms import Norms
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.sectors import Sectors


class LipschitzEvidence(Protocol):
    KIND: ClassVar[str]

    def bounds(self, problem: "LipschitzProblem") -> Array | float: ...


class NodeEvidence(LipschitzEvidence, Protocol):
    """Evidence for one node of a search, which is any kind but a tree."""


@dataclass(frozen=True)
class LipschitzProblem:
    """The largest dual norm of the gradient of each output of `layers`; with `joint`, the l2 norm of their Jacobian.

    `bounds` holds the ranges on the region, if there is one. `fixed` are the neurons that a search has put on (1) or
    off (-1). Without `pinned`, neurons that the ranges show to be stable stay free.
    """

    layers: Layers
    inputs: int
    norms: Norms
    bounds: NeuronBounds | None = None
    pinned: bool = True
    fixed: tuple[tuple[int, int], ...] = ()
    arithmetic: Arithmetic = FLOATS

    @property
    def euclidean(self) -> bool:
        return self.norms.input == "2"

    @property
    def joint(self) -> bool:
        return self.norms.output is not None

    @property
    def targets(self) -> int:
        return 1 if self.joint else self.layers[-1].size

    def only(self, targets: Array | list[int] | tuple[int, ...]) -> "LipschitzProblem":
        if self.joint:
            return self
        return replace(self, layers=[*self.layers[:-1], self.layers[-1][np.array(targets, int)]])

    def proved(self, evidence: LipschitzEvidence) -> Array:
        with np.errstate(all="ignore"):
            found = or_infinity(np.array(evidence.bounds(self), ndmin=1))
        if len(found) != self.targets:
            raise ValueError("this kind of evidence is for one target")
        return found

    def place(self, neuron: int) -> tuple[int, int]:
        """Return a neuron's layer, and its index there."""
        ends = np.cumsum([0, *(layer.size for layer in self.layers[:-1])])
        if not 0 <= neuron < ends[-1]:
            raise ValueError(f"there is no neuron {neuron}")
        k = int(np.searchsorted(ends, neuron, "right")) - 1
        return k, int(neuron - ends[k])

    @cached_property
    def phases(self) -> Phases:
        phases = self.bounds.phases() if self.bounds and self.pinned else Phases.free(self.layers)
        for neuron, side in self.fixed:
            k, place = self.place(neuron)
            phases.active[k][place] = side > 0
            phases.unstable[k][place] = False
        return phases

    @cached_property
    def sectors(self) -> Sectors:
        return Sectors.of(self.layers, self.phases, self.bounds)
