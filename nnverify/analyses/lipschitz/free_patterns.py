"""Lipschitz bounds that let every unstable neuron take either phase: sweeps, then the ellipsoid proof."""

import itertools

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.proof.layers import weight_count
from nnverify.proof.multipliers.ellipsoid import block_sizes
from nnverify.resources import Deadline
from nnverify.solvers.sweeps.gates import Sweeps


def proof_work(claim: Steepness) -> float:
    """About the floating-point operations of one proof."""
    sizes = [claim.inputs, *block_sizes(claim.layers, claim.phases, claim.inputs)]
    return float(sum(6.0 * size**3 + 2.0 * size**2 * before for before, size in itertools.pairwise(sizes)))


def proof_bytes(claim: Steepness) -> float:
    return 8.0 * 14 * max(block_sizes(claim.layers, claim.phases, claim.inputs)) ** 2


def sweep_work(claim: Steepness) -> float:
    return 16.0 * (4 * weight_count(claim.layers) + 200 * (claim.inputs + sum(layer.size for layer in claim.layers)))


def new_sweeps(claim: Steepness, seed: int, shared: bool = False) -> Sweeps:
    """With `shared`, one set of multipliers serves all targets."""
    weights = [{source: weight.mid for source, weight in layer.weights.items()} for layer in claim.layers]
    size = claim.phases.count + (0 if claim.euclidean else claim.inputs)
    rank = int(np.clip(4 * round(np.sqrt(size) / 8), 8, 32))
    outputs, phases = claim.layers[-1].size, claim.phases
    return Sweeps(
        weights,
        claim.inputs,
        phases.active,
        phases.unstable,
        outputs,
        claim.euclidean,
        claim.joint or shared,
        rank,
        seed,
    )


def gate_evidence(sweeps: Sweeps, target: int) -> Evidence:
    multipliers = sweeps.multipliers(target)
    return {"kind": "gates", "box": multipliers.box, "gates": multipliers.gates}


def swept_bounds(claim: Steepness, sweeps: Sweeps, deadline: Deadline) -> tuple[Array, list[Evidence]]:
    """Sweep and prove until each bound is close to its estimate, or the allowance of work is spent."""
    bounds, evidence = np.full(claim.targets, np.inf), [{"kind": "product"}] * claim.targets
    waiting, count, tolerance = list(range(claim.targets)), 60, 1e-4 if claim.targets < 10 else 6e-4
    cost, spent = claim.targets * (sweep_work(claim) + 1e7 * len(claim.layers)), 0.0
    while waiting and spent < 2e11 and count < 2000:
        with np.errstate(all="ignore"):
            sweeps.run(count, deadline.share(0.5))
        for target in list(waiting):
            if deadline.passed:
                return bounds, evidence
            own = gate_evidence(sweeps, target)
            if (bound := claim.only([target]).proved(own)[0]) < bounds[target]:
                bounds[target], evidence[target] = bound, own
            if bound <= sweeps.estimates()[target] * (1 + tolerance) + 1e-100:
                waiting.remove(target)
        spent += count * cost + len(waiting) * proof_work(claim)
        count *= 2
    return bounds, evidence
