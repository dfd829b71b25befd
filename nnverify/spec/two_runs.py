"""Recognise the properties that compare two runs, and prove them where the runs are one function."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import Rejected
from nnverify.network.final import Operator, outputs_of
from nnverify.network.graph import Network
from nnverify.network.layers import Layers, non_lipschitz_names
from nnverify.network.weights.patches import Patch
from nnverify.proof.crown import NeuronBounds
from nnverify.readers.models.digests import function_hash
from nnverify.readers.properties.vnnlib import Comparison, Formula
from nnverify.spec.assertions import Assertions, joined, shape_of
from nnverify.spec.boxes import region_of

_RANKING: tuple[Operator, ...] = ("Softmax", "LogSoftmax")


def _above(high: int | None, low: int | None, gap: Fraction = Fraction(0), strict: bool = True) -> Hashable:
    """Return the shape of: output `high` exceeds output `low` by `gap`. None stands for zero."""
    terms = {("Y", k): Fraction(sign) for k, sign in ((high, 1), (low, -1)) if k is not None}
    return shape_of(Comparison(terms, -gap, strict))


def apart(formula: Formula, count: int) -> tuple[list[int], Fraction] | None:
    """Return the outputs and the tolerance, if the formula says that one of these outputs differs by more than that."""
    comparisons = list(formula.comparisons())
    outputs = sorted({k % count for comparison in comparisons for _, k in comparison.terms})
    gap = -comparisons[0].constant if comparisons else Fraction(0)
    sides = (_above(*pair, gap) for k in outputs for pair in ((k, count + k), (count + k, k)))
    return (outputs, gap) if outputs and gap >= 0 and shape_of(formula) == joined(False, sides) else None


def changes_class(formula: Formula, count: int) -> bool:
    """Return whether the formula says that the first of the largest outputs is another one in the second run."""
    if count < 2 or formula.disjuncts != count * (count - 1):
        return False
    ways = []
    for k in range(count):
        others = [j for j in range(count) if j != k]
        loses = joined(False, (_above(count + j, count + k, strict=j > k) for j in others))
        ways.append(joined(True, [*(_above(k, j, strict=j < k) for j in others), loses]))
    return shape_of(formula) == joined(False, ways)


def changes_side(formula: Formula, count: int) -> bool:
    """Return whether the formula says that some output is above 1/2 in only one of the runs."""
    half = Fraction(1, 2)
    pairs = (pair for k in range(count) for pair in ((k, count + k), (count + k, k)))
    ways = (joined(True, [_above(on, None, half), _above(None, off, -half, strict=False)]) for on, off in pairs)
    return shape_of(formula) == joined(False, ways)


def are_one_function(
    first: Network, second: Network, differing: Sequence[int], one_hot: Sequence[Sequence[int]], of_classes: bool
) -> bool:
    """Return whether two models give the same outputs, or only the same classes, wherever they are defined.

    Their inputs may differ in the `differing` columns, but each group of `one_hot` columns has the sum 1 in both.
    Two files hold the same model if their layers are the same, and no weight of them has been rounded.
    """
    has_same_hash = first.sha256 and (first.sha256, first.input_shape) == (second.sha256, second.input_shape)
    if not (first is second or has_same_hash):
        parts = (whole for layer in first.layers for whole in (*layer.weights.values(), layer.bias))
        is_exact = all(whole.is_folded and (whole.rad is None or not abs(whole.rad).sum()) for whole in parts)
        hashes = (function_hash(_without_softmax(network) if of_classes else network) for network in (first, second))
        if not is_exact or len(set(hashes)) > 1:
            return False
    is_changed, is_grouped = np.isin(np.arange(first.input_size), differing), np.zeros(first.input_size, bool)
    for group in map(list, one_hot):
        if not is_grouped[group].any() and _weigh_alike(first.layers, group, first.input_size):
            is_grouped[group] = True
    return not _reach_outputs(first.layers, is_changed & ~is_grouped)


def _without_softmax(network: Network) -> Network:
    """Drop a final Softmax over all scores, since it keeps their order."""
    scores = np.arange(network.output_size)
    is_ranked = network.final and any(
        network.final.outputs == tuple(outputs_of(kind, scores, [0])) for kind in _RANKING
    )
    return replace(network, final=None) if is_ranked else network


def _weigh_alike(layers: Layers, columns: list[int], size: int) -> bool:
    """Return whether these inputs have exactly the same weights, so that only their sum matters."""
    units = (np.array(columns)[:, None] == np.arange(size)).astype(float)
    for weight in (layer.weights[0] for layer in layers if 0 in layer.weights):
        if not weight.is_folded or ((radii := weight.radii()) is not None and radii.forward(units).any()):
            return False
        if np.ptp(weight.forward(units), axis=0).any():
            return False
    return True


def _reach_outputs(layers: Layers, inputs: Array) -> bool:
    """Return whether a path of weights that may not be zero leads from these inputs to an output."""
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


def _one_hot_groups(assertions: Assertions, size: int) -> list[list[int]]:
    """Return the groups of a run's inputs that are asserted to have the sum 1, in both runs."""
    shapes = set(map(shape_of, assertions.rest))

    def adds_up(columns: list[int], sign: int) -> bool:
        return shape_of(Comparison({("X", k): Fraction(sign) for k in columns}, Fraction(-sign), False)) in shapes

    groups = {tuple(sorted(k for _, k in part.terms)) for part in assertions.rest if isinstance(part, Comparison)}
    return [
        list(group)
        for group in sorted(groups)
        if group and all(adds_up([start + k for k in group], sign) for start in (0, size) for sign in (-1, 1))
    ]


def require_one_function(assertions: Assertions, runs: Sequence[Network]) -> None:
    """Prove that no input satisfies a property, since it needs outputs or classes to differ that are always equal."""
    failure, count = assertions.rest[-1], runs[0]._real_output_size if runs else 0
    if len(runs) != 2 or not (apart(failure, count) or changes_class(failure, count)):
        raise Rejected("its property does not compare the outputs of two runs")
    size, of_classes = runs[0].input_size, not apart(failure, count)
    differing = [k for k in range(size) if (k, size + k) not in assertions.equal]
    if not are_one_function(runs[0], runs[1], differing, _one_hot_groups(assertions, size), of_classes):
        raise Rejected("its two runs are not the same function")
    for start in (0, size) if non_lipschitz_names(runs[0].layers) else ():
        box = {(k, sign): assertions.box[start + k, sign] for k in range(size) for sign in (-1, 1)}
        bounds = NeuronBounds.of(runs[0].layers, region_of(box).outer)
        ranges: Iterable = zip(bounds.layers, bounds.lower, bounds.upper)
        if not all(np.isfinite(layer.activation.values(*ends)).all() for layer, *ends in ranges):
            raise Rejected("the model may be undefined on its region")
