"""Fit data to a model: layout, scale, normalisation, clip range, and the checks that name a faulty row."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag, flag_or_argument
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, checked_clip
from nnverify.readers.data.dataset import Dataset, Reading
from nnverify.readers.data.datasets import read_dataset
from nnverify.readers.data.feature_names import by_name
from nnverify.readers.data.feature_regions import Features
from nnverify.readers.data.layouts import Layout, normalised, with_model_colours
from nnverify.readers.models.load import InputShape, is_module, load, load_module

_FEWEST_PIXELS = 64
_COMPARED_ROWS = 16  # with the runtime
_SAMPLED_NEURONS, _FEWEST_SAMPLED = 10_000_000, 2  # values that a sample of rows computes, and its rows
_BYTE = 255
_LARGEST = 1e60
_CHUNK_ENTRIES = 2**18
_FEWEST_FOR_STATISTICS = 30  # values
_USUAL_SPREADS = (0.5, 2.0)  # of normalised data


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """The arguments that say what stored values mean. The four after `scale` may differ by channel or by feature."""

    scale: float | None = None
    mean: Any = None
    std: Any = None
    clip: Any = None  # a pair, None or "auto"
    eps_scale: Any = None
    channels: str | None = None  # "first" or "last", in flat rows of images


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Data that is fitted to a model.

    `rows` are flat and in the model's order. They stay in their stored type, and are scaled when asked for.
    `network` takes them, so it has the normalisation in it. `features` replace `clip` if there are any.
    """

    data: Dataset
    network: Network
    rows: Array
    scale: float
    clip: Clip | None
    features: Features | None
    notices: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> Array:
        return self.rows[rows].astype(float) / self.scale

    def unscaled(self, rows: Any) -> Array:
        return self.rows[rows] if self.rows.dtype == np.uint8 else self.rows[rows].astype(float)

    def some_rows(self, most: int) -> slice:
        """Return a slice of at most so many evenly spaced rows, and of fewer for a large network."""
        affordable = max(_FEWEST_SAMPLED, _SAMPLED_NEURONS // (1 + sum(self.network.hidden_sizes)))
        return slice(None, None, math.ceil(len(self) / min(most, affordable)))

    def chunks(self) -> list[slice]:
        step = max(1, _CHUNK_ENTRIES // self.rows.shape[1])
        return [slice(start, start + step) for start in range(0, len(self), step)]

    def sha256(self, labels: Array | None = None, targets: Array | None = None) -> str:
        """Hash the scaled values, the labels and the row numbers, whatever file they came from."""
        digest = hashlib.sha256()
        for rows in self.chunks():
            digest.update((self[rows] + 0.0).astype("<f8").tobytes())
        digest.update(np.array([self.data.indices] if labels is None else [labels, self.data.indices], "<i8").tobytes())
        if targets is not None:
            digest.update((targets + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    @cached_property
    def options_sha256(self) -> str | None:
        """The hash of the normalisation and the features, if there are any."""
        parts = {
            name: option
            for name, option in (("normalisation", self.network.normalisation), ("features", self.features))
            if option
        }
        fields = (array for part in parts.values() for array in vars(part).values())
        arrays = (array.astype("<f8").tobytes() for array in fields if array is not None)
        return hashlib.sha256(b"".join([*map(str.encode, parts), *arrays])).hexdigest() if parts else None


def clip_advice() -> str:
    return f"{flag_or_argument('--clip LO HI or --no-clip', 'clip=(LO, HI) or clip=None')} changes that"


def read_for(model: Any, input_shape: InputShape | None, source: Any, reading: Reading) -> tuple[Network, Dataset]:
    """Load the model and read the data.

    The model's size helps to read the data. A module without a shape gets that of the data instead.
    """
    if input_shape is not None or not is_module(model):
        network = load(model, input_shape)
        return network, _read(source, replace(reading, input_size=network.input_size))
    data = _read(source, reading)
    faults = []
    for candidate in dict.fromkeys(_likely_shapes(data)):
        try:
            return load_module(model, candidate, is_guess=True), data
        except InputError as error:
            faults.append(error)
    raise faults[0]


def _read(source: Any, reading: Reading) -> Dataset:
    data = read_dataset(source, reading)
    return replace(data, labels=None, label_sample=None, is_predicted=True) if reading.is_predicted else data


def _likely_shapes(data: Dataset) -> list[tuple[int, ...]]:
    shape = data.values.shape[1:] or (1,)
    if data.files:
        return [(shape[2], *shape[:2]), (3, *shape[:2]), (1, *shape[:2]), shape, (math.prod(shape[:2]),)]
    moved = [(shape[2], *shape[:2]), (*shape[1:], shape[0])] if len(shape) == 3 else []
    return [shape, (math.prod(shape),), (1, *shape), *moved]


@dataclass(frozen=True)
class Scaling:
    scale: float
    are_images: bool
    notices: tuple[str, ...]

    @classmethod
    def of(cls, values: Array, size: int, scale: float | None, what: str) -> "Scaling":
        """Choose the scale of some values. Bytes are images, and so are many whole numbers that fill a byte's range."""
        if scale is not None and not 1 / _LARGEST < scale < _LARGEST:
            raise InputError(f"the scale must be a positive number to divide by, not {scale}")
        are_bytes = values.dtype == np.uint8
        are_whole = are_bytes or bool(values.min() >= 0 and 1 < values.max() <= _BYTE and np.all(values % 1 == 0))
        are_images = are_bytes or (are_whole and size >= _FEWEST_PIXELS and values.max() > _BYTE // 2)
        if scale is not None:
            return cls(float(scale), are_images, () if scale == 1 else (f"{what} are divided by {scale!r}",))
        if are_images:
            reason = f"{what} are bytes" if are_bytes else f"{what} look like byte images"
            notice = f"{reason}, so they are divided by 255 into [0, 1]; {flag('scale', 1)} keeps them as they are"
            return cls(float(_BYTE), are_images=True, notices=(notice,))
        notice = (
            f"the scale is ambiguous: {what} are small whole numbers, used as they are; "
            f"{flag_or_argument('--scale S', 'scale=S')} divides them by S"
        )
        return cls(1.0, are_images=False, notices=(notice,) if are_whole else ())


def fitted(data: Dataset, network: Network, preparation: Preparation, what: str = "the inputs") -> Inputs:
    """Fit the data to the model, and check its values.

    The data's sample decides how it is read, so that a selection of rows cannot change that.
    """
    values, colour_notices = with_model_colours(data, network) if data.files else (data.values, ())
    layout = Layout.of(data, values.shape[1:], network, preparation.channels)
    scaling = Scaling.of(data.sample, network.input_size, preparation.scale, what)
    clip, features, clip_notices = _limits(preparation, layout, data.sample, scaling)
    notices = [*data.notices, *colour_notices, *layout.notices, *scaling.notices, *clip_notices]
    notices += layout.names.notices_on(preparation.eps_scale, *(_ends(preparation.clip) or ()))
    network = normalised(network, layout, preparation.mean, preparation.std)
    is_normalised = network.normalisation is not None
    if not data.is_single and _looks_normalised(data.sample, scaling.scale):
        advice = (
            f"so {flag('mean')} and {flag('std')} may normalise them twice"
            if is_normalised
            else f"so a radius is in those units; for the original units, "
            f"give the original data with {flag('mean')} and {flag('std')}"
        )
        notices.append(f"{what} look normalised already, {advice}")
    inputs = Inputs(
        data=data,
        network=network,
        rows=layout.flat(values),
        scale=scaling.scale,
        clip=clip,
        features=features,
        notices=(*notices, *([str(features)] if features else [])),
    )
    _require_values(inputs)
    network._require_agreement_at(inputs[inputs.some_rows(_COMPARED_ROWS)])
    return inputs


def _looks_normalised(sample: Array, scale: float) -> bool:
    if sample.size < _FEWEST_FOR_STATISTICS or not sample.min() < 0:
        return False
    values = sample[:: max(1, sample.size // _CHUNK_ENTRIES)].astype(float) / scale
    with np.errstate(all="ignore"):
        return bool(abs(values.mean()) < values.std() and _USUAL_SPREADS[0] < values.std() < _USUAL_SPREADS[1])


def _limits(
    preparation: Preparation, layout: Layout, sample: Array, scaling: Scaling
) -> tuple[Clip | None, Features | None, list[str]]:
    """Return one clip range for all inputs, or else ranges and scales by feature, with any notices."""
    clip, notices = None, list[str]()
    if (ends := _ends(preparation.clip)) is None:
        clip, notices = _clip_range(preparation.clip, sample, scaling)
        ends = checked_clip(clip)
        if preparation.eps_scale is None:
            return clip, None, notices
    lower = layout.per_feature(ends[0], "an end of the clip range", unnamed=-np.inf)
    upper = layout.per_feature(ends[1], "an end of the clip range", unnamed=np.inf)
    scales = layout.per_feature(
        1 if preparation.eps_scale is None else preparation.eps_scale, "the scale of the radius"
    )
    return None, Features(lower, upper, scales), notices


def _ends(clip: Any) -> Sequence[Any] | None:
    """Return the lower and the upper ends of a clip range if they may differ by feature, and otherwise None."""
    if hasattr(clip, "columns") and hasattr(clip, "iloc"):
        clip = clip if len(clip) == 2 else clip.T
        return [clip.iloc[k] for k in range(2)] if len(clip) == 2 else None
    if isinstance(clip, Mapping):
        if any(np.shape(pair) != (2,) for pair in clip.values()):
            raise InputError("a clip range that is given by name needs a pair (low, high) for each name")
        return [{name: pair[k] for name, pair in clip.items()} for k in range(2)]
    is_pair = isinstance(clip, list | tuple | np.ndarray) and len(clip) == 2
    return clip if is_pair and any(isinstance(end, str) or by_name(end) or np.size(end) > 1 for end in clip) else None


def _clip_range(clip: Clip | str | None, values: Array, scaling: Scaling) -> tuple[Clip | None, list[str]]:
    if not isinstance(clip, str):
        return None if clip is None else checked_clip(clip), []
    if clip != "auto":
        raise InputError(f'the clip range must be two numbers, None or "auto", not {clip!r}')
    if scaling.are_images:
        top = _BYTE / scaling.scale
        return (0.0, top), [f"regions are clipped to [0, {top:g}]; {clip_advice()}"]
    if values.min() >= 0 and values.max() <= scaling.scale:
        advice = flag_or_argument("--clip 0 1", "clip=(0, 1)")
        return None, [f"the inputs lie in [0, 1], but regions are not clipped to it; {advice} does that"]
    return None, []


def _require_values(inputs: Inputs) -> None:
    """Raise if a value is not finite, or is outside the clip range. The centre of a single region may be outside."""
    ends = (inputs.features.lower, inputs.features.upper) if inputs.features else checked_clip(inputs.clip)
    low, high = (np.broadcast_to(end, inputs.rows.shape[1]) for end in ends)
    for rows in inputs.chunks():
        points = inputs[rows]
        is_finite = np.abs(points) < _LARGEST
        is_fine = is_finite if inputs.data.is_centre else is_finite & (low <= points) & (points <= high)
        for row, k in () if is_fine.all() else np.argwhere(~is_fine):
            outside = f"is outside the clip range [{low[k]:g}, {high[k]:g}]; see {flag('scale')} and {flag('clip')}"
            fault = outside if is_finite[row, k] else "is NaN, infinite or above 1e60"
            raise InputError(f"{inputs.data.where(rows.start + row)}: value {k}, {points[row, k]:g}, {fault}")
