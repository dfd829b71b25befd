"""Decide the sign of the outputs of a ReLU system by Shor's relaxation, with whichever solver suits it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.condense import ReluSystem
from nnverify.proof.multipliers.relu_program import ReluMultipliers, ReluProgram, ReluSolution
from nnverify.proof.multipliers.relu_quadratic import relu_bound
from nnverify.resources import Deadline
from nnverify.solvers.sweeps.relu_barrier import solve_barrier
from nnverify.solvers.sweeps.relu_shallow import ShallowSolver

_ROUNDS = (12, 12, 24, 50, 100)


@dataclass(frozen=True)
class RowResult:
    """`bound` is proved by the packed `multipliers`, or infinite; the rest is as in `ReluSolution`."""

    bound: float
    estimate: float
    multipliers: Array
    mean: Array
    gaps: Array


def is_affordable(inputs: int, counts: list[int], seconds: float) -> bool:
    """Whether one row is likely to take less than this, for these numbers of unstable neurons per layer."""
    count, shallow = sum(counts), sum(map(bool, counts)) == 1
    return (
        count * count * (inputs + count) * (3 if shallow else 200) < 2e10 * seconds and count * (inputs + count) < 3e7
    )


def negative_rows(
    system: ReluSystem, deadline: Deadline, prove: bool = True, start: ReluMultipliers | None = None
) -> Iterator[tuple[int, RowResult]]:
    """Work on each row until it is shown negative or plainly cannot be. Rows come as they finish."""
    if not (system.inputs and len(system.lower) and len(system.outputs.slack)):
        return
    program = ReluProgram(system.inputs, system.ball, system.neurons.matrix, system.lower, system.upper, system.counts)

    def result(row: int, solution: ReluSolution, proved: bool) -> RowResult:
        packed = solution.multipliers.packed()
        if 1e-20 < np.abs(packed).max() < 1e20 and np.abs(system.outputs.matrix[row]).sum() < 1e4 * abs(
            solution.estimate
        ):
            packed = packed.astype(np.float32)  # halves a certificate
        bound = relu_bound(system, row, ReluMultipliers.unpacked(packed, len(system.lower))) if proved else np.inf
        return RowResult(bound, solution.estimate, packed, solution.mean, solution.gaps)

    if not program.is_shallow:
        for row, objective in enumerate(system.outputs.matrix):
            yield row, result(row, solve_barrier(program, objective, deadline, start=start), prove)
        return
    with np.errstate(all="ignore"):
        solver, rows = ShallowSolver(program, system.outputs.matrix), np.arange(len(system.outputs.slack))
    before = np.full(len(rows), np.inf)
    for steps in _ROUNDS[not prove :]:
        with np.errstate(all="ignore"):
            solver.advance(steps, deadline)
        estimates, last = solver.estimates(), steps == _ROUNDS[-1] or deadline.passed
        settled, going = np.abs(before - estimates) * 5 < np.abs(estimates), np.ones(len(rows), bool)
        for k, row in enumerate(rows.tolist()):
            if (estimates[k] < 0 and prove) or settled[k] or last:
                spare = np.clip(-0.8 * estimates[k], 1e-6 * solver.scale[k], 0.02 * solver.scale[k])
                found = result(row, solver.solution(k, spare), prove and (estimates[k] < 0 or last or settled[k]))
                if found.bound < 0 or last or (settled[k] and (estimates[k] >= 0 or not prove)):
                    going[k] = False
                    yield row, found
        rows, before = rows[going], estimates[going]
        solver.keep(going)
        if not len(rows):
            return
