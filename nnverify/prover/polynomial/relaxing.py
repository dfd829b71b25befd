"""Build a relaxation of a polynomial problem, solve it, and prove its bound."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.memory import fits_in_memory
from nnverify.pop.evidence import ConicEvidence, FixedRelaxation
from nnverify.pop.moments import Relaxed
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import Relaxation
from nnverify.pop.relaxations.sublevel import OnSubsets, Sublevel
from nnverify.pop.relaxations.subsets import in_family
from nnverify.pop.sparsity import cliques_of
from nnverify.proof.conic.duality import conic_bound
from nnverify.proof.conic.program import Solution
from nnverify.prover.polynomial.violations import violated_subsets
from nnverify.solvers.conic.choice import solve_program

LARGEST_QUICK_SHOR = 300  # variables: the interior-point solver then takes about a second
_MOST_ROUNDS, _EXTRA_ROUNDS = 50, 2  # with a time limit; and without one, beside the depth
_ROUND_GROWTH = 0.7  # a round is begun only if this share of the last one's time is left
_CHOOSING_TIME = 0.3  # of the time left, for the first solve of a rule that needs moments
_FEWEST_NEW_SUBSETS = 10
_ROUND_TOLERANCE = 1e-5
_LEAST_GAIN = 1e-7
_MEMORY_MARGIN = 4  # the estimate of a program's size leaves out the fill between overlapping subsets
_IDLE_WEIGHT = 0.05  # of the mean trace


@dataclass(frozen=True)
class Outcome:
    """A solved relaxation.

    `bound` is proved for the maximum of the objective, and may be infinite. `relaxation` rebuilds the program.
    """

    bound: float
    relaxation: Relaxation
    relaxed: Relaxed
    solution: Solution

    @property
    def evidence(self) -> ConicEvidence:
        return ConicEvidence(cast(FixedRelaxation, self.relaxation), np.asarray(self.solution.multipliers, float))


def bound_problem(
    problem: Problem,
    relaxation: Relaxation,
    solver: str,
    deadline: Deadline,
    seed: int = 0,
    *,
    start: Callable[[Relaxed], Solution] | None = None,
    tolerance: float = 1e-8,
) -> Outcome:
    """Relax, solve, and prove an upper bound on the objective. `start` makes a warm start for the program."""
    if isinstance(relaxation, Sublevel) and relaxation.rule == "adaptive":
        relaxation.require_room(problem)
        rounds = _MOST_ROUNDS if deadline.is_set else _EXTRA_ROUNDS + relaxation.depth
        return bound_adaptively(problem, relaxation, solver, deadline, rounds=rounds)
    relaxation = relaxation.fixed(
        problem, lambda program: solve_program(program, "auto", deadline.share(_CHOOSING_TIME))
    )
    relaxed = relaxation.relax(problem)
    solution = solve_program(
        relaxed.program, solver, deadline, seed=seed, start=start(relaxed) if start else None, tolerance=tolerance
    )
    bound = conic_bound(relaxed.program, solution.multipliers) if relaxation.is_sound else np.inf
    return Outcome(bound, relaxation, relaxed, solution)


def bound_adaptively(
    problem: Problem,
    settings: Sublevel,
    solver: str,
    deadline: Deadline,
    *,
    rounds: int,
    cuts: bool = False,
    goal: float = -np.inf,
) -> Outcome:
    """Add the most violated subsets and drop the idle ones, until time, rounds or violations run out."""
    order = settings.order_for(problem)
    current = OnSubsets(
        (),
        sparse=settings.sparse and (order > 1 or problem.size > LARGEST_QUICK_SHOR),
        cuts=cuts,
        label=settings.name,
        order=order,
    )
    cliques = cliques_of(problem, current.sparse and not len(problem.forms))
    began = time.monotonic()
    best = last = bound_problem(problem, current, solver, deadline)
    # Triangle inequalities do not show a loose ReLU, so the first round takes each neuron's heaviest sources.
    weighted = [family for family in problem.families if family.weights is not None]
    guesses = [in_family(family, atom, 0, settings.level) for family in weighted for atom in family.members.tolist()]
    for _ in range(rounds if settings.level > 1 else 0):
        if best.bound <= goal or deadline.remaining < _ROUND_GROWTH * (time.monotonic() - began):
            break
        began = time.monotonic()
        new = guesses or violated_subsets(
            last.relaxed, last.solution, cliques, settings.level, max(problem.size, _FEWEST_NEW_SUBSETS)
        )
        known = set(map(frozenset, current.subsets))
        new = [subset for subset in new if frozenset(subset) not in known]
        guesses = []
        current = replace(current, subsets=(*_in_use(last, current), *new))
        if not new or not fits_in_memory(_MEMORY_MARGIN * current.size(problem).bytes):
            break
        last = bound_problem(problem, current, solver, deadline, tolerance=_ROUND_TOLERANCE)
        if np.isfinite(best.bound) and last.bound > best.bound - _LEAST_GAIN * abs(best.bound):
            break
        best = last
    return best


def _in_use(outcome: Outcome, relaxation: OnSubsets) -> list[tuple[int, ...]]:
    """Return the subsets whose Gram matrices carry weight."""
    weights: dict[frozenset[int], float] = {}
    for first_row, block in outcome.relaxed.blocks:
        steps = np.arange(len(block.basis))
        trace = outcome.solution.multipliers[first_row + steps * (steps + 3) // 2].sum()
        atoms = frozenset(atom for atom in block.basis.ravel().tolist() if 0 < atom <= outcome.relaxed.problem.size)
        weights[atoms] = weights.get(atoms, 0.0) + trace
    floor = _IDLE_WEIGHT * np.mean(list(weights.values()) or [0.0])
    return [subset for subset in relaxation.subsets if weights.get(frozenset(subset), np.inf) >= floor]
