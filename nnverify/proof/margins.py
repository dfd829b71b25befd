"""Bounds on a network's outputs at and around single points."""

import numpy as np

from nnverify.arrays import Array
from nnverify.proof.layers import Layers
from nnverify.proof.linear import Domain, NeuronBounds
from nnverify.proof.rounding import inflate, up


def output_ranges(layers: Layers, points: Array) -> tuple[Array, Array]:
    """Lower and upper bounds on the outputs at each point."""
    bounds = NeuronBounds(layers, Domain(points, points))
    with np.errstate(all="ignore"):
        for _ in layers:
            bounds.add_layer(backward=False)
    return bounds.lower[-1], bounds.upper[-1]


def within_radius(at_centre: Array, constants: Array, radius: Array | float) -> Array:
    """Upper bounds within the radius, from upper bounds at the centre and Lipschitz constants."""
    with np.errstate(invalid="ignore"):
        return up(at_centre + np.where(np.asarray(radius) > 0, inflate(constants * radius), 0))
