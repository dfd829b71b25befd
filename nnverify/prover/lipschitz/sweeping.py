"""The Lipschitz steps that use Burer-Monteiro sweeps: scaled norms, LipSDP (named "shor"), and tied gates."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory, gigabytes
from nnverify.network.graph import Network
from nnverify.proof.lipschitz.enclosures import JacobianEvidence
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.lipschitz.scaled_norms import ScaledEvidence
from nnverify.proof.lipschitz.sectors import Sectors
from nnverify.proof.lipschitz.standard_form import StandardFormEvidence, standard_form
from nnverify.proof.lipschitz.tied import TiedEvidence
from nnverify.prover.lipschitz import lipsdp
from nnverify.prover.lipschitz.attempt import LEAST_GAIN, Attempt, Best, Goal, pieces_of
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.prover.lipschitz.lipsdp import shares_gate_multipliers
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof, Way
from nnverify.solvers import costs
from nnverify.solvers.sweeps.gate_duals import channel_counts, channel_scales
from nnverify.solvers.sweeps.gates import LipSdpSweeps
from nnverify.solvers.sweeps.tied import TiedSweeps

_BATCH_ENTRIES = 30_000  # targets times neurons that are swept together
_PATTERNS = 400
_PATTERNS_PER_TARGET = (8, 200)
_STARTS_PER_TARGET = 8
_FIRST_TARGETS, _MANY_TARGETS = 2, 16  # where only the largest constant matters
_PASSES_PER_INTERVAL, QUICK_ENCLOSURE = 10, costs.seconds(1)
_SCALING_SWEEPS, _SCALING_RANK = 12, 4
_SCALING_TIME, _TIED_TIME = 0.3, 0.6  # of the time left
_TIED_SWEEPS = 600
_TIED_PADDINGS = (2e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1)
# Without a time limit, these shares of about a minute are for all targets together.
QUICK_NORMS = costs.seconds(8)  # up to this, every convolution gets its exact norm
_ANY_GATE_PROOF = costs.seconds(40)  # up to this there is a semidefinite bound at all
_SLOW_FIRST_BOUND = costs.seconds(5)  # a cheaper bound comes before a proof that takes longer
_GATE_SWEEPS = costs.seconds(25)
_TIED_GATES = costs.seconds(20)
_SPARSE_SPEED = 1 / 6  # on transposed sparse layers, LipSDP is much slower than its count of operations suggests


def shor(attempt: Attempt, deadline: Deadline) -> None:
    """Bound the open targets by LipSDP.

    Where its proof is slow, the scaled norms come first. Where it is too large, their bound is the result.
    """
    attempt.relaxed_width = sector_width(attempt)
    if attempt.problem.norms.is_standard:
        _shor(attempt, deadline, effort=1.0)
    else:
        for target, share in attempt.shares(deadline):
            _shor_in_standard_form(attempt, target, share)


def sector_width(attempt: Attempt) -> float:
    return float(sum(widths.sum() for widths in attempt.problem.sectors.widths))


def _shor(attempt: Attempt, deadline: Deadline, effort: float) -> None:
    """Do as `shor` on a standard problem, with this share of the work that is allowed without a time limit."""
    operations, targets = costs.budget(deadline, effort * _ANY_GATE_PROOF), attempt.open
    if not targets:
        return
    alone = proof = LipSdpProof.cheapest(attempt.problem, operations)
    work = lipsdp.work_alone(attempt.problem, proof)
    is_many = attempt.goal.is_maximum and len(targets) > _MANY_TARGETS
    if is_shared := is_many or shares_gate_multipliers(work / effort, len(targets), deadline):
        proof = LipSdpProof.cheapest(attempt.problem, operations, is_shared)
    if proof.work > _SLOW_FIRST_BOUND or not proof.fits(operations):
        scaled_norms(attempt, deadline)
    if not proof.fits(costs.budget(deadline, operations)):
        note_too_large(attempt, proof)
    elif not is_shared:
        shor_each(attempt, targets, proof, deadline)
    else:
        _shor_shared(attempt, proof, costs.budget(deadline, effort * _GATE_SWEEPS), deadline)
        if attempt.goal.is_maximum:
            _shor_on_highest(attempt, alone, costs.budget(deadline, effort * _GATE_SWEEPS), deadline)
        else:
            attempt.postpone("a semidefinite bound for each target alone", alone.work * len(targets))


def _shor_on_highest(attempt: Attempt, proof: LipSdpProof, operations: float, deadline: Deadline) -> None:
    """Give the highest targets multipliers of their own, in rounds of doubling size, while that lowers the largest."""
    each, done = lipsdp.total_work(attempt.problem.only([0]), 1, deadline), set[int]()
    each = min(each, lipsdp.work_alone(attempt.problem, proof)) if proof.way is Way.LANCZOS else each
    while not deadline.passed:
        waiting, before = sorted(attempt.open, key=lambda k: -attempt.best[k].upper), attempt.highest_bound
        targets = list(itertools.takewhile(lambda k: k not in done, waiting))[: max(_FIRST_TARGETS, len(done))]
        if not targets or (len(done) + len(targets)) * each > operations:
            return
        shor_each(attempt, targets, proof, deadline)
        done.update(targets)
        if not deadline.is_set and len(done) > _MANY_TARGETS and attempt.highest_bound > before * (1 - LEAST_GAIN):
            return


def _shor_in_standard_form(attempt: Attempt, target: int, deadline: Deadline) -> None:
    """Bound one target in other norms, as the largest constant of its standard form."""
    with attempt.timed([target], "shor"):
        form = standard_form(attempt.problem.only([target]))
        rows = sparse.eye_array(form.layers[-1].size, format="csr")
        search = GradientSearch(Network(tuple(form.layers), (form.inputs,)), rows, None, form.norms, seed=0)
        goal = Goal(attempt.sufficient[target], is_maximum=True)
        inner = Attempt(form, search, replace(attempt.settings, witness=False, progress=None), goal)
        inner.take_all("absolute product", AbsoluteEvidence())
        if enclosure_work(form) < QUICK_ENCLOSURE:
            inner.take_all("jacobian", JacobianEvidence())
        if inner.open:
            is_slow = attempt.problem.norms.input == "1" and any(layer.is_sparse for layer in form.layers)
            _shor(inner, deadline, effort=(_SPARSE_SPEED if is_slow else 1) / len(attempt.targets))
        method = max(inner.best, key=lambda best: best.upper).method
        attempt.take(target, Best(inner.highest_bound, method, StandardFormEvidence(pieces_of(inner.best))))
        attempt.notices += inner.notices
        attempt.spent += inner.spent


def enclosure_work(problem: LipschitzProblem) -> float:
    """Return the cost of enclosing the Jacobian, by a backward pass of intervals from each output."""
    return (
        _PASSES_PER_INTERVAL
        * problem.layers[-1].size
        * costs.round_trip(costs.NetworkSize.of(problem.layers, problem.inputs))
    )


def note_too_large(attempt: Attempt, proof: LipSdpProof) -> None:
    advice = "a smaller region or a longer timeout" if fits_in_memory(proof.memory) else "a smaller region"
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
        attempt.take_all("scaled norms", evidence, is_shared=True)


def _shor_shared(attempt: Attempt, proof: LipSdpProof, operations: float, deadline: Deadline) -> None:
    """Bound all targets by LipSDP, with one set of multipliers."""
    problem = attempt.problem
    with attempt.timed(attempt.targets, "shor, for all targets at once"), np.errstate(all="ignore"):
        sweeps = lipsdp.new_sweeps(problem, attempt.search.passes, attempt.settings.seed, shared=True)
        for proved in lipsdp.swept_bounds(problem, sweeps, proof, operations, deadline).values():
            for target, bound in enumerate(proved.bounds.tolist()):
                attempt.take(target, Best(bound, "shor, shared multipliers", proved.evidence, is_shared=True))


def shor_each(attempt: Attempt, chosen: list[int], proof: LipSdpProof, deadline: Deadline) -> None:
    """Bound each chosen target by LipSDP with its own multipliers, in batches."""
    batch = max(1, _BATCH_ENTRIES // (attempt.size.inputs + attempt.size.neurons))
    batches = math.ceil(len(chosen) / batch)
    for done in range(batches):
        if deadline.passed:
            return
        targets = chosen[done * batch :][:batch]
        problem = attempt.problem.only(targets)
        share = deadline.share(1 / (batches - done))
        with attempt.timed(targets, "shor"), np.errstate(all="ignore"):
            sweeps = lipsdp.new_sweeps(problem, attempt.search.passes, attempt.settings.seed)
            operations = costs.budget(share, _GATE_SWEEPS / batches)
            found = lipsdp.swept_bounds(problem, sweeps, proof, operations, share, attempt.settings.threads)
            for k, proved in found.items():
                attempt.take(targets[k], Best(float(proved.bounds[0]), "shor", proved.evidence))
                if attempt.goal.is_maximum and proof.way is Way.DENSE and len(attempt.targets) > _MANY_TARGETS:
                    attempt.take_all("shor", proved.evidence)  # one target's multipliers bound its neighbours well
            attempt.spent += lipsdp.total_work(problem, 1, share) * len(targets)
            if attempt.settings.witness and attempt.search.realises and problem.phases.count and not deadline.passed:
                _suggest_starts(attempt, targets, sweeps)


def _suggest_starts(attempt: Attempt, targets: list[int], sweeps: LipSdpSweeps) -> None:
    """Round the relaxation's solution to sign patterns, and turn those into starting points for PGD."""
    count = int(np.clip(_PATTERNS // len(attempt.targets), *_PATTERNS_PER_TARGET))
    owners = np.repeat(targets, count)
    points = attempt.search.realise(sweeps.patterns(count, attempt.settings.seed).reshape(len(owners), -1), owners)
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
    if work * len(attempt.open) > costs.budget(deadline.share(_TIED_TIME), _TIED_GATES):
        attempt.postpone("tying the last gates to the region", work * len(attempt.open))
        return
    for target, share in attempt.shares(deadline.share(_TIED_TIME)):
        with attempt.timed([target], name), np.errstate(all="ignore"), one_thread():
            single = problem.only([target])
            passes = attempt.search.passes.with_output(single.layers[-1])
            sweeps = TiedSweeps(
                passes, single.sectors, problem.bounds, euclidean=single.euclidean, seed=attempt.settings.seed
            )
            sweeps.run(_TIED_SWEEPS, share.share(_TIED_TIME))
            least = np.inf
            for padding in _TIED_PADDINGS:
                evidence = TiedEvidence(sweeps.tied_multipliers(padding))
                if share.passed or (bound := float(single.proved(evidence)[0])) > least:
                    break
                least = bound
                attempt.take(target, Best(bound, name, evidence))
