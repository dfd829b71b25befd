"""Prove the ranges of the pre-activations from a record of presolve steps, and the refutations that rest on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.refutation import proved_limit
from nnverify.errors import Rejected
from nnverify.proof.condense import ReluSystem
from nnverify.proof.layers import Affine, Layers
from nnverify.proof.linear import Domain, NeuronBounds
from nnverify.proof.multipliers.relu_program import ReluMultipliers
from nnverify.proof.multipliers.relu_quadratic import relu_bound
from nnverify.proof.rounding import Interval
from nnverify.proof.trees import Slopes


def signed_rows(layer: Affine, neurons: Array, signs: Array) -> Affine:
    return layer[neurons].combined(Interval(sparse.diags_array(np.sign(signs), format="csr")))


def apply_step(bounds: NeuronBounds, step: Evidence) -> None:
    """Narrow the newest layer."""
    k = len(bounds.lower) - 1
    earlier = bounds.first(k)
    if step["kind"] == "search":
        neuron, sign = int(step["neuron"]), 1.0 if step["sign"] > 0 else -1.0
        goal = signed_rows(bounds.layers[k], np.array([neuron]), np.array([sign]))
        # A leaf may weight the row as it likes, so only the sign of its bound carries over.
        if proved_limit(earlier, goal, step["tree"]) < 0:
            bounds.restrict(k, neuron, sign, 0.0)
            bounds.strict.append((k, neuron))
        return
    neurons = np.asarray(step["neurons"], dtype=int).ravel()
    if step["kind"] == "slopes":
        slopes = Slopes(np.zeros(0), step["below"], np.zeros(step["below"].shape, np.float32))
        bounds.narrow(k, (neurons,), 1.0 if step["sign"] > 0 else -1.0, slopes.choice(bounds))
        return
    signs = np.where(np.ravel(step["signs"]) > 0, 1.0, -1.0)
    system = ReluSystem.of(earlier, signed_rows(bounds.layers[k], neurons, signs))
    for row, packed in enumerate(step["multipliers"]):
        bounds.restrict(
            k, neurons[row], signs[row], relu_bound(system, row, ReluMultipliers.unpacked(packed, len(system.lower)))
        )


def proved_ranges(layers: Layers, domain: Domain, record: list[Evidence]) -> NeuronBounds:
    bounds = NeuronBounds(layers, domain)
    for _, entry in zip(layers[:-1], record, strict=True):
        bounds.add_layer(backward=False)
        bounds.tighten_last(chunks=entry["backward"])
        for step in entry["steps"]:
            apply_step(bounds, step)
    return bounds


def require_refuted(
    layers: Layers, domain: Domain, groups: Sequence[tuple[Array, Evidence | None]], presolves: list[Any], what: str
) -> None:
    """Each group of rows of the last layer comes with its evidence, which names one of the presolves."""
    ranges: dict[int, NeuronBounds] = {}
    for rows, evidence in groups:
        if evidence is None:
            raise Rejected(f"{what}: a part of the claim has no proof")
        if (number := evidence["presolve"]) not in ranges:
            ranges[number] = proved_ranges(layers, domain, presolves[number])
        with np.errstate(all="ignore"):
            limit = proved_limit(ranges[number], layers[-1][rows], evidence)
        if not limit < 0:
            raise Rejected(f"{what}: its evidence proves a bound of {limit:.6g}, where a negative one is needed")
