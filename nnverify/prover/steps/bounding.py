"""The steps that bound the open groups of a query. Each finds the pre-activation bounds first, if no step has."""

from dataclasses import replace

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.network.domain import Domain
from nnverify.pop.formulations.robustness import NamedRowEvidence, row_problem
from nnverify.proof.alpha_crown import AlphaCrownEvidence
from nnverify.proof.rows import CrownEvidence
from nnverify.prover.attacks.moves import unscaled
from nnverify.prover.polynomial.feasible import PointSearch
from nnverify.prover.polynomial.methods import Method, run_method
from nnverify.prover.query import Query
from nnverify.prover.runner import StepOutcome
from nnverify.prover.steps.attack import visit
from nnverify.solvers import costs
from nnverify.solvers.linear.slopes import alpha_crown, crown_slopes
from nnverify.solvers.reduced import ReducedNetwork

_CROWN_AT_ONCE = costs.seconds(0.5)  # of backward passes; it also bounds their memory
_DEFAULT_CROWN = costs.seconds(60)  # the most for CROWN on one input, without a time limit
_SLOW_CROWN = costs.seconds(1.5)  # past this, a method with more overhead repays it
_DENSE_GAIN = 4  # CROWN bounds for the dense layers alone seldom shrink a gap by more than this factor
_DENSE_TRIAL = costs.seconds(0.05)  # past this, they cost more than those of the convolutions would add
# A zonotope has a generator for each free input. A whole image also leaves too many neurons unstable.
_NEURONS_PER_GENERATOR, _MOST_GENERATORS = 100, 200


def affords_crown_ranges(size: costs.NetworkSize, deadline: Deadline) -> bool:
    """Return whether CROWN's pre-activation bounds are affordable.

    They can be stopped at any time, so a short limit does not rule out more than no limit does.
    """
    return costs.linear_ranges(size) < costs.OVERCOUNT * max(costs.budget(deadline, 0), _DEFAULT_CROWN)


def lacks_crown(query: Query, deadline: Deadline) -> bool:
    """Return whether CROWN's pre-activation bounds cost too much.

    That is known only after IBP, which shows how many neurons are unstable.
    """
    return bool(query.bounds.lower) and not affords_crown_ranges(query.size, deadline)


def is_large(size: costs.NetworkSize) -> bool:
    return size.neurons * costs.round_trip(size) > _SLOW_CROWN


def _takes_zonotopes(size: costs.NetworkSize, domain: Domain) -> bool:
    """Return whether zonotopes should replace CROWN: on a large network, and a box with few free inputs."""
    return (
        is_large(size)
        and domain.center is None
        and domain.free < min(size.neurons / _NEURONS_PER_GENERATOR, _MOST_GENERATORS)
    )


def require_ranges(query: Query, deadline: Deadline) -> None:
    """Find the pre-activation bounds, unless the query has some."""
    if not query.bounds.lower:
        _find_ranges(query, deadline)


def _find_ranges(query: Query, deadline: Deadline) -> None:
    size = costs.NetworkSize.of(query.layers[:-1], query.region.size)
    if _takes_zonotopes(size, query.region.outer) and not deadline.passed:
        query.ranges.by_ibp()
        query.ranges.by_zonotopes(deadline)
    else:
        query.ranges.by_crown_from(0, deadline)


def ibp(query: Query, deadline: Deadline) -> None:
    """Bound the pre-activations by IBP, and the groups by CROWN."""
    query.ranges.by_ibp()
    bound_by_crown(query, deadline)


def linear(query: Query, deadline: Deadline) -> None:
    """Bound the pre-activations and the groups by CROWN. Past the deadline, the pre-activations get only IBP."""
    _find_ranges(query, deadline)
    bound_by_crown(query, deadline)


def crown_on_dense(query: Query, deadline: Deadline) -> None:
    """Bound the dense layers and the groups by CROWN. The convolutions keep their bounds, or get IBP."""
    query.ranges.by_crown_from(0, deadline, lambda layer: not layer.is_sparse)
    bound_by_crown(query, deadline)


def dense_may_suffice(query: Query, deadline: Deadline) -> bool:
    """Return whether to try CROWN on the dense layers alone.

    In a small image network, they have few neurons, and account for most of the gap that IBP leaves.
    """
    size = query.size
    rows = sum(count for count, layer in zip(size.unstable, query.layers) if not layer.is_sparse)
    is_near = all(group.bound - group.attained < -_DENSE_GAIN * group.attained for group in query.open)
    return size.is_convolutional and is_near and rows * costs.round_trip(size) < _DENSE_TRIAL


def bound_by_crown(query: Query, deadline: Deadline) -> None:
    """Bound the open groups by CROWN, on the present pre-activation bounds.

    On a large network a few groups go at a time, until one of them fails. The others would be bounded in vain.
    """
    if not (groups := query.open) or query.has_current_crown_bounds:
        return
    count = max(1, int(_CROWN_AT_ONCE / costs.round_trip(costs.NetworkSize.of(query.layers[:-1], query.region.size))))
    for start in range(0, len(groups), count):
        batch = groups[start : start + count]
        rows = np.unique(np.concatenate([group.rows for group in batch]))
        bounds = np.full(query.layers[-1].size, np.inf)
        with np.errstate(all="ignore"):
            bounds[rows] = query.bounds.maximum(query.layers[-1][rows])
        for group in batch:
            query.take(group, bounds[group.rows].min(), CrownEvidence())
        if deadline.passed or not all(group.bound < 0 for group in batch):
            break
    query.note_crown_bounds()


def run_alpha_crown(steps: int, query: Query, deadline: Deadline) -> None:
    """Bound the open groups by so many steps of alpha-CROWN. Groups of one row share a batch."""
    require_ranges(query, deadline)
    batches = [[group] for group in query.open if len(group.rows) > 1]
    if singles := [group for group in query.open if len(group.rows) == 1]:
        batches.insert(0, singles)
    for groups in batches:
        if deadline.passed:
            return
        rows = query.layers[-1][np.concatenate([group.rows for group in groups])]
        mixtures = np.eye(len(groups)) if groups is singles else groups[0].mixture[None]
        start = crown_slopes(query.bounds, mixtures)
        network = ReducedNetwork(query.passes.with_output(rows), query.bounds, with_outputs=True)
        tuned = alpha_crown(network, query.bounds, start, steps, deadline, goal=0.0)
        for k, group in enumerate(groups):
            slopes = tuned.slopes[k : k + 1]
            group.slopes = replace(slopes, mixtures=np.ones((1, 1))) if groups is singles else slopes
            group.linear = float(tuned.values[k])
            if group.linear < 0 or k == tuned.values.argmax():
                evidence = AlphaCrownEvidence(group.slopes)
                query.take(group, evidence.bound(query.bounds, query.rows_of(group)), evidence)


def named(method: Method, solver: str, query: Query, deadline: Deadline) -> StepOutcome[Query]:
    """Bound each group by this relaxation, until one fails. The outcome has its full name."""
    require_ranges(query, deadline)
    if not (query.size.depth and query.region.outer.free):
        bound_by_crown(query, deadline)
        return StepOutcome("linear")
    name = None
    for group in query.open:
        if deadline.passed:
            break
        problem = row_problem(query.bounds, query.rows_of(group), group.mixture)
        points = PointSearch(problem)
        answer = run_method(problem, method, solver, deadline, seed=0, search=points)
        name = answer.name
        query.take(group, answer.bound, NamedRowEvidence(group.mixture, answer.evidence))
        if not answer.bound < 0:
            if len(points.point):
                visit(query, group, deadline, unscaled(query.region.outer, points.point[None]))
            break
    return StepOutcome(name)
