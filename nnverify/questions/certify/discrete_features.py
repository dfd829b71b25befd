"""Fit the regions of `certify` to a model with one-hot or integer features."""

from dataclasses import replace

import numpy as np

from nnverify.errors import InputError, flag
from nnverify.network.norms import Norm
from nnverify.network.regions import checked_clip
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.readers.data.feature_regions import Features
from nnverify.readers.data.inputs import Inputs


def with_real_rows(inputs: Inputs, radius: float, norm: Norm) -> Inputs:
    """Mark the discrete features, so that each is fixed at any radius that cannot reach another of its values.

    Where one can, up to the largest `radius`, it is free for the proofs, and the attacks keep to its real values.
    """
    if not (discrete := Discrete.of(inputs.network)):
        return inputs
    size = inputs.network.input_size
    given = inputs.features or Features(*(np.full(size, value) for value in (*checked_clip(inputs.clip), 1.0)))
    lower, upper, numbers = given.lower.copy(), given.upper.copy(), np.full(size, -1)
    for columns in discrete.groups.values():
        lower[columns], upper[columns] = np.maximum(lower[columns], 0), np.minimum(upper[columns], 1)
    for number, columns in enumerate((named := discrete.groups | discrete.integers).values()):
        numbers[columns] = number
    features = Features(lower, upper, given.scales, numbers)
    is_free = features.is_free(radius, norm)
    free = [name for name, columns in named.items() if is_free[columns].any()]
    fixed = [name for name in named if name not in free]
    _require_real(
        inputs, discrete, [name for name, at in discrete.groups.items() if given.scales[at].max() * radius >= 1]
    )
    notices = list(inputs.notices)
    notices += [f"no other value of {', '.join(fixed)} is within the radius, so each row keeps its own"] * bool(fixed)
    notices += [
        f"{', '.join(free)} may take another value within the radius. Counterexamples are real rows, but proofs also "
        f"cover what lies between those; a 0 in {flag('eps_scale')} fixes a feature"
    ] * bool(free)
    return replace(inputs, clip=None, features=features, notices=tuple(notices))


def _require_real(inputs: Inputs, discrete: Discrete, needed: list[str]) -> None:
    """Raise unless every row has real values of its discrete features.

    A row may lack a category, as for one that the encoder has never seen, unless the radius would reach one.
    """
    for row in range(len(inputs)):
        point = inputs[row]
        try:
            discrete.narrowed(point, point)
        except InputError as error:
            raise InputError(f"{inputs.data.where(row)}: {error}") from None
        for name in (name for name in needed if not point[discrete.groups[name]].any()):
            raise InputError(
                f"{inputs.data.where(row)}: it has no category of {name}; a 0 in {flag('eps_scale')} keeps that"
            )
