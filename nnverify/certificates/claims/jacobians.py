"""The claim that some derivatives stay in their ranges on each of some regions."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arrays import Integers, Table
from nnverify.certificates.claims.output_ranges import StatedRegions, ranges_text
from nnverify.errors import InputError, Rejected, flag
from nnverify.network.graph import Network
from nnverify.network.layers import Layers
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.jacobian import JacobianPrecision, jacobian_ends
from nnverify.proof.refutation import RangeStep, apply_steps
from nnverify.proof.tree import Tree
from nnverify.spec.quantities import Quantities, input_name

_MOST_REGIONS, _MOST_NAMED = 12, 100  # that are printed


@dataclass(frozen=True)
class JacobianClaim:
    """Bounds on a Jacobian. `lower` and `upper` have a row for each quantity, and a column for each of the `inputs`.

    If it `is_of_signs`, a final Sigmoid or Tanh is left out, which changes no sign.
    """

    regions: StatedRegions
    quantities: Quantities
    inputs: Integers
    lower: Table
    upper: Table
    is_of_signs: bool = False

    def __post_init__(self) -> None:
        if np.any(self.inputs < 0) or not self.lower.shape == self.upper.shape == (len(self.lower), len(self.inputs)):
            raise ValueError("it has a negative input, or not a column for each input")
        if self.is_of_signs and not (np.isin(self.lower, [0, -np.inf]) & np.isin(self.upper, [0, np.inf])).all():
            raise ValueError("it states more than signs")

    def layers(self, network: Network) -> Layers:
        return self.quantities.observed(network).layers if self.is_of_signs else self.quantities.layers(network)


@dataclass(frozen=True)
class JacobianProof:
    """The proof for one region: the root's pre-activation bounds, its splits, and the precision at each leaf."""

    steps: tuple[RangeStep, ...]
    tree: Tree
    care: JacobianPrecision  # the stored key of the precision


@dataclass(frozen=True)
class JacobianCertificate:
    KIND: ClassVar = "jacobian"
    model: str
    claim: JacobianClaim
    proof: tuple[JacobianProof, ...]

    def check(self, network: Network, arithmetic: Arithmetic = FLOATS) -> list[str]:
        if arithmetic.is_exact:
            raise InputError(f"the ranges of a Jacobian have no exact check; leave out {flag('exact')}")
        claim, layers = self.claim, self.claim.layers(network)
        if (claim.regions.lower.shape, len(claim.lower)) != ((len(self.proof), network.input_size), layers[-1].size):
            raise ValueError("its regions or ranges have another size than the model")
        for k, proof in enumerate(self.proof):
            root = apply_steps(NeuronBounds(layers, claim.regions[k].domain, arithmetic=arithmetic), proof.steps)
            for _, nodes in proof.tree.leaves(root):
                lower, upper = jacobian_ends(nodes, claim.inputs, proof.care)
                if not (np.all(claim.lower <= lower) and np.all(upper <= claim.upper)):
                    raise Rejected(f"region {k}: its evidence proves only wider ranges")
        return list(self._sentences(network))

    def _sentences(self, network: Network) -> Iterator[str]:
        claim, count = self.claim, len(self.claim.regions)
        pairs = itertools.product(claim.quantities.names(network), claim.inputs.tolist())
        names = [f"d({name}) / d({input_name(network, k)})" for name, k in itertools.islice(pairs, _MOST_NAMED)]
        text = ranges_text(names, claim.lower.ravel(), claim.upper.ravel())
        for k in range(min(count, _MOST_REGIONS)):
            yield f"on {claim.regions[k]}: {text}"
        if count > _MOST_REGIONS:
            yield f"the same on {count - _MOST_REGIONS:,} more stored regions"
