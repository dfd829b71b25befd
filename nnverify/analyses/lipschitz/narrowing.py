"""Narrow a Lipschitz interval by branching on phases or inputs, steepest node first.

A node whose phases no input of the region has is discarded, by a linear programme. On networks that are too
large for that to pay, each cut instead fixes the phases that it implies.
"""

import heapq
from collections.abc import Callable

import numpy as np

from nnverify.analyses.lipschitz.free_patterns import gate_evidence, new_sweeps
from nnverify.analyses.lipschitz.implications import Implications
from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.proof.trees import LEAF
from nnverify.resources import Deadline
from nnverify.search.branching.leaves import solve_leaf
from nnverify.search.steep_inputs import SteepSearch

CLOSED = 1e-4  # the relative gap at which a search ends
FEW_INPUTS = 6
_FEW_NEURONS = 40
_MEMORY = 2**29


def narrow(
    claim: Steepness,
    bound: float,
    evidence: Evidence,
    search: SteepSearch,
    target: int,
    deadline: Deadline,
    report: Callable[[float], None],
    most_nodes: float,
    implications: Implications | None = None,
) -> tuple[float, Evidence]:
    """`claim` has one target, which is `target` of the search."""
    nodes: list[list] = [[LEAF, 0.0, 0, evidence]]
    queue = [(-bound, 0, claim, _bounded(claim, deadline)[2])]
    settled, room = 0.0, _MEMORY // (3000 + 40 * (claim.inputs + sum(layer.size for layer in claim.layers)))
    room //= 1 if implications is None else 4
    while (
        queue
        and -queue[0][0] > max(settled, search.slopes[target] * (1 + CLOSED))
        and not deadline.passed
        and len(nodes) < min(room, most_nodes)
    ):
        negated, number, node, stakes = heapq.heappop(queue)
        doubts = (1.5 * stakes[0] - np.abs(stakes[1])) / 2 + (implications.promise(*stakes) if implications else 0)
        if (cut := _cut(node, doubts)) is None:
            settled = max(settled, -negated)
            continue
        nodes[number][:3] = *cut, len(nodes)
        for part in node.parts(*cut):
            step = implications and implications.step(part, *stakes, deadline)
            part = part.implied(step) if step else part
            own, proof, own_stakes = _bounded(part, deadline)
            explore = implications is None or (deadline.is_set and part.phases.count <= _FEW_NEURONS)
            if explore and min(own, -negated) > search.slopes[target] * (1 + CLOSED):
                empty = _explored(part, search, target, deadline)
                own, proof = (own, proof) if empty is None else (0.0, empty)
            heapq.heappush(queue, (-min(own, -negated), len(nodes), part, own_stakes))
            nodes.append([LEAF, 0.0, 0, proof if own < -negated else None, *([step] if step else [])])
        report(max(settled, -queue[0][0]))
    return max([settled, *(-entry[0] for entry in queue[:1])]), {"kind": "tree", "nodes": nodes}


def _bounded(node: Steepness, deadline: Deadline) -> tuple[float, Evidence, tuple[Array, Array]]:
    with np.errstate(all="ignore"):
        sweeps = new_sweeps(node, 0)
        sweeps.run(min(20 * len(node.layers), 4 + 3 * node.phases.count), deadline, momentum=0.6)
        evidence = gate_evidence(sweeps, 0)
        return np.inf if deadline.passed else float(node.proved(evidence)[0]), evidence, sweeps.stakes()


def _cut(node: Steepness, doubts: Array) -> tuple[int, float] | None:
    if node.bounds is not None and node.bounds.domain.center is None and not node.fixed:
        lower, upper = node.bounds.domain.lower, node.bounds.domain.upper
        if 0 < np.count_nonzero(upper > lower) <= FEW_INPUTS and node.phases.count > 4 * FEW_INPUTS:
            first = node.layers[0].weights.get(0)
            axis = int(np.argmax((upper - lower) * (1 if first is None else np.abs(first.mid).sum(axis=0) + 1e-300)))
            if lower[axis] < (middle := lower[axis] / 2 + upper[axis] / 2) < upper[axis]:
                return axis, float(middle)
    unstable = np.concatenate([np.zeros(0, bool), *node.phases.unstable])
    return (
        (node.inputs + int(np.argmax(np.where(unstable, np.nan_to_num(doubts), -1))), 0.0) if unstable.any() else None
    )


def _explored(node: Steepness, search: SteepSearch, target: int, deadline: Deadline) -> Evidence | None:
    """Offer a point of the node as a witness, or return the evidence that it has none."""
    if node.bounds is None:
        if not node.phases.count:
            search.realise(node.phases.active[0][None], np.array([target]))
        return None
    point = node.bounds.domain.enclosure()[0]
    if node.fixed and (leaf := solve_leaf(node.bounds, node.sign_rows(), deadline)) is not None:
        evidence = {"kind": "empty", **vars(leaf[0])}
        if node.proved(evidence)[0] == 0:
            return evidence
        point = leaf[1]
    search.offer(point[None], np.array([target]))
    return None
