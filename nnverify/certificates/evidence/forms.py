"""The steps that rest on a forward pass of affine forms."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.proof.crown import NeuronBounds
from nnverify.proof.zonotope import narrow_by_forms, reduced


@dataclass(frozen=True)
class FormStep:
    """A forward pass of affine forms through the first `layers`."""

    KIND: ClassVar = "forms"
    layers: int

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        bounds.arithmetic.run(narrow_by_forms, bounds.first(self.layers))
        return bounds


@dataclass(frozen=True)
class Reduction:
    """Go on with the network of the unstable neurons alone."""

    KIND: ClassVar = "reduction"

    def applied(self, bounds: NeuronBounds) -> NeuronBounds:
        return bounds.arithmetic.run(reduced, bounds)
