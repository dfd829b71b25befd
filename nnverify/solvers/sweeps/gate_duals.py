"""From the LipSDP sweeps to the multipliers of the proofs that take them as they are."""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.deadlines import Deadline
from nnverify.network.layers import Layers
from nnverify.proof.concavity.lanczos import Lanczos
from nnverify.solvers.sweeps.gates import LipSdpMultipliers, LipSdpSweeps, lengths

_LANCZOS_STEPS = 30
_EVEN_SHARE = 0.01  # of a layer's mean square, which each channel's scale counts beside its own


def padded(multipliers: LipSdpMultipliers, padding: float) -> LipSdpMultipliers:
    """Return multipliers in which each layer's gates grow by this share more than those of the layer before."""
    depths = np.cumsum([bool(gates.any()) for gates in multipliers.gates])
    return LipSdpMultipliers(
        multipliers.box, [gates * (1 + padding) ** k for gates, k in zip(multipliers.gates, depths)]
    )


def overload(lanczos: Lanczos, deadline: Deadline) -> float:
    """Return about how much more padding the multipliers of a failed test need, from its least Ritz value."""
    while lanczos.steps < _LANCZOS_STEPS and not (lanczos.steps and deadline.passed):
        lanczos.step()
    alphas, betas = np.array(lanczos.history).transpose(1, 2, 0)
    if not np.isfinite([alphas, betas]).all():
        return np.inf
    return -min(float(eigvalsh_tridiagonal(alpha, beta[:-1])[0]) for alpha, beta in zip(alphas, betas))


def channel_scales(sweeps: LipSdpSweeps, channels: list[int]) -> list[Array]:
    """Return per source the root of |G| / |V|, pooled over each channel, for `proof/lipschitz/scaled_norms.py`."""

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
    """Return per source the number of equal parts that the convolutions around it treat as wholes."""
    counts = [inputs, *(layer.size for layer in layers)]
    for k, layer in enumerate(layers):
        for source, weight in layer.weights.items():
            for side, channels in zip((k + 1, source), weight.channels or ()):
                counts[side] = math.gcd(counts[side], channels)
    return counts[:-1]
