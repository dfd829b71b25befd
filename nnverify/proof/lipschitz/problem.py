"""The Lipschitz problem of some outputs of a network.

The `bounds` of any evidence give an upper bound on the Lipschitz constant of every target.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import Interval, or_infinity
from nnverify.arrays import Array
from nnverify.network.layers import Layers, Phases
from nnverify.network.norms import Norms
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.sectors import Sectors

_FOR_ANY_NORMS = ("product", "jacobian", "standard form", "cells", "tree", "empty", "contradiction")


class LipschitzEvidence(Protocol):
    KIND: ClassVar[str]

    def bounds(self, problem: "LipschitzProblem") -> Array | float: ...


class NodeEvidence(LipschitzEvidence, Protocol):
    """Evidence for one node of a search, which is any kind but a tree."""


@dataclass(frozen=True)
class TargetEvidence:
    """Evidence for some targets of a problem. It rests on the ranges `after` so many steps, by default all."""

    targets: tuple[int, ...]
    evidence: LipschitzEvidence
    after: int | None = None


@dataclass(frozen=True)
class LipschitzProblem:
    """The Lipschitz constant of each output of `layers`, or of all together if the `norms` have one for the outputs.

    `bounds` holds the ranges on the region, if there is one. `fixed` are the neurons that a search has put on (1) or
    off (-1). Without `pinned`, neurons that the ranges show to be stable stay free. A standard form has only tangents,
    and `given_sectors` in place of its ranges.
    """

    layers: Layers
    inputs: int
    norms: Norms
    bounds: NeuronBounds | None = None
    pinned: bool = True
    fixed: tuple[tuple[int, int], ...] = ()
    arithmetic: Arithmetic = FLOATS
    given_sectors: Sectors | None = None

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
        if not self.norms.is_standard and evidence.KIND not in _FOR_ANY_NORMS:
            raise ValueError("this kind of evidence is for the l2 and l-inf norms, without scales")
        with np.errstate(all="ignore"):
            found = or_infinity(np.array(evidence.bounds(self), ndmin=1))
        if len(found) != self.targets:
            raise ValueError("this kind of evidence is for one target")
        return found

    def proved_in_pieces(
        self, pieces: Sequence[TargetEvidence], ranges_after: Callable[[int | None], NeuronBounds | None]
    ) -> Array:
        """Return the bound of each target by its piece of evidence, and infinity for a target without one."""
        found = np.full(self.targets, np.inf)
        for piece in pieces:
            problem = replace(self.only(piece.targets), bounds=ranges_after(piece.after))
            found[np.array(piece.targets, int)] = problem.proved(piece.evidence)
        return found

    @cached_property
    def scaled_layers(self) -> Layers:
        """The layers with the norm's scales in the weights of the inputs. Only their tangents have a meaning."""
        if self.norms.scales is None:
            return self.layers
        scales = Interval(sparse.diags_array(self.norms.scales, format="csr"))
        return [
            replace(layer, weights=layer.weights | {0: layer.weights[0] @ scales}) if 0 in layer.weights else layer
            for layer in self.layers
        ]

    def place(self, neuron: int) -> tuple[int, int]:
        """Return a neuron's layer, and its index there."""
        ends = np.cumsum([0, *(layer.size for layer in self.layers[:-1])])
        if not 0 <= neuron < ends[-1]:
            raise ValueError(f"there is no neuron {neuron}")
        k = int(np.searchsorted(ends, neuron, "right")) - 1
        return k, int(neuron - ends[k])

    @cached_property
    def phases(self) -> Phases:
        if self.given_sectors is not None:
            return self.given_sectors.phases
        phases = self.bounds.phases() if self.bounds and self.pinned else Phases.free(self.layers)
        for neuron, side in self.fixed:
            k, place = self.place(neuron)
            phases.active[k][place] = side > 0
            phases.unstable[k][place] = False
        return phases

    @cached_property
    def sectors(self) -> Sectors:
        return self.given_sectors or Sectors.of(self.layers, self.phases, self.bounds)
