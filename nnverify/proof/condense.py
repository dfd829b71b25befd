"""Substitute the stable neurons away: what is left is affine in the inputs and the unstable outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnverify.arithmetic.rounding import TINY, add_down, add_up, inflate, power_of_two_above
from nnverify.arrays import Array, dense
from nnverify.network.layers import Affine, Layers, Phases, require_relus
from nnverify.proof.crown import NeuronBounds


@dataclass(frozen=True)
class Forms:
    """Quantities that lie within `slack` of `matrix @ (1, variables)`, where |variables| <= 1."""

    matrix: Array
    slack: Array

    def __getitem__(self, rows: Array | slice) -> "Forms":
        return Forms(self.matrix[rows], self.slack[rows])

    def __neg__(self) -> "Forms":
        return Forms(-self.matrix, self.slack)

    @cached_property
    def extent(self) -> Array:
        return inflate(np.abs(self.matrix).sum(axis=1) + self.slack, self.matrix.shape[1])


@dataclass(frozen=True)
class Condensed:
    """The variables are the `inputs` that are not fixed, then each unstable output divided by its `scale`."""

    inputs: int
    neurons: Forms  # the unstable pre-activations, divided by `scale`
    outputs: Forms
    scale: Array


def condense(
    layers: Layers, phases: Phases, offset: Array, spread: Array, ranges: Sequence[Array] | None = None
) -> Condensed:
    """Condense for inputs offset + spread * t with |t| <= 1.

    An unstable neuron may pass on anything no larger than its pre-activation; `ranges` bounds those.
    """
    require_relus(layers, "a named relaxation")
    free = np.flatnonzero(spread)
    width = 1 + len(free) + phases.count
    extents = [inflate(np.abs(offset) + spread)]
    slacks = [np.zeros(len(offset))]
    passed: dict[int, tuple[Array, Array, Array, Array, int]] = {}

    def substituted(layer: Affine) -> Forms:
        matrix = np.zeros((layer.size, width))
        matrix[:, 0] = layer.bias.mid
        for source, weight in layer.weights.items():
            if source == 0:
                matrix[:, 0] += weight.mid @ offset
                columns = weight.mid if len(free) == len(offset) else weight.mid[:, free]
                matrix[:, 1 : 1 + len(free)] += dense(columns) * spread[free]
            else:
                active, forms, unstable, scale, start = passed[source]
                matrix += weight.mid[:, active] @ forms
                matrix[:, start : start + len(scale)] += dense(weight.mid[:, unstable]) * scale
        slack = layer.noise(extents, layer.fan_in + len(layer.weights))
        return Forms(matrix, inflate(slack + layer.reach(slacks)) if len(slacks) > 1 else slack)

    matrices = [np.zeros((0, width))]
    errors = [np.zeros(0)]
    scales = [np.zeros(0)]
    start = 1 + len(free)
    for k, layer in enumerate(layers[:-1]):
        active = np.flatnonzero(phases.active[k])
        unstable = np.flatnonzero(phases.unstable[k])
        forms = substituted(layer[np.concatenate([active, unstable])])
        on = forms[: len(active)]
        open_ = forms[len(active) :]
        scale = power_of_two_above(open_.extent if ranges is None else ranges[k][unstable])
        passed[k + 1] = (active, on.matrix, unstable, scale, start)
        start += len(unstable)
        extents.append(np.zeros(layer.size))
        slacks.append(np.zeros(layer.size))
        extents[-1][active] = on.extent
        extents[-1][unstable] = scale
        slacks[-1][active] = on.slack
        matrices.append(open_.matrix / scale[:, None])
        errors.append(inflate(open_.slack / scale))
        scales.append(scale)
    neurons = Forms(np.concatenate(matrices), np.concatenate(errors))
    return Condensed(len(free), neurons, substituted(layers[-1]), np.concatenate(scales))


@dataclass(frozen=True)
class ReluSystem:
    """Variables (t, h) with t in the unit box or ball and h = relu(neurons), lower <= neurons <= upper."""

    inputs: int
    ball: bool
    neurons: Forms
    lower: Array
    upper: Array
    outputs: Forms
    counts: tuple[int, ...]  # of the neurons, per layer

    @classmethod
    def of(cls, bounds: NeuronBounds, objective: Affine, phases: Phases | None = None) -> "ReluSystem":
        """Condense the layers that `bounds` covers, with `objective` as output. `phases` may mark more as unstable."""
        phases = phases or bounds.phases()
        ranges = [np.maximum(-lower, upper) for lower, upper in zip(bounds.lower, bounds.upper)]
        layers = [*bounds.layers[: len(ranges)], objective]
        result = bounds.arithmetic.run(condense, layers, phases, *bounds.domain.enclosure(), ranges)
        lower, upper = (
            np.concatenate([np.zeros(0), *(end[mask] for end, mask in zip(ends, phases.unstable))]) / result.scale
            for ends in (bounds.lower, bounds.upper)
        )
        ball = bounds.domain.center is not None
        counts = tuple(int(mask.sum()) for mask in phases.unstable)
        return cls(
            inputs=result.inputs,
            ball=ball,
            neurons=result.neurons,
            lower=add_down(lower, -TINY),
            upper=add_up(upper, TINY),
            outputs=result.outputs,
            counts=counts,
        )
