"""Fit the regions of `certify` to a model with one-hot or integer features."""

from dataclasses import replace

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.regions import checked_clip
from nnverify.readers.data.features import Features
from nnverify.readers.data.inputs import Inputs
from nnverify.search.real_rows import Discrete

_SPARE = 1 + 1e-9  # a step that is this near the radius counts as within it


def with_real_rows(inputs: Inputs, radius: float, euclidean: bool) -> Inputs:
    """Fix each discrete feature whose next value lies beyond the largest `radius`. That loses no real row.

    The others stay free for the proofs, and the attacks keep to their real values.
    """
    if not (discrete := Discrete.of(inputs.network)):
        return inputs
    size = inputs.network.input_size
    given = inputs.features or Features(*(np.full(size, value) for value in (*checked_clip(inputs.clip), 1.0)))
    lower, upper, scales = given.lower.copy(), given.upper.copy(), given.scales.copy()
    fixed, free = list[str](), list[str]()
    for name, columns in (discrete.groups | discrete.integers).items():
        is_free = _least_step(scales[columns], 2 if name in discrete.groups else 1, euclidean) < radius * _SPARE
        (free if is_free else fixed).append(name)
        if not is_free:
            scales[columns] = 0
        elif name in discrete.groups:
            lower[columns], upper[columns] = np.maximum(lower[columns], 0), np.minimum(upper[columns], 1)
    _require_real(inputs, discrete, free)
    notices = list(inputs.notices)
    notices += [f"no other value of {', '.join(fixed)} is within the radius, so each row keeps its own"] * bool(fixed)
    notices += [
        f"{', '.join(free)} may take another value within the radius. Counterexamples are real rows, but proofs also "
        "cover what lies between those; a 0 in --eps-scale fixes a feature"
    ] * bool(free)
    return replace(inputs, clip=None, features=Features(lower, upper, scales), notices=tuple(notices))


def _least_step(scales: Array, count: int, euclidean: bool) -> float:
    """Return the least radius at which so many of these columns can move by 1."""
    with np.errstate(divide="ignore"):
        steps = np.sort(np.append(1 / scales, np.inf))[:count]
    return float(np.linalg.norm(steps, 2 if euclidean else np.inf))


def _require_real(inputs: Inputs, discrete: Discrete, free: list[str]) -> None:
    for row in range(len(inputs)):
        point = inputs[row]
        try:
            discrete.narrowed(point, point)
        except InputError as error:
            raise InputError(f"{inputs.data.where(row)}: {error}") from None
        for name in (name for name in free if name in discrete.groups and not point[discrete.groups[name]].any()):
            raise InputError(f"{inputs.data.where(row)}: it has no category of {name}; a 0 in --eps-scale keeps that")
