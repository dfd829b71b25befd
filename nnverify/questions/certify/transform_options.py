"""Read the argument `transform` of `certify`, and fit it to the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.errors import InputError, flag_or_argument
from nnverify.readers.data.inputs import Inputs
from nnverify.spec.transformations.images import limits_of
from nnverify.spec.transformations.parameters import KINDS, Range, Transformation, kind_of

_MAX = "max"
_MOST_CHANNELS = 4
_NEED_A_RANGE = ("contrast", "brightness", "patch")
_LARGEST_SEARCHED = {"scale": 0.9, "shear": 80.0, "rotation": 180.0, "contrast": 1.0}
_BLURS_ALL = 4  # a sigma of this share of an image's side leaves nothing of it


def looks_like_unit_range(inputs: Inputs) -> bool:
    """Return whether the data has no clip range yet, and lies in [0, 1]. Images of that kind have that range."""
    sample = inputs.data.sample
    return inputs.clip is None and inputs.features is None and sample.min() >= 0 and sample.max() <= inputs.scale


def transformation_of(transform: Any, inputs: Inputs, radii: tuple[float, ...], is_clip_given: bool) -> Transformation:
    """Return the transformation of these images. `radii` are those of the noise, and none for a search."""
    if not (isinstance(transform, Mapping) and transform):
        raise InputError(f'transform must map names to sizes, such as {{"rotation": 15}}, and is {transform!r}')
    list(map(kind_of, transform))
    shape, channels_last = _image_shape(inputs)
    low, high = limits_of(inputs.clip, inputs.features, math.prod(shape))
    for name in _NEED_A_RANGE if not np.isfinite([low, high]).all() else ():
        if name in transform and (name == "patch" or not is_clip_given):
            raise InputError(
                f"{name} needs the range of the pixels, and this data does not show it; "
                f"give {flag_or_argument('--clip LO HI', 'clip=(LO, HI)')}"
            )
    searched = [name for name, size in transform.items() if isinstance(size, str) and size == _MAX]
    if len(searched) + (not radii) > 1 or (searched and len(radii) > 1):
        raise InputError("only one size or radius can be max, and beside it each other must be a single one")
    span = float(np.max(high - low)) if np.isfinite([low, high]).all() else float(np.ptp(inputs[:]))
    largest = _LARGEST_SEARCHED | {"translation": max(shape[1:]), "blur": max(shape[1:]) / _BLURS_ALL}
    largest |= {"brightness": float(f"{span:.3g}"), "patch": min(shape[1:])}
    ranges = (
        _range(name, largest[name] if name in searched else transform[name]) for name in KINDS if name in transform
    )
    found = Transformation(tuple(ranges), shape, channels_last)
    return replace(found, searched=searched[0], noise=radii[0]) if searched else found


def _range(name: str, size: Any) -> Range:
    """Return the range for a number or a pair, each of which may be a text as on the command line."""
    parts = size.split(":") if isinstance(size, str) else size if np.ndim(size) else [size]
    try:
        ends = [_number(part) for part in parts]
    except (TypeError, ValueError, ZeroDivisionError):
        ends = []
    if len(ends) not in (1, 2):
        raise InputError(f"the size of {name} must be a number, a range such as -0.2:0.1, or max, and is {size!r}")
    return Range(name, *ends) if len(ends) == 2 else Range.of_size(name, ends[0])


def _number(value: Any) -> float:
    top, _, bottom = value.partition("/") if isinstance(value, str) else (value, "", "")
    return float(top) / float(bottom or 1)


def _image_shape(inputs: Inputs) -> tuple[tuple[int, int, int], bool]:
    """Return (channels, height, width), and whether the channels come last. A flat model takes the data's shape."""
    shapes = (inputs.network.input_shape, inputs.data.values.shape[1:])
    fitting = (
        tuple(size for size in shape if size > 1) for shape in shapes if math.prod(shape) == inputs.rows.shape[1]
    )
    sizes = max(fitting, key=len)
    if len(sizes) == 2:
        return (1, sizes[0], sizes[1]), False
    if len(sizes) == 3 and min(sizes[0], sizes[2]) <= _MOST_CHANNELS:
        return (
            ((sizes[0], sizes[1], sizes[2]), False) if sizes[0] <= sizes[2] else ((sizes[2], sizes[0], sizes[1]), True)
        )
    raise InputError(
        f"a transformation needs images, but the inputs have the shape {shapes[1]} and {inputs.network.name} takes "
        f"{shapes[0]}; if they are images, store each with its height, its width and at most {_MOST_CHANNELS} channels"
    )
