"""Enclose a bilinearly resampled image, and the weights of a Gaussian blur, as affine forms in their parameters."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from nnverify.arithmetic.rounding import gamma, inflate
from nnverify.arrays import Array
from nnverify.network.nodes.smooth.curve import SLIP
from nnverify.proof.forms import Forms

_MOST_NODES = 6  # along one axis of a pixel's source. One that moves further gets the range of the whole image.
_TAPS_PER_SIGMA = 9  # the taps further out sum to far less than `SLIP`
_DEGREE = math.pi / 180  # `Forms.mapped` has room for its rounding


def _curved(forms: Forms, values: Array, slopes: Array, bends: Array | float) -> Forms:
    """Enclose a function by its tangents at the centres. `bends` bound its second derivative on the forms' ranges."""
    steps = Forms(np.concatenate([0 * forms.terms[:1], forms.terms[1:]]), forms.slack)
    errors = bends * steps.size**2 / 2 * (1 + SLIP) + SLIP * (1 + np.abs(values) + (1 + np.abs(slopes)) * steps.size)
    return steps.mapped(slopes, values, errors)


def _reciprocal(forms: Forms, least: float) -> Forms:
    """Enclose the reciprocals of values that, like their centres, are at least `least`."""
    inverse = 1 / forms.terms[0]
    return _curved(forms, inverse, -(inverse**2), 2 / np.maximum(forms.ends()[0], least) ** 3)


def sources(parameters: Mapping[str, Forms], zero: Forms, height: int, width: int) -> tuple[Forms, Forms]:
    """Enclose the column and the row that each pixel is read from. The forms that are given have one entry a box."""
    middle_x, middle_y = (width - 1) / 2, (height - 1) / 2
    across, down = np.meshgrid(np.arange(width) - middle_x, np.arange(height) - middle_y)
    xx, xy, yx, yy = zero.mapped(0, 1), zero, zero, zero.mapped(0, 1)
    if "rotation" in parameters:
        angle = parameters["rotation"].mapped(_DEGREE)
        sin, cos = np.sin(angle.terms[0]), np.cos(angle.terms[0])
        xx, yx = _curved(angle, cos, -sin, 1), _curved(angle, sin, cos, 1)
        xy, yy = -yx, xx
    if "shear" in parameters:
        angle = parameters["shear"].mapped(_DEGREE)
        tan, steepest = np.tan(angle.terms[0]), np.tan(angle.size)
        slant = _curved(angle, tan, 1 + tan**2, 2 * steepest * (1 + steepest**2))
        xx, xy = xx + slant * yx, xy + slant * yy
    if "scale" in parameters:
        shrink = _reciprocal(parameters["scale"].mapped(1, 1), 0)
        xx, xy, yx, yy = (shrink * entry for entry in (xx, xy, yx, yy))
    x = xx.mapped(across[:1]) + parameters.get("right", zero).mapped(-1, middle_x) + xy.mapped(down[:, :1])
    y = yx.mapped(across[:1]) + parameters.get("down", zero).mapped(-1, middle_y) + yy.mapped(down[:, :1])
    return x, y


def _nodes(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the ends and the whole numbers between them, along a new first axis, and a mask of where those are all."""
    first = np.floor(lower)
    counts = np.ceil(upper) - first + 1
    is_whole = counts <= _MOST_NODES
    steps = np.arange(counts.max(where=is_whole, initial=2)).reshape(-1, *[1] * lower.ndim)
    return np.clip(first + steps, lower, upper), is_whole


def _interpolated(image: Array, x: Array, y: Array) -> Array:
    """Return the image at these columns and rows, bilinear with zero padding. The channels become the first axis."""
    channels, height, width = image.shape
    padded = np.pad(image, ((0, 0), (1, 2), (1, 2))).reshape(channels, -1)
    x, y = np.clip(x, -1, width), np.clip(y, -1, height)
    left, top = np.floor(x), np.floor(y)
    corners = (left + 1).astype(int) + ((top + 1) * (width + 3)).astype(int)
    rises = np.diff(padded, append=0)
    above, below = (padded.take(at, 1) + (x - left) * rises.take(at, 1) for at in (corners, corners + width + 3))
    return above + (y - top) * (below - above)


def resampled(image: Array, x: Forms, y: Forms) -> Forms:
    """Enclose the image at the sources x and y, which are (box, row, column), as (box, channel, row, column).

    Each source stays in a rectangle. Between whole numbers, the image less a plane is linear along either axis. So its
    extremes on the rectangle lie where the sides and the whole columns and rows cross.
    """
    (across, has_columns), (down, has_rows) = _nodes(*x.ends()), _nodes(*y.ends())
    values = _interpolated(image, across[None], down[:, None])  # (channel, row node, column node, box, row, column)
    is_near = has_columns & has_rows
    on_x = (values[:, :, -1] - values[:, :, 0])[:, [0, -1]].mean(axis=1) * _inverse_width(across, is_near)
    on_y = (values[:, -1] - values[:, 0])[:, [0, -1]].mean(axis=1) * _inverse_width(down, is_near)
    values -= on_x[:, None, None] * (across - x.terms[0])
    values -= on_y[:, None, None] * (down - y.terms[0])[:, None]
    low = np.where(is_near, values.min(axis=(1, 2)), min(image.min(), 0))
    high = np.where(is_near, values.max(axis=(1, 2)), max(image.max(), 0))
    terms = on_x * x.terms[:, None] + on_y * y.terms[:, None]
    terms[0] = (low + high) / 2
    slack = np.abs(on_x) * (x.slack + gamma(8) * x.size) + np.abs(on_y) * (y.slack + gamma(8) * y.size)
    slack = inflate(slack + (high - low) / 2 + gamma(32) * np.abs(image).max(), 4)
    return Forms(terms, slack).rearranged(lambda part: part.swapaxes(-4, -3))


def _inverse_width(nodes: Array, is_near: Array) -> Array:
    """Return the factor that makes a rise over the nodes a slope. Any slope is sound, so a tiny width is enlarged."""
    return is_near / np.maximum(nodes[-1] - nodes[0], SLIP)


def falloffs(sigmas: Array, side: int) -> Array:
    """Bound q = exp(-1 / (2 sigma^2)) from below (`side` is -1) or above. A Gaussian's tap k weighs q^(k^2).

    Unlike sigma, it makes each tap smooth down to no blur at all.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return np.clip(np.exp(-0.5 / sigmas**2) + side * SLIP, 0, 1)


def gaussian_taps(q: Forms, largest_sigma: float) -> Forms:
    """Enclose the weights of a Gaussian's taps from -R to R, as (box, 1, tap), from a form of q for each box."""
    reach = math.ceil(_TAPS_PER_SIGMA * largest_sigma) + 1
    powers, centre = np.arange(-reach, reach + 1.0) ** 2, q.terms[0]
    bends = powers * (powers - 1) * np.minimum(q.size, 1) ** np.maximum(powers - 2, 0)
    taps = _curved(q, centre**powers, powers * centre ** np.maximum(powers - 1, 0), bends)
    return taps * _reciprocal(taps.times(np.ones((len(powers), 1))).mapped(1, 0, SLIP), 1)


def blur_matrix(taps: Forms, length: int) -> Forms:
    """Enclose the matrix that blurs a line of pixels, as (box, 1, to, from). The line is mirrored at its end pixels."""
    period, reach = 2 * (length - 1), taps.slack.shape[-1] // 2
    folded = taps.times(np.eye(period)[np.arange(-reach, reach + 1) % period]).mapped(1, 0, SLIP)
    to, source = np.ogrid[:length, :length]
    direct, mirrored = (
        folded.rearranged(partial(np.take, indices=steps % period, axis=-1)) for steps in (source - to, -source - to)
    )
    return direct + mirrored.mapped((source > 0) & (source < length - 1))
