"""Refute many cases with very few free inputs by input splitting: halve the widest side until CROWN refutes a part.

The rule needs no evidence, so a check only follows it again.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from nnverify.arrays import Array
from nnverify.network.nodes.lined import is_fixed
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.fixed_parts import ibp_bounds, without_fixed_parts
from nnverify.proof.zonotope import narrow_by_forms
from nnverify.spec.batches import boxes_of, highest_of
from nnverify.spec.cases import Case, Question

_ROOT_ENTRIES, _PART_ENTRIES = 2**21, 2**19  # of all neurons of the nodes that are bounded together
_FEWEST_ALIKE = 16  # fewer do not repay a network of their own
SEARCHED_PARTS = 1024  # of one case
_CHECKED_PARTS = 4 * SEARCHED_PARTS  # another machine may round differently


def alike_batches(question: Question, numbers: Sequence[int] | Array) -> list[Array]:
    """Split these cases into batches. Those of a batch have the same free inputs, and so the same constant neurons."""
    boxes, alike = boxes_of(question, [question.cases[k] for k in numbers]), defaultdict(list)
    for number, mask in zip(numbers, is_fixed(boxes.lower, boxes.upper)):
        alike[mask.tobytes()].append(number)
    most = max(1, _ROOT_ENTRIES // sum(layer.size for layer in question.network_layers))
    rare = [number for members in alike.values() if len(members) < _FEWEST_ALIKE for number in members]
    groups = [members for members in alike.values() if len(members) >= _FEWEST_ALIKE] + ([rare] if rare else [])
    return [batch for members in groups for batch in np.array_split(members, -(-len(members) // most))]


def halved_bounds(
    question: Question,
    cases: Sequence[Case],
    most_parts: int = _CHECKED_PARTS,
    should_stop: Callable[[], bool] = lambda: False,
) -> Array:
    """Bound each case by input splitting. A bound is negative only if all of the case's groups are refuted."""
    if question.arithmetic.is_exact:
        raise ValueError("halved boxes have no exact check")
    layers = [*question.network_layers[:-1], question.affine([row for case in cases for row in case.rows])]
    roots = without_fixed_parts(ibp_bounds(layers, boxes_of(question, cases)))
    roots.arithmetic = question.arithmetic
    ends = np.cumsum([0, *(len(case.rows) for case in cases)])
    step = max(1, _PART_ENTRIES // sum(layer.size for layer in roots.layers) // 2)
    highest, parts = np.full(len(cases), -np.inf), np.ones(len(cases), int)
    pending = [(np.arange(len(cases)), roots)]
    while pending:
        if should_stop():
            return np.full(len(cases), np.inf)
        owners, nodes = pending.pop()
        narrow_by_forms(nodes, is_quick=True)
        rows = roots.layers[-1][np.concatenate([np.arange(ends[owner], ends[owner + 1]) for owner in owners])]
        limits = nodes.maximum(rows, owner=np.arange(len(owners)).repeat(np.diff(ends)[owners]))
        found = highest_of([cases[owner] for owner in owners.tolist()], limits)
        np.add.at(parts, owners[~(found < 0)], 1)
        is_cut = ~(found < 0) & (parts[owners] <= most_parts)
        np.maximum.at(highest, owners[~is_cut], np.where(found < 0, found, np.inf)[~is_cut])
        for start in range(0, np.count_nonzero(is_cut), step):
            chosen = np.flatnonzero(is_cut)[start : start + step]
            pending.append((owners[chosen].repeat(2), _halves(nodes[chosen])))
    return highest


def _halves(parents: NeuronBounds) -> NeuronBounds:
    nodes = parents[np.arange(len(parents.domain.lower)).repeat(2)]
    lower, upper = nodes.domain.lower, nodes.domain.upper
    firsts, sides = np.arange(0, len(lower), 2), (upper - lower)[::2].argmax(axis=1)
    middles = np.clip(lower[firsts, sides] / 2 + upper[firsts, sides] / 2, lower[firsts, sides], upper[firsts, sides])
    upper[firsts, sides] = lower[firsts + 1, sides] = middles
    return nodes
