"""IBP at one point, in hundreds of bits.

IBP enlarges a rounding error about tenfold in each layer, so double precision says nothing after twenty layers. The
same pass on `Digits` starts with far smaller errors. Smooth activations are still enclosed in double precision.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from operator import add

import numpy as np

from nnverify.arithmetic.digits import Digits, OutOfRange
from nnverify.arithmetic.rounding import TINY, Interval, add_down, add_up, gamma, inflate
from nnverify.arrays import Array
from nnverify.network.layers import Affine, Layers, curved_names
from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.relu import RELU
from nnverify.network.recipes import Recipe, recipe_of

_BITS = (128, 256, 384)  # each is tried in turn; radii cannot be smaller than `TINY`
_SHARP = 2.0**-32  # a radius this small, relative to the largest output, needs no more bits
_AT_A_KINK = 2.0**-44  # with outputs as sharp as this, it is not rounding that hides a slope


def precise_outputs(layers: Layers, point: Sequence[Fraction] | Array) -> tuple[Array, Array]:
    """Return lower and upper bounds on the outputs at the point. They are infinite where nothing is known."""
    lower, upper = np.full(layers[-1].size, -np.inf), np.full(layers[-1].size, np.inf)
    for bits in _precisions(layers):
        with suppress(OutOfRange), np.errstate(all="ignore"):
            outputs = _values(layers, point, bits)[0]
            lower = np.fmax(lower, add_down(outputs.mid, -outputs.radius()))
            upper = np.fmin(upper, add_up(outputs.mid, outputs.radius()))
            if _is_within(outputs, _SHARP):
                break
    return lower, upper


def precise_slope(
    layers: Layers,
    point: Array,
    direction: Interval,
    euclidean: bool,
    gradient_of: Callable[[list[Interval]], Interval | None],
) -> float:
    """Return a lower bound on the dual norm of the gradient of `direction @ output`, whichever slopes kinks have.

    That is the derivative along one tangent, over the tangent's length. Any tangent is sound, and the best one comes
    from `gradient_of` the layers' slopes.
    """
    best = 0.0
    for bits in _precisions(layers):
        outputs = None
        with suppress(OutOfRange), np.errstate(all="ignore"):
            outputs, slopes = _values(layers, point, bits, with_slopes=True)
            if (gradient := gradient_of(slopes)) is None:
                break
            tangent = np.nan_to_num(gradient.mid / np.abs(gradient.mid).max() if euclidean else np.sign(gradient.mid))
            length = inflate(np.sqrt(inflate(tangent @ tangent, len(point)))) if euclidean else 1.0
            change = direction[None] @ _derivatives(layers, slopes, tangent, bits)
            slope = float((np.abs(change.mid) - change.radius())[0] / length) * (1 - gamma(3))
            best = slope if max(best, TINY) < slope < np.inf else best
            if _is_within(change, _SHARP):
                break
        if outputs is not None and _is_within(outputs, _AT_A_KINK):
            break
    return best


def _precisions(layers: Layers) -> Sequence[int]:
    """Return the precisions to try. After an early smooth activation, further bits would gain nothing."""
    return _BITS[:1] if curved_names(layers[:-2]) else _BITS


def _is_within(values: Interval, share: float) -> bool:
    return bool(values.radius().max(initial=0) <= share * np.abs(values.mid).max(initial=0))


def _values(
    layers: Layers, point: Sequence[Fraction] | Array, bits: int, with_slopes: bool = False
) -> tuple[Interval, list[Interval]]:
    """Return the outputs, and if they are asked for, the slopes of each hidden layer."""
    sources = [Digits.of(Interval(point), bits) if isinstance(point, np.ndarray) else Digits.of_fractions(point, bits)]
    slopes = []
    for layer in layers[:-1]:
        values, on_z = _activated(layer.activation, _image(recipe_of(layer), sources, True, {}), with_slopes)
        sources.append(values)
        slopes += [on_z] if with_slopes else []
    return _image(recipe_of(layers[-1]), sources, True, {}).rounded, slopes


def _derivatives(layers: Layers, slopes: list[Interval], tangent: Array, bits: int) -> Interval:
    """Return the outputs' derivatives along the tangent."""
    sources = [Digits.of(Interval(tangent), bits)]
    for layer, on_z in zip(layers, slopes):
        change = _image(recipe_of(layer), sources, False, {})
        if change.rad.max(initial=0) > max(1, np.abs(change.rounded.mid).max(initial=0)):
            raise OutOfRange  # as after a kink; the later layers would only enlarge the radius
        sources.append(change * Digits.of(on_z, bits))
    return _image(recipe_of(layers[-1]), sources, False, {}).rounded


def _image(part: Recipe | Affine, sources: list[Digits], has_bias: bool, known: dict[object, Digits]) -> Digits:
    """Return the value of a map, or of only its linear part. `known` has those of a recipe's shared parts."""
    if (key := (id(part), has_bias)) in known:
        return known[key]
    bits = sources[0].bits
    if isinstance(part, Affine):
        terms = [sources[source].mapped(weight) for source, weight in part.weights.items()]
        terms += [Digits.of(part.bias, bits)] if has_bias and part.bias.largest().any() else []
        found = reduce(add, terms) if terms else Digits.zeros(part.size, bits)
    else:
        operands = [_image(operand, sources, has_bias, known) for operand in part.operands]
        constants = [_image(constant, sources, True, known) for constant in part.constants]
        found = getattr(Digits, part.method)(*operands, *constants, *part.arguments)
        found = found if operands or has_bias else Digits.zeros(len(found.rad), bits)
    return known.setdefault(key, found)


def _activated(activation: Activation, z: Digits, with_slopes: bool) -> tuple[Digits, Interval]:
    """Return the values and the slopes. A ReLU whose phase is in doubt has all slopes from 0 to 1."""
    if activation.is_linear:
        return z, Interval(np.ones(len(z.rad)))
    near = z.rounded
    if activation != RELU:
        if (found := activation.near(near, np.full(len(z.rad), with_slopes))) is None:
            raise OutOfRange
        return Digits.of(found[0], z.bits), found[1]
    is_on, is_off = near.mid > near.radius(), -near.mid > near.radius()
    radius = np.where(is_on | is_off, 0.0, 0.5)
    return Digits(z.rows * (near.mid > 0), np.where(is_off, 0, z.rad), z.bits), Interval(is_on + radius, radius)
