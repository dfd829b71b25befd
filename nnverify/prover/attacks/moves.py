"""Starting points and steps inside a region, for PGD and the other gradient searches."""

from typing import Any

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, unit_rows
from nnverify.network.domain import Domain
from nnverify.network.regions import Region
from nnverify.prover.attacks.real_rows import RealRows

_PULLS = (0, 1e-5, 1e-2)  # shares of the way to the middle, for a point that rounding has pushed out of a ball


def random_points(region: Region, count: int, random: np.random.Generator) -> Array:
    """Return random points of the region. Half of them are on the boundary, where extremes tend to lie."""
    offset, scale = region.inner.enclosure()
    steps = random.uniform(-1, 1, (count, region.size))
    if region.inner.center is not None and region.inner.norm == "1":  # its corners move only a few inputs
        steps = np.sign(steps) * np.abs(steps) ** (region.size * random.uniform(0, 0.2, (count, 1)) + 1)
    elif region.inner.center is not None:
        steps = unit_rows(steps) * np.minimum(1, random.uniform(0, 2, (count, 1)))
    else:
        steps[::2] *= 2
    return region.project(offset + scale * steps)


def ascent_step(region: Region, gradient: Array) -> Array:
    """Return the steepest step that spans the region's radius."""
    direction = np.sign(gradient) if region.inner.center is None else 2 * unit_rows(gradient)
    if region.inner.center is not None and region.inner.norm == "1":  # the projection keeps the largest entries
        direction = 2 * gradient / (np.abs(gradient).max(axis=-1, keepdims=True) + NEAR_ZERO)
    steps = region.reach * direction
    return region.leaping(steps, gradient) if isinstance(region, RealRows) else steps


def representable(region: Region, point: Array, dtype: Any) -> Array | None:
    """Return a nearby point of the region that `dtype` holds exactly, if one is found."""
    for pull in _PULLS:
        rounded = (point + pull * (region.middle - point)).astype(dtype)
        rounded = np.where(rounded > region.inner.upper, np.nextafter(rounded, dtype(-np.inf)), rounded)
        rounded = np.where(rounded < region.inner.lower, np.nextafter(rounded, dtype(np.inf)), rounded)
        if region.contains(rounded.astype(float)):
            return rounded.astype(float)
    return None


def unscaled(domain: Domain, scaled: Array) -> Array:
    """Return the points whose free inputs, scaled as in the domain's `enclosure`, start these rows."""
    offset, scale = domain.enclosure()
    points, is_free = np.tile(offset, (len(scaled), 1)), scale > 0
    points[:, is_free] += scale[is_free] * scaled[:, : np.count_nonzero(is_free)]
    return points
