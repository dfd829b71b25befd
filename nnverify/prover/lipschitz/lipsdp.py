"""Bound a Lipschitz constant by LipSDP, which lets every neuron take any of its slopes.

Burer-Monteiro sweeps find the multipliers, and `proof/lipschitz/` proves the bound. The relaxation is that of Fazlyab
et al., "Efficient and Accurate Estimation of Lipschitz Constants for Deep Neural Networks".
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.proof.lipschitz.lipsdp import LipSdpEvidence
from nnverify.proof.lipschitz.matrix_free_lipsdp import LipSdpLanczosEvidence, TangentCircuit
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof, Way
from nnverify.prover.threads import each_on_threads, threads
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.pools import one_pool
from nnverify.solvers.sweeps.gate_duals import overload, padded
from nnverify.solvers.sweeps.gates import LipSdpSweeps
from nnverify.solvers.sweeps.proving import trial_for

_SMALL_PROOF = costs.seconds(0.2)  # several of these run side by side
_FIRST_SWEEPS, _FIRST_ROUGH_SWEEPS = 60, 40  # the second where the padding is too coarse to show more
_MOST_SWEEPS = 2000
_CLOSE, _CLOSE_FOR_MANY, _MANY_TARGETS = 1e-4, 6e-4, 10  # relative gaps between a bound and its estimate
_SPARSE_PADDING = 3e-4
_LEAST_PADDING, _MOST_PADDING, _SLOW_TEST = 2e-4, 4e-3, costs.seconds(1.2)
_PADDING_PER_OVERLOAD, _PADDING_GROWTH, _ATTEMPTS = 1.3, 3, 5
_MOST_OVERLOAD = 4e-4  # before a factorisation. Above it, sweeps go on as long as they are affordable.
_ZERO_BOUND = 1e-100  # what the proof gives for a constant of zero
_SWEEPING_TIME = 0.5  # of the time left; the rest is for the proofs
_OVERHEAD_PER_LAYER = 1e7  # operations, per sweep
_SEPARATE_PROOFS, _SEPARATE_PROOFS_TIME = costs.seconds(20), 1 / 3  # up to this, targets share no multipliers


def shares_gate_multipliers(proof: float, targets: int, deadline: Deadline) -> bool:
    """Return whether all targets must share one set of multipliers, because a proof for each costs too much."""
    return targets > 1 and proof * targets > costs.budget(deadline.share(_SEPARATE_PROOFS_TIME), _SEPARATE_PROOFS)


def sweep_work(problem: LipschitzProblem) -> float:
    return costs.gate_sweep(costs.NetworkSize.of(problem.layers[:-1], problem.inputs), problem.layers[-1].size)


def work_alone(problem: LipschitzProblem, proof: LipSdpProof) -> float:
    """Return the cost of separate multipliers for one target. A Lanczos test is so cheap that the sweeps count too."""
    return proof.work + (2 * _FIRST_SWEEPS * sweep_work(problem) if proof.way is Way.LANCZOS else 0)


def total_work(problem: LipschitzProblem, targets: int, deadline: Deadline) -> float:
    """Estimate the operations that LipSDP takes for this many targets like those of `problem`."""
    proof = LipSdpProof.dense(problem).work
    per_target = proof + _FIRST_SWEEPS * sweep_work(problem)
    return per_target if shares_gate_multipliers(proof, targets, deadline) else targets * per_target


def new_sweeps(problem: LipschitzProblem, passes: Passes, seed: int, shared: bool = False) -> LipSdpSweeps:
    """Set up the sweeps, on the hidden layers of `passes`. With `shared`, one set of multipliers serves all targets."""
    passes = passes.with_output(problem.layers[-1])
    joint = problem.joint or shared
    return LipSdpSweeps(passes, problem.sectors, euclidean=problem.euclidean, joint=joint, seed=seed)


def lipsdp_evidence(sweeps: LipSdpSweeps, target: int) -> LipSdpEvidence:
    multipliers = sweeps.multipliers(target)
    return LipSdpEvidence(multipliers.box, tuple(multipliers.gates))


@dataclass(frozen=True)
class Proved:
    """The result for one item of the sweeps: a bound for its target, or with shared multipliers for every target."""

    bounds: Array
    evidence: LipSdpEvidence | LipSdpLanczosEvidence


def swept_bounds(
    problem: LipschitzProblem,
    sweeps: LipSdpSweeps,
    proof: LipSdpProof,
    operations: float,
    deadline: Deadline,
    cores: int = 1,
) -> dict[int, Proved]:
    """Sweep and prove until each item's bound is close to its estimate, or about these operations are spent."""
    found: dict[int, Proved] = {}
    items = len(sweeps.top)
    waiting = list(range(items))
    per_sweep = items * (sweep_work(problem) + _OVERHEAD_PER_LAYER * len(problem.layers))
    is_rough = proof.way is Way.LANCZOS and proof.work >= _SLOW_TEST
    count, done, spent = _FIRST_ROUGH_SWEEPS if is_rough else _FIRST_SWEEPS, 0, 0.0
    tolerance = _CLOSE if items < _MANY_TARGETS else _CLOSE_FOR_MANY
    while waiting and not deadline.passed:
        sweeps.run(count, deadline.share(_SWEEPING_TIME))
        spent += count * per_sweep
        done += count
        count = done if is_rough else 2 * count
        is_last = count >= _MOST_SWEEPS or spent + count * per_sweep > operations
        is_last |= count * per_sweep + len(waiting) * proof.work > costs.budget(deadline.share(_SWEEPING_TIME), np.inf)
        prove = partial(_proved, problem, sweeps, proof, is_last, deadline)
        is_small = proof.way is Way.DENSE and proof.work < _SMALL_PROOF
        with threads(cores) if is_small and len(waiting) > 1 else nullcontext():
            proofs = dict(zip(waiting, each_on_threads(prove, waiting) if is_small else map(prove, waiting)))
        for item, new in proofs.items():
            if new is None:
                continue
            if item not in found or new.bounds.max() < found[item].bounds.max():
                found[item] = new
            spent += proof.work
            if (
                proof.way is not Way.DENSE
                or new.bounds.max() <= sweeps.estimates()[item] * (1 + tolerance) + _ZERO_BOUND
            ):
                waiting.remove(item)
        if is_last:
            break
    return found


def _proved(
    problem: LipschitzProblem, sweeps: LipSdpSweeps, proof: LipSdpProof, is_last: bool, deadline: Deadline, item: int
) -> Proved | None:
    """Prove a bound from one item's multipliers. Return None if more sweeps should come first, or the time is up."""
    if deadline.passed:
        return None
    problem = problem if sweeps.joint else problem.only([item])
    if proof.way is Way.DENSE:
        return Proved(problem.proved(dense := lipsdp_evidence(sweeps, item)), dense)
    if not 0 < sweeps.estimates()[item] < np.inf:
        return None
    circuit = TangentCircuit(problem.layers, problem.sectors, problem.inputs)
    # The Lanczos test takes about 1 / sqrt(padding) steps. So cheaper steps allow less padding, and a tighter bound.
    least = float(np.clip(_MOST_PADDING * (proof.work / _SLOW_TEST) ** 2, _LEAST_PADDING, _MOST_PADDING))
    padding = margin = least if proof.way is Way.LANCZOS else _SPARSE_PADDING
    for attempt in range(_ATTEMPTS):
        evidence = _padded_evidence(sweeps, item, padding)
        trial = trial_for(evidence, problem.layers, problem.sectors.low + problem.sectors.high, deadline)
        lanczos = circuit.lanczos(evidence.box, evidence.gates, evidence.level, trial)
        if proof.way is Way.LANCZOS and circuit.passes_test(lanczos, trial):
            return Proved(np.full(problem.targets, evidence.level), evidence)
        if proof.way is Way.LANCZOS and not is_last:
            return None  # more sweeps cost about as much as tests with more padding, and give a tighter bound
        excess = _PADDING_PER_OVERLOAD * max(0.0, overload(lanczos, deadline))
        if (excess > _MOST_OVERLOAD and not (is_last or attempt)) or deadline.passed or excess == np.inf:
            return None
        padding, margin = padding + excess + margin / 2, _PADDING_GROWTH * margin
        if proof.way is Way.SPARSE:
            factorised = _padded_evidence(sweeps, item, padding).factorised()
            with one_pool("scipy"):
                if np.isfinite(bounds := problem.proved(factorised)).all():
                    return Proved(bounds, factorised)
    return None


def _padded_evidence(sweeps: LipSdpSweeps, item: int, padding: float) -> LipSdpLanczosEvidence:
    """Return the multipliers with a padding that is graded by layer.

    The outputs count as one more layer, which sets the level: the bound that is to be proved.
    """
    multipliers = padded(sweeps.multipliers(item), padding)
    depth = sum(bool(layer.any()) for layer in multipliers.gates)
    level = float(sweeps.estimates()[item] * (1 + padding) ** ((depth + 1) / 2))
    return LipSdpLanczosEvidence(multipliers.box, tuple(multipliers.gates), level)
