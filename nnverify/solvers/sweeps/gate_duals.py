"""From the gate sweeps to the multipliers of the proofs that take them as they are."""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from nnverify.arrays import NEAR_ZERO, Array, joined
from nnverify.network.layers import Layers
from nnverify.solvers.sweeps.balanced import Balanced
from nnverify.solvers.sweeps.gates import GateMultipliers, GateSweeps, lengths

_LANCZOS_STEPS = 60
_BREAKDOWN = 1e-6
_EVEN_SHARE = 0.01  # of a layer's mean square, which each channel's scale counts beside its own


def padded(multipliers: GateMultipliers, padding: float) -> GateMultipliers:
    """Each layer's gates grow by this share more than those of the layer before."""
    depths = np.cumsum([bool(own.any()) for own in multipliers.gates])
    return GateMultipliers(multipliers.box, [own * (1 + padding) ** k for own, k in zip(multipliers.gates, depths)])


def overload(network: Balanced, multipliers: GateMultipliers, inputs: int) -> float:
    """About the least padding that makes the dual matrix definite.

    With w = kept z + e, the matrix is a diagonal less the squares of the neurons' z. Lanczos steps compare the two.
    """
    box = multipliers.box
    spreads = [np.ones(inputs) if box is None else np.sqrt(box.sum() / box)]
    spreads += [np.sqrt(own / 2) / network.source_factor(k + 1) for k, own in enumerate(multipliers.gates)]
    spreads = [own.astype(network.real) for own in spreads]
    loads = [np.square(turned / (spread + NEAR_ZERO)) for turned, spread in zip(network.turned, spreads[1:])]
    ends = np.cumsum([len(own) for own in spreads])[:-1]

    def applied(vector: Array) -> Array:
        sources = [own[None] * spread for own, spread in zip(np.split(vector.astype(network.real), ends), spreads)]
        tangents = []
        for k, kept in enumerate(network.kept):
            tangents.append(network.forward(k, sources))
            sources[k + 1] += kept * tangents[k]
        found = {source: np.zeros_like(rows) for source, rows in enumerate(sources)}
        for k in reversed(range(len(tangents))):
            network.pull(k, network.kept[k] * found[k + 1] + loads[k] * tangents[k], found)
        return joined(found[source][0] * spread for source, spread in enumerate(spreads))

    vector = np.random.default_rng(0).standard_normal(sum(map(len, spreads)))
    vector, before = vector / np.linalg.norm(vector), 0 * vector
    diagonal, beside = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = np.nan_to_num(applied(vector)) - beside[-1] * before
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if not _BREAKDOWN < beside[-1] < np.inf:
            break
        vector, before = image / beside[-1], vector
    return float(eigvalsh_tridiagonal(np.nan_to_num(diagonal), np.array(beside[1:-1]))[-1]) - 1


def channel_scales(sweeps: GateSweeps, channels: list[int]) -> list[Array]:
    """For `proof/lipschitz/scaled.py`: per source, the root of |G| / |V|, pooled over each of its channels."""

    def pooled(rows: Array, count: int) -> Array:
        squares = np.square(lengths(rows)[0].astype(float)).reshape(count, -1).mean(axis=1)
        return np.sqrt(squares + _EVEN_SHARE * squares.mean() + NEAR_ZERO).repeat(rows.shape[2] // count)

    scales = [np.ones(sweeps.inputs) if sweeps.euclidean else pooled(sweeps.derivatives[0], channels[0]) ** -0.5]
    for k, count in enumerate(channels[1:]):
        passed = sweeps.tangents[k] * (np.abs(sweeps.network.kept[k]) + sweeps.network.turned[k])
        ratios = pooled(passed, count) / pooled(sweeps.derivatives[k + 1], count)
        scales.append(sweeps.network.source_factor(k + 1) * np.sqrt(ratios))
    return scales


def channel_counts(layers: Layers, inputs: int) -> list[int]:
    """Per source, into how many equal parts it falls that the convolutions around it treat as wholes."""
    counts = [inputs, *(layer.size for layer in layers)]
    for k, layer in enumerate(layers):
        for source, weight in layer.weights.items():
            for own, channels in zip((k + 1, source), weight.channels or ()):
                counts[own] = math.gcd(counts[own], channels)
    return counts[:-1]
