"""Lipschitz bounds that let every unstable neuron take either phase: sweeps, then the ellipsoid proof."""

import numpy as np

from nnverify import costs
from nnverify.certificates.evidence.steepness import GateEvidence, Steepness
from nnverify.proof.multipliers.ellipsoid import block_sizes
from nnverify.resources import Deadline
from nnverify.solvers.sweeps.gates import GateSweeps

_FIRST_SWEEPS = 60
_MOST_SWEEPS = 2000
_CLOSE, _CLOSE_FOR_MANY, _MANY_TARGETS = 1e-4, 6e-4, 10  # relative gaps between a bound and its estimate
_ZERO_BOUND = 1e-100  # what the proof gives for a constant of zero
_SWEEPING_TIME = 0.5  # of the time left; the rest is for the proofs
_OVERHEAD_PER_LAYER = 1e7  # operations, per sweep


def _orders(steepness: Steepness) -> list[int]:
    return [steepness.inputs, *block_sizes(steepness.layers, steepness.phases, steepness.inputs)]


def proof_work(steepness: Steepness) -> float:
    return costs.gate_proof(_orders(steepness))


def proof_bytes(steepness: Steepness) -> float:
    return costs.gate_proof_bytes(_orders(steepness))


def sweep_work(steepness: Steepness) -> float:
    return costs.gate_sweep(costs.Size.of(steepness.layers[:-1], steepness.inputs), steepness.layers[-1].size)


def total_work(steepness: Steepness, targets: int, deadline: Deadline) -> float:
    """For this many targets like those of `steepness`."""
    own = proof_work(steepness) + _FIRST_SWEEPS * sweep_work(steepness)
    return own if costs.shares_gate_multipliers(proof_work(steepness), targets, deadline) else targets * own


def new_sweeps(steepness: Steepness, seed: int, shared: bool = False) -> GateSweeps:
    """With `shared`, one set of multipliers serves all targets."""
    return GateSweeps(
        steepness.layers,
        steepness.inputs,
        steepness.phases,
        euclidean=steepness.euclidean,
        joint=steepness.joint or shared,
        seed=seed,
    )


def gate_evidence(sweeps: GateSweeps, target: int) -> GateEvidence:
    multipliers = sweeps.multipliers(target)
    return GateEvidence(multipliers.box, tuple(multipliers.gates))


def swept_bounds(steepness: Steepness, sweeps: GateSweeps, deadline: Deadline) -> dict[int, tuple[float, GateEvidence]]:
    """Sweep and prove until each bound is close to its estimate, or the allowance of work is spent."""
    found: dict[int, tuple[float, GateEvidence]] = {}
    waiting = list(range(steepness.targets))
    count = _FIRST_SWEEPS
    spent = 0.0
    tolerance = _CLOSE if steepness.targets < _MANY_TARGETS else _CLOSE_FOR_MANY
    per_sweep = steepness.targets * (sweep_work(steepness) + _OVERHEAD_PER_LAYER * len(steepness.layers))
    while waiting and spent < costs.GATE_SWEEPS and count < _MOST_SWEEPS:
        with np.errstate(all="ignore"):
            sweeps.run(count, deadline.share(_SWEEPING_TIME))
        for target in list(waiting):
            if deadline.passed:
                return found
            evidence = gate_evidence(sweeps, target)
            bound = float(steepness.only([target]).proved(evidence)[0])
            if target not in found or bound < found[target][0]:
                found[target] = bound, evidence
            if bound <= sweeps.estimates()[target] * (1 + tolerance) + _ZERO_BOUND:
                waiting.remove(target)
        spent += count * per_sweep + len(waiting) * proof_work(steepness)
        count *= 2
    return found
