"""Prove the ranges of the pre-activations from a record of presolve steps."""

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.pop.evidence import Evidence
from nnverify.proof.condense import ReluSystem
from nnverify.proof.layers import Affine, Layers
from nnverify.proof.linear import Domain, NeuronBounds
from nnverify.proof.relu_quadratic import relu_bound
from nnverify.proof.rounding import Interval
from nnverify.proof.trees import Slopes
from nnverify.sdp.relu_program import ReluMultipliers


def signed_rows(layer: Affine, neurons: Array, signs: Array) -> Affine:
    return layer[neurons].combined(Interval(sparse.diags_array(np.sign(signs), format="csr")))


def apply_step(bounds: NeuronBounds, step: Evidence) -> None:
    """Narrow the newest layer."""
    k, neurons = len(bounds.lower) - 1, np.asarray(step["neurons"])
    if step["kind"] == "slopes":
        slopes = Slopes(np.zeros(0), step["below"], np.zeros(step["below"].shape, np.float32))
        bounds.narrow(k, (neurons,), 1.0 if step["sign"] > 0 else -1.0, slopes.choice(bounds))
        return
    earlier = NeuronBounds(bounds.layers, bounds.domain, bounds.lower[:k], bounds.upper[:k], bounds.noise[:k])
    signs = np.where(step["signs"] > 0, 1.0, -1.0)
    system = ReluSystem.of(earlier, signed_rows(bounds.layers[k], neurons, signs))
    for row, packed in enumerate(step["multipliers"]):
        bounds.restrict(k, neurons[row], signs[row], relu_bound(system, row, ReluMultipliers.unpacked(packed, len(system.lower))))


def proved_ranges(layers: Layers, domain: Domain, record: list[Evidence]) -> NeuronBounds:
    bounds = NeuronBounds(layers, domain)
    for _, entry in zip(layers[:-1], record, strict=True):
        bounds.add_layer(backward=False)
        bounds.tighten_last(chunks=entry["backward"])
        for step in entry["steps"]:
            apply_step(bounds, step)
    return bounds
