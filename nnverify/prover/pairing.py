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
_CORRELATION = 0.55  # least median for two copies; it is 0.7 if one's inputs have as much noise as signal
_ORDERED_CORRELATION = 0.1  # if each neuron stays on one side of its partner, as in a monotone network
_CLOSE_CORRELATION = 0.98  # of a neuron and its partner, where their order says nothing
_BIAS_DISTANCE = 0.7  # relative to their spread; unrelated biases are twice as far apart
_MOST_MATCHED = 2**22  # pairs that are all compared


def paired_neurons(bounds: NeuronBounds, passes: Passes, region: Region, random: np.random.Generator) -> list[Pairs]:
    """Pair the neurons whose pre-activations are correlated on random points of the region.

    A pair of stable neurons is left out, since CROWN is exact on them, unless one is always above the other.
    """
    values = [z.astype(float).T for z in passes.forward(random_points(region, _SAMPLES, random))[:-1]]
    centred = [z - z.mean(axis=1, keepdims=True) for z in values]
    normalised = [z / (np.linalg.norm(z, axis=1, keepdims=True) + NEAR_ZERO) for z in centred]
    depths = _depths(bounds.layers)
    unstable = bounds.phases().unstable
    found = []
    reached = 0  # copies are alike from their first layer on
    for k in range(len(values)):
        if depths[k] > reached + 1 or bounds.layers[k].is_linear:
            continue
        for j, neurons, partners in _candidates(k, depths, normalised, values[k], bounds.layers):
            correlation = (normalised[k][neurons] * normalised[j][partners]).sum(axis=1)[
                normalised[k][neurons].any(axis=1)
            ]
            differences = values[k][neurons] - values[j][partners]
            is_ordered = np.all(differences >= 0, axis=1) | np.all(differences <= 0, axis=1)
            if len(correlation) and np.median(correlation) > (
                _ORDERED_CORRELATION if is_ordered.all() else _CORRELATION
            ):
                is_live = (bounds.upper[k][neurons] >= 0) | (bounds.upper[j][partners] >= 0)
                is_useful = is_live & (unstable[k][neurons] | unstable[j][partners] | is_ordered)
                if is_useful.any():
                    found.append(Pairs(k, neurons[is_useful], j, partners[is_useful]))
                reached = max(reached, depths[k])
                break
    return found


def _depths(layers: Layers) -> list[int]:
    """Return the number of nonlinear layers on the longest path to each hidden layer, itself included."""
    of_sources = [0]
    for layer in layers[:-1]:
        before = max((of_sources[source] for source in layer.weights), default=0)
        of_sources.append(before if layer.is_linear else before + 1)
    return of_sources[1:]


def _candidates(
    k: int, depths: list[int], normalised: list[Array], values: Array, layers: Layers
) -> Iterator[tuple[int, Array, Array]]:
    """Yield possible pairings for layer k, each as the partners' layer, the neurons and their partners.

    The partners are in an earlier layer of the same depth, in the same order or matched by correlation, or else in
    layer k itself.
    """
    indices = np.arange(len(normalised[k]))
    biases = [layer.bias.mid for layer in layers]
    for j in (j for j in range(k) if depths[j] == depths[k] and not layers[j].is_linear):
        if len(normalised[j]) == len(indices) and _are_alike(biases[k], biases[j]):
            yield j, indices, indices
        if 0 < len(indices) * len(normalised[j]) <= _MOST_MATCHED:
            correlation = normalised[k] @ normalised[j].T
            is_close = correlation.max(axis=1) > _CLOSE_CORRELATION
            if is_close.mean() > 1 / 2:
                yield j, indices[is_close], correlation.argmax(axis=1)[is_close]
    half = len(indices) // 2
    divisions = [(indices[half:], indices[:half])]
    if not any(weight.is_sparse for weight in layers[k].weights.values()):  # in an image, neighbours are alike too
        divisions.append((indices[1::2], indices[::2]))
    if len(indices) ** 2 <= _MOST_MATCHED:
        divisions.append(_mutual_neighbours(values))
    for neurons, partners in divisions:
        if 0 < len(neurons) == len(partners) and _are_alike(biases[k][neurons], biases[k][partners]):
            yield k, neurons, partners


def _mutual_neighbours(values: Array) -> tuple[Array, Array]:
    """Return the neurons that are each other's nearest on the samples, and their partners.

    Both are empty unless most neurons have such a partner.
    """
    squares, indices = row_dots(values, values), np.arange(len(values))
    distances = squares[:, None] + squares - 2 * values @ values.T
    np.fill_diagonal(distances, np.inf)
    nearest = distances.argmin(axis=1)
    is_close = distances[indices, nearest] <= 2 * (1 - _CLOSE_CORRELATION) * values.var(axis=1) * values.shape[1]
    has_partner = is_close & (nearest[nearest] == indices)
    neurons = indices[has_partner & (nearest < indices) & (has_partner.mean() > 1 / 2)]
    return neurons, nearest[neurons]


def _are_alike(first: Array, second: Array) -> bool:
    """Return whether two vectors of biases are close.

    In a deep network any two neurons may move together, but only copies also have about the same biases.
    """
    return bool(np.linalg.norm(first - second) <= _BIAS_DISTANCE * np.linalg.norm(first - first.mean()))
