"""The steps that bound the targets of an `Attempt`. Each is named as in the column `method`."""

from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory, require_memory
from nnverify.network.layers import require_relus
from nnverify.pop.formulations.lipschitz import NamedLipschitzEvidence, gradient_problem, region_variables
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.heuristic import Heuristic
from nnverify.pop.relaxations.lipopt import LipOpt
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.proof.conic.program import Status
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence, NormProductEvidence
from nnverify.prover.attacks.moves import unscaled
from nnverify.prover.lipschitz import lipsdp, sweeping
from nnverify.prover.lipschitz.attempt import CLOSED, Attempt, Best
from nnverify.prover.lipschitz.bab import branch
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof
from nnverify.prover.lipschitz.sweeping import QUICK_NORMS
from nnverify.prover.polynomial.feasible import PointSearch, sampled_points
from nnverify.prover.polynomial.methods import Method, base_relaxation, run_method
from nnverify.prover.polynomial.relaxing import Outcome, bound_adaptively, bound_problem
from nnverify.prover.runner import PlanStep
from nnverify.solvers import costs

_ASCENTS_PER_TARGET = (1, 32)
_ASCENT_STEPS = (20, 300)
_FEWEST_STEPS_EACH, _FEWEST_STEPS = 1, 6
_MOST_EXACT_FILTERS = 128
_SAMPLED_POINTS = 16
_SAMPLED_STEPS = 100
_SUBLEVEL = Sublevel(4, rule="adaptive")
_SUBLEVEL_ROUNDS = 2
_MOST_SUBLEVEL_VARIABLES = 64  # of all targets together: some seconds
_SEARCH_WORK, _SHALLOW_SEARCH_WORK = costs.seconds(2.2), costs.seconds(0.8)  # on one layer, sweeps give good starts
_STEPS_PER_SWEEP = 6  # of single points, that take as long as one sweep of the gates
_TIED_PROGRAMS, _JOINT_TIED_PROGRAM = costs.seconds(3), costs.seconds(40)  # without a time limit
_FEWEST_LOW_RANK_VARIABLES = 100
_MOST_DEEP_TIED_VARIABLES = 1000  # past this, no solver ties the phases of several layers to a region
# Shares of the time left.
_SEARCH_TIME, _NORMS_TIME = 0.4, 0.5
_TIED_TIME, _TIED_SOLVER_TIME = 0.6, 0.7
_NAMED_SOLVER_TIME = 0.9
_FOLLOW_UP_TIME = 0.2
_CHEAPER = "use the method auto or product"


def plan(method: Method | str, solver: str) -> list[PlanStep[Attempt]]:
    """Return the steps that follow the first bound and the pre-activation bounds."""
    ascent = PlanStep("steep inputs", steep_inputs, _has_slopes_to_find, outlasts_deadline=True)
    if method == "product":
        return [ascent]
    if not isinstance(method, str):
        return [PlanStep("relaxation", partial(named, method=method, solver=solver), outlasts_deadline=True), ascent]
    return [
        PlanStep("absolute product", absolute_product, outlasts_deadline=True),
        PlanStep("shor", sweeping.shor),
        ascent,
        PlanStep("tied gates", sweeping.tied_gates, _ties_by_sweeps),
        PlanStep("compact hr2", partial(compact_hr2, solver=solver), _has_phases_to_tie),
        PlanStep("branch and bound", branch, _has_a_gap),
        PlanStep("sublevel", partial(sublevel, solver=solver), _suits_sublevel),
    ]


def _has_a_gap(attempt: Attempt, deadline: Deadline) -> bool:
    return attempt.searches and bool(attempt.open)


def _has_slopes_to_find(attempt: Attempt, deadline: Deadline) -> bool:
    return _has_a_gap(attempt, deadline) and attempt.problem.phases.count > 0


def _has_phases_to_tie(attempt: Attempt, deadline: Deadline) -> bool:
    return attempt.is_on_region and attempt.size.depth > 0 and attempt.has_only_relus and bool(attempt.open)


def _ties_by_sweeps(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether to tie the phases to the region by sweeps. The next step may solve the whole program instead."""
    problem = attempt.problem
    if problem.bounds is None or problem.joint or not (problem.pinned and _has_phases_to_tie(attempt, deadline)):
        return False
    has_program = not deadline.is_set and _affords_tied_program(attempt.size, False, len(attempt.targets), deadline)
    return not has_program and problem.bounds.domain.free > 0


def _suits_sublevel(attempt: Attempt, deadline: Deadline) -> bool:
    """Return whether the network is small and there is no time limit. A limit is better spent on branching."""
    variables = costs.lipschitz_variables(attempt.size, attempt.is_on_region) * len(attempt.targets)
    is_small = attempt.size.depth > 0 and variables <= _MOST_SUBLEVEL_VARIABLES
    return is_small and _has_a_gap(attempt, deadline) and attempt.has_only_relus and not deadline.is_set


def _affords_tied_program(size: costs.NetworkSize, joint: bool, targets: int, deadline: Deadline) -> bool:
    """Return whether a conic solver can solve compact HR-2 in time.

    Sweeps are far quicker and a little looser, but they take no joint bound.
    """
    by_default = _JOINT_TIED_PROGRAM if joint and size.depth == 1 else _TIED_PROGRAMS / targets
    memory = costs.lipschitz_problem_bytes(costs.lipschitz_variables(size, True))
    return costs.tied_program(size, joint) < costs.budget(deadline, by_default) and fits_in_memory(memory)


def _tied_solver(size: costs.NetworkSize, joint: bool) -> str:
    """Choose the solver for compact HR-2.

    The low-rank one converges only on one layer, and pays only on a large one.
    """
    is_small = costs.lipschitz_variables(size, True) < _FEWEST_LOW_RANK_VARIABLES
    return "interior" if size.depth > 1 or joint or is_small else "low-rank"


def _is_too_deep_to_tie(size: costs.NetworkSize) -> bool:
    return size.depth > 1 and costs.lipschitz_variables(size, True) > _MOST_DEEP_TIED_VARIABLES


def norm_product(attempt: Attempt, deadline: Deadline) -> None:
    """Bound a large network by the product of its layers' norms.

    The norms of its widest convolutions are rough, unless there is time for better ones.
    """
    exact = costs.kernel_norms(attempt.problem.layers)
    tries = [NormProductEvidence()] if exact < QUICK_NORMS else [NormProductEvidence(_MOST_EXACT_FILTERS)]
    if exact >= QUICK_NORMS and exact < costs.budget(deadline.share(_NORMS_TIME), 0):
        tries.append(NormProductEvidence())
    elif exact >= QUICK_NORMS:
        attempt.postpone("the exact norm of the widest convolutions", exact)
    for evidence in tries:
        if not deadline.passed:
            with attempt.timed(attempt.targets, "norm product"):
                for target, bound in enumerate(attempt.problem.proved(evidence).tolist()):
                    attempt.take(target, Best(bound, "product", evidence))


def absolute_product(attempt: Attempt, deadline: Deadline) -> None:
    """Bound each target by the product of the weights' absolute values."""
    for target, bound in enumerate(attempt.problem.proved(AbsoluteEvidence()).tolist()):
        attempt.take(target, Best(bound, "absolute product", AbsoluteEvidence()))


def steep_inputs(attempt: Attempt, deadline: Deadline) -> None:
    """Raise the lower bounds by gradient ascent: from random points, from those of the sweeps, and from the best."""
    search, targets = attempt.search, attempt.open
    work = _SEARCH_WORK if attempt.size.depth > 1 else _SHALLOW_SEARCH_WORK
    all_steps = _STEPS_PER_SWEEP * work / lipsdp.sweep_work(attempt.problem)
    if all_steps / len(targets) < _FEWEST_STEPS_EACH:
        _ascend_briefly(attempt, int(all_steps), deadline)
        return
    point_steps = all_steps / len(targets)
    with attempt.timed(targets, "searching for steep inputs"):
        count = int(np.clip(point_steps / _ASCENT_STEPS[1], *_ASCENTS_PER_TARGET))
        steps = int(np.clip(point_steps / count, *_ASCENT_STEPS))
        deadline = deadline.share(_SEARCH_TIME)
        search.ascend(np.repeat(targets, count), None, steps, deadline)
        if attempt.starts:
            points, owners = (np.concatenate(parts) for parts in zip(*attempt.starts))
            kept = np.linspace(0, len(owners) - 1, min(len(owners), max(1, count * len(targets) // 3))).astype(int)
            search.ascend(owners[kept], points[kept], steps, deadline)
        search.polish(np.repeat(targets, max(1, count // 3)), steps // 3, deadline)


def _ascend_briefly(attempt: Attempt, steps: int, deadline: Deadline) -> None:
    """Run one short ascent for each of the few targets with the largest bounds.

    That is all that a large network, or very many targets, leave time for.
    """
    count = max(1, steps // _ASCENT_STEPS[0])
    targets = sorted(attempt.open, key=lambda target: -attempt.best[target].upper)[:count]
    if not deadline.passed:
        with attempt.timed(targets, "searching for steep inputs"):
            steps = int(np.clip(steps, _FEWEST_STEPS, _ASCENT_STEPS[0]))
            attempt.search.ascend(np.array(targets), None, steps, deadline.share(_SEARCH_TIME))


def compact_hr2(attempt: Attempt, deadline: Deadline, solver: str) -> None:
    """Bound each target by compact HR-2, which ties each neuron's phase to the sign of its pre-activation."""
    size, joint = attempt.size, attempt.problem.joint
    for target, share in attempt.shares(deadline.share(_TIED_TIME)):
        if _affords_tied_program(size, joint, len(attempt.targets), share):
            with attempt.timed([target], "compact hr2"):
                problem = gradient_problem(attempt.problem.only([target]))
                choice = _tied_solver(size, joint) if solver == "auto" else solver
                outcome = bound_problem(problem, Shor(cuts=True), choice, share.share(_TIED_SOLVER_TIME), attempt.seed)
                _take_outcome(attempt, target, problem, outcome, "compact hr2", deadline)


def sublevel(attempt: Attempt, deadline: Deadline, solver: str) -> None:
    """Bound each target of a small network by a round or two of the adaptive sublevel relaxation."""
    for target, share in attempt.shares(deadline):
        with attempt.timed([target], "sublevel"):
            problem = gradient_problem(attempt.problem.only([target]))
            goal = attempt.search.slopes[target] * (1 + CLOSED)
            outcome = bound_adaptively(problem, _SUBLEVEL, solver, share, rounds=_SUBLEVEL_ROUNDS, cuts=True, goal=goal)
            _take_outcome(attempt, target, problem, outcome, outcome.relaxation.name, deadline)


def named(attempt: Attempt, deadline: Deadline, method: Method, solver: str) -> None:
    """Bound every target by the relaxation that the user has named."""
    by_sweeps = not (attempt.is_on_region and attempt.has_only_relus) or _is_too_deep_to_tie(attempt.size)
    if method == Shor() and solver == "auto" and by_sweeps:
        _named_shor(attempt, deadline)
        return
    require_relus(attempt.problem.layers, "every method but auto, product and shor with its own solver")
    variables = costs.lipschitz_variables(attempt.size, attempt.is_on_region)
    require_memory(
        costs.lipschitz_problem_bytes(variables), f"a relaxation with a block of size {variables:,}", _CHEAPER
    )
    relaxation = base_relaxation(method)
    cubic = isinstance(method, Heuristic | LipOpt)
    for target in attempt.targets:
        share = deadline.share(1 / (len(attempt.targets) - target))
        problem = gradient_problem(attempt.problem.only([target]), cubic)
        relaxation.require_room(problem)
        if deadline.passed:
            return
        with attempt.timed([target], relaxation.name):
            points = PointSearch(problem)
            answer = run_method(
                problem, method, solver, share.share(_NAMED_SOLVER_TIME), seed=attempt.seed, search=points
            )
            found = Best(max(answer.bound, 0.0), answer.name, NamedLipschitzEvidence(cubic, answer.evidence))
            if answer.outcome.solution.status == Status.SOLVED and answer.bound < np.inf:
                attempt.best[target] = found  # even if the norm product is lower, since this is what was asked for
            attempt.take(target, found)
            if attempt.best[target] is not found:
                attempt.notices.append(
                    f"{answer.name} ended as {answer.outcome.solution.status.value!r}, so a cheaper bound is reported"
                )
            attempt.estimates[target] = answer.estimate
            if len(points.point):
                _ascend_from(attempt, target, problem, points.point[None], deadline)


def _named_shor(attempt: Attempt, deadline: Deadline) -> None:
    proof = LipSdpProof.cheapest(attempt.problem, np.inf)
    require_memory(proof.memory, "Shor's relaxation of this network", _CHEAPER)
    if attempt.is_on_region and attempt.has_only_relus:
        attempt.notices.append("at this size, Shor's relaxation is solved without tying the phases to the region")
    if proof.work > costs.budget(deadline, np.inf):
        sweeping.note_too_large(attempt, proof)
    else:
        sweeping.shor_each(attempt, proof, deadline)


def _take_outcome(
    attempt: Attempt, target: int, problem: Problem, outcome: Outcome, name: str, deadline: Deadline
) -> None:
    attempt.take(
        target, Best(max(outcome.bound, 0.0), name, NamedLipschitzEvidence(cubic=False, evidence=outcome.evidence))
    )
    points = sampled_points(problem, outcome.relaxed, outcome.solution, _SAMPLED_POINTS, attempt.seed)
    _ascend_from(attempt, target, problem, points, deadline)


def _ascend_from(attempt: Attempt, target: int, problem: Problem, points: Array, deadline: Deadline) -> None:
    """Turn points of the polynomial problem into inputs, and run gradient ascent from them."""
    if attempt.searches and attempt.problem.bounds is not None and not deadline.passed:
        inputs = unscaled(attempt.problem.bounds.domain, points[:, region_variables(problem)])
        attempt.search.ascend(np.full(len(points), target), inputs, _SAMPLED_STEPS, deadline.share(_FOLLOW_UP_TIME))
