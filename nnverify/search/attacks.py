"""Search a region for an input at which a group of outputs is all positive."""

from collections.abc import Sequence

import numpy as np

from nnverify.arrays import Array, unit_rows
from nnverify.network.regions import Region
from nnverify.resources import Deadline
from nnverify.solvers.passes import Passes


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
    return region.inner.enclosure()[1] * (np.sign(gradient) if region.inner.center is None else 2 * unit_rows(gradient))


def best_samples(
    passes: Passes, region: Region, members: Array, samples: int, keep: int, random: np.random.Generator
) -> Array:
    """For each group, given as a row of a mask over the outputs, its best few of many random points."""
    points = random_points(region, samples, random)
    outputs = passes.forward(points)[-1]
    return np.concatenate(
        [points[np.argsort(-outputs[:, mask].min(axis=1, initial=np.inf))[:keep]] for mask in members]
    )


def _gates(hidden: list[Array], softness: Array) -> list[Array]:
    """Soft gates let the gradient see neurons that are nearly on."""
    return [0.5 + 0.5 * np.tanh(z / (softness * np.abs(z).mean(axis=1, keepdims=True) + 1e-20)) for z in hidden]


def climb(
    passes: Passes,
    region: Region,
    members: Array,
    starts: Array,
    steps: int,
    deadline: Deadline,
    first_step: float = 0.5,
) -> tuple[Array, Array]:
    """Projected ascent on the least output of each start's group. Returns the best points and their values."""
    points, rows = region.project(starts), np.arange(len(starts))
    best, values, velocity = points.copy(), np.full(len(starts), -np.inf), np.zeros(starts.shape, passes.real)
    softness = np.resize(np.array([0.0, 0.3, 0.1, 1.0], passes.real), len(starts))[:, None] * (first_step > 0.1)
    lengths: Sequence[float] = np.geomspace(first_step, first_step * max(0.02, 3 / steps) ** 2 * 3, steps).tolist()
    with np.errstate(all="ignore"):
        for step, length in enumerate(lengths):
            *hidden, outputs = passes.forward(points)
            least = np.where(members, outputs, np.inf).argmin(axis=1)
            better = outputs[rows, least] > values
            best[better], values[better] = points[better], outputs[rows, least][better]
            clearly = values.max() > 1e-3 * np.abs(outputs).max()
            if deadline.passed or (clearly and step):
                break
            top = np.zeros_like(outputs)
            top[rows, least] = 1
            velocity = 0.6 * velocity + unit_rows(
                passes.backward(top, _gates(hidden, softness * (1 - step / steps) ** 2))[0]
            )
            points = region.project(points + length * ascent_step(region, np.nan_to_num(velocity)))
    return best, values
