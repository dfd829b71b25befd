"""Fit a data set or a point to a model: scale, clip range, classes, and the checks that name a faulty row."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, checked_clip
from nnverify.readers.data.datasets import Dataset
from nnverify.readers.models.load import is_module, load, load_module

_FEWEST_PIXELS = 64
_BYTE = 255
_LARGEST = 1e60
_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True)
class Inputs:
    """Rows stay in their stored type, and are scaled when they are asked for. `labels` number the model's outputs."""

    data: Dataset
    labels: Array
    scale: float
    clip: Clip | None
    notices: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Any) -> Array:
        return self.unscaled(rows).astype(float) / self.scale

    def unscaled(self, rows: Any) -> Array:
        values = self.data.values.reshape(len(self), -1)[rows]
        return values if values.dtype == np.uint8 else values.astype(float)

    def chunks(self) -> list[slice]:
        step = max(1, _CHUNK_ENTRIES // self.data.values[0].size)
        return [slice(start, start + step) for start in range(0, len(self), step)]

    @cached_property
    def sha256(self) -> str:
        """Of the scaled values, the labels and the row numbers, whatever file they came from."""
        digest = hashlib.sha256()
        for rows in self.chunks():
            digest.update((self[rows] + 0.0).astype("<f8").tobytes())
        digest.update(np.array([self.labels, self.data.indices], "<i8").tobytes())
        return digest.hexdigest()


def load_for(model: Any, input_shape: Sequence[int] | None, data: Dataset) -> Network:
    """A module gets the shape of the data. If it cannot take that, the same values flat, or with a channel axis."""
    if input_shape is not None or not is_module(model):
        return load(model, input_shape)
    shape, faults = data.values.shape[1:] or (1,), []
    for candidate in dict.fromkeys([shape, (data.values[0].size,), (1, *shape)]):
        try:
            return load_module(model, candidate, is_guess=True)
        except InputError as error:
            faults.append(error)
    raise faults[0]


@dataclass(frozen=True)
class Scaling:
    scale: float
    are_images: bool
    notices: tuple[str, ...]

    @classmethod
    def of(cls, values: Array, network: Network, scale: float | None, what: str) -> "Scaling":
        """Bytes are images, and so are many whole numbers that fill the range of a byte."""
        if scale is not None and not 1 / _LARGEST < scale < _LARGEST:
            raise InputError(f"the scale must be a positive number to divide by, not {scale}")
        are_bytes = values.dtype == np.uint8
        are_whole = are_bytes or bool(values.min() >= 0 and 1 < values.max() <= _BYTE and np.all(values % 1 == 0))
        are_images = are_bytes or (are_whole and network.input_size >= _FEWEST_PIXELS and values.max() > _BYTE // 2)
        if scale is not None:
            return cls(float(scale), are_images, () if scale == 1 else (f"{what} are divided by {scale!r}",))
        if are_images:
            reason = f"{what} are bytes" if are_bytes else f"{what} look like byte images"
            notice = f"{reason}, so they are divided by 255 into [0, 1]; --scale 1 keeps them as they are"
            return cls(float(_BYTE), are_images=True, notices=(notice,))
        notice = (
            f"the scale is ambiguous: {what} are small whole numbers, used as they are; --scale S divides them by S"
        )
        return cls(1.0, are_images=False, notices=(notice,) if are_whole else ())


def fitted_point(values: Array, name: str, network: Network, scale: float | None) -> tuple[Array, tuple[str, ...]]:
    """One input by the rules for a data set, with the notices."""
    network.require_shape(values.shape, f"{name}: the centre")
    scaling = Scaling.of(values, network, scale, "the centre's values")
    return values.astype(float) / scaling.scale, scaling.notices


def fitted(data: Dataset, rows: slice, network: Network, scale: float | None, clip: Clip | str | None) -> Inputs:
    """The whole source decides how it is read, so that a selection of rows cannot change that."""
    if network.not_a_classifier:
        raise InputError(f"{network.name} cannot be certified by its largest score: {network.not_a_classifier}")
    network.require_shape(data.values.shape[1:], f"{data.where(0)}: the input")
    scaling = Scaling.of(data.values, network, scale, "the inputs")
    clip, clip_notices = _clip_range(clip, data.values, scaling)
    selected = data.selected(rows)
    classes = class_labels(network)
    notices = (*_label_notices(data, network, classes), *scaling.notices, *clip_notices)
    inputs = Inputs(selected, _output_numbers(selected, classes), scaling.scale, clip, notices)
    _require_values(inputs)
    return inputs


def _clip_range(clip: Clip | str | None, values: Array, scaling: Scaling) -> tuple[Clip | None, list[str]]:
    if not isinstance(clip, str):
        return None if clip is None else checked_clip(clip), []
    if clip != "auto":
        raise InputError(f'the clip range must be two numbers, None or "auto", not {clip!r}')
    if scaling.are_images:
        top = _BYTE / scaling.scale
        return (0.0, top), [f"regions are clipped to [0, {top:g}]; --clip LO HI or --no-clip changes that"]
    if values.min() >= 0 and values.max() <= scaling.scale:
        return None, ["the inputs lie in [0, 1], but regions are not clipped to it; --clip 0 1 does that"]
    return None, []


def class_labels(network: Network) -> list[Any]:
    """The label that the data uses for each output."""
    if network.classes and not any(isinstance(name, str) for name in network.classes):
        return list(network.classes)
    return list(range(max(2, network.output_size)))


def _label_notices(data: Dataset, network: Network, classes: list[Any]) -> list[str]:
    notices = []
    if (table := data.table) is not None:
        others = range(len(table.columns)) if table.label_is_guessed else range(0)
        for k in others if table.has_header and len(others) < _FEWEST_PIXELS else others[-1:]:
            column = data.values[:, k]
            if np.isin(column, classes).all() and np.any(column != column[0]):
                raise InputError(
                    f"{data.name}: the labels may be in {table.label} or {table.columns[k]}; choose with --label-column"
                )
        notices.append(f"the labels are read from {table.label}")
    if network.classes and list(network.classes) != list(range(len(network.classes))):
        listed = ", ".join(map(repr, network.classes))
        uses_names = list(network.classes) == classes
        notices.append(f"the labels {'are' if uses_names else 'number, from 0,'} the model's own classes: {listed}")
    return notices


def _output_numbers(data: Dataset, classes: list[Any]) -> Array:
    for k in np.flatnonzero(~np.isin(data.labels, classes)).tolist():
        listed = f"0 to {len(classes) - 1}" if classes == list(range(len(classes))) else ", ".join(map(str, classes))
        source = "" if data.table is None else f" in {data.table.label}"
        raise InputError(
            f"{data.where(k)}: the label {data.labels[k]:g}{source} is not one of the model's classes, {listed}"
        )
    order = np.argsort(classes)
    return order[np.searchsorted(classes, data.labels, sorter=order)]


def _require_values(inputs: Inputs) -> None:
    low, high = checked_clip(inputs.clip)
    for rows in inputs.chunks():
        points = inputs[rows]
        is_outside = (points < low) | (points > high)
        faults = {
            "is NaN, infinite or above 1e60": ~(np.abs(points) < _LARGEST),
            f"is outside the clip range [{low:g}, {high:g}]; see --scale, --clip and --no-clip": is_outside,
        }
        for text, is_faulty in faults.items():
            for row, column in np.argwhere(is_faulty):
                raise InputError(
                    f"{inputs.data.where(rows.start + row)}: value {column}, {points[row, column]:g}, {text}"
                )
