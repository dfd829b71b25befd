"""Starting points and steps inside a region, for the searches that climb."""

import numpy as np

from nnverify.arrays import Array, unit_rows
from nnverify.network.nodes.activations import Activation, Identity, Relu
from nnverify.network.regions import Region

_DIFFERENCE, _LEAST_DIFFERENCE = 0.5, 1e-2  # a wide one lets a saturated neuron feel where it is steep


def random_points(region: Region, count: int, random: np.random.Generator) -> Array:
    """Half of them on the boundary, where extremes tend to lie."""
    offset, scale = region.inner.enclosure()
    steps = random.uniform(-1, 1, (count, region.size))
    if region.inner.center is not None:
        steps = unit_rows(steps) * np.minimum(1, random.uniform(0, 2, (count, 1)))
    else:
        steps[::2] *= 2
    return region.project(offset + scale * steps)


def ascent_step(region: Region, gradient: Array) -> Array:
    """The steepest step that spans the region's radius."""
    direction = np.sign(gradient) if region.inner.center is None else 2 * unit_rows(gradient)
    return region.reach * direction


def soft_gates(activation: Activation, values: Array, sharpness: Array) -> Array:
    """They let a gradient see the ReLUs that are nearly on. A smooth neuron has its own slope."""
    return 0.5 + 0.5 * np.tanh(values * sharpness) if isinstance(activation, Relu) else activation.derivative(values)


def gate_changes(activation: Activation, values: Array, gates: Array, sharpness: Array) -> Array:
    """About half the derivative of the `soft_gates`."""
    if isinstance(activation, Relu):
        return gates * (1 - gates) * sharpness
    if isinstance(activation, Identity):
        return np.zeros(1, values.dtype)
    step = np.maximum(_DIFFERENCE / sharpness, _LEAST_DIFFERENCE)
    return (activation.derivative(values + step) - activation.derivative(values - step)) / (4 * step)
