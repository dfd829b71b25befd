"""Read regions: match their columns with a model's inputs, and scale them as data is scaled."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag
from nnverify.network.graph import Network, as_floats
from nnverify.network.norms import Norm
from nnverify.network.regions import Box, Region, same_order
from nnverify.readers.data.dataset import Dataset, Reading, dataset_of
from nnverify.readers.data.datasets import read_points
from nnverify.readers.data.feature_names import Names
from nnverify.readers.data.feature_regions import lipschitz_region
from nnverify.readers.data.inputs import Inputs, Preparation, Scaling, fitted
from nnverify.readers.data.layouts import Layout, with_model_colours
from nnverify.readers.data.tables import starts_with_count
from nnverify.readers.files import read_text

_TEXTS = (".csv", ".tsv", ".txt")
_ENDS = "the box's ends"


def fitted_region(region: Any, network: Network, what: str = "the region", takes_rows: bool = False) -> Region:
    """Return the region with its columns in the model's order, and with notices of which name went to which input.

    If it `takes_rows`, a box may have a row for each of several boxes. They then follow each other in its flat ends.
    """
    if not isinstance(region, Region):
        raise InputError(f"a region is an nnverify.Box or Ball, and {what} is of type {type(region).__name__}")
    if region.names:
        order, notices = Names(region.names, are_given=True).matched(network, what)
        region = region if order is None else with_columns(region, list(order))
        region = replace_region(region, notices=tuple(dict.fromkeys([*region.notices, *notices])))
    if region.size == network.input_size:
        network.require_shape(region.shape, what)
    elif takes_rows and len(region.shape) > 1:
        network.require_shape(region.shape[1:], f"a row of {what}")
        if region.outer.center is not None:
            raise InputError("a Ball has one centre; give a list of balls for several")
    else:
        raise InputError(f"{what} has {region.size} inputs, but {network.name} takes {network.input_size}")
    return region


def replace_region(region: Region, **changes: Any) -> Region:
    """Return a region with some fields changed. `dataclasses.replace` cannot call the constructor of a Box or Ball."""
    kept = {name: getattr(region, name) for name in Region.__dataclass_fields__}
    return Region(**kept | changes)


def with_columns(region: Region, order: list[int]) -> Region:
    """Return the region on these of its named columns, in this order."""

    def picked(values: Array) -> Array:
        return values.reshape(-1, len(region.names))[:, order].ravel()

    outer, inner = (
        replace(
            box,
            lower=picked(box.lower),
            upper=picked(box.upper),
            center=None if box.center is None else picked(box.center),
        )
        for box in (region.outer, region.inner)
    )
    names = tuple(region.names[k] for k in order)
    return Region(outer, inner, (*region.shape[:-1], len(order)), names, region.notices)


def region_layout(region: Region | None, network: Network) -> Layout:
    """Return the layout of values that come with a region, such as a mean. Lists follow the order of its columns."""
    if region is None or len(region.names) != region.size:
        return Layout.native(network)
    names = Names(region.names, are_given=True)
    return Layout((len(region.names),), network.input_shape, names=names, order=names.matched(network, "the region")[0])


def read_centre(path: Any, network: Network, preparation: Preparation) -> Inputs:
    """Read the one input that regions are to lie around, from a file or an array."""
    if isinstance(path, str | os.PathLike):
        data = read_points(path, network.input_size, count_is_header=True if _starts_with_count(path) else None)
    else:
        data = replace(dataset_of("the centre", as_floats(path, "the centre")[None], None, Reading()), is_single=True)
    if not data.is_single:
        raise InputError(
            f"{path}: a centre is one input, and this has {len(data.values)} rows of shape {data.values.shape[1:]}"
            + ("; if its commas mark decimals, write points" if data.values.shape[1:] == (2,) else "")
        )
    return fitted(replace(data, is_centre=True), network, preparation, "the centre's values")


def layout_of(inputs: Inputs, channels: str | None) -> Layout:
    """Return the layout of values that come with some inputs, such as a scale for each of their columns."""
    return Layout.of(inputs.data, inputs.data.values.shape[1:], inputs.network, channels)


def region_at(centre: Inputs, radius: float, norm: Norm, scales: Array | None = None) -> Region:
    """Return the region around a centre of `read_centre`."""
    try:
        region = lipschitz_region(centre[0], radius, norm, centre.clip, scales)
    except InputError as error:
        raise InputError(f"{centre.data.name}: {error}") from None
    return replace_region(region, notices=(*centre.notices, *region.notices))


def read_box(lower: Any, upper: Any, network: Network, scale: float | None, channels: str | None) -> Region:
    """Read the ends of a box, or of one box a row. Each is a file, a list of numbers, or one number for all inputs."""
    given = {"--lower": lower, "--upper": upper}
    are_texts = all(map(_is_text, given.values()))
    # pandas writes the header 0, 1, 2, ... into both files. In one of two tables, such a row is data.
    has_counts = all(map(_starts_with_count, given.values())) if are_texts else None
    ends = [_end(flag, end, network, has_counts) for flag, end in given.items()]
    files = [data for data, end in zip(ends, given.values()) if isinstance(end, str)]
    scaling = _scaling(ends, files, network.input_size, scale)
    notices = ["the first row of both files, 0, 1 and so on, is taken for their header"] if has_counts else []
    rows = []
    for data in _with_same_columns(ends):
        values, colour_notices = with_model_colours(data, network) if data.files else (data.values, ())
        layout = Layout.of(data, values.shape[1:], network, channels)
        notices += [*data.notices, *colour_notices, *layout.notices]
        rows.append(layout.flat(values).astype(float) / scaling.scale)
        for row, k in np.argwhere(~np.isfinite(rows[-1])):
            raise InputError(f"{data.where(row)}: value {k} is {rows[-1][row, k]}, and a box needs finite ends")
    if len(rows[0]) != len(rows[1]) and min(map(len, rows)) > 1:
        raise InputError(f"--lower has {len(rows[0])} rows, and --upper has {len(rows[1])}")
    box = Box(*(end[0] if len(end) == 1 else end for end in np.broadcast_arrays(*rows)))
    return replace_region(box, notices=tuple(dict.fromkeys([*notices, *scaling.notices])))


def _is_text(given: Any) -> bool:
    return isinstance(given, str | Path) and Path(str(given).lower().removesuffix(".gz")).suffix in _TEXTS


def _starts_with_count(given: Any) -> bool:
    return _is_text(given) and starts_with_count(read_text(given))


def _end(flag: str, given: Any, network: Network, count_is_header: bool | None) -> Dataset:
    if isinstance(given, str):
        return read_points(given, network.input_size, count_is_header)
    values = np.full(network.input_size, given) if np.size(given) == 1 else np.array(given)
    if len(values) != network.input_size:
        raise InputError(f"{flag} has {len(values)} values, but {network.name} takes {network.input_size}")
    return replace(dataset_of(flag, values[None], None, Reading()), is_single=True)


def _with_same_columns(ends: list[Dataset]) -> list[Dataset]:
    """Return the two ends with their columns in one order. An end without names takes those of the other."""
    lower, upper = ends
    first, second = (data.columns.names if data.columns else () for data in ends)
    if first and second and first != second:
        order = same_order(second, first, f"{lower.name} and {upper.name}")
        return [lower, replace(upper, values=upper.values[:, order], columns=lower.columns)]
    if bool(first) != bool(second):
        named, other = ends if first else ends[::-1]
        values = other.values
        if np.all(values == values.flat[0]):  # one number for all inputs fits any columns
            values = np.full((len(values), named.values.shape[1]), values.flat[0])
        if values.shape[1:] != named.values.shape[1:]:
            raise InputError(f"{named.name} has {named.values.shape[1]} columns, and {other.name} has {values[0].size}")
        assert named.columns is not None
        other = replace(other, values=values, columns=replace(named.columns, lines=None))
        return [named, other] if first else [other, named]
    return ends


def _scaling(ends: list[Dataset], files: list[Dataset], size: int, scale: float | None) -> Scaling:
    """Choose one scale for both ends. Numbers that are typed count as they are, unless a scale is given."""
    if not files and scale is None:
        return Scaling(1.0, are_images=False, notices=())
    scaling = Scaling.of(np.concatenate([data.sample.ravel() for data in files or ends]), size, scale, _ENDS)
    if scale is not None:
        return scaling
    pictures = [data for data in files if Scaling.of(data.sample, size, None, _ENDS).are_images]
    has_typed_numbers = any(data.values.any() for data in ends if all(data is not file for file in files))
    if pictures and (has_typed_numbers or not scaling.are_images):
        raise InputError(
            f"{pictures[0].name} holds the bytes of an image, and the other end of the box may not; give both in the "
            f"same units, with {flag('scale', 255)} or {flag('scale', 1)}"
        )
    return scaling if scaling.are_images else replace(scaling, notices=())
