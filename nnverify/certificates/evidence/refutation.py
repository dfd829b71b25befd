"""The claim that no input of a region makes all of a group of outputs non-negative."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.evidence.conic import Evidence, proved_maximum
from nnverify.proof.condense import ReluSystem
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.multipliers.relu_program import ReluMultipliers
from nnverify.proof.multipliers.relu_quadratic import relu_bound
from nnverify.proof.trees import Slopes, leaves, mixed, slope_bounds


def mixture_system(bounds: NeuronBounds, rows: Affine, mixture: Array) -> ReluSystem:
    return ReluSystem.of(bounds, mixed(rows, np.reshape(mixture, (1, rows.size))))


def proved_limit(bounds: NeuronBounds, rows: Affine, evidence: Evidence) -> float:
    """An upper bound on a sum of the rows with weights that are not negative. If it is negative, the claim holds.

    For a single row with weight 1, it bounds that row.
    """
    kind = evidence["kind"]
    if kind == "linear":
        return float(bounds.maximum(rows).min())
    if kind == "slopes":
        return float(slope_bounds(bounds, rows, Slopes(evidence["mixtures"], evidence["below"], evidence["extra"]))[0])
    if kind == "tree":
        return _over_leaves(bounds, rows, evidence)
    system = mixture_system(bounds, rows, evidence["mixture"])
    if kind == "relaxation":
        return relu_bound(system, 0, ReluMultipliers.unpacked(evidence["multipliers"], len(system.lower)))
    from nnverify.formulations.robustness import robustness_problem

    return proved_maximum(robustness_problem(system), evidence)


def _over_leaves(root: NeuronBounds, rows: Affine, tree: Evidence) -> float:
    """A leaf has either an item of the slopes or its own multipliers."""
    items = np.full(len(tree["axes"]), -1)
    items[tree["leaves"]] = np.arange(len(tree["leaves"]))
    slopes, relaxed = Slopes(tree["mixtures"], tree["below"], tree["extra"]), dict(tree["relaxations"])
    highest = -np.inf
    for numbers, nodes in leaves(root, tree["axes"], tree["positions"], tree["first_children"], bool(tree["tighten"])):
        linear = items[numbers] >= 0
        found: Sequence[float] = (
            slope_bounds(nodes[linear], rows, slopes[items[numbers[linear]]]).tolist() if linear.any() else []
        )
        for k in np.flatnonzero(~linear):
            if numbers[k] not in relaxed:
                raise ValueError(f"leaf {numbers[k]} of its tree has no proof")
            found = [*found, proved_limit(nodes[k], rows, relaxed[numbers[k]] | {"kind": "relaxation"})]
        highest = max(highest, *found)
    return highest
