"""Lipschitz bounds that let every neuron take any of its slopes: sweeps, and then a dense or a sparse proof."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnverify.analyses.lipschitz.gate_proofs import GateProof
from nnverify.arrays import Array
from nnverify.certificates.evidence.gates import GateEvidence
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.deadlines import Deadline
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.search.threads import each_on_threads, threads
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.pools import one_pool
from nnverify.solvers.sweeps.gate_duals import overload, padded
from nnverify.solvers.sweeps.gates import GateSweeps

_SMALL_PROOF = costs.seconds(0.2)  # several of these run side by side
_FIRST_SWEEPS = 60
_MOST_SWEEPS = 2000
_CLOSE, _CLOSE_FOR_MANY, _MANY_TARGETS = 1e-4, 6e-4, 10  # relative gaps between a bound and its estimate
_SMALL_OVERLOAD = 1e-3  # the sparse proof waits for this, as long as sweeps are affordable
_PADDING_PER_OVERLOAD = 1.3
_EXTRA_PADDINGS = (3e-4, 3e-3, 3e-2, 0.3)
_ZERO_BOUND = 1e-100  # what the proof gives for a constant of zero
_SWEEPING_TIME = 0.5  # of the time left; the rest is for the proofs
_OVERHEAD_PER_LAYER = 1e7  # operations, per sweep
_OWN_PROOFS, _OWN_PROOFS_TIME = costs.seconds(20), 1 / 3  # up to this, each target gets multipliers of its own


def shares_gate_multipliers(proof: float, targets: int, deadline: Deadline) -> bool:
    return targets > 1 and proof * targets > costs.budget(deadline.share(_OWN_PROOFS_TIME), _OWN_PROOFS)


def sweep_work(steepness: Steepness) -> float:
    return costs.gate_sweep(costs.Size.of(steepness.layers[:-1], steepness.inputs), steepness.layers[-1].size)


def total_work(steepness: Steepness, targets: int, deadline: Deadline) -> float:
    """For this many targets like those of `steepness`."""
    proof = GateProof.dense(steepness).work
    own = proof + _FIRST_SWEEPS * sweep_work(steepness)
    return own if shares_gate_multipliers(proof, targets, deadline) else targets * own


def new_sweeps(
    steepness: Steepness, passes: Passes, seed: int, shared: bool = False, sectors: Sectors | None = None
) -> GateSweeps:
    """`passes` has the hidden layers. With `shared`, one set of multipliers serves all targets."""
    passes = passes.with_output(steepness.layers[-1])
    joint = steepness.joint or shared
    return GateSweeps(passes, sectors or steepness.sectors, euclidean=steepness.euclidean, joint=joint, seed=seed)


def gate_evidence(sweeps: GateSweeps, target: int) -> GateEvidence:
    multipliers = sweeps.multipliers(target)
    return GateEvidence(multipliers.box, tuple(multipliers.gates))


@dataclass(frozen=True)
class Proved:
    """For one item of the sweeps: a bound for its target, or with shared multipliers for each."""

    bounds: Array
    evidence: GateEvidence


def swept_bounds(
    steepness: Steepness, sweeps: GateSweeps, proof: GateProof, operations: float, deadline: Deadline, cores: int = 1
) -> dict[int, Proved]:
    """Sweep and prove until each item's bound is close to its estimate, or about these operations are spent."""
    found: dict[int, Proved] = {}
    items = len(sweeps.top)
    waiting = list(range(items))
    per_sweep = items * (sweep_work(steepness) + _OVERHEAD_PER_LAYER * len(steepness.layers))
    count, spent = _FIRST_SWEEPS, 0.0
    tolerance = _CLOSE if items < _MANY_TARGETS else _CLOSE_FOR_MANY
    while waiting and not deadline.passed:
        sweeps.run(count, deadline.share(_SWEEPING_TIME))
        spent += count * per_sweep
        count *= 2
        is_last = count >= _MOST_SWEEPS or spent + count * per_sweep > operations
        is_last |= count * per_sweep + len(waiting) * proof.work > costs.budget(deadline.share(_SWEEPING_TIME), np.inf)
        prove = partial(_proved, steepness, sweeps, proof, is_last, deadline)
        is_small = not proof.is_sparse and proof.work < _SMALL_PROOF
        with threads(cores) if is_small and len(waiting) > 1 else nullcontext():
            proofs = dict(zip(waiting, each_on_threads(prove, waiting) if is_small else map(prove, waiting)))
        for item, new in proofs.items():
            if new is None:
                continue
            if item not in found or new.bounds.max() < found[item].bounds.max():
                found[item] = new
            spent += proof.work
            if proof.is_sparse or new.bounds.max() <= sweeps.estimates()[item] * (1 + tolerance) + _ZERO_BOUND:
                waiting.remove(item)
        if is_last:
            break
    return found


def _proved(
    steepness: Steepness, sweeps: GateSweeps, proof: GateProof, is_last: bool, deadline: Deadline, item: int
) -> Proved | None:
    """None if more sweeps should come first, or if the time is up."""
    if deadline.passed:
        return None
    steepness = steepness if sweeps.joint else steepness.only([item])
    if not proof.is_sparse:
        evidence = gate_evidence(sweeps, item)
        return Proved(steepness.proved(evidence), evidence)
    multipliers = sweeps.multipliers(item)
    excess = max(0.0, overload(sweeps.network, multipliers, steepness.inputs))
    if excess > _SMALL_OVERLOAD and not is_last:
        return None
    for extra in _EXTRA_PADDINGS:
        own = padded(multipliers, _PADDING_PER_OVERLOAD * excess + extra)
        evidence = GateEvidence(own.box, tuple(own.gates), is_sparse=True, down_to_zero=proof.down_to_zero)
        with one_pool("scipy"):
            bounds = steepness.proved(evidence)
        if np.isfinite(bounds).all() or deadline.passed:
            break
    return Proved(bounds, evidence)
