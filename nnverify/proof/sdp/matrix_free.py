"""The bounds of `range_cuts.py` and `pair_cuts.py` without a matrix, at a cost that is linear in the network.

The Lagrangian is the same. Its squares of z and its products of two factors become a quadratic form on a circuit that
follows the network, and `proof/concavity/` bounds its maximum. The result holds but for a chance of 2^-80.
"""

import operator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from nnverify.arithmetic.rounding import Interval, add_down, add_up, gamma, inflate, sum_up
from nnverify.arrays import Array
from nnverify.kernels.grouped import UNUSED, GroupedProduct
from nnverify.memory import require_memory
from nnverify.network.layers import Affine, Phases
from nnverify.proof.concavity.circuit import Circuit
from nnverify.proof.concavity.lanczos import CHECKED_ATTEMPTS, Trial, advice_for_memory
from nnverify.proof.concavity.maximum import CircuitQuadratic, Tested, tested_maximum
from nnverify.proof.concavity.wiring import Wiring
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.pruning import PrunedNetwork
from nnverify.proof.sdp.pair_cuts import PairCutEvidence, PairMultipliers
from nnverify.proof.sdp.range_cuts import CutMultipliers, RangeCutEvidence, SeparableTerms, fitted, separable_terms
from nnverify.proof.sdp.sizes import NetworkSize, factorisation_bytes

Multipliers = CutMultipliers | PairMultipliers


def bound_by_passes(
    bounds: NeuronBounds,
    objective: Affine,
    multipliers: Multipliers,
    ceiling: float,
    tolerance: float,
    trial: Trial,
    wiring: Wiring | None = None,
) -> Tested:
    """Bound the one row of `objective`, as `tested_maximum` does. A `wiring` that fits saves making one."""
    with np.errstate(all="ignore"):
        quadratic, constant = circuit_lagrangian(bounds, objective, multipliers, wiring)
        found = tested_maximum(quadratic, ceiling - constant, tolerance, trial)
    return Tested(sum_up(found.bound, constant), found.estimate + constant, found.steps)


def circuit_lagrangian(
    bounds: NeuronBounds, objective: Affine, multipliers: Multipliers, wiring: Wiring | None
) -> tuple[CircuitQuadratic, float]:
    """Return the Lagrangian, with each variable scaled so that its own square has the weight 1, and its constant."""
    pairs = multipliers if isinstance(multipliers, PairMultipliers) else None
    terms = separable_terms(
        bounds, objective, multipliers.values if isinstance(multipliers, PairMultipliers) else multipliers
    )
    wiring = wiring if wiring is not None and _fits(wiring, terms) else _new_wiring(terms)
    scales = inflate(1 / np.sqrt(terms.curvatures), 2)
    linear = terms.linear * Interval(scales)
    extents = inflate(terms.extents / scales)
    is_bent = terms.given.bends != 0
    products, squared = wiring.products(scales, terms.given.slopes), wiring.z[is_bent]
    circuit = Circuit(wiring.variables, wiring.slots, products, squared, squared, terms.given.bends[is_bent])
    quadratic = CircuitQuadratic(circuit, linear.mid, *_offsets(bounds, wiring), float(np.linalg.norm(extents)))
    constant = sum_up(*terms.constants, inflate(linear.radius() @ extents, len(extents)))
    return quadratic if pairs is None else _with_pair_cuts(quadratic, bounds, wiring, pairs), constant


def _new_wiring(terms: SeparableTerms) -> Wiring:
    substitution = terms.substitution
    bounds, is_open = substitution.bounds, substitution.open
    active = [on & ~mask for on, mask in zip(bounds.phases().active, is_open)]
    pruned = PrunedNetwork.of(bounds.layers[: len(is_open)], Phases(active, is_open), None, with_outputs=False)
    return Wiring(pruned, substitution.numbers[0] >= 0)


def _fits(wiring: Wiring, terms: SeparableTerms) -> bool:
    """Whether it has the same layers and the same variables, and takes no neuron for active that is not."""
    substitution, pruned = terms.substitution, wiring.network
    bounds, is_open = substitution.bounds, substitution.open
    return (
        len(pruned.layers) == len(is_open)
        and all(map(operator.is_, pruned.original, bounds.layers))
        and all(
            map(np.array_equal, [wiring.is_free, *pruned.phases.unstable], [substitution.numbers[0] >= 0, *is_open])
        )
        and not any(np.any(assumed & ~on) for assumed, on in zip(pruned.assumed, bounds.phases().active))
    )


def _offsets(bounds: NeuronBounds, wiring: Wiring) -> tuple[Array, Array]:
    """Return what each slot adds to the circuit's sum, and how far the true value may be from that.

    An offset is the bias plus the image of the region's middle. The noise covers uncertain weights, and whatever a
    neuron without a slot may give. So leaving out the wrong neurons could cost only tightness.
    """
    offsets, noise = np.zeros((2, wiring.slots))
    middle = bounds.domain.enclosure()[0]
    extents, missing = [bounds.domain.extent], [np.abs(middle)]
    for k, (layer, slots) in enumerate(zip(wiring.network.layers, wiring.targets)):
        is_kept = slots != UNUSED
        if is_kept.any():
            offset, doubt = layer.bias.mid, layer.bias.radius()
            for source, weight in layer.weights.items():
                if (radii := weight.radii()) is not None:
                    doubt = doubt + radii.forward(extents[source])
                if not source:
                    offset = offset + weight.forward(middle)
                    doubt = doubt + gamma(layer.fan_in) * (layer.sizes[0].forward(missing[0]) + layer.bias.largest())
                elif missing[source].any():
                    doubt = doubt + layer.sizes[source].forward(missing[source])
            offsets[slots[is_kept]], noise[slots[is_kept]] = offset[is_kept], inflate(doubt[is_kept], layer.fan_in)
        lower, upper = bounds.layers[k].activation.values(bounds.lower[k], bounds.upper[k])
        extents.append(np.maximum(-lower, upper))
        missing.append(np.where(is_kept, 0, extents[-1]))
    return offsets, noise


def _with_pair_cuts(
    quadratic: CircuitQuadratic, bounds: NeuronBounds, wiring: Wiring, pairs: PairMultipliers
) -> CircuitQuadratic:
    """Give each factor of a cut a slot of its own: x - lower, upper - x, h or h - z."""
    circuit, domain, used = quadratic.circuit, bounds.domain, pairs.factors_among(wiring.variables)
    middle, inputs, neurons = domain.enclosure()[0], len(wiring.inputs), len(wiring.z)
    sides = np.column_stack([add_up(middle, -domain.lower), -add_down(middle, -domain.upper)])[wiring.is_free]
    offsets = np.append(sides, np.zeros(2 * neurons))[used]
    columns = np.column_stack([np.append(wiring.inputs, wiring.h), np.append(wiring.inputs, wiring.z)])[used // 2]
    weights = np.concatenate([np.tile([[1.0, 0], [-1, 0]], (inputs, 1)), np.tile([[1.0, 0], [1, -1]], (neurons, 1))])
    factors = GroupedProduct.of_entries(circuit.slots + np.arange(len(used)), columns, weights[used])
    left, right = (circuit.slots + np.searchsorted(used, side) for side in (pairs.left, pairs.right))
    longer = Circuit(
        circuit.variables,
        circuit.slots + len(used),
        [*circuit.products, factors],
        np.append(circuit.left, left),
        np.append(circuit.right, right),
        np.append(circuit.weights, fitted(pairs.weights, len(left), least=0)),
    )
    offsets, noise = np.append(quadratic.offsets, offsets), np.append(quadratic.noise, np.zeros(len(used)))
    return replace(quadratic, circuit=longer, offsets=offsets, noise=noise)


@dataclass(frozen=True)
class LanczosEvidence:
    """That the multipliers bound the row by its bias plus this `level`.

    The result is that sum itself, so it does not depend on the random vectors.
    """

    KIND: ClassVar = "lanczos"
    of: RangeCutEvidence | PairCutEvidence
    level: float

    def stated(self, row: Affine) -> float:
        return float(self.level + row.bias.mid[0])

    def bound(self, bounds: NeuronBounds, row: Affine) -> float:
        stated = self.stated(row)
        if bounds.arithmetic.factorises:
            neurons = len(self.of.values.gates)
            size = factorisation_bytes(NetworkSize.of_ranges(bounds), neurons, isinstance(self.of, PairCutEvidence))
            require_memory(size, f"factorising the matrix of a proof on {neurons:,} neurons", advice_for_memory())
            return max(self.of.bound(bounds, row), stated)
        for _ in range(CHECKED_ATTEMPTS):
            if bound_by_passes(bounds, row, self.of.multipliers, stated, np.inf, Trial()).bound <= stated:
                return stated
        return np.inf
