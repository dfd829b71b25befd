"""The Lipschitz steps that use Burer-Monteiro sweeps: scaled norms, LipSDP (named "shor"), and tied gates."""

import math

import numpy as np

from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory, gigabytes
from nnverify.proof.lipschitz.scaled_norms import ScaledEvidence
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.tied import TiedEvidence
from nnverify.prover.lipschitz import lipsdp
from nnverify.prover.lipschitz.attempt import Attempt, Best
from nnverify.prover.lipschitz.lipsdp import shares_gate_multipliers
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof
from nnverify.solvers import costs
from nnverify.solvers.sweeps.gate_duals import channel_counts, channel_scales
from nnverify.solvers.sweeps.gates import LipSdpSweeps
from nnverify.solvers.sweeps.tied import TiedSweeps

_BATCH_ENTRIES = 30_000  # targets times neurons that are swept together
_PATTERNS = 400
_PATTERNS_PER_TARGET = (8, 200)
_STARTS_PER_TARGET = 8
_SCALING_SWEEPS, _SCALING_RANK = 12, 4
_SCALING_TIME, _TIED_TIME = 0.3, 0.6  # of the time left
_TIED_SWEEPS = 600
_TIED_PADDINGS = (2e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1)
# Without a time limit, these shares of about a minute are for all targets together.
QUICK_NORMS = costs.seconds(8)  # up to this, every convolution gets its exact norm
_ANY_GATE_PROOF = costs.seconds(40)  # up to this there is a semidefinite bound at all
_SLOW_FIRST_BOUND = costs.seconds(5)  # a cheaper bound comes before a proof that takes longer
_GATE_SWEEPS = costs.seconds(25)
_TIED_GATES, _DEEP_TIED_GATES = costs.seconds(20), costs.seconds(5)  # with several layers, the gain is a few percent


def shor(attempt: Attempt, deadline: Deadline) -> None:
    """Bound each target by LipSDP.

    Where its proof is slow, the scaled norms come first. Where it is too large, their bound is the result.
    """
    operations = costs.budget(deadline, _ANY_GATE_PROOF)
    proof = LipSdpProof.cheapest(attempt.problem, operations)
    is_shared = shares_gate_multipliers(lipsdp.work_alone(attempt.problem, proof), len(attempt.targets), deadline)
    if is_shared:
        attempt.postpone("a semidefinite bound for each target alone", proof.work * len(attempt.targets))
        proof = LipSdpProof.cheapest(attempt.problem, operations, is_shared)
    if proof.work > _SLOW_FIRST_BOUND or not proof.fits(operations):
        scaled_norms(attempt, deadline)
    if not proof.fits(costs.budget(deadline, operations)):
        note_too_large(attempt, proof)
    elif is_shared:
        _shor_shared(attempt, proof, deadline)
    else:
        shor_each(attempt, proof, deadline)


def note_too_large(attempt: Attempt, proof: LipSdpProof) -> None:
    advice = "a smaller region or a longer --timeout" if fits_in_memory(proof.memory) else "a smaller region"
    attempt.notices.append(
        f"a semidefinite bound would take about {gigabytes(proof.memory)} and {proof.work / costs.PER_SECOND:,.1f} s "
        f"a target, so a cheaper one is reported; give {advice}"
    )


def scaled_norms(attempt: Attempt, deadline: Deadline) -> None:
    """Bound each target by a product of layer norms, after rescaling the channels.

    The best scales are LipSDP's multipliers when each slope may lie in [-gain, gain], so a few sweeps find them.
    """
    problem = attempt.problem
    if deadline.passed or costs.kernel_norms(problem.layers) > costs.budget(deadline.share(_SCALING_TIME), QUICK_NORMS):
        return
    with attempt.timed(attempt.targets, "scaled norms"), np.errstate(all="ignore"):
        gains = problem.sectors.gains
        sectors = Sectors([-gain for gain in gains], gains)
        passes = attempt.search.passes
        sweeps = LipSdpSweeps(passes, sectors, euclidean=problem.euclidean, joint=True, seed=0, rank=_SCALING_RANK)
        sweeps.run(_SCALING_SWEEPS, deadline.share(_SCALING_TIME), momentum=0.0)
        evidence = ScaledEvidence(tuple(channel_scales(sweeps, channel_counts(problem.layers, problem.inputs))))
        for target, bound in enumerate(problem.proved(evidence).tolist()):
            attempt.take(target, Best(bound, "scaled norms", evidence, is_shared=True))


def _shor_shared(attempt: Attempt, proof: LipSdpProof, deadline: Deadline) -> None:
    """Bound all targets by LipSDP, with one set of multipliers."""
    problem = attempt.problem
    with attempt.timed(attempt.targets, "shor, for all targets at once"), np.errstate(all="ignore"):
        sweeps = lipsdp.new_sweeps(problem, attempt.search.passes, attempt.seed, shared=True)
        operations = costs.budget(deadline, _GATE_SWEEPS)
        for proved in lipsdp.swept_bounds(problem, sweeps, proof, operations, deadline).values():
            for target, bound in enumerate(proved.bounds.tolist()):
                attempt.take(target, Best(bound, "shor, shared multipliers", proved.evidence, is_shared=True))


def shor_each(attempt: Attempt, proof: LipSdpProof, deadline: Deadline) -> None:
    """Bound each target by LipSDP with its own multipliers, in batches."""
    batch = max(1, _BATCH_ENTRIES // (attempt.size.inputs + attempt.size.neurons))
    batches = math.ceil(len(attempt.targets) / batch)
    for done in range(batches):
        if deadline.passed:
            return
        targets = attempt.targets[done * batch :][:batch]
        problem = attempt.problem.only(targets)
        share = deadline.share(1 / (batches - done))
        with attempt.timed(targets, "shor"), np.errstate(all="ignore"):
            sweeps = lipsdp.new_sweeps(problem, attempt.search.passes, attempt.seed)
            operations = costs.budget(share, _GATE_SWEEPS / batches)
            found = lipsdp.swept_bounds(problem, sweeps, proof, operations, share, attempt.threads)
            for k, proved in found.items():
                attempt.take(targets[k], Best(float(proved.bounds[0]), "shor", proved.evidence))
            if attempt.searches and attempt.search.realises and problem.phases.count and not deadline.passed:
                _suggest_starts(attempt, targets, sweeps)


def _suggest_starts(attempt: Attempt, targets: list[int], sweeps: LipSdpSweeps) -> None:
    """Round the relaxation's solution to sign patterns, and turn those into starting points for PGD."""
    count = int(np.clip(_PATTERNS // len(attempt.targets), *_PATTERNS_PER_TARGET))
    owners = np.repeat(targets, count)
    points = attempt.search.realise(sweeps.patterns(count, attempt.seed).reshape(len(owners), -1), owners)
    stride = count // _STARTS_PER_TARGET
    attempt.starts.append((points[::stride], owners[::stride]))


def tied_gates(attempt: Attempt, deadline: Deadline) -> None:
    """Bound the open targets by a relaxation that ties the last unstable layer's phases to its pre-activations.

    With one layer of unstable neurons, this is a compact form of HR-2 from Chen et al., "Semialgebraic Optimization for
    Lipschitz Constants of ReLU Networks".
    """
    size, problem = attempt.size, attempt.problem
    assert problem.bounds is not None
    name = "tied gates" if size.depth > 1 else "compact hr2"
    work = costs.tied_sweeps(size, _TIED_SWEEPS)
    by_default = _DEEP_TIED_GATES if size.depth > 1 else _TIED_GATES
    if work * len(attempt.open) > costs.budget(deadline.share(_TIED_TIME), by_default):
        attempt.postpone("tying the last gates to the region", work * len(attempt.open))
        return
    for target, share in attempt.shares(deadline.share(_TIED_TIME)):
        with attempt.timed([target], name), np.errstate(all="ignore"), one_thread():
            single = problem.only([target])
            passes = attempt.search.passes.with_output(single.layers[-1])
            sweeps = TiedSweeps(passes, single.sectors, problem.bounds, euclidean=single.euclidean, seed=attempt.seed)
            sweeps.run(_TIED_SWEEPS, share.share(_TIED_TIME))
            least = np.inf
            for padding in _TIED_PADDINGS:
                evidence = TiedEvidence(sweeps.tied_multipliers(padding))
                if share.passed or (bound := float(single.proved(evidence)[0])) > least:
                    break
                least = bound
                attempt.take(target, Best(bound, name, evidence))
