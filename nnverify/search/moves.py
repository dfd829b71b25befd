"""Starting points and steps inside a region, for the searches that climb."""

import numpy as np

from nnverify.arrays import Array, unit_rows
from nnverify.network.regions import Region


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
