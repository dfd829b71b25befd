"""Rearrange data from the shape in which it is stored into the one that a model takes."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag, quoted
from nnverify.network.graph import Network, as_floats, shapes_agree
from nnverify.readers.data.dataset import Dataset
from nnverify.readers.data.datasets import read_values
from nnverify.readers.data.feature_names import Names
from nnverify.readers.models.wrapping import Normalisation

_MOST_CHANNELS = 4
_IMAGE_AXES = 3
_COLOURS = 3
_PLACES = {"first": -3, "last": -1}  # of the channels


@dataclass(frozen=True)
class Layout:
    """The map from an input's `stored` shape to the `wanted` one. If channels move, `axes` are their old and new axis.

    A table's columns may have `names`, and then an `order` in which the model takes them.
    """

    stored: tuple[int, ...]
    wanted: tuple[int, ...]
    axes: tuple[int, int] | None = None
    names: Names = field(default_factory=Names)
    order: tuple[int, ...] | None = None
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Dataset, stored: tuple[int, ...], network: Network, channels: str | None) -> "Layout":
        """Find the layout that fits the data to the model.

        `channels` says whether those of flat rows come "first" or "last".
        """
        wanted, what = network.input_shape, f"{data.where(0)}: the input"
        names = Names.of(data, network)
        order, notices = names.matched(network, data.name)
        if order is not None and channels is None:
            return cls(stored, wanted, names=names, order=order, notices=notices)
        if channels not in (None, *_PLACES):
            raise InputError(f'--channels must be "first" or "last", not {channels!r}')
        if stored == (network.input_size,) and (place := channel_place(wanted)):
            return cls._of_flat_images(wanted, place, channels or place, names)
        if channels is not None:
            raise InputError(
                f"{data.name}: {flag('channels')} is for flat rows and a model that takes images in colour"
            )
        image = stored[-_IMAGE_AXES:] if math.prod(stored[:-_IMAGE_AXES]) == 1 else ()
        if not shapes_agree(stored, wanted) and len(image) == _IMAGE_AXES:
            moves = {(-1, -3): (image[2], *image[:2]), (-3, -1): (*image[1:], image[0])}
            fitting = [axes for axes, moved in moves.items() if moved == wanted and image[axes[0]] <= _MOST_CHANNELS]
            if len(fitting) == 1:
                first, second = ("last", "first") if fitting[0][0] == -1 else ("first", "last")
                notice = f"the inputs have their channels {first}, as {stored}, and the model gets them {second}"
                return cls(stored, wanted, fitting[0], notices=(notice,))
        if data.columns is not None and data.columns.names and stored != (network.input_size,):
            raise InputError(
                f"{data.name}: it has {stored[0]} columns of values, from {quoted(names.features[0])} to "
                f"{quoted(names.features[-1])}, but {network.name} takes {network.input_size}"
            )
        network.require_shape(stored, what)
        return cls(stored, wanted, names=names, notices=notices)

    @classmethod
    def native(cls, network: Network) -> "Layout":
        """Return the layout of data that is stored just as the model takes it."""
        return cls(network.input_shape, network.input_shape, names=Names.of(None, network))

    @classmethod
    def _of_flat_images(cls, wanted: tuple[int, ...], in_model: str, chosen: str, names: Names) -> "Layout":
        axes = _PLACES[chosen], _PLACES[in_model]
        stored = np.moveaxis(np.broadcast_to(0, wanted), axes[1], axes[0]).shape
        kind = "one channel after another" if chosen == "first" else "the channels of each pixel together"
        notice = (
            f"each row is read as {stored}, with {kind}; {flag('channels', other_place(chosen))} reads the other order"
        )
        return cls(stored, wanted, None if chosen == in_model else axes, names, notices=(notice,))

    def flat(self, values: Array) -> Array:
        """Flatten each row of stored values, in the model's order."""
        if self.order is not None:
            return values[:, self.order]
        moved = values if self.axes is None else np.moveaxis(values.reshape(-1, *self.stored), *self.axes)
        return moved.reshape(len(values), -1)

    def per_feature(self, given: Any, what: str, unnamed: float | None = None) -> Array:
        """Return a value for each input of the model, from one number, one per channel or value, or a file of those.

        If they come with names, a feature may be left out only if there is a value for the `unnamed`.
        """
        if isinstance(given, str | os.PathLike):
            given = read_values(given)
        given = self.names.in_order(given, what, unnamed)
        values, size = as_floats(given, what), math.prod(self.wanted)
        if values.size == 1:
            return np.full(size, values.item())
        if self.order is not None and values.shape == self.stored:
            return self.flat(values[None])[0]
        if values.size == size and (values.ndim == 1 or shapes_agree(values.shape, self.stored)):
            return self.flat(values.reshape(1, *self.stored))[0]
        if values.size == size and shapes_agree(values.shape, self.wanted):
            return values.ravel()
        shape = self.wanted if len(self.wanted) > 1 else self.stored
        ends = {
            axis for axis in (0, len(shape) - 1) if len(shape) > 1 and shape[axis] == values.size == max(values.shape)
        }
        if len(ends) != 1:
            raise InputError(
                f"{what} has the shape {values.shape}; for inputs of shape {shape}, give one number, one for each "
                f"channel, or one for each of the {size} values"
            )
        return np.broadcast_to(np.moveaxis(values.reshape(-1, *[1] * (len(shape) - 1)), 0, min(ends)), shape).ravel()


def channel_place(shape: tuple[int, ...]) -> str:
    """Return "first" or "last" for the channels of an image that has several, and "" for any other shape."""
    fitting = (place for place, axis in _PLACES.items() if len(shape) == _IMAGE_AXES and shape[axis] <= _MOST_CHANNELS)
    place = min(fitting, key=lambda name: shape[_PLACES[name]], default="")
    return place if place and shape[_PLACES[place]] > 1 else ""


def other_place(place: str) -> str:
    return "last" if place == "first" else "first"


def with_model_colours(data: Dataset, network: Network) -> tuple[Array, tuple[str, ...]]:
    """Return the pixels of image files with as many channels as the model takes, and any notice.

    They are stored as (row, height, width, channel).
    """
    values, name = data.values, data.where(0)
    pixels = values.shape[1] * values.shape[2]
    if network.input_size == pixels:
        for k in np.flatnonzero(np.any(values != values[..., :1], axis=(1, 2, 3))).tolist():
            raise InputError(f"{data.where(k)}: it is in colour, but {network.name} takes grey images; convert it")
        return values[..., 0], ()
    if network.input_size == _COLOURS * pixels and len(network.input_shape) < _IMAGE_AXES:
        raise InputError(
            f"{name}: {network.name} takes {network.input_size} values in a row, so the order of its colours is open; "
            "save the images as an array in the model's order"
        )
    if network.input_size == _COLOURS * pixels and values.shape[3] == 1:
        return values.repeat(_COLOURS, axis=3), (
            "the images are grey, and the model gets each as three equal channels",
        )
    return values, ()


def normalised(network: Network, layout: Layout, mean: Any, std: Any) -> Network:
    """Return the network with (x - mean) / std in front of it, and with a notice. Without either, it stays as it is."""
    if mean is None and std is None:
        return network
    normalisation = Normalisation(
        layout.per_feature(0 if mean is None else mean, "the mean"),
        layout.per_feature(1 if std is None else std, "the standard deviation"),
    )
    notices = [f"{normalisation}; radii and clip ranges are in the units of x", *layout.names.notices_on(mean, std)]
    return replace(normalisation.applied(network), notices=(*network.notices, *notices))
