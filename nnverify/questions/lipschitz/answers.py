"""Answer a Lipschitz question on one region, and set the slopes on a data set beside the answer."""

from dataclasses import replace

import numpy as np

from nnverify.arrays import Array
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.prover.settings import Settings
from nnverify.questions.lipschitz.analysis import LipschitzRun
from nnverify.questions.lipschitz.lower_constant import lower_constant
from nnverify.questions.lipschitz.question import Question
from nnverify.questions.lipschitz.result import LipschitzResult
from nnverify.questions.lipschitz.targets import chosen_groups
from nnverify.readers.data.inputs import Inputs
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.spec.simplification import simplified
from nnverify.spec.targets import target_rows

_ROWS_AT_ONCE = 256


def answer(
    network: Network, question: Question, settings: Settings, deadline: Deadline, starts: Array | None = None
) -> LipschitzResult:
    """Return the bounds on one region. `starts` are inputs that are tried as witnesses."""
    if question.constant == "lower":
        return lower_constant(network, question, settings, deadline)
    run = deadline.awaited(lambda: LipschitzRun(network, question, settings, deadline, starts=starts))
    run.work()
    return run.result()


def slopes_on_data(network: Network, question: Question, inputs: Inputs, deadline: Deadline) -> Array:
    """Estimate each target's slope at each input, in the shape (row, target). The deadline may leave later rows out."""
    network = simplified(with_final_inside(network) if question.is_after_final(network) else network)
    network = network if question.shift is None else question.shift.applied(network)
    groups = chosen_groups(network.name, network.output_size, question.output, question.margin, question.joint)
    searches = [
        GradientSearch(network, target_rows(group.targets, network.output_size), None, question.norms(group.joint), 0)
        for group in groups
    ]
    found = list[Array]()
    for start in range(0, len(inputs), _ROWS_AT_ONCE):
        slopes = [search.slopes_at(inputs[start : start + _ROWS_AT_ONCE]) for search in searches]
        found.append(np.hstack([part.max(1, keepdims=True) if g.joint else part for g, part in zip(groups, slopes)]))
        if deadline.passed:
            break
    return np.vstack(found)


def with_data_slopes(result: LipschitzResult, slopes: Array, rows: int) -> LipschitzResult:
    """Return the result with the median and the largest slope of each target on a data set of so many rows."""
    bounds = tuple(
        replace(bound, median_on_data=float(np.median(column)), largest_on_data=float(column.max()))
        for bound, column in zip(result.bounds, slopes.T, strict=True)
    )
    notices = (
        [f"the time limit left only {len(slopes):,} rows for the slopes on the data"] if len(slopes) < rows else []
    )
    return replace(result, bounds=bounds, notices=(*result.notices, *notices))
