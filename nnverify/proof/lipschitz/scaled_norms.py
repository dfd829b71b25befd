"""The product of the layers' l2 norms, with each neuron's tangent measured on a scale of its own.

A neuron's slope only multiplies its tangent, so any positive scales give a true bound. It takes networks of any size,
since the norm of a convolution comes from its kernel alone.

The assumption: NumPy's sin and cos are right to 13 decimal places.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import Arithmetic
from nnverify.arithmetic.rounding import Interval, gamma, inflate, sum_up
from nnverify.arrays import Array, Vector, positive
from nnverify.network.layers import Layers
from nnverify.network.weights.convolution import Geometry
from nnverify.proof.lipschitz.norms import LARGEST_GRAM, row_lengths, spectral_norm
from nnverify.proof.lipschitz.problem import LipschitzProblem

_WAVE_SLIP = 2.0**-40
_SAMPLES_PER_DEGREE = 12  # on a large image; the bound between the samples then costs 1% an axis
_SAMPLES_ON_A_TORUS = 32  # more, since orthogonal convolutions should lose nothing


def scaled_product(
    layers: Layers, gains: list[Array], scales: Sequence[Array], euclidean: bool, joint: bool, arithmetic: Arithmetic
) -> Array:
    """Return one Lipschitz bound per output, or one for all if `joint`. `scales` has an array for each source."""
    safe_scales = [
        positive(scale, size) for scale, size in zip(scales, [len(scales[0]), *map(len, gains)], strict=True)
    ]
    # Per source, a bound on the length of its tangent over its scales.
    lengths = [
        float(inflate(1 / safe_scales[0].min() if euclidean else np.sqrt(sum_up(inflate(safe_scales[0] ** -2.0, 4)))))
    ]
    for layer, gain, scale in zip(layers, gains, safe_scales[1:]):
        left = inflate(gain / scale)
        if (selection := layer.selection) is None:
            norms = {
                source: scaled_norm(weight, left, safe_scales[source], arithmetic)
                for source, weight in layer.weights.items()
            }
        else:  # only the outputs of a max pooling read its rounds
            norms = {
                selection.source: selection.norm(left, safe_scales[selection.source])
                if selection.only_picks
                else np.inf
            }
        lengths.append(sum_up([inflate(norm * lengths[source]) for source, norm in norms.items()]))
    total = np.zeros(1 if joint else layers[-1].size)
    for source, weight in layers[-1].weights.items():
        if joint:
            total += scaled_norm(weight, np.ones(weight.shape[0]), safe_scales[source], arithmetic) * lengths[source]
        else:
            total += (
                arithmetic.run(row_lengths, weight.folded() @ _diagonal(safe_scales[source]), True) * lengths[source]
            )
    return inflate(total, 2 * len(layers[-1].weights))


def _diagonal(values: Array) -> Interval:
    return Interval(sparse.diags_array(values, format="csr"))


def scaled_norm(
    weight: Interval, left: Array, right: Array, arithmetic: Arithmetic, most_filters: int | None = None
) -> float:
    """Return an upper bound on the l2 norm of diag(left) weight diag(right), for positive factors.

    A kernel with more than `most_filters` filters gets a rougher bound, which takes one matrix and not dozens.
    """
    return weight.scaled_norm(left, right, partial(_norm_of_part, arithmetic, most_filters))


def _norm_of_part(arithmetic: Arithmetic, most_filters: int | None, weight: Any, left: Array, right: Array) -> float:
    if weight.is_matrix or min(weight.shape) <= LARGEST_GRAM:
        weight = Interval(weight.mid, weight.rad)
        return spectral_norm(_diagonal(left) @ weight @ _diagonal(right), arithmetic)
    weight, is_circular = (weight, False) if weight.is_kernel else (weight.first, True)
    filters, depth, _ = weight.kernel.shape
    groups = weight.geometry.groups
    on_filters = left.reshape(filters, -1).max(axis=1)[:, None, None]
    on_channels = right.reshape(groups, depth, -1).max(axis=2).repeat(filters // groups, axis=0)[:, :, None]
    kernel = weight.kernel * Interval(on_filters) * Interval(on_channels)
    is_rough = most_filters is not None and min(filters // groups, depth) > most_filters
    if is_rough:
        return arithmetic.run(_rough_kernel_norm, kernel, weight.geometry)
    return arithmetic.run(kernel_norm, kernel, weight.geometry, is_circular)


def _rough_kernel_norm(kernel: Interval, geometry: Geometry) -> float:
    """Bound a convolution's l2 norm from one matrix.

    The kernel acts as that matrix on each patch, and an entry of the image lies in only so many patches.
    """
    window = geometry.window
    overlaps = math.prod(
        min(taps, -(-span // step)) for taps, span, step in zip(window.kernel, window.spans, window.strides)
    )
    matrix = kernel.rearranged(lambda part: part.reshape(len(part), -1))
    return float(inflate(math.sqrt(overlaps) * spectral_norm(matrix), 2))


def kernel_norm(kernel: Interval, geometry: Geometry, is_circular: bool = False) -> float:
    """Bound a convolution's l2 norm by its Fourier transform.

    The convolution is one on a torus if it `is_circular`, and otherwise a part of one. That acts on each
    frequency by a small matrix of its own.
    """
    window = geometry.window
    filters, depth, taps = kernel.shape
    shifts, phases = np.divmod(np.indices(window.kernel).reshape(-1, taps).T * window.dilations, window.strides)
    phases = np.unique(phases, axis=0, return_inverse=True)[1].ravel()
    frequencies, allowance = _frequencies(geometry.counts, shifts.max(axis=0).tolist(), is_circular)
    shape = (geometry.groups, filters // geometry.groups, -1)
    in_phase = (phases[:, None] == np.arange(phases.max() + 1)).astype(float)
    best = 0.0
    for frequency in frequencies:
        angles = 2 * math.pi * (shifts @ frequency % 1)
        waves = (wave(angles)[:, None] * in_phase for wave in (np.cos, np.sin))
        reals, imaginaries = ((kernel.mid.reshape(-1, taps) @ wave).reshape(shape) for wave in waves)
        frobenius = np.sqrt(inflate((reals**2 + imaginaries**2).sum(axis=(1, 2)), filters * depth * taps))
        if min(reals.shape[1:]) == 1:
            best = max(best, float(inflate(frobenius.max())))
        for group in np.flatnonzero(~(inflate(frobenius) <= best)):
            real, imaginary = reals[group], imaginaries[group]
            best = max(best, spectral_norm(Interval(np.block([[real, -imaginary], [imaginary, real]]))))
    errors = inflate((2 * (_WAVE_SLIP + gamma(taps)) * kernel.largest() + kernel.radius()).sum(axis=2), taps + 4)
    slip = np.sqrt(inflate((errors**2).sum(), errors.size))
    return float(inflate((best + slip) * allowance, 8)) if np.isfinite(kernel.mid).all() else np.inf


def _frequencies(counts: Sequence[int], degrees: Sequence[int], is_circular: bool) -> tuple[Array, float]:
    """Return the frequencies to sample, and the factor by which the norm can be larger between them.

    They are in turns, with one of each conjugate pair.
    A trigonometric polynomial whose frequencies span d falls from its peak no faster than cos(d t / 2) does.
    """
    axes, allowance = [], 1.0
    for count, degree in zip(counts, degrees):
        period = count if is_circular else count + degree
        samples = min(period, (_SAMPLES_ON_A_TORUS if is_circular else _SAMPLES_PER_DEGREE) * degree) or 1
        if degree and samples < period:
            allowance /= math.cos(math.pi * degree / (2 * samples)) - _WAVE_SLIP
        axes.append(np.arange(samples) / samples)
    axes[-1] = axes[-1][: len(axes[-1]) // 2 + 1]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes)), allowance


@dataclass(frozen=True)
class ScaledEvidence:
    """The product of the layers' l2 norms, under these scales for each source."""

    KIND: ClassVar = "scaled"
    scales: tuple[Vector, ...]

    def bounds(self, problem: LipschitzProblem) -> Array:
        if len(self.scales[0]) != problem.inputs:
            raise ValueError("its scales are for another number of inputs")
        gains = problem.sectors.gains
        return scaled_product(problem.layers, gains, self.scales, problem.euclidean, problem.joint, problem.arithmetic)
