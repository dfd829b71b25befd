"""Bound the global Lipschitz constants of a classifier's margins. They certify some inputs with no further work."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.claims.robustness import class_count
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.layers import non_lipschitz_names
from nnverify.network.norms import Norm, Norms
from nnverify.progress import Progress
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.prover.lipschitz import lipsdp
from nnverify.prover.settings import Settings
from nnverify.questions.lipschitz.analysis import LipschitzRun
from nnverify.questions.lipschitz.question import Question
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.pools import one_pool
from nnverify.spec.targets import Target, target_rows

_CHEAP = "the margins' semidefinite constants did not fit the time or the memory, so cheaper ones are used"
_SAMPLED_MARGINS = 3
_SAMPLING_SWEEPS = 8
_MOST_CLASSES = 30  # the margins grow with the square of this
_NEGLIGIBLE = costs.seconds(0.1)


def _may_pay(margins: float, inputs: float, size: costs.NetworkSize) -> bool:
    """Return whether bounding all margins costs less than deciding this many inputs one by one."""
    return margins < inputs * (costs.linear_ranges(size) + costs.cut_bound(size)) or (
        inputs > 0 and margins < _NEGLIGIBLE
    )


def margins_pay(
    network: Network, norm: Norm, least_margins: Array, radii: tuple[float, ...], deadline: Deadline
) -> bool:
    """Return whether the margins' Lipschitz constants are likely to save more than they cost.

    `least_margins` has the label's least margin at each open input. A few sweeps estimate the constants of a few
    margins from below. That shows how many inputs they could decide.
    """
    if norm == "1":  # LipSDP would take one relaxation for each input of each margin
        return False
    if class_count(network) > _MOST_CLASSES or not len(least_margins) or non_lipschitz_names(network.layers):
        return False
    pairs: list[Target] = list(itertools.combinations(range(network.output_size), 2)) or [(0,)]
    layers = network.observed(target_rows(pairs[:_SAMPLED_MARGINS], network.output_size))
    sample = LipschitzProblem(layers, network.input_size, Norms(norm))
    size = costs.NetworkSize.of(layers[:-1], network.input_size)
    work = lipsdp.total_work(sample, len(pairs), deadline)
    if work > costs.budget(deadline, np.inf) or not _may_pay(work, len(least_margins), size):
        return False
    with np.errstate(all="ignore"), one_pool():
        sweeps = lipsdp.new_sweeps(sample, Passes(layers, network.input_size), seed=0)
        sweeps.run(_SAMPLING_SWEEPS, deadline)
        decided = np.mean([np.count_nonzero(least_margins > radius * sweeps.estimates().mean()) for radius in radii])
    return _may_pay(work, float(decided), size)


def bounded_margins(
    network: Network, norm: Norm, labels: Array, deadline: Deadline, progress: Progress
) -> tuple[LipschitzStatement, list[str]]:
    """Bound the margins' Lipschitz constants. Return the statement, with a notice if it is weaker than it could be.

    With many classes, only the margins of the `labels` are bounded.
    """
    margin: Any = "all" if network.output_size > 1 else None
    if network.output_size > _MOST_CLASSES:
        pairs = itertools.product(set(labels.tolist()), range(network.output_size))
        margin = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
    question = Question(norm=norm, margin=margin, after_final=False)
    run = LipschitzRun(network, question, Settings(progress=progress, witness=False), deadline)
    run.work()
    certificate = run.result().certificate
    groups = tuple(replace(group, witnesses=()) for group in certificate.claim.groups)
    statement = LipschitzStatement(replace(certificate.claim, groups=groups), certificate.proof)
    return statement, [_CHEAP] if run.fallbacks else []
