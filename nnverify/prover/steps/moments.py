"""The step that bounds the open groups of a query by Shor's relaxation, if its network has quadratic forms."""

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.pop.formulations.product_networks import MomentEvidence, problem_size, product_problem
from nnverify.pop.relaxations.shor import Shor
from nnverify.prover.poles import pole_notices
from nnverify.prover.polynomial.relaxing import bound_problem
from nnverify.prover.query import Group, Query

_MOST_VARIABLES, _MOST_TERMS = 120, 5000  # a solve then takes up to some seconds
_MOST_CELLS = 2**22  # of the matrices in which all neurons are substituted


def affords_moments(query: Query, deadline: Deadline) -> bool:
    """Return whether the network has quadratic activations and finite bounds, and is small enough for this step."""
    bounds = query.bounds
    if not (any(layer.activation.is_quadratic for layer in query.layers) and bounds.complete) or pole_notices(bounds):
        return False
    with np.errstate(all="ignore"):
        variables, terms = problem_size(bounds)
    cells = (variables + terms) * (query.region.size + sum(layer.size for layer in query.layers))
    return 0 < variables <= _MOST_VARIABLES and terms <= _MOST_TERMS and cells <= _MOST_CELLS


def moment_bound(query: Query, group: Group, deadline: Deadline) -> tuple[float, MomentEvidence]:
    with np.errstate(all="ignore"):
        outcome = bound_problem(product_problem(query.bounds, query.rows_of(group)), Shor(), "interior", deadline)
    return outcome.bound, MomentEvidence(outcome.evidence)


def moments(query: Query, deadline: Deadline) -> None:
    for group in query.open:
        if not deadline.passed and (found := moment_bound(query, group, deadline))[0] < 0:
            query.take(group, *found)
