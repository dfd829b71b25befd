"""Fit a data set to a classifier: scale, clip range, and the checks that name a faulty row."""

import hashlib
import math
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
from nnverify.readers.models.load import load

_FEWEST_PIXELS = 64


@dataclass(frozen=True)
class Inputs:
    """Rows stay in their stored type, and are scaled when they are asked for."""

    data: Dataset
    scale: float
    clip: Clip | None
    notices: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.data.labels)

    def __getitem__(self, rows: Any) -> Array:
        return self.data.values.reshape(len(self), -1)[rows].astype(float) / self.scale

    @cached_property
    def labels(self) -> Array:
        return self.data.labels.astype(int)

    def chunks(self) -> list[slice]:
        step = max(1, 2**18 // self.data.values[0].size)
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
    """A module whose first layer does not fix its input gets the shape of the data."""
    try:
        return load(model, input_shape)
    except InputError:
        if input_shape is not None or not hasattr(model, "forward"):
            raise
    return load(model, data.values.shape[1:] or (1,))


def fitted(data: Dataset, rows: slice, network: Network, scale: float | None, clip: Clip | str | None) -> Inputs:
    _require_shape(data, network)
    if scale is not None and not 1e-60 < scale < 1e60:
        raise InputError(f"the scale must be a positive number to divide by, not {scale}")
    values, notices = data.values, []  # the whole source decides, so that a selection cannot change the scale
    whole = values.dtype == np.uint8 or bool(values.min() >= 0 and 1 < values.max() <= 255 and np.all(values % 1 == 0))
    images = values.dtype == np.uint8 or (whole and network.input_size >= _FEWEST_PIXELS and values.max() > 127)
    if scale is None and images:
        reason = "the inputs are bytes" if values.dtype == np.uint8 else "the inputs look like byte images"
        notices.append(f"{reason}, so they are divided by 255 into [0, 1]; --scale 1 keeps them as they are")
    elif scale is None and whole:
        notices.append(
            "the scale is ambiguous: the inputs are small whole numbers, used as they are; --scale S divides them by S"
        )
    scale = float(scale or (255 if images else 1))
    if isinstance(clip, str) and clip == "auto":
        clip = (0.0, 255 / scale) if images else None
        if clip:
            notices.append(f"regions are clipped to [0, {clip[1]:g}]; --clip LO HI or --no-clip changes that")
        elif values.min() >= 0 and values.max() <= scale:
            notices.append("the inputs lie in [0, 1], but regions are not clipped to it; --clip 0 1 does that")
    if isinstance(clip, str):
        raise InputError(f'the clip range must be two numbers, None or "auto", not {clip!r}')
    inputs = Inputs(data.selected(rows), scale, None if clip is None else checked_clip(clip), tuple(notices))
    _require_values(inputs, max(2, network.output_size))
    return inputs


def _require_shape(data: Dataset, network: Network) -> None:
    theirs, ours = ([size for size in shape if size > 1] for shape in (data.values.shape[1:], network.input_shape))
    if math.prod(theirs) != network.input_size or (len(theirs) == len(ours) > 1 and theirs != ours):
        advice = "; put the channels where the model has them" if sorted(theirs) == sorted(ours) else ""
        raise InputError(
            f"{data.where(0)}: the input has shape {data.values.shape[1:]}, but {network.name} takes "
            f"{network.input_shape}{advice}"
        )


def _require_values(inputs: Inputs, classes: int) -> None:
    data, (low, high) = inputs.data, checked_clip(inputs.clip)
    wrong = np.flatnonzero(~np.isin(data.labels, np.arange(classes)))
    if len(wrong):
        raise InputError(
            f"{data.where(wrong[0])}: the label {data.labels[wrong[0]]:g} is not one of the model's classes, "
            f"0 to {classes - 1}"
        )
    for rows in inputs.chunks():
        points = inputs[rows]
        for faulty, text in (
            (~(np.abs(points) < 1e60), "is NaN, infinite or above 1e60"),
            (
                (points < low) | (points > high),
                f"is outside the clip range [{low:g}, {high:g}]; see --scale, --clip and --no-clip",
            ),
        ):
            for row, column in np.argwhere(faulty)[:1]:
                raise InputError(f"{data.where(rows.start + row)}: value {column}, {points[row, column]:g}, {text}")
