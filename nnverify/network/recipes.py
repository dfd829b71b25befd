"""How an affine map was folded from a model's operators, so that it can be evaluated without the rounding of that.

A folded BatchNorm is known to 14 digits, and IBP in a deep network amplifies that error like any other.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array
from nnverify.network.layers import Affine, Weights

_DEEPEST = 100  # pickling a recipe is recursive
_MULTIPLIER = 0x2545F4914F6CDD1D
_ON_FINGERPRINTS: dict[str, Callable[..., Array]] = {
    "__getitem__": np.take,
    "__neg__": np.negative,
    "__add__": lambda left, right: _scrambled(left) + _scrambled(right),
    "joined": lambda *parts: np.concatenate(parts),
}


@dataclass(frozen=True, eq=False)
class Recipe:
    """A call of a `method` of `Digits` on the operands, the constants and the arguments, in that order.

    It is linear in the operands, and the constants read no source.
    """

    method: str
    operands: tuple["Recipe | Affine", ...]
    constants: tuple["Recipe | Affine", ...] = ()
    arguments: tuple[object, ...] = ()
    depth: int = 0


@dataclass(frozen=True)
class _Folded(Affine):
    """A map with rounded weights. `replace` may give it others, so it remembers which ones its recipe `describes`."""

    recipe: Recipe
    describes: tuple[Weights, Interval]

    def renumbered(self, numbers: Mapping[int, int]) -> Affine:
        recipe = _with_leaves(recipe_of(self), lambda leaf: Affine.renumbered(leaf, numbers), {})
        return with_recipe(super().renumbered(numbers), recipe)


def recipe_of(affine: Affine) -> Recipe | Affine:
    """Return its recipe, or else the map itself."""
    if isinstance(affine, _Folded) and affine.describes[0] is affine.weights and affine.describes[1] is affine.bias:
        return affine.recipe
    return affine


def with_recipe(affine: Affine, recipe: Recipe | Affine) -> Affine:
    """Return the map with a recipe for its values. A map that is exact needs none."""
    weights, bias = affine.weights, affine.bias
    is_exact = all(part.rad is None for weight in (bias, *weights.values()) for part in weight.parts())
    if is_exact or not isinstance(recipe, Recipe) or recipe.depth > _DEEPEST:
        return affine
    kept = {name: getattr(affine, name) for name in ("activation", "selection", "known_fingerprints")}
    return _Folded(weights, bias, recipe, (weights, bias), **kept)


def _scrambled(fingerprints: Array) -> Array:
    """Return an odd hash. Then b - a gets the negated fingerprint of a - b, but no other identity of sums is kept."""
    plain, negated = ((signed ^ (signed >> 29)) * _MULTIPLIER for signed in (fingerprints, -fingerprints))
    return (plain ^ (plain >> 32)) - (negated ^ (negated >> 32))


def made_by(
    result: Affine, method: str, *operands: Affine, constant: Affine | None = None, by: object = None
) -> Affine:
    """Return the result of a folded operator, with that operator as its recipe. `by` is its argument, if it has one."""
    parts = tuple(map(recipe_of, operands)), () if constant is None else (recipe_of(constant),)
    depth = 1 + max((part.depth for part in (*parts[0], *parts[1]) if isinstance(part, Recipe)), default=0)
    if result.weights and method in _ON_FINGERPRINTS:
        prints = _ON_FINGERPRINTS[method](
            *(operand.fingerprints for operand in operands), *([] if by is None else [by])
        )
        result = replace(result, known_fingerprints=prints)
    return with_recipe(result, Recipe(method, *parts, () if by is None else (by,), depth))


def recipe_after(layer: Affine, inputs: Affine) -> Recipe | Affine:
    """Return a recipe for the layer with this map of new inputs in the place of source 0."""

    def substituted(leaf: Affine) -> Recipe | Affine:
        if 0 not in leaf.weights:
            return leaf
        rest = Affine({source: weight for source, weight in leaf.weights.items() if source}, leaf.bias)
        return Recipe("__add__", (rest, Recipe("mapped", (recipe_of(inputs),), arguments=(leaf.weights[0],))))

    return _with_leaves(recipe_of(layer), substituted, {})


def _with_leaves(
    part: Recipe | Affine, change: Callable[[Affine], Recipe | Affine], done: dict[int, Recipe | Affine]
) -> Recipe | Affine:
    """Return the recipe with a change to each map that it starts from. Parts that were shared stay so."""
    if id(part) not in done:
        done[id(part)] = (
            change(part)
            if isinstance(part, Affine)
            else replace(part, operands=tuple(_with_leaves(operand, change, done) for operand in part.operands))
        )
    return done[id(part)]
