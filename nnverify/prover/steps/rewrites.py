"""The steps that go on with an equivalent network: a smaller one, or one whose neurons are paired."""

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.network.layers import non_lipschitz_names
from nnverify.proof.pairing import Pairing
from nnverify.proof.zonotope import Reduction, reduced
from nnverify.prover.bab.splits import cuts_inputs
from nnverify.prover.pairing import paired_neurons
from nnverify.prover.query import Query
from nnverify.prover.runner import PlanStep, StepOutcome, run_plan
from nnverify.prover.steps import bounding
from nnverify.prover.steps.bounding import is_large
from nnverify.prover.threads import each_on_threads

_PLAIN_SEARCH_TIME = 0.3  # of the time left


def reduce(query: Query, deadline: Deadline) -> StepOutcome[Query]:
    """Go on with an equivalent network of only the unstable neurons, and bound it by CROWN."""
    with np.errstate(all="ignore"):
        smaller = query.rewritten(Reduction(), reduced(query.bounds, each_on_threads))
    bounding.linear(smaller, deadline)
    return StepOutcome(successor=smaller)


def shrinks_by_reduction(query: Query, deadline: Deadline) -> bool:
    """Return whether the dense matrices of the unstable neurons alone are smaller than the network.

    That pays only for a search that halves the box, and so bounds the network anew at each node.
    """
    size = query.size
    count = sum(size.unstable)
    is_smaller = count * (size.inputs + count / 2) < size.weights
    return cuts_inputs(query.region.outer) and is_large(size) and is_smaller and not non_lipschitz_names(query.layers)


def pair_neurons(
    bounds: list[PlanStep[Query]], search: PlanStep[Query], query: Query, deadline: Deadline
) -> StepOutcome[Query]:
    """Try the network as rewritten with paired neurons, and go on with it only if that decides the query.

    Its bounds are far tighter, but it has more neurons to split. So the network itself gets the first search.
    """
    if not (pairs := paired_neurons(query.bounds, query.passes, query.region, query.random)):
        return StepOutcome()
    pairing = Pairing(tuple(pairs))
    paired = query.rewritten(pairing, pairing.applied(query.bounds))
    paired.title = f"{query.title}, paired"
    run_plan(bounds, paired, deadline)
    if paired.open:
        search.run(query, deadline.share(_PLAIN_SEARCH_TIME))
    if paired.open and query.open:
        search.run(paired, deadline)
    return StepOutcome(successor=paired if query.open and not paired.open else None)
