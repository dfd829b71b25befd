"""Find the neurons that move together on a region, as those of two copies of a network do."""

from collections.abc import Iterator

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, row_dots
from nnverify.network.layers import Layers
from nnverify.network.regions import Region
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.pairing import Pairs
from nnverify.prover.attacks.moves import random_points
from nnverify.solvers.passes import Passes

_SAMPLES = 128
_LIKENESS = 0.55  # the median correlation of two copies; it is 0.7 if one's inputs add as much again at random
_ORDERED_LIKENESS = 0.1  # if each neuron stays on one side of its partner, as in a monotone network
_CLOSE_LIKENESS = 0.98  # of a neuron and its partner, where their order says nothing
_BIAS_DISTANCE = 0.7  # relative to their spread; unrelated biases are twice as far apart
_MOST_MATCHED = 2**22  # pairs that are all compared


def paired_neurons(bounds: NeuronBounds, passes: Passes, region: Region, random: np.random.Generator) -> list[Pairs]:
    """Two stable neurons are left out, since linear bounds are exact on them; but not if their order is fixed."""
    values = [z.astype(float).T for z in passes.forward(random_points(region, _SAMPLES, random))[:-1]]
    centred = [z - z.mean(axis=1, keepdims=True) for z in values]
    shapes = [z / (np.linalg.norm(z, axis=1, keepdims=True) + NEAR_ZERO) for z in centred]
    depths = _depths(bounds.layers)
    unstable = bounds.phases().unstable
    found = []
    reached = 0  # copies are alike from their first layer on
    for k in range(len(values)):
        if depths[k] > reached + 1 or bounds.layers[k].is_linear:
            continue
        for j, neurons, partners in _candidates(k, depths, shapes, values[k], bounds.layers):
            likeness = (shapes[k][neurons] * shapes[j][partners]).sum(axis=1)[shapes[k][neurons].any(axis=1)]
            differences = values[k][neurons] - values[j][partners]
            is_ordered = np.all(differences >= 0, axis=1) | np.all(differences <= 0, axis=1)
            if len(likeness) and np.median(likeness) > (_ORDERED_LIKENESS if is_ordered.all() else _LIKENESS):
                is_live = (bounds.upper[k][neurons] >= 0) | (bounds.upper[j][partners] >= 0)
                is_useful = is_live & (unstable[k][neurons] | unstable[j][partners] | is_ordered)
                if is_useful.any():
                    found.append(Pairs(k, neurons[is_useful], j, partners[is_useful]))
                reached = max(reached, depths[k])
                break
    return found


def _depths(layers: Layers) -> list[int]:
    """Of each hidden layer."""
    of_sources = [0]
    for layer in layers[:-1]:
        before = max((of_sources[source] for source in layer.weights), default=0)
        of_sources.append(before if layer.is_linear else before + 1)
    return of_sources[1:]


def _candidates(
    k: int, depths: list[int], shapes: list[Array], values: Array, layers: Layers
) -> Iterator[tuple[int, Array, Array]]:
    """An earlier layer at the same depth, in the same order or matched; or twins within the layer."""
    indices = np.arange(len(shapes[k]))
    biases = [layer.bias.mid for layer in layers]
    for j in (j for j in range(k) if depths[j] == depths[k] and not layers[j].is_linear):
        if len(shapes[j]) == len(indices) and _are_alike(biases[k], biases[j]):
            yield j, indices, indices
        if 0 < len(indices) * len(shapes[j]) <= _MOST_MATCHED:
            likeness = shapes[k] @ shapes[j].T
            is_close = likeness.max(axis=1) > _CLOSE_LIKENESS
            if is_close.mean() > 1 / 2:
                yield j, indices[is_close], likeness.argmax(axis=1)[is_close]
    half = len(indices) // 2
    divisions = [(indices[half:], indices[:half])]
    if not any(weight.is_sparse for weight in layers[k].weights.values()):  # in an image, neighbours are alike too
        divisions.append((indices[1::2], indices[::2]))
    if len(indices) ** 2 <= _MOST_MATCHED:
        divisions.append(_nearest_twins(values))
    for neurons, partners in divisions:
        if 0 < len(neurons) == len(partners) and _are_alike(biases[k][neurons], biases[k][partners]):
            yield k, neurons, partners


def _nearest_twins(values: Array) -> tuple[Array, Array]:
    """Neurons that are each other's nearest on the samples, whatever their order. None unless most have such a twin."""
    squares, indices = row_dots(values, values), np.arange(len(values))
    distances = squares[:, None] + squares - 2 * values @ values.T
    np.fill_diagonal(distances, np.inf)
    nearest = distances.argmin(axis=1)
    is_close = distances[indices, nearest] <= 2 * (1 - _CLOSE_LIKENESS) * values.var(axis=1) * values.shape[1]
    has_twin = is_close & (nearest[nearest] == indices)
    neurons = indices[has_twin & (nearest < indices) & (has_twin.mean() > 1 / 2)]
    return neurons, nearest[neurons]


def _are_alike(first: Array, second: Array) -> bool:
    """In a deep network, any two neurons may move together. Only copies also have about the same biases."""
    return bool(np.linalg.norm(first - second) <= _BIAS_DISTANCE * np.linalg.norm(first - first.mean()))
