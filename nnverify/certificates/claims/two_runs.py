"""Recognise the properties that compare two runs, and prove them where the runs are one function."""

from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction

import numpy as np

from nnverify.certificates.claims.assertions import Assertions, joined, shape_of
from nnverify.certificates.claims.boxes import region_of
from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.network.layers import Layers, steep_names
from nnverify.network.weights.patches import Patch
from nnverify.proof.linear import NeuronBounds
from nnverify.readers.models.digests import function_hash
from nnverify.readers.properties.vnnlib import Comparison, Formula


def _above(high: int | None, low: int | None, gap: Fraction = Fraction(0), strict: bool = True) -> Hashable:
    """The shape of: output `high` exceeds output `low` by `gap`. None stands for zero."""
    terms = {("Y", k): Fraction(sign) for k, sign in ((high, 1), (low, -1)) if k is not None}
    return shape_of(Comparison(terms, -gap, strict))


def apart(formula: Formula, count: int) -> tuple[list[int], Fraction] | None:
    """The outputs and the tolerance, if the formula says that one of these outputs differs by more than that."""
    comparisons = list(formula.comparisons())
    outputs = sorted({k % count for comparison in comparisons for _, k in comparison.terms})
    gap = -comparisons[0].constant if comparisons else Fraction(0)
    sides = (_above(*pair, gap) for k in outputs for pair in ((k, count + k), (count + k, k)))
    return (outputs, gap) if outputs and gap >= 0 and shape_of(formula) == joined(False, sides) else None


def changes_class(formula: Formula, count: int) -> bool:
    """Whether the formula says that the first of the largest outputs is another one in the second run."""
    if count < 2 or formula.disjuncts != count * (count - 1):
        return False
    ways = []
    for k in range(count):
        others = [j for j in range(count) if j != k]
        loses = joined(False, (_above(count + j, count + k, strict=j > k) for j in others))
        ways.append(joined(True, [*(_above(k, j, strict=j < k) for j in others), loses]))
    return shape_of(formula) == joined(False, ways)


def changes_side(formula: Formula, count: int) -> bool:
    """Whether the formula says that some output is above 1/2 in only one of the runs."""
    half = Fraction(1, 2)
    pairs = (pair for k in range(count) for pair in ((k, count + k), (count + k, k)))
    ways = (joined(True, [_above(on, None, half), _above(None, off, -half, strict=False)]) for on, off in pairs)
    return shape_of(formula) == joined(False, ways)


def are_one_function(first: Network, second: Network, differing: Sequence[int]) -> bool:
    """Whether two models give the same outputs on all inputs that differ only in these columns, where they are defined.

    Two files hold the same model if their layers are the same, and no weight of them has been rounded.
    """
    has_same_hash = first.sha256 and (first.sha256, first.input_shape) == (second.sha256, second.input_shape)
    if not (first is second or has_same_hash):
        parts = (whole for layer in first.layers for whole in (*layer.weights.values(), layer.bias))
        is_exact = all(whole.is_folded and whole.rad is None for whole in parts)
        if not is_exact or function_hash(first) != function_hash(second):
            return False
    return not _reach_outputs(first.layers, np.isin(np.arange(first.input_size), differing))


def _reach_outputs(layers: Layers, inputs: np.ndarray) -> bool:
    """Whether a path of weights that may not be zero leads from these inputs to an output."""
    reached = [inputs]
    for layer in layers:
        mask = np.zeros(layer.size, bool)
        for source, sizes in layer.sizes.items():
            is_folded = layer.weights[source].is_folded  # otherwise a product of its parts might underflow
            mask |= sizes.forward(reached[source].astype(float)) != 0 if is_folded else reached[source].any()
        if mask.any():  # a product reads its neighbour too
            neurons = np.flatnonzero(mask)
            mask[layer.activation.completed(Patch(neurons, np.zeros((1, len(neurons))))).entries] = True
        reached.append(mask)
    return bool(reached[-1].any())


def require_one_function(assertions: Assertions, runs: Sequence[Network]) -> None:
    """Prove that no input satisfies a property, since it needs two outputs to differ that are always equal."""
    if len(runs) != 2 or not any(apart(formula, runs[0]._real_output_size) for formula in assertions.rest):
        raise Rejected("its property does not compare the outputs of two runs")
    size = runs[0].input_size
    if not are_one_function(runs[0], runs[1], [k for k in range(size) if (k, size + k) not in assertions.equal]):
        raise Rejected("its two runs are not the same function")
    for start in (0, size) if steep_names(runs[0].layers) else ():
        box = {(k, sign): assertions.box[start + k, sign] for k in range(size) for sign in (-1, 1)}
        bounds = NeuronBounds.of(runs[0].layers, region_of(box).outer)
        ranges: Iterable = zip(bounds.layers, bounds.lower, bounds.upper)
        if not all(np.isfinite(layer.activation.values(*ends)).all() for layer, *ends in ranges):
            raise Rejected("the model may be undefined on its region")
