"""A network with something more before it or after it: a normalisation of its inputs, or its own final operator."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import Array, Vector
from nnverify.errors import InputError, flag
from nnverify.names import short_hash
from nnverify.network.graph import Network
from nnverify.network.layers import Affine, Layers
from nnverify.network.recipes import recipe_after, with_recipe
from nnverify.readers.models import symbolic
from nnverify.readers.models.folding import MAX_WEIGHT, fastest_form, product

_MOST_LISTED = 8


def substituted(layers: Layers, inputs: Affine) -> tuple[Affine, ...]:
    """Return the layers with this map of new inputs in the place of the old ones."""

    def folded(layer: Affine) -> Affine:
        weights = layer.weights | {0: fastest_form(product(layer.weights[0], inputs.weights[0]))}
        result = replace(layer, weights=weights, bias=layer.bias + layer.weights[0] @ inputs.bias)
        return with_recipe(result, recipe_after(layer, inputs))

    return tuple(folded(layer) if 0 in layer.weights else layer for layer in layers)


def listed(values: Array) -> str:
    """Format a vector for a sentence.

    Neighbours that are equal, as those of a channel are, stand once with their count.
    """
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    if len(starts) > _MOST_LISTED:
        digest = short_hash(hashlib.sha256(values.astype("<f8").tobytes()).hexdigest())
        return f"(stored, from {float(values.min())!r} to {float(values.max())!r}, with SHA-256 {digest})"
    counts = np.diff([*starts, len(values)]).tolist()
    parts = [
        repr(value) + (f" x {count}" if count > 1 else "") for value, count in zip(values[starts].tolist(), counts)
    ]
    return f"({', '.join(parts)})"


@dataclass(frozen=True)
class Normalisation:
    """The model gets (x - mean) / std for an input x. Each has one entry per input."""

    mean: Vector
    std: Vector

    def __post_init__(self) -> None:
        is_in_range = np.all(np.abs(self.mean) < MAX_WEIGHT) and np.all(
            (self.std > 1 / MAX_WEIGHT) & (self.std < MAX_WEIGHT)
        )
        if self.mean.shape != self.std.shape or not is_in_range:
            raise InputError(f"each value of {flag('mean')} must be finite, and each of {flag('std')} positive")

    def __str__(self) -> str:
        return (
            f"the model gets each input x as (x - mean) / std, with mean {listed(self.mean)} and std {listed(self.std)}"
        )

    def __call__(self, points: Array) -> Array:
        return (points - self.mean) / self.std

    def applied(self, network: Network) -> Network:
        if len(self.mean) != network.input_size:
            raise ValueError("its normalisation has another size than the model's input")
        inputs = symbolic.divide(symbolic.subtract(symbolic.Builder(self.mean.shape).input, self.mean), self.std)
        return network._rewritten(
            lambda layers: substituted(layers, inputs.affine),
            original=lambda points: network.replay(self(points)),
            final=network.final and replace(network.final, original=lambda points: network.real_outputs(self(points))),
            normalisation=self,
            _compare=lambda points: network._require_agreement_at(self(points)),
            with_whole_batch=None,
            _with_rows=None,
        )
