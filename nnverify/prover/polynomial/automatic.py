"""The method "auto": ever tighter relaxations, until a point meets the bound or the time is up."""

from collections.abc import Iterator

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.memory import fits_in_memory
from nnverify.pop.problem import Problem
from nnverify.pop.relaxations.base import ProgramSize, Relaxation
from nnverify.pop.relaxations.lasserre import Lasserre
from nnverify.pop.relaxations.shor import Shor
from nnverify.pop.relaxations.sublevel import Sublevel
from nnverify.pop.relaxations.term_sparse import TermSparse
from nnverify.pop.sparsity import correlative_cliques
from nnverify.prover.polynomial.relaxing import LARGEST_QUICK_SHOR
from nnverify.solvers import costs

_LARGEST_SECOND_ORDER = 8  # variables: the dense relaxation of order 2 then has 495 moments
_LARGEST_ADAPTIVE = 120  # variables: one round of subsets then takes a few seconds
_LARGEST_THIN_CLIQUE = 30
_MORE_ORDERS = 7  # past these, rounding takes more than an order adds
_QUICK_SECONDS = 2.0
_TERM_STEPS = (1, 2)


def ladder(problem: Problem, deadline: Deadline) -> Iterator[Relaxation]:
    """Yield ever tighter relaxations: the first always, and a later one only if it is likely to end in time."""
    rungs = _rungs(problem)
    yield next(rungs)
    for relaxation in rungs:
        if deadline.passed:
            return
        try:
            size = relaxation.size(problem)
        except InputError:  # too large even to be laid out
            return
        if fits_in_memory(size.bytes) and _seconds(size) < deadline.remaining:
            yield relaxation
        elif relaxation == TermSparse(getattr(relaxation, "order", None)):
            return  # the cheapest of its order


def _seconds(size: ProgramSize) -> float:
    return costs.interior_seconds(size.blocks, size.moments)


def _rungs(problem: Problem) -> Iterator[Relaxation]:
    is_bounded = np.isfinite(problem.limits).all()
    is_tiny = problem.size <= _LARGEST_SECOND_ORDER
    if problem.degree <= 2 and not (is_tiny and is_bounded):
        yield _for_quadratic(problem)
        if problem.size > _LARGEST_ADAPTIVE:
            return
    lowest = max(2, problem.least_order)
    for order in range(lowest, lowest + 1 + _MORE_ORDERS):
        whole = Lasserre(order, sparse=not is_tiny)
        if _seconds(whole.size(problem)) > _QUICK_SECONDS:
            yield from (TermSparse(order, steps) for steps in _TERM_STEPS)
        yield whole


def _for_quadratic(problem: Problem) -> Relaxation:
    if problem.size <= _LARGEST_ADAPTIVE and np.isfinite(problem.limits).all():
        return Sublevel(rule="adaptive")
    if problem.size > LARGEST_QUICK_SHOR and max(map(len, correlative_cliques(problem))) <= _LARGEST_THIN_CLIQUE:
        return Lasserre(1, sparse=True)
    return Shor()
